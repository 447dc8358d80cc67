"""Rounded times: the default call's time and, run as a script, its error and coverage.

python -m benchmarks.rounded SEEDS
"""

import sys
import warnings

import numpy as np
import pandas as pd

import hawkes_ppl as hp
from benchmarks.timing import measure, print_table, show

TRUTH = {"baseline": 0.5, "branching": 0.6, "decay": 2.0}


def simulated(step: float, end: int = 2000, seed: int = 0, **changes: float) -> hp.Events:
    """Return events whose times are rounded down to a step, or exact if that is 0."""
    times = hp.simulate(hp.Hawkes(), TRUTH | changes, end=end, seed=seed).times
    return hp.Events(
        np.floor(times / step) * step if step else times, start=0, end=end, resolution=step
    )


def run() -> None:
    """Print the table of times."""
    cases = {
        "2,000 days, with exact times": simulated(0),
        "2,000 daily counts": simulated(1),
        "20,000 daily counts": simulated(1, 20_000),
        "2,000 daily counts, each 1,000 times as large": simulated(1, baseline=500),
    }
    rows = []
    for name, events in cases.items():
        found = measure(lambda own=events: hp.fit(hp.Hawkes(), own), longest=100)
        fit = found["answer"]
        times = (show(found[key]) for key in ("first", "best"))
        size = f"{fit.summary()['ess_bulk'].min():,.0f}"
        rows.append([name, f"{len(events):,}", f"`{fit.method}`", *times, size])
    header = ["data", "events", "method", "first call", "compiled", "smallest bulk ESS"]
    print_table("The default call on counts", header, rows)


def forecast() -> None:
    """Print the time of a forecast of large counts, beside that of their fit."""
    counts = np.random.default_rng(0).poisson(100_000, 100)
    table = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=100), "count": counts})
    events = hp.read_events(table, time="day", count="count")
    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
        fitting = measure(lambda: hp.fit(hp.Hawkes(), events), longest=30)
        forecasting = measure(lambda: fitting["answer"].forecast("7D"))
    ratio = forecasting["first"] / fitting["best"]
    row = [show(fitting["best"]), show(forecasting["first"]), f"{ratio:.2f}"]
    header = ["the fit, compiled", "the first forecast", "forecast ÷ fit"]
    print_table("1,000 paths of 7 days, after 100 daily counts of 100,000", header, [row])


def coverage(step: float, seeds: int, **changes: float) -> pd.DataFrame:
    """Return the posterior mean's root mean square error, and the 95% intervals' coverage."""
    truth = pd.Series(TRUTH | changes)
    rows = []
    for seed in range(seeds):
        fit = hp.fit(hp.Hawkes(), simulated(step, seed=seed, **changes), seed=seed)
        table = fit.summary()
        covered = truth.between(table["2.5%"], table["97.5%"])
        own = {
            "error": (table["mean"] - truth) ** 2,
            "coverage": covered,
            "converged": fit.converged,
        }
        rows.append(pd.DataFrame(own).astype(float))
    found = sum(rows) / seeds
    return found.assign(error=np.sqrt(found["error"]))


def binned_error(seeds: int, **changes: float) -> pd.DataFrame:
    """Compare the approximate posterior with the exact one, in the latter's standard deviations."""
    rows = []
    for seed in range(seeds):
        events = simulated(1, 300, seed, **changes)
        exact, near = (
            hp.fit(hp.Hawkes(), events, method=x).summary() for x in ("augmented", "binned")
        )
        shift = abs(near["mean"] - exact["mean"]) / exact["sd"]
        rows.append(pd.DataFrame({"shift": shift, "width": near["sd"] / exact["sd"]}))
    return sum(rows) / seeds


if __name__ == "__main__":
    warnings.simplefilter("ignore", hp.FitWarning)
    count = int(sys.argv[1])
    print("days", coverage(1, count), sep="\n", flush=True)
    print("hours", coverage(1 / 24, count // 2), sep="\n", flush=True)
    print("large counts", coverage(1, count // 2, baseline=50), sep="\n", flush=True)
    for decay in (0.3, 2.0):
        print(
            f"binned, decay {decay}", binned_error(3, baseline=4, decay=decay), sep="\n", flush=True
        )
