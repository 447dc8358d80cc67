"""Times that are known only to an interval, and the regular grid of bins that those may lie on."""

import datetime
import numbers
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from hawkes_ppl.events.clock import Clock
from hawkes_ppl.events.columns import as_column, refuse_rows
from hawkes_ppl.events.gaps import Gaps

Times = Float[np.ndarray, " events"]

SLACK = 1e-4  # of an interval's length, by which rounding may move its ends

_MONTHS = {
    "M": 1,
    "MS": 1,
    "month": 1,
    "Q": 3,
    "QS": 3,
    "quarter": 3,
    "Y": 12,
    "YS": 12,
    "year": 12,
}
_MOST_BINS = 20_000_000
_UNEVENNESS = 0.12  # the most by which one calendar step may differ from another, as a share


class Grid(NamedTuple):
    """Bins of `step` calendar "days" or "months", or of that "length", from `anchor` on."""

    kind: str
    step: float
    anchor: float = 0.0

    @classmethod
    def of(cls, resolution: Any, clock: Clock, name: str = "resolution") -> "Grid":
        """Parse a number or a duration. Whole days follow the clock through summer time."""
        spelled = isinstance(resolution, str) and re.fullmatch(
            r"(\d*) *([A-Z]+|[a-z]+?)s?", resolution
        )
        if spelled and clock.is_calendar:
            count = int(spelled[1] or 1)
            unit = spelled[2]
            if count and unit in _MONTHS:
                return cls("months", count * _MONTHS[unit])
        length = float(resolution) if isinstance(resolution, numbers.Real) else np.nan
        if isinstance(resolution, str | datetime.timedelta | np.timedelta64):
            duration = _duration(resolution)
            length = np.nan if pd.isna(duration) else clock.number(duration, name)
        if not 0 <= length < np.inf:
            raise ValueError(
                f"{name} must be a length of time, not {resolution!r}. Pass a number in the "
                "events' unit, or a duration such as '1D' or '1h'. Dates also take '1 month'."
            )
        if getattr(clock.origin, "tz", None) is not None:
            days = clock.durations(np.array([length]))[0] / pd.Timedelta("1D")
            return cls("days", days) if days and days.is_integer() else cls("length", length)
        return cls("length", length)

    @property
    def spelled(self) -> float | str:
        """The resolution that `of` turns into this step."""
        units = {"days": "D", "months": " months"}
        return f"{self.step:.0f}{units[self.kind]}" if self.kind in units else self.step

    def after(self, times: Times, clock: Clock) -> Times:
        """Return the times one step later."""
        if self.kind == "length" or not len(times):
            return times + self.step
        distinct, places = np.unique(times, return_inverse=True)
        later = _wall(clock, distinct) + pd.DateOffset(**{self.kind: int(self.step)})
        return _numbers(clock, later)[places]

    def edges(self, low: float, high: float, clock: Clock) -> Float[np.ndarray, " bins+1"]:
        """Return the borders of the bins that cover the time from `low` to `high`."""
        usual_length = self.after(np.array([self.anchor]), clock)[0] - self.anchor
        margin = 1.0  # in steps
        if self.kind != "length":
            farthest = max(abs(low - self.anchor), abs(high - self.anchor))
            margin = 2 + _UNEVENNESS * farthest / usual_length
        steps = np.arange(
            int((low - self.anchor) / usual_length - margin),
            int((high - self.anchor) / usual_length + margin) + 1,
        )
        if self.kind == "length":
            borders = self.anchor + self.step * steps
        else:
            step = int(self.step)
            date = _wall(clock, np.array([self.anchor]))[0]
            date += pd.DateOffset(**{self.kind: step * int(steps[0])})
            every = pd.DateOffset(months=step) if self.kind == "months" else f"{step}D"
            borders = _numbers(clock, pd.date_range(date, periods=len(steps), freq=every))
        first, last = borders.searchsorted(
            [low + SLACK * usual_length, high - SLACK * usual_length]
        )
        return borders[max(first - 1, 0) : last + 1]


def _duration(value: str | datetime.timedelta | np.timedelta64) -> pd.Timedelta:
    if isinstance(value, str) and not re.search("[A-Za-z:]", value):
        return pd.NaT  # pandas would read bare digits as nanoseconds
    return pd.to_timedelta(f"1{value}" if str(value).isalpha() else value, errors="coerce")


def _wall(clock: Clock, times: Times) -> pd.DatetimeIndex:
    """Return what the local clock showed at some model times."""
    return clock.calendar(times).tz_localize(None)


def _numbers(clock: Clock, wall: pd.DatetimeIndex) -> Times:
    """Convert local times to model times. One that comes twice is taken the first time."""
    earlier = np.ones(len(wall), bool)
    zone = getattr(clock.origin, "tz", None)
    return clock.numbers(wall.tz_localize(zone, earlier, "shift_forward"), "A bin's border")


def bin_of(edges: Float[np.ndarray, " bins+1"], times: Times) -> Int[np.ndarray, " events"]:
    """Return the bin that begins at each time, or else holds it."""
    inner = edges[1:-1] - SLACK * np.diff(edges)[1:]
    return inner.searchsorted(times, "right")


def off_the_grid(grid: Grid, times: Times, clock: Clock) -> Bool[np.ndarray, " events"]:
    """Return which times are no border of a bin."""
    edges = grid.edges(times.min(), grid.after(times.max(keepdims=True), clock)[0], clock)
    return np.abs(times - edges[bin_of(edges, times)]) > SLACK * np.diff(edges).min()


def check_resolution(
    resolution: Any, times: Times, clock: Clock
) -> tuple[Times | None, Grid | None]:
    """Return each interval's length, and the grid if the intervals are bins of one."""
    if resolution is None:
        return None, None
    if np.ndim(resolution):
        column = as_column(resolution, "resolutions", len(times))
        codes, distinct = pd.factorize(column)
        refuse_rows(codes < 0, column, "A resolution is missing", "Give an exact time 0.")
        if len(distinct) == 1:
            return check_resolution(distinct[0], times, clock)
        grids = [Grid.of(value, clock) for value in distinct]
        lengths = np.zeros(len(times))
        for code, rows in pd.Series(codes).groupby(codes).indices.items():
            lengths[rows] = grids[code].after(times[rows], clock) - times[rows]
        return lengths, None
    grid = Grid.of(resolution, clock)
    if not grid.step:
        return None, None
    fixed = grid.kind == "length"
    lengths = np.full(len(times), grid.step) if fixed else grid.after(times, clock) - times
    if not len(times) or np.ptp(times) > _MOST_BINS * lengths[0]:
        return lengths, None
    grid = grid._replace(anchor=float(times.min()))
    return lengths, None if off_the_grid(grid, times, clock).any() else grid


def refuse_crossing(
    times: Times,
    lengths: Times,
    types: Int[np.ndarray, " events"],
    end: float,
    gaps: Gaps,
    clock: Clock,
) -> None:
    """Refuse an interval that passes the window's end, or that reaches into a gap of its type."""
    low = times + SLACK * lengths
    high = times + (1 - SLACK) * lengths
    late = high > end
    if late.any():
        remedy = "Pass a later end, or leave end out."
        refuse_rows(
            late,
            clock.calendar(times).astype(str),
            f"An interval passes end={clock.show(end)}",
            remedy,
        )
    if len(gaps.type):
        # NumPy orders complex numbers by the real part first.
        gaps_begun = (gaps.type + 1j * gaps.low).searchsorted(types + 1j * high)
        gaps_ended = (gaps.type + 1j * gaps.high).searchsorted(types + 1j * low)
        crossing = (gaps_begun > gaps_ended) & (lengths > 0)
        if crossing.any():
            remedy = "Widen the gap to whole intervals, and remove their events."
            refuse_rows(
                crossing,
                clock.calendar(times).astype(str),
                "An interval reaches into a gap",
                remedy,
            )


def border_before(cut: float, times: Times, lengths: Times) -> float:
    """Return the latest time up to `cut` that lies inside no interval."""
    while True:
        across = (times + SLACK * lengths < cut) & (cut < times + (1 - SLACK) * lengths)
        if not across.any():
            return cut
        cut = float(times[across].min())
