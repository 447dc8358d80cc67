"""The ways to update a `GaussianBlock` of a Gibbs sweep.

Each vector x of the block has the log-likelihood shift·x − xᵀ·precision·x/2 + leading(x₀).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from hawkes_ppl.inference.mcmc.updates import (
    SLICE_WIDTH,
    Conditioning,
    KernelFactory,
    Stats,
    kernel_step,
)
from hawkes_ppl.models.gibbs_blocks import GaussianBlock
from hawkes_ppl.models.parameters import Params, normal_form
from hawkes_ppl.numerics.decayed_sums import contract
from hawkes_ppl.numerics.variates import gaussian
from hawkes_ppl.numerics.variates.gaussian import Vectors
from hawkes_ppl.numerics.variates.slice import slice_shift


def _leading(block: GaussianBlock, conditioning: Conditioning, vectors: Vectors) -> Array:
    params = conditioning.params | block.unpack(vectors)
    return block.leading(params, conditioning.latent, conditioning.data)


def normal(
    key: PRNGKeyArray, block: GaussianBlock, conditioning: Conditioning
) -> tuple[Params, Stats]:
    """Draw each vector under normal priors.

    Without `leading`, the conditional of the free entries is N(mean, Σ), whose precision is the
    likelihood's plus the prior's. A slice-sampling step moves the first entry under its marginal,
    N(x₀; mean₀, Σ₀₀)·exp(leading(x₀)). The others are then drawn exactly given x₀, as
    z + Σ[:, 0]·(x₀ − z₀)/Σ₀₀ with z ~ N(mean, Σ).
    """
    old = block.pack(conditioning.params)
    slice_key, normal_key = jax.random.split(key)
    prior_means = {}
    prior_scales = {}
    for name, value in block.unpack(old).items():
        form = normal_form(conditioning.priors[name])
        assert form is not None
        prior_mean, prior_scale = form
        prior_means[name] = jnp.broadcast_to(prior_mean, value.shape).astype(value.dtype)
        prior_scales[name] = jnp.broadcast_to(prior_scale, value.shape).astype(value.dtype)
    prior = (block.pack(prior_means), block.pack(prior_scales))
    precision, linear_term = conditioning.evaluate(block.statistics)
    mean, factor = gaussian.moments(precision, linear_term, prior, conditioning.free, old)
    first_is_free = conditioning.free[..., 0]
    first_column = contract("...de,...e->...d", factor, factor[..., 0, :])
    variance = jnp.where(first_is_free, first_column[..., 0], 1)

    def log_density(shift: Array) -> Array:
        moved = old.at[..., 0].add(shift)
        leading = _leading(block, conditioning, moved)
        return leading - jnp.square(moved - mean)[..., 0] / (2 * variance)

    width = SLICE_WIDTH * jnp.sqrt(variance)
    shift, evaluations = slice_shift(slice_key, log_density, width, first_is_free)
    noise = jax.random.normal(normal_key, old.shape, old.dtype)
    drawn = mean + contract("...de,...e->...d", factor, noise)
    drawn += first_column * ((old[..., 0] + shift - drawn[..., 0]) / variance)[..., None]
    new = block.unpack(jnp.where(conditioning.free, drawn, old))
    return new, {"slice_evaluations": evaluations.mean()}


def _conditional(
    block: GaussianBlock, conditioning: Conditioning
) -> tuple[Callable[[Vectors], Array], Vectors]:
    """Return each vector's log-density under any priors, and the negative Hessian's diagonal."""
    precision, shift = conditioning.evaluate(block.statistics)

    def log_density(vectors: Vectors) -> Array:
        priors = {}
        for name, value in block.unpack(vectors).items():
            prior = conditioning.priors[name]
            priors[name] = jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)
        pull = shift - contract("...de,...e->...d", precision, vectors) / 2
        entries = pull * vectors + jnp.where(conditioning.free, block.pack(priors), 0)
        return (entries.sum(axis=-1) + _leading(block, conditioning, vectors)).astype(vectors.dtype)

    return log_density, jnp.diagonal(precision, axis1=-2, axis2=-1)


def entry_by_entry(
    key: PRNGKeyArray, block: GaussianBlock, conditioning: Conditioning
) -> tuple[Params, Stats]:
    """Slice-sample one entry of every vector at a time, which is exact under any priors."""
    log_density, information = _conditional(block, conditioning)
    old = block.pack(conditioning.params)
    widths = (SLICE_WIDTH * lax.rsqrt(information + block.pack(conditioning.scales) ** -2)).astype(
        old.dtype
    )

    def step(vectors: Vectors, entry: Array) -> tuple[Vectors, Array]:
        shift, evaluations = slice_shift(
            jax.random.fold_in(key, entry),
            lambda shift: log_density(vectors.at[..., entry].add(shift)),
            widths[..., entry],
            conditioning.free[..., entry],
        )
        return vectors.at[..., entry].add(shift), evaluations

    vectors, evaluations = lax.scan(step, old, jnp.arange(old.shape[-1]))
    return block.unpack(vectors), {
        "slice_evaluations": evaluations.sum() / len(conditioning.free_indices)
    }


def kernel(
    factory: KernelFactory, key: PRNGKeyArray, block: GaussianBlock, conditioning: Conditioning
) -> tuple[Params, Stats]:
    """Apply a user's kernel to the block's free entries, as one vector."""
    log_density, _ = _conditional(block, conditioning)
    old = block.pack(conditioning.params)

    def spread(position: Array) -> Vectors:
        return old.ravel().at[conditioning.free_indices].set(position).reshape(old.shape)

    start = old.ravel()[conditioning.free_indices]

    def total_log_density(position: Array) -> Array:
        return log_density(spread(position)).sum()

    position, stats = kernel_step(key, factory, total_log_density, start)
    return block.unpack(spread(position)), stats
