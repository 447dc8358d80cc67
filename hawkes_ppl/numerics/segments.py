"""Sums by index, and their transpose, the gather.

A GPU makes a scatter-add by atomic additions. Those into one cell wait for each other, and come in
no fixed order, so the last digits differ between runs. The accelerator's form therefore adds up
under a mask where the cells are few, and otherwise sorts and scans. A CPU keeps the scatter.
"""

from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hawkes_ppl.numerics.platform import is_parallel

Ids = Int[Array, " items"]

_FEW_CELLS = 64


def _along(mask: Array, values: Array) -> Array:
    return mask.reshape(mask.shape + (1,) * (values.ndim - mask.ndim))


def _running(first: Bool[Array, " items"], values: Float[Array, "items ..."]) -> Array:
    """Return the running sums, which start again wherever `first` is true."""

    def join(early: Any, late: Any) -> Any:
        return early[0] | late[0], jnp.where(_along(late[0], late[1]), 0, early[1]) + late[1]

    return lax.associative_scan(join, (first, values))[1]


def _runs(ids: Ids, size: int) -> tuple[Ids, Array, Ids, Ids]:
    """Return the sorting order, where its runs begin, and the ids at their two ends.

    Elsewhere those are distinct numbers beyond `size`.
    """
    order = jnp.argsort(ids, stable=True)
    ordered = ids[order]
    beyond = size + jnp.arange(len(ids))
    changes = ordered[1:] != ordered[:-1]
    valid = (ordered >= 0) & (ordered < size)
    first = jnp.append(True, changes)
    last = jnp.append(changes, True)
    return order, first, *(jnp.where(x & valid, ordered, beyond) for x in (first, last))  # type: ignore[return-value]


def _sums(values: Float[Array, "items ..."], ids: Ids, size: int) -> Float[Array, "size ..."]:
    if size <= _FEW_CELLS or not len(ids):
        own = jnp.arange(size)[:, None] == ids
        return jnp.where(_along(own, values[None]), values, 0).sum(axis=1)
    order, first, _, ends = _runs(ids, size)
    totals = _running(first, values.at[order].get(unique_indices=True))
    zeros = jnp.zeros((size, *values.shape[1:]), values.dtype)
    return zeros.at[ends].set(totals, mode="drop", unique_indices=True)


def _flat(shape: tuple[int, ...], index: tuple[Any, ...]) -> tuple[Ids, tuple[int, ...], int]:
    """Return positions along the joined leading axes, their shape before, and those axes' size."""
    flat = jnp.int32(0)
    valid = jnp.bool_(True)
    for own, length in zip(index, shape, strict=False):
        flat = flat * length + own
        valid = valid & (own >= 0) & (own < length)
    return jnp.where(valid, flat, -1).ravel(), flat.shape, prod(shape[: len(index)])


def add_at(total: Array, index: tuple[Any, ...], values: Any, **hints: Any) -> Array:
    """Return `total.at[index].add(values, **hints)`, for arrays that index the leading axes.

    A whole first axis may come before those. No index may be negative, and one beyond the end is
    dropped.
    """
    if not is_parallel() or not jnp.issubdtype(total.dtype, jnp.floating):
        return total.at[index].add(values, **hints)
    if isinstance(index[0], slice):
        moved = jnp.moveaxis(total, 0, -1), index[1:], jnp.moveaxis(values, 0, -1)
        return jnp.moveaxis(add_at(*moved), -1, 0)
    (ids, shape, size) = _flat(total.shape, index)
    rest = total.shape[len(index) :]
    values = jnp.broadcast_to(jnp.asarray(values, total.dtype), shape + rest)
    return total + _sums(values.reshape(len(ids), *rest), ids, size).reshape(total.shape)


def segment_sum(values: Array, ids: Any, size: int, **hints: Any) -> Array:
    """Return `jax.ops.segment_sum`."""
    if not is_parallel() or not jnp.issubdtype(values.dtype, jnp.floating):
        return jax.ops.segment_sum(values, ids, size, **hints)
    return add_at(jnp.zeros((size, *values.shape[jnp.ndim(ids) :]), values.dtype), (ids,), values)


@jax.custom_jvp
def _rows(values: Float[Array, "size ..."], ids: Ids) -> Float[Array, "items ..."]:
    return values.at[ids].get(mode="fill", fill_value=0, wrap_negative_indices=False)


@_rows.defjvp
def _rows_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Gather the tangent in such a way that its transpose is `_sums`."""
    (values, ids) = primals
    tangent = tangents[0]
    if len(values) <= _FEW_CELLS or not len(ids):
        own = ids[:, None] == jnp.arange(len(values))
        return _rows(values, ids), jnp.where(_along(own, tangent[None]), tangent, 0).sum(axis=1)
    order, first, starts, _ = _runs(ids, len(values))
    spread = _running(first, tangent.at[starts].get(mode="fill", fill_value=0, unique_indices=True))
    return _rows(values, ids), jnp.zeros_like(spread).at[order].set(spread, unique_indices=True)


def gather(values: Any, *index: Any) -> Any:
    """Return `values[index]`, for valid indices of the leading axes. Its gradient is `add_at`."""
    if not (isinstance(values, jax.Array) and is_parallel()):
        return values[index]
    if isinstance(index[0], slice):
        return jnp.moveaxis(gather(jnp.moveaxis(values, 0, -1), *index[1:]), -1, 0)
    index = tuple(jnp.where(x < 0, x + n, x) for x, n in zip(index, values.shape, strict=False))
    (ids, shape, size) = _flat(values.shape, index)
    rest = values.shape[len(index) :]
    return _rows(values.reshape(size, *rest), ids).reshape(shape + rest)
