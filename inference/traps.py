"""How often each warning is given: on the data that call for it, and under true models."""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import hawkes_ppl as hp

Data = Callable[[int], hp.Events | list[hp.Events]]  # from a seed

HAWKES = hp.Hawkes()
SMOOTH = hp.Hawkes(baseline=hp.Smooth())
PLAIN = {"baseline": 0.5, "branching": 0.5, "decay": 2.0}
SHORT = {"baseline": 0.2, "branching": 0.5, "decay": 1.0}


def simulated(params: dict, end: float, model: hp.models.Model = HAWKES) -> Data:
    """Return the map from a seed to a simulation."""
    return lambda seed: hp.simulate(model, params, end=end, seed=seed)


def several(count: int, one: Data) -> Data:
    """Return the map from a seed to so many sequences."""
    return lambda seed: [one(count * seed + k) for k in range(count)]


def with_rate(rate: Callable, end: float, branching: float = 0.0) -> Data:
    """Return the map from a seed to events whose baseline follows a function of time."""
    borders = np.linspace(0, end, 2001)
    params = PLAIN | {"baseline": [rate(borders[:-1] + end / 4000)], "branching": branching}
    return simulated(params, end, hp.Hawkes(baseline=hp.Piecewise(borders[1:-1])))


def in_dates(events: hp.Events) -> hp.Events:
    """Return the events with their times as days of the calendar."""
    return hp.Events(pd.Timestamp("2020-01-01") + pd.to_timedelta(events.times, "D"))


def unequal(seed: int) -> list[hp.Events]:
    """Return Poisson sequences whose rates differ."""
    rates = np.random.default_rng(seed).lognormal(0, 0.5, 30)
    each = (PLAIN | {"baseline": rate, "branching": 0} for rate in rates)
    return [simulated(params, 50)(30 * seed + k) for k, params in enumerate(each)]


def running(seed: int) -> list[hp.Events]:
    """Return windows of length 10 from one long run, far apart."""
    times = simulated({"baseline": 0.2, "branching": 0.7, "decay": 0.5}, 18_200)(seed).times - 200
    parts = (
        times[(times > start) & (times < start + 10)] - start for start in range(0, 18_000, 60)
    )
    return [hp.Events(part, start=0, end=10) for part in parts]


def by_day(seed: int) -> hp.Events:
    """Return events of which only the day is known."""
    times = simulated(PLAIN | {"decay": 0.25}, 1000)(seed).times
    return hp.Events(np.floor(times), start=0, end=1000, resolution=1)


def cascade(seed: int) -> hp.Events:
    """Return a first event and its descendants."""
    params = PLAIN | {"baseline": 0, "branching": 0.85}
    first = hp.Events([0.0], start=-1)
    later = hp.simulate(HAWKES, params, history=first, end=10, seed=seed)
    return hp.Events([0, *later.times], start=0, end=10)


short = several(300, simulated(SHORT, 10))
step = with_rate(lambda t: 1 + 2 * (t > 500), 1000)
year = with_rate(lambda t: 1 + 0.8 * np.sin(2 * np.pi * t / 365), 1825)
on_a_trend = with_rate(lambda t: 1 + 0.7 * np.sin(t / 80), 1000, 0.5)
daily = with_rate(lambda t: 10 + 8 * np.sin(2 * np.pi * t), 125)
DELAYED = {"baseline": 0.5, "branching": 0.6, "shape": 8.0, "scale": 0.25}
TWO = {"baseline": [0.5, 0.3], "branching": [[0.4, 0], [0.3, 0.2]], "decay": [[2, 1], [3, 5]]}
OMORI = {"mu": 0.5, "K": 0.015, "alpha": 1.5, "c": 0.01, "p": 1.15, "b": 1.0}
MARKED = {"baseline": 0.5, "decay": 2, "jump_shape": 2, "jump_rate": 2, "initial_excitation": 0.5}
STATES = PLAIN | {"branching": [[[0.6]], [[0.4]]], "transition": [[[0.8, 0.2], [0.3, 0.7]]]}
GRAPH = {
    f"{end}_{name}": [value] * 4
    for end in ("source", "destination")
    for name, value in (("baseline", 0.025), ("jump", 0.2), ("decay", 2.5))
}
STRONG_PRIOR = hp.Hawkes(priors={"branching": dist.Gamma(20, 200)})

TRUE = {
    "branching 0.5": (HAWKES, simulated(PLAIN, 1000)),
    "branching 0.5, in dates": (HAWKES, lambda seed: in_dates(simulated(PLAIN, 1000)(seed))),
    "300 events": (HAWKES, simulated(PLAIN, 300)),
    "branching 0.9": (HAWKES, simulated({"baseline": 0.2, "branching": 0.9, "decay": 1}, 1000)),
    "slow kernel": (HAWKES, simulated({"baseline": 0.4, "branching": 0.8, "decay": 0.2}, 1000)),
    "two types, a link absent": (HAWKES, simulated(TWO, 1000)),
    "300 short sequences": (HAWKES, short),
    "150 cascades": (hp.Hawkes(fixed={"baseline": 0}), several(150, cascade)),
    "times rounded to days": (HAWKES, by_day),
} | {
    name: (model, simulated(params, 1000, model))
    for name, model, params in (
        ("ETAS", hp.ETAS(3.0), OMORI),
        ("observed jumps", hp.MarkedHawkes(), MARKED),
        ("two states", hp.StateDependentHawkes(), STATES),
        ("a graph of four nodes", hp.GraphHawkes(pair=None), GRAPH),
    )
}
# Each warning, with words that only it has, and the cases that call for it.
WARNINGS = {
    "trend": (
        "varies slowly",
        {
            "a rate that steps from 1 to 3": (HAWKES, step),
            "a rate that follows the year": (HAWKES, year),
            "branching 0.5 on a trend": (HAWKES, on_a_trend),
            "a rate that rises evenly from 1 to 3": (
                HAWKES,
                with_rate(lambda t: 1 + t / 500, 1000),
            ),
        },
    ),
    "season": ("rate follows the", {"a daily cycle": (HAWKES, lambda seed: in_dates(daily(seed)))}),
    "unequal sequences": ("differs between", {"30 Poisson sequences": (HAWKES, unequal)}),
    "no excitation": (
        "no evidence of excitation",
        {"Poisson events": (HAWKES, simulated(PLAIN | {"baseline": 1, "branching": 0}, 500))},
    ),
    "time scale": (
        "as long as the window",
        {
            "a half-life of 1.4 windows": (
                HAWKES,
                several(300, simulated({"baseline": 0.3, "branching": 3, "decay": 0.05}, 10)),
            )
        },
    ),
    "default windows": (
        "very start or end",
        {"no start and end": (HAWKES, lambda k: [hp.Events(x.times) for x in short(k) if len(x)])},
    ),
    "empty sequences": (
        "No sequence is empty",
        {"the empty ones left out": (HAWKES, lambda seed: list(filter(len, short(seed))))},
    ),
    "running process": ("running already", {"windows from a long run": (HAWKES, running)}),
    "residuals": (
        "inter-event times",
        {"a delayed peak": (HAWKES, simulated(DELAYED, 8000, hp.Hawkes("gamma")))},
    ),
    "priors": ("priors influence", {"a wrong prior": (STRONG_PRIOR, simulated(PLAIN, 1000))}),
}


def messages(model: hp.models.Model, data: Data, method: str | None, count: int) -> list[str]:
    """Return each seed's warnings as one text. No excitation counts where it is a note too."""
    if method and method not in model.methods(hp.models.Sequences(data(0))):
        return []
    each = (hp.fit(model, data(seed), method=method).diagnose() for seed in range(count))
    return [
        " ".join(
            x.message
            for x in found
            if x.status == "warning" or x.message.startswith("The data show no")
        )
        for found in each
    ]


def share(texts: list[str], words: str = "") -> str:
    """Format the share of the texts that have some words, or any."""
    if not texts:
        return ""
    return f"{np.mean([words in text and text != '' for text in texts]):.1%}".replace(".0", "")


def row(*cells: str) -> None:
    """Print a row of a Markdown table."""
    print("|", " | ".join(cells), "|", flush=True)


def false_alarms(count: int) -> None:
    """Print the share of the fits of true models that get a warning: by model, and by warning."""
    true = {None: [], "mle": []}
    row("true model", "any warning", "under `mle`")
    row(*["---"] * 3)
    for name, case in TRUE.items():
        found = {method: messages(*case, method, count) for method in true}
        true = {method: true[method] + found[method] for method in true}
        row(name, *map(share, found.values()))
    row("all", *map(share, true.values()))
    print()
    row("warning", "false alarms", "under `mle`")
    row(*["---"] * 3)
    for name, (words, _) in WARNINGS.items():
        row(name, *(share(texts, words) for texts in true.values()))


def caught(count: int) -> None:
    """Print the share of each case's fits that get its warning."""
    row("warning", "case", "caught", "under `mle`")
    row(*["---"] * 4)
    for name, (words, cases) in WARNINGS.items():
        methods = [None] if name == "priors" else [None, "mle"]
        for case, given in cases.items():
            shares = [share(messages(*given, method, count), words) for method in methods]
            row(name, case, *[*shares, ""][:2])


def smooth(count: int) -> None:
    """Print what the default fit with `hp.Smooth()` makes of the trends."""
    row("case", "converged", "median branching", "interval is right")
    row(*["---"] * 4)
    for name, data, truth in (
        ("step", step, 0),
        ("year", year, 0),
        ("0.5 on a trend", on_a_trend, 0.5),
    ):
        fits = [hp.fit(SMOOTH, data(seed)) for seed in range(count)]
        low, median, high = np.transpose(
            [np.quantile(x.draws["branching"], [0.025, 0.5, 0.975]) for x in fits]
        )
        right = (low < truth) & (truth < high) if truth else low < 0.1
        converged = np.mean([fit.converged for fit in fits])
        row(name, f"{converged:.0%}", f"{np.median(median):.2f}", f"{right.mean():.0%}")


if __name__ == "__main__":
    parts = {"false-alarms": false_alarms, "caught": caught, "smooth": smooth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 seeds, not 100")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts), help="some tables")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hp.FitWarning)
    for part in arguments.only:
        parts[part](2 if arguments.quick else 100)
        print()
