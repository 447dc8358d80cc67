"""The sampler of Shelton, Qin and Shetty: virtual events, and three moves of one event at a time.

Beside its real children, every real event has virtual ones in the gaps, at κ times the rate. A
move picks an event, and then (1) redraws its virtual children, (2) turns it from virtual to real or
back, or (3) gives it another parent, which may be virtual. In each, at most one event gains fresh
virtual children and at most one loses its own, so they share one acceptance ratio:

    events before/events after · weights before/weights after · Π factor(new) / Π factor(old),

where an event that turns real has the factor exp(−its expected children in the window)/κ.

Counts are kept up to date and searches are scalar loops: XLA's reductions would cost more than
all the rest of a move.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.models.linear.latent.buffer import check_capacity
from hawkes_ppl.models.linear.latent.clusters import Offspring
from hawkes_ppl.models.linear.latent.data import ObservedData
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics.fusing import as_one_kernel, total
from hawkes_ppl.numerics.indices import count_below, row_of, take
from hawkes_ppl.numerics.padding import pad

EMPTY, PROPOSED, VIRTUAL, IMPUTED, OBSERVED = range(5)
MOVES = 512  # in a step
_NOBODY = -2


class Forest(NamedTuple):
    """Place 0 is the root, whose children are the immigrants. Then come the observed events."""

    time: Float[Any, " capacity"]
    group: Int[Any, " capacity"]
    parent: Int[Any, " capacity"]
    status: Int[Any, " capacity"]
    overflow: Bool[Any, ""]

    def with_room(self, capacity: int) -> "Forest":
        """On the host."""
        time, group, parent, status = (
            pad(np.asarray(x), capacity + -capacity % 32) for x in self[:4]
        )
        return Forest(time, group, parent, status, self.overflow)

    def enlarged(self) -> "Forest":
        """With more room. No draw depends on the room, so a replay gives the same ones."""
        check_capacity(len(self.time))
        return self.with_room(4 * len(self.time) // 3)


class _Chain(NamedTuple):
    """A forest, with what the moves keep count of."""

    forest: Forest
    real: Int[Array, " capacity"]  # children of each place
    virtual: Int[Array, " capacity"]
    alive: Int[Array, ""]
    span: Int[Array, ""]  # no place from here on is in use
    used: Int[Array, ""]  # rows of the pool


def _put(values: Array, place: Any, value: Any) -> Array:
    value = jnp.asarray(value, values.dtype)
    return lax.dynamic_update_index_in_dim(values, value, place, 0, allow_negative_indices=False)


def _add(values: Array, place: Any, change: Any) -> Array:
    return _put(values, place, row_of(values, place) + change)


def _pick(weights: Float[Array, " capacity"], point: Array) -> Int[Array, ""]:
    """The place at which the weights add up to `point`; the root if rounding keeps them short."""

    def onward(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] + 1, state[1] + row_of(weights, state[0] + 1)

    state = (jnp.int32(0), weights[0])
    place = lax.while_loop(lambda s: (s[1] <= point) & (s[0] < len(weights)), onward, state)[0]
    return place % len(weights)


class _Moves:
    """The three moves. Each takes a walk, an event and uniforms, and says whether it accepted."""

    def __init__(
        self,
        process: LinearProcess,
        observed: ObservedData,
        kappa: Any,
        pool: Float[Array, "rows 3"],
    ) -> None:
        self.process, self.observed, self.kappa, self.pool = process, observed, kappa, pool
        self.immigrants = jnp.cumsum(observed.immigrants(process))
        self.offspring = Offspring(process, observed)

    def choose(self, chain: _Chain, uniform: Array) -> tuple[Array, _Chain]:
        """An event, real or virtual, each with the same chance."""

        def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return (self.pool[state[1], 0] * chain.span).astype(jnp.int32), state[1] + 1

        def empty(state: tuple[Array, Array]) -> Array:
            return (row_of(chain.forest.status, state[0]) == EMPTY) & (state[1] < len(self.pool))

        event, used = lax.while_loop(
            empty, again, ((uniform * chain.span).astype(jnp.int32), chain.used)
        )
        return event, chain._replace(used=used)

    def spawn(
        self, chain: _Chain, event: Array, wanted: Any, uniform: Array
    ) -> tuple[_Chain, Array]:
        """Propose virtual children for an event, and count them."""
        offspring, last = self.offspring, len(chain.real) - 1
        time, group = row_of(chain.forest.time, event), row_of(chain.forest.group, event)
        mean = self.kappa * jnp.where(
            event == 0, self.immigrants[-1], offspring.productivity(group)
        )

        def add(state: tuple[Any, ...]) -> tuple[Any, ...]:
            now, free, born, used, clock = state
            uniforms = row_of(self.pool, used)
            gap = count_below(self.immigrants, (1 - uniforms[0]) * self.immigrants[-1])
            gap = jnp.where(event == 0, gap, -1)
            child = offspring.sample(gap, time, group, uniforms)
            free = lax.while_loop(
                lambda k: (row_of(now.status, k) != EMPTY) & (k < last), lambda k: k + 1, free
            )
            new = (child.time, child.group, event, jnp.where(child.hidden, PROPOSED, EMPTY))
            columns: Any = (_put(column, free, x) for column, x in zip(now[:4], new, strict=True))
            now = Forest._make([*columns, now.overflow | (free == last)])
            return now, free, born + child.hidden, used + 1, clock - jnp.log(1 - uniforms[2])

        def more(state: tuple[Any, ...]) -> Array:
            return (state[4] < mean) & (state[3] < len(self.pool))

        zero, clock = jnp.int32(0), jnp.where(wanted, -jnp.log(1 - uniform), jnp.inf)
        now, free, born, used, _ = lax.while_loop(
            more, add, (chain.forest, zero, zero, chain.used, clock)
        )
        return chain._replace(forest=now, span=jnp.maximum(chain.span, free + 1), used=used), born

    def weights(self, now: Forest, event: Array, counted: Array) -> Float[Array, " capacity"]:
        """What each place adds to an event's intensity."""
        process, size, group = self.process, self.observed.num_types, row_of(now.group, event)
        target, lag = group % size, row_of(now.time, event) - now.time
        source = now.group - (group - target)
        earlier = counted & (lag > 0) & (source >= 0) & (source < size)
        source, lag = jnp.where(earlier, source, 0), jnp.where(earlier, lag, 0)
        found = take(process.branching, target, source) * process.density(target, source, lag)
        baseline = process.baseline[self.observed.cell_of(group, row_of(now.time, event))]
        return jnp.where(earlier, found, jnp.where(jnp.arange(len(lag)) == 0, baseline, 0))

    def survival(self, now: Forest, event: Array) -> Array:
        """exp(−an event's expected children in the window)."""
        process, group = self.process, row_of(now.group, event)
        source, left = (
            group % len(process.baseline),
            self.observed.end_of(group) - row_of(now.time, event),
        )
        if all(len(value) == 1 for value in process.kernel_values):
            return jnp.exp(
                -self.offspring.productivity(group) * process.mass(source, source, 0, left)
            )
        inside = process.mass(jnp.arange(len(process.baseline)), source, 0, left)
        return jnp.exp(-total(process.branching[:, source] * inside))

    def settle(
        self, chain: _Chain, gain: Any, born: Array, lose: Any, ratio: Any, uniform: Array
    ) -> tuple[_Chain, Array]:
        """Decide. If it is accepted, the children of `gain` join and those of `lose` leave."""
        now, loser = chain.forest, jnp.maximum(lose, 0)
        lost = jnp.where(lose == _NOBODY, 0, row_of(chain.virtual, loser))
        accepted = uniform * (chain.alive + born - lost) < ratio * chain.alive
        leaves = accepted & (now.parent == lose) & (now.status == VIRTUAL)
        joins = jnp.where(accepted, VIRTUAL, EMPTY)
        status = jnp.where(leaves, EMPTY, jnp.where(now.status == PROPOSED, joins, now.status))
        virtual = _add(_add(chain.virtual, loser, -lost * accepted), gain, born * accepted)
        alive = chain.alive + (born - lost) * accepted
        return chain._replace(
            forest=now._replace(status=status), virtual=virtual, alive=alive
        ), accepted

    def turn(self, chain: _Chain, event: Array, change: Array) -> _Chain:
        """Make an event real if the change is 1, and virtual if it is −1."""
        now, parent = chain.forest, jnp.maximum(row_of(chain.forest.parent, event), 0)
        return chain._replace(
            forest=now._replace(status=_add(now.status, event, change * (IMPUTED - VIRTUAL))),
            real=_add(chain.real, parent, change),
            virtual=_add(chain.virtual, parent, -change),
        )

    def redraw(self, chain: _Chain, event: Array, uniforms: Array) -> tuple[_Chain, Array]:
        chain, born = self.spawn(chain, event, True, uniforms[0])
        return self.settle(chain, event, born, event, 1, uniforms[1])

    def toggle(self, chain: _Chain, event: Array, uniforms: Array) -> tuple[_Chain, Array]:
        rises = row_of(chain.forest.status, event) == VIRTUAL
        factor = self.survival(chain.forest, event) / self.kappa
        chain, born = self.spawn(chain, event, rises, uniforms[0])
        ratio = jnp.where(rises, factor, 1 / factor)
        chain, accepted = self.settle(chain, event, born, event, ratio, uniforms[1])
        return self.turn(chain, event, jnp.where(rises, 1, -1) * accepted), accepted

    def adopt(self, chain: _Chain, event: Array, uniforms: Array) -> tuple[_Chain, Array]:
        now, kappa = chain.forest, self.kappa
        weights = self.weights(now, event, now.status != EMPTY)
        before, old = total(weights), row_of(now.parent, event)
        new = _pick(weights, uniforms[2] * before)

        def change(chain: _Chain) -> tuple[_Chain, Array]:
            now = chain.forest
            rises = row_of(now.status, new) == VIRTUAL
            was_childless = (row_of(now.status, new) != OBSERVED) & (row_of(chain.real, new) == 0)
            others = row_of(chain.real, old) - 1 + (rises & (row_of(now.parent, new) == old))
            is_childless = (row_of(now.status, old) != OBSERVED) & (others == 0)
            # An old parent that is left barren turns virtual with the chance κ/(κ + 1).
            falls = is_childless & (uniforms[3] * (kappa + 1) < kappa)
            up = jnp.where(rises, self.survival(now, new), 1) / jnp.where(
                was_childless, kappa + 1, 1
            )
            down = jnp.where(falls, self.survival(now, old), 1) / jnp.where(
                is_childless, kappa + 1, 1
            )
            chain, born = self.spawn(chain, new, rises, uniforms[0])
            now, lose = chain.forest, jnp.where(falls, old, _NOBODY)
            stays = (now.status != EMPTY) & ((now.parent != lose) | (now.status != VIRTUAL))
            after = lax.cond(
                rises | falls, lambda: total(self.weights(now, event, stays)), lambda: before
            )
            # An event whose parent could not have caused it must leave that parent.
            ratio = jnp.where(row_of(weights, old) > 0, before / after * up / down, jnp.inf)
            chain, accepted = self.settle(chain, new, born, lose, ratio, uniforms[1])
            chain = self.turn(
                self.turn(chain, new, 1 * (accepted & rises)), old, -1 * (accepted & falls)
            )
            parent = _put(chain.forest.parent, event, jnp.where(accepted, new, old))
            real = _add(_add(chain.real, new, accepted), old, -1 * accepted)
            return chain._replace(forest=chain.forest._replace(parent=parent), real=real), accepted

        return lax.cond(new != old, change, _stay, chain)


def _stay(chain: _Chain, *unused: Any) -> tuple[_Chain, Array]:
    return chain, jnp.array(False)


def step(
    key: PRNGKeyArray, forest: Forest, process: LinearProcess, observed: ObservedData, kappa: Any
) -> tuple[Forest, Array]:
    """`MOVES` moves, and the share of them that were accepted."""
    (move_key, pool_key), room = jax.random.split(key), len(forest.time)
    # Draws of no fixed number come from a pool. Rows come first, so a larger one begins alike.
    pool = jax.random.uniform(pool_key, (2 * room + 2 * MOVES, 3), forest.time.dtype)
    own = _Moves(process, observed, kappa, pool)
    branches: list[Callable[..., Any]] = [own.redraw, own.toggle, own.adopt, _stay]

    def move(chain: _Chain, uniforms: Array) -> tuple[_Chain, Array]:
        (event, chain), kind = own.choose(chain, uniforms[4]), (3 * uniforms[5]).astype(jnp.int32)
        status = row_of(chain.forest.status, event)
        childless = (status != OBSERVED) & (row_of(chain.real, event) == 0)
        possible = jnp.where(
            kind == 1, childless, (status >= IMPUTED) & ((kind == 0) | (event > 0))
        )
        return lax.switch(jnp.where(possible, kind, 3), branches, chain, event, uniforms)

    places, alive = jnp.arange(room, dtype=jnp.int32), forest.status != EMPTY
    real, virtual = (
        jnp.zeros_like(places)
        .at[jnp.where(kind & (places > 0), forest.parent, room)]
        .add(1, mode="drop")
        for kind in (forest.status >= IMPUTED, forest.status == VIRTUAL)
    )
    span = jnp.max(jnp.where(alive, places, 0)) + 1
    chain = _Chain(forest, real, virtual, alive.sum(dtype=jnp.int32), span, jnp.int32(0))
    variates = jax.random.uniform(move_key, (MOVES, 6), pool.dtype)
    chain, accepted = as_one_kernel(partial(lax.scan, move), chain, variates)
    overflow = chain.forest.overflow | (chain.used >= len(pool))
    return chain.forest._replace(overflow=overflow), accepted.mean()
