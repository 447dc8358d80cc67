"""Rejection sampling on whole arrays, at little more than the cost of the proposals it needs.

The entries are dealt to lanes. In each round every lane makes one proposal for its current entry,
and moves on to its next if that is accepted, so no round is spent on the finished entries.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

Entries = Float[Array, "*entries"]

_LANES = (256, 8192)  # enough to fill a round, and few enough to stay in the cache
_DEPTH = 12  # entries for each lane, so that its luck averages out
_SPARE_ROUNDS = 100


def draw_by_rejection(
    key: PRNGKeyArray, propose: Callable[[PRNGKeyArray, Entries], Entries], parameter: Entries
) -> Entries:
    """A draw for each entry. `propose` gives +∞ for a rejection, with a chance well below ½."""
    parameter = jnp.asarray(parameter, jnp.result_type(jnp.asarray(parameter), 1.0))
    flat, size = parameter.ravel(), parameter.size
    if not size:
        return parameter
    lanes = min(max(size // _DEPTH, _LANES[0]), _LANES[1], size)
    most = 2 * (size // lanes) + _SPARE_ROUNDS

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, place, values = state
        drawn = propose(jax.random.fold_in(key, turn), flat.at[place].get(mode="clip"))
        values = values.at[place].set(drawn, mode="drop", unique_indices=True)
        return turn + 1, jnp.where(jnp.isposinf(drawn), place, place + lanes), values

    state = (jnp.int32(0), jnp.arange(lanes, dtype=jnp.int32), jnp.full_like(flat, jnp.nan))
    state = lax.while_loop(lambda s: (s[1].min() < size) & (s[0] < most), attempt, state)
    return state[2].reshape(parameter.shape)
