"""`Fit`: a fitted model, and the questions that it answers."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hawkes_ppl.analysis.influence import influence
from hawkes_ppl.analysis.network import network
from hawkes_ppl.analysis.residuals import Residuals, residuals
from hawkes_ppl.analysis.scoring import score
from hawkes_ppl.errors import warn
from hawkes_ppl.events import EventData, Sequences
from hawkes_ppl.inference.engines import OPTIMISERS, SAMPLERS, uses_priors
from hawkes_ppl.inference.problem import Outcome, Problem
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.functions import log_likelihood, radius_of
from hawkes_ppl.results import display
from hawkes_ppl.results.encoding import encode, encode_events
from hawkes_ppl.results.file import FORMAT_VERSION, RUN_ARRAYS, FilePath, write_tree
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
        """The types, in the order of the parameters' axes. Hidden ones come last."""
        return self.model.axis_labels(self._sequences)["type"]

    @property
    def _sampled(self) -> bool:
        return self.method not in OPTIMISERS

    @property
    def params(self) -> Params:
        """The estimate, or the posterior mean: NumPy arrays by name, the fixed ones too.

        Where a model has symmetries it is the draw of highest density.
        """
        problem, draws = self._problem, self._outcome.draws
        if self._outcome.estimate is not None:
            flat = self._outcome.estimate
        elif self.model.symmetric and self._sampled:
            flat = draws.reshape(-1, draws.shape[2])[self._outcome.stats["lp"].argmax()]
        else:
            flat = draws.mean(axis=(0, 1))
        params = problem.structure.unflatten(np.where(problem.free, flat, problem.held))
        return self.model.complete(params, self._sequences, self._sequences.labels)

    @property
    def draws(self) -> Params:
        """Each parameter's draws, `[chain, draw, ...]`. An optimiser's estimate is one draw."""
        return self._problem.structure.unflatten(self._outcome.draws.copy())

    @property
    def standard_errors(self) -> Params:
        """From the observed information, or the posterior standard deviations; 0 where fixed."""
        errors = self._outcome.standard_errors
        if errors is None and not self._sampled:
            raise ValueError(
                "Under symmetries or with missing events, an estimate has no standard errors. "
                "Use a sampler for uncertainty."
            )
        errors = self._outcome.draws.std(axis=(0, 1)) if errors is None else errors
        return self._problem.structure.unflatten(np.where(self._problem.free, errors, 0))

    @property
    def sample_stats(self) -> dict[str, np.ndarray]:
        """The sampler's statistics by name, each `[chain, draw]`."""
        return {name: values.copy() for name, values in self._outcome.stats.items()}

    @property
    def trace(self) -> np.ndarray:
        """The objective on its way up: the ELBO after each step of "vi", and likewise for "em".

        "adam" records every 25th step.
        """
        if self._outcome.trace is None:
            raise ValueError(f"{self.method} keeps no trace of an objective; vi, em and adam do.")
        return self._outcome.trace.copy()

    @cached_property
    def idata(self) -> Any:
        """The draws and the sampler's statistics, as the installed ArviZ takes them."""
        return to_idata(self._tree())

    def save(self, path: FilePath) -> None:
        """Write one netCDF file, which `hp.load` and ArviZ open."""
        import xarray as xr

        outcome, tree = self._outcome, self._tree()
        run = {name: getattr(outcome, name) for name in ("num_steps", "chain_seconds", "faults")}
        run |= {"method": self.method, "seconds": self.seconds}
        attrs: dict[str, Any] = {"format_version": FORMAT_VERSION, "run": json.dumps(run)}
        try:
            columns, attrs["events"] = encode_events(self.events)
            attrs["model"] = json.dumps(encode(self.model))
        except TypeError as error:
            columns, attrs["unsaved"] = {}, str(error)
            warn(f"{path} holds only the draws, since {error}. To keep the whole fit, pickle it.")
        arrays = {name: (("event", "target")[: x.ndim], x) for name, x in columns.items()}
        for name, axis in RUN_ARRAYS.items():
            if getattr(outcome, name) is not None:
                arrays[name] = ((axis,), getattr(outcome, name))
        tree["hawkes_ppl"] = xr.Dataset(arrays, attrs=attrs)
        write_tree(tree, path)

    def _tree(self) -> Any:
        problem, params = self._problem, self.params
        free = problem.structure.unflatten(problem.free)
        return to_tree(
            {name: draws for name, draws in self.draws.items() if free[name].any()},
            self.sample_stats,
            {name: value for name, value in params.items() if not free[name].any()},
            problem.parameters,
            self.model.axis_labels(self._sequences),
            {"inference_library": "hawkes-ppl", "model": repr(self.model), "method": self.method},
        )

    @cached_property
    def _table(self) -> pd.DataFrame:
        estimate = None if self._sampled else self.params
        return summarise(self._problem, self._outcome, estimate, self.method in SAMPLERS)

    def summary(self) -> pd.DataFrame:
        """A row for each estimated entry, with its 95% interval and, for draws, diagnostics."""
        return self._table.copy()

    @cached_property
    def _faults(self) -> list[str]:
        chains = self.method in SAMPLERS
        diagnosed = sampling_faults(self._table, self._outcome.stats) if chains else []
        return [*self._outcome.faults, *diagnosed]

    @cached_property
    def _cautions(self) -> list[str]:
        model, sequences = self.model, self._sequences
        return model.cautions(sequences) + model.inaccuracies(self.params, sequences)

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum, or the chains pass their diagnostics."""
        return not self._faults

    @property
    def spectral_radius(self) -> float | None:
        """Of the branching matrix at `params`, among the types that occur; None without one."""
        branching = self.model.branching(self.params)
        occurs = np.ones(len(self.labels), bool)
        own = self._sequences
        occurs[: len(own.labels)] = (own.counts > 0) | (own.exposures < own.duration)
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
        return self._faults + [explosive] * (radius >= 1) + self._cautions

    @property
    def notes(self) -> list[str]:
        """What a reader of the estimates should know."""
        notes = self.model.notes(self.params, self._sequences)
        errors = self._outcome.standard_errors
        if self.method == "vi":
            notes.append("Mean-field intervals are too narrow. For honest ones use method='nuts'.")
        if not uses_priors(self.model, self.method) and self.model.priors:
            notes.append(f"{self.method} maximises the likelihood, and does not use the priors.")
        if errors is not None and (count := np.isinf(errors).sum()):
            notes.append(
                f"The data do not determine {count} of the entries (se = inf), such as the decay "
                "of a link that is estimated at 0. Their values are arbitrary."
            )
        return notes

    def _align(self, events: EventData | None) -> tuple[Model, Params, Sequences]:
        """Events under the fit's labels, and new ones after them if the model allows that."""
        own, model, labels = self._sequences, self.model, self._sequences.labels
        if events is not None and model.open_labels:
            known = set(labels)
            labels += tuple(label for label in Sequences(events).labels if label not in known)
        states = own.state_labels if model.sizes({})[1] else ()
        sequences = own if events is None else Sequences(events, labels, state_labels=states)
        model.check_gaps(sequences)
        if model.sizes({})[1] and sequences.num_states != own.num_states:
            raise ValueError(
                "These events have states, but the fitted ones had none. Leave them out."
            )
        if states:
            sequences.check_states()
        if sequences.unit and own.unit and sequences.unit != own.unit:
            raise ValueError(
                f"These events are in the unit {sequences.unit!r}, but the fit is in "
                f"{own.unit!r}. Read them with unit={own.unit!r}."
            )
        if labels != own.labels:  # the fixed values are in the parameters, and have the old shapes
            model = model.bare()
        return model, self.model.complete(self.params, own, labels), sequences

    def log_likelihood(self, events: EventData | None = None, **options: Any) -> float:
        """At `params`: of the fitted data, or of other events given their history.

        The options are those of `hp.log_likelihood`.
        """
        model, params, sequences = self._align(events)
        return log_likelihood(model, params, sequences.items, **options)

    def residuals(self, events: EventData | None = None, **options: Any) -> Residuals:
        """Time-rescaling residuals at `params`: of the fitted data, or of other events.

        With unobserved parts, the options are the particle filters' `seed` and `num_particles`.
        """
        return residuals(*self._align(events), **options)

    def influence(self, lags: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """What an event adds to an intensity, or to an activation, at each lag after it.

        The index is (state,) target, source and lag. A posterior gives the `mean` and a pointwise
        band from `lower` to `upper` that holds `level` of it; an optimiser gives the `estimate`.
        """
        draws = {name: x.reshape(-1, *x.shape[2:]) for name, x in self.draws.items()}
        drawn = draws if self._sampled else None
        return influence(self.model, self.params, drawn, self._sequences, lags, level)

    def network(self, *, threshold: float = 0.01, seed: int = 0) -> Any:
        """The branching matrix at `params` as a networkx graph: see `hp.network`."""
        labels = self._sequences.labels
        return network(self.model, self.params, labels=labels, threshold=threshold, seed=seed)

    def score(self, events: EventData | None = None) -> pd.DataFrame:
        """A graph's events, the most surprising first, each given all before it.

        `p_early` is the chance of an event on that edge so soon after the last, or on a new edge
        so soon after the start; `p_late` is that of a wait so long. `new_edge` marks edges that
        the fitted data do not have. The index is each event's position.
        """
        return score(*self._align(events), self.model.streams(self._sequences)[1])

    @cached_property
    def _facts(self) -> dict[str, str]:
        sequences, outcome = self._sequences, self._outcome
        (count, draws, _), sampled = outcome.draws.shape, self._sampled
        chains = self.method in SAMPLERS
        effort = f"{count} × {draws:,} draws" if chains else f"{outcome.num_steps:,} steps"
        verdict = "converged" if self.converged else "NOT converged"
        types, radius = len(sequences.labels), self.spectral_radius
        data = f"{sequences.num_events:,} events of {types} type{'s' * (types > 1)}"
        if "node" in next(iter(self._problem.parameters.values())).dims:
            data = f"{sequences.num_events:,} events among {types:,} nodes"
        data += f" in {len(sequences):,} sequences" * (len(sequences) > 1)
        unit = f" {sequences.unit}s; rates are per {sequences.unit}" if sequences.unit else ""
        facts = {
            "model": repr(self.model),
            "data": f"{data} over {sequences.duration:,.6g}{unit}",
            "method": f"{self.method}, {effort} in {self.seconds:.2g} s, {verdict}",
        }
        if not self._problem.has_missing:  # otherwise it takes a particle filter
            where = (
                " at the best draw" if self.model.symmetric else " at the posterior mean"
            ) * sampled
            facts["log-likelihood"] = f"{self.log_likelihood():.6f}{where}"
        return facts | ({} if radius is None else {"spectral radius": f"{radius:.4g}"})

    def __repr__(self) -> str:
        return display.as_text(self._facts, self._table, self.warnings, self.notes)

    def _repr_html_(self) -> str:
        return display.as_html(self._facts, self._table, self.warnings, self.notes)
