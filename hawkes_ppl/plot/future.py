"""The fan of a forecast."""

from collections.abc import Hashable, Iterable

import numpy as np

from hawkes_ppl.analysis.forecast import Forecast
from hawkes_ppl.plot import style
from hawkes_ppl.plot.counts import ahead
from hawkes_ppl.plot.style import Axes

_HISTORY_POINTS = 500


def forecast(
    forecast: Forecast, *, types: Iterable[Hashable] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the count since the forecast's start: its median, and its middle 50% and 90%.

    The line before it is the history, counted back. It shows `types`; by default the four busiest.
    A forecast in the bins of rounded times is shown bin by bin.
    """
    past = forecast.history._with_history()
    edges = forecast._edges
    shown = style.choose(forecast.labels, forecast.counts.sum(axis=0), types, style.MOST_BANDS)
    if past._grid and np.array_equal(edges, past._grid.edges(edges[0], edges[-1], past._clock)):
        return ahead(style.axes(ax), forecast, shown)
    one_horizon_back = 2 * edges[0] - edges[-1]
    before = np.linspace(max(past.start, one_horizon_back), edges[0], _HISTORY_POINTS)
    ax = style.axes(ax)
    places = style.positions(past, edges)
    for line, kind in enumerate(shown):
        colour = style.colour(line)
        times = past.times[past.types == kind]
        running = np.pad(forecast.binned[:, :, kind].cumsum(axis=1), [(0, 0), (1, 0)])
        style.fan(ax, places, style.fan_quantiles(running), colour)
        seen = times.searchsorted(before, "right") - len(times)
        label = forecast.labels[kind]
        ax.plot(style.positions(past, before), seen, color=colour, label=style.text(label))
    ax.axvline(places[0], color=style.GREY, lw=0.8)
    ax.set_ylabel("events since the forecast's start")
    stopped = f"; {forecast.exploded.sum():,} paths exploded" if forecast.exploded.any() else ""
    ax.set_title(f"median, 50% and 90%{stopped}", loc="left", fontsize="medium")
    style.time_axis(ax, past, before[0], edges[-1])
    style.note_rest(ax, len(shown), len(forecast.labels), "types")
    style.legend(ax)
    return ax
