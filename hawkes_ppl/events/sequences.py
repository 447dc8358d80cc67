"""Independent sequences under one set of labels: the form in which models get their data."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from hawkes_ppl.errors import listing
from hawkes_ppl.events.events import Events
from hawkes_ppl.events.labels import Labels, in_order, label_index
from hawkes_ppl.events.rows import Multiplicity, Repeated, expand, join, join_multiplicities, tally

EventData = Events | Sequence[Events]


class Scales(NamedTuple):
    """The rates that the data can speak about. They set priors, starts and bounds."""

    mean: float  # events of all types in a unit of time
    slowest: float  # 1 / the longest window
    fast: float  # 1 / a short time between events (the 5% quantile)
    fastest: float  # 1 / the shortest time between events


class Sequences:
    """The data as a model gets them: one or more `Events`, relabelled alike and laid end to end.

    Each comes after its history, whose events are not included in the likelihood (see `scored`).
    Iterating gives the `Events`.

    Attributes:
        items: The sequences.
        labels: The types of all of them.
        state_labels: Their states.
        unit: The unit of their times, where it is known.
    """

    items: list[Events]
    labels: Labels
    state_labels: Labels
    unit: str | None
    _notes: Sequence[str] = ()  # of a model, on the events that it has left out

    def __init__(
        self,
        events: "EventData | Sequences",
        labels: Labels | None = None,
        *,
        state_labels: Labels = (),
        _min_events: int = 0,
        _capacity: int = 0,
    ) -> None:
        self._min_events = _min_events  # arrays are padded for at least this many events
        self._capacity = _capacity  # and buffers of missing events for this many
        items = _as_list(events)
        if labels is None:
            labels = _union([item.labels for item in items]) or (0,)
        self.labels = labels
        self.state_labels = state_labels or _union([item.state_labels for item in items])
        self.items = [item._relabel(self.labels)._restate(self.state_labels) for item in items]
        units = {item.unit for item in items} - {None}
        if len(units) > 1:
            raise ValueError(f"The sequences have the units {listing(units)}. Give them one unit=.")
        self.unit = next(iter(units), None)

    def __iter__(self) -> Iterator[Events]:
        return iter(self.items)

    def __len__(self) -> int:
        return len(self.items)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each event in a window, with its sequence's name among several."""
        table = pd.concat([events.to_frame() for events in self], ignore_index=True)
        if len(self) > 1:
            table.insert(0, "sequence", label_index(self.names)[self.sequence[self.scored]])
        return table

    @property
    def names(self) -> Labels:
        """The sequences' names; their positions, unless each has a name of its own."""
        names = tuple(events.name for events in self)
        return names if len(set(names) - {None}) == len(names) else tuple(range(len(names)))

    @cached_property
    def wholes(self) -> list[Events]:
        """Each sequence together with its history."""
        return [item._with_history() for item in self.items]

    @cached_property
    def _multiplicity(self) -> Multiplicity:
        """The number of events in each row, history included; None unless some are counts."""
        return join_multiplicities([whole._rows for whole in self.wholes])

    @property
    def _by_row(self) -> "Sequences":
        """The sequences with one event in place of each count, so that no column is expanded."""
        return self if self._multiplicity is None else self._each_once

    @cached_property
    def _each_once(self) -> "Sequences":
        items = [item._by_row for item in self.items]
        return Sequences(items, self.labels, state_labels=self.state_labels)

    @cached_property
    def _size(self) -> int:
        """The number of all events, history included."""
        return sum(map(len, self.wholes))

    @property
    def _all_scored(self) -> bool:
        """Whether no history has any event."""
        return self._size == self.num_events

    @cached_property
    def times(self) -> Float[np.ndarray, " events"]:
        """The times of all events, history included."""
        return join(self.wholes, "times")

    @cached_property
    def types(self) -> Int[np.ndarray, " events"]:
        """The types of all events, history included."""
        return join(self.wholes, "types")

    @cached_property
    def destinations(self) -> Int[np.ndarray, " events"] | None:
        """On a graph, all events' destinations, history included. Their sources are the types."""
        return join(self.wholes, "destinations")

    @cached_property
    def jumps(self) -> Float[np.ndarray, "events target"] | None:
        """The jumps of all events, history included, where they are observed."""
        return join(self.wholes, "jumps")

    @cached_property
    def magnitudes(self) -> Float[np.ndarray, " events"] | None:
        """The magnitudes of all events, history included, if all have them."""
        return join(self.wholes, "magnitudes")

    @cached_property
    def locations(self) -> Float[np.ndarray, "events 2"] | None:
        """The locations of all events, history included, if all have them."""
        return join(self.wholes, "locations")

    @cached_property
    def _resolution(self) -> Float[np.ndarray, " events"] | None:
        """The length of each event's interval, history included, unless all times are exact."""
        lengths = join(self.wholes, "resolution")
        return lengths if lengths is not None and lengths.any() else None

    @property
    def _is_rounded(self) -> bool:
        """Whether some time is known only to an interval."""
        return self._by_row._resolution is not None

    @property
    def _interval_lengths(self) -> Repeated:
        """`_resolution`, where times are rounded, without expanding it."""
        lengths = self._by_row._resolution
        assert lengths is not None
        return Repeated(lengths, self._multiplicity)

    @cached_property
    def _log_volumes(self) -> Float[np.ndarray, " events"]:
        """Each event's term of Σ count·log(length) − log(count!), over the intervals and types.

        That turns a density of times, if it is constant in each interval, into a probability.
        """
        lengths = self._resolution
        if lengths is None:
            return np.zeros(len(self.times))
        keys = [self.sequence, self.times, self.types, lengths]
        ranks = pd.Series(lengths).groupby(keys, sort=False).cumcount().to_numpy()
        return np.log(np.where(lengths > 0, lengths / (1 + ranks), 1))

    @property
    def _log_volumes_by_row(self) -> Float[np.ndarray, " rows"]:
        """The sum of `_log_volumes` over each row's events."""
        multiplicity = self._multiplicity
        if multiplicity is None:
            return self._log_volumes
        rows = self._by_row
        lengths = self._interval_lengths.values
        keys = [rows.sequence, rows.times, rows.types, lengths]
        so_far = pd.Series(multiplicity).groupby(keys, sort=False).cumsum().to_numpy()
        log_gamma = np.vectorize(math.lgamma)
        log_orders = log_gamma(so_far + 1) - log_gamma(so_far - multiplicity + 1)
        is_rounded = lengths > 0
        return is_rounded * (multiplicity * np.log(np.where(is_rounded, lengths, 1)) - log_orders)

    @property
    def num_states(self) -> int:
        """The number of states, which is 1 for data without states."""
        return len(self.state_labels) or 1

    def _check_states(self) -> None:
        """Refuse a sequence whose state is unknown, where there are several that it could be."""
        if self.num_states > 1 and any(whole.initial_state is None for whole in self.wholes):
            raise ValueError(
                "The state of a sequence is unknown. Pass states= for its events, or an "
                f"initial_state= if it has none. The states are {listing(self.state_labels)}."
            )

    @cached_property
    def states(self) -> Int[np.ndarray, " events"]:
        """The state after each event, history included."""
        self._check_states()
        states = join(self.wholes, "states")
        return np.zeros(len(self.times), np.int64) if states is None else states

    @cached_property
    def initial_states(self) -> Int[np.ndarray, " sequences"]:
        """The state in which each sequence, with its history, begins."""
        self._check_states()
        return np.array([whole.initial_state or 0 for whole in self.wholes])

    @cached_property
    def states_before(self) -> Int[np.ndarray, " events"]:
        """The state that each event leaves: that after the row before, even if that is a tie."""
        before = np.roll(self.states, 1)
        opens = np.diff(self.sequence, prepend=-1) > 0
        before[opens] = self.initial_states[self.sequence[opens]]
        return before

    @cached_property
    def sequence(self) -> Int[np.ndarray, " events"]:
        """The sequence that each event belongs to."""
        sizes = [len(whole._rows) for whole in self.wholes]
        return expand(np.repeat(np.arange(len(self), dtype=np.int32), sizes), self._multiplicity)

    @cached_property
    def scored(self) -> Bool[np.ndarray, " events"]:
        """Whether each event is included in the likelihood: False for those of a history."""
        pairs = ((whole._rows, item._rows) for whole, item in zip(self.wholes, self, strict=True))
        lengths = [
            length for whole, item in pairs for length in (len(whole) - len(item), len(item))
        ]
        return expand(np.repeat(np.tile([False, True], len(self)), lengths), self._multiplicity)

    @cached_property
    def first_of_ties(self) -> Int[np.ndarray, " events"]:
        """For each event, the first position that has its time and sequence."""
        new_sequence = np.diff(self.sequence, prepend=-1) > 0
        fresh = (np.diff(self.times, prepend=np.nan) != 0) | new_sequence
        return np.maximum.accumulate(np.where(fresh, np.arange(len(fresh)), 0))

    @cached_property
    def starts(self) -> Float[np.ndarray, " sequences"]:
        """The start of each window, after its history."""
        return np.array([item.start for item in self.items])

    @cached_property
    def origins(self) -> Float[np.ndarray, " sequences"]:
        """The start of each sequence, together with its history."""
        return np.array([whole.start for whole in self.wholes])

    @cached_property
    def ends(self) -> Float[np.ndarray, " sequences"]:
        """The end of each window."""
        return np.array([item.end for item in self.items])

    @cached_property
    def num_events(self) -> int:
        """The number of events that are included in the likelihood."""
        return sum(map(len, self.items))

    @cached_property
    def duration(self) -> float:
        """The length of all windows together, without their histories."""
        return float(np.sum(self.ends - self.starts))

    @cached_property
    def counts(self) -> Int[np.ndarray, " types"]:
        """The number of events of each type that are included in the likelihood."""
        return self._tally(self._by_row.types, len(self.labels))

    def _tally(self, codes: Int[np.ndarray, " rows"], size: int) -> Int[np.ndarray, " size"]:
        """Count the events that are included in the likelihood, by a code of their rows."""
        scored = self._by_row.scored
        multiplicity = None if self._multiplicity is None else self._multiplicity[scored]
        return tally(codes[scored], multiplicity, size)

    @cached_property
    def has_gaps(self) -> bool:
        """Whether some type went unobserved for a time, in a window or in a history."""
        return any(len(whole._gaps.type) for whole in self.wholes)

    @cached_property
    def exposures(self) -> Float[np.ndarray, " types"]:
        """How long each type was observed, in all windows together, without their histories."""
        kind, low, high = map(
            np.concatenate, zip(*(item._gaps for item in self.items), strict=True)
        )
        return self.duration - np.bincount(kind, high - low, len(self.labels))

    @property
    def unseen(self) -> Bool[np.ndarray, " types"]:
        """The types that are never observed."""
        return (self.exposures <= 1e-9 * self.duration) & (self.duration > 0)

    @cached_property
    def waits(self) -> Float[np.ndarray, " waits"]:
        """The inter-event times within each sequence; 0 for ties."""
        waits = np.diff(self.times)
        return waits if len(self) == 1 else waits[self.sequence[1:] == self.sequence[:-1]]

    @cached_property
    def scales(self) -> Scales:
        """The data's own time scales."""
        longest = float(np.max(self.ends - self.origins)) or 1.0
        mean = max(self.num_events, 1) / (self.duration or 1.0)
        waits = self._by_row.waits
        waits = waits[waits > 0]
        if not len(waits):
            fast = max(mean, 1 / longest)
            return Scales(mean=mean, slowest=1 / longest, fast=fast, fastest=fast)
        rank = len(waits) // 20  # of the 5% quantile
        short_wait = np.partition(waits, rank)[rank]
        return Scales(mean=mean, slowest=1 / longest, fast=1 / short_wait, fastest=1 / waits.min())


def _as_list(events: "EventData | Sequences") -> list[Events]:
    items = list(events) if isinstance(events, list | tuple | Sequences) else [events]
    for item in items:
        if not isinstance(item, Events):
            raise TypeError(
                f"Expected Events or a list of them, but got {type(item).__name__}. Use "
                "hp.Events(times, types) for arrays, or hp.read_events for a file or a table."
            )
    if not items:
        raise ValueError("The list of sequences is empty. Pass at least one Events.")
    return items  # type: ignore[return-value]


def _union(label_sets: list[Labels]) -> Labels:
    """Return the sorted union, unless some sequence has an order of its own."""
    orders = sorted(dict.fromkeys(label_sets), key=len, reverse=True)
    union = tuple(dict.fromkeys(label for order in orders for label in order))
    if all(order == in_order(order) for order in orders):
        union = in_order(union)
    return union
