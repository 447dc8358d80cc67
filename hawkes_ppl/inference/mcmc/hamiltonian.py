"""A step of Hamiltonian Monte Carlo inside a sweep, whose target changes with the latent variables.

Its metric comes from the gradients, whose covariance is the precision given those variables. The
covariance of the draws would be wider than any one step can use.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.inference.mcmc.metropolis import acceptance_probability, choose
from hawkes_ppl.inference.mcmc.nuts import first_tuning
from hawkes_ppl.inference.optimise.laplace import factor_of, unwhiten

_DURATION = 2.0  # of a trajectory. A little past a quarter turn, it overrelaxes.
_LONGEST_LOG_STEP = 0.3  # or dual averaging would run off where two leapfrogs suffice
_TARGET_ACCEPTANCE = 0.8
_LEAST_JITTER = 0.7  # a step is the tuned one times a uniform factor, from this
_JITTER_RANGE = 0.5
_LEAST_GRADIENTS = 20  # in a window, for the metric to change
_LEAST_PRECISION = 0.2  # of a coordinate, so that a flat direction has steps of a finite length
_GRADIENTS_PER_ENTRY = 10  # at which their correlations count as much as the old ones


class Metric(NamedTuple):
    """What the warm-up adapts."""

    step_size: DualAveragingAdaptationState
    factor: Float[np.ndarray, "free *free"]  # the covariance's Cholesky factor, or a diagonal

    @classmethod
    def of(cls, covariance: Float[np.ndarray, "free *free"]) -> "Metric":
        """Return the metric of a normal distribution, with a step size that suits its dimension."""
        return cls(first_tuning(-0.5 - np.log(len(covariance)) / 4), factor_of(covariance))

    def tuned(self, probability: Float[Array, ""], adapting: Bool[Array, ""]) -> "Metric":
        """Return the metric after one transition, which had this probability of acceptance."""
        _, update, _ = dual_averaging_adaptation(_TARGET_ACCEPTANCE, gamma=0.1)
        updated = update(self.step_size, probability)
        capped = updated._replace(
            log_step_size=jnp.minimum(updated.log_step_size, _LONGEST_LOG_STEP),
            log_step_size_avg=jnp.minimum(updated.log_step_size_avg, _LONGEST_LOG_STEP),
        )
        return self._replace(step_size=choose(adapting, capped, self.step_size))


class Transition(NamedTuple):
    """The outcome of one trajectory."""

    position: Float[Array, " free"]
    probability: Float[Array, ""]  # of its acceptance
    first_gradient: Float[Array, " free"]


class _Trajectory(NamedTuple):
    position: Float[Array, " free"]
    momentum: Float[Array, " free"]
    energy: Float[Array, ""]
    first_energy: Float[Array, ""]
    first_gradient: Float[Array, " free"]


def transition(
    key: PRNGKeyArray,
    log_density: Callable[[Array], Array],
    start: Float[Array, " free"],
    metric: Metric,
    most_leapfrogs: int,
    is_moved: ArrayLike = True,
) -> Transition:
    """Follow a leapfrog trajectory from a standard normal momentum p, in the entries `is_moved`.

    With the energy H = p·p/2 − log_density(position), the end is accepted with the probability
    min(1, exp(H_start − H_end)).
    """
    momentum_key, uniform_key = jax.random.split(key)
    momentum = jax.random.normal(momentum_key, start.shape)
    jitter_uniform, acceptance_uniform = jax.random.uniform(uniform_key, (2,))
    longest = jnp.exp(metric.step_size.log_step_size)
    num_leapfrogs = jnp.clip(jnp.ceil(_DURATION / longest), 2, most_leapfrogs).astype(int)
    jitter = _LEAST_JITTER + _JITTER_RANGE * jitter_uniform
    step_size = jnp.minimum(longest, _DURATION / num_leapfrogs) * jitter

    # Each pass ends one leapfrog and begins the next, so that the gradient is traced once.
    def visit(number: Int[Array, ""], so_far: _Trajectory) -> _Trajectory:
        value, gradient = jax.value_and_grad(log_density)(so_far.position)
        half_kick = step_size * unwhiten(metric.factor.T, gradient * is_moved) / 2
        momentum = so_far.momentum + jnp.where(number > 0, half_kick, 0)
        energy = momentum @ momentum / 2 - value
        momentum += half_kick
        drift = step_size * (number < num_leapfrogs) * is_moved * unwhiten(metric.factor, momentum)
        return _Trajectory(
            position=so_far.position + drift,
            momentum=momentum,
            energy=energy,
            first_energy=jnp.where(number == 0, energy, so_far.first_energy),
            first_gradient=jnp.where(number == 0, gradient, so_far.first_gradient),
        )

    unknown = jnp.zeros((), momentum.dtype)
    beginning = _Trajectory(start, momentum, unknown, unknown, jnp.zeros_like(momentum))
    end = lax.fori_loop(0, num_leapfrogs + 1, visit, beginning)
    probability = acceptance_probability(end.first_energy - end.energy)
    position = jnp.where(acceptance_uniform < probability, end.position, start)
    return Transition(position, probability, end.first_gradient)


def adapted(
    metrics: list[Metric], gradients: Float[np.ndarray, "chain draw ..."], last: bool
) -> list[Metric]:
    """Return the metric that all chains share after a window of warm-up, once for each."""
    factor = np.asarray(metrics[0].factor)
    settled = gradients[:, gradients.shape[1] // 3 :].reshape(-1, len(factor))
    if not last and len(settled) > _LEAST_GRADIENTS:
        factor = _blended(factor, settled)
    log_step_size = np.mean([metric.step_size.log_step_size_avg for metric in metrics])
    return [Metric(first_tuning(float(log_step_size)), factor)] * len(metrics)


def _blended(
    factor: Float[np.ndarray, "free *free"], gradients: Float[np.ndarray, "sweeps free"]
) -> Float[np.ndarray, "free *free"]:
    """Return a new factor: with the gradients' scales, and partly with their correlations.

    An entry that did not move in a sweep has NaN for its gradient there.
    """
    counts = np.sum(~np.isnan(gradients), axis=0)
    gradients = np.nan_to_num(gradients)
    scales = np.sqrt(np.square(gradients).sum(axis=0) / np.maximum(counts, 1) + _LEAST_PRECISION)
    if factor.ndim == 1:
        return 1 / scales
    old_precision = np.linalg.inv(factor @ factor.T)
    old_scales = np.sqrt(np.outer(np.diag(old_precision), np.diag(old_precision)))
    trust = len(gradients) / (len(gradients) + _GRADIENTS_PER_ENTRY * len(factor))
    correlation = trust * (gradients / scales).T @ (gradients / scales) / len(gradients)
    correlation += (1 - trust) * old_precision / old_scales
    np.fill_diagonal(correlation, 1)
    return factor_of(np.linalg.inv(correlation) / np.outer(scales, scales))
