"""The likelihood of the rates, with the hidden events that would hold them in place summed out.

The data hardly tell an event with a hidden parent from one without, if that parent has no other
child, and they say nothing of hidden events with no child at all. Given those events the
parameters cannot move, so both kinds are summed out:

- Of the childless hidden events of type k, those that would have no child after the window either
  are a Poisson process, at exp(−Σ_m branching[m, k]) times the type's intensity.
- An observed event's parent may be an only-child hidden event whose own parent is observed or
  none. One candidate of each hidden type, a lag of the kernel earlier, is an auxiliary variable
  that stands for the integral over its time.
- The first event of a cluster may have a hidden parent with further children. Those, and its own,
  are its family. Each member is the child of either, which is summed out as well. So a common
  cause and a cascade of direct links are two routes to the same cluster.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.models.linear.observation.complete_data import sufficient
from hawkes_ppl.models.linear.observation.complete_data.structure import Forest, RoundedData
from hawkes_ppl.models.linear.observation.moves.latent_times import LatentTimes
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.segments import segment_sum


class Rates(NamedTuple):
    """The parameters that move: a factor on each type's baseline, and the branching."""

    factor: Float[Array, " type"]
    branching: Float[Array, "target source"]


class _Routes(NamedTuple):
    """The ways from each observed event's nearest ancestor that is not summed out."""

    open: Bool[Array, " observed"]  # whether the event has the choice
    kind: Int[Array, " observed"]
    source: Int[Array, " observed"]  # of that ancestor; −1 for the baseline
    direct: Float[Array, " observed"]  # its rate at the event, without the parameters that move
    via: Float[Array, "hidden observed"]  # the same at the candidates
    time: Float[Array, "hidden observed"]
    mass: Float[Array, "#target hidden observed"]  # of the candidates' kernels in the window


class _Families(NamedTuple):
    """Each row's kernels from the first event of its cluster, and from that event's candidates."""

    head: Int[Array, " rows"]  # past the observed events for a row that is no member
    kind: Int[Array, " rows"]
    source: Int[Array, " rows"]
    direct: Float[Array, " rows"]
    via: Float[Array, "hidden rows"]


class Given(NamedTuple):
    """What the likelihood needs of the events that are not summed out."""

    routes: _Routes
    families: _Families
    immigrants: Float[Array, " type"]
    children: Float[Array, "target source"]
    expected: Float[Array, " type"]  # immigrants, at a factor of 1
    exposure: Float[Array, "#target source"]
    childless: Bool[Array, " missing"]
    kind: Int[Array, " missing"]
    mass: Float[Array, "#target missing"]


def _cost(branching: Array, mass: Array, kind: Any) -> Array:
    """Return some events' expected children in the window, from their kernels' masses there."""
    by_table = branching.sum(axis=0, keepdims=True) if len(mass) == 1 else branching
    return jnp.sum(by_table[:, kind] * mass, axis=0)


@dataclass(frozen=True)
class Marginal:
    """The traced steps. The last `hidden` types are never observed."""

    steps: LatentTimes
    hidden: int

    def _mass(self, process: Any, data: RoundedData, group: Array, time: Array) -> Array:
        tables = jnp.arange(process.num_tables).reshape(-1, *[1] * time.ndim)
        left = data.observed.end_of(group) - time
        inside = process.mass(tables, group % data.observed.num_types, 0, left)
        return jnp.broadcast_to(inside, (len(tables), *time.shape))

    def _routes(
        self,
        key: PRNGKeyArray,
        process: Any,
        forest: Forest,
        data: RoundedData,
        only: Array,
        heads: Array,
    ) -> _Routes:
        observed = data.observed
        count = len(data.length)
        size = observed.num_types
        (time, parent, group) = (x[:count] for x in forest[:3])
        above = jnp.maximum(parent, 0)
        kind = group % size
        through = (parent >= 0) & take(only, above)
        ancestor = jnp.where(through, take(forest.parent, above), parent)
        earlier, source = (take(x, jnp.maximum(ancestor, 0)) for x in (forest.time, forest.group))
        kinds = np.arange(size - self.hidden, size)[:, None]
        levels = fast_math.log(1 - fast_math.uniform_stream(key, 1, (self.hidden, count)))
        drawn = time - process.kernel.inverse_log_survival(process.kernel_at(kind, kinds), levels)
        is_own = through & (take(forest.group, above) % size == kinds)
        drawn = jnp.where(is_own, take(forest.time, above), drawn)
        groups = jnp.minimum(group, observed.none - size + kind) - kind + kinds

        def rate(group: Array, at: Array) -> Array:
            lag = at - earlier
            kernel = process.density(group % size, source % size, jnp.where(lag > 0, lag, 1))
            baseline = take(process.baseline, *observed.cell_of(group, at))
            return jnp.where(ancestor < 0, baseline * (at >= 0), kernel * (lag > 0))

        return _Routes(
            heads[:count]
            | ((ancestor >= 0) & (ancestor < count) & ~take(heads, jnp.maximum(ancestor, 0))),
            kind,
            jnp.where(ancestor < 0, -1, source % size),
            rate(group, time),
            rate(groups, drawn),
            drawn,
            self._mass(process, data, groups, drawn),
        )

    def _families(self, process: Any, forest: Forest, routes: _Routes, head: Array) -> _Families:
        size = len(process.baseline)
        at = jnp.minimum(head, len(routes.open) - 1)
        kind = forest.group % size
        source = take(routes.kind, at)

        def kernel(source: Any, time: Array) -> Array:
            lag = forest.time - time
            return process.density(kind, source, jnp.where(lag > 0, lag, 1)) * (lag > 0)

        kinds = np.arange(size - self.hidden, size)[:, None]
        direct = kernel(source, take(forest.time, at))
        via = kernel(kinds, routes.time[:, at])
        # A constant for each member keeps the products over a family near 1.
        usual = direct * process.branching[kind, source]
        usual += jnp.mean(via * process.branching[kind, kinds], axis=0)
        usual = jnp.where(usual > 0, usual, 1)
        return _Families(head, kind, source, direct / usual, via / usual)

    def reduce(
        self, key: PRNGKeyArray, params: Params, forest: Forest, data: RoundedData
    ) -> tuple[Given, Bool[Array, " rows"]]:
        """Return what is left, and the hidden parents that are summed out."""
        process = self.steps.process(params, data)
        observed = data.observed
        count = len(data.length)
        size = observed.num_types
        rows = len(forest.time)
        kind = forest.group % size
        mass = self._mass(process, data, forest.group, forest.time)

        def children(among: Array) -> Array:
            parent = jnp.where(among & (forest.parent >= 0), forest.parent, rows)
            return jnp.zeros(rows, jnp.int32).at[parent].add(1, mode="drop")

        is_hidden = forest.scored & (kind >= size - self.hidden)
        later = take(process.branching.sum(axis=0), kind) - _cost(process.branching, mass, kind)
        never = fast_math.uniform_stream(key, 0, (rows,)) < jnp.exp(-later)
        kept = forest.scored & ~(is_hidden & (children(forest.scored) == 0) & never)
        left = children(kept)
        seen = children(kept & (jnp.arange(rows) < count))
        index = jnp.arange(rows, dtype=jnp.int32)
        above = jnp.maximum(forest.parent, 0)
        parent = jnp.where(kept & (forest.parent >= 0), forest.parent, rows)
        earliest = (
            jnp.full(rows, jnp.inf, forest.time.dtype).at[parent].min(forest.time, mode="drop")
        )
        first = jnp.where(forest.time == take(earliest, above), index, rows)
        first = jnp.full_like(index, rows).at[parent].min(first, mode="drop")
        roots = is_hidden & (forest.parent < 0) & (first < count)
        of_root = (parent < rows) & take(roots, above)
        heads = (
            kept & (index < count) & ((parent == rows) | (of_root & (take(first, above) == index)))
        )
        members = (parent < rows) & ~heads & (of_root | take(heads, above))
        head = jnp.where(members, jnp.where(of_root, take(first, above), parent), count)
        only = roots | (is_hidden & (left == 1) & (seen == 1) & (parent < count) & ~members)
        routes = self._routes(key, process, forest, data, only, heads)
        kept = kept & ~only
        counted = kept & ~members & ~jnp.pad(routes.open, (0, rows - count))
        found = sufficient.statistics(process, observed, forest._replace(scored=counted))
        given = Given(
            routes,
            self._families(process, forest, routes, head),
            found["immigrants"].reshape(size, -1).sum(axis=1),
            found["children"],
            self.steps.immigrants(params, data),
            segment_sum((mass * kept).T, kind, size).T,
            (kept & is_hidden & (left == 0))[count:],
            kind[count:],
            mass[:, count:],
        )
        return given, only

    def _shares(self, rates: Rates, given: Given) -> tuple[Array, Array]:
        """Return the share of each type that is not summed out, and the routes' weights."""
        (factor, branching) = rates
        size = len(rates.factor)
        (routes, families) = given[:2]
        kinds = np.arange(size - self.hidden, size)[:, None]
        share = jnp.where(np.arange(size) < kinds[0], 1, -jnp.expm1(-branching.sum(axis=0)))
        inward = jnp.column_stack([factor, branching])
        via = (
            routes.via
            * take(inward, kinds, routes.source + 1)
            * take(branching, routes.kind, kinds)
        )
        weights = jnp.vstack([routes.direct * take(inward, routes.kind, routes.source + 1), via])
        direct = families.direct * take(branching, families.kind, families.source)
        each = jnp.vstack([direct, direct + families.via * take(branching, families.kind, kinds)])
        weights = weights.at[:, families.head].multiply(each, mode="drop")
        survival = jnp.exp(-_cost(branching * share[:, None], routes.mass, kinds))
        return share, jnp.vstack([weights[:1], weights[1:] * survival])

    def log_likelihood(self, rates: Rates, given: Given) -> Float[Array, ""]:
        """Return the log-likelihood of what is left."""
        (factor, branching) = rates
        (share, weights) = self._shares(rates, given)
        total = fast_math.log(jnp.where(given.routes.open, sum(weights), 1)).sum()
        for count, value in ((given.immigrants, factor), (given.children, branching)):
            total += jnp.sum(count * fast_math.log(jnp.where(count > 0, value, 1)))
        branching_left = branching * share[:, None]
        total -= jnp.sum(factor * given.expected * share) + jnp.sum(branching_left * given.exposure)
        # Without children it is summed out too, unless it has one that is, or one after the window.
        rest = take(branching.sum(axis=0), given.kind) - _cost(
            branching_left, given.mass, given.kind
        )
        return total + fast_math.log(jnp.where(given.childless, -jnp.expm1(-rest), 1)).sum()

    def restore(
        self,
        key: PRNGKeyArray,
        rates: Rates,
        given: Given,
        forest: Forest,
        only: Bool[Array, " rows"],
        data: RoundedData,
    ) -> Any:
        """Draw each event's route, and return the missing ancestors of the observed events."""
        routes = given.routes
        running = jnp.cumsum(self._shares(rates, given)[1], axis=0)
        count = len(routes.open)
        direct = running[0]
        level = fast_math.uniform_stream(key, 3, (count,)) * running[-1]
        chosen = jnp.minimum(jnp.sum(running[1:] <= level, axis=0), self.hidden - 1)
        time = jnp.take_along_axis(routes.time, chosen[None], 0)[0]
        group = forest.group[:count] - routes.kind + len(rates.factor) - self.hidden + chosen
        parent = jnp.where(take(only, jnp.maximum(forest.parent, 0)), -1, forest.parent)
        buffer: Any = self.steps.keep(forest._replace(parent=parent), data)[0].missing
        kept = jnp.append(buffer.filled, routes.open & (level >= direct))
        columns = jnp.append(buffer.time, time), jnp.append(buffer.group, group.astype(jnp.int32))
        return buffer.refilled(*columns, kept, kept.sum() > len(buffer.time))
