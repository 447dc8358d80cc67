"""Whether new events have moved an estimate further than the earlier fit allowed for."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hawkes_ppl.results.estimates import Estimates

_LEAST_DISTANCE = 5.0  # in standard deviations of the shift
_LEAST_SHARE = 0.25  # of the earlier variance that a shift may have, however small the batch
_Z = 1.96  # standard deviations, from the centre to an end of a 95% interval


class Shift(NamedTuple):
    """An entry of the summary, before and after an update."""

    name: str
    before: float
    after: float

    def __str__(self) -> str:
        return f"{self.name} has moved from {self.before:.3g} to {self.after:.3g}"


def _centres(table: pd.DataFrame) -> pd.Series:
    return table["median" if "median" in table else "estimate"]


def _spreads(table: pd.DataFrame) -> pd.Series:
    return table["sd" if "sd" in table else "se"]


def contradiction(earlier: Estimates, later: Estimates) -> Shift | None:
    """Return the estimate that has moved most, if chance cannot explain its shift.

    Under the model the posterior mean is a martingale, so its shift has the variance that the new
    events remove: sd_before² − sd_after². That is at least their share of sd_before². A skewed
    posterior's sd is taken from its interval, on the side of the shift, where that is larger.
    """
    if "2.5%" not in earlier._table or "2.5%" not in later._table:
        return None
    before, after = earlier._table.align(later._table, "inner", axis=0)
    shift = _centres(after) - _centres(before)
    end = before["97.5%"].where(shift > 0, before["2.5%"])
    spread = np.maximum((end - _centres(before)).abs() / _Z, _spreads(before))
    share_of_events = 1 - earlier._sequences.num_events / max(later._sequences.num_events, 1)
    removed = 1 - np.square(_spreads(after) / _spreads(before))
    distance = shift.abs() / spread / np.sqrt(np.fmax(removed, max(share_of_events, _LEAST_SHARE)))
    # Where a link is absent, or lies at its bound, the spread is 0 and says nothing of the tail.
    is_apart = (after["2.5%"] > before["97.5%"]) | (after["97.5%"] < before["2.5%"])
    distance = distance[(distance > _LEAST_DISTANCE) & (is_apart | (_spreads(after) < 2 * spread))]
    if distance.empty:
        return None
    name = distance.replace(np.inf, _LEAST_DISTANCE).idxmax()
    return Shift(str(name), _centres(before)[name], _centres(after)[name])
