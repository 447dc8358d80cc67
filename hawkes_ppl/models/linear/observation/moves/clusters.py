"""New clusters in the gaps, descended from immigrants and from events that stay in place.

All potential parents lie on a line, each as long as its expected number of children, and a unit
Poisson process on that line picks them. A child that is kept makes the line longer. So there is no
Poisson draw and no loop over events, and a step is one generation or a batch of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.complete_data.observed import ObservedData
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.indices import count_below, take

_SMALLEST_BATCH = 8
_LARGEST_BATCH = 2048


class Children(NamedTuple):
    """Candidates for children. Those that are neither in a gap nor seen lie after the window."""

    time: Float[Array, "*events"]
    group: Int[Array, "*events"]
    in_gap: Bool[Array, "*events"]
    seen: Bool[Array, "*events"]


class Offspring:
    """The distribution of an event's children. It is built once, outside any loop."""

    def __init__(self, process: LinearProcess, observed: ObservedData) -> None:
        self.process = process
        self.observed = observed
        self.cumulative_branching: Float[Array, "source target"] = process.branching.T.cumsum(1)

    def productivity(self, group: Int[Array, "*events"]) -> Float[Array, "*events"]:
        """Return each event's expected number of children, those after the window included."""
        means = take(self.cumulative_branching[:, -1], group % self.observed.num_types)
        return jnp.where(group < self.observed.num_groups, means, 0)

    def sample(
        self,
        gap: Int[Array, "*events"],
        parent_time: Float[Array, "*events"],
        parent_group: Int[Array, "*events"],
        type_uniform: Float[Array, "*events"],
        time_uniform: Float[Array, "*events"],
    ) -> Children:
        """Draw a child for each parent, or an immigrant where `gap` is a position and not −1.

        A child has the type m with a probability ∝ branching[m, source], and a lag from that link's
        kernel. An immigrant is uniform in its gap.
        """
        observed = self.observed
        num_types = observed.num_types
        cumulative = self.cumulative_branching
        source = parent_group % num_types
        first = source * num_types
        point = (1 - type_uniform) * take(cumulative[:, -1], source)
        target = count_below(cumulative.ravel(), point, first, first + num_types - 1) - first
        kernel_params = self.process.kernel_at(target, source)
        lag = self.process.kernel.inverse_log_survival(kernel_params, jnp.log(1 - time_uniform))

        is_immigrant = gap >= 0
        gap = jnp.maximum(gap, 0)
        low = take(observed.gap_low, gap)
        high = take(observed.gap_high, gap)
        time = jnp.where(is_immigrant, low + time_uniform * (high - low), parent_time + lag)
        child_group = parent_group - source + target
        group = jnp.where(is_immigrant, take(observed.gap_group, gap), child_group)
        group = jnp.minimum(group, observed.num_groups)
        in_gap = is_immigrant | observed.in_gap(group, time)
        return Children(time, group, in_gap, seen=~in_gap & (time <= observed.end_of(group)))


class _Line(NamedTuple):
    """The potential parents, end to end: the gaps, the observed events, and then the buffer."""

    step: Int[Array, ""]
    position: Float[Array, ""]  # up to which the Poisson process has been drawn
    length: Float[Array, ""]
    num_missing: Int[Array, ""]
    ends: Float[Array, " rows"]  # of each row's stretch of the line; ∞ for an empty row
    time: Float[Array, " rows"]
    group: Int[Array, " rows"]
    root: Int[Array, " rows"]  # the first row of its new cluster; 0 for a row that stays in place
    seen: Bool[Array, " rows"]  # whether the cluster with this root reaches an observed interval


def batch_size(observed: ObservedData) -> int:
    """Return the events in a batch. It must not depend on a buffer, or a replay would differ."""
    wanted = len(observed.time) // 2 + len(observed.gap_low)
    return min(max(wanted, _SMALLEST_BATCH), _LARGEST_BATCH)


def _first_line(offspring: Offspring, staying: Buffer) -> _Line:
    """Lay the gaps, the observed events and the missing events that stay on the line."""
    observed = offspring.observed
    first_missing = len(observed.gap_low) + len(observed.time)
    num_rows = first_missing + len(staying.time)
    group = observed.groups_with(staying)
    immigrants = observed.immigrants_in_gaps(offspring.process)
    known_ends = jnp.cumsum(jnp.append(immigrants, offspring.productivity(observed.group)))
    of_missing = offspring.productivity(group[len(observed.time) :])
    ends = jnp.append(known_ends, known_ends[-1] + jnp.cumsum(of_missing))
    return _Line(
        step=jnp.int32(0),
        position=jnp.zeros((), ends.dtype),
        length=ends[first_missing + staying.count - 1],
        num_missing=staying.count,
        ends=jnp.where(jnp.arange(num_rows) < first_missing + staying.count, ends, jnp.inf),
        time=jnp.concatenate([observed.gap_low, observed.time, staying.time]),
        group=jnp.append(observed.gap_group, group),
        root=jnp.zeros(num_rows, jnp.int32),
        seen=jnp.zeros(num_rows, bool),
    )


def resample_clusters(
    key: PRNGKeyArray, process: LinearProcess, observed: ObservedData, staying: Buffer, prune: bool
) -> Buffer:
    """Return the missing events that stay, with a draw of all further unobserved descendants.

    With `prune`, a new cluster that would reach an observed interval is dropped whole. That is a
    Gibbs draw: given the observed events and their ancestors, the other clusters are a Poisson
    process, thinned to those of which nothing is seen. Without `prune`, only the events that would
    be seen are dropped, with their descendants.
    """
    num_gaps = len(observed.gap_low)
    first_missing = num_gaps + len(observed.time)
    capacity = len(staying.time)
    num_rows = first_missing + capacity
    offspring = Offspring(process, observed)

    def add_batch(line: _Line) -> _Line:
        type_uniform, time_uniform, spacing_uniform = fast_math.uniform(
            jax.random.fold_in(key, line.step), (3, batch_size(observed)), line.time.dtype
        )
        points = line.position - jnp.cumsum(jnp.log(1 - spacing_uniform))
        on_line = points < line.length
        parent = jnp.where(on_line, count_below(line.ends, points), 0)
        gap = jnp.where(parent < num_gaps, parent, -1)
        child = offspring.sample(
            gap, take(line.time, parent), take(line.group, parent), type_uniform, time_uniform
        )
        root = take(line.root, parent)
        seen = line.seen
        kept = on_line & child.in_gap
        if prune:
            pruned_root = jnp.where(on_line & child.seen & (root > 0), root, num_rows)
            seen = seen.at[pruned_root].set(True, mode="drop")
            kept &= ~take(seen, root)
        rank = jnp.cumsum(kept, dtype=jnp.int32)
        row = jnp.where(kept, first_missing + line.num_missing + rank - 1, num_rows)
        ends = line.length + jnp.cumsum(jnp.where(kept, offspring.productivity(child.group), 0))
        return _Line(
            step=line.step + 1,
            position=jnp.minimum(points[-1], line.length),
            length=ends[-1],
            num_missing=line.num_missing + rank[-1],
            ends=line.ends.at[row].set(ends, mode="drop"),
            time=line.time.at[row].set(child.time, mode="drop"),
            group=line.group.at[row].set(child.group, mode="drop"),
            root=line.root.at[row].set(jnp.where(root > 0, root, row), mode="drop"),
            seen=seen,
        )

    def goes_on(line: _Line) -> Bool[Array, ""]:
        return (line.position < line.length) & (line.num_missing <= capacity)

    line = lax.while_loop(goes_on, add_batch, _first_line(offspring, staying))
    is_filled = jnp.arange(capacity) < line.num_missing
    kept = is_filled & ~take(line.seen, line.root[first_missing:])
    overflow = line.num_missing > capacity
    return staying.refilled(line.time[first_missing:], line.group[first_missing:], kept, overflow)
