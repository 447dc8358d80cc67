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
from hawkes_ppl.models.graph.layout import Ends
from hawkes_ppl.models.graph.likelihood import Form
from hawkes_ppl.models.parameters import Params

Path = Iterator[tuple[float, int]]
_FORGOTTEN = 50  # mean lags, after which 2e-22 of a jump is left


class Network(NamedTuple):
    """The active edges, and the exponential terms of nodes and edges that excite them."""

    baseline: Float[np.ndarray, " edges"]
    terms: Int[np.ndarray, "edges acting"]  # those of each edge
    jump: Float[np.ndarray, " terms"]
    decay: Float[np.ndarray, " terms"]
    keeps: Float[np.ndarray, " terms"]  # 1 if a jump adds to the level, 0 if it replaces it


def network_of(form: Form, params: Params, ends: Ends) -> Network:
    """Return the network of some edges."""
    kernels = likelihood.kernels(form, params, ends)
    memories = form.memories()
    sizes = [each.jump.size for each in kernels.values()]
    offsets = dict(zip(kernels, np.cumsum([0, *sizes]), strict=False))
    owners = (*zip(form.rules.roles, ends, strict=True), ("pair", np.arange(len(ends[0]))))
    terms = [
        offsets[kind] + np.arange(kernels[kind].jump.size).reshape(kernels[kind].jump.shape)[owner]
        for kind, owner in owners
        if kind in kernels
    ]
    columns = [
        (jump.ravel(), decay.ravel(), np.full(jump.size, float(memories[kind] == "hawkes")))
        for kind, (jump, decay) in kernels.items()
    ]
    jumps, decays, keeps = np.hstack([np.empty((3, 0)), *columns])
    return Network(
        baseline=likelihood.edge_baselines(form, params, ends),
        terms=np.hstack([np.empty((len(ends[0]), 0), int), *terms]),
        jump=jumps,
        decay=decays,
        keeps=keeps,
    )


def levels_after(
    network: Network, times: np.ndarray, edges: np.ndarray, now: float
) -> Float[np.ndarray, " terms"]:
    """Return each term's excitation at the time `now`, after some events."""
    recent = now - times < _FORGOTTEN * np.max(1 / network.decay, initial=0)
    times = times[recent]
    terms = network.terms[edges[recent]]
    repeated = np.triu(terms[:, :, None] == terms[:, None, :], 1).any(axis=1)  # a loop counts once
    term = terms[~repeated]
    age = np.broadcast_to((now - times)[:, None], terms.shape)[~repeated]
    left = np.exp(-network.decay[term] * age)
    latest = np.zeros(len(network.jump))
    np.maximum.at(latest, term, left)
    return network.jump * np.where(network.keeps, np.bincount(term, left, len(latest)), latest)


def thinning(network: Network, levels: np.ndarray, time: float, rng: np.random.Generator) -> Path:
    """Simulate by thinning (the paper's algorithm 3). A candidate costs a pass over all edges."""

    def running_rates() -> Float[np.ndarray, " edges"]:
        return np.cumsum(network.baseline + levels[network.terms].sum(axis=1))

    while (bound := running_rates()[-1]) > 1e-300:
        wait = rng.standard_exponential() / bound
        time = time + wait
        levels = levels * np.exp(-network.decay * wait)
        edge = int(np.searchsorted(running_rates(), rng.random() * bound, side="right"))
        if edge < len(network.baseline):
            terms = network.terms[edge]
            levels[terms] = levels[terms] * network.keeps[terms] + network.jump[terms]
            yield time, edge


def _one_by_one(draw: Callable[[int], np.ndarray]) -> Callable[[], Any]:
    """Draw variates in batches, since a call of NumPy costs more than the rest of a step."""

    def variates() -> Iterator[Any]:
        while True:
            yield from draw(1024).tolist()

    return variates().__next__


def queue(network: Network, levels: np.ndarray, time: float, rng: np.random.Generator) -> Path:
    """Simulate with a heap of each term's next event time, which is redrawn at each jump.

    An event costs the logarithm of the graph's size, and nothing is rejected.
    """
    order = np.argsort(network.terms.ravel(), kind="stable")
    members = (order // max(network.terms.shape[1], 1)).tolist()  # each term's edges, end to end
    sizes = np.bincount(network.terms.ravel(), minlength=len(levels))
    first = (np.cumsum(sizes) - sizes).tolist()
    size = sizes.tolist()
    terms_of = [sorted(set(terms)) for terms in network.terms.tolist()]
    jump = network.jump.tolist()
    decay = network.decay.tolist()
    keeps = network.keeps.tolist()
    level = levels.tolist()
    since = [time] * len(levels)
    due = [inf] * len(levels)
    running = np.cumsum(network.baseline)
    rate = float(running[-1])
    exponential = _one_by_one(rng.standard_exponential)
    uniform = _one_by_one(rng.random)
    immigrant = _one_by_one(lambda n: np.searchsorted(running, rng.random(n) * rate, side="right"))
    heap = [(time + exponential() / rate, -1)] if rate else []

    def schedule(term: int) -> None:
        """Draw a term's next event, which never comes if the noise exceeds its expected count."""
        expected = level[term] * size[term] / decay[term]
        noise = exponential()
        due[term] = inf
        if noise < expected:
            due[term] = since[term] - log1p(-noise / expected) / decay[term]
            heapq.heappush(heap, (due[term], term))

    for term in np.flatnonzero(levels).tolist():
        schedule(term)
    while heap:
        time, cause = heapq.heappop(heap)
        if cause < 0:
            edge = immigrant()
            heapq.heappush(heap, (time + exponential() / rate, -1))
        elif due[cause] == time:
            edge = members[first[cause] + int(uniform() * size[cause])]
        else:
            continue  # the term has jumped since, and has a new time
        for term in terms_of[edge]:
            kept = keeps[term] and level[term] * exp(decay[term] * (since[term] - time))
            level[term] = kept + jump[term]
            since[term] = time
            schedule(term)
        yield time, edge


METHODS = {"queue": queue, "thinning": thinning}


class Simulator(NamedTuple):
    """A window with its active edges, and the times and edges of its history."""

    form: Form
    window: Events
    ends: Ends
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
        """Simulate until the window's end, or until `num_events` have occurred."""
        window = self.window
        network = network_of(self.form, params, self.ends)
        levels = levels_after(network, self.past_times, self.past_edges, window.start)
        path = METHODS[method](network, levels, window.start, rng)
        most = min(num_events or max_events + 1, max_events + 1)
        path = islice(takewhile(lambda event: event[0] <= window.end, path), most)
        drawn = np.fromiter(path, [("time", float), ("edge", np.int64)])
        times = drawn["time"].copy()
        types, destinations = (x[drawn["edge"]] for x in self.ends)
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
