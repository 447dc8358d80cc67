"""The map between the user's times and the float64 numbers that models see."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from hawkes_ppl.errors import check_choice
from hawkes_ppl.events.columns import RowError
from hawkes_ppl.events.dates import MIXED_OFFSETS
from hawkes_ppl.events.parse import parse_times

_NANOSECONDS = {
    "nanosecond": 1,
    "microsecond": 10**3,
    "millisecond": 10**6,
    "second": 10**9,
    "minute": 60 * 10**9,
    "hour": 3_600 * 10**9,
    "day": 86_400 * 10**9,
    "week": 604_800 * 10**9,
    "year": 31_557_600 * 10**9,  # 365.25 days
}
_SHORT = dict(zip(["ns", "us", "ms", "s", "min", "h", "d", "w", "y"], _NANOSECONDS, strict=True))
_LARGEST_EXACT = 2**53  # of the integers that a float64 holds
_MOST_YEARS_IN_NANOSECONDS = 250  # of a duration, with a margin below the 292 that an int64 holds


def unit_name(unit: str) -> str:
    """Return the full singular name of a unit such as "s", "hours" or "day"."""
    name = _SHORT.get(str(unit).lower(), str(unit).lower().removesuffix("s"))
    check_choice("unit", name if name in _NANOSECONDS else unit, _NANOSECONDS)
    return name


def parse_time(value: Any, name: str) -> pd.Index:
    """Parse one time, such as a window's end, as an index of length 1."""
    try:
        if np.ndim(value) == 0:
            return parse_times(np.reshape(value, 1) if hasattr(value, "dtype") else [value], name)
    except RowError:
        pass
    message = f"{name}={value!r} is not a time. Pass a finite number, or a date as YYYY-MM-DD."
    if name in ("start", "end") and isinstance(value, str):
        message += " read_events also takes the name of a column that its table has."
    raise ValueError(message)


@dataclass(frozen=True)
class Clock:
    """Model times are `unit`s since `origin`. Ordinary numbers pass through as they are."""

    origin: pd.Timestamp | int = 0
    unit: str | None = None

    @classmethod
    def choose(cls, times: pd.Index, start: Any, unit: str | None) -> "Clock":
        """Choose the clock for parsed times. Datetimes count from the start of the window."""
        unit = None if unit is None else unit_name(unit)
        first = None if start is None else parse_time(start, "start")
        if isinstance(first, pd.DatetimeIndex) and (times.dtype.kind == "M" or not len(times)):
            return cls(in_zone(first, getattr(times, "tz", first.tz))[0], unit or "day")
        if times.dtype.kind == "M" and len(times):
            return cls(times[times.asi8.argmin()], unit or "day")
        if times.dtype.kind == "m":
            return cls(0, unit or "day")
        if times.dtype.kind in "iu":
            low = int(times.min())
            high = int(times.max())
            # Float64 would round epoch nanoseconds, so they count from the first.
            if high > _LARGEST_EXACT and high - low < low // 4:
                return cls(low, unit)
        return cls(0, unit)

    @property
    def is_calendar(self) -> bool:
        """Whether the user's times are datetimes."""
        return isinstance(self.origin, pd.Timestamp)

    def numbers(self, times: pd.Index, name: str) -> Float[np.ndarray, " times"]:
        """Convert parsed times to model times. Numbers beside datetimes are model times already."""
        if times.dtype.kind == "M" and len(times):
            if not isinstance(self.origin, pd.Timestamp):
                raise ValueError(f"{name} holds a date, but the events' times are numbers.")
            times = in_zone(times, self.origin.tz)
            origin = self.origin
            if times.unit == origin.unit != "ns":  # which is quicker, and cannot overflow
                ticks = np.subtract(
                    times.asi8, origin.asm8.view(np.int64), out=np.empty(len(times))
                )
                ticks /= _NANOSECONDS[self.unit or "day"] / _NANOSECONDS[_SHORT[times.unit]]
                return ticks
            years = max(abs(side.year - origin.year) for side in (times.min(), times.max()))
            if years > _MOST_YEARS_IN_NANOSECONDS:
                times = times.as_unit("us")
                origin = origin.as_unit("us")
            times = times - origin
        if times.dtype.kind == "m":
            if self.unit is None:
                raise ValueError(
                    f"{name} is a duration, but the events have no unit. Give a number, or read "
                    "them with one, such as unit='second' (in `hawkes-ppl fit`, --unit second)."
                )
            return times.asi8 / (_NANOSECONDS[self.unit] / _NANOSECONDS[_SHORT[times.unit]])
        values = times.to_numpy()
        if not self.is_calendar and self.origin:
            values = values.astype(np.int64) if values.dtype.kind == "u" else values
            values = np.where(values > self.origin // 2, values - self.origin, values)
        return values.astype(float)

    def number(self, value: Any, name: str) -> float:
        """Convert one time to a model time."""
        parsed = parse_time(value, name)
        if self.is_calendar and isinstance(value, str) and parsed.dtype.kind != "M":
            raise ValueError(
                f"The events' times are dates, but {name}={value!r} is not a whole one. "
                "Write it as YYYY-MM-DD or YYYY-MM-DD HH:MM:SS."
            )
        return float(self.numbers(parsed, name)[0])

    def tolerance(self, times: float | Float[np.ndarray, " times"]) -> Float[np.ndarray, "*times"]:
        """Return by how much conversion to dates may round some times."""
        tick = 1e3 / _NANOSECONDS[self.unit or "day"] if self.is_calendar else 0
        return np.maximum(tick, 4 * np.spacing(np.abs(times)))

    def coincide(self, time: float, reference: float) -> bool:
        """Return whether two times differ by no more than that."""
        return bool(abs(time - reference) <= self.tolerance(reference))

    def calendar(self, numbers: Float[np.ndarray, " times"]) -> pd.Index:
        """Convert model times to the user's own: datetimes, epochs or plain numbers."""
        if not isinstance(self.origin, pd.Timestamp):
            whole = self.origin + np.rint(numbers).astype(np.int64) if self.origin else numbers
            return pd.Index(whole)
        # Past a week, float64 no longer holds every nanosecond.
        nanoseconds = numbers * _NANOSECONDS[self.unit or "day"]
        near = np.abs(nanoseconds).max(initial=0) < _NANOSECONDS["week"]
        tick = "ns" if near and 1678 < self.origin.year < 2261 else "us"
        origin = self.origin.as_unit(tick)
        ticks = np.rint(nanoseconds / _NANOSECONDS[_SHORT[tick]]).astype(f"timedelta64[{tick}]")
        return origin + pd.TimedeltaIndex(ticks)

    def durations(self, numbers: Float[np.ndarray, " lengths"]) -> pd.TimedeltaIndex:
        """Convert lengths of model time to durations, to the microsecond. NaN is missing."""
        ticks = np.rint(numbers * (_NANOSECONDS[self.unit or "day"] / 1e3))
        return pd.TimedeltaIndex(ticks.astype("timedelta64[us]"))

    def readable(self, length: float) -> str:
        """Format a length in the largest unit that it reaches; as "" if that is the clock's own."""
        nanoseconds = length * _NANOSECONDS[self.unit or "day"]
        fitting = [name for name, size in _NANOSECONDS.items() if size <= nanoseconds]
        name = next((name for name in reversed(fitting) if name != "week"), "nanosecond")
        return "" if name == self.unit else f"{nanoseconds / _NANOSECONDS[name]:.3g} {name}s"

    def show(self, number: float) -> str:
        """Format one model time for a message."""
        return str(self.calendar(np.array([number]))[0])


def in_zone(times: pd.DatetimeIndex, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    """Convert times to the events' zone. One that names no zone is taken to be in theirs."""
    if times.tz is None and zone is not None and str(zone) == str(MIXED_OFFSETS):
        raise ValueError(
            f"The events have several offsets from UTC, so {times[0]} could mean several times. "
            "Give it its own offset, as in 2024-03-31 12:00+02:00."
        )
    if times.tz is None:
        return times if zone is None else times.tz_localize(zone)
    if zone is None:
        raise ValueError(
            f"{times[0]} has a time zone, but the events' times have none. Leave the zone out."
        )
    return times.tz_convert(zone)
