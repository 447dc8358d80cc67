"""`read_events`: from the columns of a file or a table to `Events`."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, overload

import numpy as np
import pandas as pd

from hawkes_ppl.errors import listing
from hawkes_ppl.events.columns import RowError
from hawkes_ppl.events.events import Events
from hawkes_ppl.events.gap_table import GapTable
from hawkes_ppl.events.labels import as_labels, encode, in_order
from hawkes_ppl.events.parse import parse_times
from hawkes_ppl.events.source import Table


@overload
def read_events(path_or_frame: Any, *, sequence: None = None, **options: Any) -> Events: ...
@overload
def read_events(path_or_frame: Any, *, sequence: str | int, **options: Any) -> list[Events]: ...
def read_events(  # type: ignore[misc]
    path_or_frame: Any,
    *,
    time: Hashable,
    type: Hashable = None,
    source: Hashable = None,
    destination: Hashable = None,
    jumps: Sequence[Hashable] | None = None,
    state: Hashable = None,
    state_bins: Any = None,
    sequence: Hashable = None,
    start: Any = None,
    end: Any = None,
    labels: Iterable[Hashable] | None = None,
    initial_state: Any = None,
    state_labels: Iterable[Hashable] | None = None,
    gaps: Any = None,
    unit: str | None = None,
    history: Events | None = None,
    time_format: str | None = None,
    encoding: str | None = None,
) -> Events | list[Events]:
    """Read events from a CSV file or a DataFrame.

    Args:
        path_or_frame: A path, a DataFrame or a dict of columns.
        time: The column of times: numbers or datetimes.
        type: The column of labels, if there are several types.
        source, destination: On a graph, the columns of each event's two nodes.
        jumps: The columns of observed jumps, one for each label and in their order.
        state: The column of the state after each event.
        state_bins: If that column is continuous, the `bins` of `bin_states`.
        gaps: As for `Events`, or a second file or table with the columns `type`, `from` and `to`.
            Without `type` each gap holds for all types, and without the `sequence` column for all
            sequences.
        sequence: A column that divides the rows into independent sequences. The result is then a
            list, sorted by that column, and `start`, `end` and `initial_state` may be dicts by
            sequence. A key with no rows gives an empty sequence.
        start, end, labels, initial_state, state_labels, unit, history: As for `Events`.
        time_format: A `strptime` format, for dates that are ambiguous or unusual.
        encoding: Of the file. UTF-8, and any file with a byte-order mark, need none.

    >>> read_events({"at": ["2024-03-01", "2024-03-04"], "side": ["buy", "sell"]},
    ...             time="at", type="side").times.tolist()
    [0.0, 3.0]
    """
    table = Table(path_or_frame, encoding)
    if table.frame.empty and (start is None or end is None):
        table.column(time)
        raise ValueError(f"{table.name} has no rows of events. Add some, or pass start and end.")
    start, end = (_in_format(border, time_format) for border in (start, end))
    given = None if labels is None else as_labels(labels)
    outages = GapTable(gaps, type, sequence, time_format, encoding)
    try:
        times = parse_times(table.column(time), f"The column {time!r}", time_format)
        outages.check_kind(times)
        known = given or (() if history is None else history.labels)
        named = {"types": type, "sources": source, "destinations": destination}
        named = {keyword: name for keyword, name in named.items() if name is not None}
        columns: dict[str, Any] = dict(zip(named, table.labels(named.values(), known), strict=True))
        if jumps is not None:
            columns["jumps"] = table.numbers(jumps)
        shared: dict[str, Any] = {"unit": unit, "state_labels": state_labels}
        if state is not None:
            if history is not None and state_bins is not None and np.ndim(state_bins) == 0:
                raise ValueError("After a history, state_bins must list the edges of its states.")
            past = () if history is None else history.state_labels
            named_states = past if state_labels is None else as_labels(state_labels)
            columns["states"] = table.states(state, state_bins, named_states)
            initial_state = table.spelled_like(initial_state, columns["states"])
        elif state_bins is not None:
            raise ValueError("state_bins divides a column into states. Name it with state.")
        varying = {"start": start, "end": end, "initial_state": initial_state}
        if sequence is None:
            shared |= varying | {"gaps": outages.of(None)}
            return Events(times, **columns, labels=given, history=history, **shared)
        if history is not None:
            raise ValueError("history belongs to one sequence. Leave sequence or history out.")
        given = Events(times, **columns, labels=given, **shared).labels if len(times) else given
        keys = [key for value in varying.values() if isinstance(value, Mapping) for key in value]
        rows = _rows_by_name(table.labels([sequence], keys)[0], keys)
    except RowError as error:
        raise table.located(error) from None

    for key, border in varying.items():
        if isinstance(border, Mapping) and (lacking := [n for n in rows if n not in border]):
            raise ValueError(
                f"{key} has no entry for the sequence {listing(lacking)}. Its keys are "
                f"{listing(border)}: add one for each sequence, or None for its own events' {key}."
            )

    if unknown := outages.sequences - {str(name) for name in rows}:
        raise ValueError(f"There are gaps for the sequence {listing(unknown)}, which has no rows.")

    def read_sequence(name: Hashable) -> Events:
        window = {
            key: border[name] if isinstance(border, Mapping) else border
            for key, border in varying.items()
        }
        own = {keyword: column[rows[name]] for keyword, column in columns.items()}
        window["gaps"] = outages.of(name)
        try:
            return Events(times[rows[name]], **own, labels=given, name=name, **shared, **window)
        except ValueError as error:
            raise ValueError(f"In the sequence {name!r}: {error}") from None

    return [read_sequence(name) for name in rows]


def _in_format(border: Any, time_format: str | None) -> Any:
    """A border as a datetime, if it is spelled as the column is."""
    if isinstance(border, Mapping):
        return {name: _in_format(value, time_format) for name, value in border.items()}
    if not (time_format and isinstance(border, str)):
        return border
    parsed = pd.to_datetime(border, format=time_format, errors="coerce")
    return border if pd.isna(parsed) else parsed


def _rows_by_name(column: pd.Index, more: list[Hashable]) -> dict[Hashable, np.ndarray]:
    codes, names = encode(column, "sequence name", None)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes)))
    rows = dict(zip(names, groups, strict=False))
    return {name: rows.get(name, codes[:0]) for name in in_order([*names, *more])}
