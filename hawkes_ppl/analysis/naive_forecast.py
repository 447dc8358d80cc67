"""The forecast that needs no model: the latest counts come again."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from hawkes_ppl.events import Events
from hawkes_ppl.events.rows import tally

_MOST_PERIODS = 200  # of the past, from which the errors are taken
_POISSON_SQUARE = 0.5  # the mean square of the difference between the roots of two Poisson counts
_HOURS = 24
_WEEK = 7


def counts_between(
    events: Events, edges: Float[np.ndarray, " bin+1"]
) -> Float[np.ndarray, "bin type"]:
    """Count a window's events in bins that are closed at their ends. NaN marks a bin with a gap."""
    rows = events._rows
    num_bins = len(edges) - 1
    num_types = len(events.labels)
    if rows.resolution is None:
        bins = edges.searchsorted(rows.times) - 1
    else:
        middles = rows.times + rows.resolution / 2
        bins = np.where(middles < edges[-1], edges.searchsorted(middles) - 1, num_bins)
    is_inside = (bins >= 0) & (bins < num_bins)
    cells = (bins * num_types + rows.types)[is_inside]
    multiplicity = None if rows.multiplicity is None else rows.multiplicity[is_inside]
    counts = tally(cells, multiplicity, num_bins * num_types).reshape(num_bins, -1).astype(float)
    for kind, low, high in events._gaps.rows():
        counts[(edges[:-1] < high) & (edges[1:] > low), kind] = np.nan
    return counts


def period_of(events: Events, edges: Float[np.ndarray, " bin+1"]) -> int:
    """Return the bins that are repeated: a week of days, a day of hours, or else the horizon's."""
    if events.unit is None:
        return len(edges) - 1
    hours = events._clock.durations(np.diff(edges)[:1])[0].total_seconds() / 3600
    if abs(hours - _HOURS) <= 1:  # summer time makes a day an hour longer or shorter
        return _WEEK
    return _HOURS if np.isclose(hours, 1) else len(edges) - 1


def past_edges(
    past: Events, edges: Float[np.ndarray, " bin+1"], count: int
) -> Float[np.ndarray, " past_bin+1"]:
    """Return the borders of up to `count` bins like these, with which the past ends."""
    width = edges[1] - edges[0]
    if past._grid is not None:
        own = past._edges()
        bins_in_one = max(round(width / (own[-1] - own[-2])), 1)
        if np.isclose(bins_in_one * (own[-1] - own[-2]), width, rtol=0.15):
            return own[::-bins_in_one][: count + 1][::-1]
    fitting = int((past.end - past.start) / width * (1 + 1e-9))
    return past.end - width * np.arange(min(count, fitting), -1, -1)


def naive_paths(
    past: Events, edges: Float[np.ndarray, " bin+1"], num_paths: int
) -> Int[np.ndarray, "path bin type"] | None:
    """Repeat the last period's counts, with the errors that doing so had in the past.

    The root of a count is normal, around the root of the repeated one, with the mean square of the
    past errors at the same lead. The paths are its quantiles, so their median is the repeated
    count. It is None where the past is shorter than one bin.
    """
    period = period_of(past, edges)
    borders = past_edges(past, edges, _MOST_PERIODS * period)
    if len(borders) < 2:
        return None
    counts = counts_between(past, borders)
    period = min(period, len(counts))
    usual = np.nansum(counts, axis=0) / np.maximum(np.isfinite(counts).sum(axis=0), 1)
    roots = np.sqrt(counts)
    latest = np.where(np.isnan(roots), np.sqrt(usual), roots)[-period:]
    periods_ahead, phase = np.divmod(np.arange(len(edges) - 1), period)

    def spread(lead: int) -> Float[np.ndarray, " type"]:
        squares = np.square(roots[lead:] - roots[:-lead])
        total = np.nansum(squares, axis=0) + _POISSON_SQUARE
        return np.sqrt(total / (np.isfinite(squares).sum(axis=0) + 1))

    spreads = np.array([spread(period * (ahead + 1)) for ahead in range(periods_ahead[-1] + 1)])
    normal = ndtri((np.arange(num_paths) + 0.5) / num_paths)[:, None, None]
    drawn = np.maximum(latest[phase] + normal * spreads[periods_ahead], 0)
    return np.rint(np.square(drawn)).astype(np.int64)
