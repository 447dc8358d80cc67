"""Rows below a header that hold no event, and are no comments."""

from collections import Counter

import numpy as np
import pandas as pd

from hawkes_ppl.events.columns import stripped
from hawkes_ppl.events.io.header import uncommented

AROUND = " \t\n\u00a0\u202f\u3000\u200b\ufeff"


def without_empty_rows_and_headers(frame: pd.DataFrame, skipped: Counter[str]) -> pd.DataFrame:
    """Remove and count the empty rows, and the header where files that were joined repeat it."""
    if not all(isinstance(kind, pd.StringDtype) for kind in frame.dtypes):  # every time has parsed
        return frame
    first = stripped(frame.iloc[:, 0], AROUND)
    dropped = np.zeros(len(frame), bool)
    header = [name if isinstance(name, str) else "\n" for name in frame.columns]
    for kind, cells in (("empty", [""] * frame.shape[1]), ("header", header)):
        # A header may have been written as a comment.
        rows = np.flatnonzero(first.str.endswith(cells[0]) if cells[0] else first == "")
        codes, distinct = pd.factorize(first.iloc[rows])
        matches = [cells[0] in (text, uncommented([text])[0]) for text in distinct]
        rows = rows[np.array(matches, bool)[codes]]
        for place, cell in enumerate(cells[1:], 1):
            if len(rows):
                rows = rows[np.asarray(stripped(frame.iloc[rows, place], AROUND) == cell, bool)]
        skipped[kind] += int(np.sum(~dropped[rows]))
        dropped[rows] = True
    return frame[~dropped] if dropped.any() else frame
