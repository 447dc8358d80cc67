"""`Fit`: a fitted model, and the questions that it answers."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hawkes_ppl.analysis.residuals import Residuals, residuals
from hawkes_ppl.events import EventData, Sequences
from hawkes_ppl.inference.problem import Outcome, Problem
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.functions import log_likelihood, radius_of
from hawkes_ppl.results import display
from hawkes_ppl.results.file import FilePath, write_tree
from hawkes_ppl.results.idata import to_idata, to_tree
from hawkes_ppl.results.summary import sampling_faults, summarise


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `hp.fit`.

    Attributes:
        model: The model that was fitted.
        events: The data, as they were given.
        method: The method that was used.
        seconds: How long it took, with any compilation.
    """

    model: Model
    events: EventData
    method: str
    seconds: float
    _outcome: Outcome = field(kw_only=True)

    @cached_property
    def _sequences(self) -> Sequences:
        return Sequences(self.events)

    @cached_property
    def _problem(self) -> Problem:
        return Problem(self.model, self._sequences)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def labels(self) -> tuple[Any, ...]:
        """The types, in the order of the parameters' axes."""
        return self._sequences.labels

    @property
    def params(self) -> Params:
        """The estimate, or the posterior mean: NumPy arrays by name, the fixed ones too."""
        problem = self._problem
        mean = self._outcome.draws.mean(axis=(0, 1))
        return problem.structure.unflatten(np.where(problem.free, mean, problem.held))

    @property
    def draws(self) -> Params:
        """Each parameter's draws, `[chain, draw, ...]`. An optimiser's estimate is one draw."""
        return self._problem.structure.unflatten(self._outcome.draws.copy())

    @property
    def standard_errors(self) -> Params:
        """From the observed information, or the posterior standard deviations; 0 where fixed."""
        errors = self._outcome.standard_errors
        errors = self._outcome.draws.std(axis=(0, 1)) if errors is None else errors
        return self._problem.structure.unflatten(np.where(self._problem.free, errors, 0))

    @property
    def sample_stats(self) -> dict[str, np.ndarray]:
        """The sampler's statistics by name, each `[chain, draw]`."""
        return {name: values.copy() for name, values in self._outcome.stats.items()}

    @cached_property
    def idata(self) -> Any:
        """The draws and the sampler's statistics, as the installed ArviZ takes them."""
        return to_idata(self._tree())

    def save(self, path: FilePath) -> None:
        """Write the draws and the sampler's statistics to a netCDF file that ArviZ opens."""
        write_tree(self._tree(), path)

    def _tree(self) -> Any:
        problem, params = self._problem, self.params
        free = problem.structure.unflatten(problem.free)
        return to_tree(
            {name: draws for name, draws in self.draws.items() if free[name].any()},
            self.sample_stats,
            {name: value for name, value in params.items() if not free[name].any()},
            problem.parameters,
            self.labels,
            {"inference_library": "hawkes-ppl", "model": repr(self.model), "method": self.method},
        )

    @cached_property
    def _table(self) -> pd.DataFrame:
        return summarise(self._problem, self._outcome)

    def summary(self) -> pd.DataFrame:
        """A row for each estimated entry, with its 95% interval and, for draws, diagnostics."""
        return self._table.copy()

    @cached_property
    def _faults(self) -> list[str]:
        sampled = self._outcome.standard_errors is None
        diagnosed = sampling_faults(self._table, self._outcome.stats) if sampled else []
        return [*self._outcome.faults, *diagnosed]

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum, or the chains pass their diagnostics."""
        return not self._faults

    @property
    def spectral_radius(self) -> float | None:
        """Of the branching matrix at `params`, among the types that occur; None without one."""
        branching = self.model.branching(self.params)
        occurs = self._sequences.counts > 0
        return None if branching is None else radius_of(branching[np.ix_(occurs, occurs)])

    @property
    def warnings(self) -> list[str]:
        """The warnings that the fit gave."""
        radius = self.spectral_radius or 0.0
        explosive = (
            f"The estimate is not stationary: its spectral radius is {radius:.4g}, which is 1 or "
            "more. It describes this window, but long simulations from it explode. Look for a "
            "trend in the data, or use a prior that keeps the branching lower."
        )
        return self._faults + [explosive] * (radius >= 1) + self.model.cautions(self._sequences)

    @property
    def notes(self) -> list[str]:
        """What a reader of the estimates should know."""
        notes = self.model.notes(self.params, self._sequences)
        errors = self._outcome.standard_errors
        if errors is not None and self.model.priors:
            notes.append(f"{self.method} maximises the likelihood, and does not use the priors.")
        if errors is not None and (count := np.isinf(errors).sum()):
            notes.append(
                f"The data do not determine {count} of the entries (se = inf), such as the decay "
                "of a link that is estimated at 0. Their values are arbitrary."
            )
        return notes

    def _align(self, events: EventData | None) -> Sequences:
        own = self._sequences
        sequences = own if events is None else Sequences(events, own.labels)
        if sequences.unit and own.unit and sequences.unit != own.unit:
            raise ValueError(
                f"These events are in the unit {sequences.unit!r}, but the fit is in "
                f"{own.unit!r}. Read them with unit={own.unit!r}."
            )
        return sequences

    def log_likelihood(self, events: EventData | None = None, **options: Any) -> float:
        """At `params`: of the fitted data, or of other events given their history.

        The options are those of `hp.log_likelihood`.
        """
        return log_likelihood(self.model, self.params, self._align(events).items, **options)

    def residuals(self, events: EventData | None = None, **options: Any) -> Residuals:
        """Time-rescaling residuals at `params`: of the fitted data, or of other events.

        With latent jumps, the options are the particle filters' `seed` and `num_particles`.
        """
        return residuals(self.model, self.params, self._align(events), **options)

    def _facts(self) -> dict[str, str]:
        sequences, outcome = self._sequences, self._outcome
        chains, draws, _ = outcome.draws.shape
        sampled = outcome.standard_errors is None
        effort = f"{chains} × {draws:,} draws" if sampled else f"{outcome.num_steps:,} steps"
        verdict = "converged" if self.converged else "NOT converged"
        types, radius = len(self.labels), self.spectral_radius
        data = f"{sequences.num_events:,} events of {types} type{'s' * (types > 1)}"
        data += f" in {len(sequences):,} sequences" * (len(sequences) > 1)
        unit = f" {sequences.unit}s; rates are per {sequences.unit}" if sequences.unit else ""
        facts = {
            "model": repr(self.model),
            "data": f"{data} over {sequences.duration:,.6g}{unit}",
            "method": f"{self.method}, {effort} in {self.seconds:.2g} s, {verdict}",
        }
        if not self._problem.structure.latents:  # otherwise it takes a particle filter
            where = " at the posterior mean" * sampled
            facts["log-likelihood"] = f"{self.log_likelihood():.6f}{where}"
        return facts | ({} if radius is None else {"spectral radius": f"{radius:.4g}"})

    def __repr__(self) -> str:
        return display.as_text(self._facts(), self._table, self.warnings, self.notes)

    def _repr_html_(self) -> str:
        return display.as_html(self._facts(), self._table, self.warnings, self.notes)
