"""Baselines that vary: each divides time into stretches, within which it is constant."""

import dataclasses
import datetime
import numbers
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hawkes_ppl.errors import check_choice, check_count
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.clock import in_zone, parse_time
from hawkes_ppl.events.dates import in_timezone
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.events.parse import parse_times

_MOST_STRETCHES = 20_000_000
_CALENDAR = {"hour": ("1h", 60), "day": ("1D", 24), "week": ("7D", 7), "year": ("366D", 12)}
_MONDAY = pd.Timestamp("2001-01-01")


class Stretches(NamedTuple):
    """The first begins at the window's start. A time on a border belongs to the later stretch."""

    begins: Float[np.ndarray, " stretches"]
    cell: Int[np.ndarray, " stretches"]

    def cell_at(self, times: Float[np.ndarray, " times"]) -> Int[np.ndarray, " times"]:
        """The cell of each time."""
        return self.cell[np.maximum(np.searchsorted(self.begins, times, side="right") - 1, 0)]


class Baseline(ABC):
    """How the baseline of `Hawkes` varies with time."""

    _axis: ClassVar[str] = "piece"

    def _bind(self, sequences: Sequences) -> "Baseline":
        """With whatever it leaves to the fitted data filled in."""
        return self

    @abstractmethod
    def _labels(self) -> Labels:
        """Along its axis of the parameters."""

    def _num_cells(self) -> int:
        return len(self._labels())

    def _design(self) -> Float[np.ndarray, "cell covariate"] | None:
        return None

    @abstractmethod
    def _borders(self, events: Events, low: float, high: float) -> Stretches:
        """Stretches in the events' own numbers, from `low` or before it to `high` or after."""

    def _stretches(self, events: Events, low: float, high: float) -> Stretches:
        """Those from `low` to `high`."""
        begins, cell = self._borders(events, low, high)
        first, stop = np.searchsorted(begins, [low, high], side="right")
        return Stretches(np.append(low, begins[first:stop]), cell[first - 1 : stop])


def _rising(times: Any, name: str) -> pd.Index:
    parsed = parse_times(times, name)
    if not (parsed.is_monotonic_increasing and parsed.is_unique):
        raise ValueError(f"{name} must rise, with no time twice. Sort them, and drop repeats.")
    return parsed


@dataclass(frozen=True, eq=False)
class Piecewise(Baseline):
    """A rate for each piece of time: `baseline[target, piece]`.

    The first and the last piece reach back and forward for ever, so a forecast keeps the last rate.

    Args:
        breaks: The times at which the rate changes, or a number of equal pieces into which a fit
            divides its window.

    >>> model = hp.Hawkes(baseline=Piecewise([5.0]))
    >>> params = {"baseline": [[1.0, 3.0]], "branching": 0.0, "decay": 1.0}
    >>> hp.log_likelihood(model, params, hp.Events([1], start=0, end=10))
    -20.0
    """

    breaks: Any

    def __post_init__(self) -> None:
        if isinstance(self.breaks, numbers.Real):
            checked: Any = check_count("The number of pieces", self.breaks)
        else:
            checked = tuple(_rising(self.breaks, "breaks").tolist())
        object.__setattr__(self, "breaks", checked)

    def _bind(self, sequences: Sequences) -> Baseline:
        if not isinstance(self.breaks, int):
            return self
        clock = sequences.items[0]._clock
        ends = [clock.numbers(e.calendar([e.start, e.end]), "start") for e in sequences]
        inner = np.linspace(np.min(ends), np.max(ends), self.breaks + 1)[1:-1]
        return Piecewise(clock.calendar(np.unique(inner)))

    def _settled(self) -> tuple[Any, ...]:
        if isinstance(self.breaks, int):
            raise ValueError(
                f"Piecewise({self.breaks}) gets its breaks from a fit. List the times of the "
                "breaks, or use fit.model, which has them."
            )
        return self.breaks

    def _labels(self) -> Labels:
        shown = [f"{x:.10g}" if isinstance(x, float) else str(x) for x in self._settled()]
        return (f"before {shown[0]}", *(f"from {x}" for x in shown)) if shown else ("always",)

    def _borders(self, events: Events, low: float, high: float) -> Stretches:
        breaks = events._clock.numbers(parse_times(self._settled()), "breaks")
        return Stretches(np.append(-np.inf, breaks), np.arange(len(breaks) + 1))

    def __repr__(self) -> str:
        count = self.breaks if isinstance(self.breaks, int) else len(self.breaks) + 1
        return f"Piecewise({count} pieces)"


def _clock_jumps(ends: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Every quarter of an hour of the days on which the zone's offset changes."""
    if ends.tz is None:
        return ends[:0]
    first, last = ends.tz_convert(None).floor("D")
    days = pd.date_range(first, last + pd.Timedelta("1D"), unit="us")
    offsets = days.tz_localize("UTC").tz_convert(ends.tz).tz_localize(None) - days
    quarters = np.arange(97) * np.timedelta64(15, "m")
    times = days[:-1][offsets[1:] != offsets[:-1]].to_numpy()[:, None] + quarters
    return pd.DatetimeIndex(times.ravel()).tz_localize("UTC").tz_convert(ends.tz)


@dataclass(frozen=True, eq=False)
class Periodic(Baseline):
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
            check_choice("period", self.period, _CALENDAR)
        elif not (isinstance(self.period, numbers.Real) and 0 < self.period < np.inf):
            raise ValueError(
                f"period must be 'hour', 'day', 'week', 'year' or a positive number in the events' "
                f"unit, not {self.period!r}."
            )
        usual = _CALENDAR.get(str(self.period), (None, 24))[1]
        pieces = check_count("pieces", usual if self.pieces is None else self.pieces)
        if self.period == "year" and 12 % pieces:
            raise ValueError("A year's pieces are whole months. Pass pieces=1, 2, 3, 4, 6 or 12.")
        object.__setattr__(self, "pieces", pieces)

    def _bind(self, sequences: Sequences) -> Baseline:
        zone = getattr(sequences.items[0]._clock.origin, "tz", None)
        if self.timezone is not None or zone is None:
            return self
        name = getattr(zone, "key", None) or getattr(zone, "zone", None)
        offset = zone.utcoffset(None)
        if name is None and offset is not None:
            name = str(datetime.timezone(offset))
        return dataclasses.replace(self, timezone=name)

    @property
    def _count(self) -> int:
        return self.pieces or 1

    def _wall_times(self, index: np.ndarray) -> pd.DatetimeIndex:
        """When pieces begin, by their numbers from the first of 2001."""
        if self.period == "year":
            months = np.datetime64("2001-01") + index * (12 // self._count)
            return pd.DatetimeIndex(months.astype("datetime64[us]"))
        length = pd.Timedelta(_CALENDAR[str(self.period)][0]) // pd.Timedelta("1us")
        periods, piece = np.divmod(index, self._count)
        ticks = periods * length + piece * length // self._count
        return _MONDAY.as_unit("us") + pd.TimedeltaIndex(ticks.astype("timedelta64[us]"))

    def _labels(self) -> Labels:
        index = np.arange(self._count)
        if not isinstance(self.period, str):
            return tuple(f"from {x:.6g}" for x in index * self.period / self._count)
        walls = self._wall_times(index)
        clock = "%H:%M" + ":%S" * bool(walls.second.any())
        clock = "%H:%M:%S.%f" if walls.microsecond.any() else clock
        week = "%a" if self._count in (1, 7) else f"%a {clock}"
        return tuple(walls.strftime({"week": week, "year": "%b"}.get(self.period, clock)))

    def _indices(self, low: float, high: float) -> Int[np.ndarray, " pieces"]:
        """The numbers of the pieces between two times, which are counted in periods."""
        if (high - low) * self._count > _MOST_STRETCHES:
            raise ValueError(
                f"{self!r} changes more than {_MOST_STRETCHES:,} times in this window. Check that "
                "the period is in the events' unit, or use fewer pieces."
            )
        return np.arange(int(np.floor(low * self._count)) - 1, int(high * self._count) + 2)

    def _borders(self, events: Events, low: float, high: float) -> Stretches:
        if events._clock.is_calendar != isinstance(self.period, str):
            raise ValueError(
                "For datetimes the period is 'hour', 'day', 'week' or 'year'. For times that are "
                f"numbers it is a number in their unit, such as 24. It is {self.period!r} here."
            )
        if isinstance(self.period, str):
            return self._by_wall_clock(events, low, high)
        shift = events._clock.origin % int(self.period) if events._clock.origin else 0
        index = self._indices((low + shift) / self.period, (high + shift) / self.period)
        return Stretches(index * self.period / self._count - shift, index % self._count)

    def _by_wall_clock(self, events: Events, low: float, high: float) -> Stretches:
        ends = events.calendar([low, high]).as_unit("us")
        ends = (
            ends if ends.tz is None or self.timezone is None else in_timezone(ends, self.timezone)
        )
        margin = pd.to_timedelta([-3, 3], unit="h")  # more than any change to summer time
        walls = ends.tz_localize(None) + margin
        if self.period == "year":
            periods = walls.year - _MONDAY.year + np.array([0, 1])
        else:
            periods = (walls - _MONDAY) / pd.Timedelta(_CALENDAR[str(self.period)][0])
        index = self._indices(*periods)
        walls = self._wall_times(index)
        # A wall time may come twice or never, and a jump of the clock is a border too.
        begins = _clock_jumps(ends).append(
            [walls.tz_localize(ends.tz, np.full(len(walls), s), "NaT") for s in (True, False)]
        )
        begins = begins.dropna().unique().sort_values()
        piece = np.maximum(walls.searchsorted(begins.tz_localize(None), side="right") - 1, 0)
        return Stretches(events._clock.numbers(begins, "period"), index[piece] % self._count)

    def __repr__(self) -> str:
        return f"Periodic({self.period!r}, {self.pieces})"


@dataclass(frozen=True, eq=False)
class LogLinear(Baseline):
    """The rate `baseline[target]·exp(coefficients[target] · (covariates − centre))`.

    Args:
        covariates: A DataFrame, or a Series, indexed by time. A row holds until the next one.
        end: Until when the last row holds; by default as long as the one before it did.
        centre: The covariates at which the rate is `baseline`; by default the columns' means.

    >>> import pandas as pd
    >>> model = hp.Hawkes(baseline=LogLinear(pd.DataFrame({"rain": [0, 1]}, [0, 5]), centre=0))
    >>> params = {"baseline": 1.0, "coefficients": np.log(3), "branching": 0.0, "decay": 1.0}
    >>> round(hp.log_likelihood(model, params, hp.Events([1], start=0, end=10)), 6)
    -20.0
    """

    covariates: Any
    _: KW_ONLY
    end: Any = None
    centre: Any = None

    _axis = "covariate"

    def __post_init__(self) -> None:
        if not isinstance(self.covariates, pd.DataFrame | pd.Series):
            raise TypeError(
                "covariates must be a pandas DataFrame that is indexed by time, with a column for "
                f"each covariate, not {type(self.covariates).__name__}."
            )
        table = pd.DataFrame(self.covariates)
        table = table.set_axis(parse_times(table.index, "The covariates' index")).sort_index()
        times = _rising(table.index, "The covariates' times")
        if table.empty or table.columns.has_duplicates:
            raise ValueError(
                "covariates needs a row, a column, and distinct names for its columns."
            )
        table = pd.DataFrame({name: _finite(table[name], name) for name in table}, times)
        if self.end is None and len(times) < 2:
            raise ValueError("With one row of covariates, pass end= to say how long it holds.")
        end = times[-1] + (times[-1] - times[-2]) if self.end is None else self.end
        end = _alike(parse_time(end, "end"), times)[0]
        centre = table.mean() if self.centre is None else self.centre
        if isinstance(centre, pd.Series | dict):
            centre = pd.Series(centre).reindex(table.columns)
        if np.shape(centre) not in ((), table.shape[1:]) or not np.isfinite(centre).all():
            raise ValueError("centre must be a number, or one for each column of the covariates.")
        centre = np.full(table.shape[1], centre, float)
        for name, value in (("covariates", table), ("end", end), ("centre", centre)):
            object.__setattr__(self, name, value)

    def _continued(self, covariates: Any, end: Any) -> "LogLinear":
        """With a newer table, whose rows replace the old ones in the time that it covers."""
        newer, old = LogLinear(covariates, end=end), self.covariates
        if set(newer._labels()) != set(self._labels()):
            raise ValueError(f"The covariates must have the fitted columns, {self._labels()}.")
        rows = newer.covariates.set_axis(_alike(newer.covariates.index, old.index))
        until = _alike(pd.Index([newer.end]), old.index)[0]
        if rows.index[0] > self.end:
            raise ValueError(f"The fitted covariates end at {self.end}. Start the new by then.")
        later = old.reindex(old.index.union([until]), method="ffill").dropna()[
            lambda x: x.index >= until
        ]
        table = pd.concat(
            [old[old.index < rows.index[0]], rows, later[: len(later) * (until < self.end)]]
        )
        return dataclasses.replace(self, covariates=table, end=max(until, self.end))

    def _labels(self) -> Labels:
        return tuple(self.covariates.columns)

    def _num_cells(self) -> int:
        return len(self.covariates)

    def _design(self) -> Float[np.ndarray, "cell covariate"]:
        return self.covariates.to_numpy() - self.centre

    def _borders(self, events: Events, low: float, high: float) -> Stretches:
        clock = events._clock
        if clock.is_calendar and self.covariates.index.dtype.kind != "M":
            raise ValueError("The events' times are dates, so index the covariates by dates too.")
        begins = clock.numbers(self.covariates.index, "The covariates' index")
        end = clock.number(self.end, "The covariates' end")
        early = low < begins[0] and not clock.coincide(low, begins[0])
        if early or (high > end and not clock.coincide(high, end)):
            raise ValueError(
                f"The covariates cover [{clock.show(begins[0])}, {clock.show(end)}], but are "
                f"needed for [{clock.show(low)}, {clock.show(high)}]. Add rows, or give LogLinear "
                "a later end. A fit takes newer rows by fit.with_covariates(table)."
            )
        return Stretches(np.append(-np.inf, begins[1:]), np.arange(len(begins)))

    def __repr__(self) -> str:
        return f"LogLinear({', '.join(map(repr, self._labels()))})"


def _alike(times: pd.Index, others: pd.Index) -> pd.Index:
    """Times that compare with the others. Those that name no zone are in theirs."""
    if (times.dtype.kind == "M") != (others.dtype.kind == "M"):
        raise ValueError("The covariates' times and their end must all be dates, or all numbers.")
    return in_zone(times, others.tz) if times.dtype.kind == "M" else times


def _finite(column: pd.Series, name: Hashable) -> Float[np.ndarray, " rows"]:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "mM" or not np.isfinite(values).all():
        row = int(np.argmin(np.isfinite(values)))
        raise ValueError(
            f"The covariate {name!r} is {column.iloc[row]!r} at {column.index[row]}, which is not "
            "a finite number. Fill gaps in, and turn categories into columns with pd.get_dummies."
        )
    return values
