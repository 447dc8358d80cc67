"""Sums over the events near a window's border, for conditionals that are evaluated many times.

An event's kernel is cut off by the window's end, and in a history by its start. The part cut off
is exp(−decay·age) of the whole, which is below float64's rounding once decay·age passes 40. With
the events sorted by age, a sum stops there, and usually costs far less than a pass over them all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_ppl.numerics import decayed_sums
from hawkes_ppl.numerics.event_index import EventTable, Sources
from hawkes_ppl.numerics.padding import bucket, pad
from hawkes_ppl.numerics.segments import add_at

_NEGLIGIBLE = 40.0


class Tails(NamedTuple):
    """Each event's age at its window's end (sign −1) and, in a history, at its start (sign 1)."""

    row: Int[Any, "*chunks terms"]
    type: Int[Any, "*chunks terms"]
    age: Float[Any, "*chunks terms"]
    sign: Float[Any, "*chunks terms"]  # 0 for padding


def sort_tails(table: EventTable, sources: Sources) -> Tails:
    """Sort the events by their age at their window's borders, in NumPy."""
    rows = np.flatnonzero(sources.event >= 0).astype(np.int32)
    event = sources.event[rows]
    early = ~table.scored[event]
    times = table.times[event]
    sequence = table.sequence[event]
    age = np.r_[table.ends[sequence] - times, (table.starts[sequence] - times)[early]]
    row = np.r_[rows, rows[early]]
    sign = np.repeat([-1.0, 1.0], [len(rows), early.sum()])
    order = np.argsort(age, kind="stable")
    size = 64 if len(sources.event) <= 4096 else 256
    chunks = -(-(len(sources.event) + bucket(int(early.sum()), 64)) // size)
    columns = (row, sources.type[row], age, sign)
    return Tails(*(pad(column[order], chunks * size).reshape(chunks, size) for column in columns))


def sum_tails(
    term: Callable[[Tails, Float[Array, "#target terms"]], Float[Array, "batch terms"]],
    decay: decayed_sums.Decay,
    tails: Tails,
    shape: tuple[int, int],
) -> Float[Array, "batch source"]:
    """Add up `term(chunk, exp(−decay·age))` by source, as far as the exponential matters."""
    slowest = lax.stop_gradient(decay).min()

    def matters(state: tuple[Array, Array]) -> Array:
        index = jnp.minimum(state[0], len(tails.age) - 1)
        near = slowest * tails.age[index, 0] < _NEGLIGIBLE
        return (state[0] == index) & (tails.sign[index, 0] != 0) & near

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        chunk = jax.tree.map(lambda column: column[state[0]], tails)
        terms = term(chunk, jnp.exp(-decayed_sums.by_row(decay, chunk.type) * chunk.age))
        return state[0] + 1, add_at(
            state[1], (slice(None), chunk.type), terms, mode="promise_in_bounds"
        )

    return lax.while_loop(matters, add, (jnp.int32(0), jnp.zeros(shape, decay.dtype)))[1]
