"""Moves that rescale a hidden type against its branching, and that hand links to it and back.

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

A few Metropolis steps follow. Each scales some parameters of one hidden type, while the direct
links and the baseline of each recorded type compensate, so that its expected count stays. Then
each event's route is drawn again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.models.gibbs_blocks import Latent
from hawkes_ppl.models.linear.latent import gibbs
from hawkes_ppl.models.linear.rounded.data import Forest, RoundedData
from hawkes_ppl.models.linear.rounded.latent_times import LatentTimes
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.indices import take

_PROPOSALS = 12
_LONGEST = 1.5  # step in a logarithm


class _Rates(NamedTuple):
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


class _Given(NamedTuple):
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
class HiddenLinks:
    """The update of a `JointBlock`. The last `hidden` types are never observed."""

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
        observed, count = data.observed, len(data.length)
        size, (time, parent, group) = observed.num_types, (x[:count] for x in forest[:3])
        above, kind = jnp.maximum(parent, 0), group % size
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
        size, at = len(process.baseline), jnp.minimum(head, len(routes.open) - 1)
        kind, source = forest.group % size, take(routes.kind, at)

        def kernel(source: Any, time: Array) -> Array:
            lag = forest.time - time
            return process.density(kind, source, jnp.where(lag > 0, lag, 1)) * (lag > 0)

        kinds = np.arange(size - self.hidden, size)[:, None]
        direct, via = kernel(source, take(forest.time, at)), kernel(kinds, routes.time[:, at])
        # A constant for each member keeps the products over a family near 1.
        usual = direct * process.branching[kind, source]
        usual += jnp.mean(via * process.branching[kind, kinds], axis=0)
        usual = jnp.where(usual > 0, usual, 1)
        return _Families(head, kind, source, direct / usual, via / usual)

    def _reduce(
        self, key: PRNGKeyArray, params: Params, forest: Forest, data: RoundedData
    ) -> tuple[_Given, Bool[Array, " rows"]]:
        """Return what is left, and the hidden parents that are summed out."""
        process, observed, count = self.steps.process(params, data), data.observed, len(data.length)
        size, rows = observed.num_types, len(forest.time)
        kind, mass = forest.group % size, self._mass(process, data, forest.group, forest.time)

        def children(among: Array) -> Array:
            parent = jnp.where(among & (forest.parent >= 0), forest.parent, rows)
            return jnp.zeros(rows, jnp.int32).at[parent].add(1, mode="drop")

        is_hidden = forest.scored & (kind >= size - self.hidden)
        later = take(process.branching.sum(axis=0), kind) - _cost(process.branching, mass, kind)
        never = fast_math.uniform_stream(key, 0, (rows,)) < jnp.exp(-later)
        kept = forest.scored & ~(is_hidden & (children(forest.scored) == 0) & never)
        left, seen = children(kept), children(kept & (jnp.arange(rows) < count))
        index, above = jnp.arange(rows, dtype=jnp.int32), jnp.maximum(forest.parent, 0)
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
        routes, kept = self._routes(key, process, forest, data, only, heads), kept & ~only
        counted = kept & ~members & ~jnp.pad(routes.open, (0, rows - count))
        found = gibbs.statistics(process, observed, forest._replace(scored=counted))
        given = _Given(
            routes,
            self._families(process, forest, routes, head),
            found["immigrants"].reshape(size, -1).sum(axis=1),
            found["children"],
            self.steps.immigrants(params, data),
            jax.ops.segment_sum((mass * kept).T, kind, size).T,
            (kept & is_hidden & (left == 0))[count:],
            kind[count:],
            mass[:, count:],
        )
        return given, only

    def _shares(self, rates: _Rates, given: _Given) -> tuple[Array, Array]:
        """Return the share of each type that is not summed out, and the routes' weights."""
        (factor, branching), size, (routes, families) = rates, len(rates.factor), given[:2]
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

    def _log_likelihood(self, rates: _Rates, given: _Given) -> Float[Array, ""]:
        (factor, branching), (share, weights) = rates, self._shares(rates, given)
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

    def _propose(
        self, uniform: Array, rates: _Rates, free: _Rates, given: _Given, cells: int
    ) -> tuple[_Rates, Array]:
        """Return the next parameters, and the log Jacobian. The opposite shift leads back."""
        size, index = len(rates.factor), np.arange(len(rates.factor))
        recorded = index < size - self.hidden
        own = index == size - 1 - (uniform[0] * self.hidden).astype(int)
        target, source = (index == (x * recorded.sum()).astype(int) for x in uniform[1:3])
        shortest = 1 / np.sqrt(len(given.routes.open))
        shift = jnp.sign(uniform[3] - 0.5) * _LONGEST * shortest ** uniform[4]
        source &= uniform[5] < 0.5  # or else the baseline is the source
        rescales, outward = uniform[6] < 1 / 2, uniform[6] < 5 / 6
        power = 2.6 * uniform[7] - 0.4  # at 1 the hidden type's children stay, and at 2 their pairs
        inward = jnp.where(rescales, power * recorded, ~outward * source)
        onward = jnp.where(rescales, -1.0 * recorded, outward * target)
        of_baseline = jnp.where(rescales, power, ~outward * ~source.any())
        present = free.branching & (rates.branching > 0)
        logs = shift * (jnp.outer(own, inward) + jnp.outer(onward, own)) * present
        log_factor = shift * own * of_baseline * free.factor
        new = _Rates(rates.factor * jnp.exp(log_factor), rates.branching * jnp.exp(logs))

        counts = given.exposure.mean(axis=0) * recorded

        def flow(rates: _Rates) -> Array:
            hidden = (rates.factor * given.expected + rates.branching @ counts) * ~recorded
            return rates.branching @ hidden * recorded

        excess, partners = flow(new) - flow(rates), jnp.where(outward, recorded, source)
        partners &= present & recorded[:, None]
        direct = jnp.sum(partners * rates.branching * counts, axis=1)
        by_links = excess * jnp.where(direct > 0, jnp.clip(2 * uniform[8] - 0.5, 0, 1), 0)
        of_links = 1 - by_links / jnp.where(direct > 0, direct, 1)
        by_baseline = (excess - by_links) * (free.factor & (given.expected > 0))
        factor = new.factor - by_baseline / jnp.where(given.expected > 0, given.expected, 1)
        log_jacobian = logs.sum() + cells * log_factor.sum()
        log_jacobian += (cells - 1) * jnp.log(factor / new.factor).sum()
        log_jacobian += jnp.sum((partners.sum(axis=1) - 1) * jnp.log(of_links))
        links = jnp.where(partners, new.branching * of_links[:, None], new.branching)
        return _Rates(factor, links), log_jacobian

    def __call__(
        self,
        key: PRNGKeyArray,
        params: Params,
        latent: Latent,
        data: Any,
        free: Params,
        log_prior: Callable[[str, Array], Array],
    ) -> tuple[Params, Latent, dict[str, Array]]:
        forest, baseline, size = latent["forest"], params["baseline"], len(params["baseline"])
        given, only = self._reduce(key, params, forest, data.rounded)
        movable = _Rates(free["baseline"].reshape(size, -1).all(axis=1), free["branching"])

        def as_params(rates: _Rates) -> Params:
            return {"baseline": (baseline.T * rates.factor).T, "branching": rates.branching}

        def log_density(rates: _Rates) -> Array:
            priors = (
                jnp.where(free[name] & (params[name] > 0), log_prior(name, value), 0).sum()
                for name, value in as_params(rates).items()
            )
            return self._log_likelihood(rates, given) + sum(priors)

        def step(old: tuple[_Rates, Array], uniform: Array) -> tuple[tuple[_Rates, Array], Array]:
            new, log_jacobian = self._propose(uniform, old[0], movable, given, baseline[0].size)
            value = log_density(new)
            accepted = uniform[-1] < jnp.exp(value - old[1] + log_jacobian)
            return jax.tree.map(lambda x, y: jnp.where(accepted, x, y), (new, value), old), accepted

        start = _Rates(jnp.ones(size, baseline.dtype), params["branching"])
        uniforms = fast_math.uniform_stream(key, 2, (_PROPOSALS, 10))
        (rates, _), accepted = lax.scan(step, (start, log_density(start)), uniforms)
        missing = self._restore(key, rates, given, forest, only, data.rounded)
        stats = {"acceptance": accepted.mean(), "overflow": missing.overflow}
        return as_params(rates), {"missing": missing}, stats

    def _restore(
        self,
        key: PRNGKeyArray,
        rates: _Rates,
        given: _Given,
        forest: Forest,
        only: Bool[Array, " rows"],
        data: RoundedData,
    ) -> Any:
        """Draw each event's route, and return the missing ancestors of the observed events."""
        routes, running = given.routes, jnp.cumsum(self._shares(rates, given)[1], axis=0)
        count, direct = len(routes.open), running[0]
        level = fast_math.uniform_stream(key, 3, (count,)) * running[-1]
        chosen = jnp.minimum(jnp.sum(running[1:] <= level, axis=0), self.hidden - 1)
        time = jnp.take_along_axis(routes.time, chosen[None], 0)[0]
        group = forest.group[:count] - routes.kind + len(rates.factor) - self.hidden + chosen
        parent = jnp.where(take(only, jnp.maximum(forest.parent, 0)), -1, forest.parent)
        buffer: Any = self.steps.keep(forest._replace(parent=parent), data)[0].missing
        kept = jnp.append(buffer.filled, routes.open & (level >= direct))
        columns = jnp.append(buffer.time, time), jnp.append(buffer.group, group.astype(jnp.int32))
        return buffer.refilled(*columns, kept, kept.sum() > len(buffer.time))
