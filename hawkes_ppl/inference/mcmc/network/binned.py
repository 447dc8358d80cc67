"""The method "binned": the posterior under an approximate likelihood of large counts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from hawkes_ppl.inference.mcmc.independence import fit_imh
from hawkes_ppl.inference.mcmc.nuts import fit_nuts
from hawkes_ppl.inference.prior_dict import PriorDict
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.models.capabilities.engines import ForEngines
from hawkes_ppl.models.capabilities.record import Capabilities
from hawkes_ppl.models.capabilities.structure import Data
from hawkes_ppl.models.links import BRANCHING
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.raw_values import RawValues
from hawkes_ppl.numerics.precision import Seed

_MOST_FOR_IMH = 12  # free entries


@dataclass(frozen=True)
class _MeanRate(RawValues):
    """The baseline as the mean rate that it leads to.

    Large counts determine that rate very closely, which bends the posterior into a thin curve.
    """

    shares: tuple[float, ...]  # of the events, by type

    def factor(self, params: Params, free: Params, xp: ModuleType) -> Any:
        """Return about the share of each type's events that are immigrants, and always above 0."""
        left = 1 - params[BRANCHING] @ np.array(self.shares) / np.array(self.shares)
        left = (left + xp.hypot(left, 0.01)) / 2
        return xp.where(free[self.name].T, left, 1).T

    def from_raw(self, raw: Params, free: Params, xp: ModuleType) -> Params:
        return {self.name: raw[self.name] * self.factor(raw, free, xp)}

    def to_raw(self, params: Params, free: Params, xp: ModuleType) -> Params:
        return {self.name: params[self.name] / self.factor(params, free, xp)}


class _CountsAndPriors(NamedTuple):
    counts: Data
    priors: PriorDict  # of the "baseline", and of its "raw" value
    free: Params


@dataclass(frozen=True)
class _WithBaselinePrior:
    """A likelihood, plus the term that swaps the raw value's prior for the baseline's.

    With baseline = factor·raw, that term is log p(baseline) + log factor − log p_raw(raw).
    """

    terms: Callable[[Params, Data], Array]
    transform: _MeanRate

    def __call__(self, params: Params, data: _CountsAndPriors) -> Array:
        baseline = params["baseline"]
        factor = self.transform.factor(params, data.free, jnp)
        prior = data.priors["baseline"]
        log_prior = jnp.where(prior.support(baseline), prior.log_prob(baseline), -jnp.inf)
        log_ratio = log_prior + jnp.log(factor) - data.priors["raw"].log_prob(baseline / factor)
        log_likelihood = self.terms(params, data.counts)
        return log_likelihood + jnp.where(data.free["baseline"], log_ratio, 0).sum()


def binned_problem(problem: Problem) -> Problem:
    """Return the problem with that likelihood, in which nothing is latent."""
    assert problem.capabilities.rounding is not None
    terms, data = problem.capabilities.rounding.binned()
    layout = problem.layout._replace(coupled=True)
    if "baseline" not in (problem.model.tied or {}):
        counts = problem.sequences.counts + 1
        transform = _MeanRate("baseline", tuple((counts / counts.sum()).tolist()))
        raw_prior = dist.LogNormal(np.log(problem.sequences.scales.mean), 5.0)
        priors = PriorDict({"baseline": problem.priors["baseline"], "raw": raw_prior})
        terms = _WithBaselinePrior(terms, transform)
        data = _CountsAndPriors(data, priors, layout.unflatten(problem.free))
        layout = layout._replace(transforms=(*layout.transforms, transform))
        problem = problem.with_raw_priors({"baseline": raw_prior})
    offered = problem.capabilities.engines
    engines = ForEngines(reverse_mode=offered.reverse_mode, nearly_normal=offered.nearly_normal)
    problem = replace(
        problem, approximation=terms, layout=layout, capabilities=Capabilities(engines)
    )
    return problem.with_data(jax.device_put(data))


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
    few = problem.free.sum() <= _MOST_FOR_IMH and not problem.capabilities.analyses.modulation
    usual_warmup = 10 if few else 400
    warmup = usual_warmup if num_warmup is None else num_warmup
    options: dict[str, Any] = {"seed": seed, "num_chains": num_chains, "num_warmup": warmup}
    options |= {"num_samples": num_samples, "progress": progress, "checkpointer": checkpointer}
    engine: Any = (
        partial(fit_imh, num_components=5) if few else partial(fit_nuts, target_accept=0.95)
    )
    return replace(engine(binned_problem(problem), **options), settings={"num_warmup": warmup})
