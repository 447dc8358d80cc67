"""BlackJAX's NUTS, started at the posterior's mode with the Hessian there as its metric."""

from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc import nuts
from blackjax.mcmc.hmc import HMCState
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.inference.mcmc.driver import Draw, Sampler, run_chains
from hawkes_ppl.inference.mcmc.metropolis import choose
from hawkes_ppl.inference.mcmc.softening import Softening
from hawkes_ppl.inference.mcmc.stopping import FEW_DRAWS, USUAL_DRAWS, until_converged
from hawkes_ppl.inference.mcmc.surrogate import (
    SurrogateTransitions,
    shifted,
    surrogate_of,
    with_model_surrogate,
)
from hawkes_ppl.inference.optimise.laplace import (
    approximate,
    factor_of,
    inherited_positions,
    initial_positions,
    unwhiten,
)
from hawkes_ppl.inference.optimise.modes import ModeSearch
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.transforms import Posterior
from hawkes_ppl.models import Params
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.precision import Seed, as_generator

_FIXED_DRAWS = 1000  # without the model's surrogate
_PRIOR_DRAWS = 20  # that the old variances count for; the old correlations, for each dimension

Factor = Float[np.ndarray, "free *free"]
Position = tuple[Float[Array | np.ndarray, " free"], Params]  # whitened parameters, and latents


class _State(NamedTuple):
    """The metric is a change of variables, so that latents need no place in a dense matrix."""

    point: HMCState  # of the whitened parameters, and the latents
    tuning: DualAveragingAdaptationState
    factor: Factor  # the Cholesky factor of a covariance, or a diagonal
    softening: Softening | None = None  # a further change of variables, after the metric's


def _log_density(
    posterior: Posterior, factor: Factor, softening: Softening | None, position: Position
) -> Array:
    white, latents = position
    if softening is None:
        return posterior.log_density(unwhiten(factor, white), latents)
    usual, log_jacobian = softening.position(unwhiten(factor, white))
    return posterior.log_density(usual, latents) + log_jacobian


@persistent_jit
def _point(
    posterior: Posterior, factor: Factor, softening: Softening | None, position: Position
) -> HMCState:
    return nuts.init(position, partial(_log_density, posterior, factor, softening))


def _state(
    posterior: Posterior,
    position: Float[np.ndarray, " free"],
    latents: Params,
    covariance: np.ndarray,
    log_step: float,
    softening: Softening | None = None,
) -> _State:
    factor = factor_of(covariance)
    white = np.linalg.solve(factor, position) if factor.ndim == 2 else position / factor
    point = _point(posterior, factor, softening, (white, latents))
    return _State(point, first_tuning(log_step), factor, softening)


def first_tuning(log_step_size: float) -> DualAveragingAdaptationState:
    """Initialise dual averaging to stay near a step size that is already about right."""
    size = np.float64(log_step_size)
    return DualAveragingAdaptationState(
        log_step_size=size,
        log_step_size_avg=size,
        step=np.int64(1),
        avg_error=np.float64(0),
        mu=size + np.log(2),
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Nuts(Sampler):
    posterior: Posterior
    target_accept: float
    adapts_whitened: bool = field(default=False, metadata={"static": True})

    def step(
        self, key: PRNGKeyArray, state: _State, adapting: Bool[Array, ""]
    ) -> tuple[_State, Draw]:
        step_size = jnp.exp(state.tuning.log_step_size)
        log_density = partial(_log_density, self.posterior, state.factor, state.softening)
        unit_mass = jnp.ones(sum(leaf.size for leaf in jax.tree.leaves(state.point.position)))
        point, info = nuts.build_kernel()(key, state.point, log_density, step_size, unit_mass)
        _, update, _ = dual_averaging_adaptation(self.target_accept, gamma=0.1)
        tuned = update(state.tuning, info.acceptance_rate)
        tuning = choose(adapting, tuned, state.tuning)
        stats = {
            "lp": point.logdensity,
            "diverging": info.is_divergent,
            "energy": info.energy,
            "acceptance_rate": info.acceptance_rate,
            "step_size": step_size,
            "n_steps": info.num_integration_steps,
            "tree_depth": info.num_trajectory_expansions,
        }
        white, _ = point.position
        position = unwhiten(state.factor, white)
        usual = position if state.softening is None else state.softening.position(position)[0]
        flat, _ = self.posterior.constrain(usual)
        return state._replace(point=point, tuning=tuning), Draw(flat, stats, position)

    def adapt(self, states: list[_State], window: Draw, last: bool) -> list[_State]:
        factor = np.asarray(states[0].factor, float)
        covariance = unwhiten(factor, factor.T)
        if not last and window.flat.shape[1] > 1:
            blend = _blend_whitened if self.adapts_whitened and factor.ndim == 2 else _blend
            covariance = blend(covariance, window.position)
        log_step = float(np.mean([state.tuning.log_step_size_avg for state in states]))
        adapted = []
        for state, positions in zip(states, window.position, strict=True):
            _, latents = state.point.position
            adapted.append(
                _state(
                    self.posterior, positions[-1], latents, covariance, log_step, state.softening
                )
            )
        return adapted


def _blend(covariance: np.ndarray, positions: Float[np.ndarray, "chain draw free"]) -> np.ndarray:
    """Move a covariance toward that of the draws: its scales soon, its correlations slowly."""
    size = len(covariance)
    centred = (positions - positions.mean(axis=1, keepdims=True)).reshape(-1, size)
    old = covariance if covariance.ndim == 1 else np.diag(covariance)
    new = np.square(centred).mean(axis=0) + 1e-6 * old
    variances = (len(centred) * new + _PRIOR_DRAWS * old) / (len(centred) + _PRIOR_DRAWS)
    if covariance.ndim == 1:
        return variances
    weight = len(centred) / (len(centred) + _PRIOR_DRAWS * size)
    correlation = weight * (centred.T @ centred) / len(centred) / np.sqrt(np.outer(new, new))
    correlation += (1 - weight) * covariance / np.sqrt(np.outer(old, old))
    return correlation * np.sqrt(np.outer(variances, variances))


def _blend_whitened(
    covariance: Float[np.ndarray, "free free"], positions: Float[np.ndarray, "chain draw free"]
) -> Float[np.ndarray, "free free"]:
    """Blend in the coordinates that the covariance whitens, so that narrow directions stay so."""
    root = np.linalg.cholesky(covariance)
    white = positions @ np.linalg.inv(root).T
    return root @ _blend(np.eye(len(root)), white) @ root.T


def check_target_accept(target_accept: float) -> None:
    """Refuse a target for the acceptance rate that is no probability."""
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")


def fit_nuts(
    problem: Problem,
    *,
    seed: Seed = 0,
    num_chains: int = 4,
    num_warmup: int = 400,
    num_samples: int | None = None,
    target_accept: float = 0.8,
    surrogate: bool = False,
    progress: bool | None = None,
    checkpointer: Checkpointer | None = None,
) -> InferenceResult:
    """Sample the posterior. A higher `target_accept` takes smaller steps, which diverge less.

    With `surrogate`, trajectories use the model's cheap approximation of its likelihood, if it has
    one, and coordinates that suit it. A Metropolis step keeps the draws exact. The chains then run
    until they have converged, as they do under a modulation and for `DiscreteHawkes`. Otherwise
    they make 1,000 draws.
    """
    check_target_accept(target_accept)
    posterior = Posterior.of(problem)
    search = ModeSearch(problem, posterior, progress)
    linear = None
    model_surrogate = None
    if not problem.placement.shard:
        linear = problem.capabilities.engines.linear_intensity
        if surrogate:
            model_surrogate = problem.capabilities.engines.surrogate
    mode, covariance = approximate(
        problem, search, progress, None if linear or model_surrogate else checkpointer
    )
    if linear:
        posterior = surrogate_of(posterior, linear, mode, factor_of(covariance))
    elif model_surrogate:
        posterior = with_model_surrogate(posterior, model_surrogate, mode)
        mode, covariance = jax.device_get(shifted(posterior, mode, covariance))
    rng = as_generator(seed)
    shapes = problem.latents
    size = len(mode) + sum(map(prod, shapes.values()))
    log_step = -np.log(size) / 4  # about right for a standard normal
    states: list[Any] = []
    positions = inherited_positions(problem, posterior, checkpointer)
    if positions is None:
        positions = initial_positions(mode, covariance, num_chains, rng)
    is_nearly_normal = problem.capabilities.engines.nearly_normal
    softening = None
    if is_nearly_normal:
        softening = Softening.of(problem, mode, covariance)
        covariance = softening.covariance(mode, covariance)
        positions = softening.soft(positions)
    for position in positions:
        latents = {name: rng.uniform(-1, 1, shape) for name, shape in shapes.items()}
        states.append(_state(posterior, position, latents, covariance, log_step, softening))
    sampler: Sampler = _Nuts(posterior, target_accept, is_nearly_normal)
    if linear or model_surrogate:
        sampler = SurrogateTransitions(sampler, search.posterior)
        states = list(map(sampler.init, states))
    lengths = until_converged(problem, num_chains, FEW_DRAWS + USUAL_DRAWS)
    result = run_chains(
        sampler,
        states,
        seed,
        num_warmup,
        num_samples or (lengths if model_surrogate or is_nearly_normal else _FIXED_DRAWS),
        progress,
        checkpointer,
        problem.placement,
    )
    return search.checked(result)
