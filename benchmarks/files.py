"""Reading a large file, and writing checkpoints."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hawkes_ppl as hp
from benchmarks.timing import print_table, show, timed
from benchmarks.workloads import process

_ROWS = 10_000_000


def _reading(folder: Path) -> None:
    rng, rows, path = np.random.default_rng(0), [], folder / "events.csv"
    seconds, sides = np.sort(rng.uniform(0, 3e7, _ROWS)), rng.choice(["buy", "sell"], _ROWS)
    stamps = np.datetime64("2024-01-01") + (seconds * 1e6).astype("timedelta64[us]")
    for name, times, dates in (("datetimes", stamps, ["time"]), ("numbers", seconds, None)):
        pd.DataFrame({"time": times, "side": sides}).to_csv(path, index=False)
        ours = min(timed(lambda: hp.read_events(path, time="time", type="side"))[0] for _ in "12")
        theirs = min(timed(lambda d=dates: pd.read_csv(path, parse_dates=d))[0] for _ in "12")
        rows.append([name, show(ours), show(theirs), f"{ours / theirs:.2f}"])
    header = ["times", "`read_events`", "`pandas.read_csv`", "time ÷ pandas'"]
    print_table(f"A CSV of {_ROWS:,} rows", header, rows)


def _checkpoints(folder: Path) -> None:
    """The writes are timed themselves: two whole runs differ by more than they do."""
    from hawkes_ppl.inference.runtime.checkpoint import Checkpointer

    (params, end), rows, spent, save = process(2, 20_000), [], [], Checkpointer.maybe_save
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
    """Print both tables."""
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore", category=hp.FitWarning),
    ):
        _reading(Path(folder))
        _checkpoints(Path(folder))
