"""Plots of the counts in bins, which take the place of ticks where times lie on a grid."""

import numpy as np

from hawkes_ppl.analysis.forecast import Forecast
from hawkes_ppl.events.events import Events
from hawkes_ppl.plot import style
from hawkes_ppl.plot.style import Axes


def observed(ax: Axes, events: Events, shown: list[int], span: style.Span) -> Axes:
    """Draw some types' counts as steps. A gap leaves a break."""
    edges = events._edges()
    low, high = span
    visible = (edges[1:] > low) & (edges[:-1] < high)
    counts = np.where(visible[:, None], events._counts(), np.nan)
    places = style.positions(events, np.repeat(edges, 2)[1:-1])
    for line, kind in enumerate(shown):
        label = style.text(events.labels[kind])
        steps = np.repeat(counts[:, kind], 2)
        ax.plot(places, steps, color=style.colour(line), lw=0.8, label=label)
    ax.set_ylabel("events in each bin")
    style.time_axis(ax, events, low, high)
    style.note_rest(ax, len(shown), len(events.labels), "types")
    style.legend(ax)
    return ax


def ahead(ax: Axes, forecast: Forecast, shown: list[int]) -> Axes:
    """Draw the latest counts, and then the median and the middle 50% and 90% of each coming one."""
    past = forecast.history._with_history()
    edges = forecast._edges
    places = style.positions(past, np.repeat(edges, 2)[1:-1])
    for line, kind in enumerate(shown):
        quantiles = style.fan_quantiles(forecast.binned[:, :, kind])
        style.fan(ax, places, np.repeat(quantiles, 2, axis=1), style.colour(line))
    ax.axvline(places[0], color=style.GREY, lw=0.8)
    ax.set_title("median, 50% and 90%", loc="left", fontsize="medium")
    two_horizons_back = 3 * edges[0] - 2 * edges[-1]
    return observed(ax, past, shown, (max(past.start, two_horizons_back), edges[-1]))
