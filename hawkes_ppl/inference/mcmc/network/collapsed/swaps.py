"""The proposal that two links of a target exchange their kernels and their expected counts.

A drift in the rate passes for a slow link from any source that drifts too. Each such source then
gives the posterior a mode, and moves of single links pass between those only rarely.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hawkes_ppl.inference.mcmc.network.collapsed.posterior import (
    ByTarget,
    Flat,
    LinkPosterior,
    Position,
    Sums,
)
from hawkes_ppl.numerics.indices import take

Order = Int[Any, "source target"]  # the link whose parameters each one takes


def possible(posterior: LinkPosterior) -> bool:
    """Return whether a target has several links with their own kernels and branching ratios."""
    form = posterior.form
    return form.own_kernels and form.free_branching and form.num_sources > 1


def unchanged(posterior: LinkPosterior) -> Order:
    """Return the order that swaps nothing."""
    shape = (posterior.form.num_sources, posterior.num_targets)
    return jnp.broadcast_to(np.arange(shape[0], dtype=np.int32)[:, None], shape)


def _entries(posterior: LinkPosterior) -> Int[Array, "parameter+1 source target"]:
    return jnp.concatenate([posterior.places.branching[None], posterior.places.kernel]).mT


def choose(
    posterior: LinkPosterior,
    kernel_prior: Float[Array, "2 parameter target source"],
    position: Position,
    coordinates: Flat,
    uniform: Float[Array, "2 target"],
) -> Order:
    """Choose one link by its expected count and how unusual its time scale is, and any other.

    The swap takes those weights along, so the reverse swap has the same probability.
    """
    order = unchanged(posterior)
    all_targets = np.arange(posterior.num_targets)
    unused = np.array([stop for _, stop in posterior.form.odds], int)  # each range's last entry
    free = jnp.delete(take(posterior.priors.free, _entries(posterior)), unused, 0).all(axis=0)
    distance = take(coordinates, posterior.places.kernel[0].T) - kernel_prior[0, 0].mean()
    counts = posterior.branching(position.flat) * position.sums.integral[:-1]
    weights = np.tri(len(order), dtype=counts.dtype)[..., None] * (free * counts * distance**2)
    cumulative = weights.sum(axis=1)
    first = jnp.sum(cumulative[:-1] <= uniform[0] * cumulative[-1], axis=0, dtype=jnp.int32)
    second = (first + 1 + (uniform[1] * (len(order) - 1)).astype(jnp.int32)) % len(order)
    swapped = jnp.where(order == first, second, jnp.where(order == second, first, order))
    sound = take(free, first, all_targets) & take(free, second, all_targets) & (cumulative[-1] > 0)
    return jnp.where(sound, swapped, order)


def swap(posterior: LinkPosterior, flat: Flat, order: Order) -> Flat:
    """Exchange the links' parameters."""
    at = _entries(posterior)
    return flat.at[at].set(take(flat, take(at, ..., order, np.arange(posterior.num_targets))))


def keep_counts(
    posterior: LinkPosterior, flat: Flat, order: Order, old: Sums, new: Sums
) -> tuple[Flat, ByTarget]:
    """Scale each swapped branching ratio to its former expected count. Return the log Jacobian."""
    scaled = (order != unchanged(posterior)) & (posterior.branching(flat) > 0)
    before = take(old.integral, order, np.arange(posterior.num_targets))
    factors = jnp.where(scaled, before / new.integral[:-1], 1)
    return flat.at[posterior.places.branching].multiply(factors.T), jnp.log(factors).sum(axis=0)
