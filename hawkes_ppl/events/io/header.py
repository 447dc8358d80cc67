"""Where a table begins: its header, below any title, or its first row if it has none."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from hawkes_ppl.events.columns import MISSING
from hawkes_ppl.events.io.comments import SIGN, is_comment
from hawkes_ppl.events.io.loaded import Row, Wanted, position
from hawkes_ppl.events.io.rulers import is_ruler

TOP_ROWS = 200  # in which the header must lie
_LONGEST_NAME = 1000  # characters that are compared, since a whole line may be tried as one name


class Top(NamedTuple):
    """The columns' names, and the number of rows before the data."""

    names: list[Hashable]
    skip: int
    matches: int  # of the wanted names

    @property
    def has_header(self) -> bool:
        """Whether the columns have names, and not just numbers."""
        return any(isinstance(name, str) for name in self.names)


def plain(name: Hashable) -> str:
    """Normalise a name: without its case, and with spaces, hyphens and underscores alike."""
    folded = (
        unicodedata.normalize("NFKC", str(name)[:_LONGEST_NAME]).casefold().strip("\ufeff\u200b")
    )
    return re.sub(r"[\s_-]+", " ", folded).strip()


def is_time_like(cell: str) -> bool:
    """Return whether a cell is a value, not a name: it has digits first, or in several groups."""
    return bool(re.match(r"[+-]?[.,]?\d", cell) or re.search(r"\d\D+\d", cell[:200]))


def _width(row: Row) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell), default=0)


def uncommented(row: Row) -> Row:
    """Remove a row's comment sign, since NumPy writes its header as a comment."""
    first = re.sub(rf"^{SIGN} *", "", row[0]) if row else ""
    return [first, *row[1:]] if first else row


def _is_remark(row: Row, time: int, wanted: Wanted) -> bool:
    """Return whether a row at the top is a comment, and so neither the header nor an event."""
    timed = time if is_time_like("".join(row[time : time + 1])) else None
    return is_comment(row, timed, told=wanted.dialect.comments or None)


def time_place(top: Top, wanted: Wanted) -> int | None:
    """Return the position of the column of times."""
    return place_of(top, wanted.columns[0] if wanted.columns else 0)


def place_of(top: Top, column: Hashable) -> int | None:
    """Return the position of a column."""
    names = list(map(plain, top.names))
    return names.index(plain(column)) if plain(column) in names else position(column)


def above(rows: Sequence[Row], top: Top) -> Counter[str]:
    """Count the rows above the header, or above the first event, by their kind."""

    def kind(row: Row) -> str:
        filled = [cell for cell in row if cell.strip()]
        if not filled:
            return "empty"
        if is_comment(filled):
            return "comment"
        return "ruler" if is_ruler("".join(row)) else "title"

    return Counter(map(kind, rows[: top.skip - top.has_header]))


def find_top(rows: Sequence[Row], wanted: Wanted, header: bool | None) -> Top:
    """Find the row with most of the wanted names; without names, the first of the usual width."""
    rows = [[cell.strip() for cell in row] for row in rows]
    time = (position(wanted.columns[0]) if wanted.columns else None) or 0
    filled = [k for k, row in enumerate(rows) if any(row) and not _is_remark(row, time, wanted)]
    if rows and "".join(rows[0]).startswith("%%MatrixMarket"):  # whose first row gives the sizes
        filled = filled[1:]
    usual = Counter(_width(rows[k]) for k in filled[::-1]).most_common(1)[0][0] if filled else 0
    if wanted.uneven:
        usual = max((_width(rows[k]) for k in filled if any(map(is_time_like, rows[k]))), default=0)
    names = set(map(plain, wanted.names)) if header is not False else set()

    digits = any(name[:1].isdigit() for name in names)

    def score(k: int) -> tuple[int, bool, bool]:
        cells = (
            cell
            for cell in [*rows[k], *uncommented(rows[k])[:1]]
            if names and (digits or not cell[:1].isdigit())
        )
        matches = len(names & set(map(plain, cells)))
        return matches, _width(rows[k]) >= usual, not is_comment(rows[k])

    best = max(range(len(rows)), key=score, default=0)
    if rows and score(best)[0]:
        best = _first_header(rows, best, wanted)
        exact = plain(rows[best][0]) in names
        return Top(list(rows[best] if exact else uncommented(rows[best])), best + 1, score(best)[0])
    if header is False:
        usual = 0
    # A narrow row that has a time is no title: it is an event with a cell missing.
    timed = {k for k in filled if is_time_like("".join(rows[k][time : time + 1]))}
    longest = 0
    if header is None and not names:
        longest = max((len(rows[k]) for k in timed), default=0)
    titles = {k for k in filled if k not in timed and _width(rows[k]) > longest > 0}
    starts = (k for k in filled if (_width(rows[k]) >= usual and k not in titles) or k in timed)
    first = next(starts, 0)
    if not rows or _is_header(rows[first], None if names or wanted.uneven else time, header):
        return Top(list(rows[first]) if rows else [], first + 1, 0)
    return Top(list(range(max(len(row) for row in rows[first:]))), first, 0)


def _first_header(rows: list[Row], best: int, wanted: Wanted) -> int:
    """Return the first header. Events above the best one must have their own, or are refused."""
    name = plain(wanted.columns[0])
    names = list(map(plain, rows[best]))
    for k, row in enumerate(rows[:best]):
        if is_comment(row) or not row:
            continue
        row_names = list(map(plain, row))
        if name in row_names and len(rows[k + 1]) == len(row):
            if is_time_like(rows[k + 1][row_names.index(name)]) and not is_time_like(row[-1]):
                return k
        elif (
            name in names
            and _width(row) == _width(rows[best]) > 1
            and is_time_like(row[names.index(name)])
        ):
            raise ValueError(
                f"Line {k + 1} ({', '.join(row):.80}) looks like an event, but stands above the "
                f"header in line {best + 1}. Move the header up or, if it is a title, begin it "
                "with #."
            )
    return best


def _is_header(row: Row, time: int | None, told: bool | None) -> bool:
    if told is not None:
        return told
    if len(row) > 1 and row == list(map(str, range(len(row)))):
        raise ValueError(
            f"The first row, {', '.join(row):.80}, may be an event or the columns' numbers. Say "
            "whether it is a header with header=True or header=False."
        )
    cells = row if time is None else row[time : time + 1]
    return not any(is_time_like(cell) or (cell in MISSING and time is not None) for cell in cells)
