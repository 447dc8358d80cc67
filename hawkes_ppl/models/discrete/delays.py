"""Serial intervals and reporting delays, as probabilities of whole numbers of bins."""

from types import ModuleType
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.arrays import EitherArray

Probabilities = Float[np.ndarray, " lag"]

MOST_LEARNED_LAGS = 40

_SUM_TOLERANCE = 0.02  # for probabilities that were rounded, or whose tail was cut off
_NUM_QUANTILES = 10_000
_TAIL = 1e-3  # of a distribution, which is cut off
_MOST_LAGS = 1000
_MOST_LENGTHENING = 1.2  # of the mean, where a lag of 0 bins counts as one of 1


@runtime_checkable
class Distribution(Protocol):
    """What is used of a frozen SciPy distribution."""

    def ppf(self, q: ArrayLike) -> np.ndarray:
        """Return the quantiles."""


Delay = Distribution | tuple[float, ...]


def checked(delay: object, argument: str, first_lag: int) -> Delay | None:
    """Return a user's distribution as it is, or their probabilities scaled to add up to 1."""
    wanted = (
        f"{argument} must be the probabilities of {first_lag}, {first_lag + 1}, ... bins, or a "
        "SciPy distribution with its parameters, such as scipy.stats.gamma(2.6, scale=1.8)"
    )
    if delay is None or (isinstance(delay, Distribution) and not callable(delay)):
        return delay
    try:
        probabilities = np.asarray(delay, float)
    except (TypeError, ValueError):
        raise TypeError(f"{wanted}, not {delay!r}.") from None
    if probabilities.ndim != 1 or not np.all(probabilities >= 0):
        raise ValueError(f"{wanted}, not {delay!r}.")
    total = probabilities.sum()
    if not abs(total - 1) <= _SUM_TOLERANCE:
        raise ValueError(
            f"The probabilities of {argument} add up to {total:.4g}, and not to 1. If they are "
            "counts or percentages, divide them by their sum. If the longest lags are missing, "
            "add those."
        )
    scaled = probabilities if np.isclose(total, 1, 0, 1e-12) else probabilities / total
    return tuple(np.trim_zeros(scaled, "b").tolist())


def _discretised(distribution: Distribution, step: float, argument: str) -> Probabilities:
    """Return the probabilities of 0, 1, ... bins, from a time that is uniform in its bin.

    A delay of k + f bins then ends k bins later with the probability 1 − f, and otherwise k + 1.
    """
    levels = (np.arange(_NUM_QUANTILES) + 0.5) / _NUM_QUANTILES
    delays = np.asarray(distribution.ppf(levels * (1 - _TAIL)), float) / step
    if not np.isfinite(delays).all() or np.median(delays) < 0:
        raise ValueError(f"{argument} is no distribution of positive times. Check its parameters.")
    if delays.max() > _MOST_LAGS:
        raise ValueError(
            f"{argument} reaches over {delays.max():,.0f} bins, and the limit is {_MOST_LAGS:,}. "
            "Check that it is in the events' unit of time, or add the counts up in longer bins."
        )
    whole, fraction = np.divmod(np.maximum(delays, 0), 1)
    lags = np.append(whole, whole + 1).astype(int)
    return np.trim_zeros(np.bincount(lags, np.append(1 - fraction, fraction)), "b") / len(delays)


def serial_probabilities(interval: Delay, step: float) -> Probabilities:
    """Return the probabilities of lags of 1, 2, ... bins. A lag of 0 counts as one of 1."""
    if isinstance(interval, tuple):
        return np.array(interval)
    by_lag = _discretised(interval, step, "serial_interval")
    mean = by_lag @ np.arange(len(by_lag))
    if mean + by_lag[0] > _MOST_LENGTHENING * mean:
        raise ValueError(
            f"The serial interval is too short for these bins: its mean is {mean:.2g} bins of "
            f"length {step:g}, and {by_lag[0]:.0%} of the cases would fall in their infector's own "
            "bin. Check that it is in the events' unit of time, or use shorter bins. With "
            "serial_interval=[1], R is the growth from one bin to the next."
        )
    return np.append(by_lag[:2].sum(), by_lag[2:])


def delay_probabilities(delay: Delay, step: float) -> Probabilities:
    """Return the probabilities that a case is reported 0, 1, ... bins after its own."""
    if isinstance(delay, tuple):
        return np.array(delay)
    return _discretised(delay, step, "reporting_delay")


class UnknownInterval(NamedTuple):
    """The log-normal prior of a serial interval's mean, in bins, and the lags that it may reach."""

    median: float
    log_std: float
    num_lags: int

    @classmethod
    def for_bins(cls, days: float | None) -> "UnknownInterval":
        """Suit the diseases that are counted in bins of so many days, or else any process."""
        if days is None or days < 0.9:
            return cls(3.0, 0.7, MOST_LEARNED_LAGS)
        if days < 5:
            return cls(5.0 / days, 0.5, round(28 / days))
        return cls(1.3, 0.4, 8)


def learned_probabilities(
    params: Params, lags: Float[EitherArray, " lag"], xp: ModuleType
) -> Float[EitherArray, "... lag"]:
    """Return probabilities in proportion to the gamma density, lag^(shape − 1)·exp(−lag/scale)."""
    shape = xp.asarray(params["serial_shape"])[..., None]
    scale = xp.asarray(params["serial_mean"])[..., None] / shape
    log_density = (shape - 1) * xp.log(lags / lags[0]) - lags / scale
    weights = xp.exp(log_density - log_density.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)
