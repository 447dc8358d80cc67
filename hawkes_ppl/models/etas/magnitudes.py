"""The Gutenberg-Richter distribution of magnitudes, and the magnitude of completeness."""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from hawkes_ppl.events.sequences import EventData, Sequences
from hawkes_ppl.models.etas.magnitude_grids import ROUNDING, Grid, grids_of
from hawkes_ppl.numerics.elementary import Values, exprel

LN10 = float(np.log(10))

_UNBOUNDED = 1000.0
_WIDTH = 0.4  # of the magnitudes just above a threshold, whose deficit is tested
_RISE = 0.1  # between two thresholds that are tested
_SIGNIFICANT = 3.0  # standard deviations
_LARGEST_EARTHQUAKE = 9.6
_SMALLEST_EARTHQUAKE = -9.0
_IMPROBABLE = 1e-3  # the expected number of such magnitudes, below which one is a placeholder


class GutenbergRichter(NamedTuple):
    """Magnitudes whose survival function falls as 10^(−b·magnitude), rounded to a step."""

    lowest: Float[Any, ""]  # the first bin, less m₀
    step: Float[Any, ""]
    span: Float[Any, ""]  # from the first bin's lower edge to the last one's upper edge
    shift: Float[Any, ""] | None = (
        None  # of the mean magnitude, where some are rounded to other grids
    )

    @classmethod
    def of(
        cls, minimum: float, maximum: float | None, grid: Grid, shift: float = 0.0
    ) -> "GutenbergRichter":
        """Build the distribution between two magnitudes, which need not lie on the grid."""
        low = grid.first_from(minimum)
        high = minimum + _UNBOUNDED if maximum is None else maximum
        if grid.step:
            high = grid.anchor + ((high - grid.anchor) / grid.step + ROUNDING) // 1 * grid.step
        return cls(
            lowest=np.float64(low - minimum),
            step=np.float64(grid.step),
            span=np.float64(high - low + grid.step),
            shift=np.float64(shift) if shift else None,
        )

    def _log_mass(self, b: Values, span: Values, xp: ModuleType) -> Values:
        return xp.log(-xp.expm1(-LN10 * b * xp.maximum(span, 1e-12)))

    def log_survival(self, b: Values, excess: Values, xp: ModuleType = jnp) -> Values:
        """Return the log-probability of at least `excess` above the first bin."""
        left = self._log_mass(b, self.span - excess, xp) - self._log_mass(b, self.span, xp)
        return left - LN10 * b * excess

    def log_density(self, b: Values, magnitude: Values) -> Values:
        """Return the log of a bin's probability over its width, for a magnitude less m₀."""
        excess = magnitude - self.lowest - (0 if self.shift is None else self.shift)
        height = jnp.log(LN10 * b * exprel(-LN10 * b * self.step))
        return height - LN10 * b * excess - self._log_mass(b, self.span, jnp)

    def sample(self, rng: np.random.Generator, b: Float[np.ndarray, " events"]) -> np.ndarray:
        """Draw magnitudes, less m₀."""
        excess = -np.log1p(rng.random(len(b)) * np.expm1(-LN10 * b * self.span)) / (LN10 * b)
        return self.lowest + (excess // self.step * self.step if self.step else excess)

    def mean_productivity(self, alpha: Values, b: Values) -> np.ndarray:
        """Return the mean of exp(α·(m − m₀)). By convention it takes magnitudes as continuous."""
        beta = LN10 * b
        with np.errstate(over="ignore"):
            ratio = exprel((alpha - beta) * self.span, np) / exprel(-beta * self.span, np)
        return np.where((self.span > _UNBOUNDED / 2) & (alpha >= beta), np.inf, ratio)


def are_placeholders(magnitudes: Float[np.ndarray, " events"]) -> Bool[np.ndarray, " events"]:
    """Return the values such as 99.9 and −9.99, which catalogues write for an unknown magnitude.

    They are beyond any earthquake's, and also beyond what the others' distribution could give, so
    marks on another scale pass.
    """
    if not len(magnitudes):
        return np.zeros(0, bool)
    lower_quartile, median = np.quantile(magnitudes, [0.25, 0.5])
    # Under Gutenberg and Richter those two lie log(1.5)/β apart. Rounding may make them equal.
    rate = np.log(1.5) / max(median - lower_quartile, 0.2)
    expected = len(magnitudes) / 2 * np.exp(-rate * np.abs(magnitudes - median))
    impossible = (magnitudes > _LARGEST_EARTHQUAKE) | (magnitudes <= _SMALLEST_EARTHQUAKE)
    return impossible & (expected < _IMPROBABLE)


def has_lower_b(counts: tuple[Values, Values], exposures: tuple[Values, Values]) -> bool:
    """Return whether the first of two groups has a b-value that is clearly lower.

    A group's estimate is proportional to its count over its summed excess of magnitude.
    """
    if min(*counts, *exposures) <= 0:
        return bool(counts[0] == 0 and counts[1] >= 10 and exposures[0] > 0)
    ratio = np.log(counts[1] / exposures[1] * exposures[0] / counts[0])
    return bool(ratio > max(_SIGNIFICANT * np.sqrt(1 / counts[0] + 1 / counts[1]), 0.1))


def rise_of(step: float) -> float:
    """Return the distance between two thresholds of completeness: about 0.1, in whole steps."""
    return max(np.round(_RISE / step), 1) * step if step else _RISE


def completeness_of(magnitudes: Float[np.ndarray, " events"]) -> float:
    """Return the first threshold, in steps of about 0.1, above which small events are not too few.

    The thresholds lie on the grid of most magnitudes, wherever a stray one may lie.
    """
    mixture = grids_of(magnitudes)
    grid = mixture.main
    rise = rise_of(grid.step)
    width = max(np.round(_WIDTH / rise), 1) * rise
    thresholds = Grid(rise, grid.anchor)
    threshold = grid.first_from(magnitudes.min())
    while True:
        above = magnitudes[magnitudes >= threshold - grid.tolerance]
        excess = above - mixture.lower_border(threshold)
        low = above < threshold + width - grid.tolerance
        exposures = np.where(low, excess, width).sum(), np.sum(excess[~low] - width)
        if not has_lower_b((low.sum(), np.sum(~low)), exposures):
            return float(np.round(threshold, 6))
        threshold = thresholds.first_from(threshold + rise / 2)


def magnitude_of_completeness(events: EventData) -> float:
    """Estimate the magnitude from which a catalogue has all events.

    It is the first threshold at which the b-value of the next 0.4 magnitudes is not below that of
    all larger ones, by both 10% and three standard deviations. Placeholders such as 99.9 are left
    out.

    >>> drawn = 1 + np.random.default_rng(0).exponential(0.43, 50_000)
    >>> seen = drawn[(drawn > 2) | (np.arange(50_000) % 10 == 0)].round(1)
    >>> magnitude_of_completeness(hp.Events(range(len(seen)), magnitudes=seen))
    2.1
    """
    magnitudes = Sequences(events).magnitudes
    if magnitudes is None or np.isnan(magnitudes).all():
        raise ValueError("These events have no magnitudes. Read them with magnitude=.")
    known = magnitudes[~np.isnan(magnitudes)]
    return completeness_of(known[~are_placeholders(known)])
