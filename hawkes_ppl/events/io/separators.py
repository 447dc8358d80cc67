"""The separator of delimited text, and its header.

It is the one that gives the header the wanted names, and otherwise one that gives regular rows.
"""

import csv
import re
from collections import Counter

from hawkes_ppl.errors import warn
from hawkes_ppl.events import numbers
from hawkes_ppl.events.io import limits
from hawkes_ppl.events.io.comments import SIGN, is_comment
from hawkes_ppl.events.io.header import Top, find_top, is_time_like
from hawkes_ppl.events.io.loaded import Row, Wanted, position

NONE = "\x1f"  # the separator of a table with one column

_SEPARATORS = ",;\t| "
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "none": NONE}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_DATE = r"\d\d?\.? [^\W\d]{3,}\.?,? (\d\d){1,2}\b|\d{4} [^\W\d]{3,}\.? \d|[\d ]+:\d\d|\d+ [ap]m"
_LONGEST_CELL = 100_000  # that `csv` takes, about


def given_separator(separator: str | None) -> str | None:
    """Check a user's separator."""
    mark = _NAMED.get(separator, separator) if isinstance(separator, str) else separator
    if mark is None or (isinstance(mark, str) and re.fullmatch(r"[\t\x1f !#-/:-@\[-`{-~]", mark)):
        return mark
    raise ValueError(f"separator must be one mark, 'tab', 'space' or 'none', not {separator!r}.")


def cells(line: str, separator: str) -> Row:
    """Split one line. A comment's sign stays with its first word."""
    sign = separator == " " and re.match(rf"\s*({SIGN})\s+(?=\S)", line)
    if sign:
        first, *rest = cells(line[sign.end() :].replace('"', "").lstrip("#%/ ") or "-", " ") or [""]
        return [f"{sign[1]} {first}", *rest]
    line = " ".join(line.split()) if separator == " " and '"' not in line else line
    if '"' not in line:
        return line.split(separator, limits.MOST_COLUMNS) if line else []
    try:
        line = line.strip() if separator == " " else line
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line[:_LONGEST_CELL]]


def _best(lines: list[str], wanted: Wanted) -> str:
    def score(separator: str) -> tuple[int, bool, bool, int]:
        rows = [cells(line, separator) for line in lines]
        # A space is in many a date, and a comma in many a number.
        rank = {" ": 0, ",": 1}.get(separator, 2)
        try:
            top = find_top(rows, wanted, header=True)
        except ValueError:  # which is raised again, if no other separator does better
            return len(wanted.names), False, False, rank
        widths = [len(row) for row in rows[top.skip - 1 :] if any(row) and not is_comment(row)]
        width, count = (Counter(widths[::-1]).most_common(1) or [(0, 0)])[0]
        regular = min(width, len(top.names)) > 1 and count > len(widths) / 2
        regular |= wanted.uneven and 1 < len(top.names) == max(widths, default=0)
        return top.matches, regular and separator != " ", regular, rank

    present = [mark for mark in _SEPARATORS if any(mark in line for line in lines)] or [NONE]
    scores = {separator: score(separator) for separator in {*present, ";"}}
    separator = max(
        (mark for mark in (*_SEPARATORS, NONE) if mark in scores), key=scores.__getitem__
    )
    if separator != " " or scores[" "][0] or any(map(position, wanted.columns)):
        return separator
    # Only the first column is wanted, and that may be a date with spaces in it.
    rows = [cells(line, " ") for line in lines]
    rows = [row for row in rows if row and is_time_like(row[0]) and not is_comment(row)]
    numbers_first = all(re.fullmatch(_NUMBER, row[0]) for row in rows)
    return (
        " " if numbers_first and not all(re.match(_DATE, " ".join(row)) for row in rows) else NONE
    )


def _check_one_reading(
    lines: list[str], separator: str, top: Top, wanted: Wanted, name: str
) -> None:
    """Warn of lines that may be one number each or several. Under a title, refuse them."""
    above = [line for line in lines[: top.skip] if line.strip()][-1:]
    body = [line.strip() for line in lines[top.skip :] if line.strip() and not is_comment([line])]
    if len(wanted.columns) > 1 or not body:
        return
    title = above[0].strip() if above and not is_comment(above) else None
    if separator == NONE:
        separator = " "
        pattern = rf"{_NUMBER}( \d{{3}}(\.\d*)?){{{max(body[0].count(' '), 1)}}}"
        if not all(re.fullmatch(pattern, line) for line in body):
            return
    elif separator not in (", " if title else ",") or wanted.names:
        return
    elif top.has_header and not (separator == "," and ", " in (title or "")):
        return  # the header shows the columns
    if not any(all(numbers.is_spelled(line, mark) for line in body) for mark in ".,"):
        return
    both = (
        f"In {name}, {body[0][:40]!r} may be one number, or several columns. Pass separator='none' "
        f"for one number, or separator={separator!r} for columns, which are then given by their "
        "numbers, as in time=0."
    )
    if title and separator not in title.replace(", ", ""):  # which may be that number's header
        raise ValueError(both)
    warn(f"{both} It was read as {'one number' if len(top.names) == 1 else 'columns'}.")


def layout(lines: list[str], wanted: Wanted, name: str) -> tuple[str, Top]:
    """Find the separator and the header, from the first lines."""
    told = given_separator(wanted.dialect.separator)
    declared = re.fullmatch(r'"?sep=([^"\w])"?', lines[0].strip(" "))
    if declared:
        lines = ["", *lines[1:]]
        told = told or given_separator(declared[1])
    separator = told or _best(lines, wanted)
    top = find_top([cells(line, separator) for line in lines], wanted, wanted.dialect.header)
    limits.check_width(len(top.names), name)
    separator = NONE if len(top.names) == 1 and not told else separator
    if not told and wanted.columns:
        _check_one_reading(lines, separator, top, wanted, name)
    return separator, top
