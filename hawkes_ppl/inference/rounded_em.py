"""Monte Carlo EM for rounded times, in its gradient form (Lange, 1995).

Each sweep of the latent times is followed by one step of Adam on the log-likelihood given them,
with the parents summed out. By Fisher's identity the mean of that gradient is the counts' own.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from hawkes_ppl.inference.mcmc.driver import rerun_on_overflow
from hawkes_ppl.inference.mcmc.network.augmented.method import with_exact_times
from hawkes_ppl.inference.optimise.maximum import estimate
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer, repeat
from hawkes_ppl.inference.transforms import LikelihoodTransform
from hawkes_ppl.models.capabilities.rounding import AugmentationSteps
from hawkes_ppl.models.capabilities.structure import Data
from hawkes_ppl.models.layout import Layout
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.precision import Seed, as_generator, as_key
from hawkes_ppl.progress import progress_bar

_ADAM = optax.scale_by_adam(b2=0.99)
_FIRST_RATE = 0.04
_LAST_RATE = 0.01
_MOST_GAIN = 0.5  # of the log-likelihood, over the last quarter of the steps


class _Static(NamedTuple):
    steps: AugmentationSteps
    layout: Layout
    num_sweeps: int


class _Arrays(NamedTuple):
    transform: LikelihoodTransform
    free: Bool[Array | np.ndarray, " flat"]
    data: Data


# The coordinates, the moments of their gradients, and the latent variables. Checkpoints name its
# parts by their positions, so it stays a plain tuple.
_State = tuple[Any, optax.ScaleByAdamState, Any]


@persistent_jit(static_argnums=0)
def _step(
    static: _Static, key: PRNGKeyArray, rate: float, arrays: _Arrays, state: _State
) -> tuple[_State, dict[str, Array]]:
    steps = static.steps
    layout = static.layout
    transform = arrays.transform
    free = arrays.free
    data = arrays.data

    def params_at(coordinates: Array) -> Params:
        return layout.unflatten(layout.from_raw(transform.parameters(coordinates, jnp), free))

    def objective(coordinates: Array, auxiliary: Any) -> Array:
        penalty = transform.weights @ transform.parameters(coordinates, jnp)
        return steps.log_likelihood(params_at(coordinates), auxiliary, data).sum() - penalty

    def sweep(state: _State, key: PRNGKeyArray) -> Any:
        coordinates, moments, latent = state
        augment_key, update_key, cluster_key = jax.random.split(key, 3)
        auxiliary = steps.augment(augment_key, params_at(coordinates), latent, data)
        gradient = jnp.where(free, jax.grad(objective)(coordinates, auxiliary), 0)
        params = params_at(coordinates)
        forest = steps.update(update_key, params, auxiliary, data)
        forest = steps.move_clusters(cluster_key, params, forest, data, moments.count)
        latent, overflow = steps.to_state(forest, data)
        direction, moments = _ADAM.update(gradient, moments)
        coordinates = jnp.clip(coordinates + rate * direction, transform.lower, transform.upper)
        return (coordinates, moments, latent), (jnp.stack([coordinates, gradient]), overflow)

    state, (record, overflow) = lax.scan(sweep, state, jax.random.split(key, static.num_sweeps))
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
    rounding = problem.capabilities.rounding
    assert rounding is not None
    augmentation = rounding.augmentation()
    key = as_key(seed)
    transform = LikelihoodTransform(problem, reach_zero=False)
    # The logarithm of a link that the jittered times put at 0 could not recover.
    exact = with_exact_times(problem, augmentation)
    start = problem.to_raw(estimate(exact, 50, progress))
    nonnegative = problem.each(lambda parameter: parameter.support == "nonnegative") & problem.free
    start = transform.coordinates(
        np.where(nonnegative, np.maximum(start, problem.to_raw(problem.starts()[0]) / 20), start)
    )
    static = _Static(augmentation.steps, problem.layout, num_samples)
    arrays = jax.device_put(_Arrays(transform, problem.free, augmentation.data))
    rates = np.geomspace(_FIRST_RATE, _LAST_RATE, num_steps)

    def improve(index: int, state: _State) -> tuple[_State, np.ndarray]:
        step = partial(_step, static, jax.random.fold_in(key, index), rates[index], arrays)
        state, stats = rerun_on_overflow(step, state)
        bar.update()
        return state, stats["record"]

    moments = optax.ScaleByAdamState(np.int32(0), 0 * start, 0 * start)
    with progress_bar(num_steps, "Monte Carlo EM", progress) as bar:
        first = start, moments, augmentation.init(as_generator(seed))
        _, path = repeat(improve, first, num_steps, checkpointer)
    late = path[num_steps // 2 :]
    coordinates, gradient = late.mean(axis=0)
    earlier, later = np.array_split(late[:, 0], 2)
    settled = num_steps >= 8 and gradient @ (later.mean(axis=0) - earlier.mean(axis=0)) < _MOST_GAIN
    message = f"mcem was still moving after {num_steps} steps. Raise num_steps."
    flat = problem.from_raw(transform.parameters(coordinates))
    return InferenceResult(
        flat[None, None], num_steps=num_steps, convergence_warnings=() if settled else (message,)
    )
