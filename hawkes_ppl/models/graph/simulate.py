"""Simulation of a graph: the paper's thinning, and a queue that scales to large graphs.

Each simulator yields the time and the edge of one event after another.
"""

import heapq
from collections.abc import Callable, Iterator
from itertools import islice, takewhile
from math import exp, inf, log1p
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.errors import TooManyEventsError
from hawkes_ppl.events import Events
from hawkes_ppl.models.graph import likelihood
from hawkes_ppl.models.graph.likelihood import Form
from hawkes_ppl.models.parameters import Params

Path = Iterator[tuple[float, int]]
_FORGOTTEN = 50  # mean lags, after which 2e-22 of a jump is left


class Network(NamedTuple):
    """The active edges, and the exponentials that act on them: one for each stream and lane."""

    baseline: Float[np.ndarray, " edges"]
    lanes: Int[np.ndarray, "edges terms"]  # those of each edge
    jump: Float[np.ndarray, " lanes"]
    decay: Float[np.ndarray, " lanes"]
    keeps: Float[np.ndarray, " lanes"]  # 1 if a jump adds to the level, 0 if it replaces it


def network_of(form: Form, params: Params, ends: Any) -> Network:
    """The network of some edges."""
    streams, memories = likelihood.kernels(form, params, ends), form.memories()
    offsets = dict(
        zip(streams, np.cumsum([0, *(k.jump.size for k in streams.values())]), strict=False)
    )
    owners = (*zip(form.rules.roles, ends, strict=True), ("pair", np.arange(len(ends[0]))))
    lanes = [
        offsets[kind] + np.arange(streams[kind].jump.size).reshape(streams[kind].jump.shape)[owner]
        for kind, owner in owners
        if kind in streams
    ]
    columns = [
        (jump.ravel(), decay.ravel(), np.full(jump.size, float(memories[kind] == "hawkes")))
        for kind, (jump, decay) in streams.items()
    ]
    return Network(
        likelihood.edge_baselines(form, params, ends),
        np.hstack([np.empty((len(ends[0]), 0), int), *lanes]),
        *np.hstack([np.empty((3, 0)), *columns]),
    )


def levels_after(
    network: Network, times: np.ndarray, edges: np.ndarray, now: float
) -> Float[np.ndarray, " lanes"]:
    """Each lane's excitation after some events."""
    felt = now - times < _FORGOTTEN * np.max(1 / network.decay, initial=0)
    times, lanes = times[felt], network.lanes[edges[felt]]
    repeated = np.triu(lanes[:, :, None] == lanes[:, None, :], 1).any(axis=1)  # a loop counts once
    lane, age = lanes[~repeated], np.broadcast_to((now - times)[:, None], lanes.shape)[~repeated]
    left, latest = np.exp(-network.decay[lane] * age), np.zeros(len(network.jump))
    np.maximum.at(latest, lane, left)
    return network.jump * np.where(network.keeps, np.bincount(lane, left, len(latest)), latest)


def thinning(network: Network, levels: np.ndarray, time: float, rng: np.random.Generator) -> Path:
    """Algorithm 3. Every candidate costs a pass over all the edges."""

    def running_rates() -> Float[np.ndarray, " edges"]:
        return np.cumsum(network.baseline + levels[network.lanes].sum(axis=1))

    while (bound := running_rates()[-1]) > 1e-300:
        wait = rng.standard_exponential() / bound
        time, levels = time + wait, levels * np.exp(-network.decay * wait)
        edge = int(np.searchsorted(running_rates(), rng.random() * bound, side="right"))
        if edge < len(network.baseline):
            lanes = network.lanes[edge]
            levels[lanes] = levels[lanes] * network.keeps[lanes] + network.jump[lanes]
            yield time, edge


def _one_by_one(draw: Callable[[int], np.ndarray]) -> Callable[[], Any]:
    """Variates drawn in batches, since a call of NumPy costs more than the rest of a step."""

    def stream() -> Iterator[Any]:
        while True:
            yield from draw(1024).tolist()

    return stream().__next__


def queue(network: Network, levels: np.ndarray, time: float, rng: np.random.Generator) -> Path:
    """Each lane keeps the time of its next event in a heap, and draws it anew at each jump.

    An event costs the logarithm of the graph's size, and nothing is rejected.
    """
    order = np.argsort(network.lanes.ravel(), kind="stable")
    members = (order // max(network.lanes.shape[1], 1)).tolist()  # each lane's edges, end to end
    sizes = np.bincount(network.lanes.ravel(), minlength=len(levels))
    first, size = (np.cumsum(sizes) - sizes).tolist(), sizes.tolist()
    lanes_of = [sorted(set(lanes)) for lanes in network.lanes.tolist()]
    jump, decay, keeps = (column.tolist() for column in network[2:])
    level, since, due = levels.tolist(), [time] * len(levels), [inf] * len(levels)
    running = np.cumsum(network.baseline)
    rate = float(running[-1])
    exponential, uniform = _one_by_one(rng.standard_exponential), _one_by_one(rng.random)
    immigrant = _one_by_one(lambda n: np.searchsorted(running, rng.random(n) * rate, side="right"))
    heap = [(time + exponential() / rate, -1)] if rate else []

    def schedule(lane: int) -> None:
        expected, noise = level[lane] * size[lane] / decay[lane], exponential()
        due[lane] = (
            since[lane] - log1p(-noise / expected) / decay[lane] if noise < expected else inf
        )
        if noise < expected:
            heapq.heappush(heap, (due[lane], lane))

    for lane in np.flatnonzero(levels).tolist():
        schedule(lane)
    while heap:
        time, cause = heapq.heappop(heap)
        if cause < 0:
            edge = immigrant()
            heapq.heappush(heap, (time + exponential() / rate, -1))
        elif due[cause] == time:
            edge = members[first[cause] + int(uniform() * size[cause])]
        else:
            continue  # the lane has jumped since, and has a new time
        for lane in lanes_of[edge]:
            kept = keeps[lane] and level[lane] * exp(decay[lane] * (since[lane] - time))
            level[lane], since[lane] = kept + jump[lane], time
            schedule(lane)
        yield time, edge


METHODS = {"queue": queue, "thinning": thinning}


class Simulator(NamedTuple):
    """A window with its active edges, and the times and edges of its history."""

    form: Form
    window: Events
    ends: Any
    past_times: Float[np.ndarray, " events"]
    past_edges: Int[np.ndarray, " events"]

    def run(
        self,
        params: Params,
        rng: np.random.Generator,
        max_events: int,
        method: str = "queue",
        num_events: int | None = None,
    ) -> Events:
        """Until the window's end, or until `num_events`."""
        window, network = self.window, network_of(self.form, params, self.ends)
        levels = levels_after(network, self.past_times, self.past_edges, window.start)
        path = METHODS[method](network, levels, window.start, rng)
        most = min(num_events or max_events + 1, max_events + 1)
        path = islice(takewhile(lambda event: event[0] <= window.end, path), most)
        drawn = np.fromiter(path, [("time", float), ("edge", np.int64)])
        times, (types, destinations) = drawn["time"].copy(), (x[drawn["edge"]] for x in self.ends)
        stopped = len(times) == num_events or np.isinf(window.end)
        end = float(times.max(initial=window.start)) if stopped else window.end
        events = window._replace(times=times, types=types, destinations=destinations, end=end)
        if len(drawn) > max_events:
            error = TooManyEventsError(
                f"The simulation passed max_events={max_events:,}. A node's jump acts on all its "
                "edges, so a graph can explode though each jump is below its decay. Lower the "
                "jumps, shorten the window, or raise max_events."
            )
            error._so_far = events
            raise error
        return events
