"""Tables as CSV files, in which no label can be taken for a spreadsheet's formula."""

import re
from typing import Any, TextIO

import pandas as pd

from hawkes_ppl.files import FilePath, replacing

_FORMULA = r"'*[=+\-@\t\r]"
_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]"


def as_text(value: Any) -> Any:
    """Put an apostrophe before text that begins like a formula, so that it stays text."""
    if isinstance(value, str) and re.match(_FORMULA, value) and not re.fullmatch(_NUMBER, value):
        return f"'{value}"
    return value


def as_written(text: str) -> str:
    """Remove the apostrophe that `as_text` added."""
    return text[1:] if text.startswith("'") and as_text(text[1:]) == text else text


def write_csv(table: pd.DataFrame, target: FilePath | TextIO) -> None:
    """Write the columns, and not the index, to a path or an open file."""
    safe = table.rename(columns=as_text)
    for place, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            codes, distinct = pd.factorize(table.iloc[:, place], use_na_sentinel=False)
            texts = pd.Index(map(as_text, distinct), object, tupleize_cols=False)
            safe.isetitem(place, texts[codes])
    if hasattr(target, "write"):
        # A text stream turns "\n" into the system's line end by itself.
        safe.to_csv(target, index=False, lineterminator="\n")
        return
    with replacing(target) as new:
        safe.to_csv(new, index=False)
