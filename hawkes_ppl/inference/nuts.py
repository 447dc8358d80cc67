"""BlackJAX's NUTS, started at the posterior's mode with the curvature there as its metric."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc import nuts
from blackjax.mcmc.hmc import HMCState
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.inference.chains import Draw, run_chains
from hawkes_ppl.inference.charts import Posterior
from hawkes_ppl.inference.laplace import approximate, scatter
from hawkes_ppl.inference.problem import Outcome, Problem
from hawkes_ppl.numerics.precision import Seed, as_generator, as_key


class _State(NamedTuple):
    point: HMCState
    tuning: DualAveragingAdaptationState
    inverse_mass: Float[np.ndarray, "free *free"]  # dense, or a diagonal


def _tuning(log_step_size: float) -> DualAveragingAdaptationState:
    """Dual averaging that stays near a step size which is already about right."""
    size = np.float64(log_step_size)
    return DualAveragingAdaptationState(size, size, np.int64(1), np.float64(0), size + np.log(2))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Nuts:
    posterior: Posterior
    target_accept: float

    def step(
        self, key: PRNGKeyArray, state: _State, adapting: Bool[Array, ""]
    ) -> tuple[_State, Draw]:
        step_size = jnp.exp(state.tuning.log_step_size)
        point, info = nuts.build_kernel()(
            key, state.point, self.posterior.log_density, step_size, state.inverse_mass
        )
        _, update, _ = dual_averaging_adaptation(self.target_accept, gamma=0.1)
        tuned = update(state.tuning, info.acceptance_rate)
        tuning = jax.tree.map(lambda new, old: jnp.where(adapting, new, old), tuned, state.tuning)
        stats = {
            "lp": point.logdensity,
            "diverging": info.is_divergent,
            "energy": info.energy,
            "acceptance_rate": info.acceptance_rate,
            "step_size": step_size,
            "n_steps": info.num_integration_steps,
            "tree_depth": info.num_trajectory_expansions,
        }
        flat, _ = self.posterior.constrain(point.position)
        return _State(point, tuning, state.inverse_mass), Draw(flat, stats, point.position)

    def retune(self, states: list[_State], window: Draw, last: bool) -> list[_State]:
        inverse_mass = states[0].inverse_mass
        if not last and window.flat.shape[1] > 1:
            inverse_mass = _blend(inverse_mass, window.position)
        tuning = _tuning(float(np.mean([state.tuning.log_step_size_avg for state in states])))
        return [_State(state.point, tuning, inverse_mass) for state in states]


def _blend(covariance: np.ndarray, positions: Float[np.ndarray, "chain draw free"]) -> np.ndarray:
    """Move a covariance toward that of the draws: its scales soon, its correlations slowly."""
    size = len(covariance)
    centred = (positions - positions.mean(axis=1, keepdims=True)).reshape(-1, size)
    old = covariance if covariance.ndim == 1 else np.diag(covariance)
    new = np.square(centred).mean(axis=0) + 1e-6 * old
    variances = (len(centred) * new + 20 * old) / (len(centred) + 20)
    if covariance.ndim == 1:
        return variances
    weight = len(centred) / (len(centred) + 20 * size)
    correlation = weight * (centred.T @ centred) / len(centred) / np.sqrt(np.outer(new, new))
    correlation += (1 - weight) * covariance / np.sqrt(np.outer(old, old))
    return correlation * np.sqrt(np.outer(variances, variances))


@jax.jit
def _point(posterior: Posterior, position: Float[Array, " free"]) -> Any:
    return nuts.init(position, posterior.log_density)


def fit_nuts(
    problem: Problem,
    *,
    seed: Seed = 0,
    num_chains: int = 4,
    num_warmup: int = 400,
    num_samples: int = 1000,
    target_accept: float = 0.8,
    progress: bool | None = None,
) -> Outcome:
    """Sample the posterior. A higher `target_accept` takes smaller steps, which diverge less."""
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    posterior = Posterior.of(problem)
    mode, covariance = approximate(problem, posterior, progress)
    tuning = _tuning(-np.log(len(mode)) / 4)  # about right for a standard normal
    states = [
        _State(_point(posterior, position), tuning, covariance)
        for position in scatter(mode, covariance, num_chains, as_generator(seed))
    ]
    draws = run_chains(
        _Nuts(posterior, target_accept),
        states,
        as_key(seed),
        num_warmup=num_warmup,
        num_samples=num_samples,
        progress=progress,
    )
    return Outcome(*jax.device_get((draws.flat, draws.stats)))
