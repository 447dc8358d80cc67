"""One long sequence in order of time, for kernels that all pairs share.

A scan over single sums waits for each step before the next. To keep a CPU's vector units busy,
`fold_blocks` takes a thousand blocks of the sequence side by side. `scan_mixture`, in
`mixture_scan.py`, takes dozens of decays instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_ppl.numerics.padding import bucket
from hawkes_ppl.numerics.recurrence import linear_recurrence, shift_moments

Moments = list[Float[Array, " blocks"]]
State = TypeVar("State")

_BLOCKS_SIDE_BY_SIDE = 1024  # of `fold_blocks`
_STEPS_IN_A_BLOCK = 256  # of `scan_mixture`


class ScanBlocks(NamedTuple):
    """The events, and then the window's end, cut into blocks of equal length."""

    gap: Float[Any, "blocks steps"]  # since the step before
    arrivals: tuple[Int[Any, "blocks steps"], ...]  # each type's events that excite from then on
    type: Int[Any, "blocks steps"]  # −1 where there is no event


class _Step(NamedTuple):
    """One step of every block, for a single type."""

    gap: Float[Array, "*steps blocks"]
    arrivals: Int[Array, "*steps blocks"]
    factor: Float[Array, "*steps blocks"]  # exp(−decay·gap)


def cut_into_blocks(
    times: Float[np.ndarray, " events"],
    types: Int[np.ndarray, " events"],
    end: float,
    num_types: int,
    *,
    side_by_side: bool,
) -> ScanBlocks:
    """Cut a sequence into blocks. Tied events arrive together, at the first later time.

    `side_by_side` transposes the arrays, as `fold_blocks` needs them.
    """
    size = len(times)
    width = _BLOCKS_SIDE_BY_SIDE if side_by_side else _STEPS_IN_A_BLOCK
    capacity = width * -(-bucket(size + 1) // width)
    gap = np.zeros(capacity)
    step_types = np.full(capacity, -1, np.int8)
    np.subtract(times[1:], times[:-1], out=gap[1:size])
    gap[size] = end - times[-1]
    step_types[:size] = types
    arrivals = np.zeros((num_types, capacity), np.int8)
    arrivals[:, 1:] = step_types[:-1] == np.arange(num_types, dtype=np.int8)[:, None]
    if not gap[1:size].all():
        later = np.append(1 + np.flatnonzero(gap[1:size]), size)
        tied_counts = np.add.reduceat(
            arrivals, np.append(0, later[:-1] + 1), axis=1, dtype=np.int32
        )
        fits_a_byte = tied_counts.max() <= np.iinfo(np.int8).max
        arrivals = np.zeros(arrivals.shape, np.int8 if fits_a_byte else np.int32)
        arrivals[:, later] = tied_counts

    def as_blocks(column: np.ndarray) -> np.ndarray:
        return column.reshape(width, -1).T.copy() if side_by_side else column.reshape(-1, width)

    return jax.tree.map(as_blocks, ScanBlocks(gap, tuple(arrivals), step_types))


def fold_blocks(
    scan_blocks: ScanBlocks,
    decay: Float[Array, ""],
    order: int,
    visit: Callable[[State, Moments, Int[Array, " blocks"]], State],
    state: State,
) -> tuple[State, list[Float[Array, ""]]]:
    """Fold `visit(state, moments, type)` over one type's steps. Return the last moments too.

    A first pass finds each block's own final moments, and a short recursion carries them forward.
    """

    def advance(moments: Moments, step: _Step) -> Moments:
        arrived = [moments[0] + step.arrivals, *moments[1:]]
        return [step.factor * moment for moment in shift_moments(arrived, step.gap)]

    def first_pass(carry: tuple[Moments, Array], step: _Step) -> tuple[tuple[Moments, Array], None]:
        moments, elapsed = carry
        return (advance(moments, step), elapsed + step.gap), None

    def second_pass(
        carry: tuple[Moments, State], typed_step: tuple[_Step, Array]
    ) -> tuple[tuple[Moments, State], None]:
        moments, state = carry
        step, types = typed_step
        moments = advance(moments, step)
        return (moments, visit(state, moments, types)), None

    (arrivals,) = scan_blocks.arrivals
    steps = _Step(scan_blocks.gap, arrivals, jnp.exp(-decay * scan_blocks.gap))
    zeros = jnp.zeros_like(steps.factor[0])
    (block_moments, span), _ = lax.scan(first_pass, ([zeros] * (order + 1), zeros), steps)

    block_factor = jnp.exp(-decay * span).at[0].set(0)
    final_moments = []
    at_starts: Moments = []
    for moment in block_moments:
        carried = block_factor * shift_moments([*at_starts, zeros], span)[-1]
        at_ends = linear_recurrence(block_factor, moment + carried)
        at_starts.append(jnp.pad(at_ends[:-1], (1, 0)))
        final_moments.append(at_ends[-1])
    (_, state), _ = lax.scan(second_pass, (at_starts, state), (steps, scan_blocks.type))
    return state, final_moments
