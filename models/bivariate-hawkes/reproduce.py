"""Table 1 of Lim, Lee and Ong (2016), "Bayesian Bivariate Hawkes", by `gibbs` and `mle`."""

import sys
from pathlib import Path

import numpyro.distributions as dist

import hawkes_ppl as hp

sys.path.insert(0, str(Path(__file__).parents[1]))
import catalogue

# The truth, and the paper's averages by MLE and by MCMC, as [target, source].
TABLE_1 = {
    "baseline": ([1, 2], [1.0542, 2.5641], [0.5618, 2.1212]),
    "initial_excitation": (
        [[1, 2], [2, 1]],
        [[1.8160, 1.6143], [2.1771, 1.5932]],
        [[1.4421, 1.3724], [1.1321, 1.1001]],
    ),
    "decay": (
        [[5, 4], [3, 2]],
        [[6.2410, 4.2095], [4.9071, 2.8092]],
        [[5.4114, 3.9237], [2.8089, 2.7452]],
    ),
    "jump_shape": (
        [[2, 3], [1, 4]],
        [[2.0329, 3.0453], [1.0149, 4.0729]],
        [[2.0221, 3.0208], [1.0102, 4.0279]],
    ),
    "jump_rate": (
        [[1, 2], [2, 3]],
        [[1.0082, 2.0151], [2.0176, 3.0265]],
        [[1.0161, 2.0155], [2.0449, 3.0276]],
    ),
}

if __name__ == "__main__":
    quick = catalogue.arguments(__doc__, ["table-1"]).quick
    priors = dict.fromkeys(TABLE_1, dist.Gamma(2.0, 0.5))
    priors |= dict.fromkeys(["baseline", "initial_excitation"], dist.Gamma(1.0, 0.5))
    sweeps = {"num_warmup": 50, "num_samples": 200}  # the paper's
    count = 1 if quick else 1000
    table = catalogue.recovery(hp.MarkedHawkes(priors=priors), TABLE_1, 20, count, sweeps)
    catalogue.show("Table 1", table)
