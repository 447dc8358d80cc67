"""The priors of the links and the baselines, given a chain's hyperparameters."""

from math import lgamma
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.inference.mcmc.network.collapsed.posterior import LinkPosterior, Sources
from hawkes_ppl.inference.mcmc.network.collapsed.state import Chain
from hawkes_ppl.inference.mcmc.network.hyperparameters import PresentLinks
from hawkes_ppl.models.links import BRANCHING, DENSITY
from hawkes_ppl.numerics.fast_math import uniform_stream
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.target_blocks import ByTarget

PerLink = Float[Array, "target *links"]
Kernels = Float[Array, "target *links parameter"]

_OUT_OF_ORDER = -30.0  # the log prior weight of a mixture whose components are not sorted


class LinkPrior(NamedTuple):
    """The densities of some links of each target. They are normalised, since links come and go.

    Attributes:
        chain: Its hyperparameters and its `others` are all that is read.
        forms: The shape and rate of a gamma distribution near each prior, unless all are such.
    """

    posterior: LinkPosterior
    chain: Chain
    forms: Float[Array, "2 flat+1"] | None = None

    def _is_self(self, source: Sources) -> Bool[Array, "target *links"]:
        return self.posterior.of_links(self.posterior.places.is_self, source)

    def is_free(self, source: Sources) -> Bool[Array, "target *links"]:
        """Return which links have a free branching ratio."""
        return take(self.posterior.priors.is_free, self.posterior.branching_index(source))

    def log_odds(self, source: Sources) -> PerLink:
        """Return the log odds that links are present; 0 for those that are always there."""
        form = self.posterior.form
        if not form.has_spike:
            return jnp.zeros(source.shape, self.chain.baseline.dtype)
        if form.has_density:
            return jnp.where(self.is_free(source), logit(self.chain.others[DENSITY]), 0)
        cross, own = self.chain.learned.log_odds
        return jnp.where(self.is_free(source), jnp.where(self._is_self(source), own, cross), 0)

    def of_branching(self, source: Sources, branching: PerLink) -> PerLink:
        """Return the log-density of the branching ratios of present links; 0 for fixed ones."""
        network = self.posterior.network
        index = self.posterior.branching_index(source)
        densities = self.posterior.priors.log_prob([BRANCHING], index, branching)
        if network is None or not network.learns_slab:
            return densities
        log_ratio = network.slab_log_ratio(self.chain.learned, branching, self._is_self(source))
        return densities + jnp.where(self.is_free(source), log_ratio, 0)

    def gamma_form(self, index: Array) -> tuple[Array, Array]:
        """Return the shape and rate of a gamma distribution near the priors of some entries."""
        priors = self.posterior.priors
        shape, rate = (priors.shape, priors.rate) if self.forms is None else self.forms
        return take(shape, index), take(rate, index)

    def branching_form(self, source: Sources, branching: PerLink) -> tuple[PerLink, PerLink]:
        """Return a gamma distribution that is near the links' prior around some values."""
        network = self.posterior.network
        shape, rate = self.gamma_form(self.posterior.branching_index(source))
        if network is None or not network.learns_slab:
            return shape, rate
        return shape, network.slab_rate(self.chain.learned, branching, self._is_self(source))

    def of_kernels(self, source: Sources, kernel: Kernels) -> PerLink:
        """Return the log-density of the links' kernels, in their coordinates."""
        posterior = self.posterior
        priors = posterior.priors
        form = posterior.form
        network = posterior.network
        index = posterior.kernel_index(source)
        is_free = take(priors.is_free, index)
        bounds = priors.bounds.at(index)
        pooled = network.pooled if network else (False,) * len(form.kernel_names)
        densities = jnp.zeros_like(kernel)
        if not all(pooled):
            names = [name for name, x in zip(form.kernel_names, pooled, strict=True) if not x]
            densities = priors.log_prob(names, index, kernel) + bounds.log_jacobian(kernel)
        if network is not None and any(pooled):
            shared = network.kernel_log_density(self.chain.learned, bounds.unconstrain(kernel))
            densities = jnp.where(np.array(pooled), shared, densities)
        total = jnp.where(is_free, densities, 0).sum(axis=-1)
        if form.increasing is None:
            return total
        # Proposals can then learn one labelling. The sorted draws stay exact.
        low, high = form.increasing
        out_of_order = jnp.any(jnp.diff(kernel[..., low:high]) < 0, axis=-1)
        weight = jnp.where(out_of_order, _OUT_OF_ORDER, lgamma(high - low + 1))
        return total + jnp.where(is_free[..., low], weight, 0)

    def of_links(self, source: Sources, branching: PerLink, kernel: Kernels) -> PerLink:
        """Return the log of the links' prior odds and densities, but for any shared kernel's."""
        total = self.log_odds(source) + self.of_branching(source, branching)
        if not self.posterior.form.own_kernels:
            return total
        return total + self.of_kernels(source, kernel)

    def of_baselines(self, chain: Chain) -> ByTarget:
        """Return the log-density of each target's baseline and coefficients."""
        priors = self.posterior.priors
        places = self.posterior.places
        total = priors.log_prob(["baseline"], places.baseline, chain.baseline).sum(axis=1)
        if chain.coefficients is None:
            return total
        of_coefficients = priors.log_prob(["coefficients"], places.coefficients, chain.coefficients)
        return total + of_coefficients.sum(axis=1)

    def of_targets(self, chain: Chain) -> ByTarget:
        """Return the log-density of all that a target's intensity has, with kernels as coordinates.

        The first target has a kernel that all share.
        """
        slots = chain.slots
        form = self.posterior.form
        total = self.of_baselines(chain)
        total += self.of_links(slots.source, slots.branching, slots.kernel).sum(axis=1)
        if not form.shared_kernels:
            return total
        owns_kernel = np.arange(len(total)) < len(self.posterior.places.kernel)
        return total + self.of_kernels(jnp.asarray(owns_kernel - 1), slots.kernel[:, 0])

    def present_links(self) -> PresentLinks:
        """Return the chain's links as the hyperparameters see them."""
        posterior = self.posterior
        slots = self.chain.slots
        index = posterior.kernel_index(slots.source)
        is_pooled = take(posterior.priors.is_free, index)
        coordinates = posterior.priors.bounds.at(index).unconstrain(slots.kernel)
        return PresentLinks(
            branching=slots.branching,
            is_self=self._is_self(slots.source),
            is_drawn=self.is_free(slots.source),
            coordinates=jnp.where(is_pooled, coordinates, 0),
            is_pooled=is_pooled,
        )

    def draw_kernels(self, key: PRNGKeyArray) -> Float[Array, "target source parameter"]:
        """Draw a kernel for every link from its prior, which is the posterior of an absent one."""
        posterior = self.posterior
        priors = posterior.priors
        network = posterior.network
        at = posterior.places.kernel
        kernels = posterior.usual_kernels()
        names = np.array(posterior.form.kernel_names)
        pooled = np.array(network.pooled if network else np.zeros(len(names), bool))
        places = priors.layout.unflatten(np.arange(priors.nowhere))
        for number, name in enumerate(posterior.form.absent_kernels):
            if name in names[pooled]:
                continue
            drawn = priors.draw(jax.random.fold_in(key, number), name).ravel()
            in_kernels = drawn.at[at - places[name].flat[0]].get(mode="clip")
            kernels = jnp.where(names == name, in_kernels, kernels)
        if network is not None and pooled.any():
            uniform = uniform_stream(key, 0, (2, *at.shape))
            coordinates = network.draw_kernels(self.chain.learned, uniform)
            kernels = jnp.where(pooled, priors.bounds.at(at).constrain(coordinates), kernels)
        if posterior.form.increasing:  # the prior keeps a mixture's components in order
            ordered = slice(*posterior.form.increasing)
            kernels = kernels.at[..., ordered].set(jnp.sort(kernels[..., ordered]))
        return kernels
