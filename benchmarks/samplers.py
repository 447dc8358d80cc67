"""Effective draws a second for each sampler, by model and size."""

import warnings
from collections.abc import Iterable

import hawkes_ppl as hp
from benchmarks.sweeps import cases
from benchmarks.timing import print_table

# Draws for each of two chains, where one is nearly independent and where it is not.
_DRAWS = {200: (2500, 10_000), 20_000: (400, 2000), 200_000: (120, 400)}
_RUNS = {
    "gibbs": {},
    "gibbs, plain": {"method": "gibbs", "sweep": "plain"},
    "metropolis": {},
    "nuts": {},
}


def run(sizes: Iterable[int] = (20_000,)) -> None:
    """Print the smallest bulk ESS over the parameters, a second of warm-up and sampling."""
    rows = []
    for size in sizes:
        models = cases(size)
        (few, many) = _DRAWS[size]
        held = hp.MarkedHawkes(fixed={"jump_shape": 2.0})
        models["marked, latent jumps, shapes fixed"] = held, *models["marked, latent jumps"][1:]
        for name, (model, _, events) in models.items():
            draws = dict(zip(_RUNS, (few, many, many, few), strict=True))
            if "latent" in name:  # a NUTS draw then takes a hundred gradients or more
                draws["nuts"] = 500 * (size < 1000)
            runs = {
                row: _RUNS[row] | {"num_samples": count, "num_warmup": max(count // 5, 150)}
                for row, count in draws.items()
                if count
            }
            with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
                table = hp.compare_samplers(
                    model, events, runs, num_chains=2, progress=False
                ).summary()
            cells = [
                f"{row.ess_per_second:.3g} ({row.ess_bulk:.0f}{'' if row.r_hat < 1.05 else '*'}"
                f"{f', {row.divergences} div.' if row.divergences else ''})"
                for row in table.itertuples()
            ]
            rows.append([name, f"{size:,}", *cells, "not run"][:6])
    title = "The smallest bulk ESS a second"
    print_table(title, ["model, 2 types", "events", *_RUNS], sorted(rows, key=lambda row: row[0]))
