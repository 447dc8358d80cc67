"""Sums of any function of the lag over the earlier events, in time linear in the events.

For each query time and source, the sum is a quadrature rule that is built once, in NumPy. The
latest events enter one by one, with their exact lags. Older ones fall into intervals of lags that
double in length. On each interval the function is replaced by the polynomial through its values at
Chebyshev nodes, so those events enter only through one weight for each node. No event is dropped.
"""

from collections.abc import Callable
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.numerics.event_index import EventTable, SortedEvents
from hawkes_ppl.numerics.padding import bucket, pad

NUM_EXACT = 16  # of each source's latest events
_NUM_NODES = 10  # in each interval
_MOST_INTERVALS = 44
_LEAST_ROUNDED = 30  # inter-event times, from which a grid is no coincidence
_LEAST_SHARE_ON_GRID = 0.9  # of the inter-event times
_LEAST_RELATIVE_LAG = 1e-20  # of the longest
_CELL_EXCESS = 1.001  # a cell's length over an interval's, so that rounding cannot span three cells

# Chebyshev's nodes on [−1, 1], and the map from the sums of x^0, x^1, ... to the nodes' weights.
_NODES = np.cos(np.pi * (np.arange(_NUM_NODES) + 0.5) / _NUM_NODES)
_FROM_MOMENTS = np.linalg.inv(np.vander(_NODES, increasing=True)).T
# Fejér's weights, from the integrals of the powers over [−1, 1].
_FEJER = _FROM_MOMENTS @ [2 / (k + 1) if k % 2 == 0 else 0.0 for k in range(_NUM_NODES)]

Borders = Callable[[float, float], Float[np.ndarray, " intervals+1"]]


def _num_columns(table: EventTable) -> int:
    """Return how many targets have weights of their own, or 1 if they share them."""
    return 1 if table.weights is None else table.weights.shape[1]


class Queries(NamedTuple):
    """The times at which sums are wanted, each over the table's events before a position.

    The events count with their weights for the query's `target`.
    """

    before: Int[np.ndarray, " queries"]
    times: Float[np.ndarray, " queries"]
    sequence: Int[np.ndarray, " queries"]
    target: Int[np.ndarray, " queries"]

    @classmethod
    def at(
        cls,
        table: EventTable,
        times: Float[np.ndarray, " queries"],
        sequence: Int[np.ndarray, " queries"],
        target: Int[np.ndarray, " queries"] | int = 0,
    ) -> "Queries":
        """Ask for the sums at any times."""
        times = times - table.latency
        before = table.positions_before(times, sequence)
        return cls(before, times, sequence, np.broadcast_to(target, times.shape))

    @classmethod
    def at_events(cls, table: EventTable, event: Int[np.ndarray, "..."]) -> "Queries":
        """Ask for the sums at some positions in the table, of which −1 is padding."""
        before, times = table.looking_back()
        sequence = np.append(table.sequence, np.int64(0))
        target = np.append(table.targets, np.int64(0))
        # An origin precedes the events at its own time, but the rule has no lag of 0.
        if np.any(target >= table.num_targets):
            before = np.minimum(before, table.positions_before(times, sequence))
        return cls._make(column[event.ravel()] for column in (before, times, sequence, target))

    @classmethod
    def at_borders(cls, table: EventTable) -> "Queries":
        """Ask for the sums at the windows' ends and then starts, in each column of weights."""
        num_columns = _num_columns(table)
        times = np.tile(np.append(table.ends, table.starts), num_columns)
        sequence = np.tile(np.arange(len(table.starts)), 2 * num_columns)
        target = np.repeat(np.arange(num_columns), 2 * len(table.starts))
        return cls.at(table, times, sequence, target)


class LagRule(NamedTuple):
    """Σ f(lag) = Σ f(near) + Σ far·f(nodes), for each source and query. A lag of 0 is no event."""

    near: Float[Any, "... rank queries"]
    far: Float[Any, "... node queries"]


class WindowRule(NamedTuple):
    """The rule for Σ f(age at the window's end) − Σ f(age at its start), over all the windows.

    It has an axis of targets if those weight the events differently.
    """

    count: Float[Any, "*target source"]  # of its events
    near: Float[Any, "source ages"]
    sign: Float[Any, "source ages"]
    far: Float[Any, "*target source node"]
    nodes: Float[Any, " node"]
    weights: Float[Any, " node"]  # under which the nodes integrate a function
    span: Float[Any, " 2"]  # of that integral
    step: Float[Any, ""]  # of the grid that the times lie on, or 0


def doubling_borders(shortest: float, longest: float) -> Float[np.ndarray, " intervals+1"]:
    """Return powers of two that span the lags. There is an odd number, to share compilations."""
    top = int(np.floor(np.log2(longest))) + 1
    bottom = int(np.floor(np.log2(max(shortest, longest * _LEAST_RELATIVE_LAG))))
    num_intervals = min(top - bottom, _MOST_INTERVALS)
    num_intervals += num_intervals % 2
    return 2.0 ** np.arange(top - num_intervals, top + 1)


def _moments(
    times: Float[np.ndarray, " events"],
    weights: Float[np.ndarray, "events 1"] | int,
    queries: Float[np.ndarray, " queries"],
    first_row: Int[np.ndarray, " queries"],
    stop_row: Int[np.ndarray, " queries"],
    low: float,
    high: float,
) -> Float[np.ndarray, "power queries"]:
    """Return Σ x^power over each query's rows, where x maps lags in [low, high] to [−1, 1].

    Time is cut into cells a little longer than the interval, so a query's events lie in two of
    them. Running sums of powers within a cell stay small, and are then shifted to the query.
    """
    width = _CELL_EXCESS * (high - low)
    cell = np.floor(times / width)
    powers = np.vander(_CELL_EXCESS * (1 - 2 * (times / width - cell)), _NUM_NODES, increasing=True)
    running = np.pad(np.cumsum(powers * weights, axis=0), [(1, 0), (0, 0)]).T.copy()
    middle = np.minimum(np.searchsorted(cell, cell[first_row], side="right"), stop_row)
    total = np.zeros((_NUM_NODES, len(queries)))
    for first, stop in ((first_row, middle), (middle, stop_row)):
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
    their exact sums instead, and `near` is empty. `near` is also empty if the events have weights.
    """
    times = queries.times
    sequence = queries.sequence
    num_exact = NUM_EXACT if basis is None and table.weights is None else 0
    by_type = SortedEvents(table)
    ranks = np.arange(1, num_exact + 2)[:, None]
    origins = table.starts.copy()
    np.minimum.at(origins, table.sequence, table.times)
    offsets = np.cumsum(table.ends - origins) - table.ends  # which lay the sequences end to end
    near = np.zeros((table.num_types, len(ranks), len(times)))
    older = []
    for source, positions in enumerate(np.split(by_type.order, by_type.offsets[1:-1])):
        first = np.searchsorted(table.sequence[positions], sequence)
        stop = np.maximum(np.searchsorted(positions, queries.before), first)
        lags = times - np.append(table.times[positions], 0).take(stop - ranks, mode="clip")
        near[source] = np.where(stop - ranks >= first, lags, 0)
        older.append((positions, first, np.maximum(stop - num_exact, first)))
    longest = float(np.max(times - origins[sequence], initial=0)) or 1.0
    newest_inexact = near[:, -1]
    shortest = newest_inexact[newest_inexact > 0].min(initial=longest)
    borders = borders_of(shortest, longest)
    nodes = borders[:-1, None] + np.diff(borders)[:, None] * (1 + _NODES) / 2
    functions = basis(nodes.ravel()) if basis else np.eye(nodes.size)
    weights = functions.reshape(*nodes.shape, -1).mT @ _FROM_MOMENTS
    far = np.zeros((table.num_types, functions.shape[1], len(times)))
    num_columns = _num_columns(table)
    for source, column in product(range(table.num_types), range(num_columns)):
        positions, first, stop = older[source]
        uses_column = queries.target % num_columns == column
        event_times = table.times[positions] + offsets[table.sequence[positions]]
        query_times = times + offsets[sequence]
        factors = 1 if table.weights is None else table.weights[positions, column, None]
        for (low, high), weight in zip(pairwise(borders), weights, strict=True):
            start = np.searchsorted(event_times, query_times - high, side="right")
            start = np.clip(start, first, stop)
            occupied = np.flatnonzero(uses_column & (start < stop))
            if len(occupied):
                moments = _moments(
                    event_times,
                    factors,
                    query_times[occupied],
                    start[occupied],
                    stop[occupied],
                    low,
                    high,
                )
                for row in np.flatnonzero(weight.any(axis=1)):
                    far[source, row, occupied] += weight[row] @ moments
            stop = start
    return LagRule(near[:, :-1], far), nodes.ravel()


def across_windows(
    values: Float[np.ndarray, "source node borders"], table: EventTable
) -> Float[np.ndarray, "#target source node"]:
    """Add up the values of `Queries.at_borders` at the windows' ends, less those at the starts."""
    sign = np.repeat([1.0, -1.0], len(table.starts))
    return np.stack([of_column @ sign for of_column in np.split(values, _num_columns(table), -1)])


def grid_step(waits: Float[np.ndarray, " waits"], tolerance: float = 0.01) -> float:
    """Return the step to which some inter-event times look rounded, or 0."""
    if np.count_nonzero(waits) < _LEAST_ROUNDED:
        return 0.0
    step = waits[waits > 0].min()
    on_grid = np.abs(waits / step - np.round(waits / step)) < tolerance
    return float(step) if np.mean(on_grid) > _LEAST_SHARE_ON_GRID else 0.0


def event_rules(table: EventTable, event: Int[np.ndarray, "..."]) -> tuple[LagRule, WindowRule]:
    """Return the rule at some events, [source, node or rank, ...], and that for the windows."""
    queries = map(np.append, Queries.at_events(table, event), Queries.at_borders(table))
    rule, nodes = lag_rule(table, Queries._make(queries))
    ages = rule.near[..., event.size :]
    sign = np.tile(np.repeat([1.0, -1.0], len(table.starts)), _num_columns(table))
    size = bucket(int(np.count_nonzero(ages, axis=(1, 2)).max()), 2 * NUM_EXACT)

    def without_gaps(values: Float[np.ndarray, "source rank borders"]) -> np.ndarray:
        """Keep each source's entries where there is an event, and pad them to one size."""
        by_source = zip(values, ages, strict=True)
        return np.stack([pad(entries[age > 0], size) for entries, age in by_source])

    def at_events(values: Float[np.ndarray, "source rank queries"]) -> np.ndarray:
        return values[..., : event.size].reshape(*values.shape[:2], *event.shape)

    by_interval = nodes.reshape(-1, _NUM_NODES)
    middle = by_interval.mean(axis=1)
    half_width = (by_interval[:, 0] - by_interval[:, -1]) / 2 / _NODES[0]
    columns = [None] if table.weights is None else table.weights.T
    count = np.array([np.bincount(table.types, row, table.num_types) for row in columns], float)
    far = across_windows(rule.far[..., event.size :], table)
    if len(columns) == 1:
        (count,) = count
        (far,) = far
    waits = np.diff(table.times)[np.diff(table.sequence) == 0]
    windows = WindowRule(
        count=count,
        near=without_gaps(ages),
        sign=without_gaps(np.broadcast_to(sign, ages.shape)),
        far=far,
        nodes=nodes,
        weights=np.outer(half_width, _FEJER).ravel(),
        span=np.array([middle[0] - half_width[0], middle[-1] + half_width[-1]]),
        step=np.float64(grid_step(waits)),
    )
    return LagRule(at_events(rule.near), at_events(rule.far)), windows
