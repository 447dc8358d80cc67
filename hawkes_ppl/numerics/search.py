"""Binary search within given stretches of a sorted array."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_ppl.numerics.decayed import take


def count_below(
    values: Float[Array, " size"], points: Array, low: Any = None, high: Any = None
) -> Int[Array, "*points"]:
    """The first position in [low, high] from which no value before `high` is below the point.

    By default the stretch is the whole array. The loop is only as long as the longest needs.
    """
    low = jnp.broadcast_to(0 if low is None else low, points.shape).astype(jnp.int32)
    longest = len(values) if high is None else jnp.max(high - low)
    high = len(values) if high is None else high

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        step, found = state
        further = found + step
        below = take(values, jnp.clip(further - 1, 0, len(values) - 1)) < points
        return step >> 1, jnp.where((further <= high) & below, further, found)

    first = (jnp.int32(1) << (32 - lax.clz(jnp.int32(longest)))) >> 1
    return lax.while_loop(lambda state: state[0] > 0, halve, (first, low))[1]
