"""Fits on one, two and four devices. JAX needs their number at its start, so this is a program."""

import pickle
import sys
import warnings

import hawkes_ppl as hp
from tests.zoo import CASES, events_of

SHORT = {"num_warmup": 20, "num_samples": 20}
FIRST_STEPS = {"num_warmup": 0, "num_samples": 2}
SEVERAL = [events_of("exponential", 60.0, seed) for seed in range(8)]
RUNS = {
    "chains of nuts": (hp.Hawkes(), "exponential", SHORT | {"method": "nuts"}),
    "chains of the default": (hp.Hawkes(links="sparse"), "exponential", SHORT),
    "chains with buffers": (hp.Hawkes(), "gaps", SHORT),
    "by target": (hp.Hawkes(), "exponential", {"method": "mle", "shard": True}),
    "by sequence": (hp.Hawkes(decay="shared"), SEVERAL, {"method": "imh", "shard": True} | SHORT),
    "by edge": (CASES["graph"][0], "graph", {"num_steps": 30, "shard": True}),
    "pooled": (hp.PooledHawkes(), SEVERAL, FIRST_STEPS | {"method": "nuts", "shard": True}),
}

if __name__ == "__main__":
    model, events, options = RUNS[sys.argv[1]]
    events = events_of(events) if isinstance(events, str) else events
    by_count = {}
    for count in (1, 2, 4):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            fit = hp.fit(model, events, devices=count, num_chains=6, **options)
        by_count[count] = fit.draws, [str(warning.message) for warning in said]
    sys.stdout.buffer.write(pickle.dumps(by_count))
