"""The default call on sparse networks, beside a peer's point estimate.

A posterior counts only if it has converged, with a bulk ESS of 400 for every parameter.
"""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import hawkes_ppl as hp
from benchmarks.scaling import peak_megabytes
from benchmarks.timing import isolated, measure, print_table, show
from benchmarks.workloads import sparse_network

_ROWS = [(5, 5_000, "dense"), (10, 10_000, "dense"), (2, 100_000, "dense"), (50, 50_000, "sparse")]
_GROWTH = [(5, 5_000), (2, 100_000)]
_EFFECTIVE = 400


def _save(folder: str, types: int, events: int) -> str:
    params, end = sparse_network(types, events)
    drawn = hp.simulate(hp.Hawkes(decay="shared"), params, end=end)
    path = Path(folder, "data.npz")
    np.savez(path, times=drawn.times, types=drawn.types, end=end)
    return str(path)


def default_call(path: str, links: str) -> dict[str, Any]:
    """Time the way from plain arrays to the draws and their diagnostics."""
    times, types, end = np.load(path).values()

    def work() -> hp.Fit:
        return hp.fit(hp.Hawkes(links=links), hp.Events(times, types, start=0, end=float(end)))

    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
        found = measure(work, longest=100)
    fit = found.pop("answer")
    found |= {"ess": fit.summary()["ess_bulk"].min(), "draws": fit.draws["decay"].shape[1]}
    found |= {"counts": bool(fit.converged and found["ess"] >= _EFFECTIVE)}
    scores = fit.link_probabilities if links == "sparse" else []
    return found | {"peak": peak_megabytes() * 2**20 / 1e9, "scores": np.asarray(scores).tolist()}


def _f1(found: np.ndarray, present: np.ndarray) -> float:
    return 2 * np.sum(found & present) / (found.sum() + present.sum())


def _links(ours: Any, theirs: Any, present: np.ndarray) -> None:
    best = max(_f1(x >= level, present) for x in np.array(theirs) for level in np.unique(x))
    rows = [
        ["a probability over one half", f"{_f1(np.array(ours) > 0.5, present):.3f}"],
        ["tick, given the decay, at its best L1 penalty and threshold", f"{best:.3f}"],
    ]
    print_table(f"Links found among {len(present)} types", ["rule", "F1"], rows)


def _time(found: Any) -> str:
    return show(found["best"]) + ("" if found["counts"] else ", not converged")


def run(peers_python: str) -> None:
    """Print the times beside hawkes-rs's, the links beside tick's, and the growth."""
    rows = []
    growth = []
    peer = {"python": peers_python}
    with tempfile.TemporaryDirectory() as folder:
        for types, events, links in _ROWS:
            path = _save(folder, types, events)
            case = f"{types}, {events:,}, {links}"
            ours: Any = isolated("posterior.default_call", path, links)
            rust: Any = isolated("peers.rust_network", path, **peer)
            cells = [f"{ours['draws']}", f"{ours['ess']:.0f}", f"{ours['peak']:.1f} GB"]
            cells += [show(ours["first"]), _time(ours), show(rust["best"])]
            rows.append([case, *cells, f"{rust['best'] / ours['best']:.2f}"])
            print(*rows[-1], sep=" | ", file=sys.stderr)
            if links == "sparse":
                tick: Any = isolated("peers.tick_network", path, **peer)
                _links(ours["scores"], tick, sparse_network(types, events)[0]["branching"] > 0)
            if (types, events) in _GROWTH:
                more: Any = isolated(
                    "posterior.default_call", _save(folder, types, 10 * events), links
                )
                growth.append([case, _time(more), f"{more['best'] / ours['best']:.1f}"])
    header = [
        "types, events, links",
        "draws a chain",
        "smallest bulk ESS",
        "peak memory",
        "first call",
    ]
    print_table(
        "A posterior beside a point estimate", [*header, "compiled", "hawkes-rs", "ratio"], rows
    )
    print_table("Ten times the events", ["from types, events, links", "time", "growth"], growth)
