"""Times that come apart for each type: in a column, a row or a file, as spike trains do."""

import glob
import os
import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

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


class Part(NamedTuple):
    """The rows of one type."""

    label: Hashable
    columns: dict[Hashable, Any]
    where: Callable[[int], str]  # a row's place in the source, for errors


def _as_list(names: Any, default: list[Hashable]) -> list[Hashable]:
    """Return one column's name, or several, as a list."""
    if names is None:
        return default
    return names if isinstance(names, list) else [names]


class Stacked(Table):
    """The parts of several types, one below the other, with each row's type in the column TYPE."""

    def __init__(self, parts: list[Part], name: str, like: list[Loaded], dialect: Dialect) -> None:
        names = [part.label for part in parts]
        if len(set(names)) < len(names):
            repeated = listing(label for label, count in Counter(names).items() if count > 1)
            raise ValueError(f"{name} has the type {repeated} more than once. Rename one.")
        for part in parts:
            if TIME in part.columns:
                _check_padding(part.label, part.columns[TIME], part.where)
        whole = all(re.fullmatch("0|[1-9][0-9]*", str(label)) for label in names)
        self.types = tuple(int(str(label)) if whole else label for label in names)
        frames = [
            pd.DataFrame({key: column.array for key, column in part.columns.items()})
            for part in parts
        ]
        sizes = list(map(len, frames))
        self.frame = pd.concat(
            [frame for frame in frames if len(frame)] or frames[:1], ignore_index=True
        )
        self._codes = np.repeat(np.arange(len(parts)), sizes)
        self._firsts = np.cumsum(sizes) - sizes
        self._places = [part.where for part in parts]
        self.name = name
        self.decimal = dialect.decimal
        self.loaded = like[0]._replace(broken={})
        self.is_text = all(loaded.is_text for loaded in like)
        self.has_comments = False
        self.skipped = sum((Counter(loaded.skipped) for loaded in like), Counter[str]())

    def where(self, row: int) -> str:
        row = row % len(self.frame)
        part = self._codes[row]
        return self._places[part](row - self._firsts[part])

    def labels(self, names: Any, known: Any) -> list[pd.Index]:
        spelled = {str(label): label for label in known}
        categories = pd.Index(
            [spelled.get(str(label), label) for label in self.types],
            dtype=object,
            tupleize_cols=False,
        )
        types = pd.CategoricalIndex(pd.Categorical.from_codes(self._codes, categories))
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
    chosen = _as_list(chosen, [])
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

    def part_at(place: Any) -> Part:
        column = table.column_at(place)
        label = names[place]
        rows = np.flatnonzero(~(column.isna() | column.isin(MISSING)))
        if label == "" and len(rows):
            raise ValueError(
                f"The column {place} of {table.name} has no name. Name it, or list the types' "
                "columns with time=."
            )
        columns = {TIME: column[rows]} | {name: values[rows] for name, values in shared.items()}
        return Part(
            label, columns, lambda row: f"{table.where(rows[row])}, in the column {label!r}"
        )

    every_part = map(part_at, map(table.place, chosen) if chosen else places)
    parts = [part for part in every_part if part.label != ""]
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
    separator = given_separator(dialect.separator) or next(
        (mark for mark in marks if mark in body), " "
    )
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
        times = [cell for cell in (row[1:] if named else row) if cell not in MISSING]
        column = pd.Index(text_frame([times], [0], range(len(times)))[0])
        label = row[0].rstrip(":") if named else len(parts)
        parts.append(Part(label, {TIME: column}, partial(_same, f"line {number} of {name}")))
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
    stems = [Path(re.sub(r"\.(gz|bz2|xz|zst|lz4|zip)$", "", name_of(path))).stem for path in paths]
    if len(set(stems)) < len(stems):
        raise ValueError("Several files have the same name. Pass a dict of them by type.")
    return dict(zip(stems, paths, strict=True))


def _files(source: Any, time: Any, others: list[Hashable], dialect: Dialect) -> Stacked:
    parts = list[Part]()
    loaded = []
    clocks = _as_list(time, [0])
    names = [TIME, *others] if time is None else [*clocks, *others]
    for label, path in _named_files(source).items():
        try:
            table = Table(path, Wanted((*clocks, *others), dialect))
        except EmptyFileError:  # a type with no event
            parts.append(Part(label, dict.fromkeys(names, pd.Index([], dtype=float)), str))
            continue
        if time is None:
            table.check_one_column()
        columns = dict(zip(names, map(table.column, [*clocks, *others]), strict=True))
        parts.append(Part(label, columns, table.where))
        loaded.append(table.loaded._replace(frame=None, skipped=table.skipped))
    if len({file.is_text for file in loaded}) > 1:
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
        return _files(source, time, others, dialect), _as_list(time, [TIME])
    if kind == "row":
        return _rows(source, dialect), [TIME]
    return _columns(source, time, others, dialect), [TIME]
