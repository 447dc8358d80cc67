"""The law of the magnitudes, and which of them a catalogue records."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float

from hawkes_ppl.events.events import Events
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.etas.incompleteness import CALIFORNIA, Periods
from hawkes_ppl.models.etas.magnitude_grids import ROUNDING, Grid
from hawkes_ppl.models.linear.part import Part, Priors
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.space.outside import outside_of
from hawkes_ppl.numerics.elementary import Values, exprel

LN10 = float(np.log(10))

_UNBOUNDED = 1000.0
_TYPICAL_EXCESS = 0.43  # the mean of m − m₀ where b is 1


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


@dataclass(frozen=True)
class MagnitudeLaw(Part):
    """Gutenberg and Richter's law from m₀ on, of which small events may go unrecorded.

    Attributes:
        minimum: m₀.
        incompleteness: The offset and the slope of the completeness, if that varies.
    """

    minimum: float
    distribution: GutenbergRichter
    incompleteness: tuple[float, float] | None

    def parameters(self, declared: dict[str, Parameter], sequences: Sequences) -> Params:
        return declared | {"b": Parameter((), (), limits=(0.05, 20.0))}

    def default_priors(self, priors: Priors, sequences: Sequences) -> Priors:
        return priors | {"b": dist.LogNormal(0.0, 0.5)}

    def initial_values(self, starts: list[Params], sequences: Sequences) -> list[Params]:
        """Start from Aki and Utsu's estimate, with one typical event added to the others."""
        excess = np.ones(0) if sequences.magnitudes is None else sequences.magnitudes - self.minimum
        mean = (excess.sum() + _TYPICAL_EXCESS) / (len(excess) + 1) + self.distribution.step / 2
        return [start | {"b": 1 / (LN10 * mean)} for start in starts]

    def periods(self, events: Events) -> Periods:
        """Return the periods of incompleteness after all events up to a window's end.

        Under a constant completeness they are California's, which a fit's advice looks at.
        """
        parts = [part for part in (events._with_history(), outside_of(events)) if part]
        times = np.concatenate([[], *(part.times for part in parts)])
        magnitudes = np.concatenate([[], *(part.magnitudes for part in parts)])
        order = np.argsort(times, kind="stable")
        excess = magnitudes[order] - self.minimum
        form = self.incompleteness or CALIFORNIA
        return Periods.of(times[order], excess, form, float(self.distribution.step), events.unit)

    def reach_minimum(self, events: Events) -> Bool[np.ndarray, " events"]:
        """Return which of a window's events have a magnitude of at least m₀."""
        assert events.magnitudes is not None
        return events.magnitudes >= self.minimum - ROUNDING

    def recorded(self, events: Events, periods: Periods) -> Bool[np.ndarray, " events"]:
        """Return which of a window's events are above the completeness at their time."""
        threshold = self.minimum + self.distribution.lowest + periods.deficit(events.times)
        return events.magnitudes >= threshold - ROUNDING
