"""The time and peak memory of whole fits, by events and by types."""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import hawkes_ppl as hp
from benchmarks.comparison import save_events
from benchmarks.scaling import peak_megabytes
from benchmarks.timing import isolated, print_table, show, timed
from benchmarks.workloads import process, sparse_network

_BY_EVENTS = [(10, 10**k, "shared", "mle") for k in (4, 5, 6, 7)]
_BY_TYPES = [(types, 10**6, "shared", "mle") for types in (1, 10, 100)]
_LARGEST = [
    (1000, 10**6, "shared", "mle"),
    (10, 10**7, "pair", "mle"),
    (10, 10**7, "pair", "mle", "sparse"),
]
PLOT = Path("build", "growth.png")


def peak(path: str, sharing: str, method: str) -> dict[str, Any]:
    """Return the time and the memory of one fit, in a process that has done nothing else."""
    model = hp.Hawkes(decay=sharing)
    events = hp.Events(**np.load(path))
    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
        seconds, fit = timed(lambda: hp.fit(model, events, method=method))
    found = {"seconds": seconds, "used": peak_megabytes() * 2**20 / 1e9, "converged": fit.converged}
    return found | {"estimate": hp.estimate_memory(model, events, method=method)}


def _measure(types: int, events: int, sharing: str, method: str, links: str = "dense") -> Any:
    workload = sparse_network if links == "sparse" else process
    with tempfile.TemporaryDirectory() as folder:
        found = isolated(
            "memory.peak", save_events(folder, types, events, workload)[2], sharing, method
        )
    print(types, events, sharing, found, file=sys.stderr)
    return found


def plot(found: dict[Any, Any], path: Path) -> None:
    """Time above and memory below; by events on the left, and by types on the right."""
    figure, axes = plt.subplots(
        2, 2, figsize=(8, 5), sharex="col", sharey="row", layout="constrained"
    )
    columns = ((_BY_EVENTS, 1, "events, of 10 types"), (_BY_TYPES, 0, "types, of 1,000,000 events"))
    for (top, bottom), (cases, place, label) in zip(axes.T, columns, strict=True):
        sizes = [case[place] for case in cases]
        top.loglog(sizes, [found[case]["seconds"] for case in cases], "o-")
        bottom.semilogx(sizes, [found[case]["used"] for case in cases], "o-")
        bottom.set(xlabel=label, ylim=(0, 4))
    axes[0, 0].set_ylabel("seconds, with compilation")
    axes[1, 0].set_ylabel("peak memory, GB")
    for ax in axes.flat:
        ax.grid(alpha=0.3)
    figure.suptitle("Maximum likelihood with a shared decay, on two cores")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)


def _table(cases: list[Any]) -> dict[Any, Any]:
    found = {case: _measure(*case) for case in dict.fromkeys(cases)}
    rows = [
        [
            f"{types:,}, {events:,}, {', '.join([sharing, *links])}, `{method}`",
            show(run["seconds"]) + ("" if run["converged"] else ", not converged"),
            f"{run['used']:.1f} GB",
            f"{run['estimate']:.1f} GB",
        ]
        for (types, events, sharing, method, *links), run in found.items()
    ]
    header = ["types, events, decay, method", "time", "peak memory", "`estimate_memory`"]
    print_table("Whole fits, with compilation", header, rows)
    return found


def run() -> None:
    """Print the table, and draw it."""
    plot(_table(_BY_EVENTS + _BY_TYPES), PLOT)


def largest() -> None:
    """Print the table of the largest fits, which take half an hour."""
    _table(_LARGEST)
