"""Logarithms and uniform variates in forms that XLA vectorises on a CPU.

Its own float64 logarithm is a scalar call, and its Threefry a loop of separate kernels. Together
they are most of the cost of a gamma draw. These take longer to compile, so small arrays skip them.
"""

from math import log as ln
from math import prod, sqrt
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, DTypeLike, Float, Int, PRNGKeyArray

Entries = Float[Array, "*entries"]

_LEAST_ENTRIES = 2048  # from which these forms repay their compilation
_MANTISSA_BITS = 52  # of a float64
_LAST_POWER = 21  # in the series of artanh
_KEY_PARITY = 0x1BD11BDA  # of Threefry's key schedule
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))  # of Threefry-2×32 (Salmon and others, 2011)


def _worthwhile(size: int, dtype: DTypeLike) -> bool:
    return size >= _LEAST_ENTRIES and dtype == jnp.float64


def once(x: Entries) -> Entries:
    """Return x, computed once. XLA repeats cheap operations in each use, but not a division."""
    return x / jnp.where(jnp.isnan(x), x, 1)


def _log(x: Entries, excess: Entries) -> Entries:
    """Return log x, given `excess` = x − 1.

    With x = m·2^e and √½ ≤ m < √2, log x = e·log 2 + 2·artanh r, where r = (m − 1)/(m + 1) and
    artanh r = r·(1 + r²/3 + r⁴/5 + ...).
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - np.float64(sqrt(0.5)).view(np.int64)) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (power << _MANTISSA_BITS), jnp.float64)
    ratio = jnp.where(power == 0, excess, mantissa - 1) / (mantissa + 1)
    series = jnp.zeros_like(x)
    for odd in range(_LAST_POWER, 1, -2):
        series = (series + 1 / odd) * ratio**2
    value = power.astype(jnp.int32) * ln(2) + 2 * ratio * (1 + series)
    special_value = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return once(jnp.where((x > 0) & (x < jnp.inf), value, special_value))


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


@jax.custom_jvp
def differentiable_log1p(x: Entries) -> Entries:
    """Return `log1p(x)`, with its derivative."""
    return log1p(x)


differentiable_log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def sum_of_logs(x: Float[Array, "*rows columns"]) -> Float[Array, "*rows"]:
    """Add up the logarithms of at most 1,000 columns, as that of a product. No derivative."""
    if not _worthwhile(x.size, x.dtype):
        return jnp.log(x).sum(axis=-1)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - np.float64(1).view(np.int64)) >> _MANTISSA_BITS
    fraction = lax.bitcast_convert_type(bits - (power << _MANTISSA_BITS), jnp.float64)
    fraction = jnp.where((x > 0) & (x < jnp.inf), fraction, jnp.where(x < 0, jnp.nan, x))
    return jnp.log(fraction.prod(axis=-1)) + power.sum(axis=-1) * ln(2)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Entries:
    """Draw exactly the numbers of `jax.random.uniform`, in a form that XLA vectorises."""
    if not _worthwhile(prod(shape), dtype) or jax.random.key_impl(key) != "threefry2x32":
        return jax.random.uniform(key, shape, dtype)
    return _threefry_uniform(key, 0, shape)


def uniform_stream(
    key: PRNGKeyArray, stream: int | Int[Array, ""], shape: tuple[int, ...]
) -> Entries:
    """Return uniform variates that are independent between a key's numbered streams.

    That is one compiled kernel, where `fold_in` and `jax.random.uniform` are two loops of several.
    """
    if jnp.result_type(float) != jnp.float64 or jax.random.key_impl(key) != "threefry2x32":
        return jax.random.uniform(jax.random.fold_in(key, stream), shape)
    return _threefry_uniform(key, jnp.asarray(stream + 1, jnp.uint32), shape)


def _threefry_uniform(
    key: PRNGKeyArray, stream: int | Int[Array, ""], shape: tuple[int, ...]
) -> Entries:
    """Encrypt the counters (stream, position), and take 52 of the bits as a float64's mantissa."""
    first, second = jax.random.key_data(key)
    words = (first, second, first ^ second ^ np.uint32(_KEY_PARITY))
    high = first + stream
    low = jnp.arange(prod(shape), dtype=jnp.uint32).reshape(shape) + second
    for stage in range(5):
        for rotation in _ROTATIONS[stage % 2]:
            high += low
            low = ((low << rotation) | (low >> (32 - rotation))) ^ high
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
        product = self.fraction * factor
        mantissa_bits = jnp.finfo(factor.dtype).nmant
        bits = lax.bitcast_convert_type(product, self.power.dtype)
        bits_of_one = lax.bitcast_convert_type(product.dtype.type(1), self.power.dtype)
        power = jnp.where(
            (product > 0) & (product < jnp.inf), (bits - bits_of_one) >> mantissa_bits, 0
        )
        fraction = lax.bitcast_convert_type(bits - (power << mantissa_bits), product.dtype)
        return Product(jnp.where(factor < 0, jnp.nan, fraction), self.power + power)

    def log(self) -> Entries:
        """Return the logarithm of the product."""
        return jnp.log(self.fraction) + self.power.astype(self.fraction.dtype) * ln(2)
