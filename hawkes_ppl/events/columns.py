"""One column of a user's data: its shape, and errors that point at a row."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from hawkes_ppl.errors import shortened

MISSING = ("", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "NaT", "null", "NULL", "None")


class RowError(ValueError):
    """An error in some rows. It keeps the first, so that a reader can name its line."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message.replace("{where}", f"position {row}"))
        self.template = message
        self.row = row


def refuse_rows(bad: Bool[np.ndarray, " rows"], values: Any, fault: str, remedy: str) -> None:
    """Raise a `RowError` for the first bad row, if there is one."""
    rows = np.flatnonzero(bad)
    if len(rows):
        value = np.asarray(values[rows[:1]], object)[0]
        blank = pd.isna(value) or (isinstance(value, str) and not value)
        shown = "NaN or empty" if blank else shortened(repr(value), 70)
        more = f"; {len(rows)} rows are like it" if len(rows) > 1 else ""
        raise RowError(f"{fault} at {{where}} ({shown}{more}). {remedy}", int(rows[0]))


def as_column(values: Any, name: str, length: int | None = None) -> pd.Index:
    """Convert a list, an array or a series to a flat pandas index, whatever its own index was."""
    if isinstance(values, str | bytes) or not hasattr(values, "__iter__"):
        raise ValueError(f"{name} must be a list, an array or a column, not {values!r}.")
    if hasattr(values, "to_pandas"):  # Polars and Arrow, whose time zones NumPy would drop
        values = values.to_pandas()
    if not isinstance(values, list | tuple | range | pd.Series | pd.Index | pd.Categorical):
        values = np.asarray(values) if hasattr(values, "__array__") else list(values)
        if getattr(values, "dtype", None) == np.float16:
            values = np.asarray(values, float)
    if getattr(values, "ndim", 1) != 1:
        raise ValueError(f"{name} must be one-dimensional, but has the shape {values.shape}.")
    column = pd.Index(values, tupleize_cols=False)
    if length is not None and len(column) != length:
        raise ValueError(
            f"There are {length} times but {len(column)} {name}. Give one for each event."
        )
    return column


def stripped(text: Any, around: str | None = None) -> Any:
    """Strip these characters, or else white space, from the ends of each cell of a column.

    A look at each cell's first and last byte spares a clean Arrow column its copy.
    """
    if getattr(text.dtype, "storage", None) != "pyarrow":
        return text.str.strip(around)
    for chunk in text.array.__arrow_array__().chunks:
        _, offsets, data = chunk.buffers()
        if data is None or not data.size:
            continue
        offset_type = np.int64 if str(chunk.type).startswith("large") else np.int32
        borders: Any = np.frombuffer(offsets, offset_type)[chunk.offset :][: len(chunk) + 1]
        signed = np.frombuffer(data, np.int8)  # all bytes beyond ASCII are negative
        if any(
            signed.take(places, mode="clip").min() <= ord(" ") for places in (borders, borders - 1)
        ):
            return text.str.strip(around)
    return text
