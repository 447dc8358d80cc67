"""Gibbs sampling: as a BlackJAX algorithm, and as the methods "gibbs" and "metropolis"."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hawkes_ppl.errors import TooManyEventsError, check_count
from hawkes_ppl.events import EventData, Sequences
from hawkes_ppl.inference.mcmc.driver import run_chains
from hawkes_ppl.inference.mcmc.sweep import GibbsInfo, GibbsState, Sweep
from hawkes_ppl.inference.mcmc.updates import KernelFactory
from hawkes_ppl.inference.optimise.laplace import approximate, initial_positions
from hawkes_ppl.inference.optimise.modes import ModeSearch
from hawkes_ppl.inference.problem import Flat, InferenceResult, Problem
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.transforms import LikelihoodTransform, Posterior, PosteriorTransform
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.capabilities import LatentData
from hawkes_ppl.models.estimate import NUM_PARTICLES
from hawkes_ppl.models.functions import check_model
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.precision import Seed, as_generator, as_key, in_float64

if TYPE_CHECKING:
    from blackjax import SamplingAlgorithm

Kernels = Mapping[str, KernelFactory]

_CANDIDATES = 16


@persistent_jit
def _step(sweep: Sweep, key: PRNGKeyArray, state: GibbsState) -> tuple[GibbsState, GibbsInfo]:
    # A caller's loop closes over the data; the barrier keeps XLA from folding them.
    data = jax.lax.optimization_barrier(sweep.data)
    return dataclasses.replace(sweep, data=data).sweep(key, state)


def gibbs(
    model: Model, events: EventData, *, blocks: Kernels | None = None, capacity: int | None = None
) -> "SamplingAlgorithm":
    """Build a model's Gibbs sampler as a BlackJAX algorithm, in the caller's precision.

    `init(params)` gives a state, whose `.position` is a dict of the parameters. `step(key, state)`
    makes one sweep, and gives the new state and each block's statistics.

    Args:
        blocks: Kernels to use in place of named blocks. Each takes a log-density and returns a
            BlackJAX algorithm. Its position is one vector: the free entries, as logarithms if
            they are positive.
        capacity: The most missing events that the buffers hold. Once `info["parents"]["overflow"]`
            is True the draws are invalid: run the same keys again with a larger one.

    >>> import blackjax, functools
    >>> nuts = functools.partial(blackjax.nuts, step_size=0.2, inverse_mass_matrix=np.ones(1))
    >>> algorithm = gibbs(hp.Hawkes(), hp.Events([0, 1, 1.1, 4, 9]), blocks={"decay": nuts})
    >>> state = algorithm.init({"baseline": 0.5, "branching": 0.2, "decay": 3.0})
    >>> state, info = algorithm.step(jax.random.key(0), state)
    >>> sorted(state.position), "is_divergent" in info["decay"]
    (['baseline', 'branching', 'decay'], True)
    """
    from blackjax import SamplingAlgorithm

    check_model(model)
    sequences = Sequences(events, _capacity=check_count("capacity", capacity or 0, least=0))
    problem = Problem(model, sequences)
    sweep = Sweep.of(problem, blocks)

    def init(position: Params, rng_key: PRNGKeyArray | None = None) -> GibbsState:
        return sweep.init(problem.model._parameter_space(sequences).resolve(position))

    def step(rng_key: PRNGKeyArray, state: GibbsState) -> tuple[GibbsState, GibbsInfo]:
        return _step(sweep, rng_key, state)

    return SamplingAlgorithm(init, step)


def _starts(
    search: ModeSearch, count: int, rng: np.random.Generator, progress: bool | None
) -> list[Flat]:
    """Return starts near the highest mode: Gibbs crosses between modes no better than NUTS."""
    problem = search.problem
    if problem.prior_only:
        plain, first = LikelihoodTransform(problem, reach_zero=False), problem.starts()[0]
        noise = rng.normal(0, 0.2, (count, len(first))) * problem.free
        return [_in_support(problem, plain.parameters(plain.coordinates(first) + x)) for x in noise]
    coordinates = np.zeros((count, len(problem.free)))
    coordinates[:, problem.free] = initial_positions(
        *approximate(problem, search, progress), count, rng
    )
    transform = search.objective.transform
    return [problem.from_raw(transform.expand(row)[0].value) for row in coordinates]


def _in_support(problem: Problem, flat: Flat) -> Flat:
    transform = PosteriorTransform(problem, Posterior.of(problem))
    return transform.expand(transform.coordinates(flat))[0].value


@in_float64
def _best_draw(problem: Problem, latent: LatentData, draws: np.ndarray, key: PRNGKeyArray) -> Flat:
    """Return the draw of highest density, by a particle filter, among a few evenly spaced ones."""
    posterior, flats = Posterior.of(problem, jacobian=False), draws.reshape(-1, draws.shape[2])

    def log_density(flat: Flat) -> float:
        params = problem.layout.unflatten(flat)
        try:
            found = latent.particle_filter(params, key[None], NUM_PARTICLES)
        except TooManyEventsError:
            return -np.inf
        transform = PosteriorTransform(problem, posterior)
        return found[0][0] + transform.expand(transform.coordinates(flat))[1].value.sum()

    return max(flats[:: -(-len(flats) // _CANDIDATES)], key=log_density)


def _fit(
    metropolis: bool,
    problem: Problem,
    *,
    seed: Seed = 0,
    num_chains: int = 4,
    num_warmup: int = 500,
    num_samples: int = 5000,
    blocks: Kernels | None = None,
    progress: bool | None = None,
    checkpointer: Checkpointer | None = None,
) -> InferenceResult:
    search = ModeSearch(problem, Posterior.of(problem), progress)
    if checkpointer and checkpointer.resumed:  # only the shapes of these states matter
        starts = [np.where(problem.free, 1.0, problem.fixed)] * num_chains
    else:
        starts = _starts(search, num_chains, as_generator(seed), progress)
    sweep = Sweep.of(problem, blocks, metropolis, problem.layout.unflatten(np.mean(starts, axis=0)))
    states = [sweep.init(problem.layout.unflatten(flat)) for flat in starts]
    result = run_chains(
        sweep, states, seed, num_warmup, num_samples, progress, checkpointer, problem.placement
    )
    messages = [
        f"Adaptive rejection sampling failed {values.sum()} times for "
        f"{name.removesuffix('_ars_failures')}, which then kept its value. Use method='nuts'."
        for name, values in result.stats.items()
        if name.endswith("_ars_failures") and values.any()
    ]
    latent = problem.capabilities.invariants and problem.capabilities.latent
    best = _best_draw(problem, latent, result.draws, as_key(seed)) if latent else None
    result = dataclasses.replace(result, convergence_warnings=tuple(messages), estimate=best)
    return search.checked(result)


fit_gibbs = partial(_fit, False)
fit_metropolis = partial(_fit, True)
