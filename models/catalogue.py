"""What the `reproduce.py` scripts share."""

import argparse
import sys
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import hawkes_ppl as hp


def arguments(description: str | None, parts: Iterable[str]) -> argparse.Namespace:
    """The command line of a script with the named parts."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few replications, as a check")
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--figures", type=Path, default=Path("build"), help="a folder for plots")
    return parser.parse_args()


def replications(count: int, label: str) -> Iterable[int]:
    """Seeds, with a progress bar in a terminal."""
    return tqdm(range(count), label, disable=not sys.stderr.isatty(), leave=False)


def show(title: str, table: pd.DataFrame) -> None:
    """Print a Markdown table, ready for a model card."""
    rows = [[table.index.name or "", *table.columns], ["---"] * (1 + table.shape[1])]
    rows += [[name, *cells] for name, *cells in table.itertuples()]
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    print(f"\n### {title}\n", *lines, sep="\n", flush=True)


def save(figure: Any, path: Path) -> None:
    """Write a plot, and make its folder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def recovery(
    model: hp.MarkedHawkes,
    published: Mapping[str, Any],
    end: float,
    count: int,
    sweeps: Mapping[str, int],
) -> pd.DataFrame:
    """Estimates by `mle` and `gibbs` over simulated data sets, beside the published averages.

    `published` holds, for each parameter, the truth and the averages by MLE and by MCMC. The
    papers' "MSE" is the mean squared error of those averages: a squared bias. The error of single
    estimates is in the last rows.
    """
    truth = {name: np.array(values[0], float) for name, values in published.items()}
    estimates: dict[str, list[dict[str, np.ndarray]]] = {"mle": [], "gibbs": []}
    unfinished = 0
    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):  # short chains warn
        for seed in replications(count, "data sets"):
            events = hp.simulate(model, truth, end=end, seed=seed)
            for method, found in estimates.items():
                own = {**sweeps, "sweep": "plain"} if method == "gibbs" else {}
                fit = hp.fit(
                    model, events, method=method, seed=seed, num_chains=1, progress=False, **own
                )
                found.append(fit.params)
                unfinished += method == "mle" and not fit.converged
    print(f"\n{count} data sets on [0, {end:g}]; mle did not converge on {unfinished}.")

    def by_target(params: Mapping[str, Any]) -> np.ndarray:
        return np.column_stack([params[name] for name in truth])

    true = by_target(truth)
    paper = [by_target({name: values[k] for name, values in published.items()}) for k in (1, 2)]
    mle, gibbs = (np.array([by_target(params) for params in found]) for found in estimates.values())
    averages = {
        "true": true,
        "paper MLE": paper[0],
        "`mle` mean": mle.mean(axis=0),
        "`mle` median": np.median(mle, axis=0),
        "paper MCMC": paper[1],
        "`gibbs` mean": gibbs.mean(axis=0),
    }
    singles = {"`mle` mean": mle, "`gibbs` mean": gibbs}
    rows = {}
    for target in range(2):
        names = [
            f"{name}[{target + 1}{source}]"
            for name, value in truth.items()
            for source in ([""] if value.ndim == 1 else [", 1", ", 2"])
        ]
        for entry, name in enumerate(names):
            rows[name] = {column: f"{x[target, entry]:.4f}" for column, x in averages.items()}
    for target in range(2):
        rows[f'"MSE", target {target + 1}'] = {
            column: f"{np.mean((x - true)[target] ** 2):.4f}" for column, x in averages.items()
        }
    for target in range(2):
        rows[f"MSE of single estimates, target {target + 1}"] = {
            column: f"{np.mean((x - true)[:, target] ** 2):.4f}" for column, x in singles.items()
        }
    return pd.DataFrame.from_dict(rows, orient="index").fillna("")
