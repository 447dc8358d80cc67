"""Calls whose defaults have changed since the first release, with data that need no simulator.

Commit 3c70569 ran this file to write the checkpoints of the same names in `checkpoint-1`.
"""

import sys
from pathlib import Path

import numpy as np

import hawkes_ppl as hp

TIMES = np.cumsum(np.square(np.arange(1, 241) * 37 % 64 + 1) / 1024)
TYPES = np.arange(240) * 7 % 3
CHAINS = {"num_chains": 1, "num_samples": 4}
CALLS = {
    "gibbs": (hp.Hawkes(), hp.Events(TIMES[:40]), CHAINS | {"method": "gibbs"}),
    "hidden": (hp.Hawkes(decay="shared", hidden=1), hp.Events(TIMES[:40]), CHAINS),
    "switching": (hp.SwitchingHawkes(), hp.Events(TIMES), CHAINS | {"num_warmup": 10}),
    "graph": (
        hp.GraphHawkes(rank=1),
        hp.Events(TIMES, sources=TYPES, destinations=(TYPES + 1) % 3),
        {"num_steps": 50},
    ),
}

if __name__ == "__main__":
    for name, (model, events, options) in CALLS.items():
        hp.fit(model, events, checkpoint=Path(sys.argv[1], name), **options)
