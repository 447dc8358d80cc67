"""Exact draws of every event's parent, under any decreasing kernel, among events that change.

Back from an event, each source's events fall into blocks of 1, 2, 4, ... The kernel at a block's
nearest member bounds it for the whole block, and the bounds add up to at most twice the sum.
A parent is proposed from the bounds and accepted by rejection. The cost is links × log(events).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.complete_data.observed import ObservedData
from hawkes_ppl.models.linear.observation.moves.clusters import batch_size
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.indices import count_below, take
from hawkes_ppl.numerics.recurrence import linear_recurrence
from hawkes_ppl.numerics.variates.rejection import fill_by_rejection


class BranchingStructure(NamedTuple):
    """The observed and the missing events, sorted by group and time, with the padding last."""

    time: Float[Array, " rows"]
    group: Int[Array, " rows"]
    scored: Bool[Array, " rows"]
    missing: Bool[Array, " rows"]
    order: Int[Array, " rows"]  # the position among the observed events and then the buffer
    parent: Int[Array, " rows"]  # a row, or −1
    orphans: Int[Array, ""]  # events that nothing could have caused
    overflow: Bool[Array, ""]


class _Pairs(NamedTuple):
    """An event and one source type that may cause it."""

    time: Float[Array, " pairs"]
    target: Int[Array, " pairs"]
    source: Int[Array, " pairs"]
    after: Int[Array, " pairs"]  # the row after the source's last earlier event
    earlier: Int[Array, " pairs"]  # the number of the source's earlier events

    def density(self, process: LinearProcess, times: Array, rank: Any) -> Array:
        """Return the kernel at the lag from the earlier event of this rank, 1 being the latest."""
        lag = self.time - take(times, jnp.maximum(self.after - rank, 0))
        return jnp.where(rank <= self.earlier, process.density(self.target, self.source, lag), 0)

    def bounds(
        self, process: LinearProcess, times: Array, share: Any = None
    ) -> tuple[Array, Array]:
        """Sum the blocks' bounds, and find the first rank of the block that passes `share`."""

        def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rank, total, chosen = state
            bound = jnp.clip(self.earlier - rank + 1, 0, rank) * self.density(process, times, rank)
            if share is not None:
                chosen = jnp.where((total <= share) & (bound > 0), rank, chosen)
            return 2 * rank, total + bound, chosen

        state = (jnp.int32(1), jnp.zeros_like(self.time), jnp.ones_like(self.earlier))
        most = self.earlier.max()
        return lax.while_loop(lambda state: state[0] <= most, add, state)[1:]


def draw_structure(
    key: PRNGKeyArray, process: LinearProcess, observed: ObservedData, buffer: Buffer
) -> BranchingStructure:
    """Sort all the events, and draw the parents of those that are included in the likelihood."""
    size = observed.num_types
    seen = len(observed.time)
    group = jnp.append(observed.group, jnp.where(buffer.filled, buffer.group, observed.none))
    time = jnp.append(observed.time, buffer.time)
    order = jnp.arange(len(group), dtype=jnp.int32)
    group, time, order = lax.sort((group, time, order), num_keys=2)
    scored = take(jnp.append(observed.scored, buffer.filled), order)
    kind = group % size
    first_row = count_below(group, jnp.arange(observed.none + 2))

    degree = jnp.where(scored, take(jnp.diff(observed.first_link), kind), 0)
    ends = jnp.cumsum(degree)
    slot = jnp.arange(buffer.pairs, dtype=jnp.int32)
    starts = ends - degree
    row = jnp.cumsum(jnp.zeros_like(slot).at[ends[:-1]].add(1, mode="drop"))
    target = take(kind, row)
    rank = slot - take(starts, row)
    real = slot < ends[-1]
    link = jnp.where(real, take(observed.first_link, target) + rank, 0)
    source = take(observed.link_source, link)
    other = jnp.where(real, take(group, row) - target + source, observed.none)
    low = take(first_row, other)
    after = count_below(
        time, take(time, row), low, jnp.where(real, take(first_row, other + 1), low)
    )
    pairs = _Pairs(take(time, row), target, source, after, after - low)

    bounds = pairs.bounds(process, time)[0]
    continues = (rank > 0).astype(time.dtype)
    running = linear_recurrence(continues, take(process.branching, target, source) * bounds)
    last = jnp.clip(ends - 1, 0, buffer.pairs - 1)
    excited = jnp.where(degree > 0, take(running, last), 0)
    baseline = take(process.baseline, *observed.cell_of(group, time))

    def propose(key: PRNGKeyArray, row: Array) -> Array:
        uniforms = fast_math.uniform(key, (4, len(row)), time.dtype)
        point = (1 - uniforms[0]) * take(baseline + excited, row) - take(baseline, row)
        final = take(last, row)
        pair = count_below(running, point, jnp.minimum(take(starts, row), final), final)
        own = _Pairs(*(take(column, pair) for column in pairs))
        own = own._replace(earlier=jnp.where(point > 0, own.earlier, 0))
        nearest = own.bounds(process, time, uniforms[1] * take(bounds, pair))[1]
        width = jnp.clip(own.earlier - nearest + 1, 1, nearest)
        rank = nearest + jnp.minimum((uniforms[2] * width).astype(jnp.int32), width - 1)
        level = uniforms[3] * own.density(process, time, nearest)
        accepted = level <= own.density(process, time, rank)
        return jnp.where(point > 0, jnp.where(accepted, own.after - rank, jnp.inf), -1)

    count = first_row[observed.none]
    drawn = fill_by_rejection(
        key, propose, jnp.full_like(time, -1), 2 * batch_size(observed), count
    )
    orphans = jnp.sum(scored & (baseline + excited == 0), dtype=jnp.int32)
    overflow = buffer.overflow | (ends[-1] > buffer.pairs)
    missing = scored & (order >= seen)
    parent = drawn.astype(jnp.int32)
    return BranchingStructure(time, group, scored, missing, order, parent, orphans, overflow)


def ancestors(structure: BranchingStructure, buffer: Buffer) -> Buffer:
    """Return the missing events from which an observed one descends, by pointer jumping."""
    rows = len(structure.time)
    parent = structure.parent

    def ascend(state: tuple[Array, Array]) -> tuple[Array, Array]:
        above, marked = state
        marked = marked.at[jnp.where(marked, above, rows)].set(True, mode="drop")
        return above.at[above].get(mode="fill", fill_value=rows), marked

    above = jnp.where((parent >= 0) & take(structure.missing, jnp.maximum(parent, 0)), parent, rows)
    state = (above, structure.scored & ~structure.missing)
    marked = lax.while_loop(lambda state: state[0].min() < rows, ascend, state)[1]
    kept = marked & structure.missing
    return buffer.refilled(structure.time, structure.group, kept, structure.overflow)
