"""Plots of the counts in bins, which take the place of ticks where times lie on a grid."""

from typing import Any

import numpy as np

from hawkes_ppl.analysis.forecast import Forecast
from hawkes_ppl.events.events import Events
from hawkes_ppl.plot import style
from hawkes_ppl.plot.style import Axes


def observed(ax: Axes, own: Events, shown: list[int], span: tuple[float, float]) -> Axes:
    """Draw some types' counts as steps. A gap leaves a break."""
    edges = own._edges()
    visible = (edges[1:] > span[0]) & (edges[:-1] < span[1])
    counts = np.where(visible[:, None], own._counts(), np.nan)
    places = style.positions(own, np.repeat(edges, 2)[1:-1])
    for line, kind in enumerate(shown):
        look: Any = {"color": style.colour(line), "lw": 0.8, "label": style.text(own.labels[kind])}
        ax.plot(places, np.repeat(counts[:, kind], 2), **look)
    ax.set_ylabel("events in each bin")
    style.time_axis(ax, own, *span)
    style.note_rest(ax, len(shown), len(own.labels), "types")
    style.legend(ax)
    return ax


def ahead(ax: Axes, forecast: Forecast, shown: list[int]) -> Axes:
    """Draw the latest counts, and then the median and the middle 50% and 90% of each coming one."""
    past = forecast.history._with_history()
    edges = forecast._edges
    places = style.positions(past, np.repeat(edges, 2)[1:-1])
    for line, kind in enumerate(shown):
        levels = np.quantile(forecast.binned[:, :, kind], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
        fan = np.repeat(levels, 2, axis=1)
        colour = style.colour(line)
        for low, high in ((0, 4), (1, 3)):
            ax.fill_between(places, fan[low], fan[high], color=colour, alpha=0.2, lw=0)
        ax.plot(places, fan[2], "--", color=colour)
    ax.axvline(places[0], color=style.GREY, lw=0.8)
    ax.set_title("median, 50% and 90%", loc="left", fontsize="medium")
    return observed(ax, past, shown, (max(past.start, 3 * edges[0] - 2 * edges[-1]), edges[-1]))
