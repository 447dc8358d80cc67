"""What a forecast costs beside a plain simulation, and how residuals and attribution grow."""

import warnings
from typing import Any

import numpy as np

import hawkes_ppl as hp
from benchmarks.timing import measure, print_table, show
from benchmarks.workloads import marked_process, process

_PATHS = 1000


def cases() -> dict[str, tuple[Any, dict[str, Any]]]:
    """A model of each kind, with its parameters."""
    plain: dict[str, Any] = {
        f"Hawkes, {n}": (hp.Hawkes(decay="shared"), process(n, 1)[0]) for n in (1, 2, 10)
    }
    two = process(2, 1)[0]
    power = {name: two[name] for name in ("baseline", "branching")} | {
        "scale": 0.5,
        "exponent": 2.5,
    }
    states = two | {"branching": [two["branching"]] * 2, "transition": np.full((2, 2, 2), 0.5)}
    sigmoid = {"max_rate": [2.0, 2.0], "base_activation": 0.0, "weights": 0.2}
    graph = {
        f"{r}_{n}": [x] * 5
        for r in ("source", "destination")
        for n, x in (("baseline", 0.05), ("jump", 0.1), ("decay", 2.0))
    }
    return plain | {
        "power law, 2": (hp.Hawkes("power-law", "shared"), power),
        "marked, 2": (hp.MarkedHawkes(), marked_process(2, 1)[0]),
        "state-dependent, 2": (hp.StateDependentHawkes(), states),
        "switching, 2": (hp.SwitchingHawkes(hp.BetaBasis(2.0, [(2, 4, 0)])), sigmoid),
        "graph, 5": (hp.GraphHawkes(pair=None), graph),
    }


def _forecast_row(name: str, model: Any, params: dict[str, Any]) -> list[str]:
    rate = len(hp.simulate(model, params, end=1000)) / 1000
    events = hp.simulate(model, params, end=5000 / rate)
    short = {"num_warmup": 50, "num_samples": 100}
    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
        fit = hp.fit(model, events, method="nuts", num_chains=1, init=params, **short)
        plain = measure(lambda: len(hp.simulate(model, fit.params, end=500_000 / rate)))
        cost = plain["best"] / plain["answer"]
        cells = []
        for size in (1000, 100):
            found = measure(lambda n=size: fit.forecast(n / rate, num_samples=_PATHS).counts.sum())
            cells += [show(found["best"]), f"{found['best'] / found['answer'] / cost:.2f}"]
    return [name, f"{cost * 1e9:.0f} ns", *cells]


def _growth_row(size: int) -> list[float]:
    params, end = process(2, size)
    fit = hp.fit(hp.Hawkes(), hp.simulate(hp.Hawkes(), params, end=end), method="mle")
    return [measure(work)["best"] for work in (lambda: fit.residuals().summary(), fit.attribution)]


def run() -> None:
    """Print both tables."""
    header = [
        "model, types",
        "`simulate`, an event",
        "1,000 events a path",
        "an event ÷ that",
        "100 a path",
        "÷ that",
    ]
    rows = [_forecast_row(name, *case) for name, case in cases().items()]
    print_table("1,000 forecast paths after 5,000 events", header, rows)
    pairs = zip(
        ("residuals, with their tests", "attribution"),
        *map(_growth_row, (10**5, 10**6)),
        strict=True,
    )
    rows = [
        [name, show(small), show(large), f"{large / small:.1f}"] for name, small, large in pairs
    ]
    print_table("2 types, one draw", ["work", "100,000 events", "1,000,000", "growth"], rows)
