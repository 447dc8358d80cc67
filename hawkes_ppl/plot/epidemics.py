"""Plots of the reproduction number, and of the cases that are yet to be reported."""

from collections.abc import Hashable, Iterable

import numpy as np

from hawkes_ppl.events.labels import label_index
from hawkes_ppl.plot import style
from hawkes_ppl.plot.counts import observed
from hawkes_ppl.plot.style import Axes
from hawkes_ppl.results.fitted_model import FittedModel

_NUM_TIMES = 1000
_BINS_BEFORE = 21  # that a nowcast is shown after


def reproduction_number(
    fit: FittedModel,
    *,
    start: object = None,
    end: object = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot `fit.reproduction_number` with its band. A later `end` shows its forecast."""
    events = fit._sequences.items[0]
    span = style.window(events, start, end)
    at = np.linspace(*span, _NUM_TIMES + 1)[:-1]
    table = fit.reproduction_number(at, level=level)
    places = style.positions(events, at)
    ax = style.axes(ax)
    ax.plot(places, table["mean"], lw=1.3, color=style.colour(0))
    if fit._sampled:
        ax.fill_between(
            places, table["lower"], table["upper"], color=style.colour(0), alpha=0.25, lw=0
        )
        ax.set_title(f"mean and {level:.0%} band", loc="left", fontsize="medium")
    ax.axhline(1, color=style.GREY, lw=0.8, ls="--")
    if span[1] > events.end:
        ax.axvline(style.positions(events, events.end)[0], color=style.GREY, lw=0.8)
    ax.set_ylim(bottom=0)
    ax.set_ylabel("reproduction number")
    style.time_axis(ax, events, *span)
    return ax


def nowcast(
    fit: FittedModel,
    *,
    types: Iterable[Hashable] | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Plot the latest counts, and `fit.nowcast` as points with intervals.

    It shows `types`; by default the four busiest.
    """
    table = fit.nowcast(level=level).reset_index()
    events = fit._sequences.items[0]._with_history()
    shown = style.choose(events.labels, fit._sequences.counts, types, style.MOST_BANDS)
    edges = events._edges()
    bins = events.calendar(edges).get_indexer(table["time"])
    kinds = label_index(events.labels).get_indexer(table["type"]) if "type" in table else 0 * bins
    ax = style.axes(ax)
    for line, kind in enumerate(shown):
        rows = table[kinds == kind]
        places = style.positions(events, (edges[1:] + edges[:-1])[bins[kinds == kind]] / 2)
        ax.vlines(places, rows["lower"], rows["upper"], color=style.colour(line), alpha=0.5, lw=2)
        ax.plot(places, rows["median"], "o", ms=4, color=style.colour(line))
    title = f"reported so far, and in the end: median and {level:.0%}"
    ax.set_title(title, loc="left", fontsize="medium")
    observed(ax, events, shown, (edges[max(bins.min() - _BINS_BEFORE, 0)], edges[-1]))
    ax.set_ylim(bottom=0)
    return ax
