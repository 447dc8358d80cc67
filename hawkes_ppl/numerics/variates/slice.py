"""Steps that leave any one-dimensional density invariant, for many independent ones at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

Entries = Float[Array, "*entries"]
LogDensity = Callable[[Entries], Entries]

_MAX_EVALUATIONS = 100


class _Slice(NamedTuple):
    turn: Int[Array, ""]
    level: Entries  # the slice is where the log-density lies above this
    low: Entries
    high: Entries
    shift: Entries
    active: Bool[Array, "*entries"]
    evaluations: Int[Array, "*entries"]


def slice_shift(
    key: PRNGKeyArray, log_density: LogDensity, width: Entries, active: Bool[Array, "*entries"]
) -> tuple[Entries, Int[Array, "*entries"]]:
    """Make a slice sampler's move from 0 (Neal, 2003). Return the evaluations that it took too.

    The interval has the given width, which must not depend on the current point, and only
    shrinks. If it has not found the slice after many tries the move is 0, which is still exact.
    """
    level_uniform, place_uniform = jax.random.uniform(
        jax.random.fold_in(key, 0), (2, *width.shape), width.dtype
    )

    def unfinished(state: _Slice) -> Bool[Array, ""]:
        return state.active.any() & (state.turn < _MAX_EVALUATIONS)

    def shrink(state: _Slice) -> _Slice:
        turn_key = jax.random.fold_in(key, state.turn + 1)
        share = jax.random.uniform(turn_key, width.shape, width.dtype)
        # The first turn evaluates the current point, so that the density is traced only once.
        has_level = state.turn > 0
        trial = jnp.where(state.active & has_level, state.low + share * (state.high - state.low), 0)
        density = log_density(trial)
        level = jnp.where(has_level, state.level, density + jnp.log(level_uniform))
        inside = state.active & has_level & (density > level)
        return _Slice(
            turn=state.turn + 1,
            level=level,
            low=jnp.where(trial < 0, trial, state.low),
            high=jnp.where(trial > 0, trial, state.high),
            shift=jnp.where(inside, trial, state.shift),
            active=state.active & ~inside,
            evaluations=state.evaluations + state.active,
        )

    zero = jnp.zeros_like(width)
    low = -place_uniform * width
    start = _Slice(
        turn=jnp.int32(0),
        level=zero,
        low=low,
        high=low + width,
        shift=zero,
        active=active,
        evaluations=jnp.zeros(width.shape, jnp.int32),
    )
    final = lax.while_loop(unfinished, shrink, start)
    return final.shift, final.evaluations


def metropolis_shift(
    key: PRNGKeyArray, log_density: LogDensity, scale: Entries, active: Bool[Array, "*entries"]
) -> tuple[Entries, Bool[Array, "*entries"]]:
    """Make a random-walk Metropolis move from 0. Return whether it was accepted too.

    The trial is Normal(0, scale²), and is accepted with probability min(1, p(trial)/p(0)).
    """
    step_key, accept_key = jax.random.split(key)
    trial = jnp.where(active, scale * jax.random.normal(step_key, scale.shape, scale.dtype), 0)
    here, there = lax.map(log_density, jnp.stack([jnp.zeros_like(trial), trial]))
    uniform = jax.random.uniform(accept_key, scale.shape, scale.dtype)
    accepted = active & (jnp.log(uniform) < there - here)
    return jnp.where(accepted, trial, 0), accepted
