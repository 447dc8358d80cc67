"""Gibbs sampling: as a BlackJAX algorithm, and as the methods "gibbs" and "metropolis"."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hawkes_ppl.errors import TooManyEventsError, check_choice, check_count
from hawkes_ppl.events import EventData, Sequences
from hawkes_ppl.inference.mcmc.cycle import Cycle, Tuning
from hawkes_ppl.inference.mcmc.driver import Lengths, Sampler, State, run_chains
from hawkes_ppl.inference.mcmc.network.collapsed.initial import chains_at, initial
from hawkes_ppl.inference.mcmc.network.collapsed.sampler import Collapsed
from hawkes_ppl.inference.mcmc.network.collapsed.sampler import State as LinkState
from hawkes_ppl.inference.mcmc.network.entrywise_prior import EntrywisePrior
from hawkes_ppl.inference.mcmc.network.shrunk_sweep import ShrunkSweep
from hawkes_ppl.inference.mcmc.stopping import FEW_DRAWS, USUAL_DRAWS, until_converged
from hawkes_ppl.inference.mcmc.sweep import GibbsInfo, GibbsState, Sweep
from hawkes_ppl.inference.mcmc.updates import KernelFactory
from hawkes_ppl.inference.optimise.laplace import approximate, initial_positions
from hawkes_ppl.inference.optimise.modes import ModeSearch
from hawkes_ppl.inference.problem import Flat, InferenceResult, Problem
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.transforms import LikelihoodTransform, Posterior, PosteriorTransform
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.capabilities.structure import LatentData
from hawkes_ppl.models.estimate import NUM_PARTICLES
from hawkes_ppl.models.functions import check_model
from hawkes_ppl.models.gibbs_blocks import CollapsedSweep
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.precision import Seed, as_generator, as_key, in_float64

if TYPE_CHECKING:
    from blackjax import SamplingAlgorithm

Kernels = Mapping[str, KernelFactory]

_CANDIDATES = 16
_START_SPREAD = 0.2  # in unconstrained coordinates, where there is no Laplace approximation
_MANY_DRAWS = (10_000, 12_500, 15_000, 20_000, 25_000)
_PLAIN_DRAWS = (5000, 7500, *_MANY_DRAWS)


@persistent_jit
def _step(sweep: Sweep, key: PRNGKeyArray, state: GibbsState) -> tuple[GibbsState, GibbsInfo]:
    # A caller's loop closes over the data; the barrier keeps XLA from folding them.
    data = jax.lax.optimization_barrier(sweep.data)
    return dataclasses.replace(sweep, data=data).sweep(key, state)


def gibbs(
    model: Model, events: EventData, *, blocks: Kernels | None = None, capacity: int | None = None
) -> "SamplingAlgorithm":
    """Build a model's plain Gibbs sweep as a BlackJAX algorithm, in the caller's precision.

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
    problem = Problem.of(model, sequences)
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
    if problem.likelihood_is_intractable:
        plain = LikelihoodTransform(problem, reach_zero=False)
        first = problem.starts()[0]
        noise = rng.normal(0, _START_SPREAD, (count, len(first))) * problem.free
        rows = plain.coordinates(first) + noise
        return [_in_support(problem, plain.parameters(row)) for row in rows]
    coordinates = np.zeros((count, len(problem.free)))
    mode, covariance = approximate(problem, search, progress)
    coordinates[:, problem.free] = initial_positions(mode, covariance, count, rng)
    expanded = map(search.objective.transform.expand, coordinates)
    return [problem.from_raw(raw.value) for raw, _ in expanded]


def _in_support(problem: Problem, flat: Flat) -> Flat:
    transform = PosteriorTransform(problem, Posterior.of(problem))
    inside, _ = transform.expand(transform.coordinates(flat))
    return inside.value


@in_float64
def _best_draw(problem: Problem, latent: LatentData, draws: np.ndarray, key: PRNGKeyArray) -> Flat:
    """Return the draw of highest density, by a particle filter, among a few evenly spaced ones."""
    posterior = Posterior.of(problem, jacobian=False)
    flats = draws.reshape(-1, draws.shape[2])

    def log_density(flat: Flat) -> float:
        params = problem.layout.unflatten(flat)
        try:
            filtered = latent.particle_filter(params, key[None], NUM_PARTICLES)
        except TooManyEventsError:
            return -np.inf
        transform = PosteriorTransform(problem, posterior)
        _, log_prior = transform.expand(transform.coordinates(flat))
        return filtered.log_likelihood[0] + log_prior.value.sum()

    return max(flats[:: -(-len(flats) // _CANDIDATES)], key=log_density)


def _chains(
    search: ModeSearch,
    build: Callable[[Params], Sweep],
    collapsed: CollapsedSweep,
    count: int,
    rng: np.random.Generator,
    progress: bool | None,
    checkpointer: Checkpointer | None,
) -> tuple[Sampler, list[State]]:
    """Return the sampler, and each chain's first state."""
    problem = search.problem
    unflatten = search.problem.layout.unflatten
    resumed = bool(checkpointer and checkpointer.resumed)  # only the states' shapes then matter
    if collapsed.then == "links":
        links = Collapsed.of(problem)
        raws, tuning = initial(problem, links.posterior, count, rng, progress, not resumed)
        starts = list(map(problem.from_raw, raws))
    elif resumed and not collapsed.non_centring:
        starts = [np.where(problem.free, 1.0, problem.fixed)] * count
    else:
        starts = _starts(search, count, rng, progress)
    if checkpointer and checkpointer.positions is not None:
        starts = list(checkpointer.positions)
        raws = np.array([problem.to_raw(flat) for flat in starts])
    typical = unflatten(np.mean(starts, axis=0))
    sweep = build(typical)
    states = [sweep.init(unflatten(flat)) for flat in starts]
    if prior := EntrywisePrior.of(problem):
        shrunk = Cycle(sweep, (ShrunkSweep(jax.device_put(prior)),))
        return shrunk, [shrunk.init(state, {ShrunkSweep: prior.first_state()}) for state in states]
    if collapsed.then is None:
        return sweep, states
    # Importing BlackJAX makes arrays, after which a process can no longer join a cluster.
    from hawkes_ppl.inference.mcmc.after_sweep import CollapsedBlocks, GibbsBlocks, GradientStep

    second: CollapsedBlocks | GradientStep
    tunings: list[Tuning]
    if collapsed.then == "links":
        second = CollapsedBlocks(jax.device_put(links))
        tunings = [LinkState(chain, tuning) for chain in chains_at(links.posterior, raws)]
    else:
        second = GradientStep.of(search.posterior, collapsed.non_centring, typical)
        mode, covariance = approximate(problem, search, progress, checkpointer)
        tunings = [second.first_metric(mode, covariance)] * count
    cycle = Cycle(sweep, (GibbsBlocks(), second))
    pairs = zip(states, tunings, strict=True)
    return cycle, [cycle.init(state, {type(second): tuning}) for state, tuning in pairs]


def _fit(
    problem: Problem,
    *,
    collapsed: CollapsedSweep | None,
    metropolis: bool,
    seed: Seed,
    num_chains: int,
    num_warmup: int,
    num_samples: int | Lengths,
    blocks: Kernels | None,
    progress: bool | None,
    checkpointer: Checkpointer | None,
) -> InferenceResult:
    search = ModeSearch(problem, Posterior.of(problem), progress)
    extras = collapsed or CollapsedSweep()

    def build(start: Params) -> Sweep:
        scheme_from = extras.scheme_with_spike if problem.has_spike else extras.scheme
        scheme = scheme_from(start) if scheme_from else None
        sweep = Sweep.of(problem, blocks, metropolis, start, scheme)
        return dataclasses.replace(sweep, repeats=extras.repeats)

    rng = as_generator(seed)
    sampler, states = _chains(search, build, extras, num_chains, rng, progress, checkpointer)
    result = run_chains(
        sampler, states, seed, num_warmup, num_samples, progress, checkpointer, problem.placement
    )
    remedy = problem.use_instead("nuts", "metropolis", otherwise="Give it a narrower prior.")
    messages = [
        f"Adaptive rejection sampling failed {values.sum()} times for "
        f"{name.removesuffix('_ars_failures')}, which then kept its value. {remedy}"
        for name, values in result.stats.items()
        if name.endswith("_ars_failures") and values.any()
    ]
    latent = problem.capabilities.invariants and problem.capabilities.latent
    averaged = problem.has_spike or problem.capabilities.rounding
    best = None
    if latent and not averaged:
        best = _best_draw(problem, latent, np.asarray(result.draws), as_key(seed))
    result = dataclasses.replace(result, convergence_warnings=tuple(messages), estimate=best)
    return result if extras.then == "links" else search.checked(result)


def fit_gibbs(
    problem: Problem,
    *,
    seed: Seed = 0,
    num_chains: int = 4,
    num_warmup: int = 500,
    num_samples: int | None = None,
    sweep: Literal["collapsed", "plain"] = "plain",
    blocks: Kernels | None = None,
    progress: bool | None = None,
    checkpointer: Checkpointer | None = None,
) -> InferenceResult:
    """Sample the posterior. A model that has a collapsed sweep makes it the default.

    Either runs until the chains have converged. The plain one makes at least 5,000 draws.
    """
    offered = problem.capabilities.engines.collapsed_sweep
    check_choice("sweep", sweep, ["collapsed", "plain"] if offered else ["plain"])
    collapsed = offered if sweep == "collapsed" else None
    counts: tuple[int, ...] = _PLAIN_DRAWS
    if collapsed:
        counts = FEW_DRAWS + USUAL_DRAWS if collapsed.then else USUAL_DRAWS + _MANY_DRAWS
    lengths = num_samples or until_converged(problem, num_chains, counts)
    return _fit(
        problem,
        collapsed=collapsed,
        metropolis=False,
        seed=seed,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=lengths,
        blocks=blocks,
        progress=progress,
        checkpointer=checkpointer,
    )


def fit_metropolis(
    problem: Problem,
    *,
    seed: Seed = 0,
    num_chains: int = 4,
    num_warmup: int = 500,
    num_samples: int = _PLAIN_DRAWS[0],
    blocks: Kernels | None = None,
    progress: bool | None = None,
    checkpointer: Checkpointer | None = None,
) -> InferenceResult:
    """Run the plain sweep with random walks in place of the draws that are not conjugate."""
    return _fit(
        problem,
        collapsed=None,
        metropolis=True,
        seed=seed,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=num_samples,
        blocks=blocks,
        progress=progress,
        checkpointer=checkpointer,
    )
