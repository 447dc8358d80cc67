"""How an event changes what follows it, as a function of the lag."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hawkes_ppl.errors import check_level
from hawkes_ppl.events import Sequences
from hawkes_ppl.events.labels import label_index
from hawkes_ppl.models import Model, Params

_MOST_DRAWS = 1000
_MOST_VALUES = 1 << 23  # in memory at once
_NUM_LAGS = 200  # by default, closest together near 0


def influence(
    model: Model,
    params: Params,
    draws: Params | None,
    sequences: Sequences,
    lags: ArrayLike | None,
    level: float,
) -> pd.DataFrame:
    """Return a row for each state, pair and lag; with bands if there are draws `[draw, ...]`."""
    levels = check_level(level)
    if lags is None:
        lags = model.memory(params) * np.linspace(0, 1, _NUM_LAGS + 1)[1:] ** 2
    lags = np.atleast_1d(np.asarray(lags, float))
    if lags.ndim != 1 or not len(lags) or not np.all(np.isfinite(lags) & (lags >= 0)):
        raise ValueError("lags must be a list of numbers of 0 or more, in the events' unit.")
    values = model.influence(params, lags)
    columns = {"estimate": values}
    if draws is not None:
        step = -(-len(next(iter(draws.values()))) // _MOST_DRAWS)
        draws = {name: value[::step] for name, value in draws.items()}
        parts = []
        num_batches = min(1 + values.size * _MOST_DRAWS // _MOST_VALUES, len(lags))
        for batch_lags in np.array_split(lags, num_batches):
            curves = model.influence(draws, batch_lags)
            lower, upper = np.quantile(curves, levels, axis=0)
            parts.append([curves.mean(axis=0), lower, upper])
        columns = dict(zip(("mean", "lower", "upper"), np.concatenate(parts, axis=-1), strict=True))
    labels = model.axis_labels(sequences)
    axes = ["state", "target", "source"][4 - values.ndim :]
    names = [label_index(labels[axis]) for axis in axes]
    index = pd.MultiIndex.from_product([*names, lags], names=[*axes, "lag"])
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index)
