"""Rejection sampling on whole arrays, at little more than the cost of the proposals it needs.

The entries are divided among the rows of a batch. In each round every row makes one proposal for
its current entry, and moves on to its next if that is accepted, so no round is spent on the
finished entries.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_ppl.numerics.indices import take

Entries = Float[Array, "*entries"]

_BATCH_SIZES = (256, 8192)  # enough to fill a round, and few enough to stay in the cache
_DEPTH = 12  # entries for each batch row, so that its rejections average out
_SPARE_ROUNDS = 200


def fill_by_rejection(
    key: PRNGKeyArray,
    propose: Callable[[PRNGKeyArray, Int[Array, " batch"]], Float[Array, " batch"]],
    values: Float[Array, " size"],
    batch_size: int,
    count: Any,
) -> Float[Array, " size"]:
    """Draw the first `count` values. `propose` takes positions, and gives +∞ for a rejection.

    It must accept with a probability of ½ or more.
    """
    most = 3 * (count // batch_size) + _SPARE_ROUNDS

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, place, values = state
        drawn = propose(jax.random.fold_in(key, turn), jnp.minimum(place, count - 1))
        values = values.at[jnp.where(place < count, place, len(values))].set(drawn, mode="drop")
        return turn + 1, jnp.where(jnp.isposinf(drawn), place, place + batch_size), values

    state = (jnp.int32(0), jnp.arange(batch_size, dtype=jnp.int32), values)
    return lax.while_loop(lambda s: (s[1].min() < count) & (s[0] < most), attempt, state)[2]


def draw_by_rejection(
    key: PRNGKeyArray, propose: Callable[[PRNGKeyArray, Entries], Entries], parameter: Entries
) -> Entries:
    """Draw one value for each entry of `parameter`, where `propose` takes parameters."""
    parameter = jnp.asarray(parameter, jnp.result_type(jnp.asarray(parameter), 1.0))
    flat = parameter.ravel()
    size = parameter.size
    if not size:
        return parameter
    batch_size = min(max(size // _DEPTH, _BATCH_SIZES[0]), _BATCH_SIZES[1], size)
    empty = jnp.full_like(flat, jnp.nan)
    drawn = fill_by_rejection(
        key, lambda key, at: propose(key, take(flat, at)), empty, batch_size, size
    )
    return drawn.reshape(parameter.shape)
