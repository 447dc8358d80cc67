"""Monte Carlo EM for rounded times, in its gradient form (Lange, 1995).

Each sweep of the latent times is followed by one step of Adam on the log-likelihood given them,
with the parents summed out. By Fisher's identity the mean of that gradient is the counts' own.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from hawkes_ppl.inference.mcmc.driver import rerun_on_overflow
from hawkes_ppl.inference.mcmc.network.augmented.method import with_exact_times
from hawkes_ppl.inference.optimise.maximum import estimate
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer, repeat
from hawkes_ppl.inference.transforms import LikelihoodTransform
from hawkes_ppl.models.layout import Layout
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.precision import Seed, as_generator, as_key
from hawkes_ppl.progress import progress_bar

_ADAM = optax.scale_by_adam(b2=0.99)
_FIRST_RATE = 0.04
_LAST_RATE = 0.01
_MOST_GAIN = 0.5  # of the log-likelihood, over the last quarter of the steps


@persistent_jit(static_argnums=0)
def _step(
    static: tuple[Any, Layout, int], key: PRNGKeyArray, rate: Any, given: Any, state: Any
) -> Any:
    (steps, layout, count) = static
    (transform, free, data) = given

    def params_at(coordinates: Array) -> Params:
        return layout.unflatten(layout.from_raw(transform.parameters(coordinates, jnp), free))

    def objective(coordinates: Array, auxiliary: Any) -> Array:
        penalty = transform.weights @ transform.parameters(coordinates, jnp)
        return steps.log_likelihood(params_at(coordinates), auxiliary, data).sum() - penalty

    def sweep(state: Any, key: PRNGKeyArray) -> Any:
        (coordinates, moments, latent) = state
        keys = jax.random.split(key, 3)
        auxiliary = steps.augment(keys[0], params_at(coordinates), latent, data)
        gradient = jnp.where(free, jax.grad(objective)(coordinates, auxiliary), 0)
        forest = steps.update(keys[1], params := params_at(coordinates), auxiliary, data)
        forest = steps.move_clusters(keys[2], params, forest, data, moments.count)
        (latent, overflow) = steps.to_state(forest, data)
        (direction, moments) = _ADAM.update(gradient, moments)
        coordinates = jnp.clip(coordinates + rate * direction, transform.lower, transform.upper)
        return (coordinates, moments, latent), (jnp.stack([coordinates, gradient]), overflow)

    state, (record, overflow) = lax.scan(sweep, state, jax.random.split(key, count))
    return state, {"record": record.mean(axis=0), "overflow": overflow}


def maximise_rounded(
    problem: Problem,
    seed: Seed,
    num_steps: int,
    num_samples: int,
    progress: bool | None,
    checkpointer: Checkpointer | None,
) -> InferenceResult:
    """Start from the maximum for jittered times, and average the last half of the steps."""
    augmentation, key = problem.capabilities.rounding.augmentation(), as_key(seed)  # type: ignore[union-attr]
    transform = LikelihoodTransform(problem, reach_zero=False)
    # The logarithm of a link that the jittered times put at 0 could not recover.
    exact = with_exact_times(problem, augmentation)
    start = problem.to_raw(estimate(exact, 50, progress))
    nonnegative = problem.each(lambda p: p.support == "nonnegative") & problem.free
    start = transform.coordinates(
        np.where(nonnegative, np.maximum(start, problem.to_raw(problem.starts()[0]) / 20), start)
    )
    static = augmentation.steps, problem.layout, num_samples
    given = jax.device_put((transform, problem.free, augmentation.data))
    rates = np.geomspace(_FIRST_RATE, _LAST_RATE, num_steps)

    def improve(index: int, state: Any) -> tuple[Any, np.ndarray]:
        own = jax.random.fold_in(key, index), rates[index], given
        state, found = rerun_on_overflow(lambda state: _step(static, *own, state), state)
        bar.update()
        return state, found["record"]

    moments = optax.ScaleByAdamState(np.int32(0), 0 * start, 0 * start)
    with progress_bar(num_steps, "Monte Carlo EM", progress) as bar:
        first = start, moments, augmentation.init(as_generator(seed))
        path = repeat(improve, first, num_steps, checkpointer)[1]
    late = path[num_steps // 2 :]
    (coordinates, gradient) = late.mean(axis=0)
    halves = np.array_split(late[:, 0], 2)
    settled = (
        num_steps >= 8 and gradient @ (halves[1].mean(axis=0) - halves[0].mean(axis=0)) < _MOST_GAIN
    )
    message = f"mcem was still moving after {num_steps} steps. Raise num_steps."
    flat = problem.from_raw(transform.parameters(coordinates))
    return InferenceResult(
        flat[None, None], num_steps=num_steps, convergence_warnings=() if settled else (message,)
    )
