"""The columns of `Events`, in which one row may stand for many equal events.

A table of counts has a row for each bin and type that has events, with their number as its
multiplicity. Any other event is a row of multiplicity 1, and where all are, none is stored.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from hawkes_ppl.free_memory import available

MARKS = ("magnitudes", "locations")  # which only the models that use them require
PER_EVENT = ("times", "types", "destinations", "jumps", "states", "resolution", *MARKS)
PER_ROW = (*PER_EVENT, "multiplicity")

Multiplicity = Int[np.ndarray, " rows"] | None

_ALWAYS_EXPANDED = 1_000_000  # events, for which the free memory is not looked up
_EVENT_BYTES = 40  # for an event's time, type and resolution, and for work on them


@dataclass(frozen=True, eq=False, slots=True)
class Rows:
    """Read-only columns, which mean what those of `Events` do."""

    times: Float[np.ndarray, " rows"]
    types: Int[np.ndarray, " rows"]
    destinations: Int[np.ndarray, " rows"] | None = None
    jumps: Float[np.ndarray, "rows target"] | None = None
    states: Int[np.ndarray, " rows"] | None = None
    resolution: Float[np.ndarray, " rows"] | None = None
    magnitudes: Float[np.ndarray, " rows"] | None = None
    locations: Float[np.ndarray, "rows 2"] | None = None
    multiplicity: Multiplicity = None
    _expanded: dict[str, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        for column in self.columns().values():
            if isinstance(column, np.ndarray):
                column.flags.writeable = False

    @classmethod
    def joined(cls, parts: list["Rows"]) -> "Rows":
        """Lay the rows of several windows end to end."""
        columns = {name: join(parts, name) for name in PER_EVENT}
        return cls(**columns, multiplicity=join_multiplicities(parts))

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Rows":
        columns = self.columns().items()
        return Rows(**{name: column[chosen] for name, column in columns if column is not None})

    def columns(self) -> dict[str, Any]:
        """Return all the columns by name, with None for the absent ones."""
        return {name: getattr(self, name) for name in PER_ROW}

    @property
    def num_events(self) -> int:
        """The number of events that the rows stand for."""
        return len(self.times) if self.multiplicity is None else int(self.multiplicity.sum())

    def per_event(self, name: str) -> Any:
        """Return a column with an entry for each event. It is expanded once, on first use."""
        column = getattr(self, name)
        if self.multiplicity is None or column is None:
            return column
        if name not in self._expanded:
            self._expanded[name] = expand(column, self.multiplicity)
            self._expanded[name].flags.writeable = False
        return self._expanded[name]

    def repeated(self, name: str) -> "Repeated | None":
        """Return a column together with the multiplicities, if it is present."""
        column = getattr(self, name)
        return None if column is None else Repeated(column, self.multiplicity)

    def expanded(self) -> "Rows":
        """Return a row for each event."""
        if self.multiplicity is None:
            return self
        return Rows(**{name: self.per_event(name) for name in PER_EVENT})

    def each_once(self) -> "Rows":
        """Return the same rows, each standing for one event."""
        return self if self.multiplicity is None else replace(self, multiplicity=None)


@dataclass(frozen=True)
class Repeated:
    """A column that is not expanded, with the statistics of the expanded one."""

    values: Shaped[np.ndarray, "rows ..."]
    multiplicity: Multiplicity

    def _frequencies(self) -> tuple[Float[np.ndarray, " distinct"], Int[np.ndarray, " distinct"]]:
        """Return the distinct values and their counts, which are the same for any form of rows."""
        distinct = np.unique(self.values)
        return distinct, tally(distinct.searchsorted(self.values), self.multiplicity)

    def mean(self) -> float:
        """Return the mean over the events."""
        if self.values.min() == self.values.max():
            return float(self.values[0])
        distinct, counts = self._frequencies()
        return float(np.sum(distinct * counts) / counts.sum())

    def median(self) -> float:
        """Return the median over the events."""
        distinct, counts = self._frequencies()
        last = counts.sum() - 1
        middle = rows_of_events(np.array([last // 2, (last + 1) // 2]), counts)
        return float(distinct[middle].mean())


def expand(
    column: Shaped[np.ndarray, "rows ..."], multiplicity: Multiplicity
) -> Shaped[np.ndarray, "events ..."]:
    """Repeat each row for each of its events, unless those would not fit in the memory."""
    if multiplicity is None:
        return column
    num_events = int(multiplicity.sum())
    needed = _EVENT_BYTES * num_events
    if num_events > _ALWAYS_EXPANDED and needed > (free := available()):
        raise ValueError(
            f"This needs the {num_events:,} counted events one by one, which takes about "
            f"{needed / 1e9:,.1f} GB, and {max(free, 0) / 1e9:,.1f} GB are free. Take a shorter "
            "window with .split(). Where every type has large counts, the default fit, its checks "
            "and its forecasts need only those. To try anyway, set HAWKES_PPL_MEMORY in gigabytes."
        )
    return np.repeat(column, multiplicity, axis=0)


def tally(
    codes: Int[np.ndarray, " rows"], multiplicity: Multiplicity, size: int = 0
) -> Int[np.ndarray, " codes"]:
    """Count the events that have each code, for at least `size` codes."""
    return np.bincount(codes, multiplicity, size).astype(np.int64, copy=False)


def rows_of_events(
    positions: Int[np.ndarray, " chosen"], multiplicity: Multiplicity
) -> Int[np.ndarray, " chosen"]:
    """Return the rows that hold the events at some positions."""
    if multiplicity is None:
        return positions
    return np.cumsum(multiplicity).searchsorted(positions, "right")


def join_multiplicities(parts: list[Rows]) -> Multiplicity:
    """Concatenate the multiplicities of several windows; None if none has any."""
    if all(part.multiplicity is None for part in parts):
        return None
    columns = [
        np.ones(len(part), np.int64) if part.multiplicity is None else part.multiplicity
        for part in parts
    ]
    return np.concatenate(columns)


def join(parts: Sequence[Any], name: str) -> Any:
    """Concatenate one column of several `Rows` or `Events`; None if they do not have it."""
    with_events = [part for part in parts if len(part)]
    columns = [getattr(part, name) for part in with_events or parts[:1]]
    if len({column is None for column in columns}) > 1:
        if name in MARKS:
            return None
        if name == "resolution":
            return np.concatenate(
                [0 * part.times if part.resolution is None else part.resolution for part in parts]
            )
        raise ValueError(
            f"Some of these events have {name} and some do not. Give all or none {name}=."
        )
    return columns[0] if len(columns) == 1 or columns[0] is None else np.concatenate(columns)
