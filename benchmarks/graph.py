"""An Adam step on a graph: on Enron, and at the size of the paper's NetFlow data."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import hawkes_ppl as hp
from benchmarks.scaling import peak_megabytes
from benchmarks.timing import isolated, measure, print_table, show

MODEL = hp.GraphHawkes("hawkes", "markov", 5)
_FACTORS = {"baseline": 5e-4, "jump": 0.3, "decay": 1.0}


def save_netflow(path: str) -> dict[str, Any]:
    """2 million events from 173 clients to 6,083 servers, on 156,000 edges."""
    rng = np.random.default_rng(0)
    clients = 173
    servers = 6083
    ends = np.divmod(rng.choice(clients * servers, 156_000, replace=False), servers)
    edges = np.column_stack([ends[0], clients + ends[1]]).tolist()
    params = {"source_baseline": 1e-6, "source_jump": 1e-4, "source_decay": 1.0}
    params |= {"destination_baseline": 1e-6, "destination_jump": 1e-3, "destination_decay": 0.5}
    for role, (part, scale) in (
        (r, p) for r in ("source", "destination") for p in _FACTORS.items()
    ):
        params[f"pair_{role}_{part}"] = scale * rng.uniform(0.5, 1.5, (clients + servers, 5))
    events = hp.simulate(MODEL, params, edges=edges, num_events=2_000_000)
    np.savez(path, times=events.times, sources=events.sources, destinations=events.destinations)
    return {}


def costs(path: str, steps: int) -> dict[str, Any]:
    """A step is the difference between a short fit and a longer one."""
    warnings.simplefilter("ignore", hp.FitWarning)
    events = hp.Events(**np.load(path)) if path else hp.datasets.enron().split(at=1_007_164_800)[0]
    short, long = (
        measure(lambda n=n: hp.fit(MODEL, events, method="adam", num_steps=n))["best"]
        for n in (2, 2 + steps)
    )
    memory = peak_megabytes()
    values = -np.random.default_rng(0).random(len(events) * (2 + MODEL.rank))
    floor = measure(lambda: np.exp(values).size, 0.5)["best"]
    return {"events": len(events), "step": (long - short) / steps, "floor": floor, "memory": memory}


def run() -> None:
    """Print the cost of a step against one exponential for each of events × (2 + rank)."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "netflow.npz"))
        isolated("graph.save_netflow", path)
        found: dict[str, Any] = {
            "Enron": isolated("graph.costs", "", 250),
            "NetFlow's size, simulated": isolated("graph.costs", path, 15),
        }
    rows = [
        [
            name,
            f"{cost['events']:,}",
            show(cost["step"]),
            f"{cost['step'] / cost['floor']:.3g}",
            f"{1e9 * cost['step'] / cost['events']:.0f} ns",
            f"{cost['memory']:.0f} MB",
        ]
        for name, cost in found.items()
    ]
    header = ["data", "events", "a step", "÷ numpy.exp", "an event", "peak memory of the process"]
    print_table("Adam on a graph (hawkes, markov, rank 5)", header, rows)
