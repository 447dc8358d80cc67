"""A file or a frame, as the columns that a reader asks for."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from hawkes_ppl.errors import check_choice, listing, warn
from hawkes_ppl.events import numbers
from hawkes_ppl.events.columns import RowError, refuse_rows, stripped
from hawkes_ppl.events.io.decoding import is_file, name_of
from hawkes_ppl.events.io.formats import load
from hawkes_ppl.events.io.header import Wanted, plain, position
from hawkes_ppl.events.states import bin_states
from hawkes_ppl.events.write import as_written

_INTEGER = "0|-?[1-9][0-9]*"
_AROUND = " \t\n\u00a0\u202f\u3000\u200b\ufeff"


class Dialect(NamedTuple):
    """What a user has said about how a file is written. See `read_events`."""

    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | int | None = None


class Table:
    """A file or a frame, which finds its columns and can say where a row is."""

    def __init__(self, source: Any, columns: Iterable[Hashable], dialect: Dialect) -> None:
        check_choice("decimal", dialect.decimal, [None, ".", ","])
        check_choice("header", dialect.header, [None, True, False])
        wanted = Wanted(tuple(name for name in columns if name is not None), dialect.header)
        self.name = name_of(source) if is_file(source) else "The table"
        self.decimal = dialect.decimal
        self.loaded = load(source, wanted, dialect.encoding, dialect.sheet)
        self.is_text = self.loaded.is_text
        self.frame = _only_data(self.loaded.frame) if self.is_text else self.loaded.frame

    def located(self, error: RowError) -> ValueError:
        """Return the error, with its row's line or label."""
        name = "the table" if self.name == "The table" else self.name
        place = f"{self.loaded.place} {self.frame.index[error.row % len(self.frame)]} of {name}"
        return ValueError(error.template.replace("{where}", place))

    def has(self, name: Hashable) -> bool:
        return name is not None and plain(name) in map(plain, self.frame.columns)

    def place(self, name: Hashable) -> int | None:
        """Return the position of a column, found by its name or else by its number."""
        names = list(self.frame.columns)
        matches = [k for k, own in enumerate(names) if own == name] or [
            k for k, own in enumerate(names) if plain(own) == plain(name)
        ]
        if len(matches) > 1:
            raise ValueError(f"{self.name} has {len(matches)} columns named {name!r}. Rename one.")
        number = 0 if self.is_text and names == [0] else position(name)
        return next(iter(matches), number if number is not None and number < len(names) else None)

    def column(self, name: Hashable) -> pd.Index:
        place, names = self.place(name), list(self.frame.columns)
        if place is not None:
            column = pd.Index(self.frame.iloc[:, place], tupleize_cols=False)
            return _tidy(column) if self.is_text else column
        if name is not None and name in self.frame.index.names:
            return self.frame.index.get_level_values(name)
        if self.is_text and names == list(range(len(names))):
            raise ValueError(
                f"{self.name} has no column {name!r}, and seems to have no header. Give the "
                f"columns by their numbers, from 0 to {len(names) - 1}, as in time=0."
            )
        raise ValueError(f"{self.name} has no column {name!r}. Its columns are {listing(names)}.")

    def figures(self, name: Hashable) -> pd.Index:
        """Return a column, in Python's spelling if it is numbers as text."""
        return self.figures_and_values(name)[0]

    def figures_and_values(self, name: Hashable) -> tuple[pd.Index, pd.Index | None]:
        """Return a column as `figures` does, and its values if finding the spelling read them."""
        column, marks = self.column(name), (self.decimal, self.loaded.separator)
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
        whole = re.fullmatch(_INTEGER, label) and all(isinstance(x, int) for x in column.unique())
        return int(label) if whole else label

    def labels(self, names: Iterable[Hashable], known: Iterable[Hashable]) -> list[pd.Index]:
        """Return columns of labels. Text becomes a known label, or an integer if all of it can."""
        columns = [self.column(name) for name in names]
        if not self.is_text:
            return columns
        parts = [(codes, list(map(as_label, texts))) for codes, texts in map(pd.factorize, columns)]
        written = list(dict.fromkeys(text for _, texts in parts for text in texts if text))
        lookup: dict[str, Hashable] = {normalize("NFC", str(label)): label for label in known}
        self._warn_of_spelling([text for text in written if text not in lookup], list(lookup))
        # A table with a missing value turns its integers into 1.0 and 2.0.
        whole = any(
            all(re.fullmatch(f"({_INTEGER}){end}", x) for x in written) for end in ("", r"\.0")
        )
        if whole and not any(isinstance(label, str) for label in lookup.values()):
            lookup = {text: int(text.removesuffix(".0")) for text in written} | lookup
        found = []
        for codes, texts in parts:
            labels = [lookup.get(text, text or None) for text in texts]
            places, distinct = pd.factorize(pd.Index(labels, dtype=object, tupleize_cols=False))
            found.append(pd.CategoricalIndex(pd.Categorical.from_codes(places[codes], distinct)))
        return found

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
            if (other := first.setdefault(_likeness(label), label)) != label:
                warn(
                    f"{self.name} leads to the labels {other!r} and {label!r}, which are kept "
                    "apart. If they mean the same, spell them alike; if not, list both in labels."
                )
                break


def _likeness(label: str) -> str:
    return normalize("NFKC", label).casefold().rstrip(".") or label


def as_label(text: str) -> str:
    """Remove the apostrophe that kept a cell text, and put each accent in its normal form."""
    return normalize("NFC", as_written(text))


def _tidy(column: pd.Index) -> pd.Index:
    """Remove the spaces around each cell, and the ="..." that keeps it text in a spreadsheet."""
    column = stripped(column, _AROUND)
    wrapped = len(column) and column[0].startswith('="')
    return column.str.replace(r'^="(.*)"$', r"\1", regex=True) if wrapped else column


def _only_data(frame: pd.DataFrame) -> pd.DataFrame:
    """Remove empty rows, and the header where files that were joined repeat it."""
    dropped, first = [], stripped(frame.iloc[:, 0], _AROUND) if frame.shape[1] else None
    for cells in ([""] * frame.shape[1], list(frame.columns)):
        rows = frame
        for place, cell in enumerate(cells):
            column: Any = stripped(rows.iloc[:, place], _AROUND) if place else first
            same = np.asarray(column == cell, bool) if isinstance(cell, str) else np.zeros(0, bool)
            rows = rows[same] if same.any() else rows[:0]
        dropped += rows.index.tolist()
    return frame.drop(dropped) if dropped else frame
