"""What the data's own time scales imply for exponential kernels: priors, limits and starts."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.hawkes.search import decay_grid
from hawkes_ppl.models.parameters import Params


def mean_rates(sequences: Sequences) -> Float[np.ndarray, " type"]:
    """Each type's events in a unit of time, as if every type had occurred at least once.

    A type with gaps leans on the others' mean rate, with the weight of one event. Those that are
    never observed may stand for common causes, so together they get at least half the total rate.
    """
    counts, duration = sequences.counts, sequences.duration or 1.0
    if not sequences.has_gaps:
        return np.maximum(counts, 1) / duration
    usual = max(counts.sum(), 1) / max(sequences.exposures.sum(), duration / 1000)
    rates, unseen = (
        (counts + 1) / (np.maximum(sequences.exposures, 0) + 1 / usual),
        sequences.unseen,
    )
    return np.maximum(rates, unseen * rates[~unseen].sum() / (2 * max(unseen.sum(), 1)))


def decay_limits(sequences: Sequences) -> tuple[float, float]:
    """Slower kernels are flat across the window, and faster ones are gone before any next event."""
    return sequences.scales.slowest / 100, sequences.scales.fastest * 100


def decay_prior(sequences: Sequences) -> dist.LogNormal:
    """From twenty waits of one type to a short wait, at 1.5 standard deviations each way."""
    scales = sequences.scales
    slow = np.log(scales.mean / (20 * len(sequences.labels)))
    fast = np.log(max(scales.fast, 20 * scales.mean))
    return dist.LogNormal((slow + fast) / 2, (fast - slow) / 3)


def linear_priors(sequences: Sequences) -> dict[str, dist.Distribution]:
    """The defaults for a baseline, a branching matrix and decays."""
    size = len(sequences.labels)
    return {
        "baseline": dist.Gamma(1.0, 1 / mean_rates(sequences)),
        "branching": dist.Gamma(1.0, np.where(np.eye(size), 1.0, size - 1.0)),
        "decay": decay_prior(sequences),
    }


def even_starts(sequences: Sequences) -> list[Params]:
    """For each decay on a grid: half the events are background, and all events cause the rest."""
    rates, scales = mean_rates(sequences), sequences.scales
    branching = np.outer(rates / (2 * rates.sum()), sequences.counts > 0)
    return [
        {"baseline": rates / 2, "branching": branching, "decay": decay}
        for decay in decay_grid(10 * scales.slowest, scales.fast, 8.0)
    ]


def exponential_memory(branching: np.ndarray, decay: Any) -> float:
    """Five time constants of the slowest link that has a tenth of the strongest one's weight."""
    strong = branching >= branching.max() / 10
    return float(5 / np.broadcast_to(decay, branching.shape)[strong].min())


def exponential_influence(branching: np.ndarray, decay: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The kernels, with the lags as a further axis."""
    return (branching * decay)[..., None] * np.exp(-decay[..., None] * lags)


def rounding_notes(branching: np.ndarray, decay: Any, sequences: Sequences) -> list[str]:
    """A note where times are rounded coarsely beside the fastest link, or beside the waits.

    Rounding pulls the fitted time scale up, so that scale alone cannot show it.
    """
    step, fastest = 1 / sequences.scales.fastest, np.max(decay * (branching > 0.01))
    ties, waits = np.count_nonzero(sequences.waits == 0), len(sequences.waits)
    if ties <= waits / 100 or (fastest * step < 0.1 and ties <= waits / 10) or ties == waits:
        return []
    scale = f" The fitted time scale is 1/decay = {1 / fastest:.3g}." if fastest else ""
    return [
        f"{ties:,} events share their time with an earlier one, and times look rounded to "
        f"{step:.3g}.{scale} Ties do not excite each other, so fast excitation is missed, and "
        "decays come out too low. Use finer times if you can."
    ]
