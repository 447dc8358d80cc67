"""Sequences laid end to end on one axis of time, for checks that need only times and types."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.events import Events
from hawkes_ppl.events.gaps import Gaps
from hawkes_ppl.events.rows import Multiplicity, join_multiplicities
from hawkes_ppl.events.sequences import Sequences

Steps = tuple[Float[np.ndarray, " intervals+1"], Float[np.ndarray, "... type intervals"]]

_MOST_SEQUENCES = 1000


def on_one_clock(items: list[Events]) -> Float[np.ndarray, " sequences"]:
    """Return what to add to each sequence's times, so that they count as the first's do."""
    first = items[0]._clock
    origins = {events._clock.origin: events._clock for events in items}
    if len(origins) == 1 or len({clock.is_calendar for clock in origins.values()}) > 1:
        return np.zeros(len(items))
    if not first.is_calendar:
        return np.array([float(events._clock.origin - first.origin) for events in items])
    if len({getattr(origin, "tz", None) is None for origin in origins}) > 1:
        return np.zeros(len(items))
    unit = first.durations(np.array([1e6]))[0]
    return np.array([(events._clock.origin - first.origin) / unit * 1e6 for events in items])


class ObservedShape(NamedTuple):
    """The shape of one type's baseline, with the time for which each of its steps was observed."""

    borders: Float[np.ndarray, " intervals+1"]
    lengths: Float[np.ndarray, " intervals"]
    rates: Float[np.ndarray, " intervals"]


class Timeline(NamedTuple):
    """The events that are included in the likelihood. Windows lie a window's length apart.

    Attributes:
        times: On the axis, in order. A rounded time stands at the start of its interval.
        lengths: Of those intervals, as declared or as ties suggest; None for exact times.
        multiplicity: The number of events in each row, if some are counts.
        on_grid: Whether the intervals are the bins of a grid in each window.
        origins: The start of each window on the data's own clock.
        borders, rates: The shape of the baseline, a step function that is 0 between the windows.
            One row of rates serves all types.
        gaps: Those of the types that are ever observed.
    """

    times: Float[np.ndarray, " rows"]
    types: Int[np.ndarray, " rows"]
    lengths: Float[np.ndarray, " rows"] | None
    multiplicity: Multiplicity
    on_grid: bool
    starts: Float[np.ndarray, " sequences"]
    ends: Float[np.ndarray, " sequences"]
    origins: Float[np.ndarray, " sequences"]
    borders: Float[np.ndarray, " intervals+1"]
    rates: Float[np.ndarray, "#type intervals"]
    gaps: Gaps

    @classmethod
    def of(cls, sequences: Sequences, shape: Callable[[Events], Steps] | None) -> "Timeline":
        """Lay out the sequences, or evenly spaced ones of very many, with the baseline's shape."""
        items = [events for events in sequences if events.end > events.start]
        items = items[:: -(-len(items) // _MOST_SEQUENCES)]
        windows = np.array([(events.start, events.end) for events in items], float)
        window_starts, window_ends = windows.T
        durations = window_ends - window_starts
        sizes = np.array([len(events._rows) for events in items])
        starts = np.append(0, np.cumsum(durations + durations.max())[:-1])
        shifts = starts - window_starts
        ends = starts + durations

        def joined(name: str) -> np.ndarray:
            columns = [getattr(events._rows, name) for events in items]
            pairs = zip(columns, sizes, strict=True)
            columns = [np.zeros(size) if column is None else column for column, size in pairs]
            return np.concatenate(columns) if len(columns) > 1 else columns[0]

        times = joined("times") + (np.repeat(shifts, sizes) if len(items) > 1 else shifts[0])
        lengths = joined("resolution") if sequences._is_rounded else None
        if lengths is None and np.count_nonzero(sequences._by_row.waits == 0) > len(times) / 1000:
            lengths = np.full(len(times), 1 / sequences.scales.fastest)
        borders = np.column_stack([starts, ends]).ravel()
        rates = np.tile([1.0, 0], (1, len(items)))
        if shape is not None:
            steps = list(map(shape, items))
            borders = np.concatenate(
                [edges + shift for (edges, _), shift in zip(steps, shifts, strict=True)]
            )
            rates = np.hstack(
                [part for _, levels in steps for part in (levels, np.zeros((len(levels), 1)))]
            )
        gaps = [
            (kind, low + shift, high + shift)
            for events, shift in zip(items if sequences.has_gaps else (), shifts, strict=False)
            for kind, low, high in events._gaps.rows()
            if sequences.counts[kind]
        ]
        return cls(
            times=times,
            types=joined("types"),
            lengths=lengths,
            multiplicity=join_multiplicities([events._rows for events in items]),
            on_grid=all(events._grid for events in items if len(events)),
            starts=starts,
            ends=ends,
            origins=window_starts + on_one_clock(items),
            borders=borders,
            rates=rates[:, :-1],
            gaps=Gaps.merged(gaps),
        )

    @property
    def num_events(self) -> int:
        """The number of events that the rows stand for."""
        return len(self.times) if self.multiplicity is None else int(self.multiplicity.sum())

    def observed_shape(self, event_type: int) -> ObservedShape:
        """Return one type's baseline, cut at the ends of its gaps too."""
        of_type = self.gaps.type == event_type
        borders = np.sort(
            np.r_[self.borders, self.gaps.low[of_type], self.gaps.high[of_type]], kind="stable"
        )
        middles = (borders[1:] + borders[:-1]) / 2
        lengths = np.diff(borders)
        lengths *= middles < self.ends[self.starts.searchsorted(middles, "right") - 1]
        lengths *= ~self.gaps.cover(np.full(len(middles), event_type), middles)
        shape = self.rates[event_type % len(self.rates)][
            self.borders[1:-1].searchsorted(middles, "right")
        ]
        return ObservedShape(borders, lengths, shape)

    def integral(self, rates: Float[np.ndarray, " intervals"], times: np.ndarray) -> np.ndarray:
        """Integrate a step function on the `borders` up to some times."""
        return np.interp(
            times, self.borders, np.append(0, np.cumsum(rates * np.diff(self.borders)))
        )


def rates_by_state(sequences: Sequences) -> Callable[[Events], Steps]:
    """Return the map from a sequence to each type's mean rate in the state at each time."""

    def stays(events: Events) -> tuple[np.ndarray, np.ndarray]:
        states = np.append(
            events.initial_state or 0, [] if events.states is None else events.states
        )
        return np.r_[events.start, events.times, events.end], states.astype(int)

    counts = np.zeros((len(sequences.labels), sequences.num_states))
    time = 1e-300
    for events in sequences:
        borders, states = stays(events)
        np.add.at(counts, (events.types, states[:-1]), 1)
        time = time + np.bincount(states, np.diff(borders), sequences.num_states)  # type: ignore[assignment]
    rates = np.where(time > 1e-9 * sequences.duration, counts, 0) / time

    def steps(events: Events) -> Steps:
        borders, states = stays(events)
        return borders, rates[:, states]

    return steps
