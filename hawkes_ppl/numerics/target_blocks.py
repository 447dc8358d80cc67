"""The events as effects, in blocks that each hold events of one target.

The targets form groups with about equally many blocks. A sampler takes one group at a time, whose
arrays stay in the cache, and moves that group's targets side by side. No target is padded to the
size of another.
"""

import heapq
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.numerics.arrays import EitherArray
from hawkes_ppl.numerics.event_index import SortedEvents
from hawkes_ppl.numerics.fast_math import sum_of_logs
from hawkes_ppl.numerics.indices import row_of, take
from hawkes_ppl.numerics.padding import bucket, deal, fine_bucket
from hawkes_ppl.numerics.platform import is_parallel
from hawkes_ppl.numerics.segments import segment_sum

AtEvents = Float[Array, "blocks slots"]
ByTarget = Float[Array, " target"]

# Events × sources from which a sampler's run outlasts its compilation, so that padding matters.
_LEAST_FINE = 1 << 17
# Each target pads its last block, so its events should fill many.
_BLOCKS_PER_TARGET = 16
_LEAST_SLOTS = 64  # XLA vectorises no exponential along a shorter axis
_MOST_SLOTS = 512
_GROUP_EVENTS = 6144  # enough to outweigh the fixed cost of a step
_GROUP_COUNTS_TRIED = 8


class TargetEvents(NamedTuple):
    """The events that enter the likelihood: those of all targets, or those of one group.

    Attributes:
        target: Of each block, as a place among the `members`.
        block: Each block's number among all blocks.
        members: The targets' numbers among all targets. A group is padded with one past the last.
        groups: The `members` of each group, whose blocks follow each other.
        place_in_group: The `target` of each block in its group.
    """

    target: Int[EitherArray, " blocks"]
    block: Int[EitherArray, " blocks"]
    real: Bool[EitherArray, "blocks slots"]  # False for padding
    cell: Int[EitherArray, "blocks slots"] | None  # where the baseline varies
    sequence: Int[EitherArray, "blocks slots"]
    counts: Float[EitherArray, " target"]
    members: Int[EitherArray, " target"]
    groups: Int[EitherArray, "group member"]
    place_in_group: Int[EitherArray, " blocks"]

    def group(self, number: Int[Array, ""]) -> "TargetEvents":
        """Return the events of one group."""
        if len(self.groups) == 1:
            return self
        size = len(self.block) // len(self.groups)
        members = row_of(self.groups, number)

        def of_group(values: Array) -> Array:
            return lax.dynamic_slice_in_dim(
                values, number * size, size, allow_negative_indices=False
            )

        return self._replace(
            target=of_group(self.place_in_group),
            block=of_group(self.block),
            real=of_group(self.real),
            cell=None if self.cell is None else of_group(self.cell),
            sequence=of_group(self.sequence),
            counts=self.counts.at[members].get(mode="fill", fill_value=0),
            members=members,
        )

    def of_blocks(self, values: Array) -> Array:
        """Select these blocks from an array [blocks, ...] of all targets."""
        size = len(self.block)
        if len(values) == size:
            return values
        return lax.dynamic_slice_in_dim(values, self.block[0], size, allow_negative_indices=False)

    def spread(self, values: Float[Array, "... #target"]) -> Float[Array, "... #blocks 1"]:
        """Give each event its target's value."""
        return (values if values.shape[-1] == 1 else take(values, ..., self.target))[..., None]

    def index_of(self, rows: Int[Array, " target"]) -> tuple[Array, Array]:
        """Return the index of one row for each target, in an array [row, all blocks, ...]."""
        return take(rows, self.target), self.block

    def total(self, *values: AtEvents) -> Float[Array, "values target"]:
        """Add up each array over each target's events."""
        return self._by_target(jnp.stack([array.sum(axis=1) for array in values], axis=1)).T

    def total_log(self, values: AtEvents) -> ByTarget:
        """Add up the logarithms of an array over each target's events."""
        return self._by_target(sum_of_logs(values))

    def _by_target(self, sums: Float[Array, "blocks ..."]) -> Float[Array, "target ..."]:
        return segment_sum(sums, self.target, len(self.members), mode="promise_in_bounds")


def _balanced(blocks: Int[np.ndarray, " target"], num_groups: int) -> list[list[int]]:
    """Give each target, the largest first, to the group that has the fewest blocks so far."""
    groups: list[list[int]] = [[] for _ in range(num_groups)]
    loads = [(0, number) for number in range(num_groups)]
    for target in np.argsort(-blocks, kind="stable").tolist():
        load, number = heapq.heappop(loads)
        groups[number].append(target)
        heapq.heappush(loads, (load + max(int(blocks[target]), 1), number))
    return [sorted(members) for members in groups]


def _grouped(blocks: Int[np.ndarray, " target"], slots: int, is_padded: bool) -> list[list[int]]:
    """Return the groups that need the least padding, among those of about the wanted size.

    Data that are padded to share one compilation form one group, whose shape is then the same.
    """
    most_groups = round(blocks.sum() / max(blocks.max(), _GROUP_EVENTS / slots))
    if is_parallel() or is_padded or most_groups < 2:
        return [list(range(len(blocks)))]
    fewest = max(most_groups - _GROUP_COUNTS_TRIED, (2 * most_groups + 2) // 3)
    choices = (_balanced(blocks, count) for count in range(most_groups, fewest - 1, -1))
    return min(choices, key=lambda groups: len(groups) * max(blocks[x].sum() for x in groups))


def target_events(by_type: SortedEvents) -> tuple[TargetEvents, Int[np.ndarray, "blocks slots"]]:
    """Deal the events out to blocks. Return each slot's position in the table too."""
    table = by_type.table
    num_targets = table.num_targets
    size = max(len(table.times), table.min_events) + 1
    capacity = fine_bucket(size) if size * table.num_types >= _LEAST_FINE else bucket(size)
    slots = min(max(capacity // (_BLOCKS_PER_TARGET * num_targets), _LEAST_SLOTS), _MOST_SLOTS)
    slots = 1 << (slots.bit_length() - 1)  # down to a power of two
    counts = np.bincount(table.targets[table.scored], minlength=num_targets)
    blocks = -(-counts // slots)
    groups = _grouped(blocks, slots, table.min_events > 0)
    if len(groups) == 1 or table.min_events:
        group_size = -(-capacity // slots) + max(map(len, groups)) - 1
    else:
        group_size = fine_bucket(int(max(blocks[members].sum() for members in groups)))

    of_target = np.split(by_type.order[table.scored[by_type.order]], np.cumsum(counts)[:-1])
    padded_groups = np.full((len(groups), max(map(len, groups))), num_targets, np.int32)
    events = []
    places = []
    for number, members in enumerate(groups):
        padded_groups[number, : len(members)] = members
        positions = np.concatenate([of_target[target] for target in members])
        event, place = deal(positions, counts[members], group_size, slots)
        events.append(event)
        places.append(place)
    event = np.concatenate(events)
    cell = table.cells and np.append(table.cells.of_event, np.int32(0)).astype(np.int32)[event]
    targets = TargetEvents(
        target=np.take_along_axis(padded_groups, np.stack(places), axis=1).ravel(),
        block=np.arange(len(event), dtype=np.int32),
        real=event >= 0,
        cell=cell,
        sequence=np.append(table.sequence, np.int32(0)).astype(np.int32)[event],
        counts=counts.astype(float),
        members=np.arange(num_targets, dtype=np.int32),
        groups=padded_groups,
        place_in_group=np.concatenate(places),
    )
    return targets, event
