"""A group's intensity as a weighted sum of columns, which the moves of single links change.

Each link is a column. So is the free part of the baseline, whose weight starts at 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.inference.mcmc.network.collapsed.link_prior import LinkPrior
from hawkes_ppl.inference.mcmc.network.collapsed.priors import gamma_log_density
from hawkes_ppl.inference.mcmc.network.collapsed.state import EMPTY, Chain, Slots, Sums, in_slot
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.source_sums import Source
from hawkes_ppl.numerics.target_blocks import AtEvents, ByTarget, TargetEvents

Accepted = Bool[Array, " target"]


class Link(NamedTuple):
    """One link of each target, or none where its source is empty."""

    source: Source
    branching: ByTarget
    kernel: Float[Array, "target parameter"]
    at_events: AtEvents
    integral: ByTarget


class Columns(NamedTuple):
    """What the moves change."""

    slots: Slots
    sums: Sums
    baseline_weight: ByTarget
    intensity: AtEvents

    def link(self, targets: TargetEvents, slot: Int[Array, " target"], is_there: Array) -> Link:
        """Read one slot of each target. A link that is not there has the weight 0."""
        return Link(
            source=jnp.where(is_there, in_slot(self.slots.source, slot), EMPTY),
            branching=jnp.where(is_there, in_slot(self.slots.branching, slot), 0),
            kernel=in_slot(self.slots.kernel, slot),
            at_events=take(self.sums.at_events, *targets.index_of(slot)),
            integral=in_slot(self.sums.integral, slot),
        )

    def with_link(
        self, targets: TargetEvents, slot: Int[Array, " target"], link: Link, accepted: Accepted
    ) -> "Columns":
        """Put a link into one slot of each target that has accepted it. The intensity stays."""
        slots = self.slots
        changes = (np.arange(slots.capacity) == slot[:, None]) & accepted[:, None]
        # An index beyond the end writes nothing.
        index = targets.index_of(jnp.where(accepted, slot, slots.capacity))
        return self._replace(
            slots=Slots(
                jnp.where(changes, link.source[:, None], slots.source),
                jnp.where(changes, link.branching[:, None], slots.branching),
                jnp.where(changes[..., None], link.kernel[:, None], slots.kernel),
            ),
            sums=Sums(
                self.sums.at_events.at[index].set(link.at_events, mode="drop"),
                jnp.where(changes, link.integral[:, None], self.sums.integral),
            ),
        )

    def with_intensity(
        self, targets: TargetEvents, intensity: AtEvents, accepted: Accepted
    ) -> "Columns":
        """Replace the intensity of the targets that have accepted a move."""
        return self._replace(
            intensity=jnp.where(targets.spread(accepted), intensity, self.intensity)
        )


class BaselineColumn(NamedTuple):
    """The free part of the baseline, and the prior of its weight.

    With n free cells, that prior has the Jacobian weight^(n − 1) of scaling them together.

    Attributes:
        shape, rate: Of a gamma distribution near that prior, which is exact under gamma priors.
    """

    prior: LinkPrior
    is_free: Bool[Array, "target cell"]
    at_events: AtEvents
    integral: ByTarget
    shape: ByTarget
    rate: ByTarget

    @classmethod
    def of(cls, prior: LinkPrior) -> "BaselineColumn":
        """Describe the baseline of the prior's chain."""
        posterior = prior.posterior
        is_free = take(posterior.priors.is_free, posterior.places.baseline)
        at_events, integral = posterior.baseline(prior.chain, is_free)
        shape, rate = prior.gamma_form(posterior.places.baseline)
        return cls(
            prior,
            is_free,
            at_events,
            integral,
            shape=jnp.sum(shape * is_free, axis=1),
            rate=jnp.sum(rate * prior.chain.baseline * is_free, axis=1),
        )

    def scaled(self, weight: ByTarget) -> Chain:
        """Return the prior's chain with the baseline at some weight."""
        chain = self.prior.chain
        return chain._replace(baseline=chain.baseline * jnp.where(self.is_free, weight[:, None], 1))

    def log_prob(self, weight: ByTarget) -> ByTarget:
        """Return the weight's log prior density, up to a constant."""
        num_free = self.is_free.sum(axis=1)
        if self.prior.forms is None:
            density = gamma_log_density(weight, self.shape, self.rate)
        else:
            density = self.prior.of_baselines(self.scaled(weight))
            density += (num_free - 1) * jnp.log(weight)
        return jnp.where(num_free > 0, density, 0)
