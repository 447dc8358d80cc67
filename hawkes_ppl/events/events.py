"""`Events`: one sequence of events in its window."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import Any, NoReturn, TextIO

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hawkes_ppl.errors import listing
from hawkes_ppl.events.bins import (
    SLACK,
    Grid,
    bin_of,
    border_before,
    check_resolution,
    refuse_crossing,
)
from hawkes_ppl.events.checks import check_jumps, check_window, encode_nodes, encode_types
from hawkes_ppl.events.clock import Clock, unit_name
from hawkes_ppl.events.cuts import sides_of, time_at
from hawkes_ppl.events.frames import as_frame
from hawkes_ppl.events.gaps import NO_GAPS, Blackouts, Gaps, for_types, parse_gaps, refuse_covered
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.events.marks import check_locations, check_magnitudes
from hawkes_ppl.events.parse import parse_times
from hawkes_ppl.events.recoding import relabelled, restated
from hawkes_ppl.events.rows import MARKS, PER_EVENT, PER_ROW, Rows, tally
from hawkes_ppl.events.states import States, encode_states
from hawkes_ppl.events.write import write_csv
from hawkes_ppl.files import FilePath

Parents = Int[np.ndarray, " events"]


class Events:
    """Events in the closed window `[start, end]`, sorted by time and immutable.

    Args:
        times: Numbers, datetimes or durations, in any order. Ties are allowed.
        types: A label of any kind for each event. Without them there is one type.
        start: The window's start; by default the first event, or the end of `history`.
        end: The window's end; by default the last event.
        labels: The order of the types (by default sorted). It may name types that never occur.
        unit: Datetimes become elapsed time in it, by default days. For numbers it is only a name.
        history: Events that end where these start. They excite these, but are not themselves
            included in the likelihood.
        sources, destinations: In place of `types`, the two nodes of each event on a graph.
            `labels` then lists the nodes, and an event's type is its source.
        jumps: `[event, target]`: what each event added to each intensity, in the order of `labels`.
        states: The state of the system after each event: any labels. Tied events change the
            state in the order in which they are given.
        initial_state: The state at `start`; by default the history's last, or the first event's.
        state_labels: The order of the states, as `labels` is for types.
        gaps: `{label: [(from, to), ...]}`: when each type was not observed. A plain list holds for
            all types. Gaps are open at both ends; they are merged, and cut to the window.
        name: What this sequence is called, among several.
        magnitudes: A number for each event, such as an earthquake's magnitude or a trade's size.
            NaN is an unknown one.
        locations: `[event, 2]`: x and y in a plane. Or a table with the columns `longitude` and
            `latitude`, in degrees.
        geographic: Whether an array of `locations` holds longitudes and latitudes.
        resolution: A time t then stands for some time in [t, t + resolution). It is a number, a
            duration such as "1D" or "1 month", or one of those for each event. The default window
            covers the last interval whole.

    >>> events = Events([3.0, 0.5, 1.0], ["sell", "buy", "buy"], start=0, end=4)
    >>> events.times.tolist(), events.types.tolist(), events.labels
    ([0.5, 1.0, 3.0], [0, 0, 1], ('buy', 'sell'))
    """

    labels: Labels
    start: float
    end: float
    history: "Events | None"
    initial_state: int | None
    state_labels: Labels
    name: Hashable
    geographic: bool = False
    _rows: Rows
    _grid: Grid | None = None
    _notes: tuple[str, ...] = ()  # of the reader, for a fit to repeat
    _table_end: float = -np.inf  # of the events that `split` cut these from
    _outside: "Events | None" = None  # events that excite these from beyond a model's region
    _parents: Parents | Callable[[], Parents] | None
    _clock: Clock
    _gaps: Gaps
    _blackouts: Blackouts

    # NumPyro asks an observed value for these. A whole sequence is one observation.
    shape = ()
    ndim = 0

    def __init__(
        self,
        times: Any,
        types: Any = None,
        *,
        start: Any = None,
        end: Any = None,
        labels: Iterable[Hashable] | None = None,
        unit: str | None = None,
        history: "Events | None" = None,
        sources: Any = None,
        destinations: Any = None,
        jumps: Any = None,
        states: Any = None,
        initial_state: Hashable = None,
        state_labels: Iterable[Hashable] | None = None,
        gaps: Any = None,
        name: Hashable = None,
        magnitudes: Any = None,
        locations: Any = None,
        geographic: bool | None = None,
        resolution: Any = None,
    ) -> None:
        parsed = parse_times(times)
        clock = Clock.choose(parsed, start, unit) if history is None else _clock_of(history, unit)
        numbers = clock.numbers(parsed, "times")
        known = () if history is None else history.labels
        if sources is None and destinations is None:
            codes, labels = encode_types(types, len(numbers), labels, known)
            destination_codes = None
        else:
            codes, destination_codes, labels = encode_nodes(
                types, sources, destinations, len(numbers), labels, known
            )
        history_end = None if history is None else history.end
        lengths, grid = check_resolution(resolution, numbers, clock)
        if lengths is not None and len(lengths) and end is None:
            end = float(np.max(numbers + lengths))
        start, end = check_window(numbers, start, end, clock, history_end)
        parsed_gaps = NO_GAPS
        blackouts: Blackouts = ()
        if gaps is not None:
            parsed_gaps, blackouts = parse_gaps(gaps, labels, clock)
            refuse_covered(parsed_gaps, codes, numbers, labels, clock)
            parsed_gaps = Gaps.merged(parsed_gaps.rows(), start, end)
        if lengths is not None:
            refuse_crossing(numbers, lengths, codes, end, parsed_gaps, clock)
        unsorted = np.any(numbers[1:] < numbers[:-1])
        order = np.argsort(numbers, kind="stable") if unsorted else slice(None)
        past = States(None, None, ()) if history is None else history._final()
        encoded = encode_states(states, initial_state, state_labels, len(numbers), past)
        states_after = None if encoded.after is None else encoded.after[order]
        first_state = encoded.initial
        if first_state is None and states_after is not None and len(states_after):
            first_state = int(states_after[0])
        if geographic is None and history is not None:
            geographic = history.geographic
        places, geographic = check_locations(locations, len(numbers), geographic)
        if magnitudes is not None:
            magnitudes = check_magnitudes(magnitudes, len(numbers))[order]
        rows = Rows(
            times=numbers[order],
            types=codes[order],
            destinations=None if destination_codes is None else destination_codes[order],
            jumps=None if jumps is None else check_jumps(jumps, len(numbers), labels)[order],
            states=states_after,
            resolution=None if lengths is None else lengths[order],
            magnitudes=magnitudes,
            locations=None if places is None else places[order],
        )
        self._set(
            _rows=rows,
            geographic=geographic,
            _grid=grid if len(numbers) or history is None else history._grid,
            initial_state=first_state,
            state_labels=encoded.labels,
            labels=labels,
            start=start,
            end=end,
            history=None if history is None else history._relabel(labels)._restate(encoded.labels),
            name=name,
            _parents=None,
            _clock=clock,
            _gaps=parsed_gaps,
            _blackouts=tuple((max(low, start), min(high, end)) for low, high in blackouts),
        )

    def _set(self, **fields: object) -> None:
        for value in fields.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(fields)

    def __getstate__(self) -> dict[str, object]:
        state = vars(self) | self._rows.columns() | {"_parents": self.parents}
        del state["_rows"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        columns = {name: value for name, value in state.items() if name in PER_ROW}
        fields = {name: value for name, value in state.items() if name not in PER_ROW}
        self._set(_rows=Rows(**columns), **fields)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"Events cannot be changed. Make new Events with the {name} you want.")

    def _replace(self, **fields: Any) -> "Events":
        """Copy the events with some fields changed, unchecked: for arrays that the package made."""
        columns = {name: fields.pop(name) for name in PER_EVENT if name in fields}
        if columns:
            rows = fields.get("_rows", self._rows)
            fields["_rows"] = replace(rows.expanded(), **columns)
        copy = object.__new__(Events)
        copy._set(**vars(self) | fields)
        return copy

    def _select(self, chosen: slice | np.ndarray, **fields: Any) -> "Events":
        """Return some single events. Counts are expanded for that; `_rows[...]` keeps them."""
        return self._replace(_rows=self._rows.expanded()[chosen], **fields)

    @property
    def _by_row(self) -> "Events":
        """The same window and history, with one event in place of each count."""
        history = None if self.history is None else self.history._by_row
        if self._rows.multiplicity is None and history is self.history:
            return self
        return self._replace(_rows=self._rows.each_once(), history=history)

    def _relabel(self, labels: Labels) -> "Events":
        """Return the same events, with their types as positions in other labels."""
        if labels == self.labels:
            return self
        rows, gaps = relabelled(self._rows, self._gaps, self.labels, labels)
        all_gaps = gaps.rows() + for_types(self._blackouts, range(len(labels)))
        return self._replace(
            _rows=rows,
            labels=labels,
            history=None if self.history is None else self.history._relabel(labels),
            _gaps=Gaps.merged(all_gaps, self.start, self.end),
        )

    def _restate(self, labels: Labels) -> "Events":
        """Return the same events, with their states as positions in other labels."""
        if labels == self.state_labels or self.states is None:
            return self
        states, initial = restated(self.states, self.initial_state, self.state_labels, labels)
        return self._replace(
            states=states,
            initial_state=initial,
            state_labels=labels,
            history=None if self.history is None else self.history._restate(labels),
        )

    def _final(self) -> States:
        """Return the state at the end, in which a following window starts."""
        last = int(self.states[-1]) if self.states is not None and len(self) else self.initial_state
        return States(None, last, self.state_labels)

    def _emptied(self, **fields: Any) -> "Events":
        """Return the same window, with no events and no gaps: one to simulate in."""
        blank = {"_gaps": NO_GAPS, "_blackouts": (), "_parents": None, "_grid": None}
        blank |= dict.fromkeys(("resolution", *MARKS))
        return self._replace(_rows=self._rows[:0], **blank | fields)

    def _with_history(self) -> "Events":
        """Return one window that holds the history too."""
        if self.history is None:
            return self
        past = self.history._with_history()
        joined: dict[str, Any] = {"_rows": Rows.joined([past._rows, self._rows])}
        joined["_grid"] = self._grid if past._grid or not len(past) else None
        joined["_blackouts"] = past._blackouts + self._blackouts
        joined["_gaps"] = Gaps.merged(past._gaps.rows() + self._gaps.rows())
        if past.initial_state is not None:
            joined["initial_state"] = past.initial_state
        return self._replace(**joined, _parents=None, start=past.start, history=None)

    def __len__(self) -> int:
        return self._rows.num_events

    @property
    def times(self) -> Float[np.ndarray, " events"]:
        """The times, in order. Like every column, it repeats a counted row for each event."""
        return self._rows.per_event("times")

    @property
    def types(self) -> Int[np.ndarray, " events"]:
        """Positions in `labels`."""
        return self._rows.per_event("types")

    @property
    def destinations(self) -> Int[np.ndarray, " events"] | None:
        """On a graph, positions in `labels`."""
        return self._rows.per_event("destinations")

    @property
    def jumps(self) -> Float[np.ndarray, "events target"] | None:
        """What each event added to each intensity, where that is observed."""
        return self._rows.per_event("jumps")

    @property
    def states(self) -> Int[np.ndarray, " events"] | None:
        """Positions in `state_labels`, as `initial_state` is."""
        return self._rows.per_event("states")

    @property
    def magnitudes(self) -> Float[np.ndarray, " events"] | None:
        """The magnitudes, with NaN for an unknown one."""
        return self._rows.per_event("magnitudes")

    @property
    def locations(self) -> Float[np.ndarray, "events 2"] | None:
        """x and y, or longitude and latitude if they are `geographic`."""
        return self._rows.per_event("locations")

    @property
    def resolution(self) -> Float[np.ndarray, " events"] | None:
        """The length of each event's interval, where times are rounded."""
        return self._rows.per_event("resolution")

    @property
    def sources(self) -> Int[np.ndarray, " events"] | None:
        """On a graph, positions in `labels`, as `destinations` are."""
        return None if self.destinations is None else self.types

    @property
    def parents(self) -> Int[np.ndarray, " events"] | None:
        """In simulated data, the event that caused each one: −1 if none of these did."""
        if not callable(self._parents):
            return self._parents
        parents = self._parents()  # worked out on first use, since most callers never ask
        self._set(_parents=parents)
        return parents

    @property
    def gaps(self) -> dict[Hashable, list[tuple[float, float]]]:
        """When each type was not observed, in the numbers of `times`."""
        by_label: dict[Hashable, list[tuple[float, float]]] = {}
        for kind, low, high in self._gaps.rows():
            by_label.setdefault(self.labels[kind], []).append((low, high))
        return by_label

    def hide(self, gaps: Any) -> "Events":
        """Return these events with further gaps, and without those that lie inside them.

        >>> Events([1, 2, 3, 4]).hide([(1, 3.5)]).times.tolist()
        [1.0, 4.0]
        """
        more, blackouts = parse_gaps(gaps, self.labels, self._clock)
        all_gaps = self._gaps.rows() + more.rows()
        rows = self._rows
        middles = rows.times + (0 if rows.resolution is None else rows.resolution / 2)
        seen = ~Gaps.merged(all_gaps).cover(rows.types, middles)
        inside = tuple((max(low, self.start), min(high, self.end)) for low, high in blackouts)
        merged = Gaps.merged(all_gaps, self.start, self.end)
        if rows.resolution is not None:
            lengths = np.where(seen, rows.resolution, 0)
            refuse_crossing(rows.times, lengths, rows.types, self.end, merged, self._clock)
        return self._replace(
            _rows=rows[seen], _gaps=merged, _blackouts=self._blackouts + inside, _parents=None
        )

    def filled(self, times: Any, types: Any = None) -> "Events":
        """Return other events with this window, labels, calendar and history, as a simulator does.

        Args:
            times: Numbers, as `.times` are.
            types: Positions in `labels`; by default 0.

        >>> Events([], start=0, end=5, labels=["a", "b"]).filled([3, 1], [0, 1]).types.tolist()
        [1, 0]
        """
        kinds = np.zeros(len(times), int) if types is None else types
        new = Events(
            times, kinds, start=self.start, end=self.end, labels=range(len(self.labels) or 1)
        )
        bare = self._emptied(destinations=None, jumps=None, states=None, labels=self.labels or (0,))
        return bare._replace(times=new.times, types=new.types, initial_state=None, state_labels=())

    @property
    def notes(self) -> list[str]:
        """What `read_events` has to say, such as how many rows held no event. A fit repeats it."""
        return list(self._notes)

    @property
    def unit(self) -> str | None:
        """The unit of `times`, where it is known."""
        return self._clock.unit

    def calendar(self, times: Any = None) -> pd.Index:
        """Return the events' times, or the given ones, in the form in which the data came."""
        numbers = self.times if times is None else np.atleast_1d(np.asarray(times, float))
        return self._clock.calendar(numbers)

    def to_frame(self) -> pd.DataFrame:
        """Return a table with a row for each event: its time as it came, and its label."""
        frame = as_frame(self._rows, self._clock, self.labels, self.state_labels, self.geographic)
        return frame if self.parents is None else frame.assign(parent=self.parents)

    def to_csv(self, path: FilePath | TextIO) -> None:
        """Write `to_frame()`. A label that a spreadsheet would run, such as =1+1, stays text."""
        write_csv(self.to_frame(), path)

    def split(self, fraction: float | None = None, *, at: Any = None) -> tuple["Events", "Events"]:
        """Cut the window at a fraction of its length, or at a time.

        An event at the cut goes to the first part. The second has the first as its history, so
        that its log-likelihood is conditional on the past. With a `resolution`, the cut must
        be a border of the intervals, and a fraction moves back to one.
        """
        if (fraction is None) == (at is None):
            raise ValueError("Give split either a fraction of the window, or a time as at=.")
        rows = self._rows
        if fraction is None:
            cut = self._clock.number(at, "at")
        else:
            cut = time_at(fraction, rows, self.start, self.end)
        if not self.start <= cut <= self.end:
            raise ValueError(f"at={at!r} lies outside the window {self._window()}.")
        count = int(np.searchsorted(rows.times, cut, side="right"))
        if rows.resolution is not None:
            border = self._border_before(cut)
            if fraction is not None:
                cut = border
            elif border_before(cut, rows.times, rows.resolution) < cut:
                raise ValueError(
                    f"at={at!r} lies inside an interval. Use {self._clock.show(border)}."
                )
        sides = sides_of(cut, rows)
        first = self._replace(_rows=rows[sides.earlier], end=cut)
        first._set(_table_end=max(self._table_end, self.end))
        second = self._replace(_rows=rows[sides.later], start=cut, history=first)
        second._set(initial_state=first._final().initial)
        for part in (first, second):
            part._set(_gaps=Gaps.merged(self._gaps.rows(), part.start, part.end))
        if self.parents is not None:
            first._set(_parents=self.parents[:count])
            second._set(_parents=np.maximum(self.parents[count:] - count, -1))
        return first, second

    def _border_before(self, time: float) -> float:
        if self._grid is not None:
            edges = self._edges()
            return float(edges[np.sum(edges[1:] <= time + SLACK * np.diff(edges))])
        rows = self._rows
        return time if rows.resolution is None else border_before(time, rows.times, rows.resolution)

    def _edges(self) -> Float[np.ndarray, " bins+1"]:
        """Return the borders of the grid's bins, cut to the window."""
        assert self._grid is not None
        return np.r_[
            self.start, self._grid.edges(self.start, self.end, self._clock)[1:-1], self.end
        ]

    def _counts(self) -> Float[np.ndarray, "bins type"]:
        """Return the count in each of those bins; NaN in a gap."""
        edges = self._edges()
        size = len(self.labels)
        rows = self._rows
        cells = bin_of(edges, rows.times) * size + rows.types
        counts = tally(cells, rows.multiplicity, (len(edges) - 1) * size).reshape(-1, size)
        unseen = self._gaps.cover(np.arange(size), (edges[1:] + edges[:-1])[:, None] / 2)
        return np.where(unseen, np.nan, counts)

    def _window(self) -> str:
        return f"[{self._clock.show(self.start)}, {self._clock.show(self.end)}]"

    def __repr__(self) -> str:
        parts = [f"{len(self):,} in {self._window()}"]
        if self.name is not None:
            parts.insert(0, f"name={self.name!r}")
        if self.labels not in ((), (0,)):
            parts.append(f"labels=({listing(self.labels, 6)})")
        if self.state_labels:
            parts.append(f"states=({listing(self.state_labels, 6)})")
        num_gaps = len(self._gaps.type)
        if num_gaps:
            parts.append("1 gap" if num_gaps == 1 else f"{num_gaps:,} gaps")
        if self._rows.resolution is not None and len(self):
            low = self._rows.resolution.min()
            high = self._rows.resolution.max()
            lengths = f"{low:.4g} to {high:.4g}" if high > low else f"{low:.4g}"
            parts.append(f"resolution {lengths}")
        parts += [name for name in MARKS if getattr(self._rows, name) is not None]
        if self.unit:
            parts.append(f"unit={self.unit!r}")
        if self.history is not None:
            parts.append(f"after a history of {len(self.history._with_history()):,}")
        if self._notes:
            parts.append("see .notes")
        return f"Events({', '.join(parts)})"


def _clock_of(history: Events, unit: str | None) -> Clock:
    if not isinstance(history, Events):
        raise TypeError(f"history must be Events, not {type(history).__name__}.")
    if unit is not None and unit_name(unit) != history.unit:
        raise ValueError(f"unit={unit!r} is not the history's ({history.unit!r}). Leave it out.")
    return history._clock
