"""Fresh clusters in the gaps, from the baselines and from given events.

All potential parents lie on a line, each as long as its expected number of children, and a unit
Poisson process on that line picks them. A child that is kept makes the line longer. So there is no
Poisson draw and no loop over events, and a turn is one generation or one batch of it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.models.hawkes.missing.buffer import Buffer
from hawkes_ppl.models.hawkes.missing.scene import Law, Scene, bear
from hawkes_ppl.numerics.indices import count_below, take


class _Growth(NamedTuple):
    """Rows are the gaps, then the observed events, then the buffer."""

    turn: Int[Array, ""]
    position: Float[Array, ""]
    length: Float[Array, ""]
    size: Int[Array, ""]
    ends: Float[Array, " rows"]  # ∞ for an empty row
    time: Float[Array, " rows"]
    group: Int[Array, " rows"]
    top: Int[Array, " rows"]  # the first of its fresh cluster; 0 for a given event
    seen: Bool[Array, " rows"]  # whether the cluster that this row tops reaches an observed stretch


def batch_size(scene: Scene) -> int:
    """Events to handle at once. It must not depend on a buffer, or a replay would differ."""
    return min(max(len(scene.time) // 2 + len(scene.gap_low), 8), 2048)


def regrow(key: PRNGKeyArray, law: Law, scene: Scene, given: Buffer, prune: bool) -> Buffer:
    """The given events, and a draw of the further unobserved descendants of all that is known.

    With `prune`, a fresh cluster that would reach an observed stretch is dropped whole. Without,
    only the events that would be seen are, with their descendants.
    """
    gaps, batch = len(scene.gap_low), batch_size(scene)
    fixed = gaps + len(scene.time)
    rows = fixed + len(given.time)

    def grow(now: _Growth) -> _Growth:
        uniforms = jax.random.uniform(jax.random.fold_in(key, now.turn), (3, batch), now.time.dtype)
        places = now.position - jnp.cumsum(jnp.log(1 - uniforms[2]))
        born = places < now.length
        parent = jnp.where(born, count_below(now.ends, places), 0)
        time, group = take(now.time, parent), take(now.group, parent)
        gap = jnp.where(parent < gaps, parent, -1)
        child = bear(law, scene, gap, time, group, (uniforms[0], uniforms[1]))
        top, seen, kept = take(now.top, parent), now.seen, born & child.hidden
        if prune:
            seen = seen.at[jnp.where(born & child.seen & (top > 0), top, rows)].set(
                True, mode="drop"
            )
            kept &= ~take(seen, top)
        rank = jnp.cumsum(kept, dtype=jnp.int32)
        row = jnp.where(kept, fixed + now.size + rank - 1, rows)
        ends = now.length + jnp.cumsum(jnp.where(kept, law.fertility(scene, child.group), 0))
        new = (ends, child.time, child.group, jnp.where(top > 0, top, row))
        columns: Any = (a.at[row].set(b, mode="drop") for a, b in zip(now[4:8], new, strict=True))
        position = jnp.minimum(places[-1], now.length)
        return _Growth(now.turn + 1, position, ends[-1], now.size + rank[-1], *columns, seen)  # type: ignore[call-arg]

    group = jnp.concatenate([scene.group, jnp.where(given.filled, given.group, scene.none)])
    known = jnp.cumsum(jnp.append(law.immigrants(scene), law.fertility(scene, scene.group)))
    ends = jnp.append(known, known[-1] + jnp.cumsum(law.fertility(scene, group[len(scene.time) :])))
    start = _Growth(
        jnp.int32(0),
        jnp.zeros((), ends.dtype),
        ends[fixed + given.count - 1],
        given.count,
        jnp.where(jnp.arange(rows) < fixed + given.count, ends, jnp.inf),
        jnp.concatenate([scene.gap_low, scene.time, given.time]),
        jnp.append(scene.gap_group, group),
        jnp.zeros(rows, jnp.int32),
        jnp.zeros(rows, bool),
    )
    room = len(given.time)
    end = lax.while_loop(lambda now: (now.position < now.length) & (now.size <= room), grow, start)
    kept = (jnp.arange(room) < end.size) & ~take(end.seen, end.top[fixed:])
    return given.refilled(end.time[fixed:], end.group[fixed:], kept, end.size > room)
