"""Earthquake catalogues as ComCat, FDSN services and ZMAP write them, whose columns are known."""

import io
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from hawkes_ppl.events.io.decoding import is_file, name_of, read_content
from hawkes_ppl.events.io.header import plain
from hawkes_ppl.events.io.table import Dialect, Table

Found = tuple[Any, dict[str, Any]]

_NAMES = {
    "time": ("time",),
    "magnitude": ("mag", "magnitude"),
    "longitude": ("longitude",),
    "latitude": ("latitude",),
}
_HEAD = 20_000  # bytes, in which a header must lie
_ZMAP = ("longitude", "latitude", "year", "month", "day", "magnitude", "depth", "hour", "minute")
_ZMAP_RANGES = {"month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 60)}


def _columns(names: Iterable[Any]) -> dict[str, Any]:
    """Return the arguments that name a catalogue's columns, or none if one is lacking."""
    known = {plain(name).lstrip("# "): name for name in names}
    found = {key: known[x] for key, spellings in _NAMES.items() for x in spellings if x in known}
    return found if len(found) == len(_NAMES) else {}


def _looks_like_zmap(line: str) -> bool:
    try:
        row = dict(zip(_ZMAP, map(float, line.split()), strict=False))
    except ValueError:
        return False
    parts = ((row.get(name, np.nan), *ends) for name, ends in _ZMAP_RANGES.items())
    return all(x.is_integer() and low <= x <= high for x, low, high in parts) and row["year"] > 1000


def _from_zmap(source: io.BytesIO) -> pd.DataFrame:
    """Read ZMAP's columns, which have no header. The year may have a fraction, or not."""
    table = Table(source, [0, 1], Dialect(header=False))
    width = min(table.frame.shape[1], len(_ZMAP) + 1)
    names = (*_ZMAP, "second")[:width]
    frame = pd.DataFrame({name: table.figures(k) for k, name in enumerate(names)})
    numbers = frame.apply(pd.to_numeric, errors="coerce")
    year = numbers["year"]
    if not year.eq(year.round()).all():  # late in December it may be rounded up to the next
        year = (year - (numbers["month"] - 0.5) / 12).round()
    days = pd.to_datetime(numbers[["month", "day"]].assign(year=year), errors="coerce")
    seconds = 3600 * numbers["hour"] + 60 * numbers["minute"] + numbers.get("second", 0)
    times = days + pd.to_timedelta(seconds, "s").dt.round("us")
    return frame.assign(time=times).set_axis(table.frame.index)


def recognise(source: Any) -> Found:
    """Return the source to read, and its columns by argument if it is a catalogue."""
    if not is_file(source):
        return source, _columns(source.columns if isinstance(source, pd.DataFrame) else ())
    content, name = read_content(source), name_of(source)
    source = io.BytesIO(content)  # a stream can be read only once
    source.name = name
    lines = content[:_HEAD].decode("utf-8-sig", "replace").splitlines()
    for line in lines:
        if found := _columns(cell.strip('" ').lstrip("#") for cell in re.split(r"[,;|\t]", line)):
            return source, found
    rows = [line for line in lines[: max(len(lines) - 1, 1)] if line.strip()[:1] not in "#%"]
    if rows and all(map(_looks_like_zmap, rows)):
        return _from_zmap(source), {key: key for key in _NAMES}
    return source, {}
