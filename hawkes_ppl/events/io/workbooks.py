"""Excel and OpenDocument workbooks, as tables of text."""

import datetime
import html
import io
import posixpath
import re
import zipfile
from collections import Counter
from typing import Any

from hawkes_ppl.errors import listing
from hawkes_ppl.events.io import limits
from hawkes_ppl.events.io.comments import is_comment
from hawkes_ppl.events.io.header import TOP_ROWS, above, find_top, time_place
from hawkes_ppl.events.io.loaded import Loaded, Row, Wanted, as_frame
from hawkes_ppl.events.io.sources import DAMAGE

Broken = dict[tuple[int, int], str]  # by row and column from 0, what a cell holds

_CELL = re.compile(rb"<(?:\w+:)?c (?=[^>]*[^/]>)([^>]*)>(.*?)</(?:\w+:)?c>", re.DOTALL)
_ADDRESS = re.compile(rb' r="([A-Z]{1,3})(\d{1,9})"')


def _cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e19:
        return str(int(value))
    return "" if value is None else str(value)


def _column(letters: bytes) -> int:
    """Return the position from 0 of a column such as AB."""
    return sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(reversed(letters))) - 1


def _attributes(xml: bytes, tag: str) -> list[dict[str, str]]:
    tags = re.findall(rf"<(?:\w+:)?{tag} ([^>]*)>", xml.decode(errors="replace"))
    return [
        {name: html.unescape(value) for name, value in re.findall(r'(\w+)="([^"]*)"', inside)}
        for inside in tags
    ]


def _sheet_xml(archive: zipfile.ZipFile, sheet: str) -> bytes:
    """Return the XML of a sheet of an .xlsx file, and nothing for another format."""
    if "xl/workbook.xml" not in archive.namelist():
        return b""
    sheets = {
        entry["name"]: entry["id"]
        for entry in _attributes(archive.read("xl/workbook.xml"), "sheet")
    }
    links = _attributes(archive.read("xl/_rels/workbook.xml.rels"), "Relationship")
    target = {link["Id"]: link["Target"] for link in links}[sheets[sheet]]
    return archive.read(posixpath.join("xl", target).lstrip("/"))


def _inspect(xml: bytes, name: str) -> Broken:
    """Check a sheet's extent, and return its errors and formulas without values.

    Calamine would give both as empty cells.
    """
    rows = columns = filled = 0
    broken = {}
    for cell in _CELL.finditer(xml):
        address = _ADDRESS.search(b" " + cell[1])
        if not address:
            continue
        row = int(address[2]) - 1
        column = _column(address[1])
        rows = max(rows, row + 1)
        columns = max(columns, column + 1)
        filled = filled + 1
        if b't="e"' in cell[1] or re.match(rb"\s*<(\w+:)?f[ />]", cell[2]):
            value = re.search(rb"<(?:\w+:)?v>([^<]+)<", cell[2])
            if b't="e"' in cell[1]:
                broken[row, column] = (
                    f"the error {value[1].decode(errors='replace') if value else ''}"
                )
            elif not value and b't="str"' not in cell[1]:  # a formula may give empty text
                broken[row, column] = "a formula with no stored value"
    limits.check_cells(rows, columns, filled, name)
    return broken


def _sheets(content: bytes, name: str, sheet: Any) -> tuple[dict[str, Any], list[str]]:
    """Return the rows and the broken cells of the wanted sheets, and the names of all."""
    from python_calamine import CalamineError, CalamineWorkbook

    sheets = {}
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [
            title for k, title in enumerate(book.sheet_names) if sheet in (None, k, str(k), title)
        ]
        for title in [sheet] if sheet in names else names:
            zipped = content.startswith(b"PK")
            xml = _sheet_xml(zipfile.ZipFile(io.BytesIO(content)), title) if zipped else b""
            broken = _inspect(xml, name)
            values = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            sheets[title] = _with_broken([list(map(_cell, row)) for row in values], broken), broken
    except (CalamineError, KeyError, *DAMAGE) as error:
        raise ValueError(f"{name} does not open as a workbook ({error}). Save it again.") from None
    filled = {title: (rows, broken) for title, (rows, broken) in sheets.items() if rows}
    return filled, book.sheet_names


def _with_broken(rows: list[Row], broken: Broken) -> list[Row]:
    """Fill the broken cells, so that their rows do not pass for empty ones."""
    for row, column in broken:
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = "#VALUE!"
    return rows


def read_workbook(content: bytes, name: str, wanted: Wanted) -> Loaded:
    """Read the sheet that has the wanted columns."""
    sheets, names = _sheets(content, name, wanted.dialect.sheet)
    header = wanted.dialect.header
    told = wanted.dialect.comments
    tops = {title: find_top(rows[:TOP_ROWS], wanted, header) for title, (rows, _) in sheets.items()}
    most = max((top.matches for top in tops.values()), default=0)
    best = [title for title, top in tops.items() if top.matches == most]
    if len(best) != 1:
        raise ValueError(
            f"{len(best)} sheets of {name} could hold the events. Pick one of {listing(names)} "
            "with sheet."
        )
    top = tops[best[0]]
    rows, broken = sheets[best[0]]
    body = dict(enumerate(rows[top.skip :], top.skip + 1))
    time = time_place(top, wanted)
    kept = {k: row for k, row in body.items() if not is_comment(row, time, told=told)}
    skipped = above(rows, top) + Counter(comment=len(body) - len(kept))
    firsts = {
        column: (row + 1, what)
        for (row, column), what in sorted(broken.items(), reverse=True)
        if row + 1 in kept
    }
    return Loaded(
        as_frame(kept.items(), top.names, name), "row", True, skipped=skipped, broken=firsts
    )
