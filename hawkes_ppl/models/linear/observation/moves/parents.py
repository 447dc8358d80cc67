"""Exact draws of every event's parent, under any decreasing kernel, among events that change.

Back from an event, each source's events fall into blocks of 1, 2, 4, ... The kernel at a block's
nearest member bounds it for the whole block, and the bounds add up to at most twice the sum.
A parent is proposed from the bounds and accepted by rejection. The cost is links × log(events).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.complete_data.observed import ObservedData
from hawkes_ppl.models.linear.observation.complete_data.structure import (
    EventsWithParents,
    SortedStructure,
)
from hawkes_ppl.models.linear.observation.moves.clusters import batch_size
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.indices import count_below, take
from hawkes_ppl.numerics.recurrence import linear_recurrence
from hawkes_ppl.numerics.variates.rejection import fill_by_rejection


class _BlockScan(NamedTuple):
    """A pass over the blocks, from the nearest. A block is known by its nearest member's rank."""

    rank: Int[Array, ""]  # of the next block, which is also that block's size
    total: Float[Array, " pairs"]  # of the bounds so far
    chosen: Int[Array, " pairs"]


class _Pairs(NamedTuple):
    """An event and one source type that may cause it."""

    time: Float[Array, " pairs"]
    target: Int[Array, " pairs"]
    source: Int[Array, " pairs"]
    after: Int[Array, " pairs"]  # the row after the source's last earlier event
    num_earlier: Int[Array, " pairs"]  # of the source's events

    def density(
        self, process: LinearProcess, times: Float[Array, " rows"], rank: Int[Array, " #pairs"]
    ) -> Float[Array, " pairs"]:
        """Return the kernel at the lag from the earlier event of this rank, 1 being the latest."""
        lag = self.time - take(times, jnp.maximum(self.after - rank, 0))
        exists = rank <= self.num_earlier
        return jnp.where(exists, process.density(self.target, self.source, lag), 0)

    def scan_blocks(
        self,
        process: LinearProcess,
        times: Float[Array, " rows"],
        point: Float[Array, " pairs"] | None = None,
    ) -> _BlockScan:
        """Sum the blocks' bounds, and choose the block at which that sum passes `point`."""

        def add_block(scan: _BlockScan) -> _BlockScan:
            members = jnp.clip(self.num_earlier - scan.rank + 1, 0, scan.rank)
            bound = members * self.density(process, times, scan.rank)
            chosen = scan.chosen
            if point is not None:
                chosen = jnp.where((scan.total <= point) & (bound > 0), scan.rank, chosen)
            return _BlockScan(2 * scan.rank, scan.total + bound, chosen)

        start = _BlockScan(jnp.int32(1), jnp.zeros_like(self.time), jnp.ones_like(self.num_earlier))
        most_earlier = self.num_earlier.max()
        return lax.while_loop(lambda scan: scan.rank <= most_earlier, add_block, start)


class _Runs(NamedTuple):
    """Where each row's pairs lie: they are one run, with a pair for each link into its type."""

    length: Int[Array, " rows"]
    first: Int[Array, " rows"]
    stop: Int[Array, " rows"]
    position: Int[Array, " pairs"]  # of each pair in its run


def _pair_with_sources(
    observed: ObservedData,
    time: Float[Array, " rows"],
    group: Int[Array, " rows"],
    scored: Bool[Array, " rows"],
    first_row: Int[Array, " groups+2"],
    capacity: int,
) -> tuple[_Pairs, _Runs]:
    """Pair each scored row, of events sorted by group and time, with each of its sources."""
    event_type = group % observed.num_types
    num_links = jnp.where(scored, take(jnp.diff(observed.first_link), event_type), 0)
    stop = jnp.cumsum(num_links)
    first = stop - num_links
    slot = jnp.arange(capacity, dtype=jnp.int32)
    row = jnp.cumsum(jnp.zeros_like(slot).at[stop[:-1]].add(1, mode="drop"))
    target = take(event_type, row)
    position = slot - take(first, row)
    is_pair = slot < stop[-1]
    link = jnp.where(is_pair, take(observed.first_link, target) + position, 0)
    source = take(observed.link_source, link)
    source_group = jnp.where(is_pair, take(group, row) - target + source, observed.num_groups)
    source_first = take(first_row, source_group)
    source_stop = jnp.where(is_pair, take(first_row, source_group + 1), source_first)
    child_time = take(time, row)
    after = count_below(time, child_time, source_first, source_stop)
    pairs = _Pairs(child_time, target, source, after, num_earlier=after - source_first)
    return pairs, _Runs(num_links, first, stop, position)


def draw_structure(
    key: PRNGKeyArray, process: LinearProcess, observed: ObservedData, buffer: Buffer
) -> SortedStructure:
    """Sort all the events, and draw the parents of those that are included in the likelihood.

    The parents are independent given the events. Event i of type m is an immigrant with a
    probability ∝ baseline[m](t_i), and the child of an earlier event j with a probability
    ∝ branching[m, type_j]·kernel(t_i − t_j). A proposal has the bound of j's block in the place of
    that kernel, and is accepted with the probability kernel/bound.
    """
    group = observed.groups_with(buffer)
    time = jnp.append(observed.time, buffer.time)
    order = jnp.arange(len(group), dtype=jnp.int32)
    group, time, order = lax.sort((group, time, order), num_keys=2)
    scored = take(jnp.append(observed.scored, buffer.filled), order)
    first_row = count_below(group, jnp.arange(observed.num_groups + 2))
    pairs, runs = _pair_with_sources(observed, time, group, scored, first_row, buffer.pairs)

    kernel_bounds = pairs.scan_blocks(process, time).total
    continues_run = (runs.position > 0).astype(time.dtype)
    pair_bounds = take(process.branching, pairs.target, pairs.source) * kernel_bounds
    cumulative_bounds = linear_recurrence(continues_run, pair_bounds)
    last_pair = jnp.clip(runs.stop - 1, 0, buffer.pairs - 1)
    excitation_bound = jnp.where(runs.length > 0, take(cumulative_bounds, last_pair), 0)
    baseline = take(process.baseline, *observed.cell_of(group, time))

    def propose(key: PRNGKeyArray, row: Int[Array, " batch"]) -> Float[Array, " batch"]:
        """Return each row's parent, −1 for an immigrant, or ∞ for a rejection."""
        source_uniform, block_uniform, member_uniform, accept_uniform = fast_math.uniform(
            key, (4, len(row)), time.dtype
        )
        point = (1 - source_uniform) * take(baseline + excitation_bound, row) - take(baseline, row)
        has_parent = point > 0
        last = take(last_pair, row)
        pair = count_below(cumulative_bounds, point, jnp.minimum(take(runs.first, row), last), last)
        chosen = _Pairs._make(take(column, pair) for column in pairs)
        chosen = chosen._replace(num_earlier=jnp.where(has_parent, chosen.num_earlier, 0))
        block_point = block_uniform * take(kernel_bounds, pair)
        nearest = chosen.scan_blocks(process, time, block_point).chosen
        members = jnp.clip(chosen.num_earlier - nearest + 1, 1, nearest)
        rank = nearest + jnp.minimum((member_uniform * members).astype(jnp.int32), members - 1)
        bound = chosen.density(process, time, nearest)
        accepted = accept_uniform * bound <= chosen.density(process, time, rank)
        return jnp.where(has_parent, jnp.where(accepted, chosen.after - rank, jnp.inf), -1)

    num_events = first_row[observed.num_groups]
    no_parents = jnp.full_like(time, -1)
    parent = fill_by_rejection(key, propose, no_parents, 2 * batch_size(observed), num_events)
    return SortedStructure(
        time=time,
        group=group,
        scored=scored,
        is_missing=scored & (order >= len(observed.time)),
        order=order,
        parent=parent.astype(jnp.int32),
        orphans=jnp.sum(scored & (baseline + excitation_bound == 0), dtype=jnp.int32),
        overflow=buffer.overflow | (runs.stop[-1] > buffer.pairs),
    )


class _Ascent(NamedTuple):
    """Pointer jumping: after k rounds, each row points 2^k generations up, or past the last row."""

    above: Int[Array, " rows"]
    reached: Bool[Array, " rows"]  # from an observed event


def ancestors(
    events: EventsWithParents,
    is_missing: Bool[Array, " rows"],
    buffer: Buffer,
    overflow: Bool[Array, ""],
) -> Buffer:
    """Refill a buffer with the missing events from which an observed one descends."""
    num_rows = len(events.time)

    def ascend(ascent: _Ascent) -> _Ascent:
        newly_reached = jnp.where(ascent.reached, ascent.above, num_rows)
        return _Ascent(
            above=ascent.above.at[ascent.above].get(mode="fill", fill_value=num_rows),
            reached=ascent.reached.at[newly_reached].set(True, mode="drop"),
        )

    has_missing_parent = (events.parent >= 0) & take(is_missing, jnp.maximum(events.parent, 0))
    start = _Ascent(
        above=jnp.where(has_missing_parent, events.parent, num_rows),
        reached=events.scored & ~is_missing,
    )
    reached = lax.while_loop(lambda ascent: ascent.above.min() < num_rows, ascend, start).reached
    return buffer.refilled(events.time, events.group, reached & is_missing, overflow)
