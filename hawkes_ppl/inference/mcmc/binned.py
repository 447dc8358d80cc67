"""The method "binned": the posterior under an approximate likelihood of large counts."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax

from hawkes_ppl.inference.mcmc.independence import fit_imh
from hawkes_ppl.inference.mcmc.nuts import fit_nuts
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.models.capabilities import Capabilities
from hawkes_ppl.numerics.precision import Seed

_MOST_FOR_IMH = 12  # free entries


def binned_problem(problem: Problem) -> Problem:
    """Return the problem with that likelihood, in which nothing is latent."""
    terms, data = problem.capabilities.rounding.binned()  # type: ignore[union-attr]
    own = problem.fixing(problem.fixed)
    own.approximation, own.data, own.has_missing = terms, jax.device_put(data), False
    own.layout, own.capabilities = problem.layout._replace(coupled=True), Capabilities()
    own.slots, own.num_shared = own.layout.slots()
    return own


def fit_binned(
    problem: Problem,
    *,
    seed: Seed = 0,
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int = 1000,
    progress: bool | None = None,
    checkpointer: Checkpointer | None = None,
) -> InferenceResult:
    """Sample by independence Metropolis-Hastings, or by NUTS if there are many parameters."""
    few = problem.free.sum() <= _MOST_FOR_IMH
    warmup = (10 if few else 400) if num_warmup is None else num_warmup
    options: dict[str, Any] = {"seed": seed, "num_chains": num_chains, "num_warmup": warmup}
    options |= {"num_samples": num_samples, "progress": progress, "checkpointer": checkpointer}
    engine: Any = (
        partial(fit_imh, num_components=5) if few else partial(fit_nuts, target_accept=0.95)
    )
    return replace(engine(binned_problem(problem), **options), settings={"num_warmup": warmup})
