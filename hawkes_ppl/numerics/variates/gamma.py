"""Gamma variates by the method of Marsaglia and Tsang (2000), on whole arrays."""

from math import sqrt

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_ppl.numerics.fast_math import log, log1p, once, uniform
from hawkes_ppl.numerics.variates.rejection import draw_by_rejection


def _propose(key: PRNGKeyArray, shape: Float[Array, "*entries"]) -> Float[Array, "*entries"]:
    """Return the logarithms of proposals; +∞ for the rejected ones.

    With centre = shape − 1/3, a standard normal z and cube = (1 + z/√(9·centre))³, the proposal is
    centre·cube. It is accepted if log U ≤ z²/2 + centre·(log cube − cube + 1) for a uniform U.
    """
    normal_uniform, accept_uniform = uniform(key, (2, *shape.shape), shape.dtype)
    # Half a step keeps the normal distribution symmetric, and finite.
    normal = once(sqrt(2) * lax.erf_inv(2 * normal_uniform - (1 - jnp.finfo(shape.dtype).eps)))
    log_uniform = log(1 - accept_uniform)
    centre = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
    offset = normal * lax.rsqrt(9 * centre)
    log_cube = 3 * log1p(offset)
    margin = (
        normal**2 / 2 + centre * (log_cube - offset * (3 + offset * (3 + offset))) - log_uniform
    )
    # Below 1, Gamma(a) is Gamma(a + 1)·U^(1/a). Given acceptance the margin is a fresh −log U.
    value = log(centre) + log_cube - jnp.where(shape < 1, margin / shape, 0)
    value = jnp.where((offset > -1) & (margin >= 0), value, jnp.inf)
    return jnp.where((shape > 0) & (shape < jnp.inf), value, jnp.nan)


@jax.jit
def log_gamma(
    key: PRNGKeyArray, concentration: Float[Array, "*entries"]
) -> Float[Array, "*entries"]:
    """Draw the logarithm of a Gamma(concentration, 1) variate for each entry.

    It does not underflow at tiny ones. A concentration that is not positive and finite gives NaN.
    """
    return draw_by_rejection(key, _propose, concentration)


@jax.jit
def gamma(key: PRNGKeyArray, concentration: Float[Array, "*entries"]) -> Float[Array, "*entries"]:
    """Draw from Gamma(concentration, 1) for each entry, never exactly 0. Divide by the rate.

    >>> gamma(jax.random.key(0), jnp.array([1e6, 4e6])).round(-5).tolist()
    [1000000.0, 4000000.0]
    """
    draws = jnp.exp(log_gamma(key, concentration))
    return jnp.maximum(draws, jnp.finfo(draws.dtype).tiny)
