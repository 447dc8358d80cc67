"""Simulation-based calibration of every sampler on every model."""

import argparse

import numpyro.distributions as dist

import hawkes_ppl as hp

PLAIN = hp.Hawkes(
    priors={"baseline": dist.Gamma(4, 8), "branching": dist.Gamma(3, 12), "decay": dist.Gamma(4, 2)}
)
MARKED = hp.MarkedHawkes(
    priors={
        "baseline": dist.Gamma(4, 8),
        "decay": dist.Gamma(8, 3),
        "jump_shape": dist.Gamma(6, 3),
        "jump_rate": dist.Gamma(10, 3),
        "initial_excitation": dist.Gamma(2, 2),
    }
)
SPARSE = hp.Hawkes(links="sparse", priors={**PLAIN.priors, "link_density": dist.Beta(2, 2)})
THIN = {"collapsed": 8, "gibbs": 15, "metropolis": 40, "nuts": 3}
CASES = {
    "Hawkes": (PLAIN, True, list(THIN)),
    "Hawkes, sparse links": (SPARSE, True, ["collapsed"]),
    "marked, observed jumps": (MARKED, True, list(THIN)),
    "marked, latent jumps": (MARKED, False, ["gibbs", "metropolis", "nuts"]),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10 replications, not 200")
    parser.add_argument("--only", nargs="+", choices=THIN, default=list(THIN), help="some samplers")
    arguments = parser.parse_args()
    count = 10 if arguments.quick else 200
    print("| model | method | quantities | smallest p-value | uniform |\n|---|---|---|---|---|")
    for name, (model, marks, methods) in CASES.items():
        for method in (method for method in methods if method in arguments.only):
            thin = THIN[method]
            result = hp.calibrate(
                model,
                method=method,
                end=30,
                labels=[0, 1],
                observe_jumps=marks,
                num_replications=count,
                thin=thin,
                **({"sweep": "plain"} if method == "gibbs" else {}),
                num_warmup=100 if method in ("nuts", "collapsed") else 10 * thin,
                max_events=250,
            )
            p_values = result.summary()["p_value"]
            cells = [name, f"`{method}`", len(p_values), f"{p_values.min():.3f}", result.uniform]
            print("|", " | ".join(map(str, cells)), "|", flush=True)
