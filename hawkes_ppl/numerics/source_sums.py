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
        return self._of_blocks(jnp.stack([each.sum(axis=1) for each in values], axis=1)).T

    def total_log(self, values: AtEvents) -> Float[Array, " target"]:
        """Add up the logarithms of an array over each target's events."""
        return self._of_blocks(sum_of_logs(values))

    def _of_blocks(self, sums: Float[Array, "blocks ..."]) -> Float[Array, "target ..."]:
        options: Any = {"indices_are_sorted": True, "mode": "promise_in_bounds"}
        return segment_sum(sums, self.target, len(self.counts), **options)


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
    # XLA vectorises no exponential along an axis of under 64.
    slots = 1 << (min(max(capacity // (16 * table.num_targets), 64), 512).bit_length() - 1)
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
    sources = by_type.table.num_types
    if sources == 1:
        return capacity, 1, (1, batch_size)
    longest = capacity if by_type.table.min_events else int(np.diff(by_type.offsets).max()) + 1
    # An accelerator takes a source whole. On a CPU a short source must not cost what a long does.
    rows = (
        bucket(longest + 1) if is_parallel() else min(bucket(capacity // (8 * sources), 64), 2048)
    )
    most = batch_size << (-(-longest // (rows - 1)) - 1).bit_length()
    usual = batch_size * capacity // sources  # rows of a table
    group = most if is_parallel() else min(1 + max(usual // 5, min(usual // 2, 4096)) // rows, most)
    return rows, capacity // (rows - 1) + sources + 1, (-(-most // group), group)


def index_by_source(table: EventTable, shared: bool) -> tuple[TargetEvents, SourceEvents]:
    """Build the arrays, in time and memory linear in events × sources.

    Args:
        shared: Whether all targets have the same decay.
    """
    by_type = SortedEvents(table)
    size = table.num_types
    targets, event = target_events(by_type)
    batch_size = 1 if shared and table.weights is None else table.num_targets
    rows, chunks, groups = _chunk_shape(by_type, event.size, batch_size)
    causes = by_type.sources()
    borders = borders_of(by_type, causes)
    lengths = np.diff(by_type.offsets)
    first = np.append(0, np.cumsum(np.maximum(-(-lengths // (rows - 1)), 1))).astype(np.int32)
    in_table = np.arange(lengths.max(), dtype=np.int32)
    in_table = np.append(np.int32(0), in_table + in_table // (rows - 1) + 1)
    gap = np.full(chunks * rows, np.inf)
    gap[::rows] = 0
    gap[first[:-1] * rows] = np.inf
    weight = None if causes.weight is None else np.zeros((batch_size, chunks * rows))

    before, times = (column[event] for column in table.looking_back())
    place = np.empty((size, *event.shape), np.int32)
    lag = np.empty((size, *event.shape))
    width = bucket(len(table.starts) * (2 if table.onsets()[0].any() else 1), smallest=4)
    at_borders = []
    for source in range(size):
        low, high = by_type.offsets[source : source + 2].tolist()
        old = slice(low + 1, high + 1)
        new = first[source] * rows + in_table[1 : high - low + 1]
        gap[new] = np.where(causes.continues[old], causes.gap[old], np.inf)
        if weight is not None and causes.weight is not None:
            weight[:, new] = causes.weight[:, old]
        row, lag[source] = by_type.last_rows(source, before, times, targets.sequence)
        place[source] = in_table[np.maximum(row - low, 0)]
        own = (borders.row > low) & (borders.row <= high)
        columns = in_table[borders.row[own] - low], borders.lag[own], borders.sign[own]
        at_borders.append([pad(column, width) for column in columns])

    border_row, border_lag, border_sign = map(np.stack, zip(*at_borders, strict=True))
    return targets, SourceEvents(
        gap.reshape(chunks, rows),
        None if weight is None else weight.reshape(-1, chunks, rows),
        first,
        np.zeros((*groups, batch_size, 0)),
        place,
        lag,
        border_row,
        border_lag,
        border_sign,
        table.counts().T,
        np.max(table.ends[table.sequence] - table.times, initial=0.0),
    )


def _table(
    sources: SourceEvents, source: Source, decay: Float[Array, " batch"]
) -> tuple[Float[Array, " rows"], Int[Array, " batch"]]:
    """Compute the decayed sum after each source event, and where each batch row begins."""
    (groups, size, batch_size, _) = sources.empty_table.shape
    rows = sources.gap.shape[1]
    first, stop = (
        jnp.broadcast_to(take(sources.first_chunk, source + k), (batch_size,)) for k in range(2)
    )
    ends = jnp.sum(np.tri(batch_size, dtype=bool) * (stop - first), axis=1, dtype=jnp.int32)

    def of_group(group: Any, carried: Array) -> Array:
        at = jnp.minimum(group * size + np.arange(size, dtype=np.int32), ends[-1] - 1)
        batch_row = jnp.sum(ends <= at[:, None], axis=1)
        chunk = at + take(stop - ends, batch_row)
        factors = jnp.exp(-take(decay, batch_row)[:, None] * take(sources.gap, chunk))
        weight = 1 if sources.weight is None else take(sources.weight, batch_row, chunk)
        repeated = jnp.where(np.arange(size) == 0, factors[0, 0] * carried, 0)
        terms = jnp.where(np.arange(rows) > 0, weight, repeated[:, None])
        return linear_recurrence(factors.ravel(), terms.ravel())

    def add_group(group: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        sums = of_group(group, state[1])
        return lax.dynamic_update_index_in_dim(state[0], sums, group, 0), sums[-1]

    nothing = jnp.zeros((), decay.dtype)
    starts = (ends - stop + first) * rows
    if groups == 1:
        return of_group(0, nothing), starts
    state = jnp.zeros((groups, size * rows), decay.dtype), nothing
    return lax.fori_loop(0, -(-ends[-1] // size), add_group, state)[0].ravel(), starts


def exponential_sums(
    targets: TargetEvents, sources: SourceEvents, source: Source, decay: Float[Array, " #target"]
) -> tuple[AtEvents, Float[Array, " #target"]]:
    """Add up weight·decay·exp(−decay·lag) over a source's strictly earlier events.

    Returns:
        That sum at each target's events, and its integral over the windows.
    """
    table, starts = _table(sources, source, decay)
    row, lag = (targets.of_source(x, source) for x in (sources.row, sources.lag))
    rate = targets.spread(decay)
    at_events = rate * take(table, targets.spread(starts) + row) * jnp.exp(-rate * lag)
    borders = sources.border_row, sources.border_lag, sources.border_sign
    row, age, sign = (of_source(x[..., None], source) for x in borders)
    at_borders = sign * take(table, starts + row) * jnp.exp(-decay * age)
    return at_events, jnp.maximum(of_source(sources.counts, source) + at_borders.sum(axis=0), 0)
