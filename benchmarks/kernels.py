"""Sums of exponentials and the nonparametric kernel beside tick, and each kernel's growth."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import hawkes_ppl as hp
from benchmarks.ours import time_gradient
from benchmarks.timing import isolated, measure, print_table, show
from benchmarks.workloads import BUMP, BUMP_END, DECAYS, LAGS, bump_error, process


def _sum(folder: str, peers: str) -> list[str]:
    model = hp.Hawkes(hp.SumOfExponentials(decays=DECAYS))
    (params, end) = process(10, 100_000)
    events = hp.simulate(model, params | {"weights": [0.2, 0.5, 0.3]}, end=end)
    np.savez(path := str(Path(folder, "sum.npz")), times=events.times, types=events.types)
    ours = measure(lambda: hp.fit(model, events, method="mle").log_likelihood())
    tick: Any = isolated("peers.tick_sum_fit", 10, 100_000, path, python=peers)
    times = (show(x) for x in (ours["first"], ours["best"], tick["best"]))
    answers = f"{ours['answer']:.3f}", f"{tick['answer'][0]:.3f}"
    return ["`mle`, 3 given decays: log-likelihood", *times, *answers]


def _bump(folder: str, peers: str) -> list[list[str]]:
    events = hp.simulate(hp.Hawkes("gamma"), BUMP, end=BUMP_END)
    rows = []
    np.save(path := str(Path(folder, "bump.npy")), events.times)
    tick: Any = isolated("peers.tick_bump", path, python=peers)
    for method in ("mle", "nuts"):
        ours = measure(lambda m=method: hp.fit(hp.Hawkes("nonparametric"), events, method=m))
        fit = ours["answer"]
        times = (show(x) for x in (ours["first"], ours["best"], tick["best"]))
        errors = bump_error(fit.model.influence(fit.params, LAGS)), tick["answer"]
        rows.append([f"nonparametric `{method}`: L1 error", *times, *(f"{x:.3f}" for x in errors)])
    return rows


def _gradients() -> list[list[str]]:
    kernels: dict[str, tuple[Any, dict[str, Any]]] = {
        "exponential": ("exponential", {"decay": 2.0}),
        "3 learned decays": (
            hp.SumOfExponentials(3),
            {"decay": DECAYS, "weights": [0.2, 0.5, 0.3]},
        ),
        "gamma": ("gamma", {"shape": 8.0, "scale": 0.25}),
        "20 splines": (hp.Nonparametric(support=10, bin_width=0.5), {"weights": [0.05] * 20}),
    }
    times: dict[str, list[float]] = {name: [] for name in kernels}
    for size in (10_000, 100_000):
        params, end = process(2, size)
        events = hp.simulate(hp.Hawkes(), params, end=end)
        links = {name: params[name] for name in ("baseline", "branching")}
        for name, (kernel, own) in kernels.items():
            times[name].append(time_gradient(hp.Hawkes(kernel), links | own, events)["best"])
    return [[name, show(x), show(y), f"{y / x:.1f}"] for name, (x, y) in times.items()]


def run(peers: str) -> None:
    """Print the two tables."""
    with tempfile.TemporaryDirectory() as folder:
        rows = [_sum(folder, peers), *_bump(folder, peers)]
    header = ["work: answer", "first call", "compiled", "tick", "our answer", "tick's"]
    print_table("Kernels beside tick", header, rows)
    header = ["kernel, 2 types", "10,000 events", "100,000 events", "ratio"]
    print_table("Value and gradient by kernel", header, _gradients())
