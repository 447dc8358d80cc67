"""Simulation with states under any kernel and baseline.

An event's children depend on the state that it leaves behind, and so on all earlier events. A
priority queue therefore hands the events out in order of time. Each then draws its state and
puts its children into the queue.
"""

import heapq
from bisect import bisect
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hawkes_ppl.events import Events
from hawkes_ppl.models.linear.simulate.base import Simulation
from hawkes_ppl.models.linear.simulate.cluster import Clusters

_BATCH = 256  # children that are drawn at once, roughly


class _Family(NamedTuple):
    """What is drawn for one event, apart from its state."""

    children: list[tuple[float, int]]  # the lag and the type of each
    marks: Float[np.ndarray, " mark"] | None


def _families(clusters: Clusters, source: int) -> Iterator[_Family]:
    """Yield the children and the marks of one event of a source after another."""
    usual_children = clusters.mean_offspring[0, source]
    pairs = clusters.process.branching.shape
    _, num_types, num_sources = pairs
    size = 1 + int(_BATCH / (1 + usual_children.sum()))
    by_source = size * (np.arange(num_sources) == source)[None]
    by_type = by_source.reshape(1, num_types, -1).sum(axis=2)

    def of_child(types: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, pairs)[0, types, source]

    while True:
        marks = None
        means = np.broadcast_to(usual_children, (size, num_types))
        if clusters.marks is not None:
            marks = clusters.marks.draw(clusters.rng, by_type, np.full((size, 1), np.nan))
            means = clusters.marks.children(marks, by_source, clusters.mass)
        if means.sum(axis=1).max() > clusters.max_events:
            raise clusters.simulation.too_many(clusters.max_events)
        counts = clusters.rng.poisson(means)
        types = np.repeat(np.indices(counts.shape)[1], counts.ravel())
        lags = clusters.lags(len(types), partial(of_child, types))
        children = zip(lags.tolist(), types.tolist(), strict=True)
        for event, count in enumerate(counts.sum(axis=1).tolist()):
            yield _Family(list(islice(children, count)), None if marks is None else marks[event])


def simulate_by_queue(
    simulation: Simulation, window: Events, rng: np.random.Generator, max_events: int
) -> Events:
    """Simulate one path, with its states, parents and any marks."""
    assert simulation.transition is not None
    clusters = Clusters(simulation, window, rng, max_events)
    num_states = simulation.transition.shape[-1]
    first = clusters.first_generation()
    cumulative_transitions = simulation.transition[0].cumsum(axis=-1).tolist()
    types = np.repeat(np.arange(clusters.types), first.counts[0]).tolist()
    queue = sorted((time, kind, -1) for time, kind in zip(first.times.tolist(), types, strict=True))
    families = [_families(clusters, source) for source in range(clusters.types * num_states)]
    happened: list[tuple[float, int, int, int]] = []  # time, type, state and parent
    marks = []
    state = window.initial_state or 0
    while queue and len(happened) + len(queue) <= max_events:
        time, kind, parent = heapq.heappop(queue)
        cumulative = cumulative_transitions[kind][state]
        state = bisect(cumulative, rng.random() * cumulative[-1])
        family = next(families[kind * num_states + state])
        if family.marks is not None:
            marks.append(family.marks)
        for lag, child in family.children:
            if time + lag <= window.end:
                heapq.heappush(queue, (time + lag, child, len(happened)))
        happened.append((time, kind, state, parent))
    times, *columns = np.array(happened, float).reshape(-1, 4).T
    kinds, states, parents = (column.astype(np.int64) for column in columns)
    labelled_states = states if window.state_labels else None
    events = window._replace(
        times=times.copy(), types=kinds, states=labelled_states, _parents=parents
    )
    if clusters.marks is not None:
        rows = np.array(marks) if marks else np.zeros((0, 1))
        events = events._replace(**clusters.marks.columns(rows), _parents=parents)
    if queue or clusters.exploded[0]:
        error = simulation.too_many(max_events)
        error._so_far = events
        raise error
    return events
