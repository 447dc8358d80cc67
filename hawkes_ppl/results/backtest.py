"""`Backtest`: forecasts from rolling origins, beside what happened."""

import textwrap
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Float

from hawkes_ppl.errors import check_choice
from hawkes_ppl.events import Events

NAIVE = "naive"

_GROUPS = ["origin", "sequence", "horizon", "type"]
_MEANS = {
    "crps": "crps",
    "mae": "absolute_error",
    "coverage": "covered",
    "log_score": "log_score",
    "expected_coverage": "interval_probability",
}


def _standard_error(by_origin: Float[np.ndarray, " origin"], num_lags: int) -> float:
    """Return that of the mean of a series, as Diebold and Mariano's test has it.

    Its square is (Σ d[k]² + 2·Σ_lag Σ d[k]·d[k − lag])/(n·(n − 1)), for the n centred values d.
    Negative correlations are not counted.
    """
    size = len(by_origin)
    if size < 2:
        return np.nan
    centred = by_origin - by_origin.mean()
    lags = range(1, min(num_lags, size // 2) + 1)
    products = sum(centred[lag:] @ centred[:-lag] for lag in lags)
    return float(np.sqrt((centred @ centred + 2 * max(products, 0)) / (size * (size - 1))))


@dataclass(frozen=True, eq=False, repr=False)
class BacktestScores:
    """All of `Backtest` but what writes a file. Plots and reports take this."""

    scores: pd.DataFrame
    level: float
    warnings: list[str]
    _clock_of: Events = field(kw_only=True)  # an empty window with the data's clock
    _overlap: int = field(kw_only=True)  # the most later origins within one horizon

    @property
    def models(self) -> list[Hashable]:
        """The names of the models, without the naive forecast."""
        return [name for name in self.scores["model"].unique() if name != NAIVE]

    def summary(self, by: str | Sequence[str] = ()) -> pd.DataFrame:
        """Return each model's mean scores, and those of the naive forecast. Lower is better.

        `crps` is in events, and `mae` is the error of the median. `coverage` is the share of the
        counts inside their intervals. Intervals of whole numbers hold more than `level`, so compare
        it with `expected_coverage`. `crps_difference` is the model's less the naive forecast's, and
        its standard error comes from the spread over the origins.

        Args:
            by: "origin", "horizon", "type" or "sequence", or several, to have a row for each.
        """
        keys = [by] if isinstance(by, str) else list(by)
        for key in keys:
            check_choice("by", key, self.scores.columns.intersection(_GROUPS).tolist())
        keys = ["model", *keys]
        scores = self.scores
        # Every model has the same cells, in the same order.
        of_naive = scores.loc[scores["model"] == NAIVE, "crps"].to_numpy()
        scores = scores.assign(difference=scores["crps"] - np.resize(of_naive, len(scores)))
        groups = scores.groupby(keys, sort=False)
        table = groups.agg(**{name: (column, "mean") for name, column in _MEANS.items()})
        table["crps_difference"] = groups["difference"].mean()
        by_origin = scores.groupby(list(dict.fromkeys([*keys, "origin"])), sort=False)["difference"]
        table["crps_difference_se"] = (
            by_origin.mean()
            .groupby(level=keys, sort=False)
            .agg(lambda means: _standard_error(means.to_numpy(), max(self._overlap, 1)))
        )
        return table

    def _origins_in_words(self) -> str:
        origins = self.scores["origin"]
        return f"{origins.nunique():,} origins from {origins.min()} to {origins.max()}"

    def _shown(self) -> str:
        table = self.summary().rename_axis(None).to_string(float_format="{:.4g}".format)
        return f"{self._origins_in_words()}; intervals hold {self.level:.0%}\n\n{table}"

    def __repr__(self) -> str:
        remarks = (textwrap.fill(f"Warning: {text}", 100) for text in self.warnings)
        return "\n\n".join([self._shown(), *remarks])
