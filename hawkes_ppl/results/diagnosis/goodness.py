"""What the residuals say about a fit, and whether its point estimate stands for its draws."""

from collections.abc import Iterator

import numpy as np

from hawkes_ppl.analysis.residuals import Residuals, residuals
from hawkes_ppl.errors import check_count
from hawkes_ppl.events import EventData
from hawkes_ppl.inference.packed_draws import PackedDraws
from hawkes_ppl.models.estimate import NUM_PARTICLES
from hawkes_ppl.models.parameters import each_draw, stack
from hawkes_ppl.numerics.precision import Seed, in_float64
from hawkes_ppl.results.diagnosis.findings import Finding, p_value
from hawkes_ppl.results.estimates import SKEWED, Estimates

ALARM = 0.01
_SMALL_DISTANCE = 0.01
_MOST_FOR_RESIDUALS = 20  # draws, over which the compensator is averaged
_EVENTS_IN_DRAWS = 2_000_000  # with more events the posterior is narrow, and a few draws suffice
_DRAWS = 8
_OTHER_MODEL = "Try another model, and rank the fits with hp.compare."


def _distance_in_words(rescaled: Residuals, which: str, level: float) -> str:
    what = "residuals of the counts" if rescaled._of_bins else "rescaled inter-event times"
    distance = f"a KS distance of {rescaled.ks:.3g} ({p_value(level)})"
    return f"On the {which} events the {what} have {distance}"


def residual_faults(rescaled: Residuals, which: str, remedy: str | None) -> Iterator[Finding]:
    """Yield the tests that the residuals fail. The `remedy` is the model's, if it has one."""
    if not rescaled.tested.any():
        return
    remedy = remedy or _OTHER_MODEL
    if (level := rescaled._ks_tail_bound) < ALARM:
        small = rescaled.ks < _SMALL_DISTANCE
        caveat = ", though so small a distance may not matter" if small else ""
        yield Finding(
            "residuals",
            "note" if small else "warning",
            f"{_distance_in_words(rescaled, which, level)}, so the model misses something"
            f"{caveat}. {remedy}",
        )
    if (level := rescaled.independence_p_value) < ALARM:
        what = "residuals of the counts" if rescaled._of_bins else "inter-event times"
        yield Finding(
            "residuals",
            "warning",
            f"On the {which} events successive {what} are correlated ({p_value(level)}), so the "
            f"rate moves in ways that the model does not follow. {remedy}",
        )


def check_residuals(
    rescaled: Residuals, which: str = "fitted", remedy: str | None = None
) -> Iterator[Finding]:
    """Judge the distribution and the independence of the rescaled inter-event times."""
    if rescaled.tested.any() and rescaled._ks_tail_bound >= ALARM:
        distance = _distance_in_words(rescaled, which, rescaled.ks_p_value)
        yield Finding("residuals", "passed", f"{distance}, as they would under the model.")
    yield from residual_faults(rescaled, which, remedy)


def residuals_of(
    fit: Estimates,
    events: EventData | None = None,
    seed: Seed = 0,
    num_particles: int = NUM_PARTICLES,
    num_draws: int | None = None,
) -> Residuals:
    """Return the time-rescaling residuals; under a posterior, of its mean compensator."""
    model, params, sequences = fit._align(events)
    if num_draws is None:
        affordable = _EVENTS_IN_DRAWS // max(sequences._size, 1)
        num_draws = int(np.clip(affordable, 2, _MOST_FOR_RESIDUALS))
    num_draws = check_count("num_draws", num_draws)
    draws = list(each_draw(fit._some_draws(num_draws, sequences))) if fit._sampled else params
    return residuals(model, draws, sequences, seed, num_particles)


@in_float64
def check_point_estimate(fit: Estimates) -> list[Finding]:
    """Say if `params` fits the events worse than the draws do, as the mean of a skewed one may."""
    if not fit._sampled or fit._problem.has_missing or fit._capabilities.invariants:
        return []
    if isinstance(fit._outcome.draws, PackedDraws):  # too many likelihoods of too many links
        return []
    free = fit._problem.free & fit._problem.each(lambda parameter: parameter.support != "real")
    means = np.mean(fit._outcome.draws[..., free], (0, 1))
    medians = np.median(fit._outcome.draws[..., free], (0, 1))
    if not np.any(means > SKEWED * medians):
        return []
    draws = [fit.params, *each_draw(fit._some_draws(_DRAWS, fit._sequences))]
    point, *others = fit.model._log_likelihoods(stack(draws), fit._sequences).sum(axis=1)
    loss = np.median(others) - point
    if not loss > 1 + np.std(others):
        return []
    message = (
        "The posterior is skewed, so fit.params is unlike its draws: its log-likelihood is "
        f"{loss:.3g} below theirs. Read the intervals, and simulate from fit.draws. Residuals, "
        "forecasts and hp.compare use the draws already."
    )
    return [Finding("estimates", "note", message)]
