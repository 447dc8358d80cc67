"""A backtest's forecasts over what happened, and their calibration."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from jaxtyping import Float

from hawkes_ppl.plot import style
from hawkes_ppl.plot.style import Axes
from hawkes_ppl.results.backtest import NAIVE, BacktestScores

_MOST_HEADROOM = 3  # the top of the axis, over the highest count
_LEVELS = np.linspace(0, 1, 101)


def _only(
    scores: pd.DataFrame, column: str, wanted: Iterable[Hashable] | None, most: int
) -> list[Hashable]:
    """Return the wanted values of a column; by default those with the most events."""
    totals = scores.groupby(column, sort=False)["observed"].sum()
    return [totals.index[place] for place in style.choose(list(totals.index), totals, wanted, most)]


def _places(times: pd.Series) -> np.ndarray:
    is_zoned = isinstance(times.dtype, pd.DatetimeTZDtype)
    return (times.dt.tz_convert(None) if is_zoned else times).to_numpy()


def _draw_forecasts(ax: Axes, cells: pd.DataFrame, line: int) -> None:
    """Draw each origin's bins as a band, or as a bar if each origin has only one."""
    colour = style.colour(line)
    if cells["horizon"].nunique() == 1:
        width = 6 / (1 + 2 * line)  # so that no bar hides an earlier one
        ax.vlines(
            _places(cells["until"]), cells["lower"], cells["upper"], colour, lw=width, alpha=0.3
        )
        ax.plot(_places(cells["until"]), cells["median"], "_", color=colour, ms=7)
        return
    for _, forecast in cells.groupby("origin"):
        places = _places(forecast["until"])
        interval = forecast[["lower", "upper"]].to_numpy()
        if line == 0:
            ax.fill_between(places, *interval.T, color=colour, alpha=0.2, lw=0)
        else:  # two bands would mix to grey
            ax.plot(places, interval, ":", color=colour, lw=1)
        ax.plot(places, forecast["median"], color=colour, lw=1)


def backtest(
    backtest: BacktestScores,
    *,
    model: Hashable = None,
    types: Iterable[Hashable] | None = None,
    sequence: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each origin's forecast, as its median and interval, under the counts that happened.

    It shows one `model`, by default the first, and the busiest `sequence` and two busiest `types`.
    """
    scores = backtest.scores
    (model,) = _only(scores, "model", [backtest.models[0] if model is None else model], 1)
    scores = scores[scores["model"].isin([model])]
    title = f"{style.text(model)}: median and {backtest.level:.0%}; dots are what happened"
    if "sequence" in scores:
        (sequence,) = _only(scores, "sequence", None if sequence is None else [sequence], 1)
        scores = scores[scores["sequence"].isin([sequence])]
        title += f" in {style.text(sequence)}"
    scores = scores.assign(until=scores["origin"] + scores["horizon"])
    shown = _only(scores, "type", types, 2)
    ax = style.axes(ax)
    for line, label in enumerate(shown):
        cells = scores[scores["type"].isin([label])]
        _draw_forecasts(ax, cells, line)
        dots = style.colour(line) if len(shown) > 1 else "black"
        ax.plot(
            _places(cells["until"]),
            cells["observed"],
            "o",
            color=dots,
            ms=3,
            label=style.text(label),
        )
    style.time_axis(ax, backtest._clock_of, 0, 0)
    # A forecast that explodes must not flatten what happened.
    highest = scores.loc[scores["type"].isin(shown), "observed"].max()
    ax.set_ylim(0, min(ax.get_ylim()[1], _MOST_HEADROOM * (highest + 1)))
    ax.set_ylabel("events in the bin that ends then")
    ax.set_title(title, loc="left", fontsize="medium")
    style.note_rest(ax, len(shown), scores["type"].nunique(), "types")
    style.legend(ax)
    return ax


def _shares_below(cells: pd.DataFrame) -> Float[np.ndarray, " level"]:
    """Return the share of the counts below each quantile of their forecasts.

    A count lies evenly between the probabilities of fewer events and of at most as many, which is
    the nonrandomised transform of Czado, Gneiting and Held (2009).
    """
    low = cells["probability_fewer"].to_numpy()
    width = np.maximum(cells["probability_at_most"].to_numpy() - low, 1e-12)
    low = np.minimum(low, 1 - width)
    return np.array([np.clip((level - low) / width, 0, 1).mean() for level in _LEVELS])


def calibration(backtest: BacktestScores, *, ax: Axes | None = None) -> Axes:
    """Plot how often the counts fell below each quantile of their forecasts.

    A calibrated forecast follows the diagonal. One that is too narrow is flatter in the middle, and
    one that is too high lies above.
    """
    ax = style.axes(ax, (5.6, 4.2))
    ax.plot([0, 1], [0, 1], color=style.LIGHT_GREY, lw=4)
    for line, (name, cells) in enumerate(backtest.scores.groupby("model", sort=False)):
        look = {"color": style.GREY, "ls": "--"} if name == NAIVE else {"color": style.colour(line)}
        ax.plot(_LEVELS, _shares_below(cells), label=style.text(name), **look)  # type: ignore[arg-type]
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    ax.set_xlabel("quantile of the forecast")
    ax.set_ylabel("share of the counts below it")
    style.legend(ax)
    return ax
