"""The forecast that needs no model: the latest counts come again."""

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.events import Events
from hawkes_ppl.events.rows import tally

_MOST_PERIODS = 200  # of the past, from which the errors are taken
_POISSON_ERROR = 1.4  # the 95% quantile of the distance between the roots of two Poisson counts
_BEYOND = 1.5  # the largest error that may come, over the largest so far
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
        data_edges = past._edges()
        data_width = data_edges[-1] - data_edges[-2]
        bins_in_one = max(round(width / data_width), 1)
        if np.isclose(bins_in_one * data_width, width, rtol=0.15):
            return data_edges[::-bins_in_one][: count + 1][::-1]
    fitting = int((past.end - past.start) / width * (1 + 1e-9))
    return past.end - width * np.arange(min(count, fitting), -1, -1)


def _symmetric_quantiles(
    sizes: Float[np.ndarray, " past_bin"], shares: Float[np.ndarray, " path"]
) -> Float[np.ndarray, " path"]:
    """Return the errors below which a share of the past ones lay, with that share's sign."""
    seen = np.sort(sizes[np.isfinite(sizes)])
    known = np.r_[0, seen, max(_BEYOND * seen.max(initial=0), _POISSON_ERROR)]
    return np.sign(shares) * np.interp(np.abs(shares), np.linspace(0, 1, len(known)), known)


def naive_paths(
    past: Events, edges: Float[np.ndarray, " bin+1"], num_paths: int
) -> Int[np.ndarray, "path bin type"] | None:
    """Repeat the last period's counts, with the errors that doing so had in the past.

    The root of a count is that of the repeated one, plus or minus a past error of roots at the same
    lead. The paths are the quantiles of that, so their median is the repeated count. It is None
    where the past is shorter than one bin.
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

    shares = np.linspace(-1, 1, num_paths + 2)[1:-1]
    shares[(num_paths - 1) // 2] = 0  # the median, of an even number too

    def errors(lead: int) -> Float[np.ndarray, "path type"]:
        sizes = np.abs(roots[lead:] - roots[:-lead])
        return np.column_stack([_symmetric_quantiles(of_type, shares) for of_type in sizes.T])

    by_lead = [errors(period * (ahead + 1)) for ahead in range(periods_ahead[-1] + 1)]
    drawn = np.maximum(latest[phase] + np.stack(by_lead, axis=1)[:, periods_ahead], 0)
    return np.rint(np.square(drawn)).astype(np.int64)
