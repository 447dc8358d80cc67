"""The experiments of Shelton, Qin and Shetty (2018), "Hawkes Process Inference with Missing Data".

The six problems with known answers are read from the folder `missing` in `HAWKES_PPL_DATA`.
"""

import json
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
from scipy import stats

import hawkes_ppl as hp

sys.path.insert(0, str(Path(__file__).parents[1]))
import catalogue

CHAINS = 12  # at least; more are added until the standard error is below the next line's share
PRECISION = 0.0025
COLOURS = {"gibbs": "#0072b2", "mcmc": "#d55e00", "importance": "#009e73"}
DRAWS = {  # for each chain, by the methods in that order
    "chain3-exponential": (5000, 2000, 80_000),
    "chain3-power-law": (5000, 2000, 80_000),
    "chain5-exponential": (6000, 3000, 1000),
    "chain5-power-law": (30_000, 16_000, 3000),
    "graph100-exponential": (1000, 5000, 1000),
    "graph100-power-law": (1000, 5000, 1000),
}
Problem = tuple[hp.Hawkes, dict[str, Any], hp.Events]


def known_problem(name: str) -> tuple[Problem, list[int], float]:
    folder = Path(os.environ.get("HAWKES_PPL_DATA", "."), "missing")
    if not folder.is_dir():
        raise SystemExit("HAWKES_PPL_DATA must name a folder with the problems in `missing`.")
    found = json.loads((folder / f"{name}.json").read_text())
    window = {"start": 0, "end": found["end"], "labels": range(found["num_types"])}
    events = hp.Events(found["times"], found["types"], gaps=found["gaps"], **window)
    problem = (hp.Hawkes(found["kernel"], "shared"), found["params"], events)
    return problem, found["count_types"], found["expected_count"]


def large_problem(size: int, end: float) -> tuple[Problem, list[int]]:
    """Degrees from a power law of exponent 2.5. Every other node, by degree, is never observed."""
    degrees = np.minimum(np.random.default_rng(0).zipf(2.5, size) + 1, size // 5)
    degrees[0] += degrees.sum() % 2
    links = nx.to_numpy_array(nx.Graph(nx.configuration_model(degrees, seed=0))) > 0
    np.fill_diagonal(links, False)
    degree = np.maximum(links.sum(axis=1), 1)[:, None]
    params = {"baseline": 0.1, "branching": (links / 8 + np.eye(size) / 2) / degree, "decay": 1.0}
    model = hp.Hawkes(decay="shared")
    unseen = np.argsort(degree[:, 0], kind="stable")[::2].tolist()
    events = hp.simulate(model, params, end=end).hide({node: [(0, end)] for node in unseen})
    return (model, params, events), unseen


def run(
    problem: Problem, types: list[int], method: str, draws: int, least: int, precise: bool
) -> Any:
    """Each chain's running estimate, one core's seconds up to each of those, and the total ESS."""
    lengths = {"num_chains": 2, "num_samples": draws, "num_warmup": draws // 5}
    running = np.empty((0, draws))
    seconds = []
    ess = 0.0

    def unfinished() -> bool:
        return precise and stats.sem(running[:, -1]) > PRECISION * running[:, -1].mean()

    while len(running) < least or unfinished():
        options = {"seed": len(running), "keep_events": False, "progress": False}
        found = hp.impute(*problem, method=method, **lengths, **options)
        counts = found.counts[:, types].sum(axis=1).reshape(2, -1)
        weights = found.weights.reshape(2, -1) + 1e-300
        running = np.vstack([running, (weights * counts).cumsum(axis=1) / weights.cumsum(axis=1)])
        seconds = [*seconds, found.chain_seconds]
        ess = ess + found.ess
    return running, np.linspace(0, np.median(seconds), draws + 1)[1:], ess


def known_answers(quick: bool, figures: Path) -> None:
    figure, axes = plt.subplots(2, 4, figsize=(12, 5.6), sharey=True, layout="constrained")
    rows = {}
    names = [*DRAWS, "graph500-exponential"]
    for index, name in list(enumerate(names))[: 1 if quick else None]:
        known = name in DRAWS
        ax = axes[index % 2, index // 2]
        problem, types, answer = known_problem(name) if known else (*large_problem(500, 100), None)
        lengths = (40, 10, 320) if quick else DRAWS.get(name, (300, 20, 32))
        for (method, colour), draws in zip(COLOURS.items(), lengths, strict=True):
            precise = known and not quick and (method != "importance" or "chain3" in name)
            running, seconds, ess = run(
                problem, types, method, draws, CHAINS if precise else 4, precise
            )
            mean = running[:, -1].mean()
            error = stats.sem(running[:, -1])
            answer = mean if answer is None else answer  # the first method's, where none is known
            rows[f"{name}, `{method}`"] = row = {
                "known": f"{answer:g}" if known else "",
                "estimate": f"{mean:.5g}",
                "standard error": f"{error / answer:.2%}",
                "off by, in those": f"{(mean - answer) / error:.1f}" if known and error else "",
                "chains × draws": f"{len(running)} × {draws:,}",
                "ESS": f"{ess:.0f}",
                "seconds a chain": f"{seconds[-1]:.3g}",
            }
            print(name, method, *row.values(), file=sys.stderr)
            shown = np.unique(np.geomspace(1, draws, 80).astype(int)) - 1
            spread = np.sqrt(np.mean((running[:, shown] / answer - 1) ** 2, axis=0))
            ax.loglog(seconds[shown], spread, color=colour, label=method)
        ax.set_title(name, fontsize=10)
    axes[1, 3].axis("off")
    axes[1, 3].legend(*axes[0, 0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.supxlabel("seconds of one chain on one core")
    figure.supylabel("relative error of the expected count (RMS)")
    catalogue.save(figure, figures / "errors.png")
    catalogue.show("The expected number of missing events", pd.DataFrame(rows).T)


def draw_network(graph: nx.DiGraph, title: str, ax: Any) -> None:
    graph = graph.copy()
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    graph.remove_nodes_from(list(nx.isolates(graph)))
    places = nx.spring_layout(graph.to_undirected(), weight=None, seed=0, k=0.55, iterations=200)
    widths = [0.2 + 4 * weight for *_, weight in graph.edges(data="weight")]
    nx.draw_networkx_edges(graph, places, width=widths, edge_color="#999", arrowsize=6, ax=ax)
    for hidden, marker in ((False, "o"), (True, "s")):
        nodes = [node for node, flag in graph.nodes(data="hidden") if flag == hidden]
        colours = [plt.cm.Set3(graph.nodes[node]["community"] % 12) for node in nodes]
        style = {"node_shape": marker, "node_size": 230, "edgecolors": "k" if hidden else "none"}
        nx.draw_networkx_nodes(graph, places, nodes, node_color=colours, **style, ax=ax)
    names = {node: str(node).replace("hidden ", "H") for node in graph}
    nx.draw_networkx_labels(graph, places, names, font_size=7, ax=ax)
    ax.set_title(f"{title}: {graph.number_of_edges()} links", fontsize=11)
    ax.axis("off")


def chicago(quick: bool, figures: Path) -> None:
    """`mcem` on the first 80% of the window, scored on the rest."""
    events = hp.datasets.chicago()
    train, test = (events.split(0.05)[0] if quick else events).split(0.8)
    figure, axes = plt.subplots(1, 2, figsize=(12, 6), layout="constrained")
    steps = {"num_steps": 2 if quick else 200, "num_samples": 10}
    rows = {}

    def held_out(model: hp.Hawkes, params: dict[str, Any]) -> float:
        # An area with no homicide yet has an estimated rate of 0, which would score −∞.
        floor = np.maximum(params["baseline"], 0.5 / (train.end - train.start))
        return hp.log_likelihood(model, params | {"baseline": floor}, test)

    rates = np.bincount(train.types, minlength=77) / (train.end - train.start)
    poisson = held_out(hp.Hawkes(), {"baseline": rates, "branching": 0, "decay": 1})
    rows["Poisson"] = {"held-out log-likelihood": f"{poisson:.1f}"}
    for hidden, ax in list(zip((0, 4), axes, strict=True))[quick:]:
        model = hp.Hawkes(decay="shared", hidden=hidden)
        best = None
        for penalty in (10,) if quick else (0, 10, 30):
            fit = hp.fit(model, train, method="mcem", penalty=penalty, progress=False, **steps)
            score = held_out(model, fit.params)
            graph = fit.network(threshold=0.03)
            error = f" ± {score.standard_error:.1f}" if hidden else ""
            rows[f"{hidden} hidden, penalty {penalty}" + "*" * (not fit.converged)] = {
                "held-out log-likelihood": f"{score:.1f}{error}",
                "1/decay, days": f"{1 / fit.params['decay']:.0f}",
                "links above 0.03": graph.number_of_edges(),
                "of them from hidden types": sum(graph.nodes[a]["hidden"] for a, _ in graph.edges),
            }
            best = (score, graph, penalty) if best is None or score > best[0] else best
        draw_network(best[1], f"{hidden} hidden types, penalty {best[2]}", ax)
    catalogue.save(figure, figures / "chicago.png")
    title = f"Chicago: {len(train):,} homicides fitted and {len(test):,} held out (*: still moving)"
    catalogue.show(title, pd.DataFrame(rows).T.fillna(""))


def chicago_posterior(quick: bool, figures: Path) -> None:
    """Sparse links at the resolution of a day, on the same split."""
    days = hp.datasets.chicago()
    window = {"labels": days.labels, "start": days.start, "end": days.end + 1, "resolution": 1}
    train = hp.Events(days.times, days.types, **window).split(at=9058)[0]
    rows = {}
    lengths = {"num_chains": 2, "num_warmup": 200, "num_samples": 400}
    for hidden in (0, 4):
        # For no hidden type, one with no events and no links gives the model the same sampler.
        off = {
            "mask": np.pad(np.ones((77, 77)), (0, 1)),
            "fixed": {"baseline": [np.nan] * 77 + [1e-9]},
        }
        model = hp.Hawkes(
            decay="shared", links="sparse", hidden=hidden or 1, **{} if hidden else off
        )
        fit = hp.fit(model, train, progress=False, **lengths)
        print(f"{hidden} hidden types: {fit.seconds:.0f} s", file=sys.stderr)
        links = fit.draws["branching"][..., :77, :]
        summary = fit.summary()
        counts = np.count_nonzero(links[..., :77], axis=(2, 3))
        rates = np.bincount(train.types, minlength=77) / len(train)
        rows[f"{hidden} hidden types"] = {
            "direct links, by chain": " and ".join(
                f"{x.mean():.0f} ± {x.std():.0f}" for x in counts
            ),
            "of probability over ½": int(np.sum(fit.link_probabilities[:77, :77] > 0.5)),
            "share of events from them": f"{np.mean(links[..., :77].sum(axis=2) @ rates):.2f}",
            "1/decay, days": f"{1 / np.median(fit.draws['decay']):.0f}",
            "share of R-hats below 1.05": f"{np.mean(summary['r_hat'] < 1.05):.2f}",
            "largest R-hat": f"{summary['r_hat'].max():.2f}",
            "seconds": f"{fit.seconds:.0f}",
        }
    catalogue.show("Chicago: the posterior with sparse links", pd.DataFrame(rows))


def outages(quick: bool, figures: Path) -> None:
    """Two types, each unobserved for a third of the window."""
    model = hp.Hawkes(decay="shared")
    end = 3000
    truth = {"baseline": np.array([0.6, 0.3]), "branching": np.array([[0.4, 0.1], [0.6, 0.2]])}
    truth["decay"] = np.array(2.0)
    gaps = {
        0: [(k, k + 10) for k in range(5, end, 30)],
        1: [(k, k + 20) for k in range(0, end, 60)],
    }
    events = hp.simulate(model, truth, end=end).hide(gaps)
    blind = hp.Events(events.times, events.types, start=0, end=end)
    fits = {
        "gaps ignored, `mle`": hp.fit(model, blind, method="mle"),
        "`mcem`": hp.fit(model, events, method="mcem"),
        "`gibbs`": hp.fit(model, events, num_chains=2, sweep="plain"),
    }
    columns = {"true": np.concatenate([x.ravel() for x in truth.values()])}
    for name, fit in fits.items():
        values = fit.summary().iloc[:, :2].to_numpy()
        columns[name] = [
            f"{row[0]:.3f}" + "".join(f" ± {x:.3f}" for x in row[1:]) for row in values
        ]
    table = pd.DataFrame(columns, fits["`gibbs`"].summary().index)
    catalogue.show(f"Recovery from {len(events):,} observed events", table)


if __name__ == "__main__":
    parts = {"known-answers": known_answers, "chicago": chicago, "outages": outages}
    parts["chicago-posterior"] = chicago_posterior
    arguments = catalogue.arguments(__doc__, parts)
    for part in arguments.only:
        if not (
            arguments.quick and part in ("outages", "chicago-posterior")
        ):  # the tests have a short form of their own
            with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
                parts[part](arguments.quick, arguments.figures)
