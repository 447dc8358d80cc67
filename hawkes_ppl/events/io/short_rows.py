"""Rows that lack a cell, in a table whose separator is a run of spaces.

Splitting such a row would move its later cells to the left. The whole rows show where they belong.
"""

import re
from collections.abc import Iterable
from itertools import pairwise

from hawkes_ppl.events.io.loaded import Row

Span = tuple[int, int]  # of characters in a line


def _spans(line: str) -> list[Span]:
    return [word.span() for word in re.finditer(r"\S+", line.expandtabs())]


class Spacing:
    """Where the columns stand in some lines, if they are aligned or are one space apart."""

    def __init__(self, lines: Iterable[str], width: int) -> None:
        whole = [line for line in lines if '"' not in line and len(line.split()) == width]
        if len(whole) == 1:  # a header alone may have names of several words
            whole = []
        self.width = width
        self.is_single = {line.rstrip().count(" ") for line in whole} == {width - 1}
        columns = zip(*map(_spans, whole), strict=True)
        spans = [
            (min(low for low, _ in cells), max(high for _, high in cells)) for cells in columns
        ]
        is_aligned = all(high < next_low for (_, high), (next_low, _) in pairwise(spans))
        self.spans = spans if is_aligned else []

    def placed(self, line: str) -> Row | None:
        """Return a short line's cells with the empty ones, or None if nothing shows those."""
        if self.is_single:
            row = line.rstrip().split(" ")
            return row if len(row) <= self.width else None
        row = [""] * self.width
        last = -1
        for (low, high), cell in zip(_spans(line), line.split(), strict=True):
            under = [k for k, span in enumerate(self.spans) if low < span[1] and span[0] < high]
            if len(under) != 1 or under[0] <= last:
                return None
            last = under[0]
            row[last] = cell
        return row
