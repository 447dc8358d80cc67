"""A step of Hamiltonian Monte Carlo inside a sweep, whose target changes with the latent variables.

Its metric comes from the gradients, whose covariance is the precision given those variables. The
covariance of the draws would be wider than any one step can use.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_ppl.inference.mcmc.nuts import first_tuning
from hawkes_ppl.inference.optimise.laplace import factor_of, unwhiten

_DURATION = 2.0  # of a trajectory. A little past a quarter turn, it overrelaxes.
_LONGEST_LOG_STEP = 0.3  # or dual averaging would run off where two leapfrogs suffice


def choose(accepted: Any, new: Any, old: Any) -> Any:
    """Return one of two pytrees, entry by entry."""
    return jax.tree.map(lambda x, y: jnp.where(accepted, x, y), new, old)


def initial_tuning(size: int) -> DualAveragingAdaptationState:
    """Return a step size that suits a standard normal distribution of this dimension."""
    return first_tuning(-0.5 - np.log(size) / 4)


def transition(
    key: PRNGKeyArray,
    log_density: Callable[[Array], Array],
    start: Float[Array, " free"],
    tuning: DualAveragingAdaptationState,
    factor: Float[Array, "free *free"],
    most_leapfrogs: int,
    moves: Any = True,
) -> tuple[Array, Array, Array]:
    """Return the next position, its probability of acceptance, and the gradient at the start."""
    first, second = jax.random.split(key)
    momentum = jax.random.normal(first, start.shape)
    uniform = jax.random.uniform(second, (2,))
    longest = jnp.exp(tuning.log_step_size)
    count = jnp.clip(jnp.ceil(_DURATION / longest), 2, most_leapfrogs).astype(int)
    size = jnp.minimum(longest, _DURATION / count) * (0.7 + 0.5 * uniform[0])

    def leapfrog(turn: Array, carried: Any) -> Any:  # with one trace of the gradient
        position, momentum, _, before = carried
        value, gradient = jax.value_and_grad(log_density)(position)
        kick = size * unwhiten(factor.T, gradient * moves) / 2
        momentum += kick * (turn > 0)
        energy = momentum @ momentum / 2 - value
        momentum += kick
        position += size * (turn < count) * moves * unwhiten(factor, momentum)
        return position, momentum, energy, choose(turn == 0, (energy, gradient), before)

    zero = jnp.zeros((), momentum.dtype)
    carried = start, momentum, zero, (zero, momentum)
    position, _, energy, before = lax.fori_loop(0, count + 1, leapfrog, carried)
    probability = jnp.nan_to_num(jnp.exp(jnp.minimum(before[0] - energy, 0)))
    return jnp.where(uniform[1] < probability, position, start), probability, before[1]


def tuned(
    tuning: DualAveragingAdaptationState, probability: Array, adapting: Any
) -> DualAveragingAdaptationState:
    """Return the step size's state after one transition."""
    new = dual_averaging_adaptation(0.8, gamma=0.1)[1](tuning, probability)
    capped = {n: jnp.minimum(getattr(new, n), _LONGEST_LOG_STEP) for n in new._fields[:2]}
    return choose(adapting, new._replace(**capped), tuning)


def adapted(states: list[Any], gradients: Float[np.ndarray, "chain draw ..."], last: bool) -> Any:
    """Return states with the `tuning` and `factor` that they share after a window of warm-up."""
    factor = np.asarray(states[0].factor)
    gradients = gradients[:, gradients.shape[1] // 3 :].reshape(-1, len(factor))
    if not last and len(gradients) > 20:
        factor = _blended(factor, gradients)
    tuning = first_tuning(float(np.mean([state.tuning.log_step_size_avg for state in states])))
    return [state._replace(tuning=tuning, factor=factor) for state in states]


def _blended(factor: np.ndarray, gradients: Float[np.ndarray, "sweeps free"]) -> np.ndarray:
    """Return a new factor: with the gradients' scales, and partly with their correlations."""
    counts = np.sum(~np.isnan(gradients), axis=0)
    gradients = np.nan_to_num(gradients)
    scales = np.sqrt(np.square(gradients).sum(axis=0) / np.maximum(counts, 1) + 0.2)
    if factor.ndim == 1:
        return 1 / scales
    old = np.linalg.inv(factor @ factor.T)
    trust = len(gradients) / (len(gradients) + 10 * len(factor))
    correlation = trust * (gradients / scales).T @ (gradients / scales) / len(gradients)
    correlation += (1 - trust) * old / np.sqrt(np.outer(np.diag(old), np.diag(old)))
    np.fill_diagonal(correlation, 1)
    return factor_of(np.linalg.inv(correlation) / np.outer(scales, scales))
