"""Dropping events from a window and from its history alike."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from hawkes_ppl.events.events import Events


def keep(events: Events, rule: Callable[[Events], Bool[np.ndarray, " events"]]) -> Events:
    """Keep the events that meet a rule. An empty window gets empty marks, for the rule to read."""
    if not len(events):
        events = events._replace(magnitudes=np.zeros(0), locations=np.zeros((0, 2)))
    history = None if events.history is None else keep(events.history, rule)
    kept = rule(events)
    if kept.all():
        return events._replace(history=history)
    return events._select(kept, history=history, _parents=None)
