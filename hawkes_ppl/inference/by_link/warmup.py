"""What changes after each window of the warm-up: the proposals, and the work for each draw."""

from typing import Any

import numpy as np
from jaxtyping import Float

from hawkes_ppl.inference.by_link import adaptation
from hawkes_ppl.inference.by_link.posterior import LinkPosterior, Position
from hawkes_ppl.inference.by_link.proposals import Schedule, Tuning
from hawkes_ppl.inference.diagnostics import ess_bulk

Window = Float[np.ndarray, "chain draw flat"]

_LEAST_DRAWS = 60  # of all chains, to learn from
_MOST_SWEEPS = 16


def _without_stragglers(
    posterior: LinkPosterior, positions: list[Position], window: Window
) -> tuple[list[Position], Window]:
    """Where a chain is left in a mode of no mass, give it the state and draws of the best chain.

    Each target is judged by itself, unless targets share a kernel.
    """
    values = np.array([position.log_likelihood for position in positions], float)
    size, owner = adaptation.features_of(posterior).shape[1], posterior.places.owner
    if posterior.form.coupled:
        values, size = np.tile(values.sum(axis=1, keepdims=True), values.shape[1]), len(owner)
    # In equilibrium the difference between two chains has a variance of about `size`.
    behind = values < values.max(axis=0) - 10 - 4 * np.sqrt(size)
    if not behind.any():
        return positions, window
    donor = np.where(behind, values.argmax(axis=0), np.arange(len(values))[:, None])[:, owner]
    window = np.take_along_axis(window, donor[:, None], axis=0)
    unknown = np.full_like(positions[0].log_likelihood, np.nan)
    return [Position(flat, unknown) for flat in window[:, -1]], window


def _laplace_suffices(tuning: Tuning, window: Window) -> bool:
    """Whether every target of every chain accepted most of the Laplace proposals."""
    if window.shape[1] < 2:
        return True
    rates = np.mean(np.diff(window[..., tuning.laplace.places[:, 0]], axis=1) != 0, axis=1)
    rates = rates[:, tuning.laplace.factor[:, 0, 0] != 0]
    return bool(np.all(rates > 0.3) and np.all(rates.mean(axis=0) > 0.7))


def _schedule(
    posterior: LinkPosterior, old: Schedule, tuning: Tuning, window: Window, stats: dict[str, Any]
) -> Schedule:
    """Choose the blocks and the sweeps for each draw, from the autocorrelation times."""
    features = adaptation.features_of(posterior)
    times = np.nan_to_num(window[..., 0].size / ess_bulk(window), nan=1)
    moved = tuning.laplace.places[np.any(tuning.laplace.factor != 0, axis=2)]
    slow = times[moved].max(initial=0) > _SLOW
    laplace = slow or old.laplace > 0
    if old.laplace > 0 and np.nan_to_num(np.mean(stats["laplace_acceptance"])) < 0.15:
        laplace = False
    worst = max(np.quantile(times[features], 0.99), times[posterior.places.density or 0])
    sweeps = np.clip(old.sweeps * worst / _TOLERATED, 1, _MOST_SWEEPS)
    return Schedule(np.int32(sweeps), np.float64(1), np.float64(laplace), old.modes)


_SLOW = 8.0
_TOLERATED = 6.0


def retune(
    posterior: LinkPosterior,
    positions: list[Position],
    tuning: Tuning,
    window: Window,
    stats: dict[str, Any],
    last: bool,
) -> tuple[list[Position], Tuning]:
    """Return the chains' positions and their common tuning for what follows a window."""
    schedule, window = tuning.schedule, np.asarray(window, float)
    if schedule.links < 1:
        if schedule.sweeps == 0 or _laplace_suffices(tuning, window):
            # There is nothing to learn, so the rest of the warm-up does no work.
            return positions, tuning._replace(schedule=schedule._replace(sweeps=np.int32(last)))
        return positions, tuning._replace(schedule=schedule._replace(links=np.float64(1)))
    positions, window = _without_stragglers(posterior, positions, window)
    draws = window.reshape(-1, window.shape[2])
    if len(draws) < _LEAST_DRAWS:
        return positions, tuning
    tuning = adaptation.adapt(posterior, tuning.guide, schedule, draws, 0.1 if last else 0.25)
    if len(draws) >= 3 * _LEAST_DRAWS:
        schedule = _schedule(posterior, schedule, tuning, window, stats)
    return positions, tuning._replace(schedule=schedule)
