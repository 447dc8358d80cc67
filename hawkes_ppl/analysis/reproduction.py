"""The reproduction number through time: the spectral radius of the modulated branching matrix."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from hawkes_ppl.errors import check_level
from hawkes_ppl.events import Events

_NUM_TIMES = 200
_MOST_BINS = 5000  # at each of which it is given by default


def usual_times(events: Events) -> Float[np.ndarray, " time"]:
    """Return the start of each bin of counts, or else evenly spaced times through the window."""
    if events._grid and len(edges := events._edges()) <= _MOST_BINS:
        return edges[:-1]
    return np.linspace(events.start, events.end, _NUM_TIMES)


def reproduction_table(
    numbers: Float[np.ndarray, "draw time"], times: pd.Index, level: float, sampled: bool
) -> pd.DataFrame:
    """Return the table of `Fit.reproduction_number`."""
    lower, upper = np.quantile(numbers, check_level(level), axis=0)
    unknown = 1.0 if sampled else np.nan
    columns = {"mean": numbers.mean(axis=0), "lower": unknown * lower, "upper": unknown * upper}
    return pd.DataFrame(columns, times.rename("time"))
