"""Exponentially decayed sums over the events of one source type, for all targets side by side.

`EventIndex` serves a likelihood, which needs every source at once. A sampler that changes one link
of each target needs one source at a time. Here each source has arrays of its own, which a pass
reads in order, so its cost is linear in the events whichever source it takes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.numerics.event_index import EventTable, SortedEvents, borders_of
from hawkes_ppl.numerics.fast_math import sum_of_logs
from hawkes_ppl.numerics.indices import row_of, take
from hawkes_ppl.numerics.padding import bucket, deal, fine_bucket, pad
from hawkes_ppl.numerics.platform import is_parallel
from hawkes_ppl.numerics.recurrence import linear_recurrence
from hawkes_ppl.numerics.segments import segment_sum

AtEvents = Float[Array, "blocks slots"]
Source = Int[Array, ""] | Int[Array, " target"]  # one for all targets, or one for each

# Events × sources from which a sampler's run outlasts its compilation, so that padding matters.
_LEAST_FINE = 1 << 17
# Each target pads its last block, so its events should fill many.
_BLOCKS_PER_TARGET = 16
_LEAST_SLOTS = 64  # XLA vectorises no exponential along a shorter axis
_MOST_SLOTS = 512
# On a CPU, each source pads its last chunk likewise.
_CHUNKS_PER_SOURCE = 8
_LEAST_ROWS = 64
_MOST_ROWS = 2048


def of_source(values: Array, source: Source) -> Array:
    """Select each target's entries for its source, from an array [source, ..., #target]."""
    if not source.ndim:
        return row_of(values, source)
    return jnp.moveaxis(take(values, source, ..., np.arange(len(source)) % values.shape[-1]), 0, -1)


class TargetEvents(NamedTuple):
    """The events that enter the likelihood, in blocks that each hold events of one target."""

    target: Int[Any, " blocks"]
    real: Bool[Any, "blocks slots"]  # False for padding
    cell: Int[Any, "blocks slots"] | None  # where the baseline varies
    counts: Float[Any, " target"]
    sequence: Int[Any, "blocks slots"]

    def spread(self, values: Float[Array, "... #target"]) -> Float[Array, "... #blocks 1"]:
        """Give each event its target's value."""
        return (values if values.shape[-1] == 1 else take(values, ..., self.target))[..., None]

    def places(self, source: Source) -> tuple[Array, ...]:
        """Return the index of a source's entries in an array [source, blocks, ...]."""
        return (take(source, self.target), jnp.arange(len(self.target)))

    def of_source(self, values: Float[Array, "source blocks slots"], source: Source) -> AtEvents:
        """Select each event's entry for its target's source."""
        return take(values, *self.places(source)) if source.ndim else row_of(values, source)

    def total(self, *values: AtEvents) -> Float[Array, "values target"]:
        """Add up each array over each target's events."""
        return self._of_blocks(jnp.stack([array.sum(axis=1) for array in values], axis=1)).T

    def total_log(self, values: AtEvents) -> Float[Array, " target"]:
        """Add up the logarithms of an array over each target's events."""
        return self._of_blocks(sum_of_logs(values))

    def _of_blocks(self, sums: Float[Array, "blocks ..."]) -> Float[Array, "target ..."]:
        return segment_sum(
            sums, self.target, len(self.counts), indices_are_sorted=True, mode="promise_in_bounds"
        )


class SourceEvents(NamedTuple):
    """Each source's events in chunks, and what finds the last of them before any target's event.

    The recursion has a batch row for each target, or one if all targets share their decay. Their
    chunks go end to end into one table, a group of chunks at a time. The first row of a chunk holds
    no event: it repeats the row before. A source's row 0 stands for "no earlier event".
    """

    gap: Float[Any, "chunks rows"]  # since the row before; infinite where a sequence begins
    weight: Float[Any, "target chunks rows"] | None
    first_chunk: Int[Any, " sources+1"]
    empty_table: Float[Any, "groups chunks batch 0"]  # it holds nothing, and gives a shape
    row: Int[Any, "source blocks slots"]  # among the source's own
    lag: Float[Any, "source blocks slots"]
    border_row: Int[Any, "source borders"]
    border_lag: Float[Any, "source borders"]
    border_sign: Float[Any, "source borders"]  # 1 at a window's start, and −1 at its end
    counts: Float[Any, "source #target"]  # the weights of the events in the windows, added up
    horizon: Float[Any, ""]  # the longest lag that can matter


def target_events(by_type: SortedEvents) -> tuple[TargetEvents, Int[np.ndarray, "blocks slots"]]:
    """Deal the events out to blocks. Return each slot's position in the table too."""
    table = by_type.table
    size = max(len(by_type.table.times), by_type.table.min_events) + 1
    capacity = fine_bucket(size) if size * table.num_types >= _LEAST_FINE else bucket(size)
    slots = capacity // (_BLOCKS_PER_TARGET * table.num_targets)
    slots = min(max(slots, _LEAST_SLOTS), _MOST_SLOTS)
    slots = 1 << (slots.bit_length() - 1)  # down to a power of two
    counts = np.bincount(table.targets[table.scored], minlength=table.num_targets)
    blocks = -(-capacity // slots) + table.num_targets - 1
    event, target = deal(by_type.order[table.scored[by_type.order]], counts, blocks, slots)
    cell = table.cells and np.append(table.cells.of_event, np.int32(0)).astype(np.int32)[event]
    sequence = np.append(table.sequence, np.int32(0)).astype(np.int32)[event]
    return TargetEvents(target, event >= 0, cell, counts.astype(float), sequence), event


def _chunk_shape(
    by_type: SortedEvents, capacity: int, batch_size: int
) -> tuple[int, int, tuple[int, int]]:
    """Return the rows of a chunk, the chunks of all sources, and the table's groups of chunks."""
    num_sources = by_type.table.num_types
    if num_sources == 1:
        return capacity, 1, (1, batch_size)
    longest = capacity if by_type.table.min_events else int(np.diff(by_type.offsets).max()) + 1
    # An accelerator takes a source whole. On a CPU a short source must not cost what a long does.
    if is_parallel():
        rows = bucket(longest + 1)
    else:
        rows = min(bucket(capacity // (_CHUNKS_PER_SOURCE * num_sources), _LEAST_ROWS), _MOST_ROWS)
    chunks_of_longest = -(-longest // (rows - 1))
    most_chunks = batch_size << (chunks_of_longest - 1).bit_length()  # of a table
    if is_parallel():
        group_size = most_chunks
    else:
        usual_rows = batch_size * capacity // num_sources  # of a table
        group_rows = max(usual_rows // 5, min(usual_rows // 2, 4096))
        group_size = min(1 + group_rows // rows, most_chunks)
    num_chunks = capacity // (rows - 1) + num_sources + 1
    num_groups = -(-most_chunks // group_size)
    return rows, num_chunks, (num_groups, group_size)


def index_by_source(table: EventTable, shared: bool) -> tuple[TargetEvents, SourceEvents]:
    """Build the arrays, in time and memory linear in events × sources.

    Args:
        shared: Whether all targets have the same decay.
    """
    by_type = SortedEvents(table)
    num_sources = table.num_types
    targets, event = target_events(by_type)
    batch_size = 1 if shared and table.weights is None else table.num_targets
    rows, chunks, groups = _chunk_shape(by_type, event.size, batch_size)
    causes = by_type.sources()
    borders = borders_of(by_type, causes)
    lengths = np.diff(by_type.offsets)
    first_chunk = np.append(0, np.cumsum(np.maximum(-(-lengths // (rows - 1)), 1))).astype(np.int32)
    in_table = np.arange(lengths.max(), dtype=np.int32)
    in_table = np.append(np.int32(0), in_table + in_table // (rows - 1) + 1)
    gap = np.full(chunks * rows, np.inf)
    gap[::rows] = 0
    gap[first_chunk[:-1] * rows] = np.inf
    weight = None if causes.weight is None else np.zeros((batch_size, chunks * rows))

    before, times = (column[event] for column in table.looking_back())
    slot_rows = np.empty((num_sources, *event.shape), np.int32)
    lag = np.empty((num_sources, *event.shape))
    early, _ = table.onsets()
    width = bucket(len(table.starts) * (2 if early.any() else 1), smallest=4)
    at_borders = []
    for source in range(num_sources):
        low, high = by_type.offsets[source : source + 2].tolist()
        index_rows = slice(low + 1, high + 1)
        chunk_rows = first_chunk[source] * rows + in_table[1 : high - low + 1]
        gap[chunk_rows] = np.where(causes.continues[index_rows], causes.gap[index_rows], np.inf)
        if weight is not None and causes.weight is not None:
            weight[:, chunk_rows] = causes.weight[:, index_rows]
        row, lag[source] = by_type.last_rows(source, before, times, targets.sequence)
        slot_rows[source] = in_table[np.maximum(row - low, 0)]
        of_this_source = (borders.row > low) & (borders.row <= high)
        columns = (
            in_table[borders.row[of_this_source] - low],
            borders.lag[of_this_source],
            borders.sign[of_this_source],
        )
        at_borders.append([pad(column, width) for column in columns])

    border_row, border_lag, border_sign = map(np.stack, zip(*at_borders, strict=True))
    return targets, SourceEvents(
        gap=gap.reshape(chunks, rows),
        weight=None if weight is None else weight.reshape(-1, chunks, rows),
        first_chunk=first_chunk,
        empty_table=np.zeros((*groups, batch_size, 0)),
        row=slot_rows,
        lag=lag,
        border_row=border_row,
        border_lag=border_lag,
        border_sign=border_sign,
        counts=table.counts().T,
        horizon=np.max(table.ends[table.sequence] - table.times, initial=0.0),
    )


def _table(
    sources: SourceEvents, source: Source, decay: Float[Array, " batch"]
) -> tuple[Float[Array, " rows"], Int[Array, " batch"]]:
    """Compute the decayed sum after each source event, and where each batch row begins."""
    num_groups, group_size, batch_size, _ = sources.empty_table.shape
    rows = sources.gap.shape[1]
    first, stop = (
        jnp.broadcast_to(take(sources.first_chunk, source + k), (batch_size,)) for k in range(2)
    )
    # The running total of the batch rows' chunks, which lie end to end in the table.
    ends = jnp.sum(np.tri(batch_size, dtype=bool) * (stop - first), axis=1, dtype=jnp.int32)

    def of_group(group: int | Array, carried: Array) -> Array:
        table_chunk = jnp.minimum(
            group * group_size + np.arange(group_size, dtype=np.int32), ends[-1] - 1
        )
        batch_row = jnp.sum(ends <= table_chunk[:, None], axis=1)
        chunk = table_chunk + take(stop - ends, batch_row)
        factors = jnp.exp(-take(decay, batch_row)[:, None] * take(sources.gap, chunk))
        weight = 1 if sources.weight is None else take(sources.weight, batch_row, chunk)
        repeated = jnp.where(np.arange(group_size) == 0, factors[0, 0] * carried, 0)
        terms = jnp.where(np.arange(rows) > 0, weight, repeated[:, None])
        return linear_recurrence(factors.ravel(), terms.ravel())

    def add_group(group: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, carried = state
        sums = of_group(group, carried)
        return lax.dynamic_update_index_in_dim(table, sums, group, 0), sums[-1]

    zero = jnp.zeros((), decay.dtype)
    starts = (ends - stop + first) * rows
    if num_groups == 1:
        return of_group(0, zero), starts
    empty = jnp.zeros((num_groups, group_size * rows), decay.dtype)
    groups_needed = -(-ends[-1] // group_size)
    table, _ = lax.fori_loop(0, groups_needed, add_group, (empty, zero))
    return table.ravel(), starts


def exponential_sums(
    targets: TargetEvents, sources: SourceEvents, source: Source, decay: Float[Array, " #target"]
) -> tuple[AtEvents, Float[Array, " #target"]]:
    """Add up weight·decay·exp(−decay·lag) over a source's strictly earlier events.

    Returns:
        That sum at each target's events, and its integral over the windows.
    """
    table, starts = _table(sources, source, decay)
    row = targets.of_source(sources.row, source)
    lag = targets.of_source(sources.lag, source)
    rate = targets.spread(decay)
    at_events = rate * take(table, targets.spread(starts) + row) * jnp.exp(-rate * lag)
    border_row = of_source(sources.border_row[..., None], source)
    age = of_source(sources.border_lag[..., None], source)
    sign = of_source(sources.border_sign[..., None], source)
    at_borders = sign * take(table, starts + border_row) * jnp.exp(-decay * age)
    return at_events, jnp.maximum(of_source(sources.counts, source) + at_borders.sum(axis=0), 0)
