"""What the machine gives: the floor under a gradient, both cores, and single precision."""

import os
import warnings
from typing import Any

import jax
import numpy as np

import hawkes_ppl as hp
from benchmarks.ours import SHARED, time_gradient
from benchmarks.timing import isolated, measure, print_table, show
from benchmarks.workloads import process


def floor() -> dict[str, Any]:
    params, end = process(1, 10**6)
    events = hp.simulate(SHARED, params, end=end)
    waits = np.diff(events.times)
    falls = -waits
    least = measure(lambda: [np.exp(falls).size, np.log(waits).size], 0.5)["best"]
    return {"floor": least, "ours": time_gradient(SHARED, params, events)["best"]}


def chains(count: int) -> dict[str, Any]:
    """JAX starts its threads at the first computation, so the limit comes before that."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    params, end = process(2, 20_000)
    events = hp.simulate(SHARED, params, end=end)
    runs = {"nuts": {"num_warmup": 100, "num_samples": 200}}
    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
        tables = [
            hp.compare_samplers(SHARED, events, runs, num_chains=4).summary() for _ in range(3)
        ]
    return {"seconds": min(table["chain_seconds"].item() for table in tables)}


def _float32_row(size: int) -> list[str]:
    params, end = process(2, size)
    events = hp.simulate(SHARED, params, end=end, max_events=2 * size)
    wide, narrow = (
        hp.fit(SHARED, events, method="mle", precision=p) for p in ("float64", "float32")
    )
    table = wide.summary()
    errors = []
    for form in ("sequential", "parallel"):
        with jax.enable_x64(False), hp.recursions(form):
            value = jax.jit(lambda law: law.log_prob(events))(
                SHARED.distribution(wide.params, events)
            )
        errors.append(f"{abs(float(value) - wide.log_likelihood()):.2g}")
    shift = np.max(abs(narrow.summary()["estimate"] - table["estimate"]) / table["se"])
    return [f"{size:,}", *errors, f"{shift:.1g}"]


def cores() -> None:
    """Print a gradient's time beside its floor, and the gain from a second core."""
    found: Any = isolated("machine.floor")
    rows = [
        [
            "value and gradient, 1 type, 1,000,000 events",
            show(found["ours"]),
            f"{found['ours'] / found['floor']:.1f} × one exp and one log ({show(found['floor'])})",
        ]
    ]
    if hasattr(os, "sched_setaffinity"):
        one, two = ((isolated("machine.chains", count) or {})["seconds"] for count in (1, 2))
        rows.append(["four chains on two cores", show(two), f"{one / two:.2f} × the speed on one"])
    print_table("The machine", ["work", "time", "beside"], rows)


def float32() -> None:
    """Print the errors of single precision."""
    header = ["events", "log-likelihood, by a scan", "by an associative scan"]
    header += ["estimate, in standard errors"]
    print_table("The errors of float32", header, [_float32_row(10**k) for k in (4, 5, 6)])
