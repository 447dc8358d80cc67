"""For each event, a partition of the earlier ones into strata in time and space.

A k-d tree holds all events. From its root, the nodes that may add most to an event's intensity are
split until there are enough. Near and strong parents then stand alone. A stratum of far ones can be
represented by one of its members, drawn in proportion to its weight: a rough guess at its
number of children.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Float, Int

Nodes = Int[np.ndarray, "events strata"]
Column = Int[np.ndarray, "events 1"]

_SPLITS = 4  # in each round
_EVENTS_AT_ONCE = 1024


class Tree:
    """A balanced k-d tree in arrays. The node k has the children 2k and 2k + 1."""

    def __init__(
        self, points: Float[np.ndarray, "events axis"], log_weights: Float[np.ndarray, " events"]
    ) -> None:
        """The first axis is time, and any others are space."""
        count = len(points)
        order = np.arange(len(points))
        depth = max(count - 1, 1).bit_length()
        borders = [np.arange(2**level + 1) * count // 2**level for level in range(depth + 1)]
        for level, level_borders in enumerate(borders[:-1]):
            node = np.repeat(np.arange(2**level), np.diff(level_borders))
            placed = points[order]
            extents = np.maximum.reduceat(placed, level_borders[:-1]) - np.minimum.reduceat(
                placed, level_borders[:-1]
            )
            widest = 1 + extents[node, 1:].argmax(axis=1) if level % 3 and points[0, 1:].size else 0
            order = order[np.lexsort((placed[np.arange(count), widest], node))]
        self.order = order
        self.weights = np.exp(log_weights[order])
        self.running = np.append(0, np.cumsum(self.weights))
        self.first = np.concatenate([[0], *(level_borders[:-1] for level_borders in borders)])
        self.stop = np.concatenate([[0], *(level_borders[1:] for level_borders in borders)])

        def over_nodes(function: np.ufunc, values: np.ndarray) -> np.ndarray:
            each = [function.reduceat(values, level_borders[:-1]) for level_borders in borders]
            return np.concatenate([each[0], *each])

        self.low = over_nodes(np.minimum, points[order]).T
        self.high = over_nodes(np.maximum, points[order]).T
        self.earliest = over_nodes(np.minimum, order)
        self.latest = over_nodes(np.maximum, order)
        self.total = self.running[self.stop] - self.running[self.first]
        by_weight = np.argsort(log_weights)
        rank = np.argsort(by_weight)
        self.heaviest = by_weight[over_nodes(np.maximum, rank[order])]
        self.points = points.T.copy()
        spans = self.high - self.low
        self.span = spans[0]
        self.diagonal = np.square(spans[1:]).sum(axis=0)
        # The kernels are about flat within a short lag, and a small squared distance.
        self.short_lag = _small(np.diff(np.sort(points[:, 0])), 0.05)
        self.small_squared = _small(self.diagonal[self.stop - self.first == 2], 0.2)

    def kernels(
        self, event: Column, nodes: Nodes, first: Column, before: Column, typical: bool
    ) -> Float[np.ndarray, "events strata"]:
        """Bound a rough kernel over each node's events in [first, before), or take it `typical`."""
        latest = np.minimum(self.high[0].take(nodes), self.points[0, before - 1])
        lag = np.maximum(self.points[0, event] - latest, 0) + self.short_lag
        squared = self.small_squared
        if typical:
            lag = lag + self.span.take(nodes) / 4
            squared = squared + self.diagonal.take(nodes) / 9
        for low, high, coordinates in zip(
            self.low[1:], self.high[1:], self.points[1:], strict=True
        ):
            at = coordinates[event]
            squared += np.square(np.minimum(np.maximum(at, low.take(nodes)), high.take(nodes)) - at)
        possible = (self.earliest.take(nodes) < before) & (self.latest.take(nodes) >= first)
        return (possible & (nodes > 0)) / (lag * squared * np.sqrt(squared))

    def strata(
        self, events: np.ndarray, first: np.ndarray, before: np.ndarray, count: int
    ) -> Iterator[tuple[Nodes, Float[np.ndarray, "events strata"]]]:
        """Yield `count` nodes for each event, and roughly what each adds: 0 with no parent."""
        sizes = self.stop - self.first
        strength = self.total**0.75 * (sizes > 1)  # a large node's error grows more slowly
        for offset in range(0, len(events), _EVENTS_AT_ONCE):
            event = events[offset : offset + _EVENTS_AT_ONCE, None]
            kernels = partial(self.kernels, event, first=first[event], before=before[event])
            nodes = np.zeros((len(event), count), int)
            priority = np.zeros((len(event), count))
            nodes[:, 0] = 1
            priority[:, 0] = float(sizes[1] > 1)
            used = 1
            rows = np.arange(len(event))[:, None]
            while more := min(_SPLITS, used, count - used):
                best = np.argpartition(priority[:, :used], used - more, axis=1)[:, -more:]
                parent = nodes[rows, best]
                split = priority[rows, best] > 0
                children = np.hstack([parent * (1 + split), (2 * parent + 1) * split])
                places = np.hstack([best, 0 * best + np.arange(used, used + more)])
                scores = kernels(children, typical=False) * strength.take(children)
                nodes[rows, places] = children
                priority[rows, places] = scores
                used = used + more
            yield nodes, kernels(nodes, typical=True) * self.total.take(nodes)

    def sample(self, rng: np.random.Generator, nodes: Nodes) -> tuple[Nodes, np.ndarray]:
        """Draw a member of each node, and return it with the inverse of its probability."""
        place = self.first.take(nodes)
        total = self.total.take(nodes)
        several = self.stop.take(nodes) - place > 1
        levels = self.running[place[several]] + rng.random(several.sum()) * total[several]
        place[several] = np.minimum(self.running.searchsorted(levels, "right"), len(self.order)) - 1
        return self.order.take(place), total / self.weights.take(place)


def _small(values: np.ndarray, share: float) -> float:
    """Return a low quantile of the positive values."""
    return float(np.quantile(values[values > 0], share)) if np.any(values > 0) else 1.0
