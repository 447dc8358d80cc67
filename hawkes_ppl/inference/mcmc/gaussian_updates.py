"""The ways to update a `GaussianBlock` of a Gibbs sweep."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from hawkes_ppl.inference.mcmc.updates import Given, KernelFactory, Stats, kernel_step
from hawkes_ppl.models.gibbs_blocks import GaussianBlock
from hawkes_ppl.models.parameters import Params, normal_form
from hawkes_ppl.numerics.decayed_sums import contract
from hawkes_ppl.numerics.variates import gaussian
from hawkes_ppl.numerics.variates.gaussian import Vectors
from hawkes_ppl.numerics.variates.slice import slice_shift


def _leading(block: GaussianBlock, given: Given, vectors: Vectors) -> Array:
    return block.leading(given.params | block.unpack(vectors), *given[1:3])


def normal(key: PRNGKeyArray, block: GaussianBlock, given: Given) -> tuple[Params, Stats]:
    """Slice-sample each first entry's marginal, then draw the rest exactly, under normal priors."""
    old = block.pack(given.params)
    (slice_key, normal_key) = jax.random.split(key)
    like = block.unpack(old)
    forms = {name: normal_form(given.priors[name]) or () for name in like}
    centre, scale = (
        block.pack(
            {n: jnp.broadcast_to(forms[n][k], x.shape).astype(x.dtype) for n, x in like.items()}
        )
        for k in (0, 1)
    )
    mean, factor = gaussian.moments(*block.statistics(*given[:3]), (centre, scale), given.free, old)
    moves = given.free[..., 0]
    column = contract("...de,...e->...d", factor, factor[..., 0, :])
    variance = jnp.where(moves, column[..., 0], 1)

    def log_density(shift: Array) -> Array:
        moved = old.at[..., 0].add(shift)
        return _leading(block, given, moved) - jnp.square(moved - mean)[..., 0] / (2 * variance)

    shift, evaluations = slice_shift(slice_key, log_density, 8 * jnp.sqrt(variance), moves)
    noise = jax.random.normal(normal_key, old.shape, old.dtype)
    drawn = mean + contract("...de,...e->...d", factor, noise)
    drawn += column * ((old[..., 0] + shift - drawn[..., 0]) / variance)[..., None]
    new = block.unpack(jnp.where(given.free, drawn, old))
    return new, {"slice_evaluations": evaluations.mean()}


def _conditional(block: GaussianBlock, given: Given) -> tuple[Callable[[Vectors], Array], Vectors]:
    """Return each vector's log-density under any priors, and the negative Hessian's diagonal."""
    precision, shift = block.statistics(*given[:3])

    def log_density(vectors: Vectors) -> Array:
        priors = {
            name: jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)
            for name, value in block.unpack(vectors).items()
            for prior in [given.priors[name]]
        }
        pull = shift - contract("...de,...e->...d", precision, vectors) / 2
        entries = pull * vectors + jnp.where(given.free, block.pack(priors), 0)
        return (entries.sum(axis=-1) + _leading(block, given, vectors)).astype(vectors.dtype)

    return log_density, jnp.diagonal(precision, axis1=-2, axis2=-1)


def entry_by_entry(key: PRNGKeyArray, block: GaussianBlock, given: Given) -> tuple[Params, Stats]:
    """Slice-sample one entry of every vector at a time, which is exact under any priors."""
    (log_density, information) = _conditional(block, given)
    old = block.pack(given.params)
    widths = (8 * lax.rsqrt(information + block.pack(given.scales) ** -2)).astype(old.dtype)

    def step(vectors: Vectors, entry: Array) -> tuple[Vectors, Array]:
        shift, evaluations = slice_shift(
            jax.random.fold_in(key, entry),
            lambda shift: log_density(vectors.at[..., entry].add(shift)),
            widths[..., entry],
            given.free[..., entry],
        )
        return vectors.at[..., entry].add(shift), evaluations

    vectors, evaluations = lax.scan(step, old, jnp.arange(old.shape[-1]))
    return block.unpack(vectors), {"slice_evaluations": evaluations.sum() / len(given.places)}


def kernel(
    factory: KernelFactory, key: PRNGKeyArray, block: GaussianBlock, given: Given
) -> tuple[Params, Stats]:
    """Apply a user's kernel to the block's free entries, as one vector."""
    (log_density, _) = _conditional(block, given)
    old = block.pack(given.params)

    def spread(position: Array) -> Vectors:
        return old.ravel().at[given.places].set(position).reshape(old.shape)

    start = old.ravel()[given.places]
    position, stats = kernel_step(key, factory, lambda x: log_density(spread(x)).sum(), start)
    return block.unpack(spread(position)), stats
