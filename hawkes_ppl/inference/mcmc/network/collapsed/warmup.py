"""What changes after each window of the warm-up: the proposals, and the work for each draw."""

import numpy as np
from jaxtyping import Float

from hawkes_ppl.inference.mcmc.diagnostics import ess_bulk
from hawkes_ppl.inference.mcmc.network.collapsed import adaptation
from hawkes_ppl.inference.mcmc.network.collapsed.posterior import LinkPosterior, Position
from hawkes_ppl.inference.mcmc.network.collapsed.proposals import Schedule, Tuning

Window = Float[np.ndarray, "chain draw flat"]

SWAPS = 0.15  # the share of sweeps that propose a swap, unless the chains mix slowly

_LEAST_DRAWS = 60  # of all chains, to learn from
_SLOW = 15.0  # the autocorrelation time, in sweeps, from which a joint proposal repays its cost
_TOLERATED = 12.0  # that time in draws, beyond which a draw gets further sweeps
_MOST_SWEEPS = 16
_WITH_TREND = 4


def _without_stragglers(
    posterior: LinkPosterior, positions: list[Position], window: Window
) -> tuple[list[Position], Window]:
    """Give the state and draws of the best chain to any that is stuck in a mode of no mass.

    Each target is judged by itself, unless targets share a kernel.
    """
    values = np.array([position.log_likelihood for position in positions], float)
    owner = posterior.places.owner
    size = max(adaptation.features_of(posterior).shape[1], len(owner) // posterior.num_targets)
    if posterior.form.coupled:
        values = np.tile(values.sum(axis=1, keepdims=True), values.shape[1])
        size = len(owner)
    # In equilibrium the difference between two chains has a variance of about `size`.
    behind = values < values.max(axis=0) - 10 - 4 * np.sqrt(size)
    if not behind.any():
        return positions, window
    donor = np.where(behind, values.argmax(axis=0), np.arange(len(values))[:, None])[:, owner]
    window = np.take_along_axis(window, donor[:, None], axis=0)
    unknown = np.full_like(positions[0].log_likelihood, np.nan)
    return [Position(flat, unknown) for flat in window[:, -1]], window


def _laplace_suffices(tuning: Tuning, window: Window) -> bool:
    """Return whether every target of every chain accepted most of the Laplace proposals."""
    if window.shape[1] < 2:
        return True
    rates = np.mean(np.diff(window[..., tuning.laplace.places[:, 0]], axis=1) != 0, axis=1)
    rates = rates[:, tuning.laplace.factor[:, 0, 0] != 0]
    return bool(np.all(rates > 0.3) and np.all(rates.mean(axis=0) > 0.7))


def _schedule(posterior: LinkPosterior, tuning: Tuning, window: Window) -> Schedule:
    """Choose the blocks and the sweeps for each draw, from the autocorrelation times."""
    old = tuning.schedule
    places = posterior.places
    times = np.nan_to_num(window[..., 0].size / ess_bulk(window), nan=1)
    moved = tuning.laplace.places[np.any(tuning.laplace.factor != 0, axis=2)]
    # Estimates from a window are noisy, so the very largest of many is not believed.
    laplace = old.laplace > 0 or (len(moved) and np.quantile(times[moved], 0.95) > _SLOW)
    worst = np.quantile(times[adaptation.features_of(posterior)], 0.99)
    worst = worst if places.density is None else max(worst, times[places.density] / 2)
    swap = 1 if worst > _SLOW and not posterior.form.skips_absent else SWAPS
    sweeps = np.clip(worst / _TOLERATED, 1, _MOST_SWEEPS)
    spread = np.log(np.abs(window[..., places.kernel[0]]) + 1e-300).std(axis=(0, 1)).max()
    if posterior.metric is not None and spread > adaptation.WELL_DETERMINED:
        # A slow kernel can then take a trend's place, in excursions that a warm-up seldom sees.
        sweeps = max(sweeps, _WITH_TREND)
    return Schedule(np.int32(sweeps), np.float64(1), np.float64(laplace), np.float64(swap))


def adapt(
    posterior: LinkPosterior, positions: list[Position], tuning: Tuning, window: Window, last: bool
) -> tuple[list[Position], Tuning]:
    """Return the chains' positions and their common tuning for what follows a window."""
    schedule = tuning.schedule
    if schedule.links < 1:
        if schedule.sweeps == 0 or _laplace_suffices(tuning, window):
            # There is nothing to learn, so the rest of the warm-up does no work.
            return positions, tuning._replace(schedule=schedule._replace(sweeps=np.int32(last)))
        schedule = schedule._replace(links=np.float64(1), swap=np.float64(SWAPS))
        return positions, tuning._replace(schedule=schedule)
    positions, window = _without_stragglers(posterior, positions, window)
    draws = window.reshape(-1, window.shape[2])
    if len(draws) < _LEAST_DRAWS:
        return positions, tuning
    tuning = adaptation.adapt(posterior, tuning.guide, schedule, draws, 0.1 if last else 0.25)
    if last:
        schedule = _schedule(posterior, tuning, window)
    return positions, tuning._replace(schedule=schedule)
