"""A file or a frame, as the columns that a reader asks for."""

import os
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hawkes_ppl.errors import listing
from hawkes_ppl.events.columns import RowError, refuse_rows
from hawkes_ppl.events.states import bin_states
from hawkes_ppl.events.table import read_table
from hawkes_ppl.events.write import as_written

_INTEGER = "0|-?[1-9][0-9]*"


class Table:
    """A file or a frame, which finds its columns and can say where a row is."""

    def __init__(self, source: Any, encoding: str | None) -> None:
        self.is_file = isinstance(source, str | os.PathLike)
        if not self.is_file and not isinstance(source, pd.DataFrame | Mapping):
            raise TypeError(
                f"read_events takes a path or a DataFrame, not {type(source).__name__}. "
                "For arrays, use hp.Events(times, types)."
            )
        self.name = os.fspath(source) if self.is_file else "The table"
        self.frame = read_table(source, encoding) if self.is_file else pd.DataFrame(source)

    def located(self, error: RowError) -> ValueError:
        """The error, with its row's line or label."""
        label = self.frame.index[error.row]
        place = f"line {label} of {self.name}" if self.is_file else f"row {label} of the table"
        return ValueError(error.template.replace("{where}", place))

    def has(self, name: Hashable) -> bool:
        return name is not None and _plain(name) in map(_plain, self.frame.columns)

    def column(self, name: Hashable) -> pd.Index:
        names = list(self.frame.columns)
        matches = [k for k, own in enumerate(names) if own == name] or [
            k for k, own in enumerate(names) if _plain(own) == _plain(name)
        ]
        if len(matches) > 1:
            raise ValueError(f"{self.name} has {len(matches)} columns named {name!r}. Rename one.")
        if matches:
            return pd.Index(self.frame.iloc[:, matches[0]], tupleize_cols=False)
        if name is not None and name in self.frame.index.names:
            return self.frame.index.get_level_values(name)
        raise ValueError(f"{self.name} has no column {name!r}. Its columns are {listing(names)}.")

    def numbers(self, names: Sequence[Hashable]) -> np.ndarray:
        """Some columns side by side, as finite numbers that are not negative."""
        columns = [self.column(name) for name in ([names] if isinstance(names, str) else names)]
        for column in columns:
            values = np.asarray(pd.to_numeric(column, errors="coerce"), float)
            sound = np.isfinite(values) & (values >= 0)
            refuse_rows(~sound, column, "A jump is not a number of 0 or more", "Correct the row.")
        return np.array([column.to_numpy(object) for column in columns], float).T

    def states(self, name: Hashable, bins: Any, known: Iterable[Hashable]) -> pd.Index:
        """A column of states, or of numbers that `bins` divides into states."""
        if bins is None:
            return self.labels([name], known)[0]
        return pd.Index(bin_states(self.column(name), bins))

    def spelled_like(self, label: Any, column: pd.Index) -> Any:
        """A label in the form that the file's column has, since a command line gives only text."""
        if not self.is_file or not isinstance(label, str):
            return label
        whole = re.fullmatch(_INTEGER, label) and all(isinstance(x, int) for x in column.unique())
        return int(label) if whole else label

    def labels(self, names: Iterable[Hashable], known: Iterable[Hashable]) -> list[pd.Index]:
        """Columns of labels. Text becomes a known label, or an integer if all of it can."""
        columns = [self.column(name) for name in names]
        if not self.is_file:
            return columns
        parts = [pd.factorize(column) for column in columns]
        lookup: dict[str, Hashable] = {str(label): label for label in known}
        whole = all(re.fullmatch(_INTEGER + "|", text) for _, texts in parts for text in texts)
        convert = int if whole and not any(isinstance(k, str) for k in lookup.values()) else str
        return [
            pd.Index(
                [lookup.get(t, convert(t)) if t else None for t in map(as_written, texts)],
                dtype=object,
            )[codes]
            for codes, texts in parts
        ]


def _plain(name: Hashable) -> str:
    return str(name).strip().casefold()
