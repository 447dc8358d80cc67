"""Times that come apart for each type: in a column, a row or a file, as spike trains do."""

import glob
import os
import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hawkes_ppl.errors import check_choice, listing
from hawkes_ppl.events.columns import MISSING
from hawkes_ppl.events.io.comments import is_comment
from hawkes_ppl.events.io.decoding import decode
from hawkes_ppl.events.io.header import is_time_like
from hawkes_ppl.events.io.loaded import Dialect, EmptyFileError, Loaded, Wanted, text_frame
from hawkes_ppl.events.io.separators import given_separator
from hawkes_ppl.events.io.sources import files_in, is_file, is_folder, name_of, read_content
from hawkes_ppl.events.io.table import Table

TYPE = "(type)"
TIME = "(time)"

Part = tuple[Hashable, dict[Hashable, Any], Callable[[int], str]]  # a label, columns, rows' places


class Stacked(Table):
    """The parts of several types, one below the other, with each row's type in the column TYPE."""

    def __init__(self, parts: list[Part], name: str, like: list[Loaded], dialect: Dialect) -> None:
        names = [label for label, *_ in parts]
        if len(set(names)) < len(names):
            repeated = listing(label for label, count in Counter(names).items() if count > 1)
            raise ValueError(f"{name} has the type {repeated} more than once. Rename one.")
        for label, own, place in parts:
            if TIME in own:
                _check_padding(label, own[TIME], place)
        whole = all(re.fullmatch("0|[1-9][0-9]*", str(label)) for label in names)
        self.types = tuple(int(str(label)) if whole else label for label in names)
        frames = [pd.DataFrame({key: x.array for key, x in own.items()}) for _, own, _ in parts]
        sizes = list(map(len, frames))
        self.frame = pd.concat([x for x in frames if len(x)] or frames[:1], ignore_index=True)
        self._codes = np.repeat(np.arange(len(parts)), sizes)
        self._firsts = np.cumsum(sizes) - sizes
        self._places = [place for *_, place in parts]
        self.name = name
        self.decimal = dialect.decimal
        self.loaded = like[0]._replace(broken={})
        self.is_text = all(each.is_text for each in like)
        self.has_comments = False
        self.skipped = sum((Counter(each.skipped) for each in like), Counter[str]())

    def where(self, row: int) -> str:
        part = self._codes[row := row % len(self.frame)]
        return self._places[part](row - self._firsts[part])

    def labels(self, names: Any, known: Any) -> list[pd.Index]:
        spelled = {str(label): label for label in known}
        own = pd.Index(
            [spelled.get(str(x), x) for x in self.types], dtype=object, tupleize_cols=False
        )
        types = pd.CategoricalIndex(pd.Categorical.from_codes(self._codes, own))
        others = iter(super().labels([name for name in names if name != TYPE], known))
        return [types if name == TYPE else next(others) for name in names]


def _numbers_rows(column: pd.Index) -> bool:
    """Return whether a column is the rows' numbers, as pandas and R write them."""
    values = pd.to_numeric(column, errors="coerce")
    return any(np.array_equal(values, first + np.arange(len(column))) for first in (0, 1))


def _check_padding(label: Hashable, times: pd.Index, place: Callable[[int], str]) -> None:
    """Refuse rising times that end in zeros, or in −1, with which a matrix may be padded."""
    if len(times) < 2 or not re.fullmatch(
        r"-?0|-[19]+", re.sub(r"\.0*(e\+0+)?$", "", str(times[-1]))
    ):
        return
    values = np.asarray(pd.to_numeric(times, errors="coerce"), float)
    count = len(values) - int(np.argmax(values[::-1] != values[-1]))
    if (
        count < len(values)
        and values[count - 1] > values[-1]
        and np.all(np.diff(values[:count]) >= 0)
    ):
        raise ValueError(
            f"The times of {label!r} rise, and then fall to {values[-1]:g} at {place(count)}. That "
            "may be padding or an event. Replace padding with NaN, or else sort the times."
        )


def _columns(source: Any, chosen: Any, others: list[Hashable], dialect: Dialect) -> Stacked:
    chosen = [] if chosen is None else chosen if isinstance(chosen, list) else [chosen]
    if isinstance(source, Mapping):  # whose columns may differ in length
        source = {key: pd.Series(np.asarray(values, object)) for key, values in source.items()}
    table = Table(source, Wanted((*chosen, *others) if chosen else (), dialect, uneven=True))
    shared = {name: table.column(name) for name in others}
    for name in chosen:
        table.column(name)
    taken = set(map(table.place, others))
    names = table.frame.columns.tolist()
    if names[:1] == [""] and _numbers_rows(table.column_at(0)):
        taken.add(0)
    places = [k for k in range(len(names)) if k not in taken]

    def part(place: Any) -> Part:
        column = table.column_at(place)
        label = names[place]
        rows = np.flatnonzero(~(column.isna() | column.isin(MISSING)))
        if label == "" and len(rows):
            raise ValueError(
                f"The column {place} of {table.name} has no name. Name it, or list the types' "
                "columns with time=."
            )
        own = {TIME: column[rows]} | {name: values[rows] for name, values in shared.items()}
        return label, own, lambda row: f"{table.where(rows[row])}, in the column {label!r}"

    parts = [x for x in map(part, map(table.place, chosen) if chosen else places) if x[0] != ""]
    if not parts:
        raise ValueError(f"{table.name} has no column of times. Check the other columns' names.")
    return Stacked(parts, table.name, [table.loaded._replace(skipped=table.skipped)], dialect)


def _rows(source: Any, dialect: Dialect) -> Stacked:
    if not is_file(source):
        raise ValueError("type_per='row' takes a text file. For arrays, leave it and time out.")
    name = name_of(source)
    parts = list[Part]()
    skipped = Counter[str]()
    text = decode(read_content(source), name, dialect.encoding, []).content.decode()
    lines = dict(enumerate(text.removesuffix("\n").split("\n"), 1))
    lines = {k: line for k, line in lines.items() if not is_comment([line], told=dialect.comments)}
    skipped["comment"] = text.removesuffix("\n").count("\n") + 1 - len(lines)
    body = "".join(lines.values())
    marks = ";\t|" if dialect.decimal == "," else ";\t|,"
    separator = given_separator(dialect.separator) or next((x for x in marks if x in body), " ")
    if separator == "," and not dialect.separator and re.search(r"\d +\d", body):
        raise ValueError(
            f"In {name}, commas or spaces may separate the times. Say which with separator=."
        )
    for number, line in lines.items():
        row = [
            cell.strip('" ')
            for cell in (line.split() if separator == " " else line.split(separator))
        ]
        named = bool(row and row[0] and not is_time_like(row[0]) and row[0] not in MISSING)
        times = [cell for cell in row[named:] if cell not in MISSING]
        own: dict[Hashable, Any] = {TIME: pd.Index(text_frame([times], [0], range(len(times)))[0])}
        place = f"line {number} of {name}"
        parts.append((row[0].rstrip(":") if named else len(parts), own, partial(_same, place)))
    if not parts:
        raise ValueError(f"{name} is empty. It needs a line for each type.")
    return Stacked(
        parts, name, [Loaded(pd.DataFrame(), "line", True, separator, None, skipped)], dialect
    )


def _same(place: str, row: int) -> str:
    return place


def _named_files(source: Any) -> dict[Hashable, Any]:
    if isinstance(source, Mapping):
        return dict(source)
    paths = source if isinstance(source, list | tuple) else None
    if paths is None and is_folder(source):
        paths = files_in(source, "*")
    elif paths is None and isinstance(source, str | os.PathLike):
        paths = sorted(glob.glob(os.path.expanduser(source)))
    if not paths or not all(map(is_file, paths)):
        raise ValueError(
            "type_per='file' takes a folder, a pattern such as 'cells/*.txt', a list of paths, or "
            f"a dict of them by type. No file was found in {source!r:.80}."
        )
    stems = [Path(re.sub(r"\.(gz|bz2|xz|zst|lz4|zip)$", "", name_of(x))).stem for x in paths]
    if len(set(stems)) < len(stems):
        raise ValueError("Several files have the same name. Pass a dict of them by type.")
    return dict(zip(stems, paths, strict=True))


def _files(source: Any, time: Any, others: list[Hashable], dialect: Dialect) -> Stacked:
    parts = list[Part]()
    loaded = []
    clocks = [0] if time is None else time if isinstance(time, list) else [time]
    names = [TIME, *others] if time is None else [*clocks, *others]
    for label, path in _named_files(source).items():
        try:
            table = Table(path, Wanted((*clocks, *others), dialect))
        except EmptyFileError:  # a type with no event
            parts.append((label, dict.fromkeys(names, pd.Index([], dtype=float)), str))
            continue
        if time is None:
            table.check_one_column()
        own = dict(zip(names, map(table.column, [*clocks, *others]), strict=True))
        parts.append((label, own, table.where))
        loaded.append(table.loaded._replace(frame=None, skipped=table.skipped))
    if len({each.is_text for each in loaded}) > 1:
        raise ValueError("Some of the files are text and some are not. Save them in one format.")
    return Stacked(parts, "the files", loaded or [Loaded(pd.DataFrame())], dialect)


def stacked(
    kind: str, source: Any, time: Any, others: list[Hashable], dialect: Dialect
) -> tuple[Stacked, list[Hashable]]:
    """Return the table of all types, and its columns of time."""
    check_choice("type_per", kind, ["column", "row", "file"])
    if kind == "row" and (time is not None or others):
        raise ValueError("With type_per='row' a line holds only times. Leave the columns out.")
    if kind == "file":
        clocks = [TIME] if time is None else time if isinstance(time, list) else [time]
        return _files(source, time, others, dialect), clocks
    return _rows(source, dialect) if kind == "row" else _columns(source, time, others, dialect), [
        TIME
    ]
