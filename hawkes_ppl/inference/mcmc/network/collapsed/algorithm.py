"""The collapsed sampler as a BlackJAX algorithm."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from hawkes_ppl.errors import check_count
from hawkes_ppl.events import EventData, Sequences
from hawkes_ppl.inference.constraints import with_raw_values
from hawkes_ppl.inference.dirichlet import fix, free_dirichlets
from hawkes_ppl.inference.mcmc.driver import run_chains
from hawkes_ppl.inference.mcmc.network.collapsed.initial import chains_at, initial
from hawkes_ppl.inference.mcmc.network.collapsed.posterior import Flat
from hawkes_ppl.inference.mcmc.network.collapsed.sampler import Collapsed, State
from hawkes_ppl.inference.mcmc.network.collapsed.state import Chain
from hawkes_ppl.inference.mcmc.network.collapsed.tuning import Tuning
from hawkes_ppl.inference.mcmc.network.hyperparameters import Hyperparameters
from hawkes_ppl.inference.mcmc.sweep import GibbsInfo, GibbsState
from hawkes_ppl.inference.methods import check_method
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.runtime.snapshot import restored_by_name
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.functions import check_model
from hawkes_ppl.numerics.precision import Seed, as_generator, eagerly

if TYPE_CHECKING:
    from blackjax import SamplingAlgorithm

_WARMUP_CHAINS = 4


def _tuned(problem: Problem, num_warmup: int, seed: Seed) -> State:
    problem = fix(problem, free_dirichlets(problem))
    sampler = Collapsed.of(problem)
    starts, tuning = initial(problem, sampler.posterior, _WARMUP_CHAINS, as_generator(seed), False)
    states = [State(chain, tuning) for chain in chains_at(sampler.posterior, starts)]
    if not num_warmup:
        return states[0]
    result = run_chains(jax.device_put(sampler), states, seed, num_warmup, 1, progress=False)
    assert result.states is not None
    return restored_by_name(states, result.states.tuning)[0]


def _chain_at(sampler: Collapsed, flat: Flat, hyperparameters: Hyperparameters | None) -> Chain:
    """Return the chain at some parameters. It has a slot for every source, so none can lack one."""
    posterior = sampler.posterior
    raw = posterior.priors.layout.to_raw(flat, posterior.priors.free, jnp)
    source = posterior.sources_of(raw, posterior.form.num_sources)
    chain = posterior.chain_at(raw, source, hyperparameters)
    return sampler.target.given(chain).with_sums(chain)


@jax.jit
def _step(
    sampler: Collapsed, tuning: Tuning, key: PRNGKeyArray, state: GibbsState
) -> tuple[GibbsState, GibbsInfo]:
    # A caller's loop closes over the data; the barrier keeps XLA from folding them.
    sampler, tuning = jax.lax.optimization_barrier((sampler, tuning))
    layout = sampler.posterior.priors.layout
    known = state.latent["computed"]
    flat = layout.flatten(state.position, jnp)
    is_stale = jnp.any(flat != state.latent["flat"])  # another kernel may have moved it
    chain = jax.lax.cond(
        is_stale, lambda: _chain_at(sampler, flat, known.hyperparameters), lambda: known
    )
    sweep_key, absent_key = jax.random.split(key)
    chain, stats = sampler.sweep(sweep_key, chain, tuning)
    info: GibbsInfo = {}
    for name, value in stats.items():
        block, statistic = name.split("/")
        info.setdefault(block, {})[statistic] = value
    flat = sampler.target.draw(absent_key, chain)
    return GibbsState(layout.unflatten(flat), {"computed": chain, "flat": flat}), info


def collapsed(
    model: Model, events: EventData, *, num_warmup: int = 200, seed: Seed = 0
) -> "SamplingAlgorithm":
    """Build a linear model's default sampler as a BlackJAX algorithm, in the caller's precision.

    `init(params)` gives a state, whose `.position` is a dict of the parameters. `step(key, state)`
    makes one sweep, and gives the new state and each block's statistics by the block's name. A
    block that did not run in that sweep has NaN for its `acceptance`. Other kernels may change
    the position between two steps.

    Args:
        num_warmup: The proposals are adapted in this call, on this many sweeps of four chains. With
            0 they come from the Laplace approximation alone. The steps never adapt.
        seed: For that warm-up.

    >>> algorithm = collapsed(hp.Hawkes(), hp.Events([0, 1, 1.1, 4, 9]), num_warmup=0)
    >>> state = algorithm.init({"baseline": 0.5, "branching": 0.2, "decay": 3.0})
    >>> state, info = algorithm.step(jax.random.key(0), state)
    >>> sorted(state.position), sorted(info)
    (['baseline', 'branching', 'decay'], ['laplace', 'links', 'scale'])
    """
    from blackjax import SamplingAlgorithm

    check_model(model)
    sequences = Sequences(events)
    num_warmup = check_count("num_warmup", num_warmup, least=0)
    problem = Problem.of(model, sequences)
    check_method(problem, "collapsed")
    problem = problem.with_default_shrinkage()
    drawn_exactly = problem.capabilities.engines.dirichlet_counts()
    problem = with_raw_values(problem, uses_priors=True, but=drawn_exactly)
    tuned = eagerly(lambda: _tuned(problem, num_warmup, seed))
    sampler, tuning, hyperparameters = jax.device_put(
        (Collapsed.of(problem), tuned.tuning, tuned.chain.hyperparameters)
    )

    def init(position: Params, rng_key: PRNGKeyArray | None = None) -> GibbsState:
        params = problem.model._parameter_space(sequences).resolve(position)
        flat = jnp.asarray(problem.layout.flatten(params, jnp), float)
        shapes = jax.eval_shape(_chain_at, sampler, flat, hyperparameters)
        unknown = jax.tree.map(jnp.zeros_like, shapes)._replace(hyperparameters=hyperparameters)
        latent = {"computed": unknown, "flat": jnp.full_like(flat, jnp.nan)}
        return GibbsState(problem.layout.unflatten(flat), latent)

    def step(rng_key: PRNGKeyArray, state: GibbsState) -> tuple[GibbsState, GibbsInfo]:
        return _step(sampler, tuning, rng_key, state)

    return SamplingAlgorithm(init, step)
