"""Numbers as text: with decimal commas and grouped digits, and to the last digit."""

import re

import numpy as np
import pandas as pd

from hawkes_ppl.events.columns import refuse_rows

_SPACES = "[ '\u2019\u00a0\u202f\u2009]"
_SIGN = "[-+\u2212]"  # not as an escape of the pattern, which Arrow cannot read
_NUMBER = rf"{_SIGN}?[\d.,]*\d(?:[\d.,]|{_SPACES}\d{{3}})*(?:[eE][+-]?\d+)?"
_EXPONENT = r"(?:[eE][+-]?\d+)?"


def sample_of(text: pd.Index) -> list[str]:
    """Return about 40 cells from all over a column."""
    return [str(text[row]) for row in range(0, len(text), max(len(text) // 40, 1))]


def _is_number(cell: str) -> bool:
    dotted_date = re.fullmatch(r"\d{1,4}\.\d\d?\.\d{1,4}\.?", cell)
    return len(cell) < 100 and bool(re.fullmatch(_NUMBER, cell)) and not dotted_date


def is_numeric(text: pd.Index) -> bool:
    """Return whether most of a column is numbers."""
    return bool(len(text) and np.mean(list(map(_is_number, sample_of(text)))) >= 0.5)


def _spelled(decimal: str) -> str:
    """Return the pattern of a number with this decimal mark, and perhaps grouped thousands."""
    point = r"\." if decimal == "." else ","
    group = "," if decimal == "." else r"\."
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:(?:{group}|{_SPACES})\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
    return rf"[+-]?{whole}(?:{point}\d*)?{_EXPONENT}"


def is_spelled(cell: str, decimal: str) -> bool:
    """Return whether a cell is one number with this decimal mark."""
    return bool(re.fullmatch(_spelled(decimal), cell))


def as_plain_numbers(text: pd.Index, decimal: str | None, separator: str | None) -> pd.Index | None:
    """Return the values, if Python's spelling reads them all and no other spelling is likely."""
    doubtful = separator == ";" and all(
        re.fullmatch(_spelled(","), cell) for cell in sample_of(text)
    )
    return None if decimal == "," or doubtful else as_numbers(text)


def with_points(text: pd.Index, decimal: str | None, separator: str | None) -> pd.Index:
    """Rewrite numbers in Python's spelling. The decimal mark is detected, unless it is given."""
    text = text.str.replace("\u2212", "-")
    fits = {mark: np.asarray(text.str.fullmatch(_spelled(mark)), bool) for mark in ".,"}
    if decimal is None:
        decimal = max(fits, key=lambda mark: fits[mark].sum())
        marked = np.asarray(text.str.contains("[.,]"), bool)
        if np.array_equal(fits["."], fits[","]):
            # Semicolons go with decimal commas, and a grouping of every single number is rare.
            commas = np.asarray(text.str.contains(","), bool)
            if marked.all() and (separator == ";" or not commas.any()):
                decimal = "," if commas.any() else "."
            else:
                remedy = "Say which mark stands before the fraction, with decimal='.' or ','."
                doubtful = marked & fits["."]
                refuse_rows(doubtful, text, "A mark may group thousands or be decimal", remedy)
    remedy = f"Correct the row. The column's decimal mark is taken to be {decimal!r}."
    numeric = np.asarray(text.str.fullmatch(_NUMBER), bool)
    refuse_rows(numeric & ~fits[decimal], text, "A number is not spelled as the others are", remedy)
    bare = text.str.replace(f"{_SPACES}|[{'.' if decimal == ',' else ','}]", "", regex=True)
    return bare.str.replace(",", ".").where(fits[decimal], text)


def as_numbers(text: pd.Index) -> pd.Index | None:
    """Parse a column as integers, or else as floats; None if some cell is neither."""
    import pyarrow as pa

    cells = pa.array(text.array, pa.large_string())
    sample = sample_of(text)
    if any("x" in cell.lower() for cell in sample):  # Arrow reads hexadecimal too
        return None
    whole = all(cell.lstrip("-").isdigit() for cell in sample)
    for kind in (pa.int64(), pa.float64()) if whole else (pa.float64(),):
        try:
            return pd.Index(np.asarray(cells.cast(kind)), copy=False)
        except pa.ArrowInvalid:
            continue
    return None
