"""The whole posterior that the collapsed sampler's moves share."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_ppl.inference.mcmc.network.collapsed.link_prior import LinkPrior
from hawkes_ppl.inference.mcmc.network.collapsed.posterior import Flat, LinkPosterior
from hawkes_ppl.inference.mcmc.network.collapsed.state import Chain
from hawkes_ppl.inference.mcmc.sweep import Sweep
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.numerics.indices import take


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """The links' posterior, and the model's further parameters.

    Attributes:
        others, log_others, factors: What the fields of `Links` with those names describe.
    """

    posterior: LinkPosterior
    others: Sweep
    log_others: Callable[..., Array] = field(metadata={"static": True})
    factors: Callable[..., Any] | None = field(metadata={"static": True})

    @classmethod
    def of(cls, problem: Problem) -> "Target":
        """Gather a problem's arrays."""
        links = (problem.capabilities.engines.links or problem.model._lacks("collapsed sampler"))()
        others = Sweep.of(problem, None, scheme=links.others)
        return cls(LinkPosterior.of(problem, links), others, links.log_others, links.factors)

    def given(self, chain: Chain) -> LinkPosterior:
        """Return the links' posterior, in which the factors of a chain's sequences are data."""
        posterior = self.posterior
        if self.factors is None:
            return posterior
        at_events, durations, data = self.factors(
            chain.others, posterior.targets, posterior.data, self.others.data
        )
        return replace(posterior, baseline_factors=at_events, durations=durations, data=data)

    def from_raw(self, raw: Flat) -> Flat:
        """Return the parameters that some raw values stand for."""
        return self.others.layout.from_raw(raw, self.posterior.priors.free)

    def flat_parameters(self, chain: Chain) -> Flat:
        """Return the parameters that a chain stands at, with usual kernels for absent links."""
        return self.from_raw(self.posterior.raw(chain))

    def draw(self, key: PRNGKeyArray, chain: Chain) -> Flat:
        """Return those parameters, with the kernels of absent links drawn from their prior."""
        if not self.posterior.form.absent_kernels:
            return self.flat_parameters(chain)
        kernels = LinkPrior(self.posterior, chain).draw_kernels(key)
        return self.from_raw(self.posterior.raw(chain, kernels))

    def log_density(self, chain: Chain) -> Float[Array, ""]:
        """Return the log posterior density in the unconstrained coordinates, up to a constant."""
        posterior = self.posterior
        priors = posterior.priors
        network = posterior.network
        prior = LinkPrior(posterior, chain)

        def log_jacobian(index: Array, values: Array) -> Array:
            entries = priors.bounds.at(index).log_jacobian(values)
            return jnp.where(take(priors.is_free, index), entries, 0).sum()

        total = chain.log_likelihood.sum() + prior.of_targets(chain).sum()
        total += log_jacobian(posterior.places.baseline, chain.baseline)
        total += log_jacobian(posterior.branching_index(chain.slots.source), chain.slots.branching)
        if chain.coefficients is not None:
            total += log_jacobian(posterior.places.coefficients, chain.coefficients)
        places = priors.layout.unflatten(np.arange(priors.nowhere))
        for name, values in chain.others.items():
            total += priors.log_prob([name], places[name], values).sum()
            total += log_jacobian(places[name], values)
        if posterior.form.has_density:  # which `log_others` counts
            total -= prior.log_odds(chain.slots.source).sum()
        if network is not None:
            total += sum(part.sum() for part in network.log_prior(chain.learned))
        if network is not None and network.has_spike:
            total += network.log_probability_of_none(chain.learned).sum()
        params = priors.layout.unflatten(self.flat_parameters(chain))
        return total + self.log_others(params, self.others.data)
