"""Delimited text as a table of text, indexed by line number."""

import csv
import re
from collections.abc import Hashable, Iterable, Iterator
from itertools import islice

import pandas as pd

from hawkes_ppl.events.io.header import (
    TOP_ROWS,
    Row,
    Top,
    Wanted,
    find_top,
    is_comment,
    plain,
    position,
)

_SEPARATORS = ",;\t| "
_NONE = "\x1f"  # the separator of a table with one column


def _is_numbers(line: str) -> bool:
    return bool(re.fullmatch(r"[-+.\deE\s]*|#.*", line)) and not re.search(r"\d-\d", line)


def _cells(line: str, separator: str) -> Row:
    if separator == " ":
        line = line.strip().removeprefix("# ")
    return next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])


def _layout(lines: list[str], wanted: Wanted) -> tuple[str, Top]:
    """Find the header, and the separator that gives it the wanted names or else regular rows."""
    told = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "))
    lines = ["", *lines[1:]] if told else lines

    def score(separator: str) -> tuple[int, bool, bool, int]:
        rows = [_cells(line, separator) for line in lines]
        top = find_top(rows, wanted._replace(header=True))
        body = rows[top.skip - 1 :]
        widths = [len(row) for row in body if any(row) and not is_comment(row)] or [0]
        regular = len(top.names) > 1 and widths.count(widths[0]) > len(widths) / 2
        # A space is in many a date, and a comma in many a number.
        rank = {" ": 0, ",": 1}.get(separator, 2)
        return top.matches, regular and separator != " ", regular, rank

    separator = told[1] if told else max(_SEPARATORS, key=score)
    if separator == " " and not score(" ")[0] and not any(map(position, wanted.columns)):
        separator = " " if all(map(_is_numbers, lines)) else _NONE
    top = find_top([_cells(line, separator) for line in lines], wanted)
    if len(top.names) == 1 and not told:
        return _NONE, top
    return separator, top


def time_place(top: Top, wanted: Wanted) -> int | None:
    """Return the position of the column of times."""
    first = wanted.columns[0] if wanted.columns else 0
    names = list(map(plain, top.names))
    return names.index(plain(first)) if plain(first) in names else position(first)


def _records(
    body: str, separator: str, first: int, time: int | None, width: int, name: str
) -> Iterator[tuple[int, Row]]:
    """Yield each row with its first line. Comments go first, since their quotes need not pair."""
    begins: list[int] = []
    mark = re.escape(separator)
    loose = re.compile(f'" +(?={mark}|$)' if separator != " " else '" +$')

    def lines() -> Iterator[str]:
        for number, line in enumerate(body.split("\n"), first):
            if not begins and line.lstrip().startswith(("#", "//")):
                cells = line.split() if separator == " " else _cells(line, separator)
                if is_comment(cells, time, width):
                    continue
            begins.append(number)
            line = line.strip() if separator == " " else line
            yield (loose.sub('"', line) if '" ' in line else line) + "\n"

    try:
        for row in csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=True):
            yield begins[0], row
            begins.clear()
    except csv.Error as error:
        raise ValueError(
            f"The row at line {begins[0]} of {name} has a quote that is not closed where its cell "
            f'ends ({error}). Close it, and write a quote inside a cell twice, as "".'
        ) from None


def as_frame(records: Iterable[tuple[int, Row]], names: list[Hashable], name: str) -> pd.DataFrame:
    """Build a table, filling short rows with empty cells. Refuse a cell beyond the header."""
    lines, rows, width = [], [], len(names)
    for line, row in records:
        if len(row) > width and any(cell.strip() for cell in row[width:]):
            raise ValueError(
                f"{name} is not a regular table: line {line} has {len(row)} cells, and the header "
                f"{width} (the line ends in {row[-1]!r}). Put a cell that holds the separator, "
                "such as a number with a decimal comma, in quotes."
            )
        lines.append(line)
        rows.append(row if len(row) == width else (row + [""] * width)[:width])
    return pd.DataFrame(rows, lines, range(width), dtype=str).set_axis(names, axis=1)


def _regular(content: bytes, offset: int, separator: str, top: Top) -> pd.DataFrame | None:
    """Read with Arrow's parser if every line is one whole row; otherwise return None."""
    import pyarrow as pa
    from pyarrow import csv as arrow

    def has(*parts: bytes) -> bool:
        return any(
            content.find(p[-1:], offset) >= 0 and content.find(p, offset - 1) >= 0 for p in parts
        )

    if separator == " " or has(b"\n#", b" #", b"\n//", b' "') or offset >= len(content):
        return None
    columns = list(map(str, range(len(top.names))))
    try:
        table = arrow.read_csv(
            pa.py_buffer(content)[offset:],
            arrow.ReadOptions(column_names=columns),
            arrow.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow.ConvertOptions(
                column_types=dict.fromkeys(columns, pa.large_string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != content.count(b"\n", offset, -1) + 1:
        return None
    if has(b'"') and content.count(b'"', offset) % 2:
        return None
    frame = table.to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow"))
    lines = pd.RangeIndex(top.skip + 1, top.skip + 1 + len(frame))
    return frame.set_axis(top.names, axis=1).set_axis(lines)


def read_delimited(content: bytes, name: str, wanted: Wanted) -> tuple[pd.DataFrame, str]:
    """Return the cells as they are written, and the separator."""
    lines = [found[0] for found in islice(re.finditer(rb"(?m)^(?!\Z).*$", content), TOP_ROWS)]
    separator, top = _layout([line.decode() for line in lines], wanted)
    offset = sum(len(line) + 1 for line in lines[: top.skip])
    frame = _regular(content, offset, separator, top)
    if frame is None:
        body, time = content[offset:].decode().removesuffix("\n"), time_place(top, wanted)
        records = _records(body, separator, top.skip + 1, time, len(top.names), name)
        frame = as_frame(records, top.names, name)
    return frame, separator
