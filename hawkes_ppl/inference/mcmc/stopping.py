"""When chains that choose their own length have converged."""

from functools import partial

import numpy as np
from jaxtyping import Float

from hawkes_ppl.inference.mcmc.diagnostics import diagnose, r_hat_limit
from hawkes_ppl.inference.mcmc.driver import Convergence, Lengths
from hawkes_ppl.inference.mixtures import identified
from hawkes_ppl.inference.problem import Problem

USUAL_DRAWS = (1000, 1250, 1500, 2000, 2500, 3000, 4000, 5000, 6000, 8000)
FEW_DRAWS = (150, 200, 300, 400, 500, 600, 800)  # to begin with, where a draw is costly
_MOST_ENTRIES = 1 << 26  # of all draws of all chains


def until_converged(problem: Problem, num_chains: int, counts: tuple[int, ...]) -> Lengths:
    """Return the numbers of draws at which a run that has converged ends, as far as they fit."""
    most = max(_MOST_ENTRIES // (num_chains * len(problem.free)), USUAL_DRAWS[0], counts[0])
    return Lengths(tuple(count for count in counts if count <= most), partial(convergence, problem))


def convergence(problem: Problem, draws: Float[np.ndarray, "chain draw flat"]) -> Convergence:
    """Return the entries' worst R-hat and effective sample size. It stops at some that fail."""
    judged, _, further = identified(problem, draws)
    if invariants := problem.capabilities.invariants:
        quantities = invariants(problem.layout.unflatten(draws)).values()
        judged = np.zeros_like(judged)
        further = np.stack([values for values in quantities if np.ptp(values)], axis=-1)
    judged = np.append(judged & (problem.free | problem.implied), np.ones(further.shape[2], bool))
    draws = np.concatenate([draws, further], axis=2) if further.size else draws

    # The entries whose chains disagree most are the likeliest to fail, so they go first.
    free = np.flatnonzero(judged)
    draws = draws[..., free]
    disagreement = draws.mean(axis=1).var(axis=0) / np.maximum(draws.var(axis=(0, 1)), 1e-300)
    order = np.argsort(-disagreement)
    worst = Convergence(
        r_hat=1.0,
        ess=np.inf,
        needed_ess=100 * max(len(draws), 4),
        r_hat_limit=r_hat_limit(len(free)),
    )
    for entries in np.split(order, [16, 128]):
        table = diagnose(draws[..., entries], sparse=problem.has_spike)
        sizes = np.fmin(table["ess_bulk"], 2 * table["ess_tail"])
        worst = worst._replace(
            r_hat=float(np.fmax.reduce(table["r_hat"], initial=worst.r_hat)),
            ess=float(np.fmin.reduce(sizes, initial=worst.ess)),
        )
        if not worst.is_reached:
            break
    return worst
