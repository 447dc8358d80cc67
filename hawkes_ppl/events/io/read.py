"""`read_events`: from the columns of a file or a table to `Events`."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from hawkes_ppl.errors import listing, with_short_errors
from hawkes_ppl.events.columns import RowError, as_column
from hawkes_ppl.events.events import Events
from hawkes_ppl.events.io.by_type import TYPE, stacked
from hawkes_ppl.events.io.catalogues import recognise
from hawkes_ppl.events.io.counts import (
    check_rows,
    from_counts,
    in_bins,
    read_counts,
    warn_of_counts,
)
from hawkes_ppl.events.io.gaps import GapTable
from hawkes_ppl.events.io.loaded import Dialect, Wanted
from hawkes_ppl.events.io.sources import is_file
from hawkes_ppl.events.io.table import Table
from hawkes_ppl.events.io.time_columns import as_border, read_times
from hawkes_ppl.events.io.windows import Borders, from_columns, from_table, joined
from hawkes_ppl.events.labels import Labels, as_labels, encode, factorize, in_order
from hawkes_ppl.events.marks import check_locations, check_magnitudes
from hawkes_ppl.events.parse import Spelling

_MOST_SINGLES = 100
_COORDINATES: tuple[set[str], ...] = (set(), {"longitude", "latitude"}, {"x", "y"})


@overload
def read_events(path_or_frame: Any, *, sequence: None = None, **options: Any) -> Events: ...
@overload
def read_events(path_or_frame: Any, *, sequence: str | int, **options: Any) -> list[Events]: ...
@with_short_errors  # type: ignore[misc]
def read_events(
    path_or_frame: Any,
    *,
    time: Hashable | list[Hashable] = None,
    type: Hashable = None,
    source: Hashable = None,
    destination: Hashable = None,
    jumps: Any = None,
    state: Hashable = None,
    state_bins: Any = None,
    magnitude: Hashable = None,
    longitude: Hashable = None,
    latitude: Hashable = None,
    x: Hashable = None,
    y: Hashable = None,
    count: Hashable | list[Hashable] = None,
    resolution: Any = None,
    sequence: Hashable = None,
    start: Any = None,
    end: Any = None,
    windows: Any = None,
    labels: Iterable[Hashable] | None = None,
    initial_state: Any = None,
    state_labels: Iterable[Hashable] | None = None,
    gaps: Any = None,
    unit: str | None = None,
    history: Events | None = None,
    time_format: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    epoch: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
    separator: str | None = None,
    comments: bool | None = None,
    type_per: Literal["column", "row", "file"] | None = None,
) -> Events | list[Events]:
    """Read events from a file or a table. A column is given by its name, or by its number from 0.

    Args:
        path_or_frame: A path, an open file or "-" for standard input: CSV, JSON, Parquet, QuakeML
            or a workbook, compressed or not. Or a folder of Parquet files. Or a pandas, Polars or
            Arrow table, or a dict of columns. Or, with no `time`, an array of times for each type,
            or a list of such lists for several sequences.
        time: The column of times: numbers or datetimes. Or a list: [date, time of day], or
            [year, month, day, ...] down to the second. A file with one column needs none, nor
            does an earthquake catalogue from ComCat, or as QuakeML, FDSN's text or ZMAP's.
        type: The column of labels, if there are several types.
        source, destination: On a graph, the columns of each event's two nodes.
        jumps: The columns of observed jumps, one for each label and in their order.
        state: The column of the state after each event.
        state_bins: If that column is continuous, the `bins` of `bin_states`.
        magnitude: The column of magnitudes, or of any number that says how large an event is.
        longitude, latitude: The columns of the locations, in degrees.
        x, y: In their place, those of planar coordinates.
        count: The column of counts, where each row is a bin of time. A list of columns gives a
            type for each. A bin with no row is a zero, and an empty count is a gap.
        resolution: As for `Events`, or the name of a column. With `count` it is by default the
            rows' spacing, on the calendar.
        gaps: As for `Events`, or a second file or table with the columns `type`, `from` and `to`.
            Without `type` each gap holds for all types, and without the `sequence` column for all
            sequences.
        sequence: A column that divides the rows into independent sequences. The result is then a
            list, sorted by that column, and `start`, `end` and `initial_state` may be dicts by
            sequence. A key with no rows gives an empty sequence.
        start, end: As for `Events`, or the names of columns that hold each sequence's own.
        windows: A second file or table with a row for each sequence, those with no event too. It
            has the `sequence` column, and may have the columns `start` and `end`.
        labels, initial_state, state_labels, unit, history: As for `Events`.
        time_format: A `strptime` format, for dates that are unusual.
        dayfirst: Whether 03/04/2020 is in April, where the column does not show it.
        timezone: The zone of the clock, such as "Europe/Berlin", so that summer time counts right.
        epoch: "s", "ms", "us" or "ns": the numbers are Unix times, and become datetimes.
        decimal: "." or ",", where the column does not show which of them 1,234 has.
        encoding: Of the file. Without it, a code page is guessed, with a warning.
        header: Whether the first row names the columns, where they are given by number.
        sheet: Of a workbook, if several have the columns.
        separator: The mark between cells, "tab", "space", or "none" for one column.
        comments: Whether a whole row that begins with #, % or // is a comment, or an event.
        type_per: In place of `type`, where each "column", "row" or "file" holds one type's times.
            `time` may list the columns. Files come as a folder, a pattern, a list or a dict.

    The rows that are not read as events, such as comments, are counted in `.notes`, which each
    sequence of a list has.

    >>> read_events({"at": ["2024-03-01", "2024-03-04"], "side": ["buy", "sell"]},
    ...             time="at", type="side").times.tolist()
    [0.0, 3.0]
    """
    marks = {"magnitude": magnitude, "longitude": longitude, "latitude": latitude, "x": x, "y": y}
    marks = {keyword: name for keyword, name in marks.items() if name is not None}
    if time is None and not type_per:
        path_or_frame, usual = recognise(path_or_frame)
        time = usual.pop("time", None)
        epoch = usual.pop("epoch", epoch)
        marks = usual | marks
    coordinates = set(marks) - {"magnitude"}
    if coordinates not in _COORDINATES:
        raise ValueError(
            f"A location needs longitude and latitude, or else x and y, not {listing(coordinates)}."
        )
    is_single_column = time is None and is_file(path_or_frame) and not type_per
    if is_single_column:
        time = 0
    elif time is None and not type_per:
        path_or_frame, names, size = _from_arrays(path_or_frame, labels)
        time = "time"
        type = "type"
        labels = names
        if size is not None:
            sequence = "sequence"
            start = dict(enumerate(start)) if np.ndim(start) else start
            end = dict(enumerate(end)) if np.ndim(end) else end
            start = start if isinstance(start, Mapping) else dict.fromkeys(range(size), start)
    if not isinstance(history, Events | None):
        raise TypeError(
            f"history must be one Events, not a {history.__class__.__name__}. Leave it out for "
            "several sequences: fit.update and fit.predict_next find their pasts by their names."
        )
    clocks = time if isinstance(time, list) else [time]
    if jumps is not None:
        jumps = [jumps] if np.ndim(jumps) == 0 else list(jumps)
    used = [type, source, destination, state, sequence, *(jumps or ()), *marks.values()]
    counted: list[Hashable] = []
    if count is not None:
        counted = count if isinstance(count, list) else [count]
    used += counted
    dialect = Dialect(encoding, decimal, header, sheet, separator, comments)
    table: Table
    if type_per:
        if any(name is not None for name in (type, source, destination, count)):
            raise ValueError("type_per gives the types. Leave type, source and count out.")
        others = [name for name in used if name is not None]
        table, clocks = stacked(type_per, path_or_frame, time, others, dialect)
        type = TYPE
        labels = table.types if labels is None and history is None else labels
    else:
        is_plain = len(clocks) == 1 and not (time_format or decimal or epoch)
        of_labels = tuple(
            name for name in (type, source, destination, sequence) if name is not None
        )
        table = Table(path_or_frame, Wanted((*clocks, *used), dialect, of_labels, is_plain))
    if is_single_column:
        table.check_one_column()
    if not len(table.frame) and (start is None or end is None) and windows is None:
        table.column(clocks[0])
        raise ValueError(f"{table.name} has no rows of events. Add some, or pass start and end.")
    type_labels = None if labels is None else as_labels(labels)

    def noted(events: Events) -> Events:
        return events._replace(_notes=events._notes + table.notes)

    try:
        spelling = Spelling(time_format, dayfirst, timezone, epoch)
        times, spelling = read_times(table, clocks, spelling, used, sequence)
        if spelling.epoch and not epoch and history is None:
            unit = unit or "second"  # as the numbers were
        borders = {"start": start, "end": end}
        start, end = _borders(table, borders, windows, sequence, spelling, dialect, times).values()
        outages = GapTable(gaps, type, sequence, spelling, dialect)
        outages.check_kind(times)
        known = type_labels or (() if history is None else history.labels)
        named = {"types": type, "sources": source, "destinations": destination}
        named = {keyword: name for keyword, name in named.items() if name is not None}
        columns: dict[str, Any] = dict(zip(named, table.labels(named.values(), known), strict=True))
        if jumps is not None:
            columns["jumps"] = table.numbers(jumps)
        shared: dict[str, Any] = {"unit": unit, "state_labels": state_labels}
        if "magnitude" in marks:
            columns["magnitudes"] = check_magnitudes(table.figures(marks["magnitude"]), len(times))
        if coordinates:
            places = {keyword: table.figures(marks[keyword]) for keyword in coordinates}
            columns["locations"], shared["geographic"] = check_locations(places, len(times), None)
        if state is not None:
            if history is not None and state_bins is not None and np.ndim(state_bins) == 0:
                raise ValueError("After a history, state_bins must list the edges of its states.")
            past = () if history is None else history.state_labels
            named_states = past if state_labels is None else as_labels(state_labels)
            columns["states"] = table.states(state, state_bins, named_states)
            initial_state = table.spelled_like(initial_state, columns["states"])
        elif state_bins is not None:
            raise ValueError("state_bins divides a column into states. Name it with state.")
        if isinstance(resolution, str) and table.has(resolution):
            lengths = table.figures(resolution)
            figures = pd.to_numeric(lengths, errors="coerce")
            resolution = np.asarray(lengths if figures.hasnans else figures)
        build: Any = Events
        if counted:
            times, resolution = in_bins(times, resolution, unit)
            build = from_counts
            columns["counts"] = _checked_counts(table, count, times, type, sequence)
        elif resolution is None:
            warn_of_counts(table, times, [*clocks, *used])
        if np.ndim(resolution):
            columns["resolution"] = resolution
        else:
            shared["resolution"] = resolution
        copies: Any = slice(None)
        if isinstance(count, list):
            copies = np.tile(np.arange(len(times)), len(count))
            times = times[copies]
            type_labels = type_labels or tuple(counted)
            columns = {
                key: column if key == "counts" else column[copies]
                for key, column in columns.items()
            }
            columns["types"] = pd.Index(counted).repeat(len(table.frame))
        varying = {"start": start, "end": end, "initial_state": initial_state}
        if sequence is None:
            shared |= varying | {"gaps": outages.of(None)}
            return noted(build(times, **columns, labels=type_labels, history=history, **shared))
        if history is not None:
            raise ValueError("history belongs to one sequence. Leave sequence or history out.")
        type_labels = (
            build(times, **columns, labels=type_labels, **shared).labels
            if len(times)
            else type_labels
        )
        keys = [key for value in varying.values() if isinstance(value, Mapping) for key in value]
        rows = _rows_by_name(table.labels([sequence], keys)[0][copies], keys)
    except RowError as error:
        raise table.located(error) from None

    if len(rows) == len(times) > _MOST_SINGLES and start is None and end is None:
        raise ValueError(
            f"Each of the {len(rows):,} rows has a sequence of its own, so {sequence!r} looks like "
            "a column of ids. Name another, or give the sequences a start and an end."
        )
    for key, border in varying.items():
        lacking = (
            [name for name in rows if name not in border] if isinstance(border, Mapping) else []
        )
        if lacking:
            raise ValueError(
                f"{key} has no entry for the sequence {listing(lacking)}. Its keys are "
                f"{listing(border)}: add one for each sequence, or None for its own events' {key}."
            )

    unknown = outages.sequences - {str(name) for name in rows}
    if unknown:
        raise ValueError(f"There are gaps for the sequence {listing(unknown)}, which has no rows.")

    def read_sequence(name: Hashable) -> Events:
        window = {
            key: border[name] if isinstance(border, Mapping) else border
            for key, border in varying.items()
        }
        sequence_columns = {keyword: column[rows[name]] for keyword, column in columns.items()}
        window["gaps"] = outages.of(name)
        try:
            return build(
                times[rows[name]],
                **sequence_columns,
                labels=type_labels,
                name=name,
                **shared,
                **window,
            )
        except ValueError as error:
            raise ValueError(f"In the sequence {name!r}: {error}") from None

    return [noted(read_sequence(name)) for name in rows]


def _borders(
    table: Table,
    passed: Borders,
    windows: Any,
    sequence: Hashable,
    spelling: Spelling,
    dialect: Dialect,
    times: pd.Index,
) -> Borders:
    """Return the start and the end: each a time, or a dict of them by sequence."""
    in_columns = from_columns(table, passed, sequence, spelling, times)
    borders = {
        side: in_columns[side] if side in in_columns else as_border(border, spelling, times)
        for side, border in passed.items()
    }
    if windows is None:
        return borders
    if sequence is None:
        raise ValueError("windows lists several sequences. Name the events' own with sequence.")
    known = factorize(table.labels([sequence], ())[0], "sequence name")[1]
    listed, names = from_table(windows, sequence, known, spelling, dialect, times)
    return joined(borders, listed, names, known)


def _checked_counts(table: Table, count: Any, times: pd.Index, type: Any, sequence: Any) -> Any:
    """Return one column of counts, or several end to end."""
    if isinstance(count, list) and type is not None:
        raise ValueError("With a list of count columns, those are the types. Leave type out.")
    columns = [read_counts(table, name) for name in (count if isinstance(count, list) else [count])]
    for counts in columns:
        check_rows(
            times, counts, [table.column(key) for key in (type, sequence) if key is not None]
        )
    return np.concatenate(columns)


def _from_arrays(arrays: Any, labels: Any) -> tuple[pd.DataFrame, Labels, int | None]:
    """Convert tick's arrays to a table, its labels and, if several, its number of sequences."""

    def is_list(value: Any) -> bool:
        return isinstance(value, list | tuple) and all(
            np.ndim(item) if not isinstance(item, list | tuple) else True for item in value
        )

    if not is_list(arrays) or not arrays:
        raise TypeError(
            "Name the column of times with time=, or pass an array of times for each type."
        )
    several = all(is_list(by_type) and len(by_type) for by_type in arrays)
    sequences = arrays if several else [arrays]
    names = as_labels(range(len(sequences[0])) if labels is None else labels)
    if any(len(by_type) != len(names) for by_type in sequences):
        raise ValueError(f"Each sequence needs {len(names)} arrays of times, one for each label.")
    parts = [
        pd.DataFrame(
            {"time": as_column(times, "times"), "type": [name] * len(times), "sequence": k}
        )
        for k, by_type in enumerate(sequences)
        for name, times in zip(names, by_type, strict=True)
    ]
    table = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
    return table, names, len(sequences) if several else None


def _rows_by_name(column: pd.Index, more: list[Hashable]) -> dict[Hashable, np.ndarray]:
    codes, names = encode(column, "sequence name", None)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes)))
    rows = dict(zip(names, groups, strict=False))
    return {name: rows.get(name, codes[:0]) for name in in_order([*names, *more])}
