"""What a fit of ETAS tells its user about the catalogue."""

import numpy as np

from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities.checks import Messages
from hawkes_ppl.models.etas import likelihood
from hawkes_ppl.models.etas.completeness import completeness_of, has_lower_b, rise_of
from hawkes_ppl.models.etas.data import Builder
from hawkes_ppl.models.etas.magnitude_grids import ROUNDING
from hawkes_ppl.models.etas.parts.magnitudes import LN10, MagnitudeLaw
from hawkes_ppl.models.linear.baselines.base import Baseline
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.space.outside import outside_of
from hawkes_ppl.models.suggestions import either, unused_marks, usable
from hawkes_ppl.models.ties import check_ties
from hawkes_ppl.numerics.padding import pad

_CHECKED = 100  # events, at which sampled sums are compared with the exact ones
_TOLERATED = 0.05


def selection_notes(minimum: float, recorded: Sequences, selected: Sequences) -> list[str]:
    """Say which events were left out, and why."""
    sizes = np.zeros(0) if recorded.magnitudes is None else recorded.magnitudes
    outside = sum(len(outside_of(events) or ()) for events in selected)
    counts = [np.isnan(sizes).sum(), np.sum(sizes < minimum - ROUNDING), outside]
    counts.append(len(sizes) - len(selected.times) - sum(counts))
    texts = (
        "have no magnitude, and were dropped",
        f"are below min_magnitude={minimum:g}, and were dropped",
        "lie outside the region. They excite the others, but are not fitted",
        "are below the completeness after a larger one, and were dropped",
    )
    return [f"{n:,} of the events {text}." for n, text in zip(counts, texts, strict=True) if n > 0]


def remedies(model: Model, baseline: Baseline, sequences: Sequences) -> dict[str, str]:
    """Return what a user can try where a check fails, among what the model lacks so far."""
    changes: dict[str, dict[str, object]] = {"completeness='varying'": {"completeness": "varying"}}
    if sequences.locations is not None:
        changes["space=True"] = {"space": True}
    options = either(["a higher min_magnitude", *usable(model, sequences, changes)])
    return {
        "time": "A change in the network's completeness does this: raise min_magnitude, or fit a "
        f"shorter window. Or the background rate really changes. {baseline._with_trend()}",
        "season": "A network that misses small events in noisy hours or months does this: raise "
        "min_magnitude. Or the background rate really follows the season. Fit it with "
        "baseline=hp.Periodic({0}) (on the command line, --period {1}).",
        "residuals": "See where the fit fails with hp.plot.transformed_time(fit). Then try "
        f"{options}.",
    }


def rounded_times(params: Params, sequences: Sequences) -> Messages:
    """Warn if the times are rounded too coarsely for the Omori law, or if rows are repeated."""
    remedy = (
        "Use finer times, or fit hp.Hawkes('power-law', productivity='exponential') and pass "
        "resolution={step:.8g} with the events (on the command line, --time-resolution)."
    )
    first_children = float(params["K"] * params["c"] ** (1 - params["p"]))  # within about c
    return check_ties(sequences, float(params["p"] / params["c"]), first_children, remedy)


def completeness(law: MagnitudeLaw, sequences: Sequences) -> Messages:
    """Warn of a threshold that is too low, and note events that are missing after large ones."""
    step = float(law.distribution.step)
    deficits = np.concatenate([law.periods(x).deficit(x.times) for x in sequences])
    sizes = np.concatenate([[], *(x.magnitudes for x in sequences)])
    early = deficits > 0
    if early.all():
        return Messages()
    complete_from = completeness_of(sizes[~early])
    warning = (
        f"The catalogue seems complete only from magnitude {complete_from:g}, above min_magnitude="
        f"{law.minimum:g}. Missing small events bias b, K and alpha. Pass "
        f"min_magnitude={complete_from:g}."
    )
    too_low = complete_from > law.minimum + law.distribution.lowest + 0.99 * rise_of(step)
    excess = sizes - law.minimum - law.distribution.lowest + step / 2
    if law.incompleteness:
        excess -= deficits
    missing = has_lower_b(
        (early.sum(), np.sum(~early)), (excess[early].sum(), excess[~early].sum())
    )
    remedy = "a smaller offset in completeness=" if law.incompleteness else "completeness='varying'"
    note = (
        "Small events are missing just after large ones: the magnitudes there exceed the threshold "
        f"by {excess[early].sum() / max(early.sum(), 1):.2f} on average, and elsewhere by "
        f"{excess[~early].mean():.2f}. That biases c, alpha and K. Pass {remedy}."
    )
    return Messages([warning] if too_low else [], [note] if missing else [])


def infinite_branching(params: Params, ratio: float) -> list[str]:
    """Say why the branching ratio is infinite, if it is."""
    if np.isfinite(ratio):
        return []
    cause = (
        f"p = {params['p']:.3g} is not above 1, so the Omori law has no finite integral"
        if params["p"] <= 1
        else f"alpha = {params['alpha']:.3g} is not below b·ln 10 = {LN10 * params['b']:.3g}, so "
        "the largest events dominate. A max_magnitude makes it finite"
    )
    return [
        f"The branching ratio is infinite: {cause}. A forecast over a finite horizon can be made, "
        "but may be far too high. Before you rely on one, fit the earlier events and compare their "
        "forecast with the later ones."
    ]


def sampling_error(builder: Builder, params: Params, count: int) -> float:
    """Return the root mean square of the intensity's relative error, at evenly spaced events."""
    scored = np.flatnonzero(builder.scored)
    rows = builder.rows
    errors = []
    events = scored[:: -(-len(scored) // _CHECKED)]
    density = builder.background(builder.parts.background_map)
    assert density is not None
    background = likelihood.background_rate(params, builder.cells(), np) * density
    all_parents, all_weights = next(builder.possible_parents.sample(builder.tree, events, count))
    for event, parents, weights in zip(events, all_parents, all_weights, strict=True):
        earlier = rows.at(slice(builder.before[event]))
        logs = builder.parts.kernel.log_pair(params, rows.at(event), earlier, np)
        terms = pad(params["K"] * np.exp(logs), len(builder.times))
        terms[: builder.first[event]] = 0
        errors.append((terms[parents] @ weights - terms.sum()) / (background[event] + terms.sum()))
    return float(np.sqrt(np.mean(np.square(errors))))


def in_space(builder: Builder, params: Params) -> Messages:
    """Report on sampled pairs, and on events that share a location."""
    warnings: list[str] = []
    notes: list[str] = []
    if count := builder.pairs_per_event:
        error = sampling_error(builder, params, count)
        text = (
            f"Each event's far parents were sampled, with {count} pairs in all. That leaves a "
            f"random error of {error:.1%} in its intensity. A larger pairs_per_event lowers it."
        )
        (warnings if error > _TOLERATED else notes).append(text)
    shared = len(builder.times) - len(np.unique(builder.locations, axis=0))
    if shared > len(builder.times) / 20:
        warnings.append(
            f"{shared:,} events share their location with another, which pulls D toward 0. Use "
            "finer coordinates, or add noise of the size of their rounding."
        )
    return Messages(warnings, notes)


def messages(builder: Builder, params: Params, branching_ratio: float) -> Messages:
    """Return all that a reader of these estimates should know."""
    sequences = builder.sequences
    has_space = builder.parts.region is not None
    checks = [completeness(builder.parts.magnitudes, sequences)]
    if has_space:
        checks.append(in_space(builder, params))
    checks.append(rounded_times(params, sequences))
    notes = unused_marks(sequences, places=None if has_space else "Pass space=True.")
    notes += infinite_branching(params, branching_ratio)
    return Messages(
        [text for check in checks for text in check.warnings],
        [*sequences._notes, *notes, *(text for check in checks for text in check.notes)],
        "fix some of the parameters, which few aftershocks do not determine",
    )
