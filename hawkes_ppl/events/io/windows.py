"""The windows of several sequences, from columns beside the events or from a table of their own."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from hawkes_ppl.errors import listing
from hawkes_ppl.events.columns import RowError, refuse_rows
from hawkes_ppl.events.io.loaded import Dialect, Wanted
from hawkes_ppl.events.io.table import Table
from hawkes_ppl.events.labels import factorize
from hawkes_ppl.events.parse import Spelling, parse_times

SIDES = ("start", "end")
Borders = dict[str, Any]  # by side: a time, or a dict of them by sequence


def is_column(table: Table, border: Any) -> bool:
    """Return whether a `start` or an `end` names a column."""
    return isinstance(border, str) and table.has(border)


def _by_sequence(
    table: Table, columns: Borders, names: pd.Index | None, spelling: Spelling, times: pd.Index
) -> Borders:
    """Parse the columns as one, so that they agree on the order of day and month."""
    size = len(table.frame)
    first, *others = (table.figures(name) for name in columns.values())
    try:
        parsed = parse_times(first.append(others), "The windows", spelling)
    except RowError as error:
        raise RowError(error.template, error.row % size) from None
    if len(times) and (times.dtype.kind == "M") != (parsed.dtype.kind == "M"):
        raise ValueError(
            "The events' times and the windows must both be dates, or both be numbers. Write "
            "them alike."
        )
    keys: list[Hashable] = [None]
    codes = np.zeros(size, int)
    if names is not None:
        codes, keys = factorize(names, "sequence name")
    firsts = np.unique(codes, return_index=True)[1]
    borders = {}
    for place, side in enumerate(columns):
        values = parsed[place * size : (place + 1) * size]
        problem = f"A sequence has more than one {side}"
        refuse_rows(values != values[firsts[codes]], values, problem, "Give all its rows the same.")
        borders[side] = values[0] if names is None else dict(zip(keys, values[firsts], strict=True))
    return borders


def from_columns(
    table: Table, borders: Borders, sequence: Hashable, spelling: Spelling, times: pd.Index
) -> Borders:
    """Return the borders that name columns of the events' own table."""
    columns = {side: name for side, name in borders.items() if is_column(table, name)}
    if not columns or not len(table.frame):
        return {}
    names = None if sequence is None else table.labels([sequence], ())[0]
    return _by_sequence(table, columns, names, spelling, times)


def from_table(
    windows: Any,
    sequence: Hashable,
    known: Iterable[Hashable],
    spelling: Spelling,
    dialect: Dialect,
    times: pd.Index,
) -> tuple[Borders, list[Hashable]]:
    """Return the borders that a table of windows has, and its sequences.

    Those are spelled as the `known` ones of the events are.
    """
    sought = sequence if isinstance(sequence, str) else "sequence"
    table = Table(windows, Wanted((sought,), dialect.of_another_file()))
    column = next((name for name in (sequence, "sequence") if table.has(name)), None)
    if column is None or not len(table.frame):
        raise ValueError(
            f"windows needs a row for each sequence, and a column {sequence!r} or 'sequence' that "
            f"names it. It has {len(table.frame)} rows of {listing(table.frame.columns)}."
        )
    columns = {side: side for side in SIDES if table.has(side)}
    try:
        spelled = {str(name): name for name in known}
        codes, written = factorize(table.labels([column], spelled.values())[0], "sequence name")
        keys = [spelled.get(str(name), name) for name in written]
        names = pd.Index(keys, dtype=object, tupleize_cols=False)[codes]
        return _by_sequence(table, columns, names, spelling, times) if columns else {}, keys
    except RowError as error:
        raise table.located(error) from None


def joined(
    passed: Borders, listed: Borders, names: list[Hashable], known: Iterable[Hashable]
) -> Borders:
    """Return each side for each listed sequence: from the table, or else as it was given."""
    unlisted = sorted(set(known) - set(names), key=str)
    if unlisted:
        raise ValueError(f"windows has no row for the sequence {listing(unlisted)}. Add one.")
    both = [side for side in listed if passed[side] is not None]
    if both:
        raise ValueError(f"windows has a column {both[0]!r}. Leave that out, or the keyword.")
    lacking = [side for side in SIDES if side not in listed and passed[side] is None]
    if len(lacking) == len(SIDES):
        raise ValueError(
            "windows has no column 'start' or 'end'. Name its columns so, or pass start= and end= "
            "for all sequences."
        )
    if lacking and len(names) > len(set(known)):
        raise ValueError(
            f"A sequence with no event has no {lacking[0]}. Give windows a column {lacking[0]!r}, "
            f"or pass {lacking[0]}= for all sequences."
        )
    by_sequence = {
        side: border if isinstance(border, dict) else dict.fromkeys(names, border)
        for side, border in passed.items()
    }
    return by_sequence | listed
