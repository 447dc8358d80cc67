"""Adaptive rejection sampling (Gilks and Wild, 1992), for many densities at once.

The tangents of a concave log-density bound it from above, so their exponential is an envelope
that is easy to draw from. Each rejected draw adds its tangent. The envelope has a fixed number of
them, and when it is full the one farthest from the mode is dropped; any envelope gives exact draws.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

Entries = Float[Array, "*entries"]

_TANGENTS = 12
_STRIDE_GROWTH = 3  # from one step outward to the next
_CLEARANCE = 64  # a step ends at least its length over this from a bound


class ARSInfo(NamedTuple):
    """How the draw went, for each entry. Where it failed, the draw is NaN."""

    evaluations: Int[Array, "*entries"]
    not_concave: Bool[Array, "*entries"]
    exhausted: Bool[Array, "*entries"]  # no draw within `max_evaluations`


class _Tangents(NamedTuple):
    """Sorted by position along the first axis. Unused places repeat a neighbour."""

    x: Float[Array, "..."]
    height: Float[Array, "..."]  # the log-density at x
    slope: Float[Array, "..."]


class _State(NamedTuple):
    turn: Int[Array, ""]
    hull: _Tangents
    lower: Entries  # the bounds of the support, as far as they are known
    upper: Entries
    stride: Entries  # of the next step outward, while the mode is not enclosed
    draw: Entries
    active: Bool[Array, "*entries"]
    evaluations: Int[Array, "*entries"]
    not_concave: Bool[Array, "*entries"]


def _from_envelope(
    hull: _Tangents, lower: Entries, upper: Entries, piece_uniform: Entries, depth_uniform: Entries
) -> tuple[Entries, Entries]:
    """Draw from the envelope, and return the envelope's logarithm there too."""
    x = hull.x
    height = hull.height
    slope = hull.slope
    # Neighbouring tangents cross at the knots.
    gap = jnp.diff(x, axis=0)
    slope_drop = -jnp.diff(slope, axis=0)
    offset = (jnp.diff(height, axis=0) - slope[1:] * gap) / jnp.where(slope_drop > 0, slope_drop, 1)
    knots = x[:-1] + jnp.where(slope_drop > 0, jnp.clip(offset, 0, gap), gap / 2)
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
    piece = jnp.sum(mass[:-1] <= piece_uniform * mass[-1], axis=0)
    depth = jnp.where(flat, depth_uniform * width, -jnp.log1p(-depth_uniform * share) / rate)
    draws = jnp.where(slope > 0, peak - depth, peak + depth)
    envelope = height + slope * (draws - x)

    def of_piece(values: Float[Array, "pieces *entries"]) -> Entries:
        return jnp.take_along_axis(values, piece[None], axis=0)[0]

    return of_piece(draws), of_piece(envelope)


def _breaks_concavity(hull: _Tangents, new: _Tangents) -> Bool[Array, "*entries"]:
    """Return whether a point lies above another's tangent, by more than rounding explains."""
    run = new.x - hull.x
    rise = new.height - hull.height
    size = jnp.abs(new.height) + jnp.abs(hull.height)
    size += (jnp.abs(hull.slope) + jnp.abs(new.slope)) * (jnp.abs(new.x) + jnp.abs(hull.x))
    epsilon = jnp.finfo(run.dtype).eps
    excess = jnp.maximum(rise - hull.slope * run, new.slope * run - rise)
    tolerance = 16 * jnp.sqrt(epsilon) + 64 * epsilon * size
    return jnp.any(excess > tolerance, axis=0)


def _insert(hull: _Tangents, new: _Tangents) -> _Tangents:
    """Add a tangent in its sorted place, and drop the least useful one."""
    place = jnp.sum(hull.x < new.x, axis=0)
    index = jnp.arange(_TANGENTS + 1).reshape(-1, *[1] * place.ndim)

    def grow(old: Array, value: Array) -> Array:
        before = jnp.concatenate([old, old[-1:]])
        after = jnp.concatenate([old[:1], old])
        return jnp.where(index < place, before, jnp.where(index == place, value, after))

    grown = _Tangents(*map(grow, hull, new))
    # A repeat is dropped first; then the lower end, if the next is on that side of the mode too.
    left_cost = jnp.where(grown.slope[1] > 0, grown.height[0], jnp.inf)
    right_cost = jnp.where(grown.slope[-2] < 0, grown.height[-1], jnp.inf)
    end = jnp.where(left_cost < right_cost, 0, jnp.where(right_cost < jnp.inf, _TANGENTS, 1))
    repeat = jnp.where(grown.x[1:] == grown.x[:-1], index[1:], 0).max(axis=0)
    dropped = jnp.where(repeat > 0, repeat, end)
    return _Tangents(*(jnp.where(index[:-1] < dropped, part[:-1], part[1:]) for part in grown))


def adaptive_rejection(
    key: PRNGKeyArray,
    log_density: Callable[[Entries], Entries],
    start: Entries,
    *,
    lower: ArrayLike = -jnp.inf,
    upper: ArrayLike = jnp.inf,
    scale: ArrayLike = 1.0,
    active: ArrayLike = True,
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
        piece_uniform, depth_uniform, accept_uniform = uniforms
        proposal, envelope = _from_envelope(hull, lower, upper, piece_uniform, depth_uniform)
        # Until the mode is enclosed, step outward, unless a bound comes first. A step must not
        # end within rounding of it, where many a density has lost all its digits.
        leftward = hull.x[0] - state.stride
        rightward = hull.x[-1] + state.stride
        go_left = (hull.slope[0] <= 0) & (leftward - state.stride / _CLEARANCE > lower)
        go_right = (hull.slope[-1] >= 0) & (rightward + state.stride / _CLEARANCE < upper)
        searching = go_left | go_right
        x = jnp.where(go_left, leftward, jnp.where(go_right, rightward, proposal))
        new = tangent(jnp.where(state.active & jnp.isfinite(x), x, start))

        alive = state.active & jnp.isfinite(x)
        usable = alive & jnp.isfinite(new.height) & jnp.isfinite(new.slope)
        # The support is an interval, so a point with no density bounds it.
        outside = alive & ~(new.height > -jnp.inf)
        hole = outside & (x > hull.x[0]) & (x < hull.x[-1])
        broken = hole | (usable & _breaks_concavity(hull, new))
        under_density = jnp.log(accept_uniform) < new.height - envelope
        accepted = usable & ~searching & ~broken & under_density
        # After a step out of the support, look halfway to the new bound.
        distance = jnp.maximum(hull.x[0] - x, x - hull.x[-1])
        stride = jnp.where(
            outside, distance / 2, jnp.where(searching, _STRIDE_GROWTH, 1) * state.stride
        )
        tighter = _insert(hull, new)
        return _State(
            turn=state.turn + 1,
            hull=jax.tree.map(partial(jnp.where, usable), tighter, hull),
            lower=jnp.where(outside & (x < hull.x[0]), x, lower),
            upper=jnp.where(outside & (x > hull.x[-1]), x, upper),
            stride=stride,
            draw=jnp.where(accepted, x, state.draw),
            active=state.active & ~accepted & ~broken,
            evaluations=state.evaluations + state.active,
            not_concave=state.not_concave | broken,
        )

    def unfinished(state: _State) -> Bool[Array, ""]:
        return state.active.any() & (state.turn < max_evaluations)

    shape = start.shape
    dtype = start.dtype
    first = tangent(start)
    active = jnp.broadcast_to(active, shape)
    sound = jnp.isfinite(first.height) & jnp.isfinite(first.slope)
    state = _State(
        turn=jnp.int32(1),
        hull=_Tangents(*(jnp.broadcast_to(part, (_TANGENTS, *shape)) for part in first)),
        lower=jnp.broadcast_to(lower, shape).astype(dtype),
        upper=jnp.broadcast_to(upper, shape).astype(dtype),
        stride=jnp.broadcast_to(scale, shape).astype(dtype),
        draw=jnp.where(active, jnp.nan, start),
        active=active & sound,
        evaluations=active.astype(jnp.int32),
        not_concave=jnp.zeros(shape, bool),
    )
    state = lax.while_loop(unfinished, step, state)
    exhausted = state.active | (active & ~sound)
    return state.draw, ARSInfo(state.evaluations, state.not_concave, exhausted)
