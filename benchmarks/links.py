"""How well an L1 penalty that is chosen on held-out data recovers the links of a network."""

import warnings

import numpy as np

import hawkes_ppl as hp
from benchmarks.timing import print_table
from benchmarks.workloads import sparse_network

_CASES = [
    (10, 5_000, "shared"),
    (10, 50_000, "shared"),
    (30, 20_000, "shared"),
    (10, 5_000, "pair"),
]
_SEEDS = 5


def recovery(types: int, events: int, sharing: str, seed: int) -> list[list[float]]:
    """Return the figures of one network: a row without a penalty, and a row with the chosen one."""
    params, end = sparse_network(types, events, seed)
    train, test = (
        hp.simulate(hp.Hawkes(decay="shared"), params, end=end, seed=2 * seed + k) for k in (0, 1)
    )
    best = hp.log_likelihood(hp.Hawkes(decay="shared"), params, test)
    present = params["branching"] > 0
    rows = []
    for penalty in (0, "held-out"):
        with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
            fit = hp.fit(hp.Hawkes(decay=sharing), train, method="mle", penalty=penalty)
        branching = fit.params["branching"]
        found = branching > 0
        error = np.abs(branching - params["branching"]).sum()
        loss = best - fit.log_likelihood(test)
        rows.append([fit.penalty, found[present].mean(), found[~present].mean(), error, loss])
    return rows


def run() -> None:
    """Print the medians over the networks, as "without a penalty → with it"."""
    rows = []
    for types, events, sharing in _CASES:
        each = [recovery(types, events, sharing, seed) for seed in range(_SEEDS)]
        plain, chosen = np.median(each, axis=0)
        forms = ("{:.0%}", "{:.0%}", "{:.2f}", "{:.0f}")
        pairs = zip(forms, plain[1:], chosen[1:], strict=True)
        cells = [f"{form.format(one)} → {form.format(other)}" for form, one, other in pairs]
        rows.append([f"{types}, {events:,}, {sharing}", f"{chosen[0]:.0f}", *cells])
    header = ["types, events, decay", "penalty", "true links kept", "absent links kept"]
    print_table("Links", [*header, "summed absolute error", "log-likelihood lost"], rows)
