"""Gauss-Legendre quadrature on many short stretches, each cut into panels. On the host."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Nodes(NamedTuple):
    """In order of stretch and place."""

    stretch: Int[np.ndarray, " nodes"]
    place: Float[np.ndarray, " nodes"]
    weight: Float[np.ndarray, " nodes"]


def ranges(counts: Int[np.ndarray, " groups"]) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes laid end to end: each member's group, and its rank in it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


@cache
def _rules(most: int) -> Float[np.ndarray, "2 order node"]:
    """Places and weights on [0, 1], for each number of nodes."""
    table = np.zeros((2, most + 1, most))
    for order in range(1, most + 1):
        places, weights = np.polynomial.legendre.leggauss(order)
        table[:, order, :order] = (places + 1) / 2, weights / 2
    return table


def panels(
    stretch: Int[np.ndarray, " cuts"], place: Float[np.ndarray, " cuts"]
) -> tuple[Int[np.ndarray, " panels"], Float[np.ndarray, " panels"], Float[np.ndarray, " panels"]]:
    """The stretch, start and length of each panel between neighbouring cuts of one stretch."""
    order = np.lexsort((place, stretch))
    stretch, place = stretch[order], place[order]
    kept = np.flatnonzero((np.diff(stretch) == 0) & (np.diff(place) > 0))
    return stretch[kept], place[kept], place[kept + 1] - place[kept]


def gauss_nodes(
    stretch: Int[np.ndarray, " panels"],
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
    return Nodes(stretch[panel], start[panel] + step * (part + places), step * weights)
