"""Sums by index, and their transpose, the gather.

A GPU makes a scatter-add by atomic additions. Those into one cell wait for each other, and come in
no fixed order, so the last digits differ between runs. The accelerator's form therefore adds up
under a mask where the cells are few, and otherwise sorts and scans. A CPU keeps the scatter.
"""

from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hawkes_ppl.numerics.platform import is_parallel

Ids = Int[Array, " items"]

_FEW_CELLS = 64


def _along(mask: Array, values: Array) -> Array:
    """Append axes of length 1 to a mask, so that it broadcasts against the values."""
    return mask.reshape(mask.shape + (1,) * (values.ndim - mask.ndim))


def _running(first: Bool[Array, " items"], values: Float[Array, "items ..."]) -> Array:
    """Return the running sums, which start again wherever `first` is true."""

    def join(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
        early_restarts, early_sum = early
        late_restarts, late_sum = late
        restarts = early_restarts | late_restarts
        return restarts, jnp.where(_along(late_restarts, late_sum), 0, early_sum) + late_sum

    _, sums = lax.associative_scan(join, (first, values))
    return sums


class _Runs(NamedTuple):
    """The runs of equal ids, once the items are sorted by id."""

    order: Int[Array, " items"]  # that sorts them
    first: Bool[Array, " items"]  # whether an item begins a run
    # The id where a run begins or ends. Elsewhere a distinct number beyond the last cell.
    id_at_first: Ids
    id_at_last: Ids


def _runs(ids: Ids, size: int) -> _Runs:
    """Sort the items by id, and find the two ends of the run of each id below `size`."""
    order = jnp.argsort(ids, stable=True)
    ordered = ids[order]
    beyond = size + jnp.arange(len(ids))
    changes = ordered[1:] != ordered[:-1]
    valid = (ordered >= 0) & (ordered < size)
    first = jnp.append(True, changes)
    last = jnp.append(changes, True)
    return _Runs(
        order=order,
        first=first,
        id_at_first=jnp.where(first & valid, ordered, beyond),
        id_at_last=jnp.where(last & valid, ordered, beyond),
    )


def _sums(values: Float[Array, "items ..."], ids: Ids, size: int) -> Float[Array, "size ..."]:
    """Add up the values by id, in a fixed order. An id outside [0, size) is dropped."""
    if size <= _FEW_CELLS or not len(ids):
        in_cell = jnp.arange(size)[:, None] == ids
        return jnp.where(_along(in_cell, values[None]), values, 0).sum(axis=1)
    runs = _runs(ids, size)
    totals = _running(runs.first, values.at[runs.order].get(unique_indices=True))
    zeros = jnp.zeros((size, *values.shape[1:]), values.dtype)
    return zeros.at[runs.id_at_last].set(totals, mode="drop", unique_indices=True)


def _flat(shape: tuple[int, ...], index: tuple[Any, ...]) -> tuple[Ids, tuple[int, ...], int]:
    """Return positions along the joined leading axes, their shape before, and those axes' size."""
    flat = jnp.int32(0)
    valid = jnp.bool_(True)
    for position, length in zip(index, shape, strict=False):
        flat = flat * length + position
        valid = valid & (position >= 0) & (position < length)
    return jnp.where(valid, flat, -1).ravel(), flat.shape, prod(shape[: len(index)])


def add_at(total: Array, index: tuple[Any, ...], values: Any, **hints: Any) -> Array:
    """Return `total.at[index].add(values, **hints)`, for arrays that index the leading axes.

    A whole first axis may come before those. No index may be negative, and one beyond the end is
    dropped.
    """
    if not is_parallel() or not jnp.issubdtype(total.dtype, jnp.floating):
        return total.at[index].add(values, **hints)
    if isinstance(index[0], slice):
        added = add_at(jnp.moveaxis(total, 0, -1), index[1:], jnp.moveaxis(values, 0, -1))
        return jnp.moveaxis(added, -1, 0)
    ids, shape, size = _flat(total.shape, index)
    rest = total.shape[len(index) :]
    values = jnp.broadcast_to(jnp.asarray(values, total.dtype), shape + rest)
    return total + _sums(values.reshape(len(ids), *rest), ids, size).reshape(total.shape)


def segment_sum(values: Array, ids: Any, size: int, **hints: Any) -> Array:
    """Add up the values by id, as `jax.ops.segment_sum` does, but repeatably on an accelerator."""
    if not is_parallel() or not jnp.issubdtype(values.dtype, jnp.floating):
        return jax.ops.segment_sum(values, ids, size, **hints)
    return add_at(jnp.zeros((size, *values.shape[jnp.ndim(ids) :]), values.dtype), (ids,), values)


@jax.custom_jvp
def _rows(values: Float[Array, "size ..."], ids: Ids) -> Float[Array, "items ..."]:
    return values.at[ids].get(mode="fill", fill_value=0, wrap_negative_indices=False)


@_rows.defjvp
def _rows_jvp(primals: tuple[Array, Ids], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Gather the tangent in such a way that its transpose is `_sums`."""
    values, ids = primals
    tangent, _ = tangents
    if len(values) <= _FEW_CELLS or not len(ids):
        in_cell = ids[:, None] == jnp.arange(len(values))
        return _rows(values, ids), jnp.where(_along(in_cell, tangent[None]), tangent, 0).sum(axis=1)
    runs = _runs(ids, len(values))
    at_firsts = tangent.at[runs.id_at_first].get(mode="fill", fill_value=0, unique_indices=True)
    spread = _running(runs.first, at_firsts)
    unsorted = jnp.zeros_like(spread).at[runs.order].set(spread, unique_indices=True)
    return _rows(values, ids), unsorted


def gather(values: Any, *index: Any) -> Any:
    """Return `values[index]`, for valid indices of the leading axes. Its gradient is `add_at`."""
    if not (isinstance(values, jax.Array) and is_parallel()):
        return values[index]
    if isinstance(index[0], slice):
        return jnp.moveaxis(gather(jnp.moveaxis(values, 0, -1), *index[1:]), -1, 0)
    index = tuple(
        jnp.where(position < 0, position + length, position)
        for position, length in zip(index, values.shape, strict=False)
    )
    ids, shape, size = _flat(values.shape, index)
    rest = values.shape[len(index) :]
    return _rows(values.reshape(size, *rest), ids).reshape(shape + rest)
