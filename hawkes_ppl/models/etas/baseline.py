"""The background's rate in time, μ(t): a linear model's `Baseline`, with a single target.

ETAS calls the parameter `baseline` by the name `mu`, and its parameters have no axis of targets.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float, Int

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.etas.incompleteness import Periods
from hawkes_ppl.models.linear.baselines.base import Baseline, StepBaseline, StepFunction, cell_rates
from hawkes_ppl.models.parameters import Parameter, Params

NAMES = ("mu", "coefficients")


class RateCells(NamedTuple):
    """The cells of time in each of which μ is constant, as the likelihood sees them."""

    of_row: Int[Any, " rows"]
    durations: Float[Any, "deficit cell"]  # that the windows spend in each cell, at each deficit
    deficits: Float[Any, " deficit"]  # of the completeness; only 0 if that is constant
    covariates: Float[Any, "cell covariate"] | None

    def rates(self, params: Params, xp: Any) -> Float[Any, " cell"]:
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


def _renamed(by_name: dict[str, Any]) -> dict[str, Any]:
    return {"mu" if name == "baseline" else name: value for name, value in by_name.items()}


def declare(baseline: Baseline) -> dict[str, Parameter]:
    """Return `mu`, and any `coefficients`."""
    return {
        name: replace(parameter, dims=parameter.dims[1:], shape=parameter.shape[1:])
        for name, parameter in _renamed(baseline._parameters(1)).items()
    }


def default_priors(baseline: Baseline, sequences: Sequences) -> dict[str, dist.Distribution]:
    """Return the linear model's priors, of which only that of `mu` has an axis of targets."""
    priors = _renamed(baseline._default_priors(sequences))
    by_target = priors["mu"]
    return priors | {"mu": dist.Gamma(by_target.concentration[0], by_target.rate[0])}


def unobserved(baseline: Baseline, sequences: Sequences) -> Params:
    """Mark the pieces that lie outside all windows."""
    return _renamed(baseline._unobserved(sequences))


def with_target_axis(baseline: Baseline, params: Params) -> Params:
    """Return the parameters as the baseline takes them. They may have leading axes of draws."""
    target_axis = -2 if isinstance(baseline, StepBaseline) else -1
    by_target = {"baseline": np.expand_dims(np.asarray(params["mu"]), target_axis)}
    if "coefficients" in params:
        by_target["coefficients"] = np.expand_dims(np.asarray(params["coefficients"]), -2)
    return by_target


def step_function(baseline: Baseline, params: Params, events: Events, *span: float) -> StepFunction:
    """Return μ(t) between two times; by default through the events' window."""
    return baseline._step_function(with_target_axis(baseline, params), events, *span)
