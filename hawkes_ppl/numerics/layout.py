"""Index arrays, built once on the host, that turn sums over the past into scans and gathers.

Events appear twice. As causes they are the rows of `Sources`, sorted by type and then by time,
so that one segmented scan gives the decayed sum just after each of them. As effects they are
the slots of `Targets`, each of which points at the last strictly earlier row of every type.

Differences of times are taken here: epoch times lose their seconds in float32.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkes_ppl.numerics.forms import chunk_size, is_parallel
from hawkes_ppl.numerics.indices import first_of_runs
from hawkes_ppl.numerics.padding import bucket, deal, pad
from hawkes_ppl.numerics.strands import Strands, cut

# Slots × types that one step of a pass holds; its intermediates then stay in the cache.
_CHUNK_ELEMENTS = 1 << 17
# Events × types beyond which the slots' rows are looked up in each pass, and not stored.
_MOST_STORED = 1 << 25
# Events × targets beyond which the targets' tables are made one after another. Larger ones
# would pass 32 MB, beyond which the allocator gets fresh pages for every call.
_MOST_TABULATED = 1 << 20
# Events from which strands repay their longer compilation.
_LEAST_STRANDED = 1 << 14


class CellLengths(NamedTuple):
    """How long each scored window lies in each cell."""

    sequence: Int[Any, " spans"]
    cell: Int[Any, " spans"]
    length: Float[Any, " spans"]


class Cells(NamedTuple):
    """The parts of time within each of which a baseline is constant."""

    of_event: Int[np.ndarray, " events"]
    spans: CellLengths
    size: int
    covariates: Float[np.ndarray, "cell covariate"] | None = None

    @property
    def lengths(self) -> Float[np.ndarray, " cell"]:
        """In all windows together."""
        return np.bincount(self.spans.cell, self.spans.length, self.size)


class Stream(NamedTuple):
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
    room: int = 0  # pad as if there were at least this many events
    variants: int = 1
    cells: Cells | None = None  # where the baseline varies

    @property
    def targets(self) -> Int[np.ndarray, " events"]:
        """Each event's target; `num_targets` or more if it only excites."""
        return self.types if self.variants == 1 else self.types // self.variants


class Sources(NamedTuple):
    """Events as causes. Row 0 is empty, and stands for "no earlier event"."""

    event: Int[Any, " rows"]  # position in the stream; −1 for padding
    type: Int[Any, " rows"]
    gap: Float[Any, " rows"]  # time since the row before
    continues: Bool[Any, " rows"]  # the row before has the same type and sequence
    weight: Float[Any, "target rows"] | None


class Targets(NamedTuple):
    """Scored events as effects, in blocks that each hold one type.

    A layout with a `Lookup` has None for `row` and `lag`, until `passes.located` fills them in.
    """

    type: Int[Any, "*chunks blocks"]
    event: Int[Any, "*chunks blocks slots"]  # position in the stream; −1 for padding
    row: Int[Any, "*chunks blocks source slots"]
    lag: Float[Any, "*chunks blocks source slots"]  # time since that row
    cell: Int[Any, "*chunks blocks slots"] | None = None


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

    marks: Int[Any, "marks source"]  # the last rows before evenly spaced positions
    row: Int[Any, "marks stride"]  # of each position
    before: Int[Any, " positions"]  # the first position that is tied with each
    stamps: Stamps


class Runs(NamedTuple):
    """The chunks that hold each target's events, so that a pass can take one target at a time."""

    first: Int[Any, " target"]
    stop: Int[Any, " target"]
    pays: Float[Any, " target"]  # 1, or 0 where another part of the data has its compensator
    only: Int[Any, ""] | None = None  # the one target that the layout is cut down to


class Layout(NamedTuple):
    """All that an exponential likelihood needs to know about the data."""

    sources: Sources
    targets: Targets
    borders: Borders
    counts: Float[Any, "#target source"]  # the weights of the scored events, added up
    observed: Float[Any, " target"]  # their number
    duration: Float[Any, "*cell"]  # of all the windows together
    horizon: Float[Any, ""]  # the longest lag that can matter
    covariates: Float[Any, "cell covariate"] | None = None
    lookup: Lookup | None = None
    runs: Runs | None = None
    strands: Strands | None = None


def table_capacity(stream: Stream) -> int:
    """The number of rows of `Sources`."""
    return bucket(max(len(stream.times), stream.room) + 1)


class Index:
    """A stream sorted by type, which finds the last row of a type before any position."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        narrow = stream.types.astype(np.min_scalar_type(stream.num_types))  # allows a radix sort
        self.order = np.argsort(narrow, kind="stable")
        self.offsets = np.searchsorted(narrow[self.order], np.arange(stream.num_types + 1))
        self.capacity = table_capacity(stream)
        self.times = pad(stream.times[self.order], self.capacity, offset=1)
        self.sequence = pad(stream.sequence[self.order], self.capacity, -1, offset=1)

    def sources(self) -> Sources:
        """The table of causes."""
        event = pad(self.order.astype(np.int32), self.capacity, -1, offset=1)
        types = np.repeat(np.arange(self.stream.num_types, dtype=np.int32), np.diff(self.offsets))
        types = pad(types, self.capacity, offset=1)
        continues = event >= 0
        continues[1:] &= (types[1:] == types[:-1]) & (self.sequence[1:] == self.sequence[:-1])
        gap = np.diff(self.times, prepend=0.0)
        gap[~continues] = 0.0
        weight = self.stream.weights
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
        """The last row of type `source` at a position below `before`, and the time since it."""
        low, high = self.offsets[source : source + 2]
        rows = np.arange(low, high + 1, dtype=np.int32)
        rows[0] = 0
        spans = np.diff(self.order[low:high], prepend=-1, append=len(self.order))
        row = np.repeat(rows, spans)[before]
        if len(self.stream.starts) > 1:
            row *= self.sequence.take(row) == sequence
        lag = times - self.times.take(row)
        lag[row == 0] = 0.0
        return row, lag


def lay_out(stream: Stream) -> Layout:
    """Build the layout, in time linear in events × types, and memory linear in the events."""
    index = Index(stream)
    sources = index.sources()
    types = stream.types[stream.scored]
    observed = np.bincount(stream.targets[stream.scored], minlength=stream.num_targets)
    lanes = [None] if stream.weights is None else stream.weights[stream.scored].T
    counts = np.array([np.bincount(types, lane, stream.num_types) for lane in lanes], float)
    stored = stream.num_types < 3 or index.capacity * stream.num_types <= _MOST_STORED
    targets = _targets(index, observed, stored)
    large = index.capacity * stream.num_targets > _MOST_TABULATED
    return Layout(
        sources,
        targets,
        borders_of(index, sources),
        counts,
        observed.astype(float),
        np.sum(stream.ends - stream.starts) if stream.cells is None else stream.cells.lengths,
        np.max(stream.ends[stream.sequence] - stream.times, initial=0.0),
        None if stream.cells is None else stream.cells.covariates,
        None if stored else _lookup(index),
        runs_of(targets, np.ones(stream.num_targets)) if large else None,
    )


def with_strands(layout: Layout, stream: Stream, side_by_side: bool) -> Layout:
    """On a CPU, add strands to the layout of one long sequence with no history and no cells."""
    plain = len(stream.starts) == 1 and stream.cells is None and stream.scored.all()
    if is_parallel() or not plain or layout.lookup or len(stream.times) < _LEAST_STRANDED:
        return layout
    strands = cut(
        stream.times, stream.types, stream.ends[0], stream.num_types, side_by_side=side_by_side
    )
    return layout._replace(strands=strands)


def runs_of(targets: Targets, pays: Float[np.ndarray, " target"]) -> Runs:
    """From the blocks that hold any event."""
    chunk, block = np.nonzero(targets.event[..., 0] >= 0)
    kinds, each = targets.type[chunk, block], np.arange(len(pays))
    low, high = (np.searchsorted(kinds, each, side) for side in ("left", "right"))
    chunk = np.append(chunk, 0).astype(np.int32)
    return Runs(chunk[low], np.where(high > low, chunk[high - 1] + 1, chunk[low]), pays)


def _lookup(index: Index) -> Lookup:
    stream, stride = index.stream, max(index.stream.num_types // 8, 2)
    count = -(-index.capacity // stride)
    marks, positions = np.empty((count, stream.num_types), np.int32), np.arange(count) * stride
    for source, (low, high) in enumerate(pairwise(index.offsets)):
        earlier = np.searchsorted(index.order[low:high], positions)
        marks[:, source] = np.where(earlier > 0, low + earlier, 0)
    row = np.zeros(count * stride, np.int32)
    row[index.order] = np.arange(1, len(index.order) + 1, dtype=np.int32)
    before = pad(first_of_ties(stream).astype(np.int32), index.capacity)
    time = index.times - stream.starts[index.sequence]
    error = (time - time.astype(np.float32)).astype(np.float32)
    sequence = index.sequence if len(stream.starts) > 1 else None
    return Lookup(marks, row.reshape(count, stride), before, Stamps(time, error, sequence))


def _block_shape(capacity: int, num_targets: int, num_types: int) -> tuple[int, int, int]:
    """Chunks, blocks and slots with room for `capacity` events, however they divide by type."""
    slots = min(max(capacity // (16 * num_targets), 8), 512)
    slots = 1 << (slots.bit_length() - 1)
    blocks = -(-capacity // slots) + num_targets - 1
    chunks = min(-(-blocks * slots * num_types // chunk_size(_CHUNK_ELEMENTS)), blocks)
    blocks = -(-blocks // chunks)
    return chunks, blocks + (-blocks % 8 if blocks > 32 else 0), slots  # see `draw_parents`


def _targets(index: Index, counts: Int[np.ndarray, " types"], stored: bool) -> Targets:
    stream = index.stream
    chunks, blocks, slots = _block_shape(index.capacity, stream.num_targets, stream.num_types)
    scored = index.order if stream.scored.all() else index.order[stream.scored[index.order]]
    event, types = deal(scored, counts, chunks * blocks, slots)
    event = event.reshape(chunks, blocks, slots)
    cell = stream.cells and np.append(stream.cells.of_event, 0).astype(np.int32)[event]
    targets = Targets(types.reshape(chunks, blocks), event.astype(np.int32), None, None, cell)
    if not stored:
        return targets

    # Padding reads the appended entry: position 0, before which there is nothing.
    before = np.append(first_of_ties(stream), 0)[event]
    times = np.append(stream.times, 0.0)[event]
    sequence = np.append(stream.sequence, 0)[event] if len(stream.starts) > 1 else 0
    row = np.empty((chunks, blocks, stream.num_types, slots), np.int32)
    lag = np.empty(row.shape)
    for source in range(stream.num_types):
        row[:, :, source], lag[:, :, source] = index.last_rows(source, before, times, sequence)
    return targets._replace(row=row, lag=lag)


def first_of_ties(stream: Stream) -> Int[np.ndarray, " events"]:
    """For each event, the first position that has its time and sequence."""
    tied = (stream.times[1:] == stream.times[:-1]) & (stream.sequence[1:] == stream.sequence[:-1])
    tied &= stream.targets[:-1] < stream.num_targets
    return first_of_runs(np.append(False, tied)) if tied.any() else np.arange(len(stream.times))


def borders_of(index: Index, sources: Sources) -> Borders:
    """Find the last row of each type and sequence before each window starts, and as it ends."""
    stream = index.stream
    real = np.asarray(sources.event) >= 0
    last = ~np.append(sources.continues[1:], False)
    history = pad(~stream.scored[index.order], index.capacity, offset=1)
    at_end = np.flatnonzero(real & last)
    at_start = np.flatnonzero(history & (last | ~np.append(history[1:], False)))
    row = np.concatenate([at_start, at_end])
    border = np.concatenate(
        [stream.starts[index.sequence[at_start]], stream.ends[index.sequence[at_end]]]
    )
    sign = np.repeat([1.0, -1.0], [len(at_start), len(at_end)])
    capacity = bucket(len(row), smallest=2 * stream.num_types)
    columns = (row.astype(np.int32), border - index.times[row], sign)
    return Borders(*(pad(column, capacity) for column in columns))
