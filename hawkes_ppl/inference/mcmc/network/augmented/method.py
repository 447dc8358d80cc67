"""The cycle of moves that "augmented" stands for, and its chains' first states."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_ppl.inference.mcmc.cycle import Cycle, Move
from hawkes_ppl.inference.mcmc.driver import run_chains
from hawkes_ppl.inference.mcmc.hamiltonian import Metric
from hawkes_ppl.inference.mcmc.network.augmented.entries import (
    kernels_of,
    switches_of,
    uses_absent_branching,
)
from hawkes_ppl.inference.mcmc.network.augmented.latent_times import (
    DrawCandidates,
    KeepAncestors,
    MoveClusters,
    MoveEvents,
    RescaleKernels,
)
from hawkes_ppl.inference.mcmc.network.augmented.learn_prior import LearnPrior
from hawkes_ppl.inference.mcmc.network.augmented.moves import Hamiltonian, SwitchLinks
from hawkes_ppl.inference.mcmc.network.augmented.switch_scan import ScanSwitches
from hawkes_ppl.inference.mcmc.network.augmented.target import AugmentedPosterior, Chain
from hawkes_ppl.inference.mcmc.network.entrywise_prior import EntrywisePrior
from hawkes_ppl.inference.mcmc.nuts import check_target_accept
from hawkes_ppl.inference.mcmc.stopping import FEW_DRAWS, USUAL_DRAWS, until_converged
from hawkes_ppl.inference.optimise.laplace import (
    approximate,
    inherited_positions,
    initial_positions,
)
from hawkes_ppl.inference.optimise.modes import ModeSearch
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.transforms import Posterior
from hawkes_ppl.models.capabilities.rounding import Augmentation
from hawkes_ppl.models.links import BRANCHING
from hawkes_ppl.numerics.precision import Seed, as_generator

_SWEEPS = 4  # for each draw
_MOST_DENSE = 60  # free entries, up to which the metric has correlations
_MOST_ROUNDS = 32  # of switches in a sweep: about the cost of a trajectory


def sampler_of(
    problem: Problem, augmentation: Augmentation | None
) -> Cycle[AugmentedPosterior, Chain]:
    """Build the sampler of a problem with rounded times, links that may be absent, or both."""
    posterior = Posterior.of(problem)
    switches = switches_of(problem) if problem.has_spike else None
    shrinkage = jax.device_put(EntrywisePrior.of(problem))
    learning: tuple[Move[AugmentedPosterior, Chain], ...] = ()
    if shrinkage is not None:
        learning = (LearnPrior(uses_absent_branching(problem)),)
    if augmentation is None:
        assert switches is not None
        _, switches_of_a_term = np.shape(switches.by_term)
        rounds = min(switches_of_a_term, _MOST_ROUNDS)
        target = AugmentedPosterior(posterior, jax.device_put(switches), shrinkage=shrinkage)
        return Cycle(target, (Hamiltonian(), SwitchLinks(rounds), *learning), _SWEEPS)
    switching: Move[AugmentedPosterior, Chain] | None = None
    if switches is not None:
        are_tied = BRANCHING in (problem.model.tied or {})
        switching = SwitchLinks() if are_tied else jax.device_put(ScanSwitches.of(problem))
    switches, data = jax.device_put((switches, augmentation.data))
    moves = (
        DrawCandidates(),
        Hamiltonian(),
        switching,
        MoveEvents(),
        MoveClusters(),
        RescaleKernels(jax.device_put(kernels_of(problem, posterior, augmentation))),
        KeepAncestors(),
        *learning,
    )
    target = AugmentedPosterior(posterior, switches, augmentation.steps, data, shrinkage)
    return Cycle(target, moves, _SWEEPS)


def with_exact_times(problem: Problem, augmentation: Augmentation) -> Problem:
    """Return the same problem on the jittered events."""
    exact = problem.with_events(augmentation.jittered)
    assert exact is not None  # they have the same types and states
    return exact


def fit_augmented(
    problem: Problem,
    *,
    seed: Seed = 0,
    num_chains: int = 4,
    num_warmup: int = 60,
    num_samples: int | None = None,
    target_accept: float | None = None,
    surrogate: bool | None = None,
    progress: bool | None = None,
    checkpointer: Checkpointer | None = None,
) -> InferenceResult:
    """Sample the posterior, by default until the chains have converged.

    The chains start near the mode for exact times, with every link present. Calls that were
    written for "nuts" may pass `target_accept` and `surrogate`, which change nothing.
    """
    if target_accept is not None:
        check_target_accept(target_accept)
    rounding = problem.capabilities.rounding
    augmentation = rounding.augmentation() if rounding else None
    sampler = sampler_of(problem, augmentation)
    target = sampler.target

    exact = with_exact_times(problem, augmentation) if augmentation else problem
    search = ModeSearch(exact, Posterior.of(exact), progress, several=False)
    mode, covariance = approximate(exact, search, progress, checkpointer)
    rng = as_generator(seed)
    positions = inherited_positions(problem, target.posterior, checkpointer)
    if positions is None:
        positions = initial_positions(mode, covariance, num_chains, rng)
    is_correlated = problem.capabilities.engines.nearly_normal
    if len(mode) > _MOST_DENSE and covariance.ndim == 2 and not is_correlated:
        covariance = np.diag(covariance)
    present = None if target.switches is None else jnp.ones(np.shape(target.switches.is_free), bool)
    shrinkage = target.shrinkage.first_state() if target.shrinkage else None

    tunings: dict[type, Metric] = {Hamiltonian: Metric.of(covariance)}
    states = []
    for position in positions:
        latent = augmentation.init(rng) if augmentation else None
        states.append(sampler.init(Chain(position, present, latent, shrinkage), tunings))
    lengths = num_samples or until_converged(problem, num_chains, FEW_DRAWS + USUAL_DRAWS)
    result = run_chains(
        sampler, states, seed, num_warmup, lengths, progress, checkpointer, problem.placement
    )
    if augmentation is not None:
        return result
    # For programs that were written while "nuts" was the default. A divergence is rejected here.
    return replace(
        result, stats={"diverging": np.zeros(result.draws.shape[:2], bool)} | result.stats
    )
