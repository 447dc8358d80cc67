"""A table's times, from one column or from several."""

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from hawkes_ppl.errors import warn
from hawkes_ppl.events.columns import refuse_rows
from hawkes_ppl.events.io.table import Table
from hawkes_ppl.events.numbers import sample_of
from hawkes_ppl.events.parse import Spelling, implied, parse_times

_PARTS = ("year", "month", "day", "hour", "minute", "second")
_DATE = r"(\d{1,4}[-/. ]+\w{1,9}[-/. ]+\d{1,4}|"
_DATE += r"[^\W\d]{3,9} \d\d?,? \d{4}|(19|20)\d\d[01]\d[0-3]\d)( 00:00:00)?"
_CLOCK = r"(?i)\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m|z|[+-]\d\d:?\d\d)?"


def read_times(
    table: Table,
    names: list[Hashable],
    spelling: Spelling,
    used: list[Hashable],
    sequence: Hashable = None,
) -> tuple[pd.Index, Spelling]:
    """Return the times, and the spelling that they have. `used` are the other columns read."""
    if len(names) == 1:
        column, values = table.figures_and_values(names[0])
        if column.dtype.kind not in "mMf":
            spelling = implied(column, spelling)
            _check_partner(table, names[0], column, used)
        as_read = spelling.time_format is None and spelling.epoch is None
        if as_read and values is not None and np.isfinite(values).all():
            column = values
    else:
        column = _joined(table, names)
    title = "The column " + " + ".join(map(repr, names))
    groups = table.column(sequence) if spelling.timezone and sequence is not None else None
    return parse_times(column, title, spelling, groups), spelling


def _all_match(pattern: str, column: Any) -> bool:
    return bool(len(column)) and all(
        re.fullmatch(pattern, cell.strip()[:200]) for cell in sample_of(column)
    )


def _check_partner(table: Table, name: Hashable, column: pd.Index, used: list[Hashable]) -> None:
    """Refuse times of day without their dates, which would fold all the days into one.

    Dates that have an unused time of day beside them give a warning.
    """
    taken = {table.place(used_name) for used_name in (name, *used) if used_name is not None}
    if not (_all_match(_CLOCK, column) or _all_match(_DATE, column)):
        return
    for place, partner in enumerate(table.frame.columns):
        cells = table.frame.iloc[:, place].array
        if place in taken:
            continue
        if _all_match(_CLOCK, column) and _all_match(_DATE, cells) and len(cells.unique()) > 1:
            raise ValueError(
                f"The column {name!r} has only the time of day, and {partner!r} has several dates. "
                f"Pass time=[{partner!r}, {name!r}] (on the command line, --time twice), or "
                f"sequence={partner!r} for a sequence a day."
            )
        if _all_match(_DATE, column) and _all_match(_CLOCK, cells):
            warn(
                f"The column {name!r} has only dates, and {partner!r} looks like their time of "
                f"day. To use both, pass time=[{name!r}, {partner!r}] (on the command line, "
                "--time twice)."
            )


def _without_exponents(text: pd.Index) -> pd.Index:
    """Write out numbers such as 2.009e+03, in which NumPy and MATLAB save a table."""
    if not _all_match(r"\d(\.\d*)?[eE][-+]\d+", text):
        return text
    values = pd.to_numeric(text, errors="coerce")
    return pd.Index([f"{value:.9f}".rstrip("0") for value in values], dtype=text.dtype).where(
        values.notna(), text
    )


def _joined(table: Table, names: list[Hashable]) -> pd.Index:
    """Join a date, a time of day and perhaps a zone; or year, month, day and on to the second."""
    texts = [table.figures(name).astype(str).fillna("") for name in names]
    for text in texts:
        remedy = "Fill it in, or remove the row."
        refuse_rows(text == "", text, "A part of a time is missing", remedy)
    if len(names) >= 3:
        texts = [_without_exponents(text) for text in texts]
    if len(names) >= 3 and _all_match(r"\d{1,4}(\.\d*)?", texts[0]):
        if len(names) > len(_PARTS) or not _all_match(r"\d{4}(\.0*)?", texts[0]):
            raise ValueError(
                f"Columns of time go in the order {', '.join(_PARTS)}, with whole years."
            )
        year, month, day, *clock = (text.str.replace(r"\.0*$", "", regex=True) for text in texts)
        if clock and not _all_match(_CLOCK, clock[0]):
            two = [part.str.replace(r"^(\d)(\.|$)", r"0\1\2", regex=True) for part in clock]
            hour, minute, second = [*two, "00", "00"][:3]
            clock = [hour + ":" + minute + ":" + second]
        texts = [year + "-" + month + "-" + day, *clock]
    elif _all_match(_CLOCK, texts[0]):
        texts[:2] = texts[1::-1]
    # A typed column shows a date with its midnight, and a time of day with its "0 days".
    joined = texts[0].str.removesuffix(" 00:00:00")
    for text in texts[1:]:
        joined = joined + " " + text.str.removeprefix("0 days ")
    return joined


def as_border(border: Any, spelling: Spelling, times: pd.Index) -> Any:
    """Convert a window's start or end to a datetime, if it is spelled as the column is."""
    if isinstance(border, Mapping):
        return {name: as_border(value, spelling, times) for name, value in border.items()}
    if border is None or times.dtype.kind != "M" or not (isinstance(border, str) or spelling.epoch):
        return border
    if np.ndim(border) == 0 and spelling != Spelling():
        with suppress(ValueError):
            return parse_times([border], "A border", spelling)[0]
    return border
