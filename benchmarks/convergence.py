"""Whether the call with no options converges, on ten seeds for each kind of data.

A seed sets both the simulated data and the sampler. Run `make convergence`, or name some cases.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import hawkes_ppl as hp
from benchmarks.timing import print_table
from benchmarks.workloads import sparse_network
from hawkes_ppl.results.summary import judged_rows


def network(types: int, events: int, seed: int) -> hp.Events:
    params, end = sparse_network(types, events, seed)
    return hp.simulate(hp.Hawkes(decay="shared"), params, end=end, seed=seed)


def poisson(types: int, seed: int) -> hp.Events:
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, 900, 900))
    return hp.Events(times, rng.integers(types, size=900), start=0, end=900)


def busiest_areas(seed: int) -> hp.Events:
    events = hp.datasets.chicago()
    kept = np.isin(events.types, np.argsort(-np.bincount(events.types), kind="stable")[:10])
    return hp.Events(events.times[kept], events.types[kept], start=0, end=events.end)


def drifting(seed: int) -> hp.Events:
    events = network(3, 3000, seed)
    times = events.end * (events.times / events.end) ** 0.6
    return hp.Events(times, events.types, start=0, end=events.end)


def rounded(seed: int) -> hp.Events:
    events = network(3, 3000, seed)
    return hp.Events(np.floor(events.times), events.types, start=0, end=events.end)


_SIZES = [(2, 40), (3, 3000), (5, 5000), (10, 10_000), (50, 50_000)]
CASES: dict[str, Callable[[int], Any]] = {
    "earthquakes": lambda seed: hp.datasets.earthquakes(),
    "order-book": lambda seed: hp.datasets.order_book(),
    "chicago": busiest_areas,
    "poisson-1": partial(poisson, 1),
    "poisson-2": partial(poisson, 2),
    "drifting": drifting,
    "rounded": rounded,
    **{f"network-{types}": partial(network, types, events) for types, events in _SIZES},
}


def row(case: str, links: str, seeds: range) -> list[str]:
    """Fit a case on each seed, and return the share that converged and the worst diagnostics."""
    runs = []
    for seed in seeds:
        with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
            fit = hp.fit(hp.Hawkes(links=links), CASES[case](seed), seed=seed, progress=False)
        table = judged_rows(fit._listed, fit._outcome, fit._table)
        length = fit.draws["decay"].shape[1]
        runs.append([fit.converged, table["ess_bulk"].min(), table["r_hat"].max(), length])
        print(case, seed, *runs[-1], f"{fit.seconds:.1f} s", file=sys.stderr, flush=True)
    converged, ess, r_hat, draws = np.array(runs).T
    worst = [f"{ess.min():.0f}", f"{r_hat.max():.4f}", f"{draws.min():.0f} to {draws.max():.0f}"]
    return [case, f"{converged.sum():.0f} of {len(seeds)}", *worst]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.convergence", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--links", choices=["dense", "sparse"], default="dense")
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 10], metavar=("FIRST", "STOP"))
    arguments = parser.parse_args()
    rows = [row(case, arguments.links, range(*arguments.seeds)) for case in arguments.only]
    header = ["data", "converged", "smallest bulk ESS", "largest R-hat", "draws a chain"]
    print_table("The call with no options", header, rows)
