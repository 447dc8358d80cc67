"""The observed events, the gaps and the links, as the arrays that samplers of missing events use.

Events here change from draw to draw, so nothing about them is indexed in advance. An event is a
time since its sequence's origin, and a group: sequence × types + type.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.events import Sequences
from hawkes_ppl.events.gaps import Gaps
from hawkes_ppl.models.linear.baselines.base import Baseline, Intervals
from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics.event_index import EventTable
from hawkes_ppl.numerics.indices import count_below, take
from hawkes_ppl.numerics.padding import bucket, pad


class BaselineCells(NamedTuple):
    """The cells of time in each of which the baseline has one rate."""

    durations: Float[Any, "*cell"]  # inside the windows
    covariates: Float[Any, "cell covariate"] | None


class ObservedData(NamedTuple):
    """The arrays of the data. Gaps are cut wherever the baseline changes.

    Rows of padding have the group `num_groups`. An array `first_x` says where each owner's run of
    the x begins: the gaps of group g are those from `first_gap[g]` to `first_gap[g + 1]`.
    """

    time: Float[Any, " observed"]
    group: Int[Any, " observed"]
    scored: Bool[Any, " observed"]
    start: Float[Any, " sequences"]
    end: Float[Any, " sequences"]
    gap_group: Int[Any, " gaps"]
    gap_low: Float[Any, " gaps"]
    gap_high: Float[Any, " gaps"]
    first_gap: Int[Any, " groups+2"]
    link_source: Int[Any, " links"]  # sorted by target
    first_link: Int[Any, " types+1"]
    gap_cell: Int[Any, " gaps"]
    interval_low: Float[Any, " intervals"]  # within each of which the baseline is constant
    interval_cell: Int[Any, " intervals"]
    first_interval: Int[Any, " sequences+2"]
    cells: BaselineCells

    @property
    def num_types(self) -> int:
        """The number of types, the hidden ones among them."""
        return len(self.first_link) - 1

    @property
    def num_groups(self) -> int:
        """The number of pairs of a sequence and a type, which is also the group of padding."""
        return len(self.end) * self.num_types

    @property
    def num_gaps(self) -> int:
        """The number of gaps, without their padding. It cannot be traced."""
        return int(self.first_gap[-1])

    def end_of(self, group: Int[Array, "*events"]) -> Float[Array, "*events"]:
        """Return the end of each group's window."""
        return take(self.end, jnp.minimum(group // self.num_types, len(self.end) - 1))

    def cell_of(
        self, group: Int[Array, "*events"], time: Float[Array, "*events"]
    ) -> tuple[Int[Array, "*events"], ...]:
        """Return each event's index into the baseline: its type and, if that varies, its cell."""
        sequence, event_type = jnp.divmod(group, self.num_types)
        if not jnp.ndim(self.cells.durations):
            return (event_type,)
        first = take(self.first_interval, sequence)
        stop = take(self.first_interval, sequence + 1)
        following = count_below(self.interval_low, jnp.nextafter(time, jnp.inf), first + 1, stop)
        return event_type, take(self.interval_cell, following - 1)

    def immigrants_in_gaps(self, process: LinearProcess) -> Float[Any, " gaps"]:
        """Return the expected number of immigrants in each gap."""
        rates = process.baseline.reshape(self.num_types, -1)
        in_gaps = rates[self.gap_group % self.num_types, self.gap_cell]
        return in_gaps * (self.gap_high - self.gap_low)

    def in_gap(
        self, group: Int[Array, "*events"], time: Float[Array, "*events"]
    ) -> Bool[Array, "*events"]:
        """Return whether each event would go unobserved."""
        first = take(self.first_gap, group)
        following = count_below(self.gap_low, time, first, take(self.first_gap, group + 1))
        return (following > first) & (time < take(self.gap_high, jnp.maximum(following - 1, 0)))

    def groups_with(self, buffer: Buffer) -> Int[Array, " observed+capacity"]:
        """Return the observed events' groups and then a buffer's, whose empty slots are padding."""
        return jnp.append(self.group, jnp.where(buffer.filled, buffer.group, self.num_groups))


def _cut(gaps: Gaps, intervals: Intervals) -> tuple[Gaps, Int[np.ndarray, " pieces"]]:
    """Cut gaps at the intervals' borders. Return the pieces, and the cell of each."""
    first_interval = np.searchsorted(intervals.begins, gaps.low, side="right") - 1
    num_pieces = np.searchsorted(intervals.begins, gaps.high) - first_interval
    gap = np.repeat(np.arange(len(num_pieces)), num_pieces)
    interval = np.arange(len(gap)) + (first_interval + num_pieces - np.cumsum(num_pieces))[gap]
    interval_ends = np.append(intervals.begins[1:], np.inf)
    low = np.maximum(gaps.low[gap], intervals.begins[interval])
    high = np.minimum(gaps.high[gap], interval_ends[interval])
    return Gaps(gaps.type[gap], low, high), intervals.cell[interval]


def observed_data(
    sequences: Sequences,
    links: Bool[np.ndarray, "target source"],
    baseline: Baseline,
    types: Int[np.ndarray, " events"] | None = None,
) -> ObservedData:
    """Build `ObservedData` in NumPy. `types` replaces the events' own, where there are no gaps."""
    num_types = len(links)
    gap_columns = []
    interval_columns = []
    for sequence, (events, whole) in enumerate(zip(sequences, sequences.wholes, strict=True)):
        # A history with no gaps only excites, so the baseline need not be known there.
        earliest = whole._gaps.low.min(initial=events.start)
        intervals = baseline._intervals(events, earliest, events.end)
        pieces, piece_cell = _cut(whole._gaps, intervals)
        group = sequence * num_types + pieces.type
        gap_columns.append((group, pieces.low - whole.start, pieces.high - whole.start, piece_cell))
        owner = np.full(len(intervals.cell), sequence)
        interval_columns.append((owner, intervals.begins - whole.start, intervals.cell))
    gap_group, gap_low, gap_high, gap_cell = map(np.concatenate, zip(*gap_columns, strict=True))
    interval_sequence, interval_low, interval_cell = map(
        np.concatenate, zip(*interval_columns, strict=True)
    )

    if types is None:
        types = sequences.types
    origins = sequences.origins
    starts = sequences.starts - origins
    ends = sequences.ends - origins
    if varying := baseline._cells(sequences):
        cells = BaselineCells(varying.lengths, varying.covariates)
    else:
        cells = BaselineCells(np.sum(ends - starts), None)
    targets, sources = np.nonzero(links)
    num_groups = len(sequences) * num_types
    event_rows = bucket(max(len(sequences.times), sequences._min_events), 8)
    gap_rows = bucket(len(gap_group), 4)
    interval_rows = bucket(len(interval_low) + 1, 4)
    observed = ObservedData(
        time=pad(sequences.times - origins[sequences.sequence], event_rows),
        group=pad(sequences.sequence * num_types + types, event_rows, num_groups),
        scored=pad(sequences.scored, event_rows),
        start=starts,
        end=ends,
        gap_group=pad(gap_group, gap_rows),
        gap_low=pad(gap_low, gap_rows),
        gap_high=pad(gap_high, gap_rows),
        first_gap=np.searchsorted(gap_group, np.arange(num_groups + 2)),
        link_source=np.append(sources, 0),
        first_link=np.searchsorted(targets, np.arange(num_types + 1)),
        gap_cell=pad(gap_cell, gap_rows),
        interval_low=pad(interval_low, interval_rows),
        interval_cell=pad(interval_cell, interval_rows),
        first_interval=np.searchsorted(interval_sequence, np.arange(len(sequences) + 2)),
        cells=cells,
    )
    return jax.tree.map(lambda x: x.astype(np.int32) if x.dtype.kind == "i" else x, observed)


def completed(
    table: EventTable, sequences: Sequences, buffer: Buffer
) -> tuple[EventTable, Int[np.ndarray, " observed"]]:
    """Add a buffer's events to a table, only to excite. Return the others' positions too."""
    missing_sequence, missing_type = np.divmod(buffer.group[: buffer.count], len(sequences.labels))
    missing_time = sequences.origins[missing_sequence] + buffer.time[: buffer.count]
    times = np.append(table.times, missing_time)
    sequence = np.append(table.sequence, missing_sequence)
    order = np.lexsort((times, sequence))
    cells = table.cells
    if cells:
        cells = cells._replace(of_event=pad(cells.of_event, len(order))[order])
    with_missing = table._replace(
        times=times[order],
        types=np.append(table.types, missing_type)[order],
        sequence=sequence[order],
        scored=pad(table.scored, len(order))[order],
        cells=cells,
    )
    return with_missing, np.flatnonzero(order < len(table.times))
