"""The first so many events of a model whose simulator needs a window with an end.

Trial runs find a window that almost always holds enough. The real run has random numbers of its
own, and goes on from its history if it falls short, so the choice of the window biases nothing.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from hawkes_ppl.errors import TooManyEventsError
from hawkes_ppl.events import Events

Simulator = Callable[[Events, int], Events]  # from an empty window, and the most events

_GROWTH = 8.0  # of a trial's window, at most
_LONGEST = 1e24  # after which a process is taken to have died out
_TRIALS = 100


def _length(simulate: Simulator, window: Events, count: int) -> float:
    """Return a length in which a trial run has that many events, with a margin."""
    wanted = 1.2 * count + 10 * count**0.5 + 10
    most = min(window.end - window.start, _LONGEST)
    short = 0.0
    long = np.inf
    length = min(1.0, most)
    for _ in range(_TRIALS):
        try:
            events = simulate(window._replace(end=window.start + length), int(4 * wanted))
        except TooManyEventsError:
            long = length
            length = (short + length) / 2 if short else length / _GROWTH
            continue
        if len(events) >= wanted or length == most or length > 0.99 * long:
            break
        growth = np.clip(1.1 * wanted / (len(events) + 1), 1.1, _GROWTH)
        short = length
        length = min(length * growth, (length + long) / 2, most)
    return length


def _until_explosion(simulate: Simulator, window: Events, most: int) -> Events:
    try:
        return simulate(window, most)
    except TooManyEventsError as error:
        if error._so_far is None:
            raise
        return error._so_far


def first_events(simulate: Simulator, window: Events, count: int, max_events: int) -> Events:
    """Simulate until that many events have come, the window ends, or the process has died out."""
    length = _length(simulate, window, count)
    past = window.history
    simulate = partial(_until_explosion, simulate)
    events = simulate(window._replace(end=min(window.start + length, window.end)), max_events)
    while len(events) < count and events.end < min(window.end, window.start + _LONGEST):
        end = min(events.end + max(length, events.end - window.start) / 4, window.end)
        following = {"start": events.end, "end": end, "initial_state": events._final().initial}
        more = simulate(window._replace(**following, history=events), max_events)
        events = more._replace(history=events._replace(history=None))._with_history()
        events = events._replace(history=past)
    if len(events) < count and np.isfinite(window.end):
        return events
    end = float(events.times[:count].max(initial=window.start))
    parents = None if events._parents is None else lambda: cast(Any, events.parents)[:count]
    return events._select(slice(count), end=end, _parents=parents)
