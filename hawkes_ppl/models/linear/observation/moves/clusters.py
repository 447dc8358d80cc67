"""New clusters in the gaps, descended from immigrants and from given events.

All potential parents lie on a line, each as long as its expected number of children, and a unit
Poisson process on that line picks them. A child that is kept makes the line longer. So there is no
Poisson draw and no loop over events, and a step is one generation or a batch of it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.complete_data.observed import ObservedData
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.indices import count_below, take


class Children(NamedTuple):
    """Candidates for children. Those that are neither hidden nor seen lie after the window."""

    time: Float[Array, "*events"]
    group: Int[Array, "*events"]
    hidden: Bool[Array, "*events"]
    seen: Bool[Array, "*events"]


class Offspring:
    """The distribution of an event's children. It is built once, outside any loop."""

    def __init__(self, process: LinearProcess, observed: ObservedData) -> None:
        self.process = process
        self.observed = observed
        self.running = process.branching.T.cumsum(1)  # [source, target]

    def productivity(self, group: Array) -> Array:
        """Return each event's expected number of children, those after the window included."""
        means = take(self.running[:, -1], group % self.observed.num_types)
        return jnp.where(group < self.observed.none, means, 0)

    def sample(self, gap: Array, time: Array, group: Array, uniforms: Array) -> Children:
        """Draw a child for each parent, or an immigrant where `gap` is a position and not −1."""
        observed = self.observed
        size = self.observed.num_types
        is_root = gap >= 0
        source = group % size
        gap = jnp.maximum(gap, 0)
        first = source * size
        point = (1 - uniforms[0]) * take(self.running[:, -1], source)
        target = count_below(self.running.ravel(), point, first, first + size - 1) - first
        params = self.process.kernel_at(target, source)
        time = time + self.process.kernel.inverse_log_survival(params, jnp.log(1 - uniforms[1]))
        low = take(observed.gap_low, gap)
        high = take(observed.gap_high, gap)
        time = jnp.where(is_root, low + uniforms[1] * (high - low), time)
        group = jnp.where(is_root, take(observed.gap_group, gap), group - source + target)
        group = jnp.minimum(group, observed.none)
        hidden = is_root | observed.in_gap(group, time)
        return Children(time, group, hidden, ~hidden & (time <= observed.end_of(group)))


class _Clusters(NamedTuple):
    """The simulation's state. Rows are the gaps, then the observed events, then the buffer."""

    step: Int[Array, ""]
    position: Float[Array, ""]
    length: Float[Array, ""]
    size: Int[Array, ""]
    ends: Float[Array, " rows"]  # ∞ for an empty row
    time: Float[Array, " rows"]
    group: Int[Array, " rows"]
    root: Int[Array, " rows"]  # the first row of its new cluster; 0 for a given event
    seen: Bool[Array, " rows"]  # whether the cluster with this root reaches an observed interval


def batch_size(observed: ObservedData) -> int:
    """Return the events in a batch. It must not depend on a buffer, or a replay would differ."""
    return min(max(len(observed.time) // 2 + len(observed.gap_low), 8), 2048)


def resample_clusters(
    key: PRNGKeyArray, process: LinearProcess, observed: ObservedData, given: Buffer, prune: bool
) -> Buffer:
    """Return the given events, with a draw of all further unobserved descendants.

    With `prune`, a new cluster that would reach an observed interval is dropped whole. Without,
    only the events that would be seen are, with their descendants.
    """
    gaps = len(observed.gap_low)
    batch = batch_size(observed)
    fixed = gaps + len(observed.time)
    capacity = len(given.time)
    rows = fixed + capacity
    offspring = Offspring(process, observed)

    def extend(now: _Clusters) -> _Clusters:
        uniforms = fast_math.uniform(jax.random.fold_in(key, now.step), (3, batch), now.time.dtype)
        points = now.position - jnp.cumsum(jnp.log(1 - uniforms[2]))
        exists = points < now.length
        parent = jnp.where(exists, count_below(now.ends, points), 0)
        time = take(now.time, parent)
        group = take(now.group, parent)
        gap = jnp.where(parent < gaps, parent, -1)
        child = offspring.sample(gap, time, group, uniforms)
        root = take(now.root, parent)
        seen = now.seen
        kept = exists & child.hidden
        if prune:
            pruned = jnp.where(exists & child.seen & (root > 0), root, rows)
            seen = seen.at[pruned].set(True, mode="drop")
            kept &= ~take(seen, root)
        rank = jnp.cumsum(kept, dtype=jnp.int32)
        row = jnp.where(kept, fixed + now.size + rank - 1, rows)
        ends = now.length + jnp.cumsum(jnp.where(kept, offspring.productivity(child.group), 0))
        new = (ends, child.time, child.group, jnp.where(root > 0, root, row))
        columns: Any = (a.at[row].set(b, mode="drop") for a, b in zip(now[4:8], new, strict=True))
        position = jnp.minimum(points[-1], now.length)
        return _Clusters(now.step + 1, position, ends[-1], now.size + rank[-1], *columns, seen)  # type: ignore[call-arg]

    group = jnp.concatenate([observed.group, jnp.where(given.filled, given.group, observed.none)])
    means = jnp.append(observed.immigrants(process), offspring.productivity(observed.group))
    known = jnp.cumsum(means)
    buffered = slice(len(observed.time), None)
    ends = jnp.append(known, known[-1] + jnp.cumsum(offspring.productivity(group[buffered])))
    start = _Clusters(
        jnp.int32(0),
        jnp.zeros((), ends.dtype),
        ends[fixed + given.count - 1],
        given.count,
        jnp.where(jnp.arange(rows) < fixed + given.count, ends, jnp.inf),
        jnp.concatenate([observed.gap_low, observed.time, given.time]),
        jnp.append(observed.gap_group, group),
        jnp.zeros(rows, jnp.int32),
        jnp.zeros(rows, bool),
    )
    end = lax.while_loop(lambda x: (x.position < x.length) & (x.size <= capacity), extend, start)
    kept = (jnp.arange(capacity) < end.size) & ~take(end.seen, end.root[fixed:])
    return given.refilled(end.time[fixed:], end.group[fixed:], kept, end.size > capacity)
