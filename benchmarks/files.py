"""Reading large files, refusing those beyond a limit, and writing checkpoints."""

import gzip
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

import hawkes_ppl as hp
from benchmarks.scaling import peak_megabytes
from benchmarks.timing import isolated, measure, print_table, show, timed
from benchmarks.workloads import process

_ROWS = 10_000_000


def _write(path: Path, rows: int, dates: bool = False, columns: int = 0) -> str:
    rng = np.random.default_rng(0)
    times: Any = np.sort(rng.uniform(0, 3e7, rows))
    if dates:
        times = np.datetime64("2024-01-01") + (times * 1e6).astype("timedelta64[us]")
    table = {"time": times, "side": rng.choice(["buy", "sell"], rows)}
    table |= {f"x{k}": rng.random(rows) for k in range(columns)}
    csv.write_csv(pa.table(table), path, csv.WriteOptions(quoting_style="none"))
    return str(path)


def _read(path: str) -> int:
    return len(hp.read_events(path, time="time", type="side"))


def cost(path: str) -> dict[str, Any]:
    """Return the time and the memory of reading a file, or of refusing it."""

    def work() -> bool:
        try:
            return _read(path) > 0
        except ValueError as error:
            if "limit" not in str(error):
                raise
            return False

    _read(_write(Path(path).with_name("small.csv"), 10))  # for the imports
    before = peak_megabytes()
    found = measure(work, budget=1)
    return found | {"peak": peak_megabytes(), "added": peak_megabytes() - before}


def _beside_pandas(folder: Path) -> None:
    rows = []
    for name in ("numbers", "dates"):
        path = _write(folder / "events.csv", _ROWS, name == "dates")
        ours = measure(lambda p=path: _read(p), budget=4)["best"]
        theirs = measure(lambda p=path: len(pd.read_csv(p, engine="pyarrow")), budget=4)["best"]
        rows.append([name, show(ours), show(theirs), f"{ours / theirs:.2f}"])
    header = ["times", "`read_events`", "`pandas.read_csv`", "our time ÷ pandas'"]
    print_table(f"A CSV of {_ROWS:,} rows", header, rows)


def _growth(folder: Path) -> None:
    rows = []
    for name, sizes in (
        ("1 to 10 million rows", [(_ROWS // 10, False, 0), (_ROWS, False, 0)]),
        ("1,000 to 10,000 columns", [(200, False, 1000), (200, False, 10_000)]),
    ):
        costs: Any = [isolated("files.cost", _write(folder / "events.csv", *x)) for x in sizes]
        ratios = (f"{costs[1][key] / costs[0][key]:.1f}" for key in ("best", "added"))
        rows.append([name, show(costs[1]["best"]), *ratios])
    header = ["from", "the larger file", "growth of the time", "growth of the memory"]
    print_table("Ten times the rows or the columns", header, rows)


def _refusals(folder: Path) -> None:
    """Each file has 100 MB, or unpacks to 1 GB."""
    size = 10**8
    rows = []
    contents = {
        "50 million columns": b"time,side" + b",x" * (size // 2) + b"\n1,a\n",
        "JSON nested 50 million deep": b'[{"time": 1, "side": '
        + b"[]".join([b"[" * (size // 2), b"]" * (size // 2)])
        + b"}]",
        "a gzip file of 1 GB of equal rows": gzip.compress(b"time,side\n")
        + gzip.compress(b"1,a\n" * (size // 4)) * 10,
    }
    for name, content in contents.items():
        (path := folder / "refused").write_bytes(content)
        found: Any = isolated("files.cost", str(path))
        if found["answer"]:
            raise SystemExit(f"A file with {name} was read.")
        rows.append([name, show(found["best"]), f"{found['peak']:.0f} MB"])
    found = isolated("files.cost", _write(folder / "events.csv", 4_400_000))
    rows.append(["an ordinary CSV of 100 MB", show(found["best"]), f"{found['peak']:.0f} MB"])
    print_table("Refusals beyond a limit", ["file", "time", "peak memory"], rows)


def _checkpoints(folder: Path) -> None:
    """The writes are timed themselves: two whole runs differ by more than they do."""
    from hawkes_ppl.inference.runtime.checkpoint import Checkpointer

    (params, end) = process(2, 20_000)
    rows = []
    spent = []
    save = Checkpointer.maybe_save
    events = hp.simulate(hp.Hawkes(), params, end=end)

    def timed_save(*arguments: Any, **options: Any) -> bool:
        seconds, stop = timed(lambda: save(*arguments, **options))
        spent.append(seconds)
        return stop

    Checkpointer.maybe_save = timed_save
    for method in ("nuts", "gibbs"):
        spent.clear()
        fit = hp.fit(hp.Hawkes(), events, method=method, num_chains=2, checkpoint=folder / method)
        rows.append(
            [f"`{method}`", show(fit.seconds), show(sum(spent)), f"{sum(spent) / fit.seconds:.1%}"]
        )
    Checkpointer.maybe_save = save
    print_table(
        "Checkpoints, on 20,000 events", ["method", "the run", "its checkpoints", "share"], rows
    )


def run() -> None:
    """Print the three tables of the reader."""
    with tempfile.TemporaryDirectory() as folder:
        for table in (_beside_pandas, _growth, _refusals):
            table(Path(folder))


def checkpoints() -> None:
    """Print the share of a run that its checkpoints take."""
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore", category=hp.FitWarning),
    ):
        _checkpoints(Path(folder))
