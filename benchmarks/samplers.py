"""Effective draws a second for each sampler, by model and size."""

import warnings

import hawkes_ppl as hp
from benchmarks.sweeps import cases
from benchmarks.timing import print_table

# Draws for each of two chains: fewer where they are dear. The warm-up is a fifth as long.
_DRAWS = {200: (2500, 10_000), 20_000: (400, 2000), 200_000: (120, 400)}
_METHODS = ("gibbs", "metropolis", "nuts")


def run() -> None:
    """Print the smallest bulk ESS over the parameters, a second of warm-up and sampling."""
    rows = []
    for size, (few, many) in _DRAWS.items():
        for name, (model, _, events) in cases(size).items():
            draws = {method: few if method == "nuts" else many for method in _METHODS}
            if "latent" in name:  # a NUTS draw then takes a hundred gradients or more
                draws["nuts"] = {200: 500, 20_000: 30, 200_000: 0}[size]
            draws = {method: count for method, count in draws.items() if count}
            warmup = {m: max(n // 5, min(n, 60)) for m, n in draws.items()}
            runs = {m: {"num_samples": n, "num_warmup": warmup[m]} for m, n in draws.items()}
            with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
                table = hp.compare_samplers(
                    model, events, runs, num_chains=2, progress=False
                ).summary()
            cells = [
                f"{row.ess_per_second:.3g} ({row.ess_bulk:.0f}{'' if row.r_hat < 1.05 else '*'}"
                f"{f', {row.divergences} div.' if row.divergences else ''})"
                for row in table.itertuples()
            ]
            rows.append([name, f"{size:,}", *cells, "not run"][:5])
    title = "Smallest bulk ESS a second (and the ESS; * marks R-hat above 1.05)"
    print_table(
        title, ["model, 2 types", "events", *_METHODS], sorted(rows, key=lambda row: row[0])
    )
