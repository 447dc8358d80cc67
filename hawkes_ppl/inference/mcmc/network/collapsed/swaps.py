"""The move in which two sources of a target exchange their kernels and their expected counts.

A drift in the rate passes for a slow link from any source that drifts too. Each such source then
gives the posterior a mode, and moves of single links pass between those only rarely. If one of
the two links is absent, the other moves to its source.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_ppl.inference.mcmc.network.collapsed.columns import Accepted, Columns, Link
from hawkes_ppl.inference.mcmc.network.collapsed.layout import StaticConfig
from hawkes_ppl.inference.mcmc.network.collapsed.link_prior import LinkPrior
from hawkes_ppl.inference.mcmc.network.collapsed.proposals import choose
from hawkes_ppl.inference.mcmc.network.collapsed.state import EMPTY
from hawkes_ppl.inference.mcmc.network.collapsed.tuning import LinkTuning
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.source_sums import Source

NUM_UNIFORMS = 3
_USUAL = 0.1  # the weight of a link at the centre of its prior, beside its squared distance


def possible(form: StaticConfig) -> bool:
    """Return whether a swap could change anything."""
    return form.free_branching and form.num_sources > 1 and (form.own_kernels or form.has_spike)


def _first_slot(prior: LinkPrior, columns: Columns, uniform: Array) -> Int[Array, " target"]:
    """Choose a link by its expected count and by how unusual its time scale is."""
    posterior = prior.posterior
    slots = columns.slots
    index = posterior.kernel_index(slots.source)[..., 0]
    centre = posterior.kernel_moments[0, ..., 0].mean()
    if posterior.network is not None and posterior.network.pooled[0]:
        centre = prior.chain.hyperparameters.centre[0]
    distance = posterior.priors.bounds.at(index).unconstrain(slots.kernel[..., 0]) - centre
    distance = jnp.where(take(posterior.priors.is_free, index), distance, 0)
    children = slots.branching * columns.sums.integral * prior.is_free(slots.source)
    return choose(children * (_USUAL + distance**2), uniform)


def _kernel_at(prior: LinkPrior, link: Link, source: Source) -> Float[Array, "target parameter"]:
    """Return a link's kernel as another source takes it over, whose fixed entries stay."""
    priors = prior.posterior.priors
    index = prior.posterior.kernel_index(source)
    is_fixed = ~take(priors.is_free, index) & (source[:, None] != EMPTY)
    return jnp.where(is_fixed, take(priors.fixed, index), link.kernel)


def _log_prior(prior: LinkPrior, *links: Link) -> Array:
    """Return the log prior of some links, with the density of their kernels' own values."""
    posterior = prior.posterior
    sources = jnp.stack([link.source for link in links], axis=1)
    weights = jnp.stack([link.branching for link in links], axis=1)
    kernels = jnp.stack([link.kernel for link in links], axis=1)
    total = prior.of_links(sources, weights, kernels).sum(axis=1)
    if not posterior.form.own_kernels:
        return total
    index = posterior.kernel_index(sources)
    jacobians = posterior.priors.bounds.at(index).log_jacobian(kernels)
    return total - jnp.where(take(posterior.priors.is_free, index), jacobians, 0).sum(axis=(1, 2))


def swap(
    prior: LinkPrior, tuning: LinkTuning, columns: Columns, uniform: Float[Array, "3 target"]
) -> tuple[Columns, Accepted, Accepted]:
    """Swap two links of each target. Return which targets accepted that, and which tried it.

    The first link, from the source a, is chosen by weights that the swap takes along. The second
    source b is chosen in proportion to `birth`. A link whose kernel sums have the integral I, and
    then I′, has its branching ratio multiplied by I/I′. So the compensator stays, and the ratio is

        Π(λ′/λ) × prior′/prior × Π(I/I′) × birth(a)/birth(b)
    """
    posterior = prior.posterior
    targets = posterior.targets
    first_uniform, second_uniform, acceptance_uniform = uniform
    first_slot = _first_slot(prior, columns, first_uniform)
    first = columns.link(targets, first_slot, posterior.is_real)
    other_source = choose(take(tuning.birth, posterior.target_numbers), second_uniform)
    second_slot, both_present = columns.slots.find(other_source)
    second = columns.link(targets, second_slot, both_present)

    free_entries = [take(posterior.priors.is_free, posterior.kernel_index(x)) for x in (first.source, other_source)]
    is_tried = prior.is_free(first.source) & prior.is_free(other_source)
    is_tried &= (first.source != other_source) & jnp.all(jnp.equal(*free_entries), axis=1)
    is_tried &= (first.branching * first.integral > 0) & (~both_present | (second.integral > 0))

    sources = jnp.stack(
        [jnp.where(is_tried, other_source, EMPTY), jnp.where(is_tried & both_present, first.source, EMPTY)]
    )
    kernels = jnp.stack([_kernel_at(prior, first, sources[0]), _kernel_at(prior, second, sources[1])])
    at_events, integrals = lax.map(lambda link: posterior.link(*link), (sources, kernels))
    factors = jnp.where(sources == EMPTY, 1, jnp.stack([first.integral, second.integral]) / integrals)
    new_first, new_second = (
        Link(sources[k], link.branching * factors[k], kernels[k], at_events[k], integrals[k])
        for k, link in enumerate((first, second))
    )

    def excitation(*links: Link) -> Array:
        return sum(targets.spread(link.branching) * link.at_events for link in links)

    intensity = columns.intensity - excitation(first, second) + excitation(new_first, new_second)
    log_ratio = targets.total_log(intensity / columns.intensity) + jnp.log(factors).sum(axis=0)
    log_ratio += _log_prior(prior, new_first, new_second) - _log_prior(prior, first, second)
    log_ratio += jnp.log(posterior.of_links(tuning.birth, first.source))
    log_ratio -= jnp.log(posterior.of_links(tuning.birth, other_source))
    accepted = is_tried & jnp.isfinite(factors).all(axis=0) & (jnp.log(acceptance_uniform) < log_ratio)

    # Where both links are present, each source keeps its slot.
    destination = jnp.where(both_present, second_slot, first_slot)
    columns = columns.with_link(targets, first_slot, new_second, accepted & both_present)
    columns = columns.with_link(targets, destination, new_first, accepted)
    return columns.with_intensity(targets, intensity, accepted), accepted, is_tried
