"""Positions among events: runs, renumbering and binary search."""

from types import EllipsisType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.numerics.platform import is_parallel
from hawkes_ppl.numerics.segments import gather


def first_of_runs(continues: Bool[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """Return, for each row, the first row of the run that it continues."""
    return np.maximum.accumulate(np.where(continues, 0, np.arange(len(continues))))


def renumbered(kept: Bool[np.ndarray, " rows"]) -> Int[np.ndarray, " rows+1"]:
    """Return each row's position among the kept ones, or −1. The position −1 stays −1."""
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)


def count_below(
    values: Float[Array, " size"],
    points: Float[Array, "*points"],
    low: Int[Any, "*#points"] | None = None,
    high: Int[Any, "*#points"] | None = None,
) -> Int[Array, "*points"]:
    """Return the first position in [low, high] whose sorted value is not below each point.

    By default the interval is the whole array. The loop is only as long as the longest needs.
    """
    low = jnp.broadcast_to(0 if low is None else low, points.shape).astype(jnp.int32)
    longest = len(values) if high is None else jnp.max(high - low)
    high = len(values) if high is None else high

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        step, position = state
        further = position + step
        below = take(values, jnp.clip(further - 1, 0, len(values) - 1)) < points
        return step >> 1, jnp.where((further <= high) & below, further, position)

    def unfinished(state: tuple[Array, Array]) -> Array:
        step, _ = state
        return step > 0

    # The largest power of two that is at most `longest`.
    first_step = (jnp.int32(1) << (32 - lax.clz(jnp.int32(longest)))) >> 1
    _, position = lax.while_loop(unfinished, halve, (first_step, low))
    return position


def take(values: Array, *index: Int[Any, "..."] | slice | EllipsisType) -> Array:
    """Index with positions that are known to be valid, which spares XLA its checks.

    On an accelerator the derivative of a lookup by arrays adds up in a fixed order: see `gather`.
    """
    whole_first = isinstance(index[0], slice) and index[0] == slice(None) and len(index) > 1
    positions = index[1:] if whole_first else index
    by_arrays = all(hasattr(position, "ndim") for position in positions)
    if is_parallel() and by_arrays and jnp.issubdtype(values.dtype, jnp.floating):
        return gather(values, *index)
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def row_of(values: Array, number: Array) -> Array:
    """Return `values[number]`, for an index that is known to be valid."""
    return lax.dynamic_index_in_dim(values, number, keepdims=False, allow_negative_indices=False)
