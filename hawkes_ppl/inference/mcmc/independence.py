"""Independence Metropolis-Hastings, which proposes from the Laplace approximation.

With many events a posterior is almost normal. Most proposals are then accepted, and an almost
independent draw costs one value of the likelihood, and no gradient. The draws are exact whatever
the posterior's shape; a poor match shows as few acceptances. For a skewed posterior of a few
parameters, the proposal can be a mixture that is adapted before the chains start.
"""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.errors import check_count
from hawkes_ppl.inference.mcmc import mixture_proposal
from hawkes_ppl.inference.mcmc.driver import Draw, Sampler, run_chains
from hawkes_ppl.inference.mcmc.metropolis import choose
from hawkes_ppl.inference.mcmc.stopping import USUAL_DRAWS, until_converged
from hawkes_ppl.inference.optimise.laplace import approximate, factor_of, unwhiten
from hawkes_ppl.inference.optimise.modes import ModeSearch
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.transforms import Posterior
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.platform import with_jax_context
from hawkes_ppl.numerics.precision import Seed, as_generator

_LEAST_ACCEPTANCE = 0.2
_MOST_PROPOSALS = 12  # for each draw
_DRAWS = (500, 750, *USUAL_DRAWS)
_FIXED_DRAWS = 1000  # where the proposal is not adapted
_MOST_ADAPTED = 40  # free entries


class _Point(NamedTuple):
    flat: Float[Array, " flat"]
    log_density: Float[Array, ""]
    log_weight: Float[Array, ""]  # the posterior's density over the proposal's


class _State(NamedTuple):
    point: _Point
    mode: Float[Array | np.ndarray, " free"]
    factor: Float[Array | np.ndarray, "free *free"]


class _MixtureState(NamedTuple):
    point: _Point
    proposal: mixture_proposal.MixtureProposal
    count: Int[Any, ""]  # of the proposals for each draw


def _accept(key: PRNGKeyArray, new: _Point, old: _Point) -> tuple[_Point, Float[Array, ""]]:
    """Accept an independent proposal x′ ~ q in place of x, and return the probability too.

    That is min(1, w(x′)/w(x)), where the weight w is the posterior's density over q's.
    """
    # `acceptance_probability` rounds differently, which would change the results of a seed.
    probability = jnp.nan_to_num(jnp.minimum(jnp.exp(new.log_weight - old.log_weight), 1))
    accepted = jax.random.uniform(key) < probability
    return choose(accepted, new, old), probability


def _degrees(size: int) -> int:
    """Return the degrees of freedom of the t proposal, whose tails outlast the posterior's."""
    return 12 + 6 * size  # in more dimensions it must be nearer to normal, to be accepted


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Independence(Sampler):
    """Proposes x′ = mode + factor·z, where z has a standard t distribution in d dimensions.

    With ν degrees of freedom, q(x′) ∝ (1 + z·z/ν)^(−(ν + d)/2). The acceptance ratio is
    posterior(x′)·q(x) / (posterior(x)·q(x′)).
    """

    posterior: Posterior

    def weigh(self, state: _State, white: Float[Array, " free"]) -> _Point:
        position = state.mode + unwhiten(state.factor, white)
        degrees = _degrees(len(white))
        log_density = self.posterior.log_density(position, {})
        log_weight = log_density + (degrees + len(white)) / 2 * jnp.log1p(white @ white / degrees)
        flat, _ = self.posterior.constrain(position)
        return _Point(flat, log_density, log_weight)

    def step(
        self, key: PRNGKeyArray, state: _State, adapting: Bool[Array, ""]
    ) -> tuple[_State, Draw]:
        proposal_key, uniform_key = jax.random.split(key)
        size = len(state.mode)
        normals = jax.random.normal(proposal_key, (size + _degrees(size),))
        direction, chi_normals = jnp.split(normals, [size])
        new = self.weigh(state, direction / jnp.sqrt(jnp.mean(jnp.square(chi_normals))))
        point, probability = _accept(uniform_key, new, state.point)
        stats = {"lp": point.log_density, "acceptance_rate": probability}
        return state._replace(point=point), Draw(point.flat, stats)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _FromMixture(Sampler):
    """Proposes x′ from a mixture q of t distributions, several times for each draw.

    The acceptance ratio is posterior(x′)·q(x) / (posterior(x)·q(x′)).
    """

    posterior: Posterior

    def weigh(self, state: _MixtureState, position: Float[Array, " free"]) -> _Point:
        log_density = self.posterior.log_density(position, {})
        log_proposal = jax.nn.logsumexp(state.proposal.log_components(position, jnp))
        flat, _ = self.posterior.constrain(position)
        return _Point(flat, log_density, log_density - log_proposal)

    def step(
        self, key: PRNGKeyArray, state: _MixtureState, adapting: Bool[Array, ""]
    ) -> tuple[_MixtureState, Draw]:
        def propose(index: Array, carried: tuple[_Point, Array]) -> tuple[_Point, Array]:
            point, rate = carried
            proposal_key, uniform_key = jax.random.split(jax.random.fold_in(key, index))
            new = self.weigh(state, state.proposal.sample(proposal_key))
            point, probability = _accept(uniform_key, new, point)
            return point, rate + probability / state.count

        point, rate = jax.lax.fori_loop(0, state.count, propose, (state.point, jnp.zeros(())))
        stats = {"lp": point.log_density, "acceptance_rate": rate}
        return state._replace(point=point), Draw(point.flat, stats)


_log_density = persistent_jit(Posterior.log_density)


def _adapted(
    posterior: Posterior, proposal: mixture_proposal.MixtureProposal, seed: Seed, width: int
) -> tuple[mixture_proposal.MixtureProposal, int]:
    """Return an adapted proposal, and how many of its draws make about one effective draw."""
    log_density_at = with_jax_context(lambda position: float(_log_density(posterior, position, {})))
    log_density_at(proposal.means[0])  # compile once, not in every thread
    with ThreadPoolExecutor(width) as pool:
        proposal, efficiency = mixture_proposal.adapt(
            lambda points: np.array(list(pool.map(log_density_at, points))),
            proposal,
            as_generator(seed),
        )
    # A poor proposal also has rare large weights, which a sample of them tends to miss.
    return proposal, int(np.clip(efficiency**-2.5, 1, _MOST_PROPOSALS))


def fit_imh(
    problem: Problem,
    *,
    seed: Seed = 0,
    num_chains: int = 4,
    num_warmup: int = 10,
    num_samples: int | None = None,
    num_components: int = 0,
    progress: bool | None = None,
    checkpointer: Checkpointer | None = None,
) -> InferenceResult:
    """Sample the posterior. A chain starts at its first proposal.

    With `num_components`, the proposal is a mixture of that many, adapted to the posterior. The
    chains then run until they have converged; otherwise they make 1,000 draws.
    """
    if check_count("num_components", num_components, 0) and problem.free.sum() > _MOST_ADAPTED:
        raise ValueError(
            f"A mixture cannot be adapted to over {_MOST_ADAPTED} parameters. Use method='nuts'."
        )
    posterior = Posterior.of(problem)
    search = ModeSearch(problem, posterior, progress)
    mode, covariance = approximate(problem, search, progress, checkpointer)
    # A weight of −∞ makes a chain accept its first proposal.
    nothing = np.full((), -np.inf)
    nowhere = _Point(np.full(problem.free.shape, -np.inf), nothing, nothing)  # type: ignore[arg-type]
    sampler: Sampler = _Independence(posterior)
    state: _State | _MixtureState = _State(nowhere, mode, factor_of(covariance))
    if num_components:
        proposal = mixture_proposal.around(mode, covariance, num_components)
        count = 1
        if not (checkpointer and checkpointer.resumed):
            proposal, count = _adapted(posterior, proposal, seed, problem.placement.width)
        sampler = _FromMixture(posterior)
        state = _MixtureState(nowhere, proposal, np.int32(count))
    states = [state] * num_chains
    lengths = until_converged(problem, num_chains, _DRAWS)
    length = num_samples or (lengths if num_components else _FIXED_DRAWS)
    result = run_chains(
        sampler, states, seed, num_warmup, length, progress, checkpointer, problem.placement
    )
    rate = result.stats["acceptance_rate"].mean()
    remedy = problem.use_instead(
        "collapsed", "nuts", otherwise="Look for outliers in the data, or fix some parameters."
    )
    message = (
        f"The sampler imh accepted only {rate:.0%} of its proposals: the posterior is far from "
        f"normal. {remedy}"
    )
    messages = (message,) if rate < _LEAST_ACCEPTANCE else ()
    return search.checked(dataclasses.replace(result, convergence_warnings=messages))
