"""The joint posterior of the parameters, the links' switches and any latent times."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from hawkes_ppl.inference.mcmc.network.augmented.entries import Switches
from hawkes_ppl.inference.mcmc.network.entrywise_prior import EntrywisePrior, ShrinkageState
from hawkes_ppl.inference.prior_dict import PriorDict
from hawkes_ppl.inference.transforms import Posterior
from hawkes_ppl.models.capabilities.rounding import AugmentationSteps
from hawkes_ppl.models.capabilities.structure import Data
from hawkes_ppl.models.links import BRANCHING, DENSITY
from hawkes_ppl.models.parameters import Params

Present = Bool[Array, "*links"]


class Chain(NamedTuple):
    """Where one chain stands.

    Attributes:
        present: The switches, under the spike-and-slab prior.
        latent: With rounded times, the latent variables in the form that the next move takes.
    """

    position: Float[Array, " free"]
    present: Present | None
    latent: PyTree
    shrinkage: ShrinkageState | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AugmentedPosterior:
    """An absent link keeps values from its prior, with which it may come back.

    That is the form of Kuo and Mallick (1998). With k of n free switches on, the density is

        prior(position) · link_density^k · (1 − link_density)^(n − k) · likelihood,

    where the likelihood has the branching ratio 0 for each absent link.

    Attributes:
        steps, data: The model's steps for latent times, and their data; None for exact times.
        shrinkage: With it the priors depend on a chain's state, and are those of `given`.
        learned_density: Of the links, where `given` has taken it from such a state.
    """

    posterior: Posterior
    switches: Switches | None
    steps: AugmentationSteps | None = field(default=None, metadata={"static": True})
    data: Data = None
    shrinkage: EntrywisePrior | None = None
    learned_density: Float[Array, "*links"] | None = None

    def given(self, chain: Chain) -> "AugmentedPosterior":
        """Return the posterior given a chain's hyperparameters and outliers, if it has any."""
        if self.shrinkage is None or chain.shrinkage is None:
            return self
        priors = PriorDict(self.posterior.priors | self.shrinkage.distributions(chain.shrinkage))
        return replace(
            self,
            posterior=replace(self.posterior, priors=priors),
            learned_density=self.shrinkage.link_density(chain.shrinkage),
        )

    def link_density(self, params: Params) -> Float[Array, "*#links"]:
        """Return the prior probability that a link is present."""
        return params[DENSITY] if self.learned_density is None else self.learned_density

    def parameters(
        self, position: Float[Array, " free"], present: Present | None
    ) -> tuple[Params, Float[Array, ""]]:
        """Return the parameters, and the log prior density of the position and the switches."""
        flat, log_prior = self.posterior.constrain(position)
        params = self.posterior.layout.unflatten(flat)
        if present is None or self.switches is None:
            return params, log_prior
        density = self.link_density(params)
        log_probability = jnp.where(present, jnp.log(density), jnp.log1p(-density))
        log_prior += jnp.sum(log_probability * self.switches.is_free)
        is_present = present.ravel()[self.switches.of_link]
        return params | {BRANCHING: params[BRANCHING] * is_present}, log_prior

    def params_of(self, chain: Chain) -> Params:
        """Return the parameters that a chain stands at."""
        params, _ = self.given(chain).parameters(chain.position, chain.present)
        return params

    def flat_parameters(self, chain: Chain) -> Float[Array, " flat"]:
        """Return the parameters that a chain stands at, as one vector."""
        return self.posterior.layout.flatten(self.params_of(chain), jnp)

    def log_likelihood(self, params: Params, latent: PyTree) -> Float[Array, " terms"]:
        """Return the terms of the log-likelihood, given any latent times."""
        if self.steps is not None:
            return self.steps.log_likelihood(params, latent, self.data)
        flat = self.posterior.layout.flatten(params, jnp)
        return self.posterior.likelihood.terms(flat, self.posterior.data)

    def is_in_use(self, present: Present | None) -> Bool[ArrayLike, " #free"]:
        """Return which entries the likelihood may depend on: all but those of absent links."""
        if present is None or self.switches is None:
            return True
        return jnp.append(present.ravel(), True)[self.switches.of_entry]
