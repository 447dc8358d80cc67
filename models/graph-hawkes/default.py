"""The default fit of a graph: its held-out score, its coverage, and planted anomalies."""

import re
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hawkes_ppl as hp

sys.path.insert(0, str(Path(__file__).parents[1]))
import catalogue

SPLIT = 1_007_164_800
PLANTED = 40  # events of each kind
KINDS = ("on a new edge", "on an old edge", "a scan of 10 nodes", "a burst of 10")


def held_out(steps: int | None) -> None:
    train, test = hp.datasets.enron().split(at=SPLIT)
    runs: dict[str, dict[str, Any]] = {
        "no option": {"num_steps": steps},
        "`adam`": {"method": "adam", "num_steps": steps},
        "`adam`, 500 steps": {"method": "adam", "num_steps": steps or 500},
    }
    rows = {}
    for name, options in runs.items():
        hp.fit(hp.GraphHawkes(), train, **options | {"num_steps": 100})  # compiles
        began = time.perf_counter()
        fit = hp.fit(hp.GraphHawkes(), train, **options)
        rows[name] = {
            "seconds": f"{time.perf_counter() - began:.1f}",
            "training": f"{fit.log_likelihood():,.0f}",
            "held out": f"{fit.log_likelihood(test):,.0f}",
            "held-out KS": f"{fit.residuals(test).ks:.3f}",
        }
    catalogue.show("Enron: log-likelihoods", pd.DataFrame(rows).T)


def true_value(truth: dict[str, np.ndarray], row: str) -> float:
    """The quantity that a row of the summary names, such as pair_jump[source=1, destination=4]."""
    name = row.split("[")[0]
    nodes = [int(x) for x in re.findall(r"=(\d+)", row)]
    if name in truth:
        return truth[name][nodes[0]]
    (i, j) = nodes
    parts = ("baseline", "jump", "decay")
    baseline, jump, decay = (
        truth[f"pair_source_{x}"][i, 0] * truth[f"pair_destination_{x}"][j, 0] for x in parts
    )
    baseline += truth["source_baseline"][i] + truth["destination_baseline"][j]
    return {"baseline": baseline, "pair_jump": jump, "pair_ratio": jump / decay}[name]


def coverage(count: int, steps: int | None) -> None:
    """Graphs of 20 nodes and 5,000 events, whose parameters are uniform, not log-normal."""
    model = hp.GraphHawkes(rank=1)
    size = 20
    found = []
    for seed in catalogue.replications(count, "graphs"):
        rng = np.random.default_rng(seed)
        truth = {}
        for role in ("source", "destination"):
            own = {"baseline": (0.001, 0.01), "jump": (0.005, 0.04), "decay": (0.8, 2.0)}
            pair = {"baseline": (0.02, 0.2), "jump": (0.5, 1.5), "decay": (1.6, 3.0)}
            truth |= {f"{role}_{n}": rng.uniform(*x, size) for n, x in own.items()}
            truth |= {f"pair_{role}_{n}": rng.uniform(*x, (size, 1)) for n, x in pair.items()}
        edges = np.argwhere((rng.random((size, size)) < 0.25) & ~np.eye(size, dtype=bool))
        events = hp.simulate(model, truth, edges=edges.tolist(), num_events=5000, seed=seed)
        fit = hp.fit(model, events, num_steps=steps, progress=False)
        table = fit.summary()
        true = pd.Series({name: true_value(truth, name) for name in table.index})
        inside = true.between(table["2.5%"], table["97.5%"])
        found.append(inside.groupby(inside.index.str.split("[").str[0]).mean())
        at = rng.uniform(0, events.end, 20)
        chosen = edges[:20].tolist()
        bands = fit.intensity(at, edges=chosen)
        rates = hp.intensity(model, truth, events, at, edges=chosen).ravel()
        found[-1]["intensity"] = np.mean((bands["lower"] <= rates) & (rates <= bands["upper"]))
    table = pd.DataFrame(found).mean().map("{:.2f}".format).to_frame("coverage")
    catalogue.show(f"The share of 95% intervals that hold the truth, in {count} graphs", table)


def planted(kind: str, mails: hp.Events, rng: np.random.Generator) -> pd.DataFrame:
    """Events at random times of the test period, among the people who were active in it."""
    rows = mails.to_frame()
    late = rows[rows["time"] > SPLIT]
    old = rows[rows["time"] <= SPLIT]
    people = np.unique(late[["source", "destination"]])
    used = set(zip(rows["source"], rows["destination"], strict=True))
    known = old[["source", "destination"]].drop_duplicates()
    known = known[known.isin(people).all(axis=1)].to_numpy()
    found: list[tuple[float, int, int]] = []
    while len(found) < PLANTED:
        times = rng.choice(late["time"]) + rng.uniform(0, 86_400) + rng.uniform(0, 600, 10)
        source, *others = rng.choice(people, 11, replace=False)
        old_edge = rng.choice(known)
        new = {
            KINDS[0]: [(times[0], source, others[0])] * ((source, others[0]) not in used),
            KINDS[1]: [(times[0], *old_edge)],
            KINDS[2]: [(at, source, other) for at, other in zip(times, others, strict=True)],
            KINDS[3]: [(at, *old_edge) for at in times],
        }[kind]
        found += new * bool(times.max() < mails.end)
    both = [rows.assign(planted=False), pd.DataFrame(found, columns=rows.columns[:3])]
    return pd.concat(both).fillna({"planted": True}).sort_values("time", kind="stable")


def poisson_by_edge(rows: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each edge has a constant rate, from its training count plus 0.1. Small values are odd."""
    edge = [rows["source"], rows["destination"]]
    start = rows["time"].min()
    rate = ((rows["time"] <= SPLIT).groupby(edge).transform("sum") + 0.1) / (SPLIT - start)
    wait = rows["time"].groupby(edge).diff().fillna(rows["time"] - start) + 1
    late = rows["time"] > SPLIT
    return {"Poisson, by rate": rate[late].to_numpy(), "Poisson, by wait": (rate * wait)[late]}


def precision(scores: Any, truth: np.ndarray, rng: np.random.Generator) -> float:
    """The share of planted events among as many of the oddest. Ties fall at random."""
    return float(truth[np.lexsort((rng.random(len(truth)), scores))[:PLANTED]].mean())


def anomalies(count: int, steps: int | None) -> None:
    mails = hp.datasets.enron()
    train, test = mails.split(at=SPLIT)
    fit = hp.fit(hp.GraphHawkes(), train, num_steps=steps)
    found = []
    table = fit.anomalies(test)
    levels = (0.001, 0.01, 0.05, 0.25)
    shares = {
        f"`{name}`": {f"below {x:g}": f"{(table[name] <= x).mean():.3f}" for x in levels}
        for name in ("p_value", "p_early")
    }
    catalogue.show("The share of the held-out mails that are flagged", pd.DataFrame(shares).T)
    for seed in catalogue.replications(count, "plantings"):
        for kind in KINDS[: 1 if steps else None]:
            rows = planted(kind, mails, rng := np.random.default_rng(seed)).reset_index(drop=True)
            ends = {"sources": rows["source"], "destinations": rows["destination"]}
            events = hp.Events(rows["time"], **ends, labels=mails.labels)
            table = fit.anomalies(events.split(at=SPLIT)[1])
            table = table.assign(place=np.arange(len(table))).sort_index()
            scores = {"`anomalies`": table["place"], "`score`": table["p_early"]}
            truth = rows["planted"][rows["time"] > SPLIT].to_numpy(bool)
            each = (scores | poisson_by_edge(rows)).items()
            found.append({"planted": kind} | {n: precision(x, truth, rng) for n, x in each})
    means = pd.DataFrame(found).groupby("planted", sort=False).mean().map("{:.2f}".format)
    catalogue.show(f"Precision among the {PLANTED} oddest events, over {count} plantings", means)


if __name__ == "__main__":
    given = catalogue.arguments(__doc__, ["held-out", "coverage", "anomalies"])
    steps = 100 if given.quick else None
    parts = {
        "held-out": lambda: held_out(steps),
        "coverage": lambda: coverage(1 if given.quick else 20, steps),
        "anomalies": lambda: anomalies(1 if given.quick else 10, steps),
    }
    for name in given.only:
        parts[name]()
