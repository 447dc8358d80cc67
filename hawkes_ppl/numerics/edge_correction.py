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

_NEGLIGIBLE = 40.0  # decay·age at which exp(−decay·age) is lost to rounding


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
    in_history = ~table.scored[event]
    times = table.times[event]
    sequence = table.sequence[event]
    age = np.r_[table.ends[sequence] - times, (table.starts[sequence] - times)[in_history]]
    row = np.r_[rows, rows[in_history]]
    sign = np.repeat([-1.0, 1.0], [len(rows), in_history.sum()])
    order = np.argsort(age, kind="stable")
    chunk_size = 64 if len(sources.event) <= 4096 else 256
    chunks = -(-(len(sources.event) + bucket(int(in_history.sum()), 64)) // chunk_size)
    columns = (row, sources.type[row], age, sign)
    return Tails(
        *(pad(column[order], chunks * chunk_size).reshape(chunks, chunk_size) for column in columns)
    )


def sum_tails(
    term: Callable[[Tails, Float[Array, "#target terms"]], Float[Array, "batch terms"]],
    decay: decayed_sums.Decay,
    tails: Tails,
    shape: tuple[int, int],
) -> Float[Array, "batch source"]:
    """Add up `term(chunk, exp(−decay·age))` by source, as far as the exponential matters."""
    slowest = lax.stop_gradient(decay).min()

    def matters(state: tuple[Array, Array]) -> Array:
        number, _ = state
        clipped = jnp.minimum(number, len(tails.age) - 1)
        near = slowest * tails.age[clipped, 0] < _NEGLIGIBLE
        return (number == clipped) & (tails.sign[clipped, 0] != 0) & near

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, totals = state
        chunk = jax.tree.map(lambda column: column[number], tails)
        terms = term(chunk, jnp.exp(-decayed_sums.by_row(decay, chunk.type) * chunk.age))
        totals = add_at(totals, (slice(None), chunk.type), terms, mode="promise_in_bounds")
        return number + 1, totals

    _, totals = lax.while_loop(matters, add, (jnp.int32(0), jnp.zeros(shape, decay.dtype)))
    return totals
