"""Expectation-maximisation, by a model's own step."""

from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hawkes_ppl.inference.optimise.mle import conclude
from hawkes_ppl.inference.optimise.squarem import Path, accelerate, follow
from hawkes_ppl.inference.problem import Flat, InferenceResult, Problem
from hawkes_ppl.inference.transforms import LikelihoodTransform, Posterior, PosteriorTransform
from hawkes_ppl.models.capabilities.engines import EM
from hawkes_ppl.models.capabilities.structure import Data
from hawkes_ppl.models.layout import Layout
from hawkes_ppl.models.raw_values import Above
from hawkes_ppl.numerics.compilation.persistent import persistent_jit

_TRIAL_STEPS = 10


@persistent_jit(static_argnums=(0, 1))
def _em_step(
    em: EM, layout: Layout, flat: Array, free: Array, data: Data, priors: Any
) -> tuple[Array, Array]:
    params, terms = em.step(layout.unflatten(flat), data, layout.unflatten(free), priors)
    return jnp.where(free, layout.flatten(params, jnp), flat), jnp.atleast_1d(terms)


def em_path(problem: Problem, flat: Flat) -> Path:
    """Iterate EM from some parameters, and yield each iterate with its objective."""
    transform = LikelihoodTransform(problem, reach_zero=False)
    em = problem.capabilities.engines.em or problem.model._lacks("EM step")
    priors = jax.device_put(problem.priors) if em.finds_mode else None

    def update(coordinates: Flat) -> tuple[Flat, np.ndarray]:
        params = transform.parameters(coordinates)
        stepped = _em_step(em, problem.layout, params, problem.free, problem.data, priors)
        flat, terms = jax.device_get(stepped)
        return transform.coordinates(flat), terms

    path = accelerate(update, transform.coordinates(flat), transform.lower, transform.upper)
    return ((transform.parameters(point), terms) for point, terms in path)


def fit_em(
    problem: Problem, *, num_steps: int = 1000, progress: bool | None = None
) -> InferenceResult:
    """Take a few steps from each start, then go on from the best until the objective converges."""
    free = problem.layout.unflatten(problem.free)
    for ordering in problem.layout.those(Above):
        larger = ordering.name
        smaller = ordering.smaller
        if np.any(free[larger] & ~free[smaller]):
            raise ValueError(
                f"em cannot move {larger} while {smaller} is fixed. Use method='adam'."
            )
    starts = problem.candidate_starts()
    if len(starts) > 1:
        steps = min(num_steps, _TRIAL_STEPS)
        trials = [list(islice(em_path(problem, flat), steps))[-1] for flat in starts]
        starts = [problem.best([flat for flat, _ in trials], [terms for _, terms in trials])]
    # In a huge or unidentifiable model many entries tend to 0 for ever, and gain next to nothing.
    tolerance = 1e-9 + (1e-14 if problem.has_hessian else 1e-8) * problem.sequences.num_events
    flat, values = follow(em_path(problem, starts[0]), num_steps, tolerance, "EM", progress)
    transform = None
    if problem.capabilities.engines.em and problem.capabilities.engines.em.finds_mode:
        transform = PosteriorTransform(problem, Posterior.of(problem, jacobian=False))
    converged = len(values) <= num_steps
    return conclude(problem, "em", flat, len(values) - 1, values, converged, transform)
