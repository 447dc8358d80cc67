"""Plots of how well a model fits."""

from collections.abc import Hashable, Iterable

import numpy as np

from hawkes_ppl.analysis.residuals import Residuals
from hawkes_ppl.plot import style
from hawkes_ppl.plot.style import Axes
from hawkes_ppl.results.fitted_model import FittedModel

_POINTS = 200


def _ranks(size: int) -> np.ndarray:
    """Return some ranks from 1 to `size`, with all of the last few."""
    even = np.linspace(1, size, _POINTS)
    last = size + 1 - np.geomspace(1, size, _POINTS)
    return np.unique(np.append(even, last).round().astype(int))


def residuals(
    residuals: Residuals | FittedModel,
    *,
    types: Iterable[Hashable] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a Q-Q plot of the rescaled inter-event times against the unit exponential.

    It shows `types`; by default the seven busiest. Under the right model 95% of the points lie in
    the grey band, which is drawn for the type with the fewest events. Points above it are silences
    that the model does not expect.
    """
    from scipy.stats import beta

    if isinstance(residuals, FittedModel):
        residuals = residuals.residuals()
    processes = residuals._counting_processes[residuals.tested]
    counts = np.bincount(processes, minlength=len(residuals._names))
    shown = [
        k for k in style.choose(residuals._names, counts, types, style.MOST_LINES) if counts[k]
    ]
    if not shown:
        raise ValueError("There is no event after the window's start, so nothing to plot.")
    ax = style.axes(ax, (5.8, 4.4))
    for line, process in enumerate(shown):
        waits = np.sort(residuals._waits[processes == process])
        ranks = _ranks(counts[process])
        expected = -np.log1p(-ranks / (len(waits) + 1))
        label = style.text(residuals._names[process])
        ax.plot(expected, waits[ranks - 1], ".", ms=4, color=style.colour(line), label=label)
    size = counts[shown].min()
    ranks = _ranks(size)
    # The k-th smallest of n uniforms has the distribution Beta(k, n + 1 − k).
    upper, lower = -np.log(beta.ppf([[0.025], [0.975]], size + 1 - ranks, ranks))
    ax.fill_between(-np.log1p(-ranks / (size + 1)), upper, lower, color="#dddddd", lw=0, zorder=0)
    ax.axline((0, 0), slope=1, color=style.GREY, lw=0.8)
    meaning = "residual of a count" if residuals._of_bins else "rescaled inter-event time"
    ax.set(xlabel="quantile of the unit exponential", ylabel=meaning)
    ax.set_title(f"KS {residuals.ks:.3g}", loc="left", fontsize="medium")
    what = "edges" if residuals._names.nlevels > 1 else "types"
    style.note_rest(ax, len(shown), int(np.sum(counts > 0)), what)
    style.legend(ax)
    return ax
