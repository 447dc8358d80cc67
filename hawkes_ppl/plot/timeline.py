"""Plots over the observed time. Their cost does not grow with the events that share a pixel."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from hawkes_ppl.errors import check_count
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.labels import label_index
from hawkes_ppl.events.rows import tally
from hawkes_ppl.plot import style
from hawkes_ppl.plot.counts import observed
from hawkes_ppl.plot.style import Axes
from hawkes_ppl.results.fitted_model import FittedModel
from hawkes_ppl.results.imputation import Imputation

_PIXELS = 1500
_MOST_ROWS = 30
_MOST_TICKS = 2000
_BASELINE_TIMES = 1000
_BAND_WORK = 20_000_000  # events × types × draws
_LEAST_DRAWS = 20  # of a band
_MOST_DRAWS = 100
_CROWD = 10  # events, the time of which measures how crowded the next one is


def _ticks(
    ax: Axes,
    events: Events,
    times: np.ndarray,
    span: style.Span,
    low: float,
    high: float,
    **look: Any,
) -> None:
    """Draw a tick for each event or, where they crowd, a bar of their count in each pixel."""
    start, end = span
    times = times[(times >= start) & (times <= end)]
    tops: float | np.ndarray = high
    crowded = np.ptp(events.times.searchsorted(span)) > _MOST_TICKS or len(times) > _MOST_TICKS
    if crowded and len(times) and end > start:
        counts, edges = np.histogram(times, _PIXELS // 2, span)
        times = (edges[1:] + edges[:-1])[counts > 0] / 2
        tops = low + (high - low) * np.maximum(counts[counts > 0] / counts.max(), 0.08)
    if len(times):
        ax.vlines(style.positions(events, times), low, tops, lw=0.8, **look)


def _gaps(ax: Axes, events: Events, kind: int, low: float, high: float) -> None:
    """Shade one type's gaps, between the heights `low` and `high`."""
    gaps = events._gaps
    starts = style.positions(events, gaps.low[gaps.type == kind])
    stops = style.positions(events, gaps.high[gaps.type == kind])
    if len(starts):
        bars = list(zip(starts, stops - starts, strict=True))
        ax.broken_barh(bars, (low, high - low), color=style.LIGHT_GREY, zorder=0)


def _rows(ax: Axes, labels: list[Hashable]) -> None:
    """Label the rows, from the top down."""
    ax.set_yticks(
        range(len(labels)), [] if labels == [0] else [style.text(label) for label in labels]
    )
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)


def events(
    events: Events,
    *,
    types: Iterable[Hashable] | None = None,
    start: Any = None,
    end: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a row of ticks for each type, by default the 30 busiest. Gaps are grey.

    Times that are rounded to a grid are shown as the count in each bin.
    """
    events = style.one_sequence(events)
    counts = tally(events._rows.types, events._rows.multiplicity, len(events.labels))
    span = style.window(events, start, end)
    if events._grid:
        return observed(
            style.axes(ax),
            events,
            style.choose(events.labels, counts, types, style.MOST_BANDS),
            span,
        )
    shown = style.choose(events.labels, counts, types, _MOST_ROWS)
    ax = style.axes(ax, (9, 1.3 + 0.25 * len(shown)))
    for row, kind in enumerate(shown):
        times = events.times[events.types == kind]
        _ticks(ax, events, times, span, row + 0.4, row - 0.4, color=style.colour(row))
        _gaps(ax, events, kind, row - 0.45, row + 0.45)
    _rows(ax, [events.labels[kind] for kind in shown])
    style.note_rest(
        ax, len(shown), len(events.labels), "types" if events.sources is None else "sources"
    )
    style.time_axis(ax, events, *span)
    return ax


def _grid(events: Events, span: style.Span) -> Float[np.ndarray, " at"]:
    """Return even times, and both sides of each event, or of each pixel's most crowded one."""
    low, high = span
    even = np.linspace(low, high, _PIXELS // 2)
    inside = events.times[(events.times >= low) & (events.times < high)]
    if len(inside) > _PIXELS:
        lead = pd.Series(inside - np.append(np.full(_CROWD, low - (high - low)), inside[:-_CROWD]))
        inside = inside[lead.groupby(np.searchsorted(even, inside)).idxmin().to_numpy()]
    return np.unique(np.concatenate([even, inside, inside + (high - low) * 1e-7]).clip(low, high))


def intensity(
    fit: FittedModel,
    events: Events | None = None,
    *,
    types: Iterable[Hashable] | None = None,
    start: Any = None,
    end: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot the conditional intensities with their bands, above the events.

    It shows `types`, or on a graph those edges; by default the four busiest. The scale is
    logarithmic where the peaks dwarf the rest.
    """
    model, _, sequences = fit._align(style.one_sequence(fit.events if events is None else events))
    processes, names = model._counting_processes(sequences)
    events = sequences.items[0]
    processes = processes[sequences.scored]
    span = style.window(events, start, end)
    shown = style.choose(
        names, np.bincount(processes, minlength=len(names)), types, style.MOST_BANDS
    )
    options: dict[str, Any] = {} if events.sources is None else {"edges": names[shown].tolist()}
    work = max(len(sequences.times) * (1 if options else len(names)), 1)
    at = _grid(events, span)
    num_draws = int(np.clip(_BAND_WORK // work, _LEAST_DRAWS, _MOST_DRAWS))
    table = fit.intensity(at, events=events, level=level, num_draws=num_draws, **options)
    values = table.to_numpy().reshape(len(at), -1, table.shape[1])
    values = values if options else values[:, shown]
    places = style.positions(events, at)

    ax = style.axes(ax)
    for row, process in enumerate(shown):
        look: dict[str, Any] = {"color": style.colour(row)}
        ax.plot(places, values[:, row, 0], lw=0.9, label=style.text(names[process]), **look)
        if values.shape[2] > 1:
            ax.fill_between(places, *values[:, row, 1:].T, alpha=0.3, lw=0, **look)
        low = 0.01 + 0.04 * (len(shown) - 1 - row)
        look["transform"] = ax.get_xaxis_transform()
        _ticks(ax, events, events.times[processes == process], span, low, low + 0.033, **look)
    _scale(ax, values, 0.03 + 0.04 * len(shown))
    ax.set_ylabel(f"intensity, {style.per(events)}")
    style.time_axis(ax, events, *span)
    style.note_rest(ax, len(shown), len(names), "edges" if options else "types")
    style.legend(ax)
    return ax


def baseline(
    fit: FittedModel,
    events: Events | None = None,
    *,
    types: Iterable[Hashable] | None = None,
    start: Any = None,
    end: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot `fit.baseline` with its bands, for `types`; by default the four busiest."""
    events = fit._sequences.items[0] if events is None else style.one_sequence(events)
    span = style.window(events, start, end)
    counts = fit._sequences.counts
    at = np.linspace(span[0], span[1], _BASELINE_TIMES)
    table = fit.baseline(at, events=events, level=level)
    names = label_index(fit._sequences.labels)
    values = table.to_numpy().reshape(len(at), len(names), -1)
    places = style.positions(events, at)
    ax = style.axes(ax)
    shown = style.choose(names, counts, types, style.MOST_BANDS)
    for row, kind in enumerate(shown):
        colour = style.colour(row)
        ax.plot(places, values[:, kind, 0], lw=1.1, color=colour, label=style.text(names[kind]))
        if values.shape[2] > 1:
            ax.fill_between(places, *values[:, kind, 1:].T, color=colour, alpha=0.25, lw=0)
    ax.set_ylim(bottom=0)
    ax.set_ylabel(f"baseline, {style.per(events)}")
    style.time_axis(ax, events, *span)
    style.note_rest(ax, len(shown), len(names), "types")
    style.legend(ax)
    return ax


def _scale(ax: Axes, values: np.ndarray, margin: float) -> None:
    """Set limits that leave a fraction of the height free below the curves."""
    lowest = values[..., 0].min()
    highest = values.max() * 1.05
    if lowest > 0 and highest > 30 * np.median(values[..., 0]):
        lowest = max(values.min(), lowest / 3)
        ax.set_yscale("log")
        ax.set_ylim(lowest * (lowest / highest) ** (margin / (1 - margin)), highest)
    elif highest > 0:
        ax.set_yticks([tick for tick in ax.get_yticks() if tick >= 0])
        ax.set_ylim(-highest * margin / (1 - margin), highest)


def states(events: Events, *, start: Any = None, end: Any = None, ax: Axes | None = None) -> Axes:
    """Plot a row for each state, filled by the fraction of each moment that is spent in it."""
    events = style.one_sequence(events)
    if events.states is None:
        raise ValueError("These events have no states. Read them with state=, or pass states=.")
    span = style.window(events, start, end)
    labels = list(events.state_labels)
    ax = style.axes(ax, (9, 1.3 + 0.35 * min(len(labels), _MOST_ROWS)))
    edges = np.linspace(*span, _PIXELS)
    knots = np.r_[events.start, events.times, events.end]
    during = np.append(events.initial_state or 0, events.states)
    lengths = np.bincount(during, np.diff(knots), len(labels))
    shown = style.choose(labels, lengths, None, _MOST_ROWS)
    for row, state in enumerate(shown):
        spent = np.append(0, np.cumsum(np.diff(knots) * (during == state)))
        share = np.diff(np.interp(edges, knots, spent), append=np.nan) / (edges[1] - edges[0] or 1)
        bottom = row + 0.4
        places = style.positions(events, edges)
        ax.fill_between(
            places, bottom, bottom - 0.8 * share, step="post", lw=0, color=style.colour(row)
        )
    _rows(ax, [labels[state] for state in shown])
    ax.set_ylabel("state")
    style.time_axis(ax, events, *span)
    return ax


def imputation(
    imputation: Imputation,
    *,
    num_draws: int = 8,
    sequence: int = 0,
    types: Iterable[Hashable] | None = None,
    start: Any = None,
    end: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the observed events in black and, in the grey gaps, a line of ticks for each draw."""
    seen = Sequences(imputation._observed).items[sequence]
    count = check_count("num_draws", num_draws)
    # A systematic sample of the draws, by their weights.
    picked = np.cumsum(imputation.weights).searchsorted((np.arange(count) + 0.5) / count)
    drawn = [Sequences(imputation.events(draw)).items[sequence] for draw in picked]
    labels = imputation.labels
    span = style.window(seen, start, end)
    shown = style.choose(labels, imputation.counts.sum(axis=0), types, 12)
    ax = style.axes(ax, (9, 1.3 + 0.7 * len(shown)))
    levels = np.linspace(-0.42, 0.42, count + 1)
    for row, kind in enumerate(shown):
        _ticks(ax, seen, seen.times[seen.types == kind], span, row + 0.3, row - 0.3, color="k")
        _gaps(ax, seen, kind, row - 0.45, row + 0.45)
        if kind >= len(seen.labels):  # a hidden type
            ax.axhspan(row - 0.45, row + 0.45, color=style.LIGHT_GREY, zorder=0)
        for completed, top, bottom in zip(drawn, levels, levels[1:], strict=False):
            times = completed.times[completed.types == kind]
            top = top + 0.15 * (bottom - top)
            _ticks(ax, seen, times, span, row + bottom, row + top, color=style.colour(row % 6))
    _rows(ax, [labels[kind] for kind in shown])
    title = f"observed events in black; {count} draws in the gaps"
    ax.set_title(title, loc="left", fontsize="medium")
    style.note_rest(ax, len(shown), len(labels), "types")
    style.time_axis(ax, seen, *span)
    return ax
