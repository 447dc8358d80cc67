"""Subsets of the data: a subsample to search on, and a split into training and held-out events."""

import numpy as np

from hawkes_ppl.events import Events, Sequences

_RUNS = 5  # of consecutive events in a subsample
_TRAINING_SHARE = 0.75
_LARGEST_SEQUENCE = 0.1  # its share of the events, up to which whole sequences are held out


def _like(sequences: Sequences, items: list[Events]) -> Sequences:
    return Sequences(items, sequences.labels, state_labels=sequences.state_labels)


def _run(events: Events, first: int, last: int) -> Events:
    """Return the events from one position up to another, in a window that has no history.

    It takes in their ties, and its borders lie halfway between events, so that no event falls on
    a break of the baseline just as the window ends.
    """
    times = events.times
    if len(times):
        first = int(times.searchsorted(times[first], "left"))
        last = int(times.searchsorted(times[last - 1], "right"))
    start = (times[first - 1] + times[first]) / 2 if first else events.start
    end = (times[last - 1] + times[last]) / 2 if last < len(times) else events.end
    state = events._select(slice(first))._final().initial
    window = {"start": float(start), "end": float(end), "initial_state": state}
    return events._select(slice(first, last), **window, history=None, _parents=None)


def subsample(sequences: Sequences, size: int) -> Sequences:
    """Return about `size` of the events, as a few evenly spaced runs of consecutive ones."""
    offsets = np.cumsum([0, *map(len, sequences)])
    length = max(size // _RUNS, 1)
    items = []
    for low in np.linspace(0, offsets[-1] - length, _RUNS).astype(int):
        high = low + length
        for index in np.flatnonzero((offsets[1:] > low) & (offsets[:-1] < high)):
            events = sequences.items[index]
            offset = offsets[index]
            items.append(_run(events, max(low - offset, 0), min(high - offset, len(events))))
    return _like(sequences, items)


def split_in_time(sequences: Sequences) -> tuple[Sequences, Sequences]:
    """Cut every window at the one fraction that leaves a quarter of all the events after it.

    The later parts have the earlier ones as their histories.
    """
    fractions = np.concatenate(
        [(events.times - events.start) / (events.end - events.start or 1) for events in sequences]
    )
    distinct, counts = np.unique(fractions, return_counts=True)
    before = np.cumsum(counts)[:-1]
    fraction = 0.5
    if len(before):
        last = np.argmin(np.abs(before - _TRAINING_SHARE * len(fractions)))
        fraction = float(distinct[last : last + 2].mean())
    # A simulation's parents are of no use here, and would be drawn if they were asked for.
    parts = [events._replace(_parents=None).split(fraction) for events in sequences]
    earlier = [part for part, _ in parts]
    later = [part for _, part in parts]
    return _like(sequences, earlier), _like(sequences, later)


def split_by_sequence(
    sequences: Sequences, rng: np.random.Generator
) -> tuple[Sequences, Sequences] | None:
    """Hold out a random quarter of the sequences, unless one has a large share of the events."""
    if max(map(len, sequences)) > _LARGEST_SEQUENCE * sequences.num_events or len(sequences) < 4:
        return None
    ranks = rng.permutation(len(sequences))
    is_training = ranks < _TRAINING_SHARE * len(sequences)
    training = [sequences.items[index] for index in np.flatnonzero(is_training)]
    held_out = [sequences.items[index] for index in np.flatnonzero(~is_training)]
    return _like(sequences, training), _like(sequences, held_out)
