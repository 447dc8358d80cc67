"""A graph's intensity and likelihood, edge by edge and event by event, from the definition."""

from itertools import product

import numpy as np

import hawkes_ppl as hp
from tests.oracles.linear import with_past


def random_params(model, size, seed=0):
    rng = np.random.default_rng(seed)
    params = {}
    window = hp.models.Sequences(hp.Events([], start=0, end=1, labels=range(size)))
    for name, parameter in model.parameters(window).items():
        low, high = {"line": (0.05, 0.3), "jump": (0.05, 0.25), "ecay": (1, 2)}[name[-4:]]
        params[name] = rng.uniform(low, high, parameter.shape)
    return params


def rows_of(model, events):
    rows = [
        r
        for p in with_past(events)
        if len(p)
        for r in zip(p.times, p.sources, p.destinations, strict=True)
    ]
    return [(t, (i, j) if model.directed else (min(i, j), max(i, j))) for t, i, j in rows]


def on_edge(model, params, rows, edge, since, now):
    """The edge's intensity just before `now`, and its integral from `since`."""
    roles = ("source", "destination" if model.directed else "source")
    constant = 0.0
    kernels = []
    for end, (role, node) in enumerate(zip(roles, edge, strict=True)) if model.main else ():
        constant += params[f"{role}_baseline"][node]
        if model.main != "poisson":
            times = [t for t, e in rows if (e[end] == node if model.directed else node in e)]
            jump, decay = (params[f"{role}_{part}"][node] for part in ("jump", "decay"))
            kernels.append((model.main, jump, decay, times))

    def factors(part):
        return (
            params[f"pair_{roles[0]}_{part}"][edge[0]] * params[f"pair_{roles[1]}_{part}"][edge[1]]
        )

    if model.pair:
        constant += factors("baseline").sum()
    if model.pair in ("markov", "hawkes"):
        times = [t for t, e in rows if e == edge]
        kernels += [
            (model.pair, *k, times) for k in zip(factors("jump"), factors("decay"), strict=True)
        ]

    rate = constant
    total = constant * (now - since)
    for memory, jump, decay, times in kernels:
        times = sorted(set(times)) if memory == "markov" else times
        for time, following in zip(times, [*times[1:], np.inf], strict=False):
            stop = min(now, following) if memory == "markov" else now
            if time < now and stop == now:
                rate += jump * np.exp(-decay * (now - time))
            if stop > max(time, since):
                total += (
                    jump
                    / decay
                    * (np.exp(-decay * max(since - time, 0)) - np.exp(-decay * (stop - time)))
                )
    return rate, total


def openings(model, rows, start, size, sides):
    if model.edge_start != "zero":
        return {e: t if model.edge_start == "first-event" else start for t, e in rows[::-1]}
    pairs = product(*sides) if model.bipartite else product(range(size), repeat=2)
    return {
        (i, j): start
        for i, j in pairs
        if (model.directed or i <= j) and (i != j or model.self_loops)
    }


def log_likelihood(model, params, events, sides):
    """With a history: that of everything, less that of the history."""
    rows = rows_of(model, events)
    start = with_past(events)[0].start

    def up_to(rows, end):
        opened = openings(model, rows, start, len(events.labels), sides)
        logs = sum(np.log(on_edge(model, params, rows, edge, t, t)[0]) for t, edge in rows)
        return logs - sum(on_edge(model, params, rows, e, t, end)[1] for e, t in opened.items())

    past = up_to(rows[: len(rows) - len(events)], events.start) if events.history else 0
    return up_to(rows, events.end) - past
