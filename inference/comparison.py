"""All the samplers on one posterior for each model: whether they agree, and what they cost."""

import argparse
import functools

import blackjax
import numpy as np
from calibration import CASES

import hawkes_ppl as hp

TRUTH = {"baseline": [0.5, 0.4], "decay": [[2.5, 2.0], [3.0, 2.5]]}
PLAIN = TRUTH | {"branching": [[0.35, 0.2], [0.15, 0.3]]}
MARKED = TRUTH | {"jump_shape": 2.0, "jump_rate": [[2.5, 4.0], [4.0, 3.0]], "initial_excitation": 1}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short chains")
    options = {"num_warmup": 50, "num_samples": 100} if parser.parse_args().quick else {}
    kernel = functools.partial(blackjax.nuts, step_size=0.1, inverse_mass_matrix=np.ones(4))
    methods = {"nuts": {}, "gibbs": {}, "metropolis": {}}
    methods["gibbs, plain"] = {"method": "gibbs", "sweep": "plain"}
    methods["gibbs, decay by NUTS"] = {
        "method": "gibbs",
        "sweep": "plain",
        "blocks": {"decay": kernel},
    }
    for name, (model, marks) in CASES.items():
        events = hp.simulate(model, PLAIN if isinstance(model, hp.Hawkes) else MARKED, end=200)
        if not marks:
            events = hp.Events(events.times, events.types, start=0, end=200)
        print(f"\n{name}, {len(events)} events")
        print(hp.compare_samplers(model, events, methods, **options), flush=True)
