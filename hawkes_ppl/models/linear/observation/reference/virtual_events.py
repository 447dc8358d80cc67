"""The sampler of Shelton, Qin and Shetty: virtual events, and three moves of one event at a time.

Beside its real children, every real event has virtual ones in the gaps, at κ times the rate. A
move picks one of the N events, real or virtual, and then (1) redraws its virtual children, (2)
turns it from virtual to real or back, or (3) gives it another parent, which may be virtual. In
each, at most one event gains new virtual children and at most one loses its own. Those children are
proposed from their distribution, so their density cancels, and they leave only N/N′ in the ratio.

Below, S(e) is exp(−the expected children of the event e in the window).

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
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.models.linear.observation.complete_data.buffer import check_capacity
from hawkes_ppl.models.linear.observation.complete_data.observed import ObservedData
from hawkes_ppl.models.linear.observation.moves.clusters import Offspring
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics.fusing import as_one_kernel, total
from hawkes_ppl.numerics.indices import count_below, row_of, take
from hawkes_ppl.numerics.padding import pad

EMPTY, PROPOSED, VIRTUAL, IMPUTED, OBSERVED = range(5)  # the last two are real
ROOT = 0  # the slot whose children are the immigrants
MOVES_IN_A_STEP = 512
KINDS_OF_MOVE = 3
_REDRAW, _TOGGLE, _CHANGE_PARENT, _STAY = range(KINDS_OF_MOVE + 1)
_NO_EVENT = -2
_SLOT_MULTIPLE = 32

Slot = Int[Array, ""]
Pool = Float[Array, "rows 3"]  # uniforms, for draws whose number is random


class VirtualStructure(NamedTuple):
    """A branching structure with virtual events, which come and go one slot at a time.

    Unlike a `BranchingStructure`, it has a slot for the immigrants' root, and may have empty slots
    anywhere.
    """

    time: Float[Any, " capacity"]
    group: Int[Any, " capacity"]
    parent: Int[Any, " capacity"]
    status: Int[Any, " capacity"]
    overflow: Bool[Any, ""]

    def with_capacity(self, capacity: int) -> "VirtualStructure":
        """Pad the arrays in NumPy, to at least so many slots."""
        capacity += -capacity % _SLOT_MULTIPLE
        return self._replace(
            time=pad(np.asarray(self.time), capacity),
            group=pad(np.asarray(self.group), capacity),
            parent=pad(np.asarray(self.parent), capacity),
            status=pad(np.asarray(self.status), capacity),
        )

    def enlarged(self) -> "VirtualStructure":
        """Raise the capacity. No draw depends on the capacity, so a replay gives the same ones."""
        check_capacity(len(self.time))
        return self.with_capacity(4 * len(self.time) // 3)


class _Chain(NamedTuple):
    """A structure, with what the moves keep count of."""

    structure: VirtualStructure
    real_children: Int[Array, " capacity"]
    virtual_children: Int[Array, " capacity"]
    num_events: Int[Array, ""]  # real or virtual, with the root
    span: Slot  # no slot from here on is in use
    pool_row: Int[Array, ""]  # the first that is unused


class _Uniforms(NamedTuple):
    """The random numbers of one move, each named for what it decides."""

    first_child: Float[Array, ""]
    acceptance: Float[Array, ""]
    new_parent: Float[Array, ""]
    old_parent_status: Float[Array, ""]
    event: Float[Array, ""]
    move: Float[Array, ""]


class _Search(NamedTuple):
    """A walk along the slots."""

    slot: Slot
    weight: Float[Array, ""]  # up to and with that slot


class _Attempt(NamedTuple):
    """A draw of a slot, which is repeated while the slot is empty."""

    slot: Slot
    pool_row: Int[Array, ""]


class _Births(NamedTuple):
    """A unit Poisson process, whose points before an event's mean become its virtual children."""

    structure: VirtualStructure
    free_slot: Slot  # no slot before it is empty
    num_added: Int[Array, ""]
    pool_row: Int[Array, ""]
    next_point: Float[Array, ""]


Outcome = tuple[_Chain, Bool[Array, ""]]  # and whether the move was accepted


def _put(values: Array, slot: ArrayLike, value: ArrayLike) -> Array:
    value = jnp.asarray(value, values.dtype)
    return lax.dynamic_update_index_in_dim(values, value, slot, 0, allow_negative_indices=False)


def _add(values: Array, slot: Slot, change: ArrayLike) -> Array:
    return _put(values, slot, row_of(values, slot) + change)


def _pick(weights: Float[Array, " capacity"], point: Float[Array, ""]) -> Slot:
    """Return the slot at which the weights add up to `point`, or the root after rounding."""

    def onward(search: _Search) -> _Search:
        return _Search(search.slot + 1, search.weight + row_of(weights, search.slot + 1))

    def is_short(search: _Search) -> Bool[Array, ""]:
        return (search.weight <= point) & (search.slot < len(weights))

    return lax.while_loop(is_short, onward, _Search(jnp.int32(0), weights[0])).slot % len(weights)


def _set_status(chain: _Chain, event: Slot, change: Int[Array, ""]) -> _Chain:
    """Make an event real if the change is 1, and virtual if it is −1."""
    structure = chain.structure
    parent = jnp.maximum(row_of(structure.parent, event), 0)
    status = _add(structure.status, event, change * (IMPUTED - VIRTUAL))
    return chain._replace(
        structure=structure._replace(status=status),
        real_children=_add(chain.real_children, parent, change),
        virtual_children=_add(chain.virtual_children, parent, -change),
    )


def _decide(
    chain: _Chain,
    gainer: Slot,
    num_added: Int[Array, ""],
    loser: Slot,
    ratio: ArrayLike,
    uniform: Float[Array, ""],
) -> Outcome:
    """Accept with the probability ratio·N/N′.

    The proposed children of `gainer` then join, and the virtual ones of `loser` leave.
    """
    structure = chain.structure
    loser_slot = jnp.maximum(loser, 0)
    num_lost = jnp.where(loser == _NO_EVENT, 0, row_of(chain.virtual_children, loser_slot))
    accepted = uniform * (chain.num_events + num_added - num_lost) < ratio * chain.num_events
    leaves = accepted & (structure.parent == loser) & (structure.status == VIRTUAL)
    of_proposed = jnp.where(accepted, VIRTUAL, EMPTY)
    status = jnp.where(structure.status == PROPOSED, of_proposed, structure.status)
    virtual_children = _add(chain.virtual_children, loser_slot, -num_lost * accepted)
    decided = chain._replace(
        structure=structure._replace(status=jnp.where(leaves, EMPTY, status)),
        virtual_children=_add(virtual_children, gainer, num_added * accepted),
        num_events=chain.num_events + (num_added - num_lost) * accepted,
    )
    return decided, accepted


def _stay(chain: _Chain, *unused: object) -> Outcome:
    return chain, jnp.array(False)


class _Moves:
    """The three moves. Each takes a chain, an event and uniforms, and says whether it accepted."""

    def __init__(
        self, process: LinearProcess, observed: ObservedData, kappa: Float[Array, ""], pool: Pool
    ) -> None:
        self.process = process
        self.observed = observed
        self.kappa = kappa
        self.pool = pool
        self.cumulative_immigrants = jnp.cumsum(observed.immigrants_in_gaps(process))
        self.offspring = Offspring(process, observed)

    def choose(self, chain: _Chain, uniform: Float[Array, ""]) -> tuple[Slot, _Chain]:
        """Draw an event, real or virtual, uniformly."""

        def again(attempt: _Attempt) -> _Attempt:
            slot = (self.pool[attempt.pool_row, 0] * chain.span).astype(jnp.int32)
            return _Attempt(slot, attempt.pool_row + 1)

        def has_failed(attempt: _Attempt) -> Bool[Array, ""]:
            is_empty = row_of(chain.structure.status, attempt.slot) == EMPTY
            return is_empty & (attempt.pool_row < len(self.pool))

        first = _Attempt((uniform * chain.span).astype(jnp.int32), chain.pool_row)
        last = lax.while_loop(has_failed, again, first)
        return last.slot, chain._replace(pool_row=last.pool_row)

    def propose_children(
        self, chain: _Chain, event: Slot, wanted: ArrayLike, uniform: Float[Array, ""]
    ) -> tuple[_Chain, Int[Array, ""]]:
        """Propose virtual children for an event, and count them.

        They are a Poisson process in the gaps, at κ times the rate of the event's real children.
        """
        last_slot = len(chain.real_children) - 1
        time = row_of(chain.structure.time, event)
        group = row_of(chain.structure.group, event)
        immigrants = self.cumulative_immigrants
        real_mean = jnp.where(event == ROOT, immigrants[-1], self.offspring.productivity(group))
        mean = self.kappa * real_mean

        def add_child(births: _Births) -> _Births:
            structure = births.structure
            type_uniform, time_uniform, spacing_uniform = row_of(self.pool, births.pool_row)
            # The root's children have no type to draw, so that uniform chooses their gap.
            gap = count_below(immigrants, (1 - type_uniform) * immigrants[-1])
            gap = jnp.where(event == ROOT, gap, -1)
            child = self.offspring.sample(gap, time, group, type_uniform, time_uniform)
            slot = lax.while_loop(
                lambda slot: (row_of(structure.status, slot) != EMPTY) & (slot < last_slot),
                lambda slot: slot + 1,
                births.free_slot,
            )
            with_child = VirtualStructure(
                time=_put(structure.time, slot, child.time),
                group=_put(structure.group, slot, child.group),
                parent=_put(structure.parent, slot, event),
                status=_put(structure.status, slot, jnp.where(child.in_gap, PROPOSED, EMPTY)),
                overflow=structure.overflow | (slot == last_slot),
            )
            return _Births(
                structure=with_child,
                free_slot=slot,
                num_added=births.num_added + child.in_gap,
                pool_row=births.pool_row + 1,
                next_point=births.next_point - jnp.log(1 - spacing_uniform),
            )

        def has_more(births: _Births) -> Bool[Array, ""]:
            return (births.next_point < mean) & (births.pool_row < len(self.pool))

        first_point = jnp.where(wanted, -jnp.log(1 - uniform), jnp.inf)
        start = _Births(chain.structure, jnp.int32(0), jnp.int32(0), chain.pool_row, first_point)
        end = lax.while_loop(has_more, add_child, start)
        span = jnp.maximum(chain.span, end.free_slot + 1)
        proposed = chain._replace(structure=end.structure, span=span, pool_row=end.pool_row)
        return proposed, end.num_added

    def weights(
        self, structure: VirtualStructure, event: Slot, counted: Bool[Array, " capacity"]
    ) -> Float[Array, " capacity"]:
        """Return what each slot adds to an event's intensity. The root adds the baseline."""
        process = self.process
        num_types = self.observed.num_types
        time = row_of(structure.time, event)
        group = row_of(structure.group, event)
        target = group % num_types
        lag = time - structure.time
        source = structure.group - (group - target)
        may_cause = counted & (lag > 0) & (source >= 0) & (source < num_types)
        source = jnp.where(may_cause, source, 0)
        lag = jnp.where(may_cause, lag, 0)
        excitation = take(process.branching, target, source) * process.density(target, source, lag)
        baseline = process.baseline[self.observed.cell_of(group, time)]
        of_root = jnp.where(jnp.arange(len(lag)) == ROOT, baseline, 0)
        return jnp.where(may_cause, excitation, of_root)

    def survival(self, structure: VirtualStructure, event: Slot) -> Float[Array, ""]:
        """Return S(event), which is exp(−its expected children in the window)."""
        process = self.process
        group = row_of(structure.group, event)
        source = group % len(process.baseline)
        time_left = self.observed.end_of(group) - row_of(structure.time, event)
        if all(len(value) == 1 for value in process.kernel_values):
            exponent = -self.offspring.productivity(group)
            return jnp.exp(exponent * process.mass(source, source, 0, time_left))
        inside = process.mass(jnp.arange(len(process.baseline)), source, 0, time_left)
        return jnp.exp(-total(process.branching[:, source] * inside))

    def redraw(self, chain: _Chain, event: Slot, uniforms: _Uniforms) -> Outcome:
        """Propose new virtual children for a real event, in place of its own. The ratio is N/N′."""
        chain, num_added = self.propose_children(chain, event, True, uniforms.first_child)
        return _decide(chain, event, num_added, event, 1, uniforms.acceptance)

    def toggle(self, chain: _Chain, event: Slot, uniforms: _Uniforms) -> Outcome:
        """Propose to turn a virtual event real, or an imputed one with no real child virtual.

        A real one gains virtual children, with the ratio N/N′·S(event)/κ. A virtual one loses its
        own, with the ratio N/N′·κ/S(event).
        """
        to_real = row_of(chain.structure.status, event) == VIRTUAL
        factor = self.survival(chain.structure, event) / self.kappa
        chain, num_added = self.propose_children(chain, event, to_real, uniforms.first_child)
        ratio = jnp.where(to_real, factor, 1 / factor)
        chain, accepted = _decide(chain, event, num_added, event, ratio, uniforms.acceptance)
        return _set_status(chain, event, jnp.where(to_real, 1, -1) * accepted), accepted

    def change_parent(self, chain: _Chain, event: Slot, uniforms: _Uniforms) -> Outcome:
        """Propose a parent for a real event, in proportion to the `weights`, whose sum is W.

        A virtual parent turns real, and gains virtual children. An imputed old parent that is left
        with no real child turns virtual with the probability κ/(κ + 1). The ratio is

            N/N′ · W/W′ · F(new parent)/F(old parent),

        where F describes a parent as it is without this child: S(parent)/(κ + 1) if it is then
        virtual, 1/(κ + 1) if it is imputed and has no real child, and otherwise 1.
        """
        kappa = self.kappa
        weights = self.weights(chain.structure, event, chain.structure.status != EMPTY)
        weight_before = total(weights)
        old = row_of(chain.structure.parent, event)
        new = _pick(weights, uniforms.new_parent * weight_before)

        def change(chain: _Chain) -> Outcome:
            structure = chain.structure
            new_status = row_of(structure.status, new)
            to_real = new_status == VIRTUAL
            new_was_childless = (new_status != OBSERVED) & (row_of(chain.real_children, new) == 0)
            old_gains_new = to_real & (row_of(structure.parent, new) == old)
            left_to_old = row_of(chain.real_children, old) - 1 + old_gains_new
            old_is_childless = (row_of(structure.status, old) != OBSERVED) & (left_to_old == 0)
            to_virtual = old_is_childless & (uniforms.old_parent_status * (kappa + 1) < kappa)
            of_new = jnp.where(to_real, self.survival(structure, new), 1)
            of_new /= jnp.where(new_was_childless, kappa + 1, 1)
            of_old = jnp.where(to_virtual, self.survival(structure, old), 1)
            of_old /= jnp.where(old_is_childless, kappa + 1, 1)

            chain, num_added = self.propose_children(chain, new, to_real, uniforms.first_child)
            proposed = chain.structure
            loser = jnp.where(to_virtual, old, _NO_EVENT)
            is_spared = (proposed.parent != loser) | (proposed.status != VIRTUAL)
            stays = (proposed.status != EMPTY) & is_spared
            weight_after = lax.cond(
                to_real | to_virtual,
                lambda: total(self.weights(proposed, event, stays)),
                lambda: weight_before,
            )
            ratio = weight_before / weight_after * of_new / of_old
            # An event whose parent could not have caused it must leave that parent.
            ratio = jnp.where(row_of(weights, old) > 0, ratio, jnp.inf)

            chain, accepted = _decide(chain, new, num_added, loser, ratio, uniforms.acceptance)
            chain = _set_status(chain, new, 1 * (accepted & to_real))
            chain = _set_status(chain, old, -1 * (accepted & to_virtual))
            parent = _put(chain.structure.parent, event, jnp.where(accepted, new, old))
            changed = chain._replace(
                structure=chain.structure._replace(parent=parent),
                real_children=_add(_add(chain.real_children, new, accepted), old, -1 * accepted),
            )
            return changed, accepted

        return lax.cond(new != old, change, _stay, chain)


def _counted(structure: VirtualStructure) -> _Chain:
    """Return a structure with its counts, and with none of the pool used."""
    capacity = len(structure.time)
    slots = jnp.arange(capacity, dtype=jnp.int32)
    in_use = structure.status != EMPTY

    def children(among: Bool[Array, " capacity"]) -> Int[Array, " capacity"]:
        parent = jnp.where(among & (slots > ROOT), structure.parent, capacity)
        return jnp.zeros_like(slots).at[parent].add(1, mode="drop")

    return _Chain(
        structure=structure,
        real_children=children(structure.status >= IMPUTED),
        virtual_children=children(structure.status == VIRTUAL),
        num_events=in_use.sum(dtype=jnp.int32),
        span=jnp.max(jnp.where(in_use, slots, 0)) + 1,
        pool_row=jnp.int32(0),
    )


def step(
    key: PRNGKeyArray,
    structure: VirtualStructure,
    process: LinearProcess,
    observed: ObservedData,
    kappa: Float[Array, ""],
) -> tuple[VirtualStructure, Float[Array, ""]]:
    """Make `MOVES_IN_A_STEP` moves, and return the structure and the share that were accepted."""
    move_key, pool_key = jax.random.split(key)
    # Draws of no fixed number come from a pool. Rows come first, so a larger one begins alike.
    pool_rows = 2 * len(structure.time) + 2 * MOVES_IN_A_STEP
    pool = jax.random.uniform(pool_key, (pool_rows, 3), structure.time.dtype)
    moves = _Moves(process, observed, kappa, pool)
    branches: list[Callable[..., Outcome]] = [
        moves.redraw,
        moves.toggle,
        moves.change_parent,
        _stay,
    ]

    def move(chain: _Chain, row: Float[Array, " uniforms"]) -> Outcome:
        uniforms = _Uniforms._make(row)
        event, chain = moves.choose(chain, uniforms.event)
        kind = (KINDS_OF_MOVE * uniforms.move).astype(jnp.int32)
        status = row_of(chain.structure.status, event)
        can_toggle = (status != OBSERVED) & (row_of(chain.real_children, event) == 0)
        can_do_other = (status >= IMPUTED) & ((kind == _REDRAW) | (event > ROOT))
        possible = jnp.where(kind == _TOGGLE, can_toggle, can_do_other)
        return lax.switch(jnp.where(possible, kind, _STAY), branches, chain, event, uniforms)

    rows = jax.random.uniform(move_key, (MOVES_IN_A_STEP, len(_Uniforms._fields)), pool.dtype)
    chain, accepted = as_one_kernel(partial(lax.scan, move), _counted(structure), rows)
    overflow = chain.structure.overflow | (chain.pool_row >= len(pool))
    return chain.structure._replace(overflow=overflow), accepted.mean()
