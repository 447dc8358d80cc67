"""Where a table begins: its header, below any title, or its first row if it has none."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from hawkes_ppl.events.columns import MISSING

Row = list[str]

TOP_ROWS = 200  # in which the header must lie


class Wanted(NamedTuple):
    """What the reader was asked for."""

    columns: tuple[Hashable, ...]  # names or positions; that of the times comes first
    header: bool | None = None

    @property
    def names(self) -> list[str]:
        """The columns that are given by name, and not by position."""
        return [c for c in self.columns if isinstance(c, str) and position(c) is None]


class Top(NamedTuple):
    """The columns' names, and the number of rows before the data."""

    names: list[Hashable]
    skip: int
    matches: int  # of the wanted names


def position(column: Hashable) -> int | None:
    """Return a column's number from 0, which a command line gives as text."""
    digits = isinstance(column, str) and column.isascii() and column.isdigit()
    return int(column) if digits or (isinstance(column, int) and column >= 0) else None  # type: ignore[call-overload]


def plain(name: Hashable) -> str:
    """Normalise a name: without its case, and with spaces, hyphens and underscores alike."""
    folded = unicodedata.normalize("NFKC", str(name)).casefold().strip("\ufeff\u200b")
    return re.sub(r"[\s_-]+", " ", folded).strip()


def is_time_like(cell: str) -> bool:
    """Return whether a cell is a value, not a name: it has digits first, or in several groups."""
    return bool(re.match(r"[+-]?[.,]?\d", cell) or re.search(r"\d\D+\d", cell))


def is_comment(row: Row, time: int | None = None, width: int = 0) -> bool:
    """Return whether a row is a comment, which begins with # or //.

    A spreadsheet's error is none, nor is a whole row whose first cell is a label such as #general.
    """
    first = row[0].strip() if row else ""
    error = re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|#NV", first) or (set(first) == {"#"} and any(row[1:]))
    if error or not first.startswith(("#", "//")):
        return False
    return not (time and len(row) >= max(width, time + 1) and not re.match(r"(#+|//)\s", first))


def _width(row: Row) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell), default=0)


def _uncommented(row: Row) -> Row:
    """Remove a row's comment sign, since NumPy writes its header as a comment."""
    first = row[0].lstrip("#% ") if row else ""
    return [first, *row[1:]] if first else row


def find_top(rows: Sequence[Row], wanted: Wanted) -> Top:
    """Find the row with most of the wanted names; without names, the first of the usual width."""
    rows = [[cell.strip() for cell in row] for row in rows]
    filled = [k for k, row in enumerate(rows) if any(row) and not is_comment(row)]
    usual = Counter(_width(rows[k]) for k in filled[::-1]).most_common(1)[0][0] if filled else 0
    names = set(map(plain, wanted.names)) if wanted.header is not False else set()

    def score(k: int) -> tuple[int, bool, bool]:
        matches = len(names & set(map(plain, [*rows[k], *_uncommented(rows[k])[:1]])))
        return matches, _width(rows[k]) >= usual, not is_comment(rows[k])

    best = max(range(len(rows)), key=score, default=0)
    if rows and score(best)[0]:
        best = _first_header(rows, best, wanted)
        exact = plain(rows[best][0]) in names
        header = rows[best] if exact else _uncommented(rows[best])
        return Top(list(header), best + 1, score(best)[0])
    time = (position(wanted.columns[0]) if wanted.columns else None) or 0
    if wanted.header is False:
        usual = 0
    # A narrow row that has a time is no title: it is an event with a cell missing.
    timed = {k for k in filled if is_time_like("".join(rows[k][time : time + 1]))}
    first = next((k for k in filled if _width(rows[k]) >= usual or k in timed), 0)
    if not rows or _is_header(rows[first], time if not names else None, wanted.header):
        return Top(list(rows[first]) if rows else [], first + 1, 0)
    return Top(list(range(max(len(row) for row in rows[first:]))), first, 0)


def _first_header(rows: list[Row], best: int, wanted: Wanted) -> int:
    """Return the first header. Events above the best one must have their own, or are refused."""
    name, names = plain(wanted.columns[0]), list(map(plain, rows[best]))
    for k, row in enumerate(rows[:best]):
        if is_comment(row) or not row:
            continue
        if name in (own := list(map(plain, row))) and len(rows[k + 1]) == len(row):
            if is_time_like(rows[k + 1][own.index(name)]) and not is_time_like(row[-1]):
                return k
        elif (
            name in names
            and _width(row) == _width(rows[best]) > 1
            and is_time_like(row[names.index(name)])
        ):
            raise ValueError(
                f"Line {k + 1} ({', '.join(row)}) looks like an event, but stands above the header "
                f"in line {best + 1}. Move the header up or, if it is a title, begin it with #."
            )
    return best


def _is_header(row: Row, time: int | None, told: bool | None) -> bool:
    if told is not None:
        return told
    if len(row) > 1 and row == list(map(str, range(len(row)))):
        raise ValueError(
            f"The first row, {', '.join(row)}, may be an event or the columns' numbers. Say "
            "whether it is a header with header=True or header=False."
        )
    cells = row if time is None else row[time : time + 1]
    return not any(is_time_like(cell) or (cell in MISSING and time is not None) for cell in cells)
