"""Rows that may be remarks without a comment's sign, such as "3 spikes" or "Total,7".

Such a row parses as an event, so it is refused, and the message names both readings.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from hawkes_ppl.events.columns import MISSING, RowError

_NUMBER = r"[-+]?[\d.]+([eE][-+]?\d+)?"
_WORD = r"[^\W\d]{2,}\W?"
_SUMMARY = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt(summe|ergebnis)?|ergebnis"
    r"|mean|average|count|合計|合计|итого):?|(n|rows|events|records|spikes) ?[:=]",
    re.IGNORECASE,
)
_COUNTED = re.compile(r"(rows|lines|records|entries|events|spikes|edges|items)\W?", re.IGNORECASE)
_OTHER_SIGN = r";+|!+|--+|\*+|/\*+"  # of the comments of other programs
_COMPARED = 50  # rows and columns
_MOST_SUMMARIES = 4  # rows at the foot of a table

Doubt = tuple[int, str]  # a row, and what is odd about it


def _text(frame: pd.DataFrame, rows: slice) -> list[list[str]]:
    return [
        [str(cell).strip() for cell in row] for row in frame.iloc[rows, :_COMPARED].to_numpy(object)
    ]


def _is_rare(frame: pd.DataFrame, row: int, place: int) -> bool:
    """Return whether no other row has this cell in this column."""
    return np.count_nonzero(frame.iloc[:, place] == frame.iloc[row, place]) == 1


def _summaries(frame: pd.DataFrame) -> Iterator[Doubt]:
    """Yield the last rows that begin with a word such as "Total"."""
    last = _text(frame, slice(max(len(frame) - _MOST_SUMMARIES, 1), None))
    for row, cells in enumerate(last, len(frame) - len(last)):
        place, word = next(((k, cell) for k, cell in enumerate(cells) if cell), (0, ""))
        if _SUMMARY.fullmatch(word) and _is_rare(frame, row, place):
            yield row, f"it begins with {word!r}"


def _sentences(frame: pd.DataFrame) -> Iterator[Doubt]:
    """Yield a first or last line of words that spaces have split into cells."""
    if len(frame) <= 2:
        return
    ends = ((0, slice(1, _COMPARED)), (len(frame) - 1, slice(-_COMPARED, -1)))
    for row, others in ends:
        (cells,) = _text(frame, slice(row, row + 1))
        columns = zip(*_text(frame, others), strict=True)
        for place, (cell, column) in enumerate(zip(cells, columns, strict=True)):
            if not re.fullmatch(_WORD, cell) or cell in (*MISSING, "inf", "Inf"):
                continue
            # In a short file the other end is among these, and may be a remark too.
            numbers = [bool(re.fullmatch(_NUMBER, neighbour)) for neighbour in column]
            if sum(numbers) > 1 and all(numbers[1:] if row else numbers[:-1]):
                yield row, f"it has {cell[:40]!r} where the others have numbers"
            count = cells[place - 1] if place else ""
            plural = count == str(len(frame) - 1) and re.fullmatch(r"\w{3,}s", cell)
            counts = count.isdigit() and (_COUNTED.fullmatch(cell) or plural)
            if counts and _is_rare(frame, row, place):
                yield row, f"it says '{count:.20} {cell:.40}'"


def _other_signs(frame: pd.DataFrame) -> Iterator[Doubt]:
    """Yield the first row whose first cell is another program's sign for a comment."""
    first = frame.iloc[:, 0]
    if first.dtype.kind == "O":
        codes, distinct = pd.factorize(first)
        signs = np.asarray(distinct.astype(str).str.fullmatch(_OTHER_SIGN), bool)
        if signs.any() and not signs.all():
            row = int(signs[codes].argmax())
            yield row, f"it begins with {first.iloc[row]!r:.20}"


def check_remarks(frame: pd.DataFrame, separator: str | None) -> None:
    """Refuse the first row that may be a remark."""
    finders = [_summaries, _sentences, _other_signs] if separator == " " else [_summaries]
    for find in finders:
        for row, reason in find(frame):
            raise RowError(
                f"The row at {{where}} may be an event or a remark: {reason}. Begin a remark "
                "with #, or pass comments=False to read it as an event.",
                row,
            )
