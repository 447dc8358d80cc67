"""Exponentially decayed sums over the events of one source for each of some targets.

`EventIndex` serves a likelihood, which needs every source at once. A sampler that changes one link
of each target needs only that link's two types. One recursion runs over the source's events, and
each of the target's events looks up the last of them that came before it. That lookup counts bits
(Jacobson, 1989), so the index takes a quarter of a byte for each event and source.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt

from hawkes_ppl.numerics.arrays import EitherArray
from hawkes_ppl.numerics.event_index import EventTable, SortedEvents, borders_of
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.padding import bucket, pad
from hawkes_ppl.numerics.platform import is_parallel
from hawkes_ppl.numerics.recurrence import linear_recurrence
from hawkes_ppl.numerics.target_blocks import AtEvents, ByTarget, TargetEvents, target_events

Source = Int[Array, " target"]  # of one link of each target; negative where none is wanted

_WORD_BITS = 32
# On a CPU, each source pads its last chunk, so its events should fill many.
_CHUNKS_PER_SOURCE = 8
_LEAST_ROWS = 64
_MOST_ROWS = 2048
_BATCH_ROWS = 1536  # of one step of the loop over a table's chunks


class Times(NamedTuple):
    """Times whose differences are accurate in float32 too, which would lose an epoch's seconds."""

    value: Float[EitherArray, "*events"]
    error: Float[EitherArray, "*events"]  # what float32 rounds away from it

    @classmethod
    def of(cls, times: Float[np.ndarray, "*events"]) -> "Times":
        """Split some times."""
        return cls(times, (times - times.astype(np.float32)).astype(np.float32))


class SourceEvents(NamedTuple):
    """Each source's events in chunks of rows, and what finds the last of them before any event.

    Attributes:
        ranks: For each run of 32 positions in the event table: the source's events before it, and
            a bit for each of its own.
        before: For each of the targets' events, the position before which its causes lie.
        empty_table: It holds nothing. Its shape says how many chunks a group's links may need.
    """

    gap: Float[EitherArray, "chunks rows"]  # since the row before; infinite where a sequence begins
    weight: Float[EitherArray, "target chunks rows"] | None
    time: Times  # of each row
    sequence: Int[EitherArray, " chunks*rows"] | None  # where there are several
    first_chunk: Int[EitherArray, " sources+1"]
    ranks: UInt[EitherArray, "2 source words"]
    before: Int[EitherArray, "blocks slots"]
    target_time: Times  # less the latency
    empty_table: Float[EitherArray, "batches chunks 0"]
    border_row: Int[EitherArray, "source borders"]  # among the source's own
    border_lag: Float[EitherArray, "source borders"]
    border_sign: Float[EitherArray, "source borders"]  # 1 at a window's start, and −1 at its end
    counts: Float[
        EitherArray, "source #target"
    ]  # the weights of the events in the windows, added up
    horizon: Float[EitherArray, ""]  # the longest lag that can matter


def _chunk_shape(by_type: SortedEvents, targets: TargetEvents) -> tuple[int, int, tuple[int, int]]:
    """Return the rows of a chunk, the chunks of all sources, and a table's batches of chunks."""
    table = by_type.table
    capacity = max(np.size(targets.real), by_type.capacity)
    num_groups, group_size = np.shape(targets.groups)
    if table.num_types == 1:
        return capacity, 1, (1, 1)
    longest = capacity if table.min_events else int(np.diff(by_type.offsets).max(initial=1))
    # An accelerator takes a source whole. On a CPU a short source must not cost what a long does.
    if is_parallel():
        rows = bucket(longest)
        return rows, table.num_types, (1, group_size)
    rows = min(bucket(capacity // (_CHUNKS_PER_SOURCE * table.num_types), _LEAST_ROWS), _MOST_ROWS)
    chunks_of_longest = max(-(-longest // rows), 1)
    most_chunks = group_size << (chunks_of_longest - 1).bit_length()
    batch_rows = max(_BATCH_ROWS, capacity // (8 * num_groups))
    batch_size = min(-(-batch_rows // rows), most_chunks)
    return rows, capacity // rows + table.num_types, (-(-most_chunks // batch_size), batch_size)


def _ranks(table: EventTable, capacity: int) -> UInt[np.ndarray, "2 source words"]:
    """Return the field `ranks` of `SourceEvents`."""
    word, bit = np.divmod(np.arange(len(table.types)), _WORD_BITS)
    num_words = capacity // _WORD_BITS + 1
    bits = np.zeros((table.num_types, num_words), np.uint32)
    np.add.at(bits, (table.types, word), np.uint32(1) << bit.astype(np.uint32))
    in_word = np.bitwise_count(bits)
    return np.stack([np.cumsum(in_word, axis=1, dtype=np.uint32) - in_word, bits])


def index_by_source(table: EventTable) -> tuple[TargetEvents, SourceEvents]:
    """Build the arrays."""
    by_type = SortedEvents(table)
    targets, event = target_events(by_type)
    rows, chunks, batches = _chunk_shape(by_type, targets)
    causes = by_type.sources()
    lengths = np.diff(by_type.offsets)
    first_chunk = np.append(0, np.cumsum(np.maximum(-(-lengths // rows), 1))).astype(np.int32)
    in_index = slice(1, len(table.times) + 1)
    shifts = first_chunk[:-1] * rows - by_type.offsets[:-1]
    in_chunks = np.arange(len(table.times)) + np.repeat(shifts, lengths)

    def chunked(values: np.ndarray, fill: float) -> np.ndarray:
        by_row = np.full((*values.shape[:-1], chunks * rows), fill, values.dtype)
        by_row[..., in_chunks] = values[..., in_index]
        return by_row

    gap = chunked(np.where(causes.continues, causes.gap, np.inf), np.inf)
    weight = None if causes.weight is None else chunked(causes.weight, 0)
    several = len(table.starts) > 1
    before, target_time = (column[event] for column in table.looking_back())

    borders = borders_of(by_type, causes)
    early, _ = table.onsets()
    width = bucket(len(table.starts) * (2 if early.any() else 1), smallest=4)
    at_borders = []
    for low, high in zip(by_type.offsets[:-1], by_type.offsets[1:], strict=True):
        of_source = (borders.row > low) & (borders.row <= high)
        columns = ((borders.row - low - 1).astype(np.int32), borders.lag, borders.sign)
        at_borders.append([pad(column[of_source], width) for column in columns])
    border_row, border_lag, border_sign = map(np.stack, zip(*at_borders, strict=True))

    return targets, SourceEvents(
        gap=gap.reshape(chunks, rows),
        weight=None if weight is None else weight.reshape(-1, chunks, rows),
        time=Times.of(chunked(by_type.times, 0)),
        sequence=chunked(by_type.sequence.astype(np.int32), -1) if several else None,
        first_chunk=first_chunk,
        ranks=_ranks(table, by_type.capacity),
        before=before.astype(np.int32),
        target_time=Times.of(target_time),
        empty_table=np.zeros((*batches, 0)),
        border_row=border_row,
        border_lag=border_lag,
        border_sign=border_sign,
        counts=table.counts().T,
        horizon=np.max(table.ends[table.sequence] - table.times, initial=0.0),
    )


def _table(
    sources: SourceEvents, source: Source, target: Int[Array, " target"], decay: ByTarget
) -> tuple[Float[Array, " rows"], Int[Array, " target"]]:
    """Compute the decayed sum just after each event of each link's source.

    The links' chunks lie end to end in the table. It returns where each link begins, too.
    """
    num_batches, batch_size, _ = sources.empty_table.shape
    rows = sources.gap.shape[1]
    first = take(sources.first_chunk, jnp.maximum(source, 0))
    lengths = take(sources.first_chunk, jnp.maximum(source + 1, 0)) - first
    ends = jnp.sum(np.tri(len(source), dtype=bool) * lengths, axis=1, dtype=jnp.int32)
    starts = ends - lengths

    def of_batch(batch: int | Array, carried: Array) -> Array:
        table_chunk = batch * batch_size + np.arange(batch_size, dtype=np.int32)
        table_chunk = jnp.clip(table_chunk, 0, jnp.maximum(ends[-1] - 1, 0))
        link = jnp.sum(ends[:-1] <= table_chunk[:, None], axis=1)
        chunk = table_chunk + take(first - starts, link)
        factors = jnp.exp(-take(decay, link)[:, None] * take(sources.gap, chunk)).ravel()
        weight: Array | float = 1.0
        if sources.weight is not None:
            weight = take(sources.weight, take(target, link), chunk).ravel()
        from_last_batch = jnp.where(np.arange(len(factors)) == 0, factors[0] * carried, 0)
        return linear_recurrence(factors, weight + from_last_batch)

    def add_batch(batch: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, carried = state
        sums = of_batch(batch, carried)
        return lax.dynamic_update_index_in_dim(table, sums, batch, 0), sums[-1]

    zero = jnp.zeros((), decay.dtype)
    first_rows = jnp.where(source < 0, 0, starts * rows)
    if num_batches == 1:
        return of_batch(0, zero), first_rows
    empty = jnp.zeros((num_batches, batch_size * rows), decay.dtype)
    table, _ = lax.fori_loop(0, -(-ends[-1] // batch_size), add_batch, (empty, zero))
    return table.ravel(), first_rows


def _count_earlier(
    targets: TargetEvents, sources: SourceEvents, source: Source
) -> Int[Array, "blocks slots"]:
    """Count the source's events before each of the targets' events, in earlier sequences too."""
    before = targets.of_blocks(sources.before).astype(jnp.uint32)
    num_words = sources.ranks.shape[2]
    word = targets.spread(jnp.maximum(source, 0) * num_words) + (before // _WORD_BITS).astype(
        jnp.int32
    )
    earlier_words, bits = (take(part.ravel(), word) for part in sources.ranks)
    earlier_bits = bits & ((np.uint32(1) << (before % _WORD_BITS)) - 1)
    count = (earlier_words + lax.population_count(earlier_bits)).astype(jnp.int32)
    return count * targets.spread(source >= 0)


def exponential_sums(
    targets: TargetEvents, sources: SourceEvents, source: Source, decay: ByTarget
) -> tuple[AtEvents, ByTarget]:
    """Add up weight·decay·exp(−decay·lag) over a source's strictly earlier events.

    Returns:
        That sum at each target's events, and its integral over the windows. Both are 0 for a
        target whose source is negative.
    """
    is_wanted = source >= 0
    valid_source = jnp.maximum(source, 0)
    target = jnp.minimum(targets.members, sources.counts.shape[1] - 1)
    table, first_rows = _table(sources, source, target, decay)

    count = _count_earlier(targets, sources, source)
    last = jnp.maximum(count - 1, 0)
    row = targets.spread(take(sources.first_chunk, valid_source) * sources.gap.shape[1]) + last
    has_cause = count > 0
    if sources.sequence is not None:
        has_cause &= take(sources.sequence, row) == targets.sequence
    lag = targets.of_blocks(sources.target_time.value) - take(sources.time.value, row)
    if lag.dtype == jnp.float32:
        lag += targets.of_blocks(sources.target_time.error) - take(sources.time.error, row)
    after_last = take(table, targets.spread(first_rows) + last)
    # XLA does not vectorise an exponential that it has fused with a gather.
    lag, after_last = lax.optimization_barrier((jnp.where(has_cause, lag, jnp.inf), after_last))
    rate = targets.spread(decay)
    at_events = rate * after_last * jnp.exp(-rate * lag)

    after_border = take(table, first_rows[:, None] + take(sources.border_row, valid_source))
    decayed = jnp.exp(-decay[:, None] * take(sources.border_lag, valid_source))
    at_borders = take(sources.border_sign, valid_source) * after_border * decayed
    integral = take(sources.counts, valid_source, target) + at_borders.sum(axis=1)
    return at_events, jnp.where(is_wanted, jnp.maximum(integral, 0), 0)
