"""Time and memory at ten times the events."""

import resource
from pathlib import Path
from typing import Any

import hawkes_ppl as hp
from benchmarks.ours import time_gradient
from benchmarks.timing import isolated, measure, print_table, show
from benchmarks.workloads import process


def peak_megabytes() -> float:
    """This process's largest resident size so far. On Linux, `ru_maxrss` starts at its parent's."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2


def costs(decay: str, types: int, events: int) -> dict[str, float]:
    model = hp.Hawkes(decay=decay)
    before = peak_megabytes()
    params, end = process(types, events)
    simulated = measure(lambda: hp.simulate(model, params, end=end), budget=0.5)
    data = simulated["answer"]
    return {
        "simulation": simulated["best"],
        "value and gradient": time_gradient(model, params, data)["best"],
        "mle": measure(lambda: hp.fit(model, data, method="mle"))["best"],
        "peak memory beyond the imports": peak_megabytes() - before,
    }


def run() -> None:
    """Print how each cost grows."""
    rows = []
    for decay, types in (("shared", 10), ("pair", 2)):
        sizes: list[Any] = [isolated("scaling.costs", decay, types, n) for n in (10**5, 10**6)]
        for name in sizes[0]:
            small, large = (size[name] for size in sizes)
            cells = [f"{x:.0f} MB" if "memory" in name else show(x) for x in (small, large)]
            rows.append([f"{types} types, decay={decay}", name, *cells, f"{large / small:.3g}"])
    print_table("Ten times the events", ["model", "cost", "100,000", "1,000,000", "growth"], rows)
