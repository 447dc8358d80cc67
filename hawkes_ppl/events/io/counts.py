"""Tables of counts: a row for each bin of time, which stands for that many events."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from hawkes_ppl.errors import warn
from hawkes_ppl.events.bins import SLACK, Grid, off_the_grid, refuse_crossing
from hawkes_ppl.events.clock import Clock
from hawkes_ppl.events.columns import MISSING, refuse_rows
from hawkes_ppl.events.events import Events
from hawkes_ppl.events.io.table import Table
from hawkes_ppl.events.parse import parse_times

Counts = Float[np.ndarray, " rows"]

_MOST_EVENTS = 10**15  # floats hold whole numbers exactly up to 9 times as much
_LEAST_CUMULATIVE = 20  # rows that never fall, from which they are no counts
_LEAST_REGULAR = 10  # evenly spaced rows, from which they are probably no events


def read_counts(table: Table, name: Hashable) -> Counts:
    """Return a column of counts, in which an empty cell is NaN."""
    column = table.figures(name)
    counts = np.asarray(pd.to_numeric(column, errors="coerce"), float)
    empty = column.isna() | column.astype(str).isin(MISSING)
    sound = np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts))
    remedy = "Correct it, or leave the cell empty if the count is unknown."
    refuse_rows(~sound & ~empty, column, "A count is no whole number of 0 or more", remedy)
    if np.nansum(counts) > _MOST_EVENTS:
        raise ValueError(f"The counts add up to over {_MOST_EVENTS:,}. Check the column.")
    return counts


def _spacing(times: pd.Index) -> Any:
    """Return the commonest step between the rows, on the calendar where that applies."""
    distinct = times.unique().sort_values()
    if len(distinct) < 2:
        raise ValueError("One time does not show the length of a bin. Pass resolution=.")
    if isinstance(distinct, pd.DatetimeIndex):
        wall = distinct.tz_localize(None)
        if (wall - wall.normalize()).nunique() == 1:
            if wall.day.nunique() == 1:
                return f"{pd.Series(np.diff(12 * wall.year + wall.month)).mode()[0]} months"
            distinct = wall
    steps = pd.Series(distinct[1:] - distinct[:-1])
    if steps.dtype.kind != "f":
        return steps.mode()[0]
    rough = (steps / steps.median()).round(3)
    return steps[rough == rough.mode()[0]].mean()


def in_bins(times: pd.Index, resolution: Any, unit: str | None) -> tuple[pd.Index, Any]:
    """Return the start of each row's bin, and the resolution. A month's end names that month."""
    if isinstance(times, pd.DatetimeIndex) and times.nunique() > 2 and times.is_month_end.all():
        months = pd.Series(np.diff(np.unique(12 * times.year + times.month))).mode()[0]
        times = times + pd.DateOffset(days=1) - pd.DateOffset(months=int(months))
    if resolution is not None:
        return times, resolution
    resolution = _spacing(times)
    clock = Clock.choose(times, None, unit)
    numbers = clock.numbers(times, "times")
    grid = Grid.of(resolution, clock)._replace(anchor=numbers.min())
    fault = f"Most rows are {resolution} apart, but a time is out of step"
    remedy = "Correct it, or pass resolution= (on the command line, --time-resolution)."
    refuse_rows(off_the_grid(grid, numbers, clock), times.astype(str), fault, remedy)
    return times, resolution


def check_rows(times: pd.Index, counts: Counts, keys: list[Any]) -> None:
    """Refuse a time that comes twice, or cumulative counts, among rows with equal keys."""
    one_group = np.zeros(len(counts), int)  # so that there is a key to group by
    rows = pd.DataFrame({k: np.asarray(key) for k, key in enumerate([one_group, *keys])})
    groups = list(rows)
    rows = rows.assign(time=pd.factorize(times, sort=True)[0], count=counts)
    remedy = "Add the counts up, or name the column that tells them apart with type= or sequence=."
    refuse_rows(rows.duplicated([*groups, "time"]), times.astype(str), "A time comes twice", remedy)
    for _, series in rows.dropna().sort_values("time").groupby(groups)["count"]:
        if series.is_monotonic_increasing and series.nunique() >= _LEAST_CUMULATIVE:
            remedy = "Take their differences. If they are right, use hp.Events with resolution=."
            fault = "The counts look cumulative: they never fall, up to the last"
            refuse_rows(rows.index == series.index[-1], counts, fault, remedy)


def _with_gaps(rows: Events, gaps: Any, times: Any) -> Events:
    """Add a user's gaps, which no bin with events may reach into."""
    blank = rows._emptied().hide(gaps)
    back = np.argsort(np.argsort(rows._clock.numbers(parse_times(times), "times"), kind="stable"))
    lengths = np.where(np.asarray(rows.magnitudes) > 0, np.asarray(rows.resolution), 0)
    refuse_crossing(
        rows.times[back], lengths[back], rows.types[back], rows.end, blank._gaps, rows._clock
    )
    return rows._replace(_gaps=blank._gaps, _blackouts=blank._blackouts)


def from_counts(times: Any, *, counts: Counts, gaps: Any = None, **options: Any) -> Events:
    """Build the events of a table. A bin with no row has none, and an empty count is a gap."""
    if options.get("magnitudes") is not None or options.get("states") is not None:
        raise ValueError("A table of counts has no magnitudes or states. Leave those out.")
    rows = Events(times, magnitudes=counts, **options)
    if gaps is not None:
        rows = _with_gaps(rows, gaps, times)
    counts = np.asarray(rows.magnitudes)
    lengths = rows.resolution
    if lengths is None:
        raise ValueError("A table of counts needs a resolution above 0.")
    notes = []
    absent = np.sum(rows._counts() == 0) if rows._grid else 0
    if absent:
        notes.append(f"{absent:,} of the table's bins have no row, and were read as zeros.")
    unknown: dict[Hashable, list[tuple[float, float]]] = {}
    for row in np.flatnonzero(np.isnan(counts)):
        intervals = unknown.setdefault(rows.labels[rows.types[row]], [])
        low = float(rows.times[row])
        follows = intervals and low - intervals[-1][1] < SLACK * lengths[row]
        intervals.append((intervals.pop()[0] if follows else low, low + lengths[row]))
    multiplicity = np.nan_to_num(counts).astype(np.int64)
    counted = replace(rows._rows, magnitudes=None, multiplicity=multiplicity)
    events = rows._replace(_rows=counted[multiplicity > 0], _notes=tuple(notes))
    return events.hide(unknown) if unknown else events


def warn_of_counts(table: Table, times: pd.Index, used: list[Hashable]) -> None:
    """Warn if the rows are evenly spaced, and an unused column has small whole numbers."""
    first = times[:1000].unique().sort_values()
    if len(first) < _LEAST_REGULAR:
        return
    steps = np.diff(first.to_series())
    if np.ptp(steps) > steps.min() / 8:
        return
    taken = {table.place(name) for name in used if name is not None}
    for place, name in enumerate(table.frame.columns[:50]):
        values = pd.to_numeric(table.frame.iloc[:1000, place], errors="coerce").dropna()
        whole = (
            values.dtype.kind in "iuf" and values.between(0, 1e6).all() and not (values % 1).any()
        )
        if place not in taken and whole and not values.is_monotonic_increasing:
            return warn(
                f"The rows of {table.name} are evenly spaced, and {name!r} has whole numbers. Each "
                f"row was read as one event. If those are counts, pass count={name!r} (on the "
                "command line, --count)."
            )
