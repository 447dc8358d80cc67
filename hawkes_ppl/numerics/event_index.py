"""Index arrays, built once in NumPy, that turn sums over the past into scans and gathers.

Events appear twice. As causes they are the rows of `Sources`, sorted by type and then by time,
so that one segmented scan gives the decayed sum just after each of them. As effects they are
the slots of `Targets`, each of which points at the last strictly earlier row of every type.

Differences of times are taken here: epoch times lose their seconds in float32.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkes_ppl.numerics.blocked_scan import ScanBlocks, cut_into_blocks
from hawkes_ppl.numerics.indices import first_of_runs
from hawkes_ppl.numerics.padding import bucket, deal, pad
from hawkes_ppl.numerics.platform import chunk_size, is_parallel

# Slots × types that one step of a pass holds; its intermediates then stay in the cache.
_CHUNK_ELEMENTS = 1 << 17
# Events × types beyond which the slots' rows are looked up in each pass, and not stored.
_MOST_STORED = 1 << 25
# Events × targets beyond which the targets' tables are made one after another. Larger ones
# would pass 32 MB, beyond which the allocator gets fresh pages for every call.
_MOST_TABULATED = 1 << 20
# Events from which the blocked scan repays its longer compilation.
_LEAST_BLOCKED = 1 << 14
# Each target pads its last block, so its events should fill many.
_BLOCKS_PER_TARGET = 16
_LEAST_SLOTS = 8
_MOST_SLOTS = 512


class CellLengths(NamedTuple):
    """How long each window lies in each cell."""

    sequence: Int[Any, " spans"]
    cell: Int[Any, " spans"]
    length: Float[Any, " spans"]


class Cells(NamedTuple):
    """The sets of times within each of which a baseline is constant."""

    of_event: Int[np.ndarray, " events"]
    spans: CellLengths
    size: int
    covariates: Float[np.ndarray, "cell covariate"] | None = None
    at_starts: Int[np.ndarray, " sequence"] | None = None  # the cell in which each window starts

    @property
    def lengths(self) -> Float[np.ndarray, " cell"]:
        """The length of each cell, in all windows together."""
        return np.bincount(self.spans.cell, self.spans.length, self.size)


class EventTable(NamedTuple):
    """Sequences laid end to end, each sorted by time with its history first.

    Each target's events have one of `variants` consecutive types, which excite in their own ways.
    Further types only excite. Their events stand at the origin of a sequence, and come before all
    others, even those at the same time.
    """

    times: Float[np.ndarray, " events"]
    types: Int[np.ndarray, " events"]
    sequence: Int[np.ndarray, " events"]
    scored: Bool[np.ndarray, " events"]  # False for history, which only excites
    starts: Float[np.ndarray, " sequences"]
    ends: Float[np.ndarray, " sequences"]
    num_types: int
    num_targets: int
    weights: Float[np.ndarray, "events target"] | None = None  # 1 by default
    min_events: int = 0  # the least capacity: pad for at least this many events
    variants: int = 1
    cells: Cells | None = None  # where the baseline varies
    latency: float = 0.0  # from an event until it begins to excite

    @property
    def targets(self) -> Int[np.ndarray, " events"]:
        """Each event's target; `num_targets` or more if it only excites."""
        return self.types if self.variants == 1 else self.types // self.variants

    def onsets(self) -> tuple[Bool[np.ndarray, " events"], Bool[np.ndarray, " events"]]:
        """Return which events begin to excite before their window, and which inside it."""
        if not self.latency:
            return ~self.scored, self.scored
        early = self.times < (self.starts - self.latency)[self.sequence]
        return early, ~early & (self.times <= (self.ends - self.latency)[self.sequence])

    def counts(self) -> Float[np.ndarray, "#target source"]:
        """Add up the weights of the events that begin to excite inside their windows."""
        _, inside = self.onsets()
        weights = [None] if self.weights is None else self.weights[inside].T
        types = self.types[inside]
        return np.array([np.bincount(types, row, self.num_types) for row in weights], float)

    def positions_before(
        self, times: Float[np.ndarray, " times"], sequence: Int[np.ndarray, " times"] | int
    ) -> Int[np.ndarray, " times"]:
        """Count the events of earlier sequences, and those of the same one at earlier times."""
        # NumPy orders complex numbers by the real part first.
        return np.searchsorted(self.sequence + 1j * self.times, sequence + 1j * times)

    def looking_back(self) -> tuple[Int[np.ndarray, " events+1"], Float[np.ndarray, " events+1"]]:
        """Return the position before which each event's causes lie, and its time less the latency.

        Padding reads the appended entry: position 0, before which there is nothing.
        """
        times = self.times - self.latency
        before = (
            self.positions_before(times, self.sequence) if self.latency else first_of_ties(self)
        )
        return np.append(before, 0), np.append(times, self.starts[0])


class Sources(NamedTuple):
    """Events as causes. Row 0 is empty, and stands for "no earlier event"."""

    event: Int[Any, " rows"]  # position in the event table; −1 for padding
    type: Int[Any, " rows"]
    gap: Float[Any, " rows"]  # time since the row before
    continues: Bool[Any, " rows"]  # the row before has the same type and sequence
    weight: Float[Any, "target rows"] | None


class Targets(NamedTuple):
    """The events that are included in the likelihood, in blocks that each hold one type.

    An index with a `Lookup` has None for `row` and `lag`, until `chunks.located` fills them in.
    """

    type: Int[Any, "*chunks blocks"]
    event: Int[Any, "*chunks blocks slots"]  # position in the event table; −1 for padding
    row: Int[Any, "*chunks blocks source slots"]
    lag: Float[Any, "*chunks blocks source slots"]  # time since that row
    cell: Int[Any, "*chunks blocks slots"] | None = None
    kernel_data: Any = None  # arrays [*chunks, blocks, ...] of a kernel that has no recursion


class Borders(NamedTuple):
    """The last row of each type at each window's start (sign 1) and end (sign −1)."""

    row: Int[Any, " borders"]
    lag: Float[Any, " borders"]
    sign: Float[Any, " borders"]


class Stamps(NamedTuple):
    """When each row happened."""

    time: Float[Any, "*rows"]
    time_error: Float[Any, "*rows"]  # what float32 rounds away from it
    sequence: Int[Any, "*rows"] | None


class Lookup(NamedTuple):
    """What finds any slot's rows, in memory that does not grow with the types."""

    anchors: Int[Any, "anchors source"]  # the last rows before evenly spaced positions
    row: Int[Any, "anchors stride"]  # of each position
    before: Int[Any, " positions"]  # the first position that is tied with each
    stamps: Stamps


class Runs(NamedTuple):
    """The chunks that hold each target's events, so that a pass can take one target at a time."""

    first: Int[Any, " target"]
    stop: Int[Any, " target"]
    owns_compensator: Float[Any, " target"]  # 1, or 0 where another shard counts it
    only: Int[Any, ""] | None = None  # the one target that the index is cut down to


class EventIndex(NamedTuple):
    """All that an exponential likelihood needs to know about the data."""

    sources: Sources
    targets: Targets
    borders: Borders
    counts: Float[Any, "#target source"]  # the weights of the events in the windows, added up
    observed: Float[Any, " target"]  # the number of events in the windows
    duration: Float[Any, "*cell"]  # of all the windows together
    horizon: Float[Any, ""]  # the longest lag that can matter
    covariates: Float[Any, "cell covariate"] | None = None
    lookup: Lookup | None = None
    runs: Runs | None = None
    scan_blocks: ScanBlocks | None = None
    kernel_data: Any = None  # for the compensator of a kernel that has no recursion


def table_capacity(table: EventTable) -> int:
    """Return the number of rows of `Sources`."""
    return bucket(max(len(table.times), table.min_events) + 1)


class SortedEvents:
    """An event table sorted by type, which finds the last row of a type before any position."""

    def __init__(self, table: EventTable) -> None:
        self.table = table
        narrow = table.types.astype(np.min_scalar_type(table.num_types))  # allows a radix sort
        self.order = np.argsort(narrow, kind="stable")
        self.offsets = np.searchsorted(narrow[self.order], np.arange(table.num_types + 1))
        self.capacity = table_capacity(table)
        self.times = pad(table.times[self.order], self.capacity, offset=1)
        self.sequence = pad(table.sequence[self.order], self.capacity, -1, offset=1)

    def sources(self) -> Sources:
        """Return the events as causes, sorted by type and time."""
        event = pad(self.order.astype(np.int32), self.capacity, -1, offset=1)
        types = np.repeat(np.arange(self.table.num_types, dtype=np.int32), np.diff(self.offsets))
        types = pad(types, self.capacity, offset=1)
        continues = event >= 0
        continues[1:] &= (types[1:] == types[:-1]) & (self.sequence[1:] == self.sequence[:-1])
        gap = np.diff(self.times, prepend=0.0)
        gap[~continues] = 0.0
        weight = self.table.weights
        if weight is not None:
            weight = np.ascontiguousarray(pad(weight[self.order], self.capacity, offset=1).T)
        return Sources(event, types, gap, continues, weight)

    def last_rows(
        self,
        source: int,
        before: Int[np.ndarray, "*queries"],
        times: Float[np.ndarray, "*queries"],
        sequence: Int[np.ndarray, "*queries"] | int,
    ) -> tuple[Int[np.ndarray, "*queries"], Float[np.ndarray, "*queries"]]:
        """Return the last row of type `source` before position `before`, and the time since it."""
        low, high = self.offsets[source : source + 2]
        rows = np.arange(low, high + 1, dtype=np.int32)
        rows[0] = 0
        spans = np.diff(self.order[low:high], prepend=-1, append=len(self.order))
        row = np.repeat(rows, spans)[before]
        if len(self.table.starts) > 1:
            row *= self.sequence.take(row) == sequence
        lag = times - self.times.take(row)
        lag[row == 0] = 0.0
        return row, lag


def build_index(table: EventTable) -> EventIndex:
    """Build the event index, in time linear in events × types and memory linear in the events."""
    by_type = SortedEvents(table)
    sources = by_type.sources()
    observed = np.bincount(table.targets[table.scored], minlength=table.num_targets)
    small = table.num_types < 3 or by_type.capacity * table.num_types <= _MOST_STORED
    stored = small or bool(table.latency)
    targets = _targets(by_type, observed, stored)
    large = by_type.capacity * table.num_targets > _MOST_TABULATED
    return EventIndex(
        sources=sources,
        targets=targets,
        borders=borders_of(by_type, sources),
        counts=table.counts(),
        observed=observed.astype(float),
        duration=np.sum(table.ends - table.starts) if table.cells is None else table.cells.lengths,
        horizon=np.max(table.ends[table.sequence] - table.times, initial=0.0),
        covariates=None if table.cells is None else table.cells.covariates,
        lookup=None if stored else _lookup(by_type),
        runs=runs_of(targets, np.ones(table.num_targets)) if large else None,
    )


def with_scan_blocks(index: EventIndex, table: EventTable, side_by_side: bool) -> EventIndex:
    """On a CPU, add `ScanBlocks` to the index of one long sequence with no history or cells."""
    plain = len(table.starts) == 1 and table.cells is None and table.scored.all()
    if not plain or table.latency:
        return index
    if is_parallel() or index.lookup or len(table.times) < _LEAST_BLOCKED:
        return index
    scan_blocks = cut_into_blocks(
        table.times, table.types, table.ends[0], table.num_types, side_by_side=side_by_side
    )
    return index._replace(scan_blocks=scan_blocks)


def runs_of(targets: Targets, owns_compensator: Float[np.ndarray, " target"]) -> Runs:
    """Find the run of chunks that holds each target's events."""
    chunk, block = np.nonzero(targets.event[..., 0] >= 0)
    block_targets = targets.type[chunk, block]
    every_target = np.arange(len(owns_compensator))
    low = np.searchsorted(block_targets, every_target, "left")
    high = np.searchsorted(block_targets, every_target, "right")
    chunk = np.append(chunk, np.int32(0)).astype(np.int32)
    stop = np.where(high > low, chunk[high - 1] + 1, chunk[low])
    return Runs(first=chunk[low], stop=stop, owns_compensator=owns_compensator)


def _lookup(by_type: SortedEvents) -> Lookup:
    """Record the last row of each type before every `stride`-th position in the table."""
    table = by_type.table
    stride = max(by_type.table.num_types // 8, 2)
    num_anchors = -(-by_type.capacity // stride)
    anchors = np.empty((num_anchors, table.num_types), np.int32)
    positions = np.arange(num_anchors) * stride
    for source, (low, high) in enumerate(pairwise(by_type.offsets)):
        earlier = np.searchsorted(by_type.order[low:high], positions)
        anchors[:, source] = np.where(earlier > 0, low + earlier, 0)
    row = np.zeros(num_anchors * stride, np.int32)
    row[by_type.order] = np.arange(1, len(by_type.order) + 1, dtype=np.int32)
    before = pad(first_of_ties(table).astype(np.int32), by_type.capacity)
    time = by_type.times - table.starts[by_type.sequence]
    error = (time - time.astype(np.float32)).astype(np.float32)
    sequence = by_type.sequence if len(table.starts) > 1 else None
    return Lookup(anchors, row.reshape(num_anchors, stride), before, Stamps(time, error, sequence))


def _block_shape(capacity: int, num_targets: int, num_types: int) -> tuple[int, int, int]:
    """Return the chunks, blocks and slots that hold `capacity` events, whatever their types."""
    slots = min(max(capacity // (_BLOCKS_PER_TARGET * num_targets), _LEAST_SLOTS), _MOST_SLOTS)
    slots = 1 << (slots.bit_length() - 1)  # down to a power of two
    blocks = -(-capacity // slots) + num_targets - 1  # each target may leave one block part full
    chunks = min(-(-blocks * slots * num_types // chunk_size(_CHUNK_ELEMENTS)), blocks)
    blocks = -(-blocks // chunks)
    if blocks > 32:
        blocks += -blocks % 8  # up to a multiple of 8: see `draw_parents`
    return chunks, blocks, slots


def _targets(by_type: SortedEvents, counts: Int[np.ndarray, " types"], stored: bool) -> Targets:
    """Deal the scored events out to blocks, with their rows and lags if those are `stored`."""
    table = by_type.table
    chunks, blocks, slots = _block_shape(by_type.capacity, table.num_targets, table.num_types)
    scored = by_type.order if table.scored.all() else by_type.order[table.scored[by_type.order]]
    event, types = deal(scored, counts, chunks * blocks, slots)
    event = event.reshape(chunks, blocks, slots)
    cell = table.cells and np.append(table.cells.of_event, np.int32(0)).astype(np.int32)[event]
    targets = Targets(
        type=types.reshape(chunks, blocks),
        event=event.astype(np.int32),
        row=None,
        lag=None,
        cell=cell,
    )
    if not stored:
        return targets

    before, times = (column[event] for column in table.looking_back())
    sequence = np.append(table.sequence, np.int64(0))[event] if len(table.starts) > 1 else 0
    row = np.empty((chunks, blocks, table.num_types, slots), np.int32)
    lag = np.empty(row.shape)
    for source in range(table.num_types):
        row[:, :, source], lag[:, :, source] = by_type.last_rows(source, before, times, sequence)
    return targets._replace(row=row, lag=lag)


def first_of_ties(table: EventTable) -> Int[np.ndarray, " events"]:
    """Return, for each event, the first position that has its time and sequence."""
    tied = (table.times[1:] == table.times[:-1]) & (table.sequence[1:] == table.sequence[:-1])
    tied &= table.targets[:-1] < table.num_targets
    return first_of_runs(np.append(False, tied)) if tied.any() else np.arange(len(table.times))


def borders_of(by_type: SortedEvents, sources: Sources) -> Borders:
    """Find the last row of each type and sequence before each window starts, and as it ends."""
    table = by_type.table

    def last_of_runs(rows: Bool[np.ndarray, " rows"]) -> Int[np.ndarray, " runs"]:
        followed = np.append((rows & sources.continues)[1:], False)
        return np.flatnonzero(rows & ~followed)

    early, inside = (
        pad(mask[by_type.order], by_type.capacity, offset=1) for mask in table.onsets()
    )
    at_start = last_of_runs(early)
    at_end = last_of_runs(early | inside)
    row = np.concatenate([at_start, at_end])
    sequence = by_type.sequence
    border = np.concatenate([table.starts[sequence[at_start]], table.ends[sequence[at_end]]])
    sign = np.repeat([1.0, -1.0], [len(at_start), len(at_end)])
    capacity = bucket(len(row), smallest=2 * table.num_types)
    lag = border - table.latency - by_type.times[row]
    return Borders(pad(row.astype(np.int32), capacity), pad(lag, capacity), pad(sign, capacity))
