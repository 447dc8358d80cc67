"""One small case of each model, and fits that stand at known parameters.

A model that is listed in `CASES` gets the whole of `tests/conformance`, under each of its methods.
"""

import functools

import numpy as np
import pandas as pd
import pytest

import hawkes_ppl as hp
from examples.self_correcting import SelfCorrecting
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.inference.recipe import Recipe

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
    "self-correcting": (SelfCorrecting(), {"rate": [1.0, 0.6], "strength": [0.3, 0.1]}),
    "latent jumps": (hp.MarkedHawkes(), MARKED),
    "gaps": (hp.Hawkes(), LINEAR),
    "hidden": (hp.Hawkes(hidden=1), LINEAR),
}
LATENT = ("latent jumps", "gaps", "hidden")
CLOSED = tuple(name for name in CASES if name not in LATENT)
MODELS = {name: model for name, (model, _) in CASES.items()} | {"pooled": hp.PooledHawkes()}

# The power of the unit of time in each parameter that is not a rate.
POWERS = dict.fromkeys(["scale", "jump_rate", "weights"], 1)
POWERS |= dict.fromkeys(["branching", "exponent", "jump_shape", "transition", "strength"], 0)
POWERS |= dict.fromkeys(["base_activation", "coefficients"], 0)
POWERS |= {name: -0.5 for name in GRAPH if "pair" in name}


def having(reader, capability):
    """The cases with a closed likelihood whose models offer a capability."""
    offered = {name: MODELS[name]._capabilities(few_events(name)) for name in CLOSED}
    return [name for name in CLOSED if getattr(getattr(offered[name], reader), capability)]


def slow_but(quick, names):
    """Parameters of a test, of which `make test` runs only some."""
    return [
        pytest.param(
            *np.atleast_1d(name).tolist(), marks=[] if name in quick else [pytest.mark.slow]
        )
        for name in names
    ]


def few_events(name):
    """A few hand-made events, since collection must not simulate."""
    more = {"graph": {"destinations": [1, 0]}, "undirected": {"destinations": [1, 0]}}
    more |= {"marked": {"jumps": np.ones((2, 2))}, "gaps": {"gaps": {0: [(1.2, 1.4)]}}}
    kinds = "sources" if "destinations" in more.get(name, {}) else "types"
    events = hp.Events([1, 2], **{kinds: [0, 1]}, **more.get(name, {}))
    return hp.models.Sequences(events)


def methods_of(name):
    return MODELS[name].methods(few_events(name))


RUNS = [(name, method) for name in MODELS for method in methods_of(name)]


@functools.cache
def events_of(name, end=200.0, seed=0):
    events = hp.simulate(*CASES[name], end=end, seed=seed)
    if name == "gaps":
        return events.hide({0: [(0.3 * end, 0.4 * end), (0.97 * end, end)]})
    return events._replace(jumps=None) if name == "latent jumps" else events


def data_of(name, end=200.0):
    if name == "pooled":
        return [events_of("exponential", end / 2, seed) for seed in range(2)]
    return events_of(name, end)


def fit_at(model, draws, events):
    """A fit whose draws are the given parameters: one set, as from `mle`, or a list."""
    problem = Problem.of(model, hp.models.Sequences(events))
    param_sets = [draws] if isinstance(draws, dict) else draws
    flats = [
        problem.layout.flatten(problem.model._parameter_space(problem.sequences).resolve(p))
        for p in param_sets
    ]
    method = "mle" if isinstance(draws, dict) else "vi"
    return fit_with_draws(problem, events, method, np.array([flats]))


def fit_with_draws(problem, events, method, flats):
    """With no recipe it is a fit of an earlier release, which had no model of counts."""
    recipe = Recipe(method, {}, problem.resolved_priors()) if problem.capabilities.counts else None
    outcome = InferenceResult(flats, {"lp": np.zeros(flats.shape[:2])}, recipe=recipe)
    return hp.Fit(problem.model, events, method, 0.0, _outcome=outcome)


def true_fit(name, end=200.0, seed=0):
    return fit_at(*CASES[name], events_of(name, end, seed))
