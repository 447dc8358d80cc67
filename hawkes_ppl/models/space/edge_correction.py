"""The edge correction: the share of an isotropic kernel's mass that lies inside a region.

With F the kernel's distribution function of the squared distance, the share is ∮ F dφ/2π along the
border, where φ is the direction as seen from the event. F is smooth in the logarithm of the squared
distance, so the integral is reduced once to a rule of a few nodes, for all parameters.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

from hawkes_ppl.events.region import RADIUS, Region
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.space.kernels import SpatialKernel
from hawkes_ppl.models.space.pairs import TILE

NUM_NODES = 32
_POINTS_AT_ONCE = 1 << 16
_ANGLES = np.pi * (np.arange(NUM_NODES) + 0.5) / NUM_NODES


class BorderRule(NamedTuple):
    """The share is Σ weights·F(squared), for each event."""

    squared: Float[Any, "events node"]
    weights: Float[Any, "events node"]


def share_inside(
    kernel: SpatialKernel,
    params_of: Callable[[Array], Params],
    marks: Shaped[Array, " rows"],
    rule: BorderRule,
) -> Float[Array, " rows"]:
    """Return the share of each row's kernel inside the region. The rows come in whole tiles.

    `params_of` maps a column of the rows' marks, such as their types, to the kernel's parameters.
    """

    @jax.checkpoint
    def of_block(block: tuple[Array, BorderRule]) -> Float[Array, " block"]:
        block_marks, block_rule = block
        masses = kernel.mass_within(params_of(block_marks[:, None]), block_rule.squared)
        return jnp.sum(block_rule.weights * masses, axis=1)

    # In blocks, or a Hessian would keep dozens of copies of the whole rule.
    blocks = jax.tree.map(lambda rows: rows.reshape(-1, TILE, *rows.shape[1:]), (marks, rule))
    return lax.map(of_block, blocks).ravel()


def _along_edges(region: Region, locations: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Return the squared distances and the dφ/2π of `count` points on each edge."""
    first, last = region.edges
    origin = region.embed(locations)[:, None, None]

    def point(share: np.ndarray) -> np.ndarray:
        return region.embed(first[:, None] + share[..., None] * (last - first)[:, None]) - origin

    def tangent(share: np.ndarray) -> np.ndarray:
        return (point(share + 1e-3) - point(share - 1e-3)) / 2e-3

    nearest = np.full((len(locations), len(first), 1), 0.5)
    for _ in range(3):
        along = tangent(nearest)
        length = np.maximum(np.linalg.norm(along, axis=-1), 1e-100)
        nearest = np.clip(nearest - np.vecdot(point(nearest), along) / length**2, 0, 1)
    # The direction turns fastest at the nearest point, so the nodes crowd there.
    width = np.clip(np.linalg.norm(point(nearest), axis=-1) / length, 1e-5, 1e3)
    low = np.arcsinh(-nearest / width)
    high = np.arcsinh((1 - nearest) / width)
    nodes, weights = np.polynomial.legendre.leggauss(count)
    steps = low + (high - low) * (1 + nodes) / 2
    shares = nearest + width * np.sinh(steps)
    points = point(shares)
    squared = np.maximum(np.vecdot(points, points), 1e-100)
    up = origin / RADIUS if region.geographic else np.array([0, 0, 1.0])
    flat = squared * np.maximum(1 - region.geographic * squared / (2 * RADIUS) ** 2, 1e-12)
    turn = np.vecdot(up, np.cross(points, tangent(shares))) / flat
    turn *= weights * width * np.cosh(steps) * (high - low) / (4 * np.pi)
    return squared.reshape(len(locations), -1), turn.reshape(len(locations), -1)


def _reduced(squared: np.ndarray, turns: np.ndarray) -> BorderRule:
    """Replace F by its Chebyshev interpolant, between each event's least and greatest distance."""
    logs = np.log(squared)
    high = logs.max(axis=1, keepdims=True)
    low = np.where(np.abs(turns) > 1e-9, logs, high - 1).min(axis=1, keepdims=True)
    low = np.clip(low, high - 25, high - 1)
    places = np.maximum(2 * (logs - low) / (high - low) - 1, -1)
    moments = [turns.sum(axis=1) / 2]
    previous = turns
    current = turns * places
    for _ in range(1, NUM_NODES):
        moments.append(current.sum(axis=1))
        following = 2 * places * current - previous
        previous = current
        current = following
    weights = np.array(moments).T @ np.cos(np.outer(range(NUM_NODES), _ANGLES)) * 2 / NUM_NODES
    return BorderRule(np.exp(low + (high - low) * (1 + np.cos(_ANGLES)) / 2), weights)


def border_rule(region: Region, locations: Float[np.ndarray, "events 2"]) -> BorderRule:
    """Return the rule of each event, whether it lies inside the region or not.

    It takes seconds for many events, and every draw of a fit needs the same one. So the last
    rule is kept, and callers must not write into it.
    """
    vertices = np.asarray(region.vertices, float).tobytes()
    return _kept_rule(vertices, region.geographic, np.asarray(locations, float).tobytes())


@functools.lru_cache(maxsize=1)
def _kept_rule(vertices: bytes, geographic: bool, locations: bytes) -> BorderRule:
    region = Region(np.frombuffer(vertices).reshape(-1, 2), geographic)
    return _rule(region, np.frombuffer(locations).reshape(-1, 2))


def _rule(region: Region, locations: Float[np.ndarray, "events 2"]) -> BorderRule:
    count = 32 if len(region.vertices) <= 16 else 16
    size = max(_POINTS_AT_ONCE // (count * len(region.vertices)), 1)
    parts = []
    for first in range(0, len(locations), size):
        batch = locations[first : first + size]
        squared, turns = _along_edges(region, batch, count)
        # Around the antipode, the border's direction turns once more.
        if region.geographic and (opposite := region.contains(batch * [1, -1] + [180, 0])).any():
            farthest = np.where(opposite, (2 * RADIUS) ** 2, squared.max(axis=1))
            squared = np.c_[squared, farthest]
            turns = np.c_[turns, opposite]
        parts.append(_reduced(squared, turns))
    empty = BorderRule(*np.zeros((2, 0, NUM_NODES)))
    return BorderRule(*map(np.concatenate, zip(empty, *parts, strict=True)))
