"""Gauss-Legendre quadrature on many short intervals, each cut into panels, in NumPy."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Nodes(NamedTuple):
    """Quadrature nodes, sorted by their interval and their place in it."""

    interval: Int[np.ndarray, " nodes"]
    place: Float[np.ndarray, " nodes"]
    weight: Float[np.ndarray, " nodes"]


def ranges(
    counts: Int[np.ndarray, " groups"],
) -> tuple[Int[np.ndarray, " members"], Int[np.ndarray, " members"]]:
    """Return each member's group and its rank in it, for groups of these sizes laid end to end."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


@cache
def _rules(most: int) -> Float[np.ndarray, "2 order node"]:
    """Return the nodes and weights on [0, 1] of each rule of up to `most` nodes."""
    table = np.zeros((2, most + 1, most))
    for order in range(1, most + 1):
        places, weights = np.polynomial.legendre.leggauss(order)
        table[0, order, :order] = (places + 1) / 2
        table[1, order, :order] = weights / 2
    return table


def panels(
    interval: Int[np.ndarray, " cuts"], place: Float[np.ndarray, " cuts"]
) -> tuple[Int[np.ndarray, " panels"], Float[np.ndarray, " panels"], Float[np.ndarray, " panels"]]:
    """Return the interval, start and length of each panel between neighbouring cuts."""
    order = np.lexsort((place, interval))
    interval = interval[order]
    place = place[order]
    kept = np.flatnonzero((np.diff(interval) == 0) & (np.diff(place) > 0))
    return interval[kept], place[kept], place[kept + 1] - place[kept]


def gauss_nodes(
    interval: Int[np.ndarray, " panels"],
    start: Float[np.ndarray, " panels"],
    length: Float[np.ndarray, " panels"],
    order: Int[np.ndarray, " panels"],
    parts: int,
) -> Nodes:
    """Divide each panel into equal parts, and give each of them `order` nodes."""
    panel, rank = ranges(order * parts)
    part, node = np.divmod(rank, order[panel])
    places, weights = _rules(int(order.max(initial=1)))[:, order[panel], node]
    step = length[panel] / parts
    return Nodes(interval[panel], start[panel] + step * (part + places), step * weights)


def systematic_sample(
    sizes: Float[np.ndarray, " nodes"], count: int
) -> tuple[Int[np.ndarray, " kept"], Float[np.ndarray, " kept"]]:
    """Pick at most about `count` nodes in proportion to their sizes, with their probabilities."""
    probability = np.minimum(sizes * count / sizes.sum(), 1)
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum(probability) + 0.5), prepend=0))
    return kept, probability[kept]
