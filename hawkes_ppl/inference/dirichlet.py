"""Rows of probabilities under a Dirichlet prior.

Where the likelihood depends on them only through counts, as with transitions, their posterior is
Dirichlet, and independent of all else. They are then fixed while an engine runs, and are given
their exact draws or estimates afterwards.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.inference.problem import InferenceResult, Problem


class DirichletCounts(NamedTuple):
    """A free parameter whose posterior is Dirichlet(prior + counts)."""

    indices: Int[np.ndarray, "*rows size"]
    counts: Float[np.ndarray, "*rows size"]
    prior: Float[np.ndarray, "*#rows size"]


def free_dirichlets(problem: Problem) -> list[DirichletCounts]:
    """Return the Dirichlet counts of the free parameters, and check those of the fixed ones."""
    indices = problem.layout.unflatten(np.arange(len(problem.free)))
    dirichlets = []
    for name, counts in problem.capabilities.engines.dirichlet_counts().items():
        if name in (problem.model.tied or {}):
            raise ValueError(f"The rows of {name} are drawn by themselves, and cannot be tied.")
        if problem.free[indices[name]].any():
            prior = np.asarray(problem.priors[name].concentration)
            dirichlets.append(DirichletCounts(indices[name], counts, prior))
        elif np.any(counts[problem.fixed[indices[name]] == 0]):
            raise ValueError(
                f"fixed[{name!r}] gives probability 0 to a transition that the events make. "
                "Free it."
            )
    return dirichlets


def _shares(weights: np.ndarray) -> np.ndarray:
    """Normalise each row to add up to 1. A row with no weight becomes uniform."""
    weights = np.where(weights.sum(axis=-1, keepdims=True) > 0, weights, 1)
    return weights / weights.sum(axis=-1, keepdims=True)


def fix(problem: Problem, dirichlets: list[DirichletCounts]) -> Problem:
    """Return the problem with these rows fixed at their posterior means."""
    fixed = problem.fixed.copy()
    for rows in dirichlets:
        fixed[rows.indices] = _shares(rows.counts + rows.prior)
    return problem.with_fixed(fixed)


def fill(
    result: InferenceResult,
    dirichlets: list[DirichletCounts],
    with_priors: bool,
    rng: np.random.Generator,
) -> InferenceResult:
    """Fill in Dirichlet draws or, for an optimiser, the proportions and their binomial errors."""
    if not dirichlets:
        return result
    draws = np.array(result.draws)
    errors = result.standard_errors
    for rows in dirichlets:
        indices = rows.indices
        counts = rows.counts
        prior = rows.prior
        if errors is None:  # a posterior mean is the fixed value already
            shape = np.broadcast_to(counts + prior, draws[..., indices].shape)
            # Gamma(a) is Gamma(a + 1)·U^(1/a), whose logarithm does not underflow at a small a.
            # Each generator goes draw by draw, so that a longer run begins with the same ones.
            gamma_rng, exponential_rng = rng.spawn(2)
            shape = shape.swapaxes(0, 1)
            exponentials = exponential_rng.standard_exponential(shape.shape)
            logs = np.log(gamma_rng.gamma(shape + 1)) - exponentials / shape
            logs = logs.swapaxes(0, 1)
            draws[..., indices] = _shares(np.exp(logs - logs.max(axis=-1, keepdims=True)))
            continue
        weights = np.maximum(counts + (prior - 1), 0) if with_priors else counts
        shares = _shares(weights)
        total = weights.sum(axis=-1, keepdims=True)
        draws[..., indices] = shares
        errors = errors.copy()
        # At 0 or 1 the error is one-sided: the distance in which the log-likelihood falls by ½.
        spread = np.maximum(np.sqrt(shares * (1 - shares) * total), 0.5)
        errors[indices] = np.divide(spread, total, np.full(shares.shape, np.inf), where=total > 0)
    return replace(result, draws=draws, standard_errors=errors)
