"""Exact draws of every event's parent under the exponential kernel, in linear memory.

An event first picks the baseline or a source type, in proportion to their parts of its intensity.
Within the type, row k has a probability ∝ weight[k]·exp(−decay·lag). The table of decayed sums is
the cumulative sum of exactly those terms, so a binary search in it finds the row. Other kernels,
and events that change from draw to draw, have `observation/moves/parents.py`.
"""

from collections.abc import Callable
from math import gcd
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.models.linear.process import LinearProcess, by_event
from hawkes_ppl.numerics import decayed_sums, fast_math
from hawkes_ppl.numerics.chunks import located
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.event_index import EventIndex, EventTable, Sources, Targets, build_index
from hawkes_ppl.numerics.indices import first_of_runs, renumbered, take
from hawkes_ppl.numerics.platform import chunk_size

_SEARCH_SLOTS = 8192


class Rows(NamedTuple):
    """What a search needs to know about the table of sources."""

    first: Int[Any, " rows"]  # the first row of the same type and sequence
    time: Float[Any, " rows"]  # since that row
    time_error: Float[Any, " rows"]  # what float32 rounds away from it


def search_rows(table: EventTable, sources: Sources) -> Rows:
    """Build `Rows` in NumPy."""
    first = first_of_runs(sources.continues).astype(np.int32)
    times = np.append(table.times, 0.0)[sources.event]
    time = times - times[first]
    return Rows(first, time, time - time.astype(np.float32))


class Parents(NamedTuple):
    """The drawn parent of each slot of the targets."""

    source: Int[Array, "*chunks blocks slots"]  # −1 for the baseline, −2 for padding
    row: Int[Array, "*chunks blocks slots"]  # 0 for none
    lag: Float[Array, "*chunks blocks slots"]


def draw_parents(
    key: PRNGKeyArray, process: LinearProcess, index: EventIndex, rows: Rows
) -> Parents:
    """Draw all the parents, which are independent given the parameters."""
    (decay,) = process.kernel_values
    baseline = process.baseline
    jump = process.branching * decay
    (sums_table,) = decayed_sums.tabulate(index.sources, decay, 0)

    def between(early: Array, late: Array) -> Array:
        lag = take(rows.time, late) - take(rows.time, early)
        if lag.dtype == jnp.float64:
            return lag
        return lag + (take(rows.time_error, late) - take(rows.time_error, early))

    def of_chunk(inputs: tuple[PRNGKeyArray, Targets]) -> Parents:
        key, unlocated = inputs
        chunk = located(unlocated, index)
        uniforms = fast_math.uniform(key, (2, *chunk.event.shape), sums_table.dtype)
        source_uniform, row_uniform = uniforms
        (sums,) = decayed_sums.at_targets([sums_table], decay, chunk)
        parts = decayed_sums.by_block(jump, chunk)[..., None] * sums
        source = _choose(decayed_sums.by_slot(baseline, chunk), parts, source_uniform)
        source = jnp.where(chunk.event >= 0, source, -2)

        column = jnp.maximum(source, 0)
        target = chunk.type[:, None]

        def of_source(values: Array) -> Array:
            chosen = jnp.take_along_axis(values, column[:, None], axis=1, mode="promise_in_bounds")
            return chosen[:, 0]

        last = jnp.where(source >= 0, of_source(chunk.row), 0)
        since_last = of_source(chunk.lag)
        rate = take(jnp.broadcast_to(decay, jump.shape), target, column)
        threshold = (1 - row_uniform) * decayed_sums.at_rows(sums_table, target, last)

        def reaches(row: Array) -> Bool[Array, "blocks slots"]:
            cumulative = decayed_sums.at_rows(sums_table, target, row)
            return cumulative * jnp.exp(-rate * between(row, last)) >= threshold

        row = _earliest(reaches, take(rows.first, last), last)
        return Parents(source, row, jnp.where(source >= 0, since_last + between(row, last), 0))

    # The search passes over a chunk many times, so it gains from smaller ones than a sum does.
    chunks, blocks, slots = index.targets.event.shape
    parts = gcd(blocks, 1 << (blocks * slots // chunk_size(_SEARCH_SLOTS)).bit_length())
    targets = jax.tree.map(
        lambda leaf: leaf.reshape(chunks * parts, -1, *leaf.shape[2:]), index.targets
    )
    drawn = lax.map(of_chunk, (jax.random.split(key, chunks * parts), targets))
    return jax.tree.map(lambda leaf: leaf.reshape(chunks, blocks, slots), drawn)


def _choose(
    baseline: Float[Array, "blocks #slots"],
    parts: Float[Array, "blocks source slots"],
    uniform: Array,
) -> Int[Array, "blocks slots"]:
    """Draw the baseline (−1) or a source, in proportion to its part; never an empty part."""
    parts = jnp.moveaxis(parts, 1, 0)
    point = uniform * (baseline + parts.sum(axis=0))

    def consider(
        state: tuple[Array, Array], option: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        below, chosen = state
        source, part = option
        return (below + part, jnp.where((point >= below) & (part > 0), source, chosen)), None

    state = (jnp.broadcast_to(baseline, point.shape), jnp.full(point.shape, -1, jnp.int32))
    options = (jnp.arange(len(parts), dtype=jnp.int32), parts)
    (_, chosen), _ = lax.scan(consider, state, options, unroll=len(parts) <= 8)
    return chosen


def _earliest(
    reaches: Callable[[Array], Array], first: Array, last: Array
) -> Int[Array, "blocks slots"]:
    """Return the earliest row in [first, last] that `reaches`, given that all later ones do.

    Parents are mostly recent, so the search first finds how far back any of them lies.
    """

    def too_short(span: Array) -> Bool[Array, ""]:
        return jnp.any((last - span >= first) & reaches(jnp.maximum(last - span, first)))

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        span, row = state
        earlier = jnp.maximum(row - span // 2, first)
        return span // 2, jnp.where(reaches(earlier), earlier, row)

    span = lax.while_loop(too_short, lambda span: 4 * span, jnp.int32(32))
    _, row = lax.while_loop(lambda state: state[0] > 1, halve, (span, last))
    return row


_draw_parents = persistent_jit(draw_parents)


def sample_parents(key: PRNGKeyArray, process: LinearProcess, table: EventTable) -> np.ndarray:
    """Draw the parent of each event in the likelihood among those events, or −1."""
    index = build_index(table)
    drawn = _draw_parents(key, process, index, search_rows(table, index.sources))
    return renumbered(table.scored)[index.sources.event[by_event(drawn.row, index)]]
