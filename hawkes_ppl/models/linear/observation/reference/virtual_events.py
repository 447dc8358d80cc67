"""The sampler of Shelton, Qin and Shetty: virtual events, and three moves of one event at a time.

Beside its real children, every real event has virtual ones in the gaps, at κ times the rate. A
move picks an event, and then (1) redraws its virtual children, (2) turns it from virtual to real or
back, or (3) gives it another parent, which may be virtual. In each, at most one event gains new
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

from hawkes_ppl.models.linear.observation.complete_data.buffer import check_capacity
from hawkes_ppl.models.linear.observation.complete_data.observed import ObservedData
from hawkes_ppl.models.linear.observation.moves.clusters import Offspring
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics.fusing import as_one_kernel, total
from hawkes_ppl.numerics.indices import count_below, row_of, take
from hawkes_ppl.numerics.padding import pad

EMPTY, PROPOSED, VIRTUAL, IMPUTED, OBSERVED = range(5)
MOVES = 512  # in a step
_NO_EVENT = -2

Pool = Float[Array, "rows 3"]  # uniforms, for draws whose number is random


class Forest(NamedTuple):
    """The branching structure. Slot 0 is the immigrants' root, and the observed events follow."""

    time: Float[Any, " capacity"]
    group: Int[Any, " capacity"]
    parent: Int[Any, " capacity"]
    status: Int[Any, " capacity"]
    overflow: Bool[Any, ""]

    def with_capacity(self, capacity: int) -> "Forest":
        """Pad the arrays in NumPy, to a multiple of 32 slots."""
        capacity += -capacity % 32
        time, group, parent, status = (pad(np.asarray(x), capacity) for x in self[:4])
        return Forest(time, group, parent, status, self.overflow)

    def enlarged(self) -> "Forest":
        """Raise the capacity. No draw depends on the capacity, so a replay gives the same ones."""
        check_capacity(len(self.time))
        return self.with_capacity(4 * len(self.time) // 3)


class _Chain(NamedTuple):
    """A forest, with what the moves keep count of."""

    forest: Forest
    real: Int[Array, " capacity"]  # children of each slot
    virtual: Int[Array, " capacity"]
    size: Int[Array, ""]
    span: Int[Array, ""]  # no slot from here on is in use
    used: Int[Array, ""]  # rows of the pool


def _put(values: Array, slot: Any, value: Any) -> Array:
    value = jnp.asarray(value, values.dtype)
    return lax.dynamic_update_index_in_dim(values, value, slot, 0, allow_negative_indices=False)


def _add(values: Array, slot: Any, change: Any) -> Array:
    return _put(values, slot, row_of(values, slot) + change)


def _pick(weights: Float[Array, " capacity"], point: Array) -> Int[Array, ""]:
    """Return the slot at which the weights add up to `point`, or the root after rounding."""

    def onward(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] + 1, state[1] + row_of(weights, state[0] + 1)

    state = (jnp.int32(0), weights[0])
    slot = lax.while_loop(lambda s: (s[1] <= point) & (s[0] < len(weights)), onward, state)[0]
    return slot % len(weights)


class _Moves:
    """The three moves. Each takes a chain, an event and uniforms, and says whether it accepted."""

    def __init__(
        self, process: LinearProcess, observed: ObservedData, kappa: Any, pool: Pool
    ) -> None:
        self.process = process
        self.observed = observed
        self.kappa = kappa
        self.pool = pool
        self.immigrants = jnp.cumsum(observed.immigrants(process))
        self.offspring = Offspring(process, observed)

    def choose(self, chain: _Chain, uniform: Array) -> tuple[Array, _Chain]:
        """Draw an event, real or virtual, uniformly."""

        def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return (self.pool[state[1], 0] * chain.span).astype(jnp.int32), state[1] + 1

        def empty(state: tuple[Array, Array]) -> Array:
            return (row_of(chain.forest.status, state[0]) == EMPTY) & (state[1] < len(self.pool))

        first = (uniform * chain.span).astype(jnp.int32)
        event, used = lax.while_loop(empty, again, (first, chain.used))
        return event, chain._replace(used=used)

    def propose_children(
        self, chain: _Chain, event: Array, wanted: Any, uniform: Array
    ) -> tuple[_Chain, Array]:
        """Propose virtual children for an event, and count them."""
        offspring = self.offspring
        last = len(chain.real) - 1
        time = row_of(chain.forest.time, event)
        group = row_of(chain.forest.group, event)
        real = jnp.where(event == 0, self.immigrants[-1], offspring.productivity(group))
        mean = self.kappa * real

        def add(state: tuple[Any, ...]) -> tuple[Any, ...]:
            now, free, added, used, clock = state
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
            return now, free, added + child.hidden, used + 1, clock - jnp.log(1 - uniforms[2])

        def more(state: tuple[Any, ...]) -> Array:
            return (state[4] < mean) & (state[3] < len(self.pool))

        zero = jnp.int32(0)
        clock = jnp.where(wanted, -jnp.log(1 - uniform), jnp.inf)
        start = (chain.forest, zero, zero, chain.used, clock)
        now, free, added, used, _ = lax.while_loop(more, add, start)
        span = jnp.maximum(chain.span, free + 1)
        return chain._replace(forest=now, span=span, used=used), added

    def weights(self, now: Forest, event: Array, counted: Array) -> Float[Array, " capacity"]:
        """Return what the event in each slot adds to an event's intensity."""
        process = self.process
        size = self.observed.num_types
        group = row_of(now.group, event)
        target = group % size
        lag = row_of(now.time, event) - now.time
        source = now.group - (group - target)
        earlier = counted & (lag > 0) & (source >= 0) & (source < size)
        source = jnp.where(earlier, source, 0)
        lag = jnp.where(earlier, lag, 0)
        found = take(process.branching, target, source) * process.density(target, source, lag)
        baseline = process.baseline[self.observed.cell_of(group, row_of(now.time, event))]
        return jnp.where(earlier, found, jnp.where(jnp.arange(len(lag)) == 0, baseline, 0))

    def survival(self, now: Forest, event: Array) -> Array:
        """Return exp(−an event's expected children in the window)."""
        process = self.process
        group = row_of(now.group, event)
        source = group % len(process.baseline)
        left = self.observed.end_of(group) - row_of(now.time, event)
        if all(len(value) == 1 for value in process.kernel_values):
            exponent = -self.offspring.productivity(group)
            return jnp.exp(exponent * process.mass(source, source, 0, left))
        inside = process.mass(jnp.arange(len(process.baseline)), source, 0, left)
        return jnp.exp(-total(process.branching[:, source] * inside))

    def decide(
        self, chain: _Chain, gain: Any, added: Array, lose: Any, ratio: Any, uniform: Array
    ) -> tuple[_Chain, Array]:
        """Accept or reject. If accepted, the children of `gain` join and those of `lose` leave."""
        now = chain.forest
        loser = jnp.maximum(lose, 0)
        lost = jnp.where(lose == _NO_EVENT, 0, row_of(chain.virtual, loser))
        accepted = uniform * (chain.size + added - lost) < ratio * chain.size
        leaves = accepted & (now.parent == lose) & (now.status == VIRTUAL)
        joins = jnp.where(accepted, VIRTUAL, EMPTY)
        status = jnp.where(leaves, EMPTY, jnp.where(now.status == PROPOSED, joins, now.status))
        virtual = _add(_add(chain.virtual, loser, -lost * accepted), gain, added * accepted)
        size = chain.size + (added - lost) * accepted
        forest = now._replace(status=status)
        return chain._replace(forest=forest, virtual=virtual, size=size), accepted

    def set_status(self, chain: _Chain, event: Array, change: Array) -> _Chain:
        """Make an event real if the change is 1, and virtual if it is −1."""
        now = chain.forest
        parent = jnp.maximum(row_of(chain.forest.parent, event), 0)
        return chain._replace(
            forest=now._replace(status=_add(now.status, event, change * (IMPUTED - VIRTUAL))),
            real=_add(chain.real, parent, change),
            virtual=_add(chain.virtual, parent, -change),
        )

    def redraw(self, chain: _Chain, event: Array, uniforms: Array) -> tuple[_Chain, Array]:
        chain, added = self.propose_children(chain, event, True, uniforms[0])
        return self.decide(chain, event, added, event, 1, uniforms[1])

    def toggle(self, chain: _Chain, event: Array, uniforms: Array) -> tuple[_Chain, Array]:
        to_real = row_of(chain.forest.status, event) == VIRTUAL
        factor = self.survival(chain.forest, event) / self.kappa
        chain, added = self.propose_children(chain, event, to_real, uniforms[0])
        ratio = jnp.where(to_real, factor, 1 / factor)
        chain, accepted = self.decide(chain, event, added, event, ratio, uniforms[1])
        return self.set_status(chain, event, jnp.where(to_real, 1, -1) * accepted), accepted

    def change_parent(self, chain: _Chain, event: Array, uniforms: Array) -> tuple[_Chain, Array]:
        now = chain.forest
        kappa = self.kappa
        weights = self.weights(now, event, now.status != EMPTY)
        before = total(weights)
        old = row_of(now.parent, event)
        new = _pick(weights, uniforms[2] * before)

        def change(chain: _Chain) -> tuple[_Chain, Array]:
            now = chain.forest
            to_real = row_of(now.status, new) == VIRTUAL
            was_childless = (row_of(now.status, new) != OBSERVED) & (row_of(chain.real, new) == 0)
            others = row_of(chain.real, old) - 1 + (to_real & (row_of(now.parent, new) == old))
            is_childless = (row_of(now.status, old) != OBSERVED) & (others == 0)
            # An old parent that is left childless turns virtual with probability κ/(κ + 1).
            to_virtual = is_childless & (uniforms[3] * (kappa + 1) < kappa)
            up = jnp.where(to_real, self.survival(now, new), 1)
            up /= jnp.where(was_childless, kappa + 1, 1)
            down = jnp.where(to_virtual, self.survival(now, old), 1)
            down /= jnp.where(is_childless, kappa + 1, 1)
            chain, added = self.propose_children(chain, new, to_real, uniforms[0])
            now = chain.forest
            lose = jnp.where(to_virtual, old, _NO_EVENT)
            stays = (now.status != EMPTY) & ((now.parent != lose) | (now.status != VIRTUAL))
            after = lax.cond(
                to_real | to_virtual, lambda: total(self.weights(now, event, stays)), lambda: before
            )
            # An event whose parent could not have caused it must leave that parent.
            ratio = jnp.where(row_of(weights, old) > 0, before / after * up / down, jnp.inf)
            chain, accepted = self.decide(chain, new, added, lose, ratio, uniforms[1])
            chain = self.set_status(chain, new, 1 * (accepted & to_real))
            chain = self.set_status(chain, old, -1 * (accepted & to_virtual))
            parent = _put(chain.forest.parent, event, jnp.where(accepted, new, old))
            real = _add(_add(chain.real, new, accepted), old, -1 * accepted)
            return chain._replace(forest=chain.forest._replace(parent=parent), real=real), accepted

        return lax.cond(new != old, change, _stay, chain)


def _stay(chain: _Chain, *unused: Any) -> tuple[_Chain, Array]:
    return chain, jnp.array(False)


def step(
    key: PRNGKeyArray, forest: Forest, process: LinearProcess, observed: ObservedData, kappa: Any
) -> tuple[Forest, Array]:
    """Make `MOVES` moves, and return the forest and the share of them that were accepted."""
    (move_key, pool_key) = jax.random.split(key)
    capacity = len(forest.time)
    # Draws of no fixed number come from a pool. Rows come first, so a larger one begins alike.
    pool = jax.random.uniform(pool_key, (2 * capacity + 2 * MOVES, 3), forest.time.dtype)
    own = _Moves(process, observed, kappa, pool)
    branches: list[Callable[..., Any]] = [own.redraw, own.toggle, own.change_parent, _stay]

    def move(chain: _Chain, uniforms: Array) -> tuple[_Chain, Array]:
        (event, chain) = own.choose(chain, uniforms[4])
        kind = (3 * uniforms[5]).astype(jnp.int32)
        status = row_of(chain.forest.status, event)
        childless = (status != OBSERVED) & (row_of(chain.real, event) == 0)
        possible = jnp.where(
            kind == 1, childless, (status >= IMPUTED) & ((kind == 0) | (event > 0))
        )
        return lax.switch(jnp.where(possible, kind, 3), branches, chain, event, uniforms)

    slots = jnp.arange(capacity, dtype=jnp.int32)
    used = forest.status != EMPTY
    real, virtual = (
        jnp.zeros_like(slots)
        .at[jnp.where(kind & (slots > 0), forest.parent, capacity)]
        .add(1, mode="drop")
        for kind in (forest.status >= IMPUTED, forest.status == VIRTUAL)
    )
    span = jnp.max(jnp.where(used, slots, 0)) + 1
    chain = _Chain(forest, real, virtual, used.sum(dtype=jnp.int32), span, jnp.int32(0))
    variates = jax.random.uniform(move_key, (MOVES, 6), pool.dtype)
    chain, accepted = as_one_kernel(partial(lax.scan, move), chain, variates)
    overflow = chain.forest.overflow | (chain.used >= len(pool))
    return chain.forest._replace(overflow=overflow), accepted.mean()
