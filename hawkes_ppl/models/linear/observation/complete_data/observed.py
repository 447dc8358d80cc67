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
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics.event_index import EventTable
from hawkes_ppl.numerics.indices import count_below, take
from hawkes_ppl.numerics.padding import bucket, pad


class ObservedData(NamedTuple):
    """The arrays of the data. Padding has the group `none`. Gaps are cut at baseline changes."""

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
    cells: tuple[Float[Any, "*cell"], Any]  # their durations in the windows, and their covariates

    @property
    def num_types(self) -> int:
        return len(self.first_link) - 1

    @property
    def none(self) -> int:
        return len(self.end) * self.num_types

    def end_of(self, group: Array) -> Array:
        """Return the end of each group's window."""
        return take(self.end, jnp.minimum(group // self.num_types, len(self.end) - 1))

    def cell_of(self, group: Array, time: Array) -> tuple[Array, ...]:
        """Return each event's index into the baseline: its type and, if that varies, its cell."""
        sequence, kind = jnp.divmod(group, self.num_types)
        if not jnp.ndim(self.cells[0]):
            return (kind,)
        low, high = (take(self.first_interval, sequence + k) for k in range(2))
        after = count_below(self.interval_low, jnp.nextafter(time, jnp.inf), low + 1, high)
        return kind, take(self.interval_cell, after - 1)

    def immigrants(self, process: LinearProcess) -> Float[Any, " gaps"]:
        """Return the expected number of immigrants in each gap."""
        rates = process.baseline.reshape(self.num_types, -1)
        in_gaps = rates[self.gap_group % self.num_types, self.gap_cell]
        return in_gaps * (self.gap_high - self.gap_low)

    def in_gap(self, group: Array, time: Array) -> Bool[Array, "*events"]:
        """Return whether each event would go unobserved."""
        first = take(self.first_gap, group)
        after = count_below(self.gap_low, time, first, take(self.first_gap, group + 1))
        return (after > first) & (time < take(self.gap_high, jnp.maximum(after - 1, 0)))


def _cut(gaps: Gaps, intervals: Intervals) -> tuple[np.ndarray, ...]:
    """Cut gaps at the intervals' borders. Return the pieces' types, both ends, and cells."""
    first = np.searchsorted(intervals.begins, gaps.low, side="right") - 1
    counts = np.searchsorted(intervals.begins, gaps.high) - first
    gap = np.repeat(np.arange(len(counts)), counts)
    own = np.arange(len(gap)) + (first + counts - np.cumsum(counts))[gap]
    ends = np.append(intervals.begins[1:], np.inf)
    low = np.maximum(gaps.low[gap], intervals.begins[own])
    high = np.minimum(gaps.high[gap], ends[own])
    return gaps.type[gap], low, high, intervals.cell[own]


def observed_data(
    sequences: Sequences,
    links: Bool[np.ndarray, "target source"],
    baseline: Baseline,
    types: Any = None,
) -> ObservedData:
    """Build `ObservedData` in NumPy. `types` replaces the events' own, where there are no gaps."""
    size = len(links)
    origins = sequences.origins
    gaps = []
    intervals = []
    for k, (events, whole) in enumerate(zip(sequences, sequences.wholes, strict=True)):
        # A history with no gaps only excites, so the baseline need not be known there.
        own = baseline._intervals(events, whole._gaps.low.min(initial=events.start), events.end)
        kind, low, high, cell = _cut(whole._gaps, own)
        gaps.append((k * size + kind, low - whole.start, high - whole.start, cell))
        intervals.append((np.full(len(own.cell), k), own.begins - whole.start, own.cell))
    group, low, high, cell = map(np.concatenate, zip(*gaps, strict=True))
    owner, begins, own_cell = map(np.concatenate, zip(*intervals, strict=True))
    rows = bucket(max(len(sequences.times), sequences._min_events), 8)
    none = len(sequences) * size
    starts = sequences.starts - origins
    ends = sequences.ends - origins
    cells = baseline._cells(sequences)
    (targets, sources) = np.nonzero(links)
    pieces = bucket(len(group), 4)
    found = ObservedData(
        pad(sequences.times - origins[sequences.sequence], rows),
        pad(sequences.sequence * size + (sequences.types if types is None else types), rows, none),
        pad(sequences.scored, rows),
        starts,
        ends,
        pad(group, pieces),
        pad(low, pieces),
        pad(high, pieces),
        first_gap=np.searchsorted(group, np.arange(none + 2)),
        link_source=np.append(sources, 0),
        first_link=np.searchsorted(targets, np.arange(size + 1)),
        gap_cell=pad(cell, pieces),
        interval_low=pad(begins, bucket(len(begins) + 1, 4)),
        interval_cell=pad(own_cell, bucket(len(begins) + 1, 4)),
        first_interval=np.searchsorted(owner, np.arange(len(sequences) + 2)),
        cells=(cells.lengths, cells.covariates) if cells else (np.sum(ends - starts), None),
    )
    return jax.tree.map(lambda x: x.astype(np.int32) if x.dtype.kind == "i" else x, found)


def completed(
    table: EventTable, sequences: Sequences, buffer: Any
) -> tuple[EventTable, Int[np.ndarray, " observed"]]:
    """Add a buffer's events to a table, only to excite. Return the others' positions too."""
    sequence, kind = np.divmod(buffer.group[: buffer.count], len(sequences.labels))
    more = (sequences.origins[sequence] + buffer.time[: buffer.count], kind, sequence, kind < 0)
    joined = [np.append(*pair) for pair in zip(table[:4], more, strict=True)]
    order = np.lexsort((joined[0], joined[2]))
    columns: Any = dict(zip(table._fields, (column[order] for column in joined), strict=False))
    if cells := table.cells:
        columns["cells"] = cells._replace(of_event=pad(cells.of_event, len(order))[order])
    return table._replace(**columns), np.flatnonzero(order < len(table.times))
