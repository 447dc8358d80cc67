"""Whether the intervals of a network's default fit cover the truth, on fresh seeds.

Each type excites itself by 0.2 to 0.4. Each other link is present always, or with the probability
1/4 (among ten types 1/9), and is 0.1 to 0.4. The matrix is scaled down to a spectral radius of 0.7
if it has more. The baselines are 0.1. The decays are 2, or log-uniform from 0.2 to 20. A data set
ends at its 550th event for each type.
"""

import argparse
import itertools
import warnings
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

import hawkes_ppl as hp

EVENTS_PER_TYPE = 550
FIRST_SEED = 31_000
BASELINE = 0.1


@dataclass(frozen=True)
class Case:
    """One row of the study."""

    types: int
    links: str
    time_scales: str


CASES = [Case(*x) for x in itertools.product((2, 4, 10), ("absent", "all"), ("one", "mixed"))]


def radius(branching: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(branching)).max())


def simulate(case: Case, seed: int) -> tuple[dict[str, np.ndarray], hp.Events]:
    """Draw a network, and its events."""
    rng = np.random.default_rng([seed, CASES.index(case)])
    shape = (case.types, case.types)
    density = 1.0 if case.links == "all" else min(1 / 4, 1 / (case.types - 1))
    branching = (rng.random(shape) < density) * rng.uniform(0.1, 0.4, shape)
    np.fill_diagonal(branching, rng.uniform(0.2, 0.4, case.types))
    branching *= min(1, 0.7 / radius(branching))
    decay = 2.0 * 10 ** (rng.uniform(-1, 1, shape) * (case.time_scales == "mixed"))
    truth = {"baseline": np.full(case.types, BASELINE), "branching": branching, "decay": decay}
    longer = hp.simulate(hp.Hawkes(), truth, end=1.5 * EVENTS_PER_TYPE / BASELINE, seed=seed)
    times = longer.times[: EVENTS_PER_TYPE * case.types]
    types = longer.types[: len(times)]
    return truth, hp.Events(times, types, start=0, end=times[-1], labels=range(case.types))


def covers(draws: np.ndarray, truth: np.ndarray | float) -> np.ndarray:
    low, high = np.quantile(draws.reshape(-1, *np.shape(truth)), [0.025, 0.975], axis=0)
    return (low <= truth) & (truth <= high)


def replicate(case: Case, seed: int) -> dict[str, float]:
    """Fit one data set with no option, and compare it with the truth."""
    truth, events = simulate(case, seed)
    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
        fit = hp.fit(hp.Hawkes(), events)
    draws = fit.draws
    branching = truth["branching"]
    is_present = branching > 0
    return {
        "converged": float(fit.converged),
        "radius": float(covers(fit.spectral_radii, radius(branching))),
        "baselines": covers(draws["baseline"], truth["baseline"]).mean(),
        "present links": covers(draws["branching"], branching)[is_present].mean(),
        "radius − truth": fit.spectral_radius - radius(branching),
        "error": np.abs(fit.params["branching"] - branching).sum() / branching.sum(),
    }


def table(rows: pd.DataFrame) -> str:
    """Return the means by case in Markdown: shares as percentages, and then the errors."""
    means = rows.groupby(["types", "links", "time_scales"], sort=False).mean()
    header = ["types", "links", "time scales", *means.columns]
    lines = [f"| {' | '.join(header)} |", "|---" * len(header) + "|"]
    for case, (*shares, bias, error) in means.iterrows():
        cells = [*map(str, case), *(f"{x:.0%}" for x in shares), f"{bias:+.3f}", f"{error:.2f}"]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 seeds of 2 types, not 100 of all")
    quick = parser.parse_args().quick
    cases = [case for case in CASES if case.types == 2 or not quick]
    seeds = range(FIRST_SEED, FIRST_SEED + (2 if quick else 100))
    results = [asdict(case) | replicate(case, seed) for case in cases for seed in seeds]
    print(table(pd.DataFrame(results)))
