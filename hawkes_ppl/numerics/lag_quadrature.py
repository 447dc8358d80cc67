"""Sums of any function of the lag over the earlier events, in time linear in the events.

For each query time and source, the sum is a quadrature rule that is built once, in NumPy. The
latest events enter one by one, with their exact lags. Older ones fall into intervals of lags that
double in length. On each interval the function is replaced by the polynomial through its values at
Chebyshev nodes, so those events enter only through one weight for each node. No event is dropped.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.numerics.event_index import EventTable, SortedEvents
from hawkes_ppl.numerics.padding import bucket, pad

NUM_EXACT = 16  # of each source's latest events
_NUM_NODES = 10  # in each interval
_MOST_INTERVALS = 44
_LEAST_ROUNDED = 30  # inter-event times, from which a grid is no coincidence
_NODES = np.cos(np.pi * (np.arange(_NUM_NODES) + 0.5) / _NUM_NODES)
_FROM_MOMENTS = np.linalg.inv(np.vander(_NODES, increasing=True)).T

_FEJER = _FROM_MOMENTS @ [2 / (k + 1) * (k % 2 == 0) for k in range(_NUM_NODES)]

Borders = Callable[[float, float], Float[np.ndarray, " intervals+1"]]


class Queries(NamedTuple):
    """The times at which sums are wanted, each over the table's events before a position."""

    before: Int[np.ndarray, " queries"]
    times: Float[np.ndarray, " queries"]
    sequence: Int[np.ndarray, " queries"]

    @classmethod
    def at(cls, table: EventTable, times: np.ndarray, sequence: np.ndarray) -> "Queries":
        """Ask for the sums at any times."""
        times = times - table.latency
        return cls(table.positions_before(times, sequence), times, sequence)

    @classmethod
    def at_events(cls, table: EventTable, event: Int[np.ndarray, "..."]) -> "Queries":
        """Ask for the sums at some positions in the table, of which −1 is padding."""
        columns = (*table.looking_back(), np.append(table.sequence, np.int64(0)))
        return cls._make(column[event.ravel()] for column in columns)

    @classmethod
    def at_borders(cls, table: EventTable) -> "Queries":
        """Ask for the sums at each window's end, and then at each one's start."""
        each = np.tile(np.arange(len(table.starts)), 2)
        return cls.at(table, np.append(table.ends, table.starts), each)


class LagRule(NamedTuple):
    """Σ f(lag) = Σ f(near) + Σ far·f(nodes), for each source and query. A lag of 0 is no event."""

    near: Float[Any, "... rank queries"]
    far: Float[Any, "... node queries"]


class WindowRule(NamedTuple):
    """The rule for Σ f(age at the window's end) − Σ f(age at its start), over all the windows."""

    count: Float[Any, " source"]  # of its events
    near: Float[Any, "source ages"]
    sign: Float[Any, "source ages"]
    far: Float[Any, "source node"]
    nodes: Float[Any, " node"]
    weights: Float[Any, " node"]  # under which the nodes integrate a function
    span: Float[Any, " 2"]  # of that integral
    step: Float[Any, ""]  # of the grid that the times lie on, or 0


def doubling_borders(shortest: float, longest: float) -> Float[np.ndarray, " intervals+1"]:
    """Return powers of two that span the lags. There is an odd number, to share compilations."""
    top = int(np.floor(np.log2(longest))) + 1
    count = min(top - int(np.floor(np.log2(max(shortest, longest * 1e-20)))), _MOST_INTERVALS)
    return 2.0 ** np.arange(top - count - -count % 2, top + 1)


def _moments(
    times: Float[np.ndarray, " events"],
    weights: Any,
    queries: np.ndarray,
    rows: np.ndarray,
    low: float,
    high: float,
) -> Float[np.ndarray, "power queries"]:
    """Return Σ x^power over each query's `rows`, where x maps lags in [low, high] to [−1, 1].

    Time is cut into cells a little longer than the interval, so a query's events lie in two of
    them. Running sums of powers within a cell stay small, and are then shifted to the query.
    """
    width = 1.001 * (high - low)
    cell = np.floor(times / width)
    powers = np.vander(1.001 * (1 - 2 * (times / width - cell)), _NUM_NODES, increasing=True)
    running = np.pad(np.cumsum(powers * weights, axis=0), [(1, 0), (0, 0)]).T.copy()
    middle = np.minimum(np.searchsorted(cell, cell[rows[0]], side="right"), rows[1])
    total = np.zeros((_NUM_NODES, len(queries)))
    for first, stop in ((rows[0], middle), (middle, rows[1])):
        sums = running.take(stop, axis=1) - running.take(first, axis=1)
        centre = (cell.take(first, mode="clip") + 0.5) * width
        shift = np.where(stop > first, 2 * (queries - centre - low) / (high - low) - 1, 0)
        for power in range(1, _NUM_NODES):  # the binomial theorem, by Pascal's triangle
            sums[power:] += shift * sums[power - 1 : -1]
        total += sums
    return total


def lag_rule(
    table: EventTable,
    queries: Queries,
    borders_of: Borders = doubling_borders,
    basis: Callable[[np.ndarray], Float[np.ndarray, "lags basis"]] | None = None,
) -> tuple[LagRule, Float[np.ndarray, " node"]]:
    """Return the rule for each source and query, and its nodes.

    Given a `basis` of functions that are polynomials between the borders, the rule's `far` holds
    their exact sums instead, and `near` is empty. So it is for events that have weights, which
    must be the same for all targets.
    """
    (before, times, sequence) = queries
    exact = NUM_EXACT * (not basis and table.weights is None)
    by_type = SortedEvents(table)
    ranks = np.arange(1, exact + 2)[:, None]
    origins = table.starts.copy()
    np.minimum.at(origins, table.sequence, table.times)
    offsets = np.cumsum(table.ends - origins) - table.ends  # which lay the sequences end to end
    near = np.zeros((table.num_types, len(ranks), len(times)))
    older = []
    for source, own in enumerate(np.split(by_type.order, by_type.offsets[1:-1])):
        first = np.searchsorted(table.sequence[own], sequence)
        stop = np.maximum(np.searchsorted(own, before), first)
        lags = times - np.append(table.times[own], 0).take(stop - ranks, mode="clip")
        near[source] = np.where(stop - ranks >= first, lags, 0)
        older.append((own, first, np.maximum(stop - exact, first)))
    longest = float(np.max(times - origins[sequence], initial=0)) or 1.0
    borders = borders_of(near[:, -1][near[:, -1] > 0].min(initial=longest), longest)
    nodes = borders[:-1, None] + np.diff(borders)[:, None] * (1 + _NODES) / 2
    functions = basis(nodes.ravel()) if basis else np.eye(nodes.size)
    weights = functions.reshape(*nodes.shape, -1).mT @ _FROM_MOMENTS
    far = np.zeros((table.num_types, functions.shape[1], len(times)))
    for source, (own, first, stop) in enumerate(older):
        events = table.times[own] + offsets[table.sequence[own]]
        at = times + offsets[sequence]
        factors = 1 if table.weights is None else table.weights[own, :1]
        for (low, high), weight in zip(pairwise(borders), weights, strict=True):
            start = np.clip(np.searchsorted(events, at - high, side="right"), first, stop)
            if len(some := np.flatnonzero(start < stop)):
                moments = _moments(
                    events, factors, at[some], np.stack([start, stop])[:, some], low, high
                )
                for row in np.flatnonzero(weight.any(axis=1)):
                    far[source, row, some] += weight[row] @ moments
            stop = start
    return LagRule(near[:, :-1], far), nodes.ravel()


def across_windows(values: Float[np.ndarray, "... borders"]) -> Float[np.ndarray, "..."]:
    """Add up the values at the windows' ends, less those at their starts."""
    return values @ np.repeat([1.0, -1.0], values.shape[-1] // 2)


def grid_step(waits: Float[np.ndarray, " waits"], tolerance: float = 0.01) -> float:
    """Return the step to which some inter-event times look rounded, or 0."""
    if np.count_nonzero(waits) < _LEAST_ROUNDED:
        return 0.0
    step = waits[waits > 0].min()
    on_grid = np.mean(np.abs(waits / step - np.round(waits / step)) < tolerance) > 0.9
    return float(step * on_grid)


def event_rules(table: EventTable, event: Int[np.ndarray, "..."]) -> tuple[LagRule, WindowRule]:
    """Return the rule at some events, [source, node or rank, ...], and that for the windows."""
    queries = map(np.append, Queries.at_events(table, event), Queries.at_borders(table))
    rule, nodes = lag_rule(table, Queries._make(queries))
    ages = rule.near[..., event.size :]
    sign = np.repeat([1.0, -1.0], len(table.starts))
    size = bucket(int(np.count_nonzero(ages, axis=(1, 2)).max()), 2 * NUM_EXACT)
    near, signs = (
        np.stack([pad(x[own > 0], size) for x, own in zip(values, ages, strict=True)])
        for values in (ages, np.broadcast_to(sign, ages.shape))
    )
    at_events = (x[..., : event.size].reshape(*x.shape[:2], *event.shape) for x in rule)
    by_interval = nodes.reshape(-1, _NUM_NODES)
    middle = by_interval.mean(axis=1)
    half = (by_interval[:, 0] - by_interval[:, -1]) / 2 / _NODES[0]
    integral = (
        np.outer(half, _FEJER).ravel(),
        np.array([middle[0] - half[0], middle[-1] + half[-1]]),
    )
    count = np.bincount(
        table.types, None if table.weights is None else table.weights[:, 0], table.num_types
    )
    far = rule.far[..., event.size :]
    windows = WindowRule(
        1.0 * count,
        near,
        signs,
        across_windows(far),
        nodes,
        *integral,
        np.float64(grid_step(np.diff(table.times)[np.diff(table.sequence) == 0])),
    )
    return LagRule._make(at_events), windows
