"""Logarithms and uniform variates in forms that XLA vectorises on a CPU.

Its own float64 logarithm is a scalar call, and its Threefry a loop of separate kernels. Together
they are most of the cost of a gamma draw. These take longer to compile, so small arrays skip them.
"""

from math import log as ln
from math import prod, sqrt
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, DTypeLike, Float, Int, PRNGKeyArray

Entries = Float[Array, "*entries"]

_LEAST = 2048
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))  # of Threefry-2×32 (Salmon and others, 2011)


def _worthwhile(size: int, dtype: DTypeLike) -> bool:
    return size >= _LEAST and dtype == jnp.float64


def once(x: Entries) -> Entries:
    """Return x, computed once. XLA repeats cheap operations in each use, but not a division."""
    return x / jnp.where(jnp.isnan(x), x, 1)


def _log(x: Entries, excess: Entries) -> Entries:
    """Return log x, given `excess` = x − 1.

    With x = m·2^e and m near 1, log m = 2·artanh((m − 1)/(m + 1)).
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - np.float64(sqrt(0.5)).view(np.int64)) >> 52
    near = lax.bitcast_convert_type(bits - (power << 52), jnp.float64)
    ratio = jnp.where(power == 0, excess, near - 1) / (near + 1)
    series = jnp.zeros_like(x)
    for odd in range(21, 1, -2):
        series = (series + 1 / odd) * ratio**2
    value = power.astype(jnp.int32) * ln(2) + 2 * ratio * (1 + series)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return once(jnp.where((x > 0) & (x < jnp.inf), value, edge))


def log(x: Entries) -> Entries:
    """Return `jnp.log(x)`, to a few units in the last place. It has no derivative."""
    return _log(x, x - 1) if _worthwhile(x.size, x.dtype) else jnp.log(x)


@jax.custom_jvp
def differentiable_log(x: Entries) -> Entries:
    """Return `log(x)`, with its derivative."""
    return log(x)


differentiable_log.defjvps(lambda tangent, _, x: tangent / x)


def log1p(x: Entries) -> Entries:
    """Return `jnp.log1p(x)`, to a few units in the last place. It has no derivative."""
    return _log(1 + x, x) if _worthwhile(x.size, x.dtype) else jnp.log1p(x)


def sum_of_logs(x: Float[Array, "*rows columns"]) -> Float[Array, "*rows"]:
    """Add up the logarithms of at most 1,000 columns, as that of a product. No derivative."""
    if not _worthwhile(x.size, x.dtype):
        return jnp.log(x).sum(axis=-1)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - np.float64(1).view(np.int64)) >> 52
    fraction = lax.bitcast_convert_type(bits - (power << 52), jnp.float64)
    fraction = jnp.where((x > 0) & (x < jnp.inf), fraction, jnp.where(x < 0, jnp.nan, x))
    return jnp.log(fraction.prod(axis=-1)) + power.sum(axis=-1) * ln(2)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Entries:
    """Draw exactly the numbers of `jax.random.uniform`, in a form that XLA vectorises."""
    if not _worthwhile(prod(shape), dtype) or jax.random.key_impl(key) != "threefry2x32":
        return jax.random.uniform(key, shape, dtype)
    return _threefry_uniform(key, 0, shape)


def uniform_stream(key: PRNGKeyArray, stream: Any, shape: tuple[int, ...]) -> Entries:
    """Return uniform variates that are independent between a key's numbered streams.

    That is one compiled kernel, where `fold_in` and `jax.random.uniform` are two loops of several.
    """
    if jnp.result_type(float) != jnp.float64 or jax.random.key_impl(key) != "threefry2x32":
        return jax.random.uniform(jax.random.fold_in(key, stream), shape)
    return _threefry_uniform(key, jnp.asarray(stream + 1, jnp.uint32), shape)


def _threefry_uniform(key: PRNGKeyArray, stream: Any, shape: tuple[int, ...]) -> Entries:
    first, second = jax.random.key_data(key)
    words = (first, second, first ^ second ^ np.uint32(0x1BD11BDA))
    high = first + stream
    low = jnp.arange(prod(shape), dtype=jnp.uint32).reshape(shape) + second
    for stage in range(5):
        for turn in _ROTATIONS[stage % 2]:
            high += low
            low = ((low << turn) | (low >> (32 - turn))) ^ high
        high = high + words[(stage + 1) % 3]
        low = low + (words[(stage + 2) % 3] + stage + 1)
    fraction = (high.astype(jnp.uint64) << 20) | (low >> 12)
    above_one = lax.bitcast_convert_type(fraction | np.float64(1).view(np.uint64), jnp.float64)
    return once(above_one - 1)


class Product(NamedTuple):
    """A running product that cannot overflow. It spares a sum of logarithms all but one of them."""

    fraction: Entries  # from 1 to 2, unless some factor was 0, infinite or NaN
    power: Int[Array, "*entries"]  # of 2

    @classmethod
    def of_nothing(cls, shape: tuple[int, ...], dtype: DTypeLike) -> "Product":
        """Return the empty product, 1."""
        return cls(jnp.ones(shape, dtype), jnp.zeros(shape, f"int{jnp.finfo(dtype).bits}"))

    def times(self, factor: Entries) -> "Product":
        """Multiply the product by one more factor."""
        whole = self.fraction * factor
        digits = jnp.finfo(factor.dtype).nmant
        bits, one = (
            lax.bitcast_convert_type(x, self.power.dtype) for x in (whole, whole.dtype.type(1))
        )
        power = jnp.where((whole > 0) & (whole < jnp.inf), (bits - one) >> digits, 0)
        fraction = lax.bitcast_convert_type(bits - (power << digits), whole.dtype)
        return Product(jnp.where(factor < 0, jnp.nan, fraction), self.power + power)

    def log(self) -> Entries:
        """Return the logarithm of the product."""
        return jnp.log(self.fraction) + self.power.astype(self.fraction.dtype) * ln(2)
