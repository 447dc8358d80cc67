"""Reductions over the targets of an `EventIndex`, with one chunk in memory at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_ppl.numerics.event_index import EventIndex, Lookup, Stamps, Targets
from hawkes_ppl.numerics.indices import row_of, take
from hawkes_ppl.numerics.segments import add_at


class Recent(NamedTuple):
    """Where each slot of a chunk stands in a `Lookup`."""

    own: Int[Array, "blocks slots"]  # its row
    anchor: Int[Array, "blocks slots"]  # the last before it
    since: Int[Array, "blocks slots stride"]  # the strictly earlier rows from that anchor on, or 0


def recent(chunk: Targets, lookup: Lookup) -> Recent:
    """Find each slot of a chunk in a `Lookup`. Padding stands before all events."""
    event = jnp.maximum(chunk.event, 0)
    stride = lookup.row.shape[1]
    anchor, passed = jnp.divmod(jnp.where(chunk.event >= 0, take(lookup.before, event), 0), stride)
    since = jnp.where(jnp.arange(stride) < passed[..., None], take(lookup.row, anchor), 0)
    return Recent(take(lookup.row.ravel(), event), anchor, since)


def pick(arrays: Any, number: Array) -> Any:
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
    if (lookup := index.lookup) is None:
        return chunk
    own, anchor, since = recent(chunk, lookup)
    block, slot, _ = jnp.indices(since.shape, sparse=True)
    places = take(lookup.anchors, anchor).at[block, slot, take(index.sources.type, since)]
    row = places.max(since, mode="promise_in_bounds").mT
    row, lag = looking_back(pick(lookup.stamps, own[:, None]), pick(lookup.stamps, row), row)
    return chunk._replace(row=row, lag=lag)


def each_chunk(update: Callable[[Any, Targets, Array], Any], state: Any, index: EventIndex) -> Any:
    """Fold `update(state, chunk, number)` over the chunks that the event index uses."""
    runs = index.runs

    def step(number: Array, state: Any) -> Any:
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


def sum_by_target(summarise: Callable[..., Any], index: EventIndex, *by_chunk: Any) -> Any:
    """Add up arrays of shape [blocks, ...] into [target, ...].

    `summarise` takes a chunk of the targets, and its row of each array `by_chunk`.
    """
    first, *rest = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), (index.targets, *by_chunk)
    )
    first = first if index.lookup is None else jax.eval_shape(located, first, index)
    summarise = jax.jit(summarise, inline=True)  # traced once, for its shapes and for the loop
    each = partial(jax.tree.map, is_leaf=lambda part: isinstance(part, ByCell))
    size = len(index.observed)

    def zeros(part: Any) -> Array:
        if isinstance(part, ByCell):
            shape = (size, len(index.duration), *part.values.shape[2:])
            return jnp.zeros(shape, part.values.dtype)
        return jnp.zeros((size, *part.shape[1:]), part.dtype)

    def add(totals: Any, chunk: Targets, number: Array) -> Any:
        def add_part(part: Any, total: Array) -> Array:
            if isinstance(part, ByCell):
                # By way of the chunk's own sum, or float32 would round each event away.
                own = add_at(jnp.zeros_like(total), (chunk.type[:, None], chunk.cell), part.values)
                return total + own
            return add_at(total, (chunk.type,), part)

        own = jax.tree.map(lambda column: row_of(column, number), by_chunk)
        return each(add_part, summarise(chunk, *own), totals)

    return each_chunk(add, each(zeros, jax.eval_shape(summarise, first, *rest)), index)


def target_by_target(
    function: Callable[[Any, EventIndex], Any], params: Any, index: EventIndex, batch_size: int
) -> Any:
    """Return `function(params, index)`, whose arrays have a row for each target, or one for all.

    Where the tables would have several batch rows and the index has runs, one is made at a time.
    """
    runs = index.runs
    weight = index.sources.weight
    if runs is None or max(batch_size, 1 if weight is None else len(weight)) == 1:
        return function(params, index)
    function = jax.jit(function, inline=True)

    def of_target(target: Array) -> Any:
        own, weights, counts, observed, run = jax.tree.map(
            lambda x: x if len(x) == 1 else row_of(x, target)[None],
            (params, weight, index.counts, index.observed, runs),
        )
        alone = index._replace(
            sources=index.sources._replace(weight=weights),
            counts=counts,
            observed=observed,
            runs=run._replace(only=target),
        )
        nothing = partial(jax.tree.map, jnp.zeros_like, jax.eval_shape(function, own, alone))
        needed = (run.stop[0] > run.first[0]) | (run.owns_compensator[0] > 0)
        return jax.tree.map(lambda x: x[0], lax.cond(needed, lambda: function(own, alone), nothing))

    return lax.map(of_target, jnp.arange(len(index.observed)))


def if_owned(values: Float[Array, "#target ..."], index: EventIndex) -> Float[Array, "#target ..."]:
    """Zero a term of the compensator for the targets whose compensator another shard counts."""
    if index.runs is None:
        return values
    return index.runs.owns_compensator.reshape(-1, *[1] * (values.ndim - 1)) * values
