"""Where a window is cut in two, and which rows go to each side."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from hawkes_ppl.events.rows import Rows

_ROUNDING = 4  # units in the last place, within which an event lies at a cut


class Sides(NamedTuple):
    """The rows before a cut, and those after it."""

    earlier: slice | Bool[np.ndarray, " rows"]
    later: slice | Bool[np.ndarray, " rows"]


def time_at(fraction: float, rows: Rows, start: float, end: float) -> float:
    """Return the time at a fraction of a window. Despite rounding, no event there is later."""
    if not (np.isreal(fraction) and 0 < fraction < 1):
        raise ValueError(
            f"The fraction must lie between 0 and 1, not {fraction!r}. For a time, use at=."
        )
    cut = start + fraction * (end - start)
    is_close = np.abs(rows.times - cut) <= _ROUNDING * np.spacing(max(abs(start), abs(end)))
    return float(rows.times[is_close].max(initial=cut))


def sides_of(cut: float, rows: Rows) -> Sides:
    """Divide the rows. An event at the cut is earlier, and a rounded one goes by its middle."""
    if rows.resolution is None:
        count = int(np.searchsorted(rows.times, cut, side="right"))
        return Sides(slice(count), slice(count, None))
    is_earlier = rows.times + rows.resolution / 2 <= cut
    return Sides(is_earlier, ~is_earlier)
