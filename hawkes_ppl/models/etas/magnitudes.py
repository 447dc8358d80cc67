"""The Gutenberg-Richter distribution of magnitudes, and the magnitude of completeness."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hawkes_ppl.events.sequences import EventData, Sequences
from hawkes_ppl.models.etas.omori import exprel

LN10 = float(np.log(10))
ROUNDING = 1e-6  # by which a magnitude may fall short of a threshold

_COARSE_STEPS = (0.5, 0.25, 0.2)
_STEPS = (0.1, 0.05, 0.01, 0.001)
_UNBOUNDED = 1000.0
_WIDTH = 0.4  # of the magnitudes just above a threshold, whose deficit is tested
_SIGNIFICANT = 3.0  # standard deviations


class GutenbergRichter(NamedTuple):
    """Magnitudes whose survival function falls as 10^(−b·magnitude), rounded to a step."""

    lowest: Any  # the first bin, less m₀
    step: Any
    span: Any  # from the first bin's lower edge to the last one's upper edge

    @classmethod
    def of(cls, minimum: float, maximum: float | None, step: float) -> "GutenbergRichter":
        """Build the distribution between two magnitudes, which need not be multiples of `step`."""
        low, high = minimum, minimum + _UNBOUNDED if maximum is None else maximum
        if step:
            low, high = np.ceil(low / step - ROUNDING) * step, (high / step + ROUNDING) // 1 * step
        return cls(*map(np.float64, (low - minimum, step, high - low + step)))

    def _log_mass(self, b: Any, span: Any, xp: Any) -> Any:
        return xp.log(-xp.expm1(-LN10 * b * xp.maximum(span, 1e-12)))

    def log_survival(self, b: Any, excess: Any, xp: Any = jnp) -> Any:
        """Return the log-probability of at least `excess` above the first bin."""
        left = self._log_mass(b, self.span - excess, xp) - self._log_mass(b, self.span, xp)
        return left - LN10 * b * excess

    def log_density(self, b: Any, magnitude: Any) -> Any:
        """Return the log of a bin's probability over its width, for a magnitude less m₀."""
        height = jnp.log(LN10 * b * exprel(-LN10 * b * self.step))
        return height - LN10 * b * (magnitude - self.lowest) - self._log_mass(b, self.span, jnp)

    def sample(self, rng: np.random.Generator, b: Float[np.ndarray, " events"]) -> np.ndarray:
        """Draw magnitudes, less m₀."""
        excess = -np.log1p(rng.random(len(b)) * np.expm1(-LN10 * b * self.span)) / (LN10 * b)
        return self.lowest + (excess // self.step * self.step if self.step else excess)

    def mean_productivity(self, alpha: Any, b: Any) -> np.ndarray:
        """Return the mean of exp(α·(m − m₀)). By convention it takes magnitudes as continuous."""
        beta = LN10 * b
        with np.errstate(over="ignore"):
            ratio = exprel((alpha - beta) * self.span, np) / exprel(-beta * self.span, np)
        return np.where((self.span > _UNBOUNDED / 2) & (alpha >= beta), np.inf, ratio)


def step_of(magnitudes: Float[np.ndarray, " events"]) -> float:
    """Return the step to which almost all magnitudes are rounded, or 0."""
    steps = _COARSE_STEPS * (len(magnitudes) >= 20) + _STEPS  # a few may be so round by accident
    for step in steps if len(magnitudes) else ():
        if np.mean(np.abs(magnitudes / step - np.round(magnitudes / step)) < 1e-4) > 0.99:
            return step
    return 0.0


def has_lower_b(counts: tuple[Any, Any], exposures: tuple[Any, Any]) -> bool:
    """Return whether the first of two groups has a b-value that is clearly lower.

    A group's estimate is proportional to its count over its summed excess of magnitude.
    """
    if min(*counts, *exposures) <= 0:
        return bool(counts[0] == 0 and counts[1] >= 10 and exposures[0] > 0)
    ratio = np.log(counts[1] / exposures[1] * exposures[0] / counts[0])
    return bool(ratio > max(_SIGNIFICANT * np.sqrt(1 / counts[0] + 1 / counts[1]), 0.1))


def completeness_of(magnitudes: Float[np.ndarray, " events"], step: float) -> float:
    """Return the first threshold, in steps of 0.1, above which small events are not too few."""
    rise, width = (max(np.round(x / step), 1) * step if step else x for x in (0.1, _WIDTH))
    threshold = magnitudes.min()
    while True:
        excess = magnitudes[magnitudes >= threshold - ROUNDING] - threshold + step / 2
        low = excess < width
        exposures = np.minimum(excess, width).sum(), np.sum(excess[~low] - width)
        if not has_lower_b((low.sum(), np.sum(~low)), exposures):
            return float(np.round(threshold, 6))
        threshold += rise


def magnitude_of_completeness(events: EventData) -> float:
    """Estimate the magnitude from which a catalogue has all events.

    It is the first threshold at which the b-value of the next 0.4 magnitudes is not below that of
    all larger ones, by both 10% and three standard deviations.

    >>> drawn = 1 + np.random.default_rng(0).exponential(0.43, 50_000)
    >>> seen = drawn[(drawn > 2) | (np.arange(50_000) % 10 == 0)].round(1)
    >>> magnitude_of_completeness(hp.Events(range(len(seen)), magnitudes=seen))
    2.1
    """
    magnitudes = Sequences(events).magnitudes
    if magnitudes is None or np.isnan(magnitudes).all():
        raise ValueError("These events have no magnitudes. Read them with magnitude=.")
    known = magnitudes[~np.isnan(magnitudes)]
    return completeness_of(known, step_of(known))
