"""One long sequence in order of time, for kernels that all pairs share.

A scan over single sums waits for each step before the next. Two scans here keep a CPU's vector
units busy: `fold_blocks` takes a thousand blocks of the sequence side by side, and `scan_mixture`
dozens of decays.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_ppl.numerics.padding import bucket
from hawkes_ppl.numerics.recurrence import linear_recurrence, shift_moments

Moments = list[Float[Array, " blocks"]]


class ScanBlocks(NamedTuple):
    """The events, and then the window's end, cut into blocks of equal length."""

    gap: Float[Any, "blocks steps"]  # since the step before
    arrivals: tuple[Int[Any, "blocks steps"], ...]  # each type's events that excite from then on
    type: Int[Any, "blocks steps"]  # −1 where there is no event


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
    width = 1024 if side_by_side else 256
    capacity = width * -(-bucket(size + 1) // width)
    gap = np.zeros(capacity)
    kind = np.full(capacity, -1, np.int8)
    np.subtract(times[1:], times[:-1], out=gap[1:size])
    gap[size] = end - times[-1]
    kind[:size] = types
    arrivals = np.zeros((num_types, capacity), np.int8)
    arrivals[:, 1:] = kind[:-1] == np.arange(num_types, dtype=np.int8)[:, None]
    if not gap[1:size].all():
        later = np.append(1 + np.flatnonzero(gap[1:size]), size)
        groups = np.add.reduceat(arrivals, np.append(0, later[:-1] + 1), axis=1, dtype=np.int32)
        arrivals = np.zeros(arrivals.shape, np.int8 if groups.max() < 128 else np.int32)
        arrivals[:, later] = groups
    return jax.tree.map(
        lambda x: x.reshape(width, -1).T.copy() if side_by_side else x.reshape(-1, width),
        ScanBlocks(gap, tuple(arrivals), kind),
    )


def fold_blocks(
    scan_blocks: ScanBlocks,
    decay: Float[Array, ""],
    order: int,
    visit: Callable[[Any, Moments, Int[Array, " blocks"]], Any],
    state: Any,
) -> tuple[Any, list[Float[Array, ""]]]:
    """Fold `visit(state, moments, type)` over one type's steps. Return the last moments too.

    A first pass finds each block's own final moments, and a short recursion carries them forward.
    """

    def advance(moments: Moments, gap: Array, count: Array, factor: Array) -> Moments:
        return [factor * x for x in shift_moments([moments[0] + count, *moments[1:]], gap)]

    def first(carry: tuple[Moments, Array], step: Any) -> tuple[tuple[Moments, Array], None]:
        return (advance(carry[0], *step), carry[1] + step[0]), None

    def second(carry: tuple[Moments, Any], step: Any) -> tuple[tuple[Moments, Any], None]:
        moments = advance(carry[0], *step[0])
        return (moments, visit(carry[1], moments, step[1])), None

    steps = (scan_blocks.gap, *scan_blocks.arrivals, jnp.exp(-decay * scan_blocks.gap))
    zeros = jnp.zeros_like(steps[2][0])
    (own, span), _ = lax.scan(first, ([zeros] * (order + 1), zeros), steps)

    across = jnp.exp(-decay * span).at[0].set(0)
    ends = []
    before: Moments = []
    for moment in own:
        carried = across * shift_moments([*before, zeros], span)[-1]
        after = linear_recurrence(across, moment + carried)
        before.append(jnp.pad(after[:-1], (1, 0)))
        ends.append(after[-1])
    return lax.scan(second, (before, state), (steps, scan_blocks.type))[0][1], ends


def scan_mixture(
    scan_blocks: ScanBlocks,
    decays: Float[Array, " decays"],
    weights: Float[Array, "decays mixtures"],
) -> tuple[Float[Array, "events source mixtures"], Float[Array, "source decays"]]:
    """Return weighted totals of the decayed sums just before each event, and the final sums."""

    def step(sums: Array, event: tuple[Array, Array]) -> tuple[Array, Array]:
        sums = (sums + event[1][:, None]) * event[0]
        return sums, sums

    def along(sums: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, table = lax.scan(step, sums, (jnp.exp(-block[0][:, None] * decays), block[1]))
        return sums, jnp.dot(table.reshape(-1, len(decays)), weights, precision="highest")

    zeros = jnp.zeros((len(scan_blocks.arrivals), len(decays)), decays.dtype)
    arrivals = jnp.stack(scan_blocks.arrivals, axis=-1)
    ends, mixed = lax.scan(along, zeros, (scan_blocks.gap, arrivals))
    return mixed.reshape(-1, len(zeros), weights.shape[1]), ends
