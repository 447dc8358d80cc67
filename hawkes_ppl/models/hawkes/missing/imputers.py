"""The three samplers of missing events at given parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_ppl.errors import OptionError, check_choice
from hawkes_ppl.models.gibbs_blocks import Imputed, Imputer
from hawkes_ppl.models.hawkes.missing import moves, start
from hawkes_ppl.models.hawkes.missing.buffer import Buffer
from hawkes_ppl.models.hawkes.missing.family import ancestors, draw_family
from hawkes_ppl.models.hawkes.missing.moves import Forest
from hawkes_ppl.models.hawkes.missing.regrow import regrow
from hawkes_ppl.models.hawkes.missing.scene import Law, Scene
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.indices import renumbered

_ELEMENTS = 1 << 16  # of events × events that a weight holds at once


def _imputed(scene: Scene, time: Array, group: Array, kept: Array) -> Imputed:
    sequence, kind = jnp.divmod(group, scene.num_types)
    return Imputed(time, jnp.where(kept, kind, -1), sequence)


def _blocked(key: PRNGKeyArray, state: Buffer, law: Law, scene: Scene) -> tuple[Any, ...]:
    """Regrow all that is not an ancestor of an observed event, and then redraw all parents."""
    grow_key, parent_key = jax.random.split(key)
    drawn = regrow(grow_key, law, scene, state, prune=True)
    family = draw_family(parent_key, law, scene, drawn)
    state = ancestors(family, drawn)
    stats = {"overflow": state.overflow, "ancestors": state.count, "orphans": family.orphans}
    return state, _imputed(scene, drawn.time, drawn.group, drawn.filled), stats


def _log_weight(law: Law, scene: Scene, drawn: Buffer) -> Float[Array, ""]:
    """Σ log intensity at the observed events, less the integral over the observed stretches."""
    size, time = scene.num_types, jnp.append(scene.time, drawn.time)
    group = jnp.append(scene.group, jnp.where(drawn.filled, drawn.group, scene.none))
    (sequence, source), batch = jnp.divmod(group, size), max(_ELEMENTS // len(time), 1)

    def effect(stretch: tuple[Array, ...], amount: Any) -> Array:
        own, target = jnp.divmod(stretch[0], size)
        parts = law.branching[target][source] * amount(target, *(x - time for x in stretch[1:]))
        return jnp.sum(jnp.where(sequence == own, parts, 0))

    def height(target: Array, lag: Array) -> Array:
        return jnp.where(lag > 0, law.density(target, source, jnp.maximum(lag, 0)), 0)

    def mass(target: Array, low: Array, high: Array) -> Array:
        return law.mass(target, source, low, high)

    def total(amount: Any, *stretches: Array) -> Array:
        return lax.map(lambda stretch: effect(stretch, amount), stretches, batch_size=batch)

    rates = law.baseline[scene.group % size] + total(height, scene.group, scene.time)
    groups = jnp.arange(scene.none)
    spent = total(mass, groups, jnp.zeros(scene.none), scene.end_of(groups)).sum()
    spent -= total(mass, scene.gap_group, scene.gap_low, scene.gap_high).sum()
    spent += law.baseline.sum() * scene.end.sum() - law.immigrants(scene).sum()
    return jnp.sum(jnp.where(scene.scored, jnp.log(rates), 0)) - spent


def _importance(key: PRNGKeyArray, state: Buffer, law: Law, scene: Scene) -> tuple[Any, ...]:
    """Simulate in the gaps alone, and weight the draw by the likelihood of what was observed."""
    drawn = regrow(key, law, scene, state, prune=False)
    stats = {"overflow": drawn.overflow, "log_weight": _log_weight(law, scene, drawn)}
    state = Buffer(state.time, state.group, state.count, drawn.overflow, state.pairs)
    return state, _imputed(scene, drawn.time, drawn.group, drawn.filled), stats


def _moves(key: PRNGKeyArray, state: Forest, law: Law, scene: Scene, kappa: Any) -> tuple[Any, ...]:
    state, accepted = moves.step(key, state, law, scene, kappa)
    uncaused = (state.parent == 0) & (law.baseline[state.group % scene.num_types] == 0)
    orphans = jnp.sum(uncaused & (state.status >= moves.IMPUTED))
    stats = {"overflow": state.overflow, "acceptance_rate": accepted, "orphans": orphans}
    return state, _imputed(scene, state.time, state.group, state.status == moves.IMPUTED), stats


_family = persistent_jit(draw_family)


def observed_parents(key: PRNGKeyArray, law: Law, scene: Scene) -> np.ndarray:
    """With nothing missing: a draw of each scored event's parent among the scored events, or −1."""
    family = jax.device_get(
        _family(key, law, scene, start.buffer_for(scene, start.NOTHING, start.NOTHING[1]))
    )
    position = renumbered(scene.scored)[:-1]
    by_row = np.append(position.take(family.order, mode="clip"), -1)
    return by_row[family.parent][np.argsort(family.order)][np.flatnonzero(scene.scored)]


def _forest(law: Law, scene: Scene, buffer: Buffer, room: int, rng: np.random.Generator) -> Forest:
    """The events in a buffer with drawn parents, and no virtual events yet."""
    family = jax.device_get(_family(jax.random.key(rng.integers(2**31)), law, scene, buffer))
    real = family.scored
    status = np.where(family.missing, moves.IMPUTED, moves.OBSERVED)
    columns = zip(
        (0, scene.none, -1, moves.OBSERVED),
        (family.time, family.group, family.parent + 1, status),
        strict=True,
    )
    time, *rest = (np.append(root, column[real]) for root, column in columns)
    forest = Forest(time, *(column.astype(np.int32) for column in rest), np.False_)  # type: ignore[call-arg]
    return forest.with_room(max(room, len(time) + 1))


def imputer(law: Law, scene: Scene, method: str, kappa: float | None, room: int) -> Imputer:
    """A sampler, after a check that the missing events do not explode."""
    check_choice("method", method, ["gibbs", "mcmc", "importance"])
    if kappa is not None and method != "mcmc":
        raise OptionError(f"kappa is an option of method='mcmc', not of {method!r}.")
    rate = 1.0 if kappa is None else kappa
    if not 0 < rate < np.inf:
        raise ValueError(f"kappa must be positive and finite, not {kappa!r}.")
    rng = np.random.default_rng(0)  # only the room depends on these draws
    expected = max((start.descendants(law, scene, rng) for _ in range(3)), key=len)
    like = start.buffer_for(scene, start.forebears(law, scene, rng), expected, room)

    def blocked(rng: np.random.Generator) -> Buffer:
        time, group = (column[: len(like.time)] for column in start.forebears(law, scene, rng))
        return Buffer.holding(time, group, len(like.time), like.pairs)

    if method == "gibbs":
        return Imputer(_blocked, (law, scene), blocked)
    if method == "importance":
        empty = start.buffer_for(scene, start.NOTHING, expected, room)
        return Imputer(_importance, (law, scene), lambda rng: empty, thin=0)
    # A move costs in proportion to the room, so that is kept tight.
    unseen = (1 + rate) * len(expected) + like.count / 2
    room = max(room, int(scene.scored.sum() + unseen + 9 * np.sqrt(unseen) + 16))
    # Each event, real or virtual, then meets each of the moves about once between two draws.
    thin = -(-3 * int(scene.scored.sum() + unseen + 1) // moves.MOVES)
    return Imputer(
        _moves, (law, scene, rate), lambda rng: _forest(law, scene, blocked(rng), room, rng), thin
    )
