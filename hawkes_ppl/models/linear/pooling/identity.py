"""Which of the fitted sequences a sequence is, or continues."""

import hashlib
from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np
from jaxtyping import Int

from hawkes_ppl.events import Events, Sequences

_UNNAMED = "unnamed"


def key_of(events: Events) -> Hashable:
    """Return a sequence's name, or else a digest of its times."""
    if events.name is not None:
        return events.name
    numbers = np.append(events.times, [events.start, events.end]).astype("<f8")
    return (_UNNAMED, hashlib.sha256(numbers.tobytes()).hexdigest()[:16])


def labels_of(keys: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    """Return the sequences' names, with positions for those that have none."""
    return tuple(
        index if isinstance(key, tuple) and key[:1] == (_UNNAMED,) else key
        for index, key in enumerate(keys)
    )


def _lineage(events: Events | None) -> Iterator[Hashable]:
    while events is not None:
        yield key_of(events)
        events = events.history


def rows_of(keys: tuple[Hashable, ...], sequences: Sequences) -> Int[np.ndarray, " sequences"]:
    """Return each sequence's position among the keys, or −1. Equal keys are assigned in turn."""
    rows_by_key = defaultdict(list)
    rows = []
    for row, key in enumerate(keys):
        rows_by_key[key].append(row)
    for events in sequences:
        queue = next((rows_by_key[key] for key in _lineage(events) if key in rows_by_key), [-1])
        rows.append(queue[0])
        queue.append(queue.pop(0))
    return np.array(rows)
