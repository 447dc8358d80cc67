"""`Periodic`: a baseline that repeats, by the clock or with a given period."""

import dataclasses
import datetime
import numbers
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd
from jaxtyping import Int

from hawkes_ppl.errors import check_choice, check_count
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.dates import in_timezone
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.models.linear.baselines.base import Intervals, StepBaseline

_MOST_INTERVALS = 20_000_000
_USUAL_PIECES = {"hour": 60, "day": 24, "week": 7, "year": 12}
_LENGTHS = {"hour": "1h", "day": "1D", "week": "7D"}  # years differ in theirs
_MONDAY = pd.Timestamp("2001-01-01")


def _clock_jumps(ends: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return every quarter of an hour of the days on which the zone's offset changes."""
    if ends.tz is None:
        return ends[:0]
    first, last = ends.tz_convert(None).floor("D")
    days = pd.date_range(first, last + pd.Timedelta("1D"), unit="us")
    offsets = days.tz_localize("UTC").tz_convert(ends.tz).tz_localize(None) - days
    quarters = np.arange(97) * np.timedelta64(15, "m")
    times = days[:-1][offsets[1:] != offsets[:-1]].to_numpy()[:, None] + quarters
    return pd.DatetimeIndex(times.ravel()).tz_localize("UTC").tz_convert(ends.tz)


@dataclass(frozen=True, eq=False)
class Periodic(StepBaseline):
    """A rate for each equal piece of a period: `baseline[target, piece]`.

    Args:
        period: For datetimes, "hour", "day", "week" (from Monday) or "year", by the wall clock.
            For numbers, a length in their unit, counted from the time 0.
        pieces: By default 60 minutes, 24 hours, 7 days or 12 months; 24 for a number.
        timezone: Of that clock, for events that have a zone. A fit keeps that of its events.

    >>> model = hp.Hawkes(baseline=Periodic("day", 2))
    >>> params = {"baseline": [[1.0, 3.0]], "branching": 0.0, "decay": 1.0}
    >>> events = hp.Events(["2024-03-01 06:00", "2024-03-02 18:00"])
    >>> hp.intensity(model, params, events, events.calendar()).tolist()
    [[1.0], [3.0]]
    """

    period: str | float
    pieces: int | None = None
    _: KW_ONLY
    timezone: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.period, str):
            check_choice("period", self.period, _USUAL_PIECES)
        elif not (isinstance(self.period, numbers.Real) and 0 < self.period < np.inf):
            raise ValueError(
                f"period must be 'hour', 'day', 'week', 'year' or a positive number in the events' "
                f"unit, not {self.period!r}."
            )
        usual = _USUAL_PIECES.get(str(self.period), 24)
        pieces = check_count("pieces", usual if self.pieces is None else self.pieces)
        if self.period == "year" and 12 % pieces:
            raise ValueError("A year's pieces are whole months. Pass pieces=1, 2, 3, 4, 6 or 12.")
        object.__setattr__(self, "pieces", pieces)

    def _bind(self, sequences: Sequences) -> "Periodic":
        zone = getattr(sequences.items[0]._clock.origin, "tz", None)
        if self.timezone is not None or zone is None:
            return self
        name = getattr(zone, "key", None) or getattr(zone, "zone", None)
        offset = zone.utcoffset(None)
        if name is None and offset is not None:
            name = str(datetime.timezone(offset))
        return dataclasses.replace(self, timezone=name)

    def _with_trend(self) -> str:
        return (
            f"Fit it with baseline=hp.Smooth() + hp.{self!r} (on the command line, add --smooth)."
        )

    @property
    def _count(self) -> int:
        return self.pieces or 1

    def _wall_times(self, index: np.ndarray) -> pd.DatetimeIndex:
        """Return the wall-clock times at which pieces begin, numbered from 1 January 2001."""
        if self.period == "year":
            months = np.datetime64("2001-01") + index * np.timedelta64(12 // self._count, "M")
            return pd.DatetimeIndex(months.astype("datetime64[us]"))
        length = pd.Timedelta(_LENGTHS[str(self.period)]) // pd.Timedelta("1us")
        periods, piece = np.divmod(index, self._count)
        ticks = periods * length + piece * length // self._count
        return _MONDAY.as_unit("us") + pd.TimedeltaIndex(ticks.astype("timedelta64[us]"))

    def _labels(self) -> Labels:
        index = np.arange(self._count)
        if not isinstance(self.period, str):
            return tuple(f"from {begin:.6g}" for begin in index * self.period / self._count)
        walls = self._wall_times(index)
        if walls.microsecond.any():
            clock = "%H:%M:%S.%f"
        elif walls.second.any():
            clock = "%H:%M:%S"
        else:
            clock = "%H:%M"
        week = "%a" if self._count in (1, 7) else f"%a {clock}"
        return tuple(walls.strftime({"week": week, "year": "%b"}.get(self.period, clock)))

    def _indices(self, low: float, high: float) -> Int[np.ndarray, " pieces"]:
        """Return the numbers of the pieces between two times, which are counted in periods."""
        if (high - low) * self._count > _MOST_INTERVALS:
            raise ValueError(
                f"{self!r} changes more than {_MOST_INTERVALS:,} times in this window. Check that "
                "the period is in the events' unit, or use fewer pieces."
            )
        return np.arange(int(np.floor(low * self._count)) - 1, int(high * self._count) + 2)

    def _borders(self, events: Events, low: float, high: float) -> Intervals:
        if events._clock.is_calendar != isinstance(self.period, str):
            raise ValueError(
                "For datetimes the period is 'hour', 'day', 'week' or 'year'. For times that are "
                f"numbers it is a number in their unit, such as 24. It is {self.period!r} here."
            )
        if isinstance(self.period, str):
            return self._by_wall_clock(events, low, high)
        shift = events._clock.origin % int(self.period) if events._clock.origin else 0
        index = self._indices((low + shift) / self.period, (high + shift) / self.period)
        return Intervals(index * self.period / self._count - shift, index % self._count)

    def _by_wall_clock(self, events: Events, low: float, high: float) -> Intervals:
        ends = events.calendar([low, high]).as_unit("us")
        if ends.tz is not None and self.timezone is not None:
            ends = in_timezone(ends, self.timezone)
        margin = pd.to_timedelta([-3, 3], unit="h")  # more than any change to summer time
        walls = ends.tz_localize(None) + margin
        if self.period == "year":
            periods = walls.year - _MONDAY.year + np.array([0, 1])
        else:
            periods = (walls - _MONDAY) / pd.Timedelta(_LENGTHS[str(self.period)])
        index = self._indices(*periods)
        walls = self._wall_times(index)
        # A wall time may come twice or never, and a jump of the clock is a border too.
        begins = _clock_jumps(ends).append(
            [
                walls.tz_localize(ends.tz, np.full(len(walls), is_summer), "NaT")
                for is_summer in (True, False)
            ]
        )
        begins = begins.dropna().unique().sort_values()
        piece = np.maximum(walls.searchsorted(begins.tz_localize(None), side="right") - 1, 0)
        return Intervals(events._clock.numbers(begins, "period"), index[piece] % self._count)

    def __repr__(self) -> str:
        return f"Periodic({self.period!r}, {self.pieces})"
