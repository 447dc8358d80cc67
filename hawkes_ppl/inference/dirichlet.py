"""Rows of probabilities that the data speak about only through counts, such as transitions.

Their posterior is Dirichlet, and independent of all else. So no engine moves them: they are held
while it runs, and are then given their exact draws or estimates.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.inference.problem import InferenceResult, Problem


class DirichletCounts(NamedTuple):
    """One free parameter of that kind."""

    places: Int[np.ndarray, "*rows size"]
    counts: Float[np.ndarray, "*rows size"]
    prior: Float[np.ndarray, "*#rows size"]


def free_dirichlets(problem: Problem) -> list[DirichletCounts]:
    """The model's tallies, checked against any fixed values."""
    places, found = problem.structure.unflatten(np.arange(len(problem.free))), []
    for name, counts in problem.model._tallies(problem.sequences).items():
        if problem.free[places[name]].any():
            found.append(
                DirichletCounts(
                    places[name], counts, np.asarray(problem.priors[name].concentration)
                )
            )
        elif np.any(counts[problem.held[places[name]] == 0]):
            raise ValueError(
                f"fixed[{name!r}] gives the chance 0 to a move that the events make. Free it."
            )
    return found


def _shares(weights: np.ndarray) -> np.ndarray:
    """Rows that add up to 1; even ones where there is no weight."""
    weights = np.where(weights.sum(axis=-1, keepdims=True) > 0, weights, 1)
    return weights / weights.sum(axis=-1, keepdims=True)


def hold(problem: Problem, tallies: list[DirichletCounts]) -> Problem:
    """The problem that is left for an engine."""
    held = problem.held.copy()
    for places, counts, prior in tallies:
        held[places] = _shares(counts + prior)
    return problem.holding(held)


def fill(
    outcome: InferenceResult,
    tallies: list[DirichletCounts],
    with_priors: bool,
    rng: np.random.Generator,
) -> InferenceResult:
    """Put in Dirichlet draws or, for an optimiser, the shares and their binomial errors."""
    if not tallies:
        return outcome
    draws, errors = outcome.draws.copy(), outcome.standard_errors
    for places, counts, prior in tallies:
        if errors is None:  # a known mean is the held value already
            shape = np.broadcast_to(counts + prior, draws[..., places].shape)
            # Gamma(a) is Gamma(a + 1)·U^(1/a), whose logarithm does not underflow at a small a.
            # Each stream goes draw by draw, so that a longer run begins with the same ones.
            (one, other), shape = rng.spawn(2), shape.swapaxes(0, 1)
            logs = np.log(one.gamma(shape + 1)) - other.standard_exponential(shape.shape) / shape
            logs = logs.swapaxes(0, 1)
            draws[..., places] = _shares(np.exp(logs - logs.max(axis=-1, keepdims=True)))
            continue
        weights = np.maximum(counts + (prior - 1) * with_priors, 0)
        shares, total = _shares(weights), weights.sum(axis=-1, keepdims=True)
        draws[..., places], errors = shares, errors.copy()
        # At 0 or 1 the error is one-sided: the distance in which the log-likelihood falls by ½.
        spread = np.maximum(np.sqrt(shares * (1 - shares) * total), 0.5)
        errors[places] = np.divide(spread, total, np.full(shares.shape, np.inf), where=total > 0)
    return dataclasses.replace(outcome, draws=draws, standard_errors=errors)
