"""A file or a frame, as the columns that a reader asks for."""

import os
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from hawkes_ppl.errors import check_choice, listing, warn
from hawkes_ppl.events import numbers
from hawkes_ppl.events.columns import RowError, refuse_rows, stripped
from hawkes_ppl.events.io.comments import check_labels, check_signed_rows
from hawkes_ppl.events.io.formats import load
from hawkes_ppl.events.io.header import plain
from hawkes_ppl.events.io.loaded import TEXT, Wanted, position
from hawkes_ppl.events.io.other_rows import AROUND, without_empty_rows_and_headers
from hawkes_ppl.events.io.remarks import check_remarks
from hawkes_ppl.events.io.sources import is_file, name_of
from hawkes_ppl.events.states import bin_states
from hawkes_ppl.events.write import as_written

_INTEGER = "0|-?[1-9][0-9]*"
_SKIPPED = {
    "title": "title row",
    "comment": "comment",
    "header": "repeated header",
    "empty": "empty row",
    "ruler": "ruler",
    "footer": "footer",
}


class Table:
    """A file or a frame, which finds its columns and can say where a row is."""

    def __init__(self, source: Any, wanted: Wanted) -> None:
        dialect = wanted.dialect
        check_choice("decimal", dialect.decimal, [None, ".", ","])
        check_choice("header", dialect.header, [None, True, False])
        check_choice("comments", dialect.comments, [None, True, False])
        wanted = wanted._replace(columns=tuple(name for name in wanted.columns if name is not None))
        self.name = name_of(source) if is_file(source) else "The table"
        self.decimal = dialect.decimal
        self.loaded = load(source, wanted)
        self.is_text = self.loaded.is_text
        self.frame = self.loaded.frame
        self.has_comments = dialect.comments is not False and self.loaded.separator is not None
        self.skipped = Counter(self.loaded.skipped)
        self._first_wanted = wanted.columns[:1]
        if self.is_text and self.loaded.place in ("line", "row") and self.frame.shape[1]:
            self._keep_events(wanted)

    def _keep_events(self, wanted: Wanted) -> None:
        """Remove the rows that hold no event, and refuse those that may or may not."""
        self.frame = without_empty_rows_and_headers(self.frame, self.skipped)
        time = self.place(wanted.columns[0]) if wanted.columns else None
        try:
            if time and wanted.dialect.comments is None and self.loaded.has_signs:
                first = pd.Index(self.frame.iloc[:, 0])
                check_signed_rows(first, self.loaded.separator, self.name)
            if wanted.dialect.comments is not False:
                check_remarks(self.frame, self.loaded.separator)
        except RowError as error:
            raise self.located(error) from None

    def where(self, row: int) -> str:
        """Return a row's line or label."""
        name = "the table" if self.name == "The table" else self.name
        return f"{self.loaded.place} {self.frame.index[row % len(self.frame)]} of {name}"

    def located(self, error: RowError) -> ValueError:
        """Return the error, with the place of its row."""
        return ValueError(error.template.replace("{where}", self.where(error.row)))

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence that counts the rows which were not read as events, if there are any."""
        kinds = [
            f"{count:,} {_SKIPPED[kind]}{'s' if count > 1 else ''}"
            for kind, count in self.skipped.items()
            if count
        ]
        if not kinds:
            return ()
        name = "the table" if self.name == "The table" else os.path.basename(self.name)
        return (f"In {name}, these were not read as events: {', '.join(kinds)}.",)

    @cached_property
    def _plain_names(self) -> list[str]:
        return list(map(plain, self.frame.columns))

    def has(self, name: Hashable) -> bool:
        return name is not None and plain(name) in self._plain_names

    def check_one_column(self) -> None:
        """Refuse a table that has several, where no column of times was named."""
        if self.frame.shape[1] > 1:
            raise ValueError(
                f"{self.name} has the columns {listing(self.frame.columns)}. Name that of the "
                "times with time= (on the command line, --time). If each holds the times of one "
                "type, pass type_per='column'."
            )

    def place(self, name: Hashable) -> int | None:
        """Return the position of a column, found by its name or else by its number."""
        names = self.frame.columns.tolist()
        sought = plain(name)
        matches = [k for k, candidate in enumerate(names) if candidate == name] or [
            k for k, candidate in enumerate(self._plain_names) if candidate == sought
        ]
        if len(matches) > 1:
            raise ValueError(f"{self.name} has {len(matches)} columns named {name!r}. Rename one.")
        # A single column with no header holds the times, whatever they were called.
        only = self.is_text and names == [0] and name in self._first_wanted
        number = 0 if only else position(name)
        return next(iter(matches), number if number is not None and number < len(names) else None)

    def column(self, name: Hashable) -> pd.Index:
        place = self.place(name)
        names = list(self.frame.columns)
        if place is not None:
            return self.column_at(place)
        if name is not None and name in self.frame.index.names:
            return self.frame.index.get_level_values(name)
        if self.is_text and names == list(range(len(names))):
            raise ValueError(
                f"{self.name} has no column {name!r}, and seems to have no header. Give the "
                f"columns by their numbers, from 0 to {len(names) - 1}, as in time=0."
            )
        raise ValueError(f"{self.name} has no column {name!r}. Its columns are {listing(names)}.")

    def column_at(self, place: int) -> pd.Index:
        """Return a column by its position. Text loses the spaces around it."""
        if place in self.loaded.broken:
            row, what = self.loaded.broken[place]
            raise ValueError(
                f"The column {self.frame.columns[place]!r} holds {what} at row {row} of "
                f"{self.name}. Correct the cell, and save the workbook from a spreadsheet program."
            )
        column = pd.Index(self.frame.iloc[:, place], tupleize_cols=False, copy=False)
        return (
            _tidy(column) if self.is_text and isinstance(column.dtype, pd.StringDtype) else column
        )

    def figures(self, name: Hashable) -> pd.Index:
        """Return a column, in Python's spelling if it is numbers as text."""
        return self.figures_and_values(name)[0]

    def figures_and_values(self, name: Hashable) -> tuple[pd.Index, pd.Index | None]:
        """Return a column as `figures` does, and its values if finding the spelling read them."""
        column = self.column(name)
        marks = (self.decimal, self.loaded.separator)
        if column.inferred_type != "string" or column.hasnans or not numbers.is_numeric(column):
            return column, None
        values = numbers.as_plain_numbers(column, *marks)
        return numbers.with_points(column, *marks) if values is None else column, values

    def numbers(self, names: Sequence[Hashable]) -> np.ndarray:
        """Return some columns side by side, as finite numbers that are not negative."""
        columns = [self.figures(name) for name in names]
        for column in columns:
            values = np.asarray(pd.to_numeric(column, errors="coerce"), float)
            sound = np.isfinite(values) & (values >= 0)
            refuse_rows(~sound, column, "A jump is not a number of 0 or more", "Correct the row.")
        return np.array([column.to_numpy(object) for column in columns], float).T

    def states(self, name: Hashable, bins: Any, known: Iterable[Hashable]) -> pd.Index:
        """Return a column of states, or of numbers that `bins` divides into states."""
        if bins is not None:
            return pd.Index(bin_states(self.figures(name), bins))
        (column,) = self.labels([name], known)
        return column.astype(object) if self.is_text else column

    def spelled_like(self, label: Any, column: pd.Index) -> Any:
        """Convert a label to the form of the file's column, since a command line gives text."""
        if not self.is_text or not isinstance(label, str):
            return label
        whole = re.fullmatch(_INTEGER, label) and all(
            isinstance(value, int) for value in column.unique()
        )
        return int(label) if whole else label

    def labels(self, names: Iterable[Hashable], known: Iterable[Hashable]) -> list[pd.Index]:
        """Return columns of labels. Text becomes a known label, or an integer if all of it can."""
        columns = [self.column(name) for name in names]
        if not self.is_text:
            return columns
        parts = [(codes, list(map(as_label, texts))) for codes, texts in map(_distinct, columns)]
        written = list(dict.fromkeys(text for _, texts in parts for text in texts if text))
        lookup: dict[str, Hashable] = {normalize("NFC", str(label)): label for label in known}
        new = [text for text in written if text not in lookup]
        self._warn_of_spelling(new, list(lookup))
        if self.has_comments:
            check_labels(new, {*written, *lookup}, self.name)
        # A table with a missing value turns its integers into 1.0 and 2.0.
        whole = any(
            all(re.fullmatch(f"({_INTEGER}){end}", text) for text in written)
            for end in ("", r"\.0")
        )
        if whole and not any(isinstance(label, str) for label in lookup.values()):
            lookup = {text: int(text.removesuffix(".0")) for text in written} | lookup
        encoded = []
        for codes, texts in parts:
            labels = [lookup.get(text, text or None) for text in texts]
            places, distinct = pd.factorize(pd.Index(labels, dtype=object, tupleize_cols=False))
            codes = codes if np.array_equal(places, np.arange(len(places))) else places[codes]
            encoded.append(
                pd.CategoricalIndex(pd.Categorical.from_codes(codes, distinct, validate=False))
            )
        return encoded

    def _warn_of_spelling(self, labels: list[str], known: list[str]) -> None:
        """Warn of new labels whose spelling rests on a guess, or that look like others."""
        doubtful = self.loaded.guess and [label for label in labels if not label.isascii()]
        if doubtful:
            warn(
                f"{self.name} is not UTF-8, and was read as {self.loaded.guess}. If the label "
                f"{listing(doubtful, 3)} is misspelled, name the right code page with encoding."
            )
        first = {_likeness(label): label for label in known}
        for label in labels:
            lookalike = first.setdefault(_likeness(label), label)
            if lookalike != label:
                warn(
                    f"{self.name} leads to the labels {lookalike!r} and {label!r}, which are kept "
                    "apart. If they mean the same, spell them alike; if not, list both in labels."
                )
                break


def _distinct(column: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Return each row's position among the distinct texts, and those."""
    if isinstance(column, pd.CategoricalIndex):
        return column.codes, _tidy(column.categories.astype(TEXT))
    return pd.factorize(column)


def _likeness(label: str) -> str:
    return normalize("NFKC", label).casefold().rstrip(".") or label


def as_label(text: str) -> str:
    """Remove the apostrophe that kept a cell text, and put each accent in its normal form."""
    return normalize("NFC", as_written(text))


def _tidy(column: pd.Index) -> pd.Index:
    """Remove the spaces around each cell, and the ="..." that keeps it text in a spreadsheet."""
    column = stripped(column, AROUND)
    wrapped = len(column) and column[0].startswith('="')
    return column.str.replace(r'^="(.*)"$', r"\1", regex=True) if wrapped else column
