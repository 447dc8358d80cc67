"""The default call on networks: beside a peer's point estimate, on real data, and at scale.

A posterior counts only if it has converged, with a bulk ESS of 400 for all that it is judged on.
The real data are read from the folder HAWKES_PPL_DATA, and are left out without it.
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hawkes_ppl as hp
from benchmarks.scaling import peak_megabytes
from benchmarks.timing import isolated, measure, print_table, show
from benchmarks.workloads import sparse_network
from hawkes_ppl.results.summary import judged_rows

_ROWS = [(5, 5_000), (10, 10_000), (2, 100_000), (50, 50_000)]
_LARGE = (500, 1_000_000, 2 / 500)  # with a self-link, about 3 links into each type
_EFFECTIVE = 400
_BUSIEST_UNITS = 12
_HEADER = ["draws a chain", "smallest bulk ESS", "peak memory", "first call", "compiled"]


def _save(folder: str, types: int, events: int, density: float | None = None) -> str:
    params, end = sparse_network(types, events, density=density)
    drawn = hp.simulate(hp.Hawkes(decay="shared"), params, end=end)
    path = Path(folder, "data.npz")
    np.savez(path, times=drawn.times, types=drawn.types, end=end)
    return str(path)


def _measure(work: Any) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
        measured = measure(work, longest=60)
    fit = measured.pop("answer")
    ess = judged_rows(fit._listed, fit._outcome, fit._table)["ess_bulk"].min()
    return measured | {
        "ess": ess,
        "draws": fit.sample_stats["lp"].shape[1],
        "counts": bool(fit.converged and ess >= _EFFECTIVE),
        "peak": peak_megabytes() * 2**20 / 1e9,
        "size": [len(fit.labels), fit._sequences.num_events],
        "scores": fit.link_probabilities.tolist(),
        "links": [[int(x) for x in edge] for edge in fit.network().edges],
    }


def default_call(path: str) -> dict[str, Any]:
    """Time the way from plain arrays to the draws and their diagnostics."""
    times, types, end = np.load(path).values()
    return _measure(lambda: hp.fit(hp.Hawkes(), hp.Events(times, types, start=0, end=float(end))))


def hippocampus(folder: str) -> dict[str, Any]:
    """Time the fit of the busiest units, on the first 80% of the recording."""
    spikes = pd.read_csv(Path(folder, "hippocampus-spikes.csv"))
    spikes = spikes[spikes["unit"].isin(spikes["unit"].value_counts().index[:_BUSIEST_UNITS])]
    units, _ = pd.factorize(spikes["unit"], sort=True)
    events, _ = hp.Events(spikes["time"], units, start=0, end=900).split(0.8)
    return _measure(lambda: hp.fit(hp.Hawkes(), events))


def alarms(folder: str, name: str) -> dict[str, Any]:
    """Time the fit of a telecom network's alarms, with each device as a sequence."""
    table = pd.read_csv(Path(folder, f"alarms-{name}.csv"))
    common = {"start": table["time"].min(), "end": table["time"].max()}
    common["labels"] = sorted(set(table["alarm"]))
    devices = [hp.Events(x["time"], x["alarm"], **common) for _, x in table.groupby("device")]
    return _measure(lambda: hp.fit(hp.PooledHawkes(), devices))


def _f1(selected: np.ndarray, present: np.ndarray) -> float:
    return 2 * np.sum(selected & present) / (selected.sum() + present.sum())


def alarm_f1(folder: str, name: str, links: list[list[int]]) -> float:
    """The F1 of some directed links between different types, against the experts' links."""
    labelled = set(map(tuple, pd.read_csv(Path(folder, f"alarms-{name}-links.csv")).to_numpy()))
    selected = {(source, target) for source, target in links if source != target}
    return 2 * len(selected & labelled) / (len(selected) + len(labelled))


def _links(ours: Any, theirs: Any, present: np.ndarray) -> None:
    best = max(_f1(x >= level, present) for x in np.array(theirs) for level in np.unique(x))
    rows = [
        ["a probability over one half", f"{_f1(np.array(ours) > 0.5, present):.3f}"],
        ["tick, given the decay, at its best L1 penalty and threshold", f"{best:.3f}"],
    ]
    print_table(f"Links found among {len(present)} types", ["rule", "F1"], rows)


def _cells(measured: Any) -> list[str]:
    compiled = show(measured["best"]) + ("" if measured["counts"] else ", not converged")
    cells = [f"{measured['draws']}", f"{measured['ess']:.0f}", f"{measured['peak']:.1f} GB"]
    cells += [show(measured["first"]), compiled]
    print(*cells, sep=" | ", file=sys.stderr)
    return cells


def _real_rows(data: str, folder: str) -> None:
    rows = []
    cases = {
        "12 hippocampal units": ("posterior.hippocampus", data),
        "wireless alarms, pooled": ("posterior.alarms", data, "wireless"),
    }
    for name, call in cases.items():
        real: Any = isolated(*call)
        simulated: Any = isolated("posterior.default_call", _save(folder, *real["size"]))
        f1 = f"{alarm_f1(data, 'wireless', real['links']):.3f}" if "wireless" in name else ""
        ratio = f"{real['best'] / simulated['best']:.1f}"
        rows.append([name, *_cells(real), show(simulated["best"]), ratio, f1])
    header = ["data", *_HEADER, "simulated", "real ÷ simulated", "F1"]
    print_table("Real networks beside simulated ones of their size", header, rows)


def run(peers_python: str) -> None:
    """Print the times beside hawkes-rs's, the links beside tick's, and the real and large rows."""
    rows = []
    peer = {"python": peers_python}
    with tempfile.TemporaryDirectory() as folder:
        for types, events in _ROWS:
            path = _save(folder, types, events)
            ours: Any = isolated("posterior.default_call", path)
            rust: Any = isolated("peers.rust_network", path, **peer)
            ratio = f"{rust['best'] / ours['best']:.2f}"
            rows.append([f"{types}, {events:,}", *_cells(ours), show(rust["best"]), ratio])
        header = ["types, events", *_HEADER]
        print_table("A posterior beside a point estimate", [*header, "hawkes-rs", "ratio"], rows)
        tick: Any = isolated("peers.tick_network", path, **peer)
        _links(ours["scores"], tick, sparse_network(types, events)[0]["branching"] > 0)

        large: Any = isolated("posterior.default_call", _save(folder, *_LARGE))
        row = [f"{_LARGE[0]}, {_LARGE[1]:,}", *_cells(large), f"{large['best'] / ours['best']:.1f}"]
        print_table("A large network", [*header, f"÷ {types} types"], [row])
        if data := os.environ.get("HAWKES_PPL_DATA"):
            _real_rows(data, folder)
