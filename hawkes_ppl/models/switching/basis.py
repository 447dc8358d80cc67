"""`BetaBasis`: the functions that influences are mixed from."""

from dataclasses import dataclass
from functools import cached_property
from math import lgamma, log
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.errors import check_count
from hawkes_ppl.events import EventData, Sequences

_LEAST_MASS = 1e-6
_MOST_POWER = 80.0  # the logarithm of the largest factor that float32 holds safely
# A lag that is exactly the support stays inside it, however the sum of its gaps was rounded.
_SLACK = 1 + 1e-12


@dataclass(frozen=True, init=False)
class BetaBasis:
    """Beta densities, scaled to the length `support` and shifted.

    The row `(a, b, shift)` of `shapes` is `scipy.stats.beta.pdf(lag, a, b, shift, support)` for
    lags in (0, support], and 0 elsewhere. What a shift pushes outside is cut off, not renormalised.

    >>> basis = BetaBasis(2.0, [(1, 1, 0), (2, 1, 1)])
    >>> basis([0.0, 0.5, 2.0, 2.5]).round(9).tolist()
    [[0.0, 0.0], [0.5, 0.0], [0.5, 0.5], [0.0, 0.0]]
    """

    support: float
    shapes: tuple[tuple[float, float, float], ...]

    def __init__(self, support: float, shapes: Any) -> None:
        try:
            length = float(support)
            rows = np.array(shapes, float)
        except (TypeError, ValueError):
            length = 1.0
            rows = np.zeros(0)
        if rows.ndim != 2 or rows.shape[1] != 3 or not len(rows):
            raise ValueError(
                "BetaBasis takes a support, which is a number in the events' unit of time, and a "
                "list of rows (a, b, shift), such as BetaBasis(6, [(50, 50, -2), (50, 50, 0)])."
            )
        if not 0 < length < np.inf:
            raise ValueError(f"support must be positive and finite, not {support!r}.")
        object.__setattr__(self, "support", length)
        object.__setattr__(self, "shapes", tuple(map(tuple, rows.tolist())))
        for row in self.shapes:
            if not (np.isfinite(row).all() and min(row[:2]) > 0):
                raise ValueError(
                    f"In the basis function {row}, a and b must be finite and positive."
                )
        for row, mass in zip(self.shapes, self._masses, strict=True):
            if mass < _LEAST_MASS:
                raise ValueError(
                    f"The basis function {row} has no mass inside its support (0, {length:g}]. Its "
                    f"mean lag is shift + support·a/(a + b): move that inside, or remove the row."
                )

    @classmethod
    def for_events(cls, events: EventData, *, num_functions: int | None = None) -> "BetaBasis":
        """Return a basis with log-spaced mean lags, from the data's short inter-event times up.

        The support is eight mean inter-event times of one type, and at most a quarter of the
        longest window.

        Args:
            num_functions: By default 4 to 8, about a factor of 3 apart.
        """
        sequences = Sequences(events)
        scales = sequences.scales
        waits = sequences.waits[sequences.waits > 0]
        num_types = max(int(np.sum(sequences.counts > 0)), 1)
        support = min(8 * num_types / scales.mean, 0.25 / scales.slowest)
        short = np.quantile(waits, 0.2) if len(waits) else support
        span = np.clip(support / 2 / short, 10, 1e6)
        default = int(np.clip(1.5 + np.log(span) / np.log(3), 4, 8))
        size = default if num_functions is None else num_functions
        means = np.geomspace(0.5, 0.5 / span, check_count("num_functions", size))[::-1]
        return log_spaced(support, means)

    def __len__(self) -> int:
        return len(self.shapes)

    def __call__(self, lags: Any) -> Float[np.ndarray, "*lags basis"]:
        """Evaluate every function at every lag."""
        with np.errstate(all="ignore"):
            return np.stack(self._evaluate(np.asarray(lags, float), np), axis=-1)

    def _evaluate(
        self, lags: Float[Any, "*lags"], xp: ModuleType = jnp
    ) -> list[Float[Array, "*lags"]]:
        inside = (lags > 0) & (lags <= self.support * _SLACK)
        values = []
        for a, b, shift in self.shapes:
            x = xp.minimum((lags - shift) / self.support, 1)
            mean = a / (a + b)
            within = inside & (x > 0 if a < 1 else x >= 0)
            within &= x < 1 if b < 1 else lags <= (shift + self.support) * _SLACK
            constant = lgamma(a + b) - lgamma(a) - lgamma(b) - log(self.support)
            sides = (a - 1) * log(mean), (b - 1) * log(1 - mean)
            if a.is_integer() and b.is_integer() and -min(sides) < _MOST_POWER and a + b < 1000:
                # Integer powers take a few multiplications, which is far faster than logarithms.
                value = (x / mean) ** int(a - 1) * ((1 - x) / (1 - mean)) ** int(b - 1)
                value = value * float(np.exp(constant + sum(sides)))
            else:
                power = 0 if a == 1 else (a - 1) * xp.log(x)
                value = xp.exp(constant + power + (0 if b == 1 else (b - 1) * xp.log1p(-x)))
            values.append(xp.where(within, value, 0))
        return values

    @cached_property
    def _distributions(self) -> Any:
        from scipy.stats import beta

        a, b, shift = np.array(self.shapes).T
        return beta(a, b, shift, self.support)

    @property
    def _masses(self) -> Float[np.ndarray, " basis"]:
        return self._distributions.cdf(self.support) - self._distributions.cdf(0)

    def _quantiles(self, share: float) -> Float[np.ndarray, " basis"]:
        """Return the lags beyond which this share of each function's mass lies."""
        beyond = self._distributions.sf(self.support) + share * self._masses
        return np.clip(self._distributions.isf(beyond), 0, self.support)

    @cached_property
    def _reach(self) -> float:
        """The lag past which every function is 0 to within rounding."""
        return float(self._quantiles(1e-16).max()) * _SLACK

    @cached_property
    def _heights(self) -> Float[np.ndarray, " basis"]:
        """Each function's mean value over the middle half of its mass."""
        return self._masses / 2 / (self._quantiles(0.25) - self._quantiles(0.75))

    def _widths(self, lag: float) -> Float[np.ndarray, " basis"]:
        """Return the lags over which each function changes. A skewed one flattens in its tail."""
        shift = np.array(self.shapes)[:, 2]
        std = self._distributions.std()
        skew = np.minimum(2 * (std / (self._distributions.mean() - shift)) ** 2, 0.7)
        return np.maximum(std, skew * (lag - shift))

    @cached_property
    def _corners(self) -> Float[np.ndarray, " corners"]:
        """The positive lags at which some function jumps, or has a kink."""
        a, b, shift = np.array(self.shapes).T
        cut = self._distributions.pdf(self.support * (1 - 1e-3)) > 1e-7 * self._heights
        cut &= (shift > 0) | ((shift == 0) & (b < 3))
        lags = np.r_[shift[a < 3], (shift + self.support)[b < 3]]
        if cut.any():
            lags = np.append(lags, self.support)
        return np.unique(lags[(lags > 0) & (lags <= self.support)])


def log_spaced(support: float, means: Float[np.ndarray, " basis"]) -> BetaBasis:
    """Return bumps whose mean lags are these shares of the support. The first has its peak at 0."""
    rows = zip([1] + [3] * (len(means) - 1), means, strict=True)
    return BetaBasis(support, [(a, float(f"{a / mean - a:.2g}"), 0) for a, mean in rows])
