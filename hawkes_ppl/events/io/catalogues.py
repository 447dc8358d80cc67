"""Earthquake catalogues whose columns are known: ComCat's, FDSN's, QuakeML and ZMAP's."""

import io
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from hawkes_ppl.events.io.columnar import read_folder
from hawkes_ppl.events.io.header import plain
from hawkes_ppl.events.io.quakeml import is_quakeml
from hawkes_ppl.events.io.sources import is_file, is_folder, name_of, read_content

_NAMES = {
    "time": ("time",),
    "magnitude": ("mag", "magnitude"),
    "longitude": ("longitude",),
    "latitude": ("latitude",),
}
_HEAD = 20_000  # bytes, in which a header must lie
_ZMAP = ("longitude", "latitude", "year", "month", "day", "magnitude", "depth", "hour", "minute")
_COMMENT = r"\s*(%|#(?![A-Z/0]+[!?]|N/A))"  # but no spreadsheet's error, such as #DIV/0!
_ZMAP_RANGES = {"month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 60)}


def _columns(names: Iterable[Any]) -> dict[str, Any]:
    """Return the arguments that name a catalogue's columns, or none if one is lacking."""
    known = {plain(name).lstrip("# "): name for name in names}
    columns = {
        key: known[spelling]
        for key, spellings in _NAMES.items()
        for spelling in spellings
        if spelling in known
    }
    return columns if len(columns) == len(_NAMES) else {}


def _cells(line: str) -> list[str]:
    return re.findall(r'[^\s,;"]+', line)


def _data_lines(content: bytes) -> dict[int, str]:
    """Return the lines that are neither empty nor comments, by their numbers."""
    lines = enumerate(content.decode("utf-8-sig", "replace").splitlines(), 1)
    return {number: line for number, line in lines if _cells(line) and not re.match(_COMMENT, line)}


def _looks_like_zmap(line: str) -> bool:
    try:
        row = dict(zip(_ZMAP, map(float, _cells(line)), strict=False))
    except ValueError:
        return False
    parts = ((row.get(name, np.nan), *ends) for name, ends in _ZMAP_RANGES.items())
    return (
        all(value.is_integer() and low <= value <= high for value, low, high in parts)
        and row["year"] > 1000
    )


def _from_zmap(content: bytes) -> pd.DataFrame:
    """Read ZMAP's columns, which have no header. The year may have a fraction, or not."""
    lines = _data_lines(content)
    names = [*_ZMAP, "second"]
    frame = pd.DataFrame([_cells(line)[: len(names)] for line in lines.values()], list(lines))
    frame.columns = names[: frame.shape[1]]
    numbers = frame.apply(pd.to_numeric, errors="coerce")
    year = numbers["year"]
    if not year.eq(year.round()).all():  # late in December it may be rounded up to the next
        year = (year - (numbers["month"] - 0.5) / 12).round()
    days = pd.to_datetime(numbers[["month", "day"]].assign(year=year), errors="coerce")
    seconds = 3600 * numbers["hour"] + 60 * numbers["minute"] + numbers.get("second", 0)
    times = days + pd.to_timedelta(seconds, "s").dt.round("us")
    return frame.assign(time=times)


def recognise(source: Any) -> tuple[Any, dict[str, Any]]:
    """Return the source to read, and its columns by argument if it is a catalogue."""
    if is_folder(source):
        source = read_folder(source)
    if not is_file(source):
        return source, _columns(source.columns if isinstance(source, pd.DataFrame) else ())
    content = read_content(source)
    name = name_of(source)
    source = io.BytesIO(content)  # a stream can be read only once
    source.name = name
    if is_quakeml(content):
        return source, {key: key for key in _NAMES}
    head = content[:_HEAD]
    if all(part in head for part in (b'"Feature"', b'"mag"')) and re.search(
        rb'"time":\s*-?\d', head
    ):
        return source, {key: key for key in _NAMES} | {"magnitude": "mag", "epoch": "ms"}  # ComCat
    lines = content[:_HEAD].decode("utf-8-sig", "replace").splitlines()
    for line in lines:
        columns = _columns(cell.strip('" ').lstrip("#") for cell in re.split(r"[,;|\t]", line))
        if columns:
            return source, columns
    rows = list(_data_lines(content[:_HEAD]).values())[: -1 if len(content) > _HEAD else None]
    if rows and all(map(_looks_like_zmap, rows)):
        return _from_zmap(content), {key: key for key in _NAMES}
    return source, {}
