"""Mean-field variational inference, by a model's closed-form updates."""

from typing import Any, Literal

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from hawkes_ppl.errors import check_choice
from hawkes_ppl.inference.optimise.laplace import draws_around
from hawkes_ppl.inference.optimise.newton import impossible_start
from hawkes_ppl.inference.optimise.squarem import accelerate, follow, iterate
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.models.gibbs_blocks import MeanField
from hawkes_ppl.numerics.compilation.persistent import persistent_jit

_MOST_SQUAREM_STEPS = 5000


@persistent_jit(static_argnums=0)
def _step(
    family: MeanField, flat: Array, like: Any, arguments: tuple[Any, ...]
) -> tuple[Array, Array]:
    _, unravel = ravel_pytree(like)
    factors, bound = family.step(unravel(flat), *arguments)
    next_flat, _ = ravel_pytree(factors)
    return next_flat, bound


def fit_vi(
    problem: Problem,
    *,
    num_steps: int | None = None,
    tolerance: float = 1e-5,
    intervals: Literal["laplace", "mean-field"] = "laplace",
    num_chains: int = 4,
    num_samples: int = 1000,
    progress: bool | None = None,
) -> InferenceResult:
    """Maximise the ELBO until three steps raise it by less than `tolerance`, and then draw.

    A `num_steps` asks for at most that many plain updates. Without it the updates are accelerated
    by SQUAREM extrapolation, and far fewer are needed. The mean field's own `intervals` leave out
    how the parameters trade against each other, so by default the draws have its mean, and the
    covariance that the posterior's Hessian gives there.
    """
    if not tolerance >= 0:
        raise ValueError(f"tolerance must be 0 or more, not {tolerance!r}.")
    check_choice("intervals", intervals, ["laplace", "mean-field"])
    family = problem.capabilities.engines.mean_field or problem.model._lacks("mean-field updates")
    layout = problem.layout
    data = jax.device_put(problem.data)
    fixed = jax.device_put(layout.unflatten(problem.fixed))
    priors = jax.device_put(problem.priors)
    like = persistent_jit(family.start)(layout.unflatten(problem.starts()[0]), data, fixed, priors)
    start, unravel = ravel_pytree(like)

    def update(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(_step(family, flat, like, (data, fixed, priors)))

    if num_steps is None:
        most = _MOST_SQUAREM_STEPS
        path = accelerate(update, np.asarray(start))
    else:
        most = num_steps
        path = iterate(update, np.asarray(start))
    end, trace = follow(path, most, tolerance, "mean field", progress)
    if not np.isfinite(trace[-1]):
        raise impossible_start()

    means, drawn = family.sample(
        unravel(jax.device_put(end)), data, fixed, priors, problem.rng, num_chains * num_samples
    )
    mean = np.where(problem.free, layout.flatten(fixed | means), problem.fixed)
    draws = np.tile(mean, (num_chains * num_samples, 1))
    for name, indices in layout.unflatten(np.arange(len(mean))).items():
        if name in drawn:
            draws[:, indices] = np.where(problem.free[indices], drawn[name], mean[indices])
    if intervals == "laplace" and problem.has_hessian:
        draws = draws_around(problem, mean, len(draws))
    remedy = "Leave num_steps out" if num_steps else "Raise tolerance, or use method='nuts'"
    unfinished = f"The ELBO was still rising after {most} steps. {remedy}."
    return InferenceResult(
        draws.reshape(num_chains, num_samples, -1),
        num_steps=len(trace) - 1,
        convergence_warnings=(unfinished,) if len(trace) > most else (),
        estimate=mean,
        trace=trace,
        settings={} if problem.has_hessian else {"intervals": "mean-field"},
    )
