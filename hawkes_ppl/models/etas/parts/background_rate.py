"""The background's rate in time, μ(t): a linear model's `Baseline`, with a single target.

ETAS calls the parameter `baseline` by the name `mu`, and its parameters have no axis of targets.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import TypeVar

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float, Int

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.linear.baselines.base import Baseline, StepBaseline, StepFunction
from hawkes_ppl.models.linear.default_priors import baseline_prior
from hawkes_ppl.models.linear.part import Part, Priors
from hawkes_ppl.models.parameters import Parameter, Params

Entry = TypeVar("Entry")

BASELINE_NAMES = ("mu", "coefficients")


def _renamed(by_name: Mapping[str, Entry]) -> dict[str, Entry]:
    return {"mu" if name == "baseline" else name: value for name, value in by_name.items()}


@dataclass(frozen=True)
class BackgroundRate(Part):
    """The baseline under the names of ETAS."""

    baseline: Baseline

    @property
    def varies(self) -> bool:
        """Whether μ varies with time."""
        return self.baseline._support is not None  # the constant baseline has none

    def parameters(self, declared: dict[str, Parameter], sequences: Sequences) -> Params:
        return declared | {
            name: replace(parameter, dims=parameter.dims[1:], shape=parameter.shape[1:])
            for name, parameter in _renamed(self.baseline._parameters(1)).items()
        }

    def default_priors(self, priors: Priors, sequences: Sequences) -> Priors:
        """Add the linear model's priors, of which only that of `mu` has an axis of targets."""
        if not self.varies:
            return priors | {"mu": dist.Gamma(1.0, float(baseline_prior(sequences).rate[0]))}
        of_baseline = _renamed(self.baseline._default_priors(sequences))
        by_target = of_baseline["mu"]
        mu = dist.Gamma(by_target.concentration[0], by_target.rate[0])
        return priors | of_baseline | {"mu": mu}

    def initial_values(self, starts: list[Params], sequences: Sequences) -> list[Params]:
        constant = {"mu": sequences.scales.mean / 3}
        if "coefficients" in self.baseline._parameters(1):
            constant["coefficients"] = 0.0
        return [start | constant for start in starts]

    def num_entries(self, sequences: Sequences) -> int:
        """Return the number of entries in `mu` and any `coefficients`."""
        declared = self.baseline._bind(sequences)._parameters(1)
        return sum(prod(parameter.shape) for parameter in declared.values())

    def unobserved(self, sequences: Sequences) -> Params:
        """Mark the pieces that lie outside all windows."""
        return _renamed(self.baseline._unobserved(sequences))

    def _with_target_axis(self, params: Params) -> Params:
        """Return the parameters as the baseline takes them. They may have leading axes of draws."""
        target_axis = -2 if isinstance(self.baseline, StepBaseline) else -1
        by_target = {"baseline": np.expand_dims(np.asarray(params["mu"]), target_axis)}
        if "coefficients" in params:
            by_target["coefficients"] = np.expand_dims(np.asarray(params["coefficients"]), -2)
        return by_target

    def in_cells(
        self, params: Params, cell: Int[np.ndarray, " spans"]
    ) -> Float[np.ndarray, "1 spans"]:
        """Return μ in some of the baseline's cells."""
        return self.baseline._rates_in(self._with_target_axis(params), cell)

    def step_function(self, params: Params, events: Events, *span: float) -> StepFunction:
        """Return μ(t) between two times; by default through the events' window."""
        return self.baseline._step_function(self._with_target_axis(params), events, *span)

    def simulated_steps(
        self, params: Params, window: Events, rng: np.random.Generator
    ) -> StepFunction:
        """Return μ(t) through a window, with a draw of a trend's course after its span."""
        return self.baseline._simulated_steps(self._with_target_axis(params), window, rng)
