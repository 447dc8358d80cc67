"""Independence Metropolis-Hastings, which proposes from the Laplace approximation.

With many events a posterior is almost normal. Most proposals are then accepted, and an almost
independent draw costs one value of the likelihood, and no gradient. The draws are exact whatever
the posterior's shape; a poor match shows as few acceptances.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.inference.mcmc.driver import Draw, run_chains
from hawkes_ppl.inference.optimise.laplace import approximate, factor_of, unwhiten
from hawkes_ppl.inference.optimise.modes import ModeSearch
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.transforms import Posterior
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.precision import Seed

_LEAST_ACCEPTANCE = 0.2
_GOOD_ACCEPTANCE = 0.65
_PILOT = 100  # proposals


class _Point(NamedTuple):
    flat: Float[Array, " flat"]
    log_density: Float[Array, ""]
    log_weight: Float[Array, ""]  # the posterior's density over the proposal's


class _State(NamedTuple):
    point: _Point
    mode: Float[Any, " free"]
    factor: Float[Any, "free *free"]


def _degrees(size: int) -> int:
    """Return the degrees of freedom of the t proposal, whose tails outlast the posterior's."""
    return 12 + 6 * size  # in more dimensions it must be nearer to normal, to be accepted


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Independence:
    posterior: Posterior

    def weigh(self, state: _State, white: Float[Array, " free"]) -> _Point:
        position, degrees = state.mode + unwhiten(state.factor, white), _degrees(len(white))
        log_density = self.posterior.log_density(position, {})
        log_weight = log_density + (degrees + len(white)) / 2 * jnp.log1p(white @ white / degrees)
        return _Point(self.posterior.constrain(position)[0], log_density, log_weight)

    def step(
        self, key: PRNGKeyArray, state: _State, adapting: Bool[Array, ""]
    ) -> tuple[_State, Draw]:
        (proposal_key, uniform_key), size = jax.random.split(key), len(state.mode)
        white, spare = jnp.split(jax.random.normal(proposal_key, (size + _degrees(size),)), [size])
        new = self.weigh(state, white / jnp.sqrt(jnp.mean(jnp.square(spare))))
        ratio = jnp.exp(new.log_weight - state.point.log_weight)
        probability = jnp.nan_to_num(jnp.minimum(ratio, 1))
        accepted = jax.random.uniform(uniform_key) < probability
        point = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, state.point)
        stats = {"lp": point.log_density, "acceptance_rate": probability}
        return state._replace(point=point), Draw(point.flat, stats)

    def adapt(self, states: list[_State], window: Draw, last: bool) -> list[_State]:
        return states


_weigh = persistent_jit(_Independence.weigh)


def suits_imh(problem: Problem, progress: bool | None) -> bool:
    """Return whether the posterior is so close to normal that most proposals would be accepted."""
    search = ModeSearch(problem, Posterior.of(problem), progress)
    mode, covariance = approximate(problem, search, progress)
    state = _State(_Point(mode, mode, mode), mode, factor_of(covariance))  # type: ignore[arg-type]
    noise = np.random.default_rng(0).standard_normal((_PILOT, len(mode)))
    sampler = _Independence(search.posterior)
    logs = np.array([_weigh(sampler, state, white).log_weight for white in noise])
    weights = np.exp(np.nan_to_num(logs - np.nanmax(logs), nan=-np.inf))
    return bool(np.minimum.outer(weights, weights).mean() > _GOOD_ACCEPTANCE * weights.mean())


def fit_imh(
    problem: Problem,
    *,
    seed: Seed = 0,
    num_chains: int = 4,
    num_warmup: int = 10,
    num_samples: int = 1000,
    progress: bool | None = None,
    checkpointer: Checkpointer | None = None,
) -> InferenceResult:
    """Sample the posterior. A chain starts at its first proposal."""
    posterior = Posterior.of(problem)
    search = ModeSearch(problem, posterior, progress)
    mode, covariance = approximate(problem, search, progress, checkpointer)
    nowhere: Any = (np.full(shape, -np.inf) for shape in (problem.free.shape, (), ()))
    states = [_State(_Point(*nowhere), mode, factor_of(covariance))] * num_chains
    sampler = _Independence(posterior)
    result = run_chains(
        sampler, states, seed, num_warmup, num_samples, progress, checkpointer, problem.placement
    )
    rate = result.stats["acceptance_rate"].mean()
    better = "collapsed" if "collapsed" in problem.methods else "nuts"
    message = (
        f"imh accepted only {rate:.0%} of its proposals: the posterior is far from normal. "
        f"Use method={better!r}."
    )
    messages = (message,) * bool(rate < _LEAST_ACCEPTANCE)
    return search.checked(dataclasses.replace(result, convergence_warnings=messages))
