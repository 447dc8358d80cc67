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

import numpy as np

from hawkes_ppl.events import Events
from hawkes_ppl.models.linear.simulate.base import Simulation
from hawkes_ppl.models.linear.simulate.cluster import Clusters

_BATCH = 256  # children that are drawn at once, roughly


def _offspring(clusters: Clusters, source: int) -> Iterator[list[tuple[float, int]]]:
    """Yield the lags and the types of one event's children after another."""
    means = clusters.mean_offspring[0, source]
    pairs = clusters.process.branching.shape
    if means.sum() > clusters.max_events:
        raise clusters.simulation.too_many(clusters.max_events)

    def of_child(types: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, pairs)[0, types, source]

    while True:
        counts = clusters.rng.poisson(means, (1 + int(_BATCH / (1 + means.sum())), len(means)))
        types = np.repeat(np.indices(counts.shape)[1], counts.ravel())
        lags = clusters.lags(len(types), partial(of_child, types))
        children = zip(lags.tolist(), types.tolist(), strict=True)
        yield from (list(islice(children, size)) for size in counts.sum(axis=1).tolist())


def simulate_by_queue(
    simulation: Simulation, window: Events, rng: np.random.Generator, max_events: int
) -> Events:
    """Simulate one path, with its states and parents."""
    assert simulation.transition is not None
    clusters = Clusters(simulation, window, rng, max_events)
    num_states = simulation.transition.shape[-1]
    first = clusters.first_generation()
    cumulative_transitions = simulation.transition[0].cumsum(axis=-1).tolist()
    types = np.repeat(np.arange(clusters.types), first.counts[0]).tolist()
    queue = sorted((time, kind, -1) for time, kind in zip(first.times.tolist(), types, strict=True))
    offspring = [_offspring(clusters, source) for source in range(clusters.types * num_states)]
    happened: list[tuple[float, int, int, int]] = []  # time, type, state and parent
    state = window.initial_state or 0
    while queue and len(happened) + len(queue) <= max_events:
        time, kind, parent = heapq.heappop(queue)
        cumulative = cumulative_transitions[kind][state]
        state = bisect(cumulative, rng.random() * cumulative[-1])
        for lag, child in next(offspring[kind * num_states + state]):
            if time + lag <= window.end:
                heapq.heappush(queue, (time + lag, child, len(happened)))
        happened.append((time, kind, state, parent))
    times, *columns = np.array(happened, float).reshape(-1, 4).T
    kinds, states, parents = (column.astype(np.int64) for column in columns)
    labelled_states = states if window.state_labels else None
    events = window._replace(
        times=times.copy(), types=kinds, states=labelled_states, _parents=parents
    )
    if queue or clusters.exploded[0]:
        error = simulation.too_many(max_events)
        error._so_far = events
        raise error
    return events
