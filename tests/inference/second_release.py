"""A call for each sampler that the second release added, with data that need no simulator.

Commit b7c432c ran this file, and it must never be run over what that wrote:

    python -m tests.inference.second_release

It wrote a checkpoint of each call to `checkpoint-1`, and a saved fit to `results/format-2`.
`results/extended-2.json` has the last draws of two more steps of those fits' chains.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hawkes_ppl as hp
from tests.inference.first_release import TIMES, TYPES
from tests.results.make_fixtures import facts

STEPS = np.arange(240)
CHAINS = {"num_chains": 2, "num_warmup": 40, "num_samples": 5}
NETWORK = hp.Events(TIMES, TYPES % 2)
QUAKES = hp.Events(
    TIMES[:80],
    magnitudes=3 + np.round(-np.log((STEPS[:80] * 29 % 81 + 1) / 82) / 2.3, 1),
    locations=np.column_stack([STEPS[:80] * 37 % 83, STEPS[:80] * 53 % 89]) / 4,
)


def daily(counts):
    table = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=len(counts)), "n": counts})
    return hp.read_events(table, time="day", count="n")


CALLS = {
    "collapsed": (hp.Hawkes(), NETWORK, CHAINS),
    "sparse": (hp.Hawkes(links="sparse"), NETWORK, CHAINS),
    "collapsed-sweep": (hp.Hawkes(), NETWORK, CHAINS | {"method": "gibbs"}),
    "augmented": (hp.Hawkes(), daily(STEPS[:40] * 7 % 5), CHAINS),
    "binned": (hp.Hawkes(), daily(150 + STEPS[:40] * 17 % 61), CHAINS),
    "spatial": (hp.ETAS(3.0, space=True), QUAKES, CHAINS),
    "svi": (
        hp.GraphHawkes(rank=1),
        hp.Events(TIMES, sources=TYPES, destinations=(TYPES + 1) % 3),
        {"num_steps": 50, "num_chains": 2, "num_samples": 5},
    ),
}
REPLACED = ["collapsed", "sparse", "collapsed-sweep"]  # whose sampler is another one today


def check_released_priors(fit, num_saved):
    """The further draws have neither today's shrinkage, nor the tiny links of `other_defaults`."""
    further = fit.draws["branching"][:, num_saved:]
    assert fit._recipe.priors.shrinkage is None
    assert further.all() or fit.model.links == "sparse"
    assert np.median(further[further > 0]) > 0.005


if __name__ == "__main__":
    warnings.simplefilter("ignore", hp.FitWarning)
    tests = Path(__file__).parents[1]
    extended = {}
    for name, (model, events, options) in CALLS.items():
        fit = hp.fit(model, events, checkpoint=tests / "inference/checkpoint-1" / name, **options)
        path = tests / "results/format-2" / f"{name}.nc"
        fit.save(path)
        path.with_suffix(".json").write_text(json.dumps(facts(fit), indent=1) + "\n")
        if name != "svi":
            longer = fit.extend(2)
            extended[name] = {key: float(x[:, -1].sum()) for key, x in longer.draws.items()}
    (tests / "results/extended-2.json").write_text(json.dumps(extended, indent=1) + "\n")
