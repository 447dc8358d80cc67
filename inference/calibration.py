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
CASES = {
    "Hawkes": (PLAIN, True),
    "marked, observed jumps": (MARKED, True),
    "marked, latent jumps": (MARKED, False),
}
THIN = {"gibbs": 15, "metropolis": 40, "nuts": 3}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10 replications, not 200")
    count = 10 if parser.parse_args().quick else 200
    print("| model | method | quantities | smallest p-value | uniform |\n|---|---|---|---|---|")
    for name, (model, marks) in CASES.items():
        for method, thin in THIN.items():
            result = hp.calibrate(
                model,
                method=method,
                end=30,
                labels=[0, 1],
                observe_jumps=marks,
                num_replications=count,
                thin=thin,
                num_warmup=100 if method == "nuts" else 10 * thin,
                max_events=250,
            )
            p_values = result.summary()["p_value"]
            cells = [name, f"`{method}`", len(p_values), f"{p_values.min():.3f}", result.uniform]
            print("|", " | ".join(map(str, cells)), "|", flush=True)
