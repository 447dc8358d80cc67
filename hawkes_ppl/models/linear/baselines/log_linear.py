"""`LogLinear`: a baseline whose logarithm is linear in covariates."""

import dataclasses
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from hawkes_ppl.errors import UncoveredTimeError
from hawkes_ppl.events import Events
from hawkes_ppl.events.clock import in_zone, parse_time
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.events.parse import parse_times
from hawkes_ppl.models.linear.baselines.base import Intervals, sorted_times
from hawkes_ppl.models.linear.baselines.regression import RegressionBaseline


@dataclass(frozen=True, eq=False)
class LogLinear(RegressionBaseline):
    """The rate `baseline[target]·exp(coefficients[target] · (covariates − centre))`.

    Args:
        covariates: A DataFrame, or a Series, indexed by time. A row holds until the next one.
        end: Until when the last row holds; by default as long as the one before it did.
        centre: The covariates at which the rate is `baseline`; by default the columns' means.

    >>> import pandas as pd
    >>> model = hp.Hawkes(baseline=LogLinear(pd.DataFrame({"rain": [0, 1]}, [0, 5]), centre=0))
    >>> params = {"baseline": 1.0, "coefficients": np.log(3), "branching": 0.0, "decay": 1.0}
    >>> round(hp.log_likelihood(model, params, hp.Events([1], start=0, end=10)), 6)
    -20.0
    """

    covariates: Any
    _: KW_ONLY
    end: Any = None
    centre: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.covariates, pd.DataFrame | pd.Series):
            raise TypeError(
                "covariates must be a pandas DataFrame that is indexed by time, with a column for "
                f"each covariate, not {type(self.covariates).__name__}."
            )
        table = pd.DataFrame(self.covariates)
        table = table.set_axis(parse_times(table.index, "The covariates' index")).sort_index()
        times = sorted_times(table.index, "The covariates' times")
        if table.empty or table.columns.has_duplicates:
            raise ValueError(
                "covariates needs a row, a column, and distinct names for its columns."
            )
        table = pd.DataFrame({name: _finite(table[name], name) for name in table}, times)
        if self.end is None and len(times) < 2:
            raise ValueError("With one row of covariates, pass end= to say how long it holds.")
        end = times[-1] + (times[-1] - times[-2]) if self.end is None else self.end
        end = _comparable(parse_time(end, "end"), times)[0]
        centre = table.mean() if self.centre is None else self.centre
        if isinstance(centre, pd.Series | dict):
            centre = pd.Series(centre).reindex(table.columns)
        if np.shape(centre) not in ((), table.shape[1:]) or not np.isfinite(centre).all():
            raise ValueError("centre must be a number, or one for each column of the covariates.")
        centre = np.full(table.shape[1], centre, float)
        for name, value in (("covariates", table), ("end", end), ("centre", centre)):
            object.__setattr__(self, name, value)

    def _among(self, covariates: Any) -> Any:
        """Return this one's columns of a table that has them all, and any other table as it is."""
        has_all = isinstance(covariates, pd.DataFrame) and set(self._labels()) <= set(covariates)
        return covariates[list(self._labels())] if has_all else covariates

    def _continued(self, covariates: Any, end: Any) -> "LogLinear":
        """Return the baseline with a newer table, whose rows replace those that it overlaps."""
        newer = LogLinear(covariates, end=end)
        old = self.covariates
        if set(newer._labels()) != set(self._labels()):
            raise ValueError(f"The covariates must have the fitted columns, {self._labels()}.")
        rows = newer.covariates.set_axis(_comparable(newer.covariates.index, old.index))
        until = _comparable(pd.Index([newer.end]), old.index)[0]
        if rows.index[0] > self.end:
            raise ValueError(f"The fitted covariates end at {self.end}. Start the new by then.")
        filled = old.reindex(old.index.union([until]), method="ffill").dropna()
        before = old[old.index < rows.index[0]]
        after = filled[filled.index >= until]
        if not until < self.end:
            after = after.iloc[:0]
        table = pd.concat([before, rows, after])
        return dataclasses.replace(self, covariates=table, end=max(until, self.end))

    def _labels(self) -> Labels:
        return tuple(self.covariates.columns)

    def _covariates(self) -> Float[np.ndarray, "cell covariate"]:
        return self.covariates.to_numpy() - self.centre

    def _borders(self, events: Events, low: float, high: float) -> Intervals:
        clock = events._clock
        if clock.is_calendar and self.covariates.index.dtype.kind != "M":
            raise ValueError("The events' times are dates, so index the covariates by dates too.")
        begins = clock.numbers(self.covariates.index, "The covariates' index")
        end = clock.number(self.end, "The covariates' end")
        early = low < begins[0] and not clock.coincide(low, begins[0])
        if early or (high > end and not clock.coincide(high, end)):
            error = UncoveredTimeError(
                f"The covariates cover [{clock.show(begins[0])}, {clock.show(end)}], but are "
                f"needed for [{clock.show(low)}, {clock.show(high)}]. Add rows, or give LogLinear "
                "a later end. A fit takes newer rows by fit.with_covariates(table)."
            )
            error.covered_until = end
            raise error
        return Intervals(np.append(-np.inf, begins[1:]), np.arange(len(begins)))

    def __repr__(self) -> str:
        return f"LogLinear({', '.join(map(repr, self._labels()))})"


def _comparable(times: pd.Index, others: pd.Index) -> pd.Index:
    """Return times that compare with the others. Those that name no zone are in the others'."""
    if (times.dtype.kind == "M") != (others.dtype.kind == "M"):
        raise ValueError("The covariates' times and their end must all be dates, or all numbers.")
    return in_zone(times, others.tz) if times.dtype.kind == "M" else times


def _finite(column: pd.Series, name: Hashable) -> Float[np.ndarray, " rows"]:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "mM" or not np.isfinite(values).all():
        row = int(np.argmin(np.isfinite(values)))
        raise ValueError(
            f"The covariate {name!r} is {column.iloc[row]!r} at {column.index[row]}, which is not "
            "a finite number. Fill gaps in, and turn categories into columns with pd.get_dummies."
        )
    return values
