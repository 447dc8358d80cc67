"""A file of any format, or a table of any library, as a DataFrame."""

import mmap
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from hawkes_ppl.events.io import json_records, quakeml
from hawkes_ppl.events.io.columnar import from_arrow, read_columnar, read_folder
from hawkes_ppl.events.io.decoding import decode
from hawkes_ppl.events.io.delimited import Delimited
from hawkes_ppl.events.io.loaded import EmptyFileError, Loaded, Wanted
from hawkes_ppl.events.io.sources import is_file, is_folder, name_of, read_content
from hawkes_ppl.events.io.workbooks import read_workbook

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_LARGE = 1 << 22  # bytes, from which a plain file is parsed where it lies


def load(source: Any, wanted: Wanted) -> Loaded:
    """Load a file or a table. A file's format is recognised by its content."""
    if not is_file(source):
        return Loaded(_from_library(source))
    if is_folder(source):
        return Loaded(read_folder(source))
    loaded = _in_place(source, wanted)
    if loaded:
        return loaded
    content = read_content(source)
    name = name_of(source)
    if content.startswith((b"PAR1", b"ARROW1")):
        return Loaded(read_columnar(content, name))
    if content.startswith(_WORKBOOKS):
        return read_workbook(content, name, wanted)
    if wanted.dialect.sheet is not None:
        raise ValueError(f"{name} is not a workbook, so it has no sheets. Leave sheet out.")
    if quakeml.START.match(content):
        return quakeml.read_xml(content, name)
    content, guess = decode(content, name, wanted.dialect.encoding, wanted.names)
    if not content:
        raise EmptyFileError(f"{name} is empty. It needs a row for each event.")
    if json_records.START.match(content):
        return json_records.read_json(content.decode(), name, wanted)._replace(guess=guess)
    return Delimited(content, name, wanted).read()._replace(guess=guess)


def _in_place(source: Any, wanted: Wanted) -> Loaded | None:
    """Parse a large, plain CSV in UTF-8 without a copy. Return None for any other source."""
    dialect = wanted.dialect
    if not isinstance(source, str | os.PathLike) or dialect.encoding or dialect.sheet is not None:
        return None
    with suppress(OSError, ValueError):
        path = os.path.expanduser(source)
        if not wanted.parsed or os.path.getsize(path) < _LARGE:
            return None
        with open(path, "rb") as file:
            content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        head = content[: _LARGE >> 6]
        is_other_format = quakeml.START.match(head) or json_records.START.match(head)
        if not is_other_format and not re.search(rb"\0|\r[^\n]", head):
            return Delimited(content, name_of(source), wanted).by_arrow(parsed=True)
    return None


def _from_library(source: Any) -> pd.DataFrame:
    source = source.collect() if hasattr(source, "collect") else source  # a lazy Polars frame
    records = isinstance(source, list) and all(isinstance(row, Mapping) for row in source)
    structured = isinstance(source, np.ndarray) and (source.dtype.names or source.ndim == 2)
    if isinstance(source, pd.DataFrame | pd.Series | Mapping) or records or structured:
        return pd.DataFrame(source)
    if hasattr(source, "__arrow_c_stream__"):
        import pyarrow as pa

        return from_arrow(pa.table(source))
    raise TypeError(
        f"read_events takes a path, an open file or a table, not {type(source).__name__}. "
        "For arrays, use hp.Events(times, types)."
    )
