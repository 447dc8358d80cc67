"""`read_events`: from the columns of a file or a table to `Events`."""

import os
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, overload

import numpy as np
import pandas as pd

from hawkes_ppl.errors import listing
from hawkes_ppl.events.columns import RowError, refuse_rows
from hawkes_ppl.events.events import Events
from hawkes_ppl.events.labels import as_labels, encode, in_order
from hawkes_ppl.events.parse import parse_times
from hawkes_ppl.events.states import bin_states
from hawkes_ppl.events.table import read_table

_INTEGER = "0|-?[1-9][0-9]*"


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
    table = _Table(path_or_frame, encoding)
    if table.frame.empty and (start is None or end is None):
        table.column(time)
        raise ValueError(f"{table.name} has no rows of events. Add some, or pass start and end.")
    start, end = (_in_format(border, time_format) for border in (start, end))
    given = None if labels is None else as_labels(labels)
    try:
        times = parse_times(table.column(time), f"The column {time!r}", time_format)
        known = given or (() if history is None else history.labels)
        named = {"types": type, "sources": source, "destinations": destination}
        named = {keyword: name for keyword, name in named.items() if name is not None}
        columns: dict[str, Any] = dict(zip(named, table.labels(named.values(), known), strict=True))
        if jumps is not None:
            columns["jumps"] = table.numbers(jumps)
        shared: dict[str, Any] = {"unit": unit, "state_labels": state_labels}
        if state is not None:
            past = () if history is None else history.state_labels
            named_states = past if state_labels is None else as_labels(state_labels)
            columns["states"] = table.states(state, state_bins, named_states)
            initial_state = table.spelled_like(initial_state, columns["states"])
        elif state_bins is not None:
            raise ValueError("state_bins divides a column into states. Name it with state.")
        varying = {"start": start, "end": end, "initial_state": initial_state}
        if sequence is None:
            return Events(times, **columns, labels=given, history=history, **shared, **varying)
        if history is not None:
            raise ValueError("history belongs to one sequence. Leave sequence or history out.")
        given = Events(times, **columns, labels=given, **shared).labels if len(times) else given
        keys = [key for value in varying.values() if isinstance(value, Mapping) for key in value]
        rows = _rows_by_name(table.labels([sequence], keys)[0], keys)
    except RowError as error:
        raise ValueError(error.template.replace("{where}", table.place(error.row))) from None

    for key, border in varying.items():
        if isinstance(border, Mapping) and (lacking := [n for n in rows if n not in border]):
            raise ValueError(
                f"{key} has no entry for the sequence {listing(lacking)}. Its keys are "
                f"{listing(border)}: add one for each sequence, or None for its own events' {key}."
            )

    def read_sequence(name: Hashable) -> Events:
        window = {
            key: border[name] if isinstance(border, Mapping) else border
            for key, border in varying.items()
        }
        own = {keyword: column[rows[name]] for keyword, column in columns.items()}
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


class _Table:
    """A file or a frame, which finds its columns and can say where a row is."""

    def __init__(self, source: Any, encoding: str | None) -> None:
        self.is_file = isinstance(source, str | os.PathLike)
        if not self.is_file and not isinstance(source, pd.DataFrame | Mapping):
            raise TypeError(
                f"read_events takes a path or a DataFrame, not {type(source).__name__}. "
                "For arrays, use hp.Events(times, types)."
            )
        self.name = os.fspath(source) if self.is_file else "The table"
        self.frame = read_table(source, encoding) if self.is_file else pd.DataFrame(source)

    def place(self, row: int) -> str:
        label = self.frame.index[row]
        return f"line {label} of {self.name}" if self.is_file else f"row {label} of the table"

    def column(self, name: Hashable) -> pd.Index:
        names = list(self.frame.columns)
        matches = [k for k, own in enumerate(names) if own == name] or [
            k for k, own in enumerate(names) if _plain(own) == _plain(name)
        ]
        if len(matches) > 1:
            raise ValueError(f"{self.name} has {len(matches)} columns named {name!r}. Rename one.")
        if matches:
            return pd.Index(self.frame.iloc[:, matches[0]], tupleize_cols=False)
        if name is not None and name in self.frame.index.names:
            return self.frame.index.get_level_values(name)
        raise ValueError(f"{self.name} has no column {name!r}. Its columns are {listing(names)}.")

    def numbers(self, names: Sequence[Hashable]) -> np.ndarray:
        """Some columns side by side, as finite numbers that are not negative."""
        columns = [self.column(name) for name in ([names] if isinstance(names, str) else names)]
        for column in columns:
            values = np.asarray(pd.to_numeric(column, errors="coerce"), float)
            sound = np.isfinite(values) & (values >= 0)
            refuse_rows(~sound, column, "A jump is not a number of 0 or more", "Correct the row.")
        return np.array([column.to_numpy(object) for column in columns], float).T

    def states(self, name: Hashable, bins: Any, known: Iterable[Hashable]) -> pd.Index:
        """A column of states, or of numbers that `bins` divides into states."""
        if bins is None:
            return self.labels([name], known)[0]
        return pd.Index(bin_states(self.column(name), bins))

    def spelled_like(self, label: Any, column: pd.Index) -> Any:
        """A label in the form that the file's column has, since a command line gives only text."""
        if not self.is_file or not isinstance(label, str):
            return label
        whole = re.fullmatch(_INTEGER, label) and all(isinstance(x, int) for x in column.unique())
        return int(label) if whole else label

    def labels(self, names: Iterable[Hashable], known: Iterable[Hashable]) -> list[pd.Index]:
        """Columns of labels. Text becomes a known label, or an integer if all of it can."""
        columns = [self.column(name) for name in names]
        if not self.is_file:
            return columns
        parts = [pd.factorize(column) for column in columns]
        lookup: dict[str, Hashable] = {str(label): label for label in known}
        whole = all(re.fullmatch(_INTEGER + "|", text) for _, texts in parts for text in texts)
        convert = int if whole and not any(isinstance(k, str) for k in lookup.values()) else str
        return [
            pd.Index([lookup.get(t, convert(t)) if t else None for t in texts], dtype=object)[codes]
            for codes, texts in parts
        ]


def _plain(name: Hashable) -> str:
    return str(name).strip().casefold()
