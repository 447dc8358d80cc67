"""Cascades: sequences with no baseline, all of whose events descend from a first one."""

from typing import Any

import numpy as np

from hawkes_ppl.events import Events, Sequences


def is_zero(fixed: Any) -> bool:
    """Return whether all of a parameter's entries are fixed at 0."""
    return fixed is not None and bool(np.all(np.asarray(fixed) == 0))


def after_first_events(sequences: Sequences) -> Sequences:
    """Move each sequence's first event, with its ties, into the history, unless that has events."""

    def after_first(events: Events, whole: Events) -> Events:
        stays_as_is = len(whole) > len(events) or not len(events)
        if stays_as_is:
            return events
        _, later = events.split(at=float(events.times[0]))
        return later

    if sequences._is_rounded or sequences.has_gaps:
        raise ValueError(
            "A cascade needs exact times and no gaps. Leave resolution= and gaps= out, or fit a "
            "baseline too."
        )
    items = list(map(after_first, sequences, sequences.wholes))
    selected = Sequences(
        items,
        sequences.labels,
        state_labels=sequences.state_labels,
        _min_events=sequences._min_events,
    )
    selected._notes = sequences._notes
    return selected
