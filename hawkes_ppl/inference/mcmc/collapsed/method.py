"""The method "collapsed": the sampler on the chain driver, until its chains have converged."""

from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from hawkes_ppl.inference.mcmc.collapsed.initial import initial
from hawkes_ppl.inference.mcmc.collapsed.posterior import LinkPosterior
from hawkes_ppl.inference.mcmc.collapsed.sampler import Collapsed, first_state
from hawkes_ppl.inference.mcmc.diagnostics import diagnose
from hawkes_ppl.inference.mcmc.driver import Lengths, run_chains
from hawkes_ppl.inference.mixtures import identified
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.numerics.precision import Seed, as_generator

_USUAL_DRAWS = (1000, 1250, 1500, 2000, 2500, 3000, 4000, 5000, 6000, 8000)
_MOST_ENTRIES = 1 << 26  # of all draws of all chains that choose their own length
_LEAST_COSTLY = 20_000  # events × sources, from which a run starts with fewer draws


def _converged(problem: Problem, draws: Float[np.ndarray, "chain draw flat"]) -> bool:
    judged, _, further = identified(problem, draws)
    judged = np.append(judged & (problem.free | problem.implied), np.ones(further.shape[2], bool))
    draws = np.concatenate([draws, further], axis=2) if further.size else draws

    def pass_all(entries: np.ndarray) -> bool:
        found = diagnose(draws[..., entries], sparse=problem.capabilities.spike_and_slab)
        sizes = np.fmin(found["ess_bulk"], 2 * found["ess_tail"])
        return not (np.any(found["r_hat"] >= 1.01) or np.any(sizes < 100 * max(len(draws), 4)))

    # The entries whose chains disagree most are the likeliest to fail, so they go first.
    free = np.flatnonzero(judged)
    disagreement = draws.mean(axis=1).var(axis=0) / np.maximum(draws.var(axis=(0, 1)), 1e-300)
    order = free[np.argsort(-disagreement[free])]
    return all(pass_all(entries) for entries in np.split(order, [16, 128]))


def _lengths(problem: Problem, posterior: LinkPosterior, num_chains: int) -> Lengths:
    """Return the numbers of draws at which a run that has converged ends."""
    costly = problem.sequences.num_events * posterior.form.num_sources >= _LEAST_COSTLY
    most = max(_MOST_ENTRIES // (num_chains * len(problem.free)), _USUAL_DRAWS[0])
    counts = (150, 200, 300, 400, 500, 600, 800) * costly + _USUAL_DRAWS
    return Lengths(tuple(n for n in counts if n <= most), partial(_converged, problem))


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
    sampler, resumed = Collapsed.of(problem), bool(checkpointer and checkpointer.resumed)
    posterior, rng = sampler.posterior, as_generator(seed)
    # Of a resumed run's first states only the shapes matter.
    starts, tuning = initial(problem, posterior, num_chains, rng, progress, search=not resumed)
    states = [first_state(flat, tuning, posterior.num_targets) for flat in starts]
    lengths = num_samples or _lengths(problem, posterior, num_chains)
    sampler = jax.device_put(sampler)
    return run_chains(
        sampler, states, seed, num_warmup, lengths, progress, checkpointer, problem.placement
    )
