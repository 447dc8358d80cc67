"""Reductions over the targets of an `EventIndex`, with one chunk in memory at a time."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from hawkes_ppl.numerics.event_index import EventIndex, Lookup, Stamps, Targets
from hawkes_ppl.numerics.indices import row_of, take
from hawkes_ppl.numerics.segments import add_at

State = TypeVar("State")


class Recent(NamedTuple):
    """Where each slot of a chunk stands in a `Lookup`."""

    row: Int[Array, "blocks slots"]  # of its own event
    anchor: Int[Array, "blocks slots"]  # the last anchor before it
    since: Int[Array, "blocks slots stride"]  # the strictly earlier rows from that anchor on, or 0


def recent(chunk: Targets, lookup: Lookup) -> Recent:
    """Find each slot of a chunk in a `Lookup`. Padding stands before all events."""
    event = jnp.maximum(chunk.event, 0)
    stride = lookup.row.shape[1]
    anchor, passed = jnp.divmod(jnp.where(chunk.event >= 0, take(lookup.before, event), 0), stride)
    since = jnp.where(jnp.arange(stride) < passed[..., None], take(lookup.row, anchor), 0)
    return Recent(take(lookup.row.ravel(), event), anchor, since)


def pick(arrays: PyTree, number: Int[Array, "..."]) -> PyTree:
    """Select the same rows of each array of a pytree."""
    return jax.tree.map(lambda values: take(values, number), arrays)


def looking_back(late: Stamps, early: Stamps, row: Array) -> tuple[Array, Array]:
    """Return the early rows and the time since them; both 0 for a row of another sequence."""
    if late.sequence is not None:
        row = jnp.where(early.sequence == late.sequence, row, 0)
    lag = late.time - early.time
    if lag.dtype != jnp.float64:
        lag += late.time_error - early.time_error
    return row, jnp.where(row > 0, lag, 0)


def located(chunk: Targets, index: EventIndex) -> Targets:
    """Fill in a chunk's rows and lags, from the anchor before each slot and the events since."""
    lookup = index.lookup
    if lookup is None:
        return chunk
    slot_row, anchor, since = recent(chunk, lookup)
    block, slot, _ = jnp.indices(since.shape, sparse=True)
    at_anchor = take(lookup.anchors, anchor).at[block, slot, take(index.sources.type, since)]
    row = at_anchor.max(since, mode="promise_in_bounds").mT
    slot_stamps = pick(lookup.stamps, slot_row[:, None])
    row, lag = looking_back(slot_stamps, pick(lookup.stamps, row), row)
    return chunk._replace(row=row, lag=lag)


def each_chunk(
    update: Callable[[State, Targets, Array], State], state: State, index: EventIndex
) -> State:
    """Fold `update(state, chunk, number)` over the chunks that the event index uses."""
    runs = index.runs

    def step(number: Array, state: State) -> State:
        chunk = jax.tree.map(lambda column: row_of(column, number), index.targets)
        if runs is not None and runs.only is not None:
            event = jnp.where(chunk.type[:, None] == runs.only, chunk.event, -1)
            chunk = chunk._replace(type=jnp.zeros_like(chunk.type), event=event)
        return update(state, located(chunk, index), number)

    if runs is None or runs.only is None:
        return lax.fori_loop(0, len(index.targets.type), step, state)
    return lax.fori_loop(runs.first[0], runs.stop[0], step, state)


class ByCell(NamedTuple):
    """Values that `sum_by_target` adds up into [target, cell, ...]."""

    values: Float[Array, "blocks slots ..."]


def sum_by_target(summarise: Callable[..., PyTree], index: EventIndex, *by_chunk: PyTree) -> PyTree:
    """Add up arrays of shape [blocks, ...] into [target, ...].

    `summarise` takes a chunk of the targets, and its row of each array `by_chunk`.
    """
    chunk_shapes, *row_shapes = jax.tree.map(
        lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), (index.targets, *by_chunk)
    )
    if index.lookup is not None:
        chunk_shapes = jax.eval_shape(located, chunk_shapes, index)
    summarise = jax.jit(summarise, inline=True)  # traced once, for its shapes and for the loop
    map_parts = partial(jax.tree.map, is_leaf=lambda part: isinstance(part, ByCell))
    num_targets = len(index.observed)

    def zeros(part: Array | ByCell) -> Array:
        if isinstance(part, ByCell):
            shape = (num_targets, len(index.duration), *part.values.shape[2:])
            return jnp.zeros(shape, part.values.dtype)
        return jnp.zeros((num_targets, *part.shape[1:]), part.dtype)

    def add(totals: PyTree, chunk: Targets, number: Array) -> PyTree:
        def add_part(part: Array | ByCell, total: Array) -> Array:
            if isinstance(part, ByCell):
                # By way of the chunk's own sum, or float32 would round each event away.
                chunk_total = add_at(
                    jnp.zeros_like(total), (chunk.type[:, None], chunk.cell), part.values
                )
                return total + chunk_total
            return add_at(total, (chunk.type,), part)

        rows = jax.tree.map(lambda column: row_of(column, number), by_chunk)
        return map_parts(add_part, summarise(chunk, *rows), totals)

    part_shapes = jax.eval_shape(summarise, chunk_shapes, *row_shapes)
    return each_chunk(add, map_parts(zeros, part_shapes), index)


def target_by_target(
    function: Callable[[PyTree, EventIndex], PyTree],
    params: PyTree,
    index: EventIndex,
    batch_size: int,
) -> PyTree:
    """Return `function(params, index)`, whose arrays have a row for each target, or one for all.

    Where the tables would have several batch rows and the index has runs, one is made at a time.
    """
    runs = index.runs
    weight = index.sources.weight
    if runs is None or max(batch_size, 1 if weight is None else len(weight)) == 1:
        return function(params, index)
    function = jax.jit(function, inline=True)

    def of_target(target: Array) -> PyTree:
        target_params, weights, counts, observed, run = jax.tree.map(
            lambda array: array if len(array) == 1 else row_of(array, target)[None],
            (params, weight, index.counts, index.observed, runs),
        )
        target_index = index._replace(
            sources=index.sources._replace(weight=weights),
            counts=counts,
            observed=observed,
            runs=run._replace(only=target),
        )
        evaluate = partial(function, target_params, target_index)
        shapes = jax.eval_shape(function, target_params, target_index)
        zeros = partial(jax.tree.map, jnp.zeros_like, shapes)
        needed = (run.stop[0] > run.first[0]) | (run.owns_compensator[0] > 0)
        return jax.tree.map(lambda array: array[0], lax.cond(needed, evaluate, zeros))

    return lax.map(of_target, jnp.arange(len(index.observed)))


def of_visited(
    values: Float[Array, "#target ..."], index: EventIndex
) -> Float[Array, "#target ..."]:
    """Keep only the row of the target that `target_by_target` has cut the index down to, if any."""
    if index.runs is None or index.runs.only is None or len(values) == 1:
        return values
    return row_of(values, index.runs.only)[None]


def if_owned(values: Float[Array, "#target ..."], index: EventIndex) -> Float[Array, "#target ..."]:
    """Zero a term of the compensator for the targets whose compensator another shard counts."""
    if index.runs is None:
        return values
    return index.runs.owns_compensator.reshape(-1, *[1] * (values.ndim - 1)) * values
