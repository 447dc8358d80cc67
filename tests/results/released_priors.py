"""Models with every kind of default prior, and data for them that need no simulator.

Commit b7c432c ran this file to write `released-priors.json`. Never run it over that file.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import hawkes_ppl as hp
from hawkes_ppl.inference.prior_dict import by_name
from hawkes_ppl.inference.problem import Problem
from tests.inference.first_release import TIMES, TYPES
from tests.inference.second_release import NETWORK, QUAKES, STEPS, daily

PATH = Path(__file__).with_name("released-priors.json")
RAIN = pd.DataFrame({"rain": np.sin(np.arange(400.0))}, np.arange(400.0))
STATES = hp.Events(TIMES, TYPES % 2, states=STEPS * 5 % 7 % 2, initial_state=0)
SIZED = hp.Events(TIMES, TYPES % 2, magnitudes=1 + STEPS % 4)
JUMPS = hp.Events(TIMES, TYPES % 2, jumps=np.column_stack([1 + STEPS % 3, 1 + STEPS % 5]) / 9)
GRAPH = hp.Events(TIMES, sources=TYPES, destinations=(TYPES + 1) % 3)
KERNELS = ["exponential", "power-law", "gamma", "lognormal", "weibull", "nonparametric"]

CASES = {kernel: (hp.Hawkes(kernel), NETWORK) for kernel in KERNELS} | {
    "one type": (hp.Hawkes(), hp.Events(TIMES)),
    "sum of exponentials": (hp.Hawkes(hp.SumOfExponentials(3)), NETWORK),
    "given decays": (hp.Hawkes(hp.SumOfExponentials(decays=[0.1, 5])), NETWORK),
    "piecewise": (hp.Hawkes(baseline=hp.Piecewise(3)), NETWORK),
    "periodic": (hp.Hawkes(baseline=hp.Periodic(10, 2)), NETWORK),
    "log-linear": (hp.Hawkes(baseline=hp.LogLinear(RAIN)), NETWORK),
    "smooth": (hp.Hawkes(baseline=hp.Smooth(50, amplitude=0.4, terms=4)), NETWORK),
    "smooth and periodic": (
        hp.Hawkes(baseline=hp.Smooth(50, amplitude=0.4, terms=4) + hp.Periodic(10, 3)),
        NETWORK,
    ),
    "sparse": (hp.Hawkes(links="sparse"), NETWORK),
    "gaps": (hp.Hawkes(), NETWORK.hide({0: [(20, 90)]})),
    "hidden": (hp.Hawkes(hidden=1), NETWORK),
    "hidden and sparse": (hp.Hawkes(hidden=2, links="sparse"), NETWORK),
    "counts": (hp.Hawkes(), daily(STEPS[:40] * 7 % 5)),
    "equilibrium": (hp.Hawkes(equilibrium=True), NETWORK),
    "productivity": (hp.Hawkes(productivity="exponential"), SIZED),
    "productivity by a power": (hp.Hawkes(productivity="power"), SIZED),
    "pooled": (hp.PooledHawkes(own_branching=True), [NETWORK, hp.Events(TIMES[:9], TYPES[:9] % 2)]),
    "observed jumps": (hp.MarkedHawkes(), JUMPS),
    "latent jumps": (hp.MarkedHawkes(), NETWORK),
    "states": (hp.StateDependentHawkes(), STATES),
    "switching": (hp.SwitchingHawkes(), STATES),
    "graph": (hp.GraphHawkes(rank=2), GRAPH),
    "complete graph": (hp.GraphHawkes("markov", "hawkes", 1, edge_start="zero"), GRAPH),
    "undirected graph": (hp.GraphHawkes(rank=1, directed=False), GRAPH),
    "ETAS": (hp.ETAS(3.0), QUAKES),
    "ETAS in space": (hp.ETAS(3.0, space=True), QUAKES),
}


def described(priors):
    """Each prior's family, and its arguments as flat lists."""

    def plain(part):
        if isinstance(part, tuple):
            family, fields = part
            return {"family": family} | {n: plain(x) for n, x in fields.items() if x is not None}
        return np.ravel(part).tolist() if hasattr(part, "shape") or np.isscalar(part) else "other"

    return {name: plain(prior) for name, prior in by_name(dict(priors)).items()}


def problem_of(case):
    model, events = CASES[case]
    return Problem.of(model, hp.models.Sequences(events))


if __name__ == "__main__":
    lines = (f'"{case}": {json.dumps(described(problem_of(case).priors))}' for case in CASES)
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
