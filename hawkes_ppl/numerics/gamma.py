"""Gamma variates by the method of Marsaglia and Tsang (2000), on whole arrays."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

_ROUNDS = 64  # at least 95% of proposals are accepted, so this many never all fail
_COMPACT_FROM = 1024  # from this size on, only the rejected entries are drawn again
_CHUNK = 1 << 16  # larger arrays are drawn in chunks that stay in the cache


def _propose(key: PRNGKeyArray, shape: Array) -> Float[Array, "*entries"]:
    """The logarithms of proposals; +∞ for the rejected ones."""
    normal_key, uniform_key = jax.random.split(key)
    normal = jax.random.normal(normal_key, shape.shape, shape.dtype)
    log_uniform = jnp.log(1 - jax.random.uniform(uniform_key, shape.shape, shape.dtype))
    centre = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
    root = normal * lax.rsqrt(9 * centre)
    log_cube = 3 * jnp.log1p(root)
    margin = normal**2 / 2 + centre * (log_cube - root * (3 + root * (3 + root))) - log_uniform
    # Below 1, Gamma(a) is Gamma(a + 1)·U^(1/a). Given acceptance the margin is a fresh −log U.
    value = jnp.log(centre) + log_cube - jnp.where(shape < 1, margin / shape, 0)
    value = jnp.where((root > -1) & (margin >= 0), value, jnp.inf)
    return jnp.where((shape > 0) & (shape < jnp.inf), value, jnp.nan)


def _repeat(key: PRNGKeyArray, values: Array, attempt: Any) -> Array:
    """Apply `attempt(key, values)` until no value is +∞."""

    def unfinished(state: tuple[Array, Array]) -> Bool[Array, ""]:
        return jnp.any(jnp.isposinf(state[1])) & (state[0] < _ROUNDS)

    def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] + 1, attempt(jax.random.fold_in(key, state[0]), state[1])

    return lax.while_loop(unfinished, again, (jnp.int32(0), values))[1]


def _draw_all(key: PRNGKeyArray, shape: Array) -> Array:
    def attempt(key: PRNGKeyArray, values: Array) -> Array:
        return jnp.where(jnp.isposinf(values), _propose(key, shape), values)

    return _repeat(key, jnp.full_like(shape, jnp.inf), attempt)


@jax.jit
def log_gamma(key: PRNGKeyArray, shape: Float[Array, "*entries"]) -> Float[Array, "*entries"]:
    """The logarithm of a Gamma(shape, 1) draw for each entry. It does not underflow at tiny shapes.

    A shape that is not positive and finite gives NaN.
    """
    shape = jnp.asarray(shape, jnp.result_type(shape, 1.0))
    if shape.size < _COMPACT_FROM:
        return _draw_all(key, shape)
    if shape.size > 2 * _CHUNK:
        chunks = jnp.resize(shape, (-(-shape.size // _CHUNK), _CHUNK))
        draws = lax.map(lambda x: log_gamma(*x), (jax.random.split(key, len(chunks)), chunks))
        return draws.ravel()[: shape.size].reshape(shape.shape)
    flat, (first_key, later_key) = shape.ravel(), jax.random.split(key)

    def redraw_rejected(key: PRNGKeyArray, values: Array) -> Array:
        rejected, room = jnp.isposinf(values), flat.size // 18 + 32
        rank = jnp.where(rejected, jnp.cumsum(rejected, dtype=jnp.int32) - 1, room)
        places = jnp.full(room, flat.size, jnp.int32)
        places = places.at[rank].set(jnp.arange(flat.size, dtype=jnp.int32), mode="drop")
        redrawn = _draw_all(key, flat.at[places].get(mode="fill", fill_value=jnp.nan))
        return values.at[places].set(redrawn, mode="drop")

    return _repeat(later_key, _propose(first_key, flat), redraw_rejected).reshape(shape.shape)


@jax.jit
def gamma(key: PRNGKeyArray, shape: Float[Array, "*entries"]) -> Float[Array, "*entries"]:
    """A Gamma(shape, 1) draw for each entry; divide by the rate. It is never exactly 0.

    >>> gamma(jax.random.key(0), jnp.array([1e6, 4e6])).round(-5).tolist()
    [1000000.0, 4000000.0]
    """
    draws = jnp.exp(log_gamma(key, shape))
    return jnp.maximum(draws, jnp.finfo(draws.dtype).tiny)
