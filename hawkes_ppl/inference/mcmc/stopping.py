"""When chains that choose their own length have converged."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from hawkes_ppl.inference.mcmc.diagnostics import diagnose, r_hat_limit
from hawkes_ppl.inference.mcmc.driver import Convergence, Lengths
from hawkes_ppl.inference.mixtures import identified
from hawkes_ppl.inference.packed_draws import Draws
from hawkes_ppl.inference.problem import Problem

USUAL_DRAWS = (1000, 1250, 1500, 2000, 2500, 3000, 4000, 5000, 6000, 8000)
FEW_DRAWS = (150, 200, 300, 400, 500, 600, 800)  # to begin with, where a draw is costly
_MOST_ENTRIES = 1 << 26  # of all draws of all chains
_HOPELESS = 0.25  # of the effective draws that are needed, if the longest run would give no more


def until_converged(
    problem: Problem,
    num_chains: int,
    counts: tuple[int, ...],
    *,
    as_draws: Callable[[np.ndarray], Draws] = np.asarray,
    size: int | None = None,
    gives_up: bool = False,
) -> Lengths:
    """Return the numbers of draws at which a run that has converged ends, as far as they fit.

    Args:
        as_draws: Reads what the sampler has recorded.
        size: Of one recorded draw, if that is not the flat vector.
        gives_up: Whether a run also ends once it is clear that the longest would not converge.
    """
    most = max(
        _MOST_ENTRIES // (num_chains * (size or len(problem.free))), USUAL_DRAWS[0], counts[0]
    )
    counts = tuple(count for count in counts if count <= most)

    def check(recorded: Float[np.ndarray, "chain draw entry"]) -> Convergence:
        reached = convergence(problem, as_draws(recorded))
        done = recorded.shape[1]
        is_hopeless = reached.ess * USUAL_DRAWS[-1] / done < _HOPELESS * reached.needed_ess
        return reached._replace(is_hopeless=gives_up and is_hopeless)

    return Lengths(counts, check)


def convergence(problem: Problem, draws: Draws) -> Convergence:
    """Return the entries' worst R-hat and effective sample size. It stops at some that fail."""
    if invariants := problem.capabilities.invariants:
        quantities = invariants(problem.layout.unflatten(draws)).values()
        values = np.stack([values for values in quantities if np.ptp(values)], axis=-1)
    else:
        judged, _, further = identified(problem, draws)
        values = np.dstack([draws[..., judged & (problem.free | problem.implied)], further])

    # The entries whose chains disagree most are the likeliest to fail, so they go first.
    disagreement = values.mean(axis=1).var(axis=0) / np.maximum(values.var(axis=(0, 1)), 1e-300)
    worst = Convergence(1.0, np.inf, 100 * max(len(values), 4), r_hat_limit(values.shape[2]))
    for entries in np.split(np.argsort(-disagreement), [16, 128]):
        table = diagnose(values[..., entries], sparse=problem.has_spike)
        sizes = np.fmin(table["ess_bulk"], 2 * table["ess_tail"])
        worst = worst._replace(
            r_hat=float(np.fmax.reduce(table["r_hat"], initial=worst.r_hat)),
            ess=float(np.fmin.reduce(sizes, initial=worst.ess)),
        )
        if not worst.is_reached:
            break
    return worst
