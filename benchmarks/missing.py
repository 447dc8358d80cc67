"""The samplers of missing events, and what a power-law kernel costs."""

import importlib.util
import os
from pathlib import Path
from typing import Any

import hawkes_ppl as hp
from benchmarks.ours import time_gradient
from benchmarks.timing import print_table, show
from benchmarks.workloads import process

_AUTHORS = 230  # effective draws a second of the authors' C++, measured on another machine


def _graph_problem() -> Any:
    path = Path(__file__).parents[1] / "models" / "missing-data" / "reproduce.py"
    spec: Any = importlib.util.spec_from_file_location("reproduce", path)
    script = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(script)
    return script.known_problem("graph100-exponential")[0]


def _samplers() -> None:
    problem = _graph_problem()
    rows = []
    rates = []
    runs = [("gibbs", None, 10_000), *(("mcmc", kappa, 4000) for kappa in (1, 2, 4))]
    for method, kappa, count in runs:
        options = {"num_samples": count, "num_warmup": 100, "keep_events": False, "progress": False}
        draws = hp.impute(*problem, method=method, kappa=kappa, **options)
        rates.append(draws.ess / draws.chain_seconds)
        name = method + (f", κ = {kappa}" if kappa else "")
        mean = draws.counts.sum(axis=1).mean()
        rows.append(
            [name, f"{mean:.1f}", show(draws.chain_seconds), f"{draws.ess:.0f}", f"{rates[-1]:.0f}"]
        )
    ratios = f"{rates[0] / max(rates[1:]):.1f} × the best mcmc, {rates[0] / _AUTHORS:.1f} × the C++"
    header = ["one chain", "mean count", "time", "its ESS", "a second"]
    print_table(f"Missing events of graph100-exponential: gibbs is {ratios}", header, rows)


def _power_law() -> None:
    rows = []
    for types, sharing in ((1, "shared"), (2, "pair"), (10, "shared")):
        costs = []
        for size in (10**5, 10**6):
            params, end = process(types, size)
            events = hp.simulate(hp.Hawkes(decay=sharing), params, end=end)
            if not costs:
                costs.append(time_gradient(hp.Hawkes(decay=sharing), params, events)["best"])
            params |= {"scale": 1 / params.pop("decay"), "exponent": 1.5}
            costs.append(time_gradient(hp.Hawkes("power-law", sharing), params, events)["best"])
        plain, small, large = costs
        ratios = f"{small / plain:.1f}", f"{large / small:.1f}"
        rows.append([f"{types}, {sharing}", show(plain), show(small), *ratios])
    header = ["types, kernels", "exponential", "power law", "ratio", "growth to 1,000,000"]
    print_table("Value and gradient at 100,000 events", header, rows)


def run() -> None:
    """Print both tables. The first needs the problem's file, in `HAWKES_PPL_DATA`."""
    if Path(os.environ.get("HAWKES_PPL_DATA", "."), "missing").is_dir():
        _samplers()
    else:
        print("\nThe samplers of missing events were not run: HAWKES_PPL_DATA has no `missing`.")
    _power_law()
