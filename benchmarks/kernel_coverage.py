"""How often the nonparametric kernel's 95% band covers the truth: pass the number of seeds."""

import sys
import warnings

import numpy as np
import pandas as pd

import hawkes_ppl as hp

TRUTHS = {
    "exponential": {"decay": 2.0},
    "power-law": {"scale": 0.1, "exponent": 2.0},
    "gamma": {"shape": 8.0, "scale": 0.25},
}
END = 2000.0  # for about 2,500 events


def replicate(kernel: str, seed: int) -> dict[str, float]:
    """Fit one simulation, and check the band at the lags of the truth's 1st to 99th percentile."""
    truth = hp.Hawkes(kernel, "shared")
    params = {"baseline": 0.5, "branching": 0.6}
    events = hp.simulate(truth, params | TRUTHS[kernel], end=END, seed=seed)
    fit = hp.fit(hp.Hawkes("nonparametric"), events, seed=seed)
    own = truth._parts.kernel
    levels = np.log(np.arange(99, 0, -1) / 100)
    lags = own.inverse_log_survival(TRUTHS[kernel], levels, np)
    expected = params["branching"] * np.exp(own.log_density(TRUTHS[kernel], lags, np))
    band = fit.influence(lags)
    covered = (band["lower"].to_numpy() <= expected) & (expected <= band["upper"].to_numpy())
    return {"coverage": covered.mean(), "converged": fit.converged, "seconds": fit.seconds}


if __name__ == "__main__":
    warnings.simplefilter("ignore", hp.FitWarning)
    for name in TRUTHS:
        table = pd.DataFrame([replicate(name, seed) for seed in range(int(sys.argv[1]))])
        print(name, table.astype(float).agg(["mean", "sem"]).round(3), sep="\n", flush=True)
