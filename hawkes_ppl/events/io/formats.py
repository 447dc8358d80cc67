"""A file of any format, or a table of any library, as a DataFrame."""

import datetime
import io
import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hawkes_ppl.errors import listing
from hawkes_ppl.events.io.decoding import decode, is_file, name_of, read_content
from hawkes_ppl.events.io.delimited import as_frame, read_delimited, time_place
from hawkes_ppl.events.io.header import TOP_ROWS, Wanted, find_top, is_comment

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class Loaded(NamedTuple):
    """A table, and how it was read."""

    frame: pd.DataFrame
    place: str = "row"  # what its index counts
    is_text: bool = False  # every cell is text, as it was written
    separator: str | None = None
    guess: str | None = None  # of its code page


def load(source: Any, wanted: Wanted, encoding: str | None, sheet: str | int | None) -> Loaded:
    """Load a file or a table. A file's format is recognised by its content."""
    if not is_file(source):
        return Loaded(_from_library(source))
    content, name = read_content(source), name_of(source)
    if content.startswith((b"PAR1", b"ARROW1")):
        return Loaded(_columnar(content, name))
    if content.startswith(_WORKBOOKS):
        return Loaded(_workbook(content, name, wanted, sheet), "row", True)
    if sheet is not None:
        raise ValueError(f"{name} is not a workbook, so it has no sheets. Leave sheet out.")
    content, guess = decode(content, name, encoding, wanted.names)
    if not content:
        raise ValueError(f"{name} is empty. It needs a row for each event.")
    if re.match(rb'(\s*(#|//).*\n)*\s*(\[\s*)?\{\s*"', content):
        return Loaded(*_json(content.decode(), name), True, None, guess)
    frame, separator = read_delimited(content, name, wanted)
    return Loaded(frame, "line", True, separator, guess)


def _from_library(source: Any) -> pd.DataFrame:
    source = source.collect() if hasattr(source, "collect") else source  # a lazy Polars frame
    records = isinstance(source, list) and all(isinstance(row, Mapping) for row in source)
    structured = isinstance(source, np.ndarray) and (source.dtype.names or source.ndim == 2)
    if isinstance(source, pd.DataFrame | pd.Series | Mapping) or records or structured:
        return pd.DataFrame(source)
    if hasattr(source, "__arrow_c_stream__"):
        import pyarrow as pa

        return pa.table(source).to_pandas()
    raise TypeError(
        f"read_events takes a path, an open file or a table, not {type(source).__name__}. "
        "For arrays, use hp.Events(times, types)."
    )


def _columnar(content: bytes, name: str) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import feather, parquet

    try:
        reader = parquet if content.startswith(b"PAR1") else feather
        return reader.read_table(pa.BufferReader(content)).to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{name} is damaged or cut short ({error}). Copy it again.") from None


def _cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e19:
        return str(int(value))
    return "" if value is None else str(value)


def _workbook(content: bytes, name: str, wanted: Wanted, sheet: str | int | None) -> pd.DataFrame:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [n for k, n in enumerate(book.sheet_names) if sheet in (None, k, str(k), n)]
        names = [sheet] if sheet in names else names
        cells = {n: book.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in names}
    except CalamineError as error:
        raise ValueError(f"{name} does not open as a workbook ({error}). Save it again.") from None
    sheets = {own: [list(map(_cell, row)) for row in rows] for own, rows in cells.items() if rows}
    tops = {own: find_top(rows[:TOP_ROWS], wanted) for own, rows in sheets.items()}
    most = max((top.matches for top in tops.values()), default=0)
    best = [own for own, top in tops.items() if top.matches == most]
    if len(best) != 1:
        raise ValueError(
            f"{len(best)} sheets of {name} could hold the events. Pick one of "
            f"{listing(book.sheet_names)} with sheet."
        )
    top = tops[best[0]]
    rows, time = enumerate(sheets[best[0]][top.skip :], top.skip + 1), time_place(top, wanted)
    kept = ((k, row) for k, row in rows if not is_comment(row, time if any(row[1:]) else None))
    return as_frame(kept, top.names, name)


def _json(text: str, name: str) -> tuple[pd.DataFrame, str]:
    """Parse JSON Lines, or an array of objects. Numbers stay text, so that no digit is lost."""
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    between, records, lines = re.compile(r"(?:[\s\ufeff]|(?:#|//).*)*"), [], []
    line, counted, end = 1, 0, 0
    while (start := between.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        line, counted = line + text.count("\n", counted, start), start
        try:
            record, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            shown = text.split("\n")[error.lineno - 1][:60]
            raise ValueError(
                f"Line {error.lineno} of {name} is not JSON ({error.msg}: {shown!r}). Correct it."
            ) from None
        records.append(record)
        lines.append(line)
    place = "line"
    if len(records) == 1 and isinstance(records[0], list):
        records, lines, place = records[0], list(range(1, len(records[0]) + 1)), "record"
    for line, record in zip(lines, records, strict=True):
        if not isinstance(record, dict):
            raise ValueError(f"The {place} {line} of {name} is {record!r:.60}. Make it an object.")
    frame = pd.json_normalize(records).set_axis(lines)
    return frame.astype(object).where(frame.notna(), "").astype(str), place
