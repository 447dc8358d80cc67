"""The small events that go unrecorded just after a large one.

By Helmstetter, Kagan and Jackson (2006), the magnitude of completeness t days after a shock of
magnitude M is M − offset − slope·log₁₀ t. Here it is rounded up to a step function, whose height
above m₀ is called the deficit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from hawkes_ppl.errors import check_choice
from hawkes_ppl.events.clock import Clock
from hawkes_ppl.models.etas.magnitude_grids import ROUNDING

CALIFORNIA = (4.5, 0.75)  # their offset and slope

_RISE = 0.2  # between two levels of the deficit, if the magnitudes' own step divides it
_SHORTEST = 1e-5  # days, below which a period is left out


def form_of(completeness: str | Sequence[float]) -> tuple[float, float] | None:
    """Return the offset and the slope that a user's argument means; None for "constant"."""
    if isinstance(completeness, str):
        check_choice("completeness", completeness, ["constant", "varying"])
        return CALIFORNIA if completeness == "varying" else None
    if np.shape(completeness) != (2,) or not np.all(np.array(completeness) > 0):
        raise ValueError("completeness must be 'varying', or a positive (offset, slope).")
    offset, slope = completeness
    return offset, slope


class Periods(NamedTuple):
    """For each level of the deficit, the periods (start, end] in which it is at least that high."""

    rise: float
    levels: list[Float[np.ndarray, "2 periods"]]  # sorted, with ends that never decrease

    @classmethod
    def of(
        cls,
        times: Float[np.ndarray, " events"],
        magnitudes: Float[np.ndarray, " events"],
        form: tuple[float, float],
        step: float,
        unit: str | None,
    ) -> "Periods":
        """Find the periods after sorted events, whose magnitudes count from m₀."""
        day = Clock(0, unit or "day").number(pd.Timedelta("1D"), "A day")
        rise = max(np.round(_RISE / step), 1) * step if step else _RISE
        offset, slope = form
        levels: list[np.ndarray] = []
        while True:
            excess = magnitudes - rise * len(levels)
            days = 10 ** ((excess - offset) / slope)
            kept = (days > _SHORTEST) & (excess > rise + ROUNDING)
            if not kept.any():
                return cls(rise, levels)
            times = times[kept]
            magnitudes = magnitudes[kept]
            levels.append(np.stack([times, np.maximum.accumulate(times + day * days[kept])]))

    def deficit(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        """Return the deficit just before some times."""
        inside = (
            times <= np.append(ends, -np.inf)[starts.searchsorted(times) - 1]
            for starts, ends in self.levels
        )
        return self.rise * sum(inside, np.zeros(len(times)))

    def ends(self) -> Float[np.ndarray, " ends"]:
        """Return the times at which the deficit may fall. It rises only at events."""
        return np.unique(np.concatenate([[], *(ends for _, ends in self.levels)]))
