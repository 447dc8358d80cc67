"""Moves of the latent times inside their intervals, given the parents."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.models.linear.observation.complete_data.structure import (
    PREVIOUS,
    Forest,
    RoundedData,
    Terms,
)
from hawkes_ppl.models.linear.observation.moves.candidates import draw_parents
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.segments import segment_sum

_ANYWHERE = 0.7  # the share of the proposals that are uniform on the interval


def _along_paths(parent: Int[Array, " rows"], follows: Bool[Array, " rows"], values: Array) -> Any:
    """Follow some of the edges upward. Return each row's root, and the sum of the edges' values."""

    def jump(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        further = take(state[0], state[0])
        return further, state[1] + take(state[1], state[0]), jnp.any(further != state[0])

    above = jnp.where(follows, parent, jnp.arange(len(parent), dtype=parent.dtype))
    state = above, jnp.where(follows, values, 0), jnp.array(True)
    return lax.while_loop(lambda state: state[2], jump, state)[:2]


def _beside_parent(forest: Forest) -> Bool[Array, " rows"]:
    """Return which rows share their interval with their parent."""
    low, length = (take(x, jnp.maximum(forest.parent, 0)) for x in (forest.low, forest.length))
    return (forest.parent >= 0) & (length > 0) & (low == forest.low) & (length == forest.length)


def _metropolis(
    forest: Forest, root: Array, moves: Array, level: Array, old: Any, new: Any
) -> tuple[Array, ...]:
    """Accept or reject the move of each group of rows. A state is its times, rates and children."""
    inside = (new[0] >= forest.low) & (new[0] < forest.low + forest.length)
    gain = jnp.where(moves & ~inside, -jnp.inf, fast_math.log(new[1] / old[1]) + old[2] - new[2])
    owner = jnp.where(moves | (forest.parent < 0), root, take(root, jnp.maximum(forest.parent, 0)))
    accepted = take(level < jnp.exp(segment_sum(gain, owner, len(root))), owner)
    return jax.tree.map(partial(jnp.where, accepted), new, old)


def shift_events(
    key: PRNGKeyArray, terms: Terms, params: Params, forest: Forest, data: RoundedData
) -> Forest:
    """Take a Metropolis step for each time that is known only to an interval."""
    kind, place, level = (fast_math.uniform_stream(key, k, forest.time.shape) for k in range(3))
    near = forest.length * (place - 0.5) * jnp.exp(-5 * (kind - _ANYWHERE) / (1 - _ANYWHERE))
    moved = jnp.where(kind < _ANYWHERE, forest.low + forest.length * place, forest.time + near)
    return shift_to(moved, level, terms, params, forest, data)


def shift_to(
    moved: Array, level: Array, terms: Terms, params: Params, forest: Forest, data: RoundedData
) -> Forest:
    """Accept or reject a symmetric proposal of each event's time, by a uniform `level`.

    Only a parent and its child interact, so all that lie at an even depth move at once, and then
    all the others.
    """
    rows = jnp.arange(len(forest.time), dtype=jnp.int32)
    depth = _along_paths(jnp.maximum(forest.parent, 0), forest.parent >= 0, 0 * rows + 1)[1]

    def update(parity: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        trial = forest._replace(time=jnp.where(moves := depth % 2 == parity, moved, state[0]))
        new = trial.time, *terms.by_row(params, trial, data)
        return _metropolis(forest, rows, moves, level, state, new)

    state = forest.time, *terms.by_row(params, forest, data)
    return forest._replace(time=lax.fori_loop(0, 2, update, state)[0])


def shift_clusters(
    key: PRNGKeyArray, terms: Terms, params: Params, forest: Forest, data: RoundedData, parity: Any
) -> Forest:
    """Move each cluster within every other interval as a whole, and draw its root's parent anew.

    That parent, among the last events of the interval before, is summed out. Half of the proposals
    lie just after the border, so links across it come and go even under a very short kernel.
    """
    parent = jnp.maximum(forest.parent, 0)
    joined = _beside_parent(forest)
    size = data.observed.num_types
    root = _along_paths(parent, joined, parent)[0]
    process = terms.process(params, data)
    first, stop, turn = (jnp.pad(x, (0, len(root) - len(x))) for x in data.previous)
    among = (forest.parent < 0) | ((parent >= first) & (parent < stop))
    leads = among & ~joined & (turn == parity) & (forest.length > 0)
    rows = first + np.arange(PREVIOUS, dtype=np.int32)[:, None]
    exists = rows < stop
    rows = jnp.minimum(rows, len(root) - 1)
    kind = forest.group % size
    earlier = take(forest.time, rows)
    factors = exists * terms.productivity(params, data, rows)
    lags = jnp.where(joined, forest.time - take(forest.time, parent), 0)
    typical = (lags.sum() + forest.length.max()) / (joined.sum() + 1)
    choice, place, level, pick = (fast_math.uniform_stream(key, k, root.shape) for k in range(4))
    offset = jnp.where(choice < 0.5, forest.length * place, -typical * fast_math.log(1 - place))
    moves = take(leads, root)
    trial = forest.time + take(jnp.where(leads, forest.low + offset - forest.time, 0), root)

    def state_at(time: Array) -> tuple[Array, ...]:
        own = forest._replace(time=time)
        rates, children = terms.by_row(params, own, data)
        added = factors * terms.excitation(process, kind, take(kind, rows), time - earlier)
        baseline = terms.baseline(process, own, data)
        proposal = 1 + forest.length / typical * jnp.exp((forest.low - time) / typical)
        rates = jnp.where(leads, (baseline + added.sum(axis=0)) / proposal, rates)
        return time, rates, children, draw_parents(pick, baseline, added, rows)

    found = _metropolis(forest, root, moves, level, state_at(forest.time), state_at(trial))
    return forest._replace(time=found[0], parent=jnp.where(leads, found[3], forest.parent))


def across_borders(forest: Forest) -> Bool[Array, " rows"]:
    """Return which rows have a parent outside their interval."""
    return (forest.parent >= 0) & ~_beside_parent(forest)


def scale_lags(forest: Forest, shift: Float[Array, " rows"]) -> tuple[Forest, Float[Array, ""]]:
    """Shorten the lags inside each interval by about exp(shift), and return the log Jacobian.

    A lag is a share of what its parent leaves of the interval, and its log-odds fall by `shift`.
    """
    parent = jnp.maximum(forest.parent, 0)
    joined = _beside_parent(forest)
    left = jnp.where(forest.length > 0, forest.low + forest.length - forest.time, 1)
    share = jnp.where(joined, 1 - left / take(left, parent), 0)
    change = -fast_math.log1p(share * jnp.expm1(-shift))  # of log(1 − share)
    total = _along_paths(parent, joined, change)[1]
    log_jacobian = jnp.sum(jnp.where(joined, total + change - shift, 0))
    return forest._replace(time=forest.time - left * jnp.expm1(total)), log_jacobian
