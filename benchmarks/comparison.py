"""The same work on the same data in this library and its peers, with the answers checked."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import hawkes_ppl as hp
from benchmarks.timing import isolated, print_table, show
from benchmarks.workloads import ROWS, process

_LIMIT = 75  # seconds for one of a peer's processes


def _same_maximum(ours: list[float], theirs: list[float]) -> bool:
    return theirs[0] - 1e-5 <= ours[0] <= theirs[0] + 0.05


def _same_numbers(ours: list[float], theirs: list[float]) -> bool:
    return np.allclose(ours, theirs, rtol=1e-8, atol=1e-6)


def _same_count(ours: list[float], theirs: list[float]) -> bool:
    return abs(ours[0] - theirs[0]) < 5 * np.sqrt(2 * ours[0]) / (1 - 0.7)


_WORK = [
    ("Maximum likelihood, shared decay", "fit", {"hawkes-rs": "rust_fit"}, _same_maximum),
    (
        "Maximum likelihood, decay given",
        "fit_given_decay",
        {"tick": "tick_fit", "tick under L-BFGS-B": "tick_scipy_fit"},
        _same_maximum,
    ),
    (
        "Value and gradient at a new decay",
        "gradient",
        {"hawkes-rs": "rust_gradient", "tick": "tick_gradient"},
        _same_numbers,
    ),
    (
        "Simulation",
        "simulate",
        {"hawkes-rs": "rust_simulate", "tick": "tick_simulate"},
        _same_count,
    ),
]


def save_events(
    folder: str, types: int, events: int, workload: Any = process
) -> tuple[int, int, str]:
    """The arguments of a measurement on events that are drawn here."""
    params, end = workload(types, events)
    drawn = hp.simulate(hp.Hawkes(decay="shared"), params, end=end, seed=0)
    path = str(Path(folder, f"{types}.npz"))
    np.savez(path, times=drawn.times, types=drawn.types)
    return types, events, path


def _beside(ours: Any, theirs: Any, agree: Any) -> list[str]:
    if theirs is None:
        return [f"over {_LIMIT} s", f"over {_LIMIT / ours['best']:.0f}"]
    if not agree(ours["answer"], theirs["answer"]):
        raise SystemExit(f"The answers differ: {ours['answer']} here, {theirs['answer']} there.")
    return [show(theirs["best"]), f"{theirs['best'] / ours['best']:.3g}"]


def run(peers_python: str) -> None:
    """Print a table for each kind of work. A ratio above 1 means that this library is faster."""
    with tempfile.TemporaryDirectory() as folder:
        rows = [save_events(folder, *row) for row in ROWS]
        for title, function, peers, agree in _WORK:
            table = []
            for row in rows:
                ours: Any = isolated(f"ours.{function}", *row)
                cells = [f"{row[0]}, {row[1]:,}", show(ours["first"]), show(ours["best"])]
                for peer in peers.values():
                    theirs = isolated(f"peers.{peer}", *row, python=peers_python, limit=_LIMIT)
                    cells += _beside(ours, theirs, agree)
                table.append(cells)
            columns = [column for name in peers for column in (name, "ratio")]
            print_table(title, ["types, events", "first call", "compiled", *columns], table)
