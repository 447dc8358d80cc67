"""Steps that leave any one-dimensional density invariant, for many independent ones at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

Entries = Float[Array, "*entries"]
LogDensity = Callable[[Entries], Entries]

_MAX_EVALUATIONS = 100


def slice_shift(
    key: PRNGKeyArray, log_density: LogDensity, width: Entries, active: Bool[Array, "*entries"]
) -> tuple[Entries, Int[Array, "*entries"]]:
    """Make a slice sampler's move from 0 (Neal, 2003). Return the evaluations that it took too.

    The interval has the given width, which must not depend on the current point, and only
    shrinks. If it has not found the slice after many tries the move is 0, which is still exact.
    """
    first = jax.random.uniform(jax.random.fold_in(key, 0), (2, *width.shape), width.dtype)

    def shrink(state: tuple[Array, ...]) -> tuple[Array, ...]:
        turn, level, low, high, shift, active, evaluations = state
        share = jax.random.uniform(jax.random.fold_in(key, turn + 1), width.shape, width.dtype)
        # The first turn evaluates the current point, so that the density is traced only once.
        trial = jnp.where(active & (turn > 0), low + share * (high - low), 0)
        density = log_density(trial)
        level = jnp.where(turn > 0, level, density + jnp.log(first[0]))
        inside = active & (turn > 0) & (density > level)
        low = jnp.where(trial < 0, trial, low)
        high = jnp.where(trial > 0, trial, high)
        shift = jnp.where(inside, trial, shift)
        return turn + 1, level, low, high, shift, active & ~inside, evaluations + active

    zero = jnp.zeros_like(width)
    low = -first[1] * width
    evaluations = jnp.zeros(width.shape, jnp.int32)
    state: tuple[Array, ...] = (jnp.int32(0), zero, low, low + width, zero, active, evaluations)
    found = lax.while_loop(lambda s: s[5].any() & (s[0] < _MAX_EVALUATIONS), shrink, state)
    return found[4], found[6]


def metropolis_shift(
    key: PRNGKeyArray, log_density: LogDensity, scale: Entries, active: Bool[Array, "*entries"]
) -> tuple[Entries, Bool[Array, "*entries"]]:
    """Make a random-walk Metropolis move from 0. Return whether it was accepted too."""
    step_key, accept_key = jax.random.split(key)
    trial = jnp.where(active, scale * jax.random.normal(step_key, scale.shape, scale.dtype), 0)
    here, there = lax.map(log_density, jnp.stack([jnp.zeros_like(trial), trial]))
    uniform = jax.random.uniform(accept_key, scale.shape, scale.dtype)
    accepted = active & (jnp.log(uniform) < there - here)
    return jnp.where(accepted, trial, 0), accepted
