"""What a user waits for: first calls, the command, and a refit on more events."""

import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import hawkes_ppl as hp
from benchmarks.questions import cases
from benchmarks.timing import isolated, print_table, show, timed

_SHORT = {"num_chains": 1, "num_warmup": 5, "num_samples": 5, "num_steps": 3}


def _problems() -> dict[str, tuple[Any, Any]]:
    two = {name: case for name, case in cases().items() if not name.endswith((" 1", " 10"))}
    found = {n.split(",")[0]: (m, hp.simulate(m, p, end=300)) for n, (m, p) in two.items()}
    plain = found["Hawkes"][1]
    marked = found["marked"][1]
    return found | {
        "latent jumps": (hp.MarkedHawkes(), hp.Events(marked.times, marked.types)),
        "gaps": (hp.Hawkes(), plain.hide({0: [(100, 120)]})),
        "pooled": (hp.PooledHawkes(), [plain, plain.split(0.5)[0]]),
    }


def first_call(path: str, method: str) -> dict[str, float]:
    """What the first of two equal fits takes beyond the second."""
    model, events = pickle.loads(Path(path).read_bytes())
    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
        times = [timed(lambda: hp.fit(model, events, method=method, **_SHORT))[0] for _ in "12"]
    return {"extra": times[0] - times[1]}


def _first_calls(folder: Path) -> None:
    rows = []
    path = folder / "problem"
    for name, (model, events) in _problems().items():
        path.write_bytes(pickle.dumps((model, events)))
        own = model.methods(hp.models.Sequences(events))
        cells = []
        for method in (own[0], "mle"):
            found: Any = method in own and isolated("waiting.first_call", str(path), method)
            cells.append(show(found["extra"]) if found else "")
        rows.append([name, f"`{own[0]}`", *cells])
    header = ["model", "default method", "under it", "under `mle`"]
    print_table("What a process's first fit takes beyond its second", header, rows)


def _command(folder: Path) -> None:
    hp.datasets.earthquakes().to_frame().to_csv(folder / "quakes.csv", index=False)
    cached = {"HAWKES_PPL_CACHE": str(folder), "HAWKES_PPL_NO_COMPILE_CACHE": ""}
    options: Any = {"env": os.environ | cached, "capture_output": True}
    fit = ["-m", "hawkes_ppl", "fit", str(folder / "quakes.csv"), "--time", "time"]

    def seconds(arguments: list[str]) -> float:
        return timed(lambda: subprocess.run([sys.executable, *arguments], check=True, **options))[0]

    bare = min(seconds(["-c", "import jax, numpyro"]) for _ in range(3))
    rows = []
    commands = {
        "`--help`": [*fit[:2], "--help"],
        "`--method mle`": [*fit, "--method", "mle"],
        "the default": fit,
    }
    call = "import hawkes_ppl as hp; hp.fit(hp.Hawkes(), hp.read_events({!r}, time='time'))"
    commands["the default, from Python"] = ["-c", call.format(fit[3])]
    for name, arguments in commands.items():
        first = seconds(arguments)
        second = seconds(arguments)
        rows.append([name, show(first), show(second), f"{second / bare:.2f}"])
    title = "The command-line tool on 2,568 earthquakes"
    print_table(
        title, ["run", "first", "second", f"÷ importing JAX and NumPyro ({show(bare)})"], rows
    )


def refits() -> None:
    """A compilation serves again if the prepared arrays have the same shapes."""
    rows = []
    sizes = np.geomspace(1000, 32_000, 40, endpoint=False)
    for name, (model, params) in cases().items():
        rate = len(hp.simulate(model, params, end=1000)) / 1000
        events = hp.simulate(model, params, end=40_000 / rate)

        def shapes(size: float, model: Any = model, events: hp.Events = events) -> Any:
            window = events.split(at=events.times[int(size)])[0]
            return jax.tree.map(np.shape, model.prepare(hp.models.Sequences(window)))

        rows.append([name, f"{np.mean([shapes(n) == shapes(1.1 * n) for n in sizes]):.0%}"])
    print_table(
        "Sizes at which 10% more events need no compilation", ["model, types", "share"], rows
    )


def run() -> None:
    """Print both tables."""
    with tempfile.TemporaryDirectory() as folder:
        _command(Path(folder))
        _first_calls(Path(folder))
