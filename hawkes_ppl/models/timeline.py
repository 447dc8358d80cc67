"""Sequences laid end to end on one axis of time, for checks that need only times and types."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.events import Events
from hawkes_ppl.events.gaps import Gaps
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


class Timeline(NamedTuple):
    """The events that are included in the likelihood. Windows lie a window's length apart.

    Attributes:
        times: On the axis, in order. A rounded time stands at the start of its interval.
        lengths: Of those intervals, as declared or as ties suggest; None for exact times.
        origins: The start of each window on the data's own clock.
        borders, rates: The shape of the baseline, a step function that is 0 between the windows.
            One row of rates serves all types.
        gaps: Those of the types that are ever observed.
    """

    times: Float[np.ndarray, " events"]
    types: Int[np.ndarray, " events"]
    lengths: Float[np.ndarray, " events"] | None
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
        sizes = np.array([len(events) for events in items])
        starts = np.append(0, np.cumsum(durations + durations.max())[:-1])
        shifts = starts - window_starts
        ends = starts + durations

        def joined(name: str) -> np.ndarray:
            columns = [getattr(events, name) for events in items]
            pairs = zip(columns, sizes, strict=True)
            columns = [np.zeros(size) if column is None else column for column, size in pairs]
            return np.concatenate(columns) if len(columns) > 1 else columns[0]

        times = joined("times") + (np.repeat(shifts, sizes) if len(items) > 1 else shifts[0])
        lengths = None if sequences._resolution is None else joined("resolution")
        if lengths is None and np.count_nonzero(sequences.waits == 0) > len(times) / 1000:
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
            starts=starts,
            ends=ends,
            origins=window_starts + on_one_clock(items),
            borders=borders,
            rates=rates[:, :-1],
            gaps=Gaps.merged(gaps),
        )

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
