"""The method "collapsed": the sampler on the chain driver, until its chains have converged."""

from dataclasses import replace

import jax
import numpy as np

from hawkes_ppl.inference.mcmc.driver import Lengths, run_chains
from hawkes_ppl.inference.mcmc.network.collapsed.initial import chains_at, initial
from hawkes_ppl.inference.mcmc.network.collapsed.sampler import Collapsed, State
from hawkes_ppl.inference.mcmc.stopping import FEW_DRAWS, USUAL_DRAWS, until_converged
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.numerics.precision import Seed, as_generator

_LEAST_COSTLY = 20_000  # events × sources, from which a run starts with fewer draws
_PACKED_SIZE = 16


def _lengths(problem: Problem, sampler: Collapsed, num_chains: int) -> Lengths:
    """Return the numbers of draws at which a run that has converged ends."""
    costly = problem.sequences.num_events * sampler.posterior.form.num_sources >= _LEAST_COSTLY
    counts = FEW_DRAWS + USUAL_DRAWS if costly else USUAL_DRAWS
    # A packed draw has about three numbers for each of a few links of a target.
    size = None if sampler.packing is None else _PACKED_SIZE * sampler.posterior.num_targets
    return until_converged(
        problem, num_chains, counts, as_draws=sampler.as_draws, size=size, gives_up=costly
    )


def fit_collapsed(
    problem: Problem,
    *,
    seed: Seed = 0,
    num_chains: int = 4,
    num_warmup: int = 200,
    num_samples: int | None = None,
    target_accept: float | None = None,
    progress: bool | None = None,
    checkpointer: Checkpointer | None = None,
) -> InferenceResult:
    """Sample the posterior, by default until the chains have converged.

    There is no step size, so `target_accept` changes nothing. Calls that were written for "nuts"
    may pass it.
    """
    if target_accept is not None and not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    sampler = Collapsed.of(problem)
    resumed = bool(checkpointer and checkpointer.resumed)
    posterior = sampler.posterior
    rng = as_generator(seed)
    # Of a resumed run's first states only the shapes matter.
    starts, tuning = initial(problem, posterior, num_chains, rng, progress, search=not resumed)
    if checkpointer and checkpointer.positions is not None:
        positions = np.asarray(sampler.as_draws(checkpointer.positions[:, None]))[:, 0]
        starts = np.array([problem.to_raw(flat) for flat in positions])
    states = [State(chain, tuning) for chain in chains_at(posterior, starts)]
    lengths = num_samples or _lengths(problem, sampler, num_chains)
    result = run_chains(
        jax.device_put(sampler),
        states,
        seed,
        num_warmup,
        lengths,
        progress,
        checkpointer,
        problem.placement,
    )
    return replace(result, draws=sampler.as_draws(np.asarray(result.draws)))
