"""What a reader of one format is asked for, and what it returns."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import pandas as pd

from hawkes_ppl.events.io import limits

Row = list[str]

TEXT = pd.StringDtype("pyarrow")


class EmptyFileError(ValueError):
    """A file with nothing in it."""


class Dialect(NamedTuple):
    """What a user has said about how a file is written. See `read_events`."""

    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | int | None = None
    separator: str | None = None
    comments: bool | None = None

    def of_another_file(self) -> "Dialect":
        """Return what holds for a second file too, such as that of the gaps."""
        return Dialect(self.encoding, self.decimal)


def position(column: Hashable) -> int | None:
    """Return a column's number from 0, which a command line gives as text."""
    digits = isinstance(column, str) and column.isascii() and column.isdigit()
    return int(column) if digits or (isinstance(column, int) and column >= 0) else None  # type: ignore[call-overload]


class Wanted(NamedTuple):
    """What the reader was asked for.

    Attributes:
        columns: Names or positions. That of the times comes first.
        labels: Those that hold labels.
        parsed: Whether the times may come back parsed, since they are spelled in no special way.
        uneven: Whether each column is a list of times, which may end early.
    """

    columns: tuple[Hashable, ...]
    dialect: Dialect = Dialect()
    labels: tuple[Hashable, ...] = ()
    parsed: bool = False
    uneven: bool = False

    @property
    def names(self) -> list[str]:
        """The columns that are given by name, and not by position."""
        return [
            column
            for column in self.columns
            if isinstance(column, str) and position(column) is None
        ]


class Loaded(NamedTuple):
    """A table, and how it was read.

    Attributes:
        place: What its index counts.
        is_text: Whether its cells were written as text. Plain times may be parsed even so.
        guess: The code page, if that was a guess.
        skipped: The numbers of rows that hold no event, by their kind.
        broken: By column, the first row whose cell holds a spreadsheet's error, and what it holds.
        has_signs: False if no row begins with the sign of a comment.
    """

    frame: pd.DataFrame
    place: str = "row"
    is_text: bool = False
    separator: str | None = None
    guess: str | None = None
    skipped: Mapping[str, int] = Counter()
    broken: Mapping[int, tuple[int, str]] = {}
    has_signs: bool = True


def text_frame(
    columns: Iterable[Iterable[str]], names: list[Hashable], index: Iterable[int]
) -> pd.DataFrame:
    """Build a table of text from its columns."""
    import pyarrow as pa

    arrays = (pd.arrays.ArrowStringArray(pa.array(cells, pa.large_string())) for cells in columns)
    return pd.DataFrame(dict(enumerate(arrays)), pd.Index(index, int)).set_axis(names, axis=1)


def as_frame(records: Iterable[tuple[int, Row]], names: list[Hashable], name: str) -> pd.DataFrame:
    """Build a table, filling short rows with empty cells. Refuse a cell beyond the header."""
    lines = []
    rows = []
    width = len(names)
    for line, row in records:
        if len(row) > width and any(cell.strip() for cell in row[width:]):
            raise ValueError(
                f"{name} is not a regular table: line {line} has {len(row)} cells, and the header "
                f"{width} (the line ends in {row[-1][:40]!r}). Put a cell that holds the "
                "separator, such as a number with a decimal comma, in quotes."
            )
        lines.append(line)
        rows.append(row)
    limits.check_cells(len(rows), width, sum(map(len, rows)), name)
    rows = [row if len(row) == width else (row + [""] * width)[:width] for row in rows]
    return text_frame(zip(*rows, strict=True) if rows else [()] * width, names, lines)
