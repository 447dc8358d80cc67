"""What a fit found."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from hawkes_ppl.analysis.effects import branchings
from hawkes_ppl.analysis.reproduction import usual_times
from hawkes_ppl.compat.models import as_released
from hawkes_ppl.compat.records import upgraded_result, with_todays_fields
from hawkes_ppl.events import EventData, Events, Sequences
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.inference.methods import OPTIMISERS, SAMPLERS, uses_priors
from hawkes_ppl.inference.mixtures import mixture_notes, with_typical_components
from hawkes_ppl.inference.optimise.penalty import penalty_notes, penalty_of
from hawkes_ppl.inference.packed_draws import PackedDraws, draws_at
from hawkes_ppl.inference.presence import is_listed
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.inference.recipe import Recipe
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.capabilities.checks import Messages
from hawkes_ppl.models.capabilities.record import Capabilities
from hawkes_ppl.models.capabilities.structure import EdgeModel
from hawkes_ppl.models.parameters import each_draw, select, stack
from hawkes_ppl.numerics.spectrum import radii
from hawkes_ppl.results.summary import convergence_warnings, derived_rows, judged_rows, summarise

SKEWED = 1.3  # a mean over its median, from which the means may fit badly together
MOST_MATRICES = 4000  # draws of the branching matrix, for its radius and its total effects

_REPRODUCTION_DRAWS = 2000
_FEW_TYPES = 20
_MOST_FOR_MEDIANS = 250  # draws of each chain
_BATCH_ENTRIES = 1 << 22
_MOST_TO_VISIT = 1_000_000  # events, for which "augmented" takes 4 GB


class Aligned(NamedTuple):
    """Events under a fit's labels, with the model and the estimate that apply to them."""

    model: Model
    params: Params
    sequences: Sequences


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """The part of `Fit` that needs no further pass over the data. `Fit` describes the fields."""

    model: Model
    events: EventData
    method: str
    seconds: float
    _outcome: InferenceResult = field(kw_only=True)

    @classmethod
    def _of(
        cls,
        problem: Problem,
        events: EventData,
        method: str,
        seconds: float,
        *,
        result: InferenceResult,
    ) -> Self:
        """Make the fit of a problem that is built already. Its arrays are not kept."""
        fit = cls(problem.model, events, method, seconds, _outcome=result)
        object.__setattr__(fit, "_bound", problem.without_data())
        return fit

    @cached_property
    def _bound(self) -> Problem:
        """The model on the events, under whichever priors it has today."""
        return Problem.of(self.model, Sequences(self.events))

    @cached_property
    def _upgraded(self) -> InferenceResult:
        """The result with its recipe, which those that earlier releases saved lack."""
        if self._outcome.recipe is not None:
            return self._outcome
        return upgraded_result(self._bound, self.method, self._outcome)

    @property
    def _recipe(self) -> Recipe:
        assert self._upgraded.recipe is not None
        return self._upgraded.recipe

    @cached_property
    def _problem(self) -> Problem:
        return self._bound.with_priors(self._recipe.priors)

    @property
    def _sequences(self) -> Sequences:
        return self._problem.sequences

    @property
    def _capabilities(self) -> Capabilities:
        return self._problem.capabilities

    @property
    def _has_states(self) -> bool:
        _, num_states = self.model._sizes({})
        return num_states > 0

    def _for_labels(self, params: Params, labels: Labels) -> Params:
        if not isinstance(self.model, EdgeModel):
            return params
        return self.model._with_new_nodes(params, self._sequences, labels)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._outcome.recipe is None:  # an earlier release pickled it
            object.__setattr__(self, "_outcome", with_todays_fields(self._outcome))
            object.__setattr__(self, "model", as_released(self.model, Sequences(self.events)))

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

        When the parameters are not identifiable, it is the draw of highest density. Where links may
        be absent, a link's kernel is averaged over the draws in which the link is present.
        Components of a kernel that the data cannot tell apart are those of one typical draw.
        For `ETAS`, for "svi" and for a `SwitchingHawkes` whose `max_rate` is skewed, it is the
        posterior median. Several hidden types with sparse links or rounded times are averaged
        after their labels have been matched.
        """
        problem = self._problem
        flat = self._estimate
        params = problem.layout.unflatten(np.where(problem.free, flat, problem.fixed))
        return self._for_labels(params, self._sequences.labels)

    @cached_property
    def _estimate(self) -> Float[np.ndarray, " flat"]:
        problem = self._problem
        draws = self._outcome.draws
        if self._outcome.estimate is not None:
            flat = self._outcome.estimate
        elif self._capabilities.invariants and "lp" in self._outcome.stats:
            (flat,) = draws_at(draws, np.atleast_1d(self._outcome.stats["lp"].argmax()))
        elif self._has_link_probabilities:
            flat = self._mean_given_presence
        else:
            flat = problem.layout.flatten({name: self._average(name) for name in self._aligned})
        return with_typical_components(problem, flat, draws) if self._sampled else flat

    @cached_property
    def _takes_medians(self) -> bool:
        ridge = self._capabilities.analyses.ridge
        if ridge is None:
            return self._capabilities.analyses.skewed
        draws = self._aligned[ridge]
        return bool(np.any(np.mean(draws, (0, 1)) > SKEWED * np.median(draws, (0, 1))))

    def _average(self, name: str) -> Float[np.ndarray, "..."]:
        """Return a parameter's mean or median. Probabilities add up to 1 only as means."""
        is_simplex = self._problem.parameters[name].support == "simplex"
        average = np.median if self._takes_medians and not is_simplex else np.mean
        return np.asarray(average(self._aligned[name], (0, 1)))

    @cached_property
    def _medians(self) -> Params:
        """The posterior medians, which no long tail moves; `params` where those are of no use."""
        offered = self._capabilities
        params = self.params
        if not self._sampled or offered.mixture or self._problem.has_spike or offered.invariants:
            return params
        step = -(-self._outcome.draws.shape[1] // _MOST_FOR_MEDIANS)
        return params | {
            name: np.asarray(np.median(self._aligned[name][:, ::step], (0, 1)))
            for name, parameter in self._problem.parameters.items()
            if parameter.support != "simplex"
        }

    @cached_property
    def _aligned(self) -> Params:
        """The draws, with the labels of exchangeable types matched."""
        draws = self._problem.layout.unflatten(np.asarray(self._outcome.draws))
        align = self._capabilities.analyses.aligned
        return align(draws) if align else draws

    @cached_property
    def _mean_given_presence(self) -> Float[np.ndarray, " flat"]:
        """The posterior mean given presence: an absent link's wide prior would dominate it."""
        if isinstance(self._outcome.draws, PackedDraws):
            return self._outcome.draws.mean_of_power(1, given_presence=True)
        layout = self._problem.layout
        present = self._branching_draws > 0
        counted = present | ~present.any(axis=(0, 1))
        link_dims = self._problem.parameters["branching"].dims
        means = {}
        for name, draws in self._aligned.items():
            dims = self._problem.parameters[name].dims
            where: np.ndarray | bool = True
            if name != "branching" and dims[: len(link_dims)] == link_dims:
                where = counted.reshape(counted.shape + (1,) * (len(dims) - len(link_dims)))
            means[name] = draws.mean(axis=(0, 1), where=where)
        return layout.flatten(means)

    @property
    def draws(self) -> Params:
        """Each parameter's draws, `[chain, draw, ...]`. An optimiser's estimate is one draw.

        A network of 80 or more types keeps only its present links, and builds these on each call.
        """
        return self._problem.layout.unflatten(np.array(self._outcome.draws))

    @property
    def standard_errors(self) -> Params:
        """Standard errors from the observed information, or the posterior's sd; 0 where fixed."""
        errors = self._outcome.standard_errors
        if errors is None and not self._sampled:
            raise ValueError(
                "An estimate has no standard errors when the parameters are not identifiable, with "
                "missing events or with very many parameters. Use a sampler for uncertainty."
            )
        draws = self._outcome.draws
        if isinstance(draws, PackedDraws):
            errors = np.sqrt(np.maximum(draws.mean_of_power(2) - draws.mean_of_power(1) ** 2, 0))
        elif errors is None:
            errors = draws.std(axis=(0, 1))
        return self._problem.layout.unflatten(np.where(self._problem.free, errors, 0))

    @property
    def link_probabilities(self) -> Float[np.ndarray, "target source"]:
        """Each link's posterior probability, `[target, source]`: the share of the draws in which
        its branching ratio is above 0. A network's default fit has them, as has one with
        `links="sparse"`."""
        if not self._problem.has_spike:
            raise ValueError(
                "This fit has no link probabilities, since its prior takes every link to be "
                "present. Leave out method=, shrinkage=False and any prior of the branching, or "
                'fit hp.Hawkes(links="sparse").'
            )
        if not self._sampled:
            raise ValueError(
                f"{self.method} gives no posterior, and so no link probabilities. Fit "
                'hp.Hawkes(links="sparse") with its default method.'
            )
        if isinstance(self._outcome.draws, PackedDraws):
            shape = self._problem.parameters["branching"].shape
            return self._outcome.draws.presence.mean(axis=0).reshape(shape)
        return (self._branching_draws > 0).mean(axis=(0, 1))

    @property
    def _has_link_probabilities(self) -> bool:
        return self._problem.has_spike and self._sampled

    @property
    def _branching_draws(self) -> Float[np.ndarray, "chain draw target source"]:
        return self._aligned["branching"]

    def _draws_of_link(self, place: tuple[int, ...]) -> Float[np.ndarray, "chain draw"]:
        """Return the draws of the branching ratio at [*state, target, source]."""
        chosen = np.zeros(self._problem.parameters["branching"].shape, bool)
        chosen[place] = True
        return self._draws_of_links(chosen)[..., 0]

    def _draws_of_links(
        self, chosen: Bool[np.ndarray, "target source"]
    ) -> Float[np.ndarray, "chain draw link"]:
        """Return the draws of some links' branching ratios."""
        if not isinstance(self._outcome.draws, PackedDraws):
            return self._branching_draws[:, :, chosen]
        return self._outcome.draws[..., self._outcome.draws.packing.of_links[chosen.ravel(), 0]]

    @property
    def penalty(self) -> float:
        """The L1 penalty on the branching matrix, as given or as chosen; 0 without one."""
        return penalty_of(self._recipe.options)

    @property
    def sample_stats(self) -> dict[str, np.ndarray]:
        """The sampler's statistics by name, each `[chain, draw]`."""
        return {name: values.copy() for name, values in self._outcome.stats.items()}

    @property
    def trace(self) -> np.ndarray:
        """The objective after each step of "em", or the ELBO after each step of "vi".

        "adam" records every 25th step, and so does "svi", whose ELBO is a noisy estimate.
        """
        if self._outcome.trace is None:
            raise ValueError(f"{self.method} keeps no trace of an objective; vi, em and adam do.")
        return self._outcome.trace.copy()

    @cached_property
    def _table(self) -> pd.DataFrame:
        estimate = None if self._sampled else self.params
        return summarise(self._listed, self._outcome, estimate, self.method in SAMPLERS)

    @cached_property
    def _listed(self) -> Problem:
        """The problem in which only the entries that have a row in the table are free."""
        problem = self._problem
        if not isinstance(self._outcome.draws, PackedDraws):
            return problem
        return problem.with_fixed(np.where(is_listed(problem, self._outcome.draws), np.nan, 0))

    def summary(self) -> pd.DataFrame:
        """Return a row for each estimated entry, with its 95% interval from `2.5%` to `97.5%`.

        Draws give the `mean`, `sd` and `median`, and chains `ess_bulk`, `ess_tail`, `mcse_mean` and
        `r_hat` too. An optimiser gives the `estimate` and its `se`; with no Hessian, the estimate
        alone. A network of 80 or more types has no rows for links of a probability below 5%.
        """
        return pd.concat([self._table, self._derived])

    @cached_property
    def _derived(self) -> pd.DataFrame | None:
        return derived_rows(self._problem, self._outcome, self._sampled, self.method in SAMPLERS)

    @cached_property
    def _judged(self) -> pd.DataFrame:
        return judged_rows(self._listed, self._outcome, self._table)

    @cached_property
    def _convergence_warnings(self) -> list[str]:
        diagnosed = []
        # Resampling raises R-hat by chance, so reweighted draws keep the verdict on their chains.
        if self.method in SAMPLERS and self._outcome.weighted is None:
            stats = self._outcome.stats
            table = self._judged
            has_step_size = "target_accept" in self._recipe.options
            diagnosed = convergence_warnings(table, stats, self._messages.remedy, has_step_size)
        messages = [*self._outcome.convergence_warnings, *diagnosed]
        if self.complete:
            return messages
        stopped = (
            f"The run was interrupted after {self._outcome.draws.shape[1]:,} draws of each chain, "
            "so it is incomplete. Go on with fit.extend(), or run it again with its checkpoint."
        )
        return [stopped, *messages]

    @property
    def _update_warnings(self) -> Sequence[str]:
        return self._outcome.update.warnings if self._outcome.update else ()

    @cached_property
    def _unobserved(self) -> Bool[np.ndarray, " flat"]:
        """The entries for times that lie outside all windows."""
        background = self._capabilities.checks.background
        marks = background.unobserved() if background else {}
        declared = self._problem.parameters
        by_name = {
            name: np.broadcast_to(marks.get(name, False), parameter.shape)
            for name, parameter in declared.items()
        }
        return np.asarray(self._problem.layout.flatten(by_name), bool)

    @cached_property
    def _messages(self) -> Messages:
        return self.model._messages(self.params, self._sequences)

    @cached_property
    def _remedies(self) -> Mapping[str, str]:
        """What the model advises where a check fails, by the cause."""
        background = self._capabilities.checks.background
        return background.remedies() if background else {}

    @property
    def complete(self) -> bool:
        """False if Ctrl-C stopped the chains before they had all their draws."""
        return self._outcome.complete

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum, or the chains pass their diagnostics."""
        return not self._convergence_warnings

    @property
    def spectral_radius(self) -> float | None:
        """The spectral radius at `params`, among the types that occur; None if undefined.

        Under a modulation it is that at the window's end, as are `spectral_radii`,
        `probability_stationary` and `total_effects`.
        """
        branching = self.model.branching(self.params)
        if branching is None:
            return None
        (factor,) = self._latest_modulation(stack([self.params]))
        return float(factor * radii(self._among_present(branching)))

    def _latest_modulation(self, draws: Params) -> Float[np.ndarray, " draw"]:
        modulation = self._capabilities.analyses.modulation
        if modulation is None:
            return np.ones(1)
        events = self._sequences.items[0]
        return modulation(draws, events, usual_times(events)[-1:], None)[:, 0]

    def _among_present(self, branching: np.ndarray) -> np.ndarray:
        """Zero the links from a type that never occurs, of which the data say nothing."""
        fitted = self._sequences
        occurs = np.ones(len(self.labels), bool)
        occurs[: len(fitted.labels)] = (fitted.counts > 0) | (fitted.exposures < fitted.duration)
        return branching * occurs

    @property
    def _method_notes(self) -> list[str]:
        """What the model and the method have to tell a reader of the estimates."""
        read = dict.fromkeys(note for events in self._sequences for note in events._notes)
        notes = [*read, *self._messages.notes]
        if self._recipe.reason.is_forced:
            notes.append(self._recipe.reason.text)
        errors = self._outcome.standard_errors
        notes += mixture_notes(self._problem, self._outcome.draws, errors)
        if self._sampled and (count := np.count_nonzero(self._unobserved & self._problem.free)):
            notes.append(
                f"{count:,} entries of the baseline are for times outside all windows. They follow "
                "their priors, so do not read them."
            )
        derived = self._derived.iterrows() if self._sampled and self._derived is not None else ()
        notes += [
            f"{name} is infinite in some draws, and so is its mean. Read its interval."
            for name, row in derived
            if np.isinf(row["mean"]) and np.isfinite(row["2.5%"])
        ]
        if self.method == "vi" and self._recipe.options.get("intervals") != "laplace":
            notes.append("Mean-field intervals are too narrow. For honest ones use method='nuts'.")
        if self.method == "binned":
            note = "The counts were fitted by an approximate likelihood, whose error is small for "
            note += "large counts."
            if self._sequences._all_scored and self._sequences.num_events <= _MOST_TO_VISIT:
                note += " method='augmented' is exact, but visits every event."
            notes.append(note)
        if self.method == "mle":
            notes += penalty_notes(self._problem, self._outcome, self._recipe.options)
        if not uses_priors(self._problem, self.method) and self.model.priors:
            notes.append(f"{self.method} maximises the likelihood, and does not use the priors.")
        return notes

    def _align(self, events: EventData | None) -> Aligned:
        """Put events under the fit's labels, with new ones after them if the model allows that."""
        fitted = self._sequences
        model = self.model
        labels = self._sequences.labels
        if events is not None and isinstance(model, EdgeModel):
            known = set(labels)
            labels += tuple(label for label in Sequences(events).labels if label not in known)
        states = fitted.state_labels if self._has_states else ()
        sequences = fitted if events is None else Sequences(events, labels, state_labels=states)
        model._check_data(sequences)
        sequences = sequences if events is None else model._select(sequences)
        if self._has_states and sequences.num_states != fitted.num_states:
            raise ValueError(
                "These events have states, but the fitted ones had none. Leave them out."
            )
        if states:
            sequences._check_states()
        if sequences.unit and fitted.unit and sequences.unit != fitted.unit:
            raise ValueError(
                f"These events are in the unit {sequences.unit!r}, but the fit is in "
                f"{fitted.unit!r}. Read them with unit={fitted.unit!r}."
            )
        if (
            labels != fitted.labels
        ):  # the fixed values are in the parameters, and have the old shapes
            model = model._static()
        hierarchy = self._capabilities.hierarchy
        params = self._for_labels(self.params, labels)
        return Aligned(model, params, hierarchy.match(sequences) if hierarchy else sequences)

    def _draws_at(self, positions: np.ndarray, sequences: Sequences) -> Params:
        """Return the draws at some positions, chain after chain, for the labels of `sequences`."""
        distinct, which = np.unique(positions, return_inverse=True)
        draws = self._problem.layout.unflatten(draws_at(self._outcome.draws, distinct))
        if isinstance(self.model, EdgeModel):
            draws = stack(self._for_labels(params, sequences.labels) for params in each_draw(draws))
        return select(draws, which)

    def _spaced(self, count: int, repeat: bool = False) -> np.ndarray:
        """Return evenly spaced positions: no more than there are draws, unless they `repeat`."""
        total = int(np.prod(self._outcome.draws.shape[:2]))
        count = count if repeat else min(count, total)
        return ((np.arange(count) + 0.5) * total / count).astype(int)

    def _batches_of_draws(self, count: int) -> Iterator[Params]:
        """Yield evenly spaced draws, in batches that are small whatever the number of types."""
        positions = self._spaced(count)
        size = max(_BATCH_ENTRIES // len(self._problem.free), 1)
        for first in range(0, len(positions), size):
            yield self._draws_at(positions[first : first + size], self._sequences)

    def _radii(self, count: int) -> Float[np.ndarray, " draw"]:
        """Return the spectral radius of some draws, among the types that occur."""
        batches = (branchings(self.model, draws) for draws in self._batches_of_draws(count))
        return np.concatenate([radii(self._among_present(matrices)) for matrices in batches])

    @cached_property
    def _reproduction_radii(self) -> Float[np.ndarray, " draw"]:
        is_large = len(self.labels) > _FEW_TYPES
        return self._radii(_REPRODUCTION_DRAWS // 8 if is_large else _REPRODUCTION_DRAWS)

    def _reproduction(
        self, times: Float[np.ndarray, " time"], events: Events
    ) -> Float[np.ndarray, "draw time"]:
        """Return draws of the reproduction number at some times of a sequence."""
        numbers = np.outer(self._reproduction_radii, np.ones(len(times)))
        modulation = self._capabilities.analyses.modulation
        if modulation is None or not len(times):
            return numbers
        draws = self._some_draws(len(numbers), self._sequences)
        rng = np.random.default_rng(0) if self._sampled else None
        return numbers * modulation(draws, events, times, rng)

    def _latest_reproduction(self) -> Float[np.ndarray, " draw"]:
        events = self._sequences.items[0]
        return self._reproduction(usual_times(events)[-1:], events)[:, 0]

    def _mean_delays(self, count: int) -> Float[np.ndarray, " draw"]:
        """Return the mean lag from a parent to its child in some draws; NaN with no child."""
        mean_delay = self._capabilities.analyses.mean_delay
        assert mean_delay is not None
        batches = map(each_draw, self._batches_of_draws(count))
        return np.array([mean_delay(params) for batch in batches for params in batch])

    def _some_draws(self, count: int, sequences: Sequences, repeat: bool = False) -> Params:
        return self._draws_at(self._spaced(count, repeat), sequences)
