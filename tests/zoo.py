"""One small case of each model, and fits that stand at known parameters."""

import functools

import numpy as np
import pandas as pd

import hawkes_ppl as hp
from hawkes_ppl.inference.problem import Outcome, Problem

LINEAR = {"baseline": [0.5, 0.3], "branching": [[0.4, 0.1], [0.3, 0.2]], "decay": [[2, 1], [3, 5]]}
POWER = {"baseline": [0.5, 0.3], "branching": LINEAR["branching"], "scale": 0.3, "exponent": 2.2}
MARKED = {"baseline": [0.5, 0.3], "decay": [[2, 1], [3, 5]], "jump_shape": 1.5}
MARKED |= {"jump_rate": [[2, 15], [1.7, 1.5]], "initial_excitation": 0.1}
GRAPH = {f"{role}_baseline": [0.05, 0.1, 0.02] for role in ("source", "destination")}
GRAPH |= {f"{role}_jump": 0.25 for role in ("source", "destination")}
GRAPH |= {f"{role}_decay": [2.0, 3.0, 4.0] for role in ("source", "destination")}
for part, value in (("baseline", 0.1), ("jump", 0.5), ("decay", 1.3)):
    GRAPH |= {f"pair_{role}_{part}": value for role in ("source", "destination")}
MOVES = [[0.8, 0.2], [0.3, 0.7]]
STATES = {"baseline": [0.5, 0.3], "decay": 3.0, "transition": [MOVES] * 2}
STATES["branching"] = [LINEAR["branching"], [[0.1, 0.0], [0.1, 0.5]]]
SWITCHING = {
    "max_rate": [2.0, 1.0],
    "base_activation": [[0, 0], [-1, 1]],
    "transition": [MOVES] * 2,
}
SWITCHING["weights"] = np.array([[[0.8, -0.6], [0.3, 0.2]], [[-0.5, 0.4], [0.0, 0.6]]])[..., None]
RAIN = pd.DataFrame({"rain": np.sin(np.arange(0, 9000, 7.0))}, np.arange(0, 9000, 7.0))

CASES = {
    "exponential": (hp.Hawkes(), LINEAR),
    "power law": (hp.Hawkes("power-law", "shared"), POWER),
    "periodic": (
        hp.Hawkes(baseline=hp.Periodic(10, 2)),
        LINEAR | {"baseline": [[0.1, 0.9], [0.5, 0.1]]},
    ),
    "covariates": (
        hp.Hawkes(baseline=hp.LogLinear(RAIN)),
        LINEAR | {"coefficients": [[1.0], [-0.5]]},
    ),
    "marked": (hp.MarkedHawkes(), MARKED),
    "graph": (hp.GraphHawkes(rank=2), GRAPH),
    "undirected": (
        hp.GraphHawkes("markov", "hawkes", 1, directed=False),
        {name: value for name, value in GRAPH.items() if "destination" not in name},
    ),
    "state-dependent": (hp.StateDependentHawkes(), STATES),
    "switching": (hp.SwitchingHawkes(hp.BetaBasis(2.0, [(2, 4, 0)])), SWITCHING),
    "latent jumps": (hp.MarkedHawkes(), MARKED),
    "gaps": (hp.Hawkes(), LINEAR),
    "hidden": (hp.Hawkes(hidden=1), LINEAR),
}
LATENT = ("latent jumps", "gaps", "hidden")
CLOSED = tuple(name for name in CASES if name not in LATENT)


@functools.cache
def events_of(name, end=200.0, seed=0):
    events = hp.simulate(*CASES[name], end=end, seed=seed)
    if name == "gaps":
        return events.hide({0: [(0.3 * end, 0.4 * end), (0.97 * end, end)]})
    return events._replace(jumps=None) if name == "latent jumps" else events


def fit_at(model, draws, events):
    """A fit whose draws are the given parameters: one set, as from `mle`, or a list."""
    problem = Problem(model, hp.models.Sequences(events))
    each = [draws] if isinstance(draws, dict) else draws
    flats = [
        problem.structure.flatten(problem.model.resolve_params(p, problem.sequences)) for p in each
    ]
    outcome = Outcome(np.array([flats]), {"lp": np.zeros((1, len(flats)))})
    method = "mle" if isinstance(draws, dict) else "vi"
    return hp.Fit(problem.model, events, method, 0.0, _outcome=outcome)


def true_fit(name, end=200.0, seed=0):
    return fit_at(*CASES[name], events_of(name, end, seed))
