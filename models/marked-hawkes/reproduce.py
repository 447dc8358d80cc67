"""Tables 1 and 2 and figure 2 of Lim, Lee, Hanlen and Zhao (2016)."""

import sys
import time
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from matplotlib.figure import Figure

import hawkes_ppl as hp

sys.path.insert(0, str(Path(__file__).parents[1]))
import catalogue

# Types, decay, end; and by algorithm the paper's mean count, its deviation, and µs an event.
TABLE_1 = [
    (50, 50.0, 100, {"thinning": (12503, 566, 339), "exact": (12492, 530, 198), "cluster": None}),
    (
        1,
        1.0,
        100_000,
        {
            "inversion": (249995, 2505, 131),
            "cluster": (249926, 2544, 57),
            "exact": (249891, 2533, 13),
            "thinning": None,
        },
    ),
]

# The truth, and the paper's averages by MLE and by MCMC, as [target, source].
TABLE_2 = {
    "baseline": ([2, 1], [2.0078, 1.0051], [1.9026, 0.8555]),
    "decay": (
        [[6, 2], [3, 5]],
        [[6.5367, 2.6464], [4.0671, 5.4443]],
        [[6.0978, 2.4649], [3.0790, 5.2633]],
    ),
    "jump_shape": (
        [[4, 2], [1, 6]],
        [[4.0171, 2.0135], [1.0103, 6.0907]],
        [[4.0293, 2.0100], [1.0076, 6.0638]],
    ),
    "jump_rate": (
        [[2, 5], [4, 3]],
        [[1.9996, 4.9969], [4.0262, 3.0223]],
        [[2.0193, 5.0426], [4.0407, 3.0351]],
    ),
}

# The initial excitation is the paper's; the rest is this project's choice.
FIGURE_2 = {
    "baseline": np.array([1.0, 2.0, 3.0]),
    "decay": np.array([[4.0, 3.0, 5.0], [3.0, 6.0, 4.0], [5.0, 4.0, 3.0]]),
    "jump_shape": np.array([[2.0, 1.0, 3.0], [1.0, 4.0, 2.0], [3.0, 2.0, 1.0]]),
    "jump_rate": np.array([[2.0, 4.0, 6.0], [3.0, 3.0, 5.0], [6.0, 4.0, 2.0]]),
    "initial_excitation": np.array([[1.0, 0.0, 1.0], [1.0, 1.0, 5.0], [5.0, 1.0, 8.0]]),
}


def table_1(runs: int) -> None:
    rows = {}
    for types, decay, end, published in TABLE_1:
        model = hp.Hawkes(decay="shared")
        params = {"baseline": np.full(types, 0.5), "branching": 0.8 / decay, "decay": decay}
        for method, theirs in published.items():
            hp.simulate(model, params, end=1, method=method)  # compile
            began = time.perf_counter()
            counts = [
                len(hp.simulate(model, params, end=end, seed=seed, method=method))
                for seed in catalogue.replications(runs, method)
            ]
            pace = 1e6 * (time.perf_counter() - began) / sum(counts)
            rows[f"{types} type{'s' * (types > 1)}, `{method}`"] = {
                "stationary formula": f"{hp.stationary_rate(model, params).sum() * end:.0f}",
                "events": f"{np.mean(counts):.0f} ± {np.std(counts, ddof=1) / runs**0.5:.0f}",
                "deviation": f"{np.std(counts, ddof=1):.0f}",
                "µs an event": f"{pace:.3g}",
                "paper: events, deviation, µs": ", ".join(map(str, theirs or [])),
            }
    catalogue.show(f"Table 1, {runs} runs", pd.DataFrame.from_dict(rows, orient="index"))


def table_2(count: int) -> None:
    priors = dict.fromkeys(TABLE_2, dist.Gamma(2.0, 0.5)) | {"baseline": dist.Gamma(1.0, 0.5)}
    model = hp.MarkedHawkes(priors=priors, fixed={"initial_excitation": 0})
    sweeps = {"num_warmup": 100, "num_samples": 500}
    catalogue.show("Table 2", catalogue.recovery(model, TABLE_2, 100, count, sweeps))


def figure_2(batches: int, paths: int, folder: Path) -> None:
    """Independent paths add up to one path with their summed baselines and initial excitations."""
    model = hp.MarkedHawkes()
    at = np.linspace(0, 10, 201)
    batch = FIGURE_2 | {name: FIGURE_2[name] * paths for name in ("baseline", "initial_excitation")}
    means = [
        hp.intensity(model, batch, hp.simulate(model, batch, end=10, seed=seed), at) / paths
        for seed in catalogue.replications(batches, "paths")
    ]
    mean = np.mean(means, axis=0)
    stationary = hp.stationary_rate(model, FIGURE_2)
    table = {
        "stationary intensity": [f"{rate:.4f}" for rate in stationary],
        "simulated mean, t ≥ 5": [f"{rate:.4f}" for rate in mean[at >= 5].mean(axis=0)],
        "largest difference": [
            f"{x:.2%}" for x in np.abs(mean[at >= 5] / stationary - 1).max(axis=0)
        ],
        "paper": "at most 0.2%",
    }
    catalogue.show(
        f"Figure 2, {batches * paths:,} paths", pd.DataFrame(table, ["type 1", "type 2", "type 3"])
    )

    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    for kind, colour in enumerate(["#0072b2", "#d55e00", "#009e73"]):
        axes.plot(at, mean[:, kind], color=colour, label=f"type {kind + 1}")
        axes.axhline(stationary[kind], color=colour, linestyle=":", linewidth=1)
    axes.set(xlabel="time", ylabel="mean intensity", xlim=(0, 10), ylim=(0, None))
    axes.legend(title="dotted: stationary", frameon=False)
    catalogue.save(figure, folder / "mean-intensity.png")


if __name__ == "__main__":
    parts = {
        "table-1": lambda: table_1(2 if given.quick else 1000),
        "table-2": lambda: table_2(1 if given.quick else 500),
        "figure-2": lambda: figure_2(*((1, 500) if given.quick else (200, 5000)), given.figures),
    }
    given = catalogue.arguments(__doc__, parts)
    for name in given.only:
        parts[name]()
