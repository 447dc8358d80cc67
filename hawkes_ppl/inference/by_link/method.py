"""The method "collapsed": the sampler on the chain driver, until its chains have converged."""

from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from hawkes_ppl.inference.by_link.initial import initial
from hawkes_ppl.inference.by_link.posterior import LinkPosterior
from hawkes_ppl.inference.by_link.sampler import Collapsed, first_state
from hawkes_ppl.inference.chains import Lengths, run_chains
from hawkes_ppl.inference.diagnostics import diagnose
from hawkes_ppl.inference.keeper import Keeper
from hawkes_ppl.inference.problem import Outcome, Problem
from hawkes_ppl.numerics.precision import Seed, as_generator, as_key

_MOST_DRAWS = 8000  # of a chain that chooses its own length
_MOST_ENTRIES = 1 << 26  # of all its draws, in all chains
_LEAST_COSTLY = 150_000  # events × sources, from which a run starts with fewer draws


def _converged(problem: Problem, draws: Float[np.ndarray, "chain draw flat"]) -> bool:
    found = diagnose(draws[..., problem.free], sparse=problem.model._sparse)
    sizes = np.fmin(found["ess_bulk"], 2 * found["ess_tail"])
    return not (np.any(found["r_hat"] >= 1.01) or np.any(sizes < 100 * max(len(draws), 4)))


def _lengths(problem: Problem, posterior: LinkPosterior, num_chains: int) -> Lengths:
    """Return the numbers of draws at which a run that has converged ends."""
    costly = problem.sequences.num_events * posterior.form.num_sources >= _LEAST_COSTLY
    most = np.clip(_MOST_ENTRIES // (num_chains * len(problem.free)), 1000, _MOST_DRAWS)
    counts = (200, 300, 400, 600, 800) * costly + (1000, 1500, 2000, 3000, 4000, 6000, 8000)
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
    keeper: Keeper | None = None,
) -> Outcome:
    """Sample the posterior, by default until the chains have converged.

    There is no step size, so `target_accept` changes nothing. Calls that were written for "nuts"
    may pass it.
    """
    if target_accept is not None and not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    sampler, resumed = Collapsed.of(problem), bool(keeper and keeper.resumed)
    posterior, rng = sampler.posterior, as_generator(seed)
    # Of a resumed run's first states only the shapes matter.
    starts, tuning = initial(problem, posterior, num_chains, rng, progress, search=not resumed)
    return run_chains(
        jax.device_put(sampler),
        [first_state(flat, tuning, posterior.num_targets) for flat in starts],
        as_key(seed),
        num_warmup=num_warmup,
        num_samples=num_samples or _lengths(problem, posterior, num_chains),
        progress=progress,
        keeper=keeper,
        placement=problem.placement,
    )
