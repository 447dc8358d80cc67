"""Rejection sampling on whole arrays, at little more than the cost of the proposals it needs.

The entries are divided among the rows of a batch. In each round every row makes one proposal for
its current entry, and moves on to its next if that is accepted, so no round is spent on the
finished entries.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_ppl.numerics.indices import take

Entries = Float[Array, "*entries"]

_LEAST_BATCH = 256  # enough to fill a round
_MOST_BATCH = 8192  # few enough to stay in the cache
_DEPTH = 12  # entries for each batch row, so that its rejections average out
_ROUNDS_PER_ENTRY = 3  # allowed; 2 are expected at the least probability of acceptance
_SPARE_ROUNDS = 200


class _State(NamedTuple):
    turn: Int[Array, ""]
    place: Int[Array, " batch"]  # the entry that each batch row is drawing
    values: Float[Array, " size"]


def fill_by_rejection(
    key: PRNGKeyArray,
    propose: Callable[[PRNGKeyArray, Int[Array, " batch"]], Float[Array, " batch"]],
    values: Float[Array, " size"],
    batch_size: int,
    count: int | Int[Array, ""],
) -> Float[Array, " size"]:
    """Draw the first `count` values. `propose` takes positions, and gives +∞ for a rejection.

    It must accept with a probability of ½ or more.
    """
    most_rounds = _ROUNDS_PER_ENTRY * (count // batch_size) + _SPARE_ROUNDS

    def unfinished(state: _State) -> Array:
        return (state.place.min() < count) & (state.turn < most_rounds)

    def attempt(state: _State) -> _State:
        place = state.place
        drawn = propose(jax.random.fold_in(key, state.turn), jnp.minimum(place, count - 1))
        destination = jnp.where(place < count, place, len(state.values))
        return _State(
            turn=state.turn + 1,
            place=jnp.where(jnp.isposinf(drawn), place, place + batch_size),
            values=state.values.at[destination].set(drawn, mode="drop"),
        )

    start = _State(jnp.int32(0), jnp.arange(batch_size, dtype=jnp.int32), values)
    return lax.while_loop(unfinished, attempt, start).values


def draw_by_rejection(
    key: PRNGKeyArray, propose: Callable[[PRNGKeyArray, Entries], Entries], parameter: Entries
) -> Entries:
    """Draw one value for each entry of `parameter`, where `propose` takes parameters."""
    parameter = jnp.asarray(parameter, jnp.result_type(jnp.asarray(parameter), 1.0))
    flat = parameter.ravel()
    size = parameter.size
    if not size:
        return parameter
    batch_size = min(max(size // _DEPTH, _LEAST_BATCH), _MOST_BATCH, size)
    empty = jnp.full_like(flat, jnp.nan)
    drawn = fill_by_rejection(
        key, lambda key, places: propose(key, take(flat, places)), empty, batch_size, size
    )
    return drawn.reshape(parameter.shape)
