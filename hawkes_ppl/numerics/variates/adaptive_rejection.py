"""Adaptive rejection sampling (Gilks and Wild, 1992), for many densities at once.

The tangents of a concave log-density bound it from above, so their exponential is an envelope
that is easy to draw from. Each rejected draw adds its tangent. The envelope has a fixed number of
them, and when it is full the one farthest from the mode is dropped; any envelope gives exact draws.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

Entries = Float[Array, "*entries"]

_TANGENTS = 12


class ARSInfo(NamedTuple):
    """How the draw went, for each entry. Where it failed, the draw is NaN."""

    evaluations: Int[Array, "*entries"]
    not_concave: Bool[Array, "*entries"]
    exhausted: Bool[Array, "*entries"]  # no draw within `max_evaluations`


class _Tangents(NamedTuple):
    """Sorted by position along the first axis. Unused places repeat a neighbour."""

    x: Array
    height: Array
    slope: Array


class _State(NamedTuple):
    turn: Array
    hull: _Tangents
    lower: Entries
    upper: Entries
    stride: Entries
    draw: Entries
    active: Bool[Array, "*entries"]
    evaluations: Int[Array, "*entries"]
    not_concave: Bool[Array, "*entries"]


def _from_envelope(
    hull: _Tangents, lower: Entries, upper: Entries, uniforms: Array
) -> tuple[Entries, Entries]:
    """Draw from the envelope, and return the envelope's logarithm there too."""
    x, height, slope = hull
    gap = jnp.diff(x, axis=0)
    turn = -jnp.diff(slope, axis=0)
    offset = (jnp.diff(height, axis=0) - slope[1:] * gap) / jnp.where(turn > 0, turn, 1)
    knots = x[:-1] + jnp.where(turn > 0, jnp.clip(offset, 0, gap), gap / 2)
    left = jnp.concatenate([lower[None], knots])
    right = jnp.concatenate([knots, upper[None]])

    # Each piece is an exponential, which falls away from its higher end.
    peak = jnp.where(slope > 0, right, left)
    rate = jnp.abs(slope)
    width = right - left
    flat = rate * width < jnp.finfo(x.dtype).eps
    share = -jnp.expm1(-rate * width)
    top = height + slope * (peak - x)
    log_mass = top + jnp.log(jnp.where(flat, width, share / rate))
    mass = jnp.cumsum(jnp.exp(log_mass - log_mass.max(axis=0)), axis=0)
    piece = jnp.sum(mass[:-1] <= uniforms[0] * mass[-1], axis=0)
    depth = jnp.where(flat, uniforms[1] * width, -jnp.log1p(-uniforms[1] * share) / rate)
    draws = jnp.where(slope > 0, peak - depth, peak + depth)
    envelope = height + slope * (draws - x)
    return tuple(jnp.take_along_axis(a, piece[None], axis=0)[0] for a in (draws, envelope))  # type: ignore[return-value]


def _breaks_concavity(hull: _Tangents, new: _Tangents) -> Bool[Array, "*entries"]:
    """Return whether a point lies above another's tangent, by more than rounding explains."""
    run = new.x - hull.x
    rise = new.height - hull.height
    size = jnp.abs(new.height) + jnp.abs(hull.height)
    size += (jnp.abs(hull.slope) + jnp.abs(new.slope)) * (jnp.abs(new.x) + jnp.abs(hull.x))
    epsilon = jnp.finfo(run.dtype).eps
    excess = jnp.maximum(rise - hull.slope * run, new.slope * run - rise)
    return jnp.any(excess > 16 * jnp.sqrt(epsilon) + 64 * epsilon * size, axis=0)


def _insert(hull: _Tangents, new: _Tangents) -> _Tangents:
    place = jnp.sum(hull.x < new.x, axis=0)
    index = jnp.arange(_TANGENTS + 1).reshape(-1, *[1] * place.ndim)

    def grow(old: Array, value: Array) -> Array:
        before = jnp.concatenate([old, old[-1:]])
        after = jnp.concatenate([old[:1], old])
        return jnp.where(index < place, before, jnp.where(index == place, value, after))

    x, height, slope = grown = _Tangents(*map(grow, hull, new))
    # A repeat is dropped first; then the lower end, if the next is on that side of the mode too.
    left_cost = jnp.where(slope[1] > 0, height[0], jnp.inf)
    right_cost = jnp.where(slope[-2] < 0, height[-1], jnp.inf)
    end = jnp.where(left_cost < right_cost, 0, jnp.where(right_cost < jnp.inf, _TANGENTS, 1))
    repeat = jnp.where(x[1:] == x[:-1], index[1:], 0).max(axis=0)
    dropped = jnp.where(repeat > 0, repeat, end)
    return _Tangents(*(jnp.where(index[:-1] < dropped, part[:-1], part[1:]) for part in grown))


def adaptive_rejection(
    key: PRNGKeyArray,
    log_density: Callable[[Entries], Entries],
    start: Entries,
    *,
    lower: Any = -jnp.inf,
    upper: Any = jnp.inf,
    scale: Any = 1.0,
    active: Any = True,
    max_evaluations: int = 200,
) -> tuple[Entries, ARSInfo]:
    """Draw exactly from each active entry's density. The other entries keep their start."""

    def tangent(x: Entries) -> _Tangents:
        height, slope = jax.jvp(log_density, (x,), (jnp.ones_like(x),))
        return _Tangents(x, height.astype(x.dtype), slope.astype(x.dtype))

    def step(state: _State) -> _State:
        hull = state.hull
        lower = state.lower
        upper = state.upper
        uniforms = jax.random.uniform(jax.random.fold_in(key, state.turn), (3, *shape), dtype)
        proposal, envelope = _from_envelope(hull, lower, upper, uniforms)
        # Until the mode is enclosed, step outward, unless a bound comes first. A step must not
        # end within rounding of it, where many a density has lost all its digits.
        leftward = hull.x[0] - state.stride
        rightward = hull.x[-1] + state.stride
        go_left = (hull.slope[0] <= 0) & (leftward - state.stride / 64 > lower)
        go_right = (hull.slope[-1] >= 0) & (rightward + state.stride / 64 < upper)
        searching = go_left | go_right
        x = jnp.where(go_left, leftward, jnp.where(go_right, rightward, proposal))
        new = tangent(jnp.where(state.active & jnp.isfinite(x), x, start))

        alive = state.active & jnp.isfinite(x)
        usable = alive & jnp.isfinite(new.height) & jnp.isfinite(new.slope)
        # The support is an interval, so a point with no density bounds it.
        outside = alive & ~(new.height > -jnp.inf)
        hole = outside & (x > hull.x[0]) & (x < hull.x[-1])
        broken = hole | (usable & _breaks_concavity(hull, new))
        accepted = usable & ~searching & ~broken & (jnp.log(uniforms[2]) < new.height - envelope)
        distance = jnp.maximum(hull.x[0] - x, x - hull.x[-1])  # then look halfway to that bound
        stride = jnp.where(outside, distance / 2, jnp.where(searching, 3, 1) * state.stride)
        tighter = _insert(hull, new)
        return _State(
            state.turn + 1,
            _Tangents(*(jnp.where(usable, a, b) for a, b in zip(tighter, hull, strict=True))),
            jnp.where(outside & (x < hull.x[0]), x, lower),
            jnp.where(outside & (x > hull.x[-1]), x, upper),
            stride,
            jnp.where(accepted, x, state.draw),
            state.active & ~accepted & ~broken,
            state.evaluations + state.active,
            state.not_concave | broken,
        )

    shape = start.shape
    dtype = start.dtype
    lower, upper, scale = (jnp.broadcast_to(a, shape).astype(dtype) for a in (lower, upper, scale))
    first = tangent(start)
    active = jnp.broadcast_to(active, shape)
    sound = jnp.isfinite(first.height) & jnp.isfinite(first.slope)
    state = _State(
        jnp.int32(1),
        _Tangents(*(jnp.broadcast_to(part, (_TANGENTS, *shape)) for part in first)),
        lower,
        upper,
        scale,
        jnp.where(active, jnp.nan, start),
        active & sound,
        active.astype(jnp.int32),
        jnp.zeros(shape, bool),
    )
    state = lax.while_loop(lambda s: s.active.any() & (s.turn < max_evaluations), step, state)
    exhausted = state.active | (active & ~sound)
    return state.draw, ARSInfo(state.evaluations, state.not_concave, exhausted)
