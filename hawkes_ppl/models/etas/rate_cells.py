"""The intervals of time in which the background rate μ and the completeness are constant."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.events import Events
from hawkes_ppl.models.etas.incompleteness import Periods
from hawkes_ppl.models.linear.baselines.base import Baseline, cell_rates
from hawkes_ppl.models.parameters import Params


class RateCells(NamedTuple):
    """The cells of time in each of which μ is constant, as the likelihood sees them."""

    of_row: Int[Any, " rows"]
    durations: Float[Any, "deficit cell"]  # that the windows spend in each cell, at each deficit
    deficits: Float[Any, " deficit"]  # of the completeness; only 0 if that is constant
    covariates: Float[Any, "cell covariate"] | None

    def rates(self, params: Params, xp: ModuleType) -> Float[Any, " cell"]:
        """Return μ in each cell: `mu[cell]`, or `mu·exp(coefficients · covariates[cell])`."""
        return cell_rates(params | {"baseline": params["mu"]}, self.covariates, xp)


class Spans(NamedTuple):
    """The intervals of one window in each of which both μ and the completeness are constant."""

    borders: Float[np.ndarray, " spans+1"]
    cell: Int[np.ndarray, " spans"]
    deficit: Float[np.ndarray, " spans"]

    @classmethod
    def of(cls, baseline: Baseline, events: Events, periods: Periods | None) -> "Spans":
        """Cut a window at the baseline's borders, and at those of any incomplete periods."""
        intervals = baseline._intervals(events, events.start, events.end)
        if periods is None:
            borders = np.append(intervals.begins, events.end)
            return cls(borders, intervals.cell, np.zeros(len(intervals.cell)))
        changes = np.concatenate([[], *(level.ravel() for level in periods.levels)])
        in_window = (changes > events.start) & (changes < events.end)
        begins = np.union1d(intervals.begins, changes[in_window])
        borders = np.append(begins, events.end)
        return cls(borders, intervals.cell_at(begins), periods.deficit(borders[1:]))


def durations_by_deficit(
    windows: list[Spans], num_cells: int
) -> tuple[Float[np.ndarray, "deficit cell"], Float[np.ndarray, " deficit"]]:
    """Return the time that some windows spend in each cell at each deficit, and those deficits."""
    lengths = np.concatenate([np.diff(spans.borders) for spans in windows])
    cell = np.concatenate([spans.cell for spans in windows])
    deficit = np.concatenate([spans.deficit for spans in windows])
    deficits, level = np.unique(deficit, return_inverse=True)
    durations = np.zeros((len(deficits), num_cells))
    np.add.at(durations, (level, cell), lengths)
    return durations, deficits
