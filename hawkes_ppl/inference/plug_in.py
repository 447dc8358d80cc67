"""A part of a model that is estimated first, and then taken as known."""

from dataclasses import replace

import numpy as np

from hawkes_ppl.inference.optimise.maximum import estimate
from hawkes_ppl.inference.problem import Problem

_ROUNDS = 6
_STEPS = 50  # of Newton's method in each round
_LEAST_GAIN = 2.0  # of the log-likelihood, for which another round is made


def with_plug_in(problem: Problem, progress: bool | None) -> Problem:
    """Alternate between the maximum of the likelihood and the capability `plug_in`."""
    if (learn := problem.capabilities.engines.plug_in) is None:
        return problem
    flat = None
    highest = -np.inf
    for _ in range(_ROUNDS):
        flat = estimate(problem, _STEPS, progress, flat)
        log_likelihood = problem.terms(flat).sum()
        if log_likelihood < highest + _LEAST_GAIN:
            break
        highest = log_likelihood
        model, data = learn(problem.layout.unflatten(flat), problem.data)
        capabilities = model._capabilities(problem.sequences)
        problem = replace(problem, model=model, capabilities=capabilities).with_data(data)
    return problem
