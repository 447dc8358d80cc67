"""The loop around simulators that go from one candidate event to the next."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.errors import TooManyEventsError
from hawkes_ppl.events import Events


class Candidates(NamedTuple):
    """A batch of consecutive candidate events."""

    waits: Float[np.ndarray, " steps"]
    types: Int[np.ndarray, " steps"]  # −1 for a candidate that is rejected
    states: Int[np.ndarray, " steps"] | None = None
    jumps: Float[np.ndarray, "steps target"] | None = None


def run_length(expected: float, longest: int) -> int:
    """Return the size of a batch of candidates: one of a few, so a short window wastes little."""
    return next((size for size in (128, 512) if 1.2 * expected < size < longest), longest)


def step_through(
    window: Events,
    advance: Callable[[], Candidates],
    max_events: int,
    too_many: Callable[[], TooManyEventsError],
) -> Events:
    """Draw batches of candidates until the window ends, and return the accepted events."""
    time = window.start
    total = 0
    runs = []
    while time <= window.end:
        steps = advance()
        times = time + np.cumsum(steps.waits)
        kept = np.flatnonzero((times <= window.end) & (steps.types >= 0))
        columns = steps._asdict() | {"waits": None, "times": times}
        runs.append({name: column[kept] for name, column in columns.items() if column is not None})
        time = times[-1]
        total = total + len(kept)
        if total > max_events:
            break
    joined = {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}
    events = window._replace(**joined)
    if total > max_events:
        error = too_many()
        error._so_far = events
        raise error
    return events
