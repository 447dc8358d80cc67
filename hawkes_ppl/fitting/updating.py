"""`Fit.update`: from the posterior of some events to that of more, by the cheapest exact way."""

import time
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from hawkes_ppl.events import EventData, Events, Sequences
from hawkes_ppl.events.continuation import Joined
from hawkes_ppl.events.matching import left_behind, with_batch
from hawkes_ppl.inference import memory
from hawkes_ppl.inference.mcmc.gibbs import Kernels
from hawkes_ppl.inference.methods import SAMPLERS, can_shrink, settings_of, uses_priors
from hawkes_ppl.inference.packed_draws import Draws, stored
from hawkes_ppl.inference.planning import EarlierRun, plan_fit
from hawkes_ppl.inference.problem import InferenceResult, Problem, Update, Weighted
from hawkes_ppl.inference.recipe import Recipe, ResolvedPriors
from hawkes_ppl.inference.reweighting import (
    batch_capacity,
    effective_share,
    resampled,
    reweighted,
    thinned,
)
from hawkes_ppl.inference.running import run_plan
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.runtime.devices import Devices, Placement
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.capabilities.structure import EdgeModel
from hawkes_ppl.numerics.padding import with_room
from hawkes_ppl.numerics.precision import Seed, as_generator
from hawkes_ppl.results.diagnosis.contradiction import Shift, contradiction
from hawkes_ppl.results.fitted_model import FittedModel

AnyFit = TypeVar("AnyFit", bound=FittedModel)

_MOST_NOTES = 3  # on single sequences
_SHARE_OF_START = 0.01


class Precision(NamedTuple):
    """What reweighted draws must keep, or else the chains run again.

    Attributes:
        least_effective: Draws, or half of those that the chains gave if that is fewer.
        least_share: Of the draws that are effective, below which that estimate is unreliable.
        most_r_hat: Of the resampled draws, which pass 1.01 by chance.
        most_draws: Of all chains together. More are thinned, since each costs a pass.
    """

    least_effective: float
    least_share: float
    most_r_hat: float | None
    most_draws: int | None


FOR_ESTIMATES = Precision(200, 0.1, 1.04, None)
# An error in the posterior's mean of 1/√40 of its sd is far below a forecast's own spread.
FOR_FORECASTS = Precision(40, 0.05, None, 800)


class Settings(NamedTuple):
    """The arguments of `Fit.update`."""

    seed: Seed = 0
    progress: bool | None = None
    blocks: Kernels | None = None
    devices: Devices = None
    num_samples: int | None = None  # in place of the fit's own
    precision: Precision = FOR_ESTIMATES


def with_room_to_grow(model: Model, sequences: Sequences) -> Sequences:
    """Pad events so that runs on more of them share a compilation. Missing ones would fill it."""
    if Problem.of(model, sequences).has_missing:
        return sequences
    capacity = with_room(sequences._size, len(sequences.labels))
    return Sequences(sequences, sequences.labels, _min_events=capacity)


def _problem_of(
    fit: FittedModel, model: Model, wholes: list[Events], settings: Settings
) -> Problem:
    """Return the problem of all the events, under the fit's priors."""
    sequences = Sequences(wholes, wholes[0].labels)
    memory.check_size(model, sequences)
    sequences = with_room_to_grow(model, sequences)
    placement = Placement.of(settings.devices, False, False)
    problem = Problem.of(model, sequences, None, settings.seed, placement)
    problem.model._check_fit(sequences, problem.sequences)
    priors = fit._recipe.priors
    return problem.with_priors(priors if model is fit.model else _without_trend(priors, problem))


def _without_trend(priors: ResolvedPriors, problem: Problem) -> ResolvedPriors:
    """Leave a longer trend's cosines to the model, which derives them from the same process."""
    learned = problem.capabilities.checks.learned_priors
    kept = {name: prior for name, prior in priors.distributions.items() if name not in learned}
    return replace(priors, distributions=kept)


def _weighted_draws(fit: FittedModel, precision: Precision) -> Weighted:
    """Return the draws of the chains' last run, with the weights that they have gained since."""
    result = fit._outcome
    if result.weighted is not None:
        return result.weighted
    ess = float(fit._judged["ess_bulk"].min())
    weighted = Weighted(result.draws, result.stats, np.zeros(result.draws.shape[:2]), ess)
    return weighted if precision.most_draws is None else thinned(weighted, precision.most_draws)


def _is_enough(weighted: Weighted, precision: Precision) -> bool:
    needed_share = np.fmin(precision.least_effective / weighted.ess, 0.5)
    return effective_share(weighted.log_weights) >= max(needed_share, precision.least_share)


def _recipe_for(problem: Problem, recipe: Recipe, settings: Settings) -> Recipe:
    """Return the recipe with the options for another run, which new gaps may give a new method."""
    recipe.check_blocks(settings.blocks)
    method = recipe.method
    accepted = {*settings_of(method, {}), "precision"}
    if method in SAMPLERS and method not in problem.methods:
        method = problem.methods[0]
        accepted = {"num_chains"}
    options = {name: value for name, value in recipe.options.items() if name in accepted}
    return replace(recipe, method=method, options=options)


def _run(
    fit: FittedModel,
    problem: Problem,
    settings: Settings,
    positions: Float[np.ndarray, "chain entry"] | None = None,
) -> InferenceResult:
    """Run the fit's method on a problem, with any chains from some positions."""
    recipe = _recipe_for(problem, fit._recipe, settings)
    options = dict(recipe.options) | {"seed": settings.seed, "progress": settings.progress}
    options["blocks"] = settings.blocks
    options["num_samples"] = settings.num_samples or options.get("num_samples")
    is_same_method = recipe.method == fit.method
    earlier = EarlierRun(
        recipe if is_same_method else replace(recipe, method=fit.method),
        positions=positions if is_same_method else None,
    )
    plan = plan_fit(problem, recipe.method, options, earlier)
    if problem.shrinkage and not can_shrink(problem, recipe.method, plan.settings):
        raise ValueError(
            f"The new events need the method {recipe.method!r}, which cannot sample under this "
            "fit's priors. Fit all the events again."
        )
    problem = problem.with_priors(plan.recipe.priors)
    with problem.placement.entered():
        return run_plan(problem, plan, settings.seed, Checkpointer(None, problem.placement))


def _warm_start(fit: FittedModel, problem: Problem) -> Params:
    """Return the fit's estimates, of the parameters that have kept their shapes.

    A rate of 0 could make a new event impossible, so it gets a share of the model's own start.
    """
    usual = problem.layout.unflatten(problem.starts()[0])
    start = {}
    for name, value in fit._for_labels(fit.params, problem.sequences.labels).items():
        parameter = problem.parameters[name]
        if np.shape(value) == parameter.shape:
            is_off = (value == 0) & (parameter.support == "nonnegative")
            start[name] = np.where(is_off, _SHARE_OF_START * usual[name], value)
    return start


def _contradicted(shift: Shift) -> str:
    return (
        f"The new events contradict the earlier fit: {shift}, which chance cannot explain. So the "
        "model was refitted to all the events, from a warm start. Its estimates now mix the time "
        "before the change with the time after. Fit only the recent events, or let the baseline "
        "vary with hp.Piecewise or hp.Smooth()."
    )


class _Updater:
    """The ways to update one fit, which `updated` tries in the order of their cost."""

    def __init__(self, fit: FittedModel, joined: list[Joined], settings: Settings) -> None:
        self.began = time.perf_counter()
        self.fit = fit
        self.joined = joined
        self.settings = settings
        wholes = [part.whole for part in joined]
        model = fit.model._extended(Sequences(wholes, wholes[0].labels))
        self.problem = _problem_of(fit, model, wholes, settings)
        self.has_new_model = model is not fit.model
        has_same_shapes = self.problem.layout.shapes == fit._problem.layout.shapes
        self.has_same_parameters = has_same_shapes and not self.has_new_model
        update = fit._outcome.update
        self.capacity = batch_capacity(joined, update.capacity if update else 0)
        self.draws: Draws = fit._outcome.draws  # the nearest to the new posterior so far

    def _notes(self) -> list[str]:
        notes = [note for part in self.joined for note in part.notes][:_MOST_NOTES]
        if behind := left_behind(self.joined):
            notes.append(
                f"The update left out {len(behind):,} of the sequences, which stay as they were. "
                "If those were observed and had no events, give the update an end."
            )
        if added := sum(part.fitted is None for part in self.joined):
            notes.append(f"The update added {added:,} independent sequences to the fitted ones.")
        if added := len(self.problem.sequences.labels) - len(self.fit._sequences.labels):
            notes.append(f"The update added {added:,} nodes, under the priors of the others.")
        has_priors = uses_priors(self.problem, self.fit.method)
        if self.has_new_model and has_priors and self.problem.capabilities.engines.hyperpriors():
            notes.append(
                "The update learned the default priors' spreads again, from all the events."
            )
        elif self.has_new_model and not self.problem.capabilities.counts:
            notes.append(
                "The update lengthened the trend's span, to cover the new events and some time "
                "after them. The trend's correlation length and amplitude are the first fit's."
            )
        return notes

    def _fit_of(self, result: InferenceResult, way: str, *warnings: str) -> FittedModel:
        wholes = [part.whole for part in self.joined]
        is_one = isinstance(self.fit.events, Events) and len(wholes) == 1
        result = replace(result, update=Update(way, self.capacity, warnings, self._notes()))
        assert result.recipe is not None
        return self.fit._of(
            self.problem,
            wholes[0] if is_one else wholes,
            result.recipe.method,
            time.perf_counter() - self.began,
            result=result,
        )

    def by_weights(self) -> FittedModel | None:
        """Reweight the draws, if enough of them stay effective."""
        fit = self.fit
        precision = self.settings.precision
        is_possible = fit.method in SAMPLERS and fit.complete and not self.problem.has_missing
        if not (is_possible and self.has_same_parameters):
            return None
        with self.problem.placement.entered():
            weighted = reweighted(
                self.problem, _weighted_draws(fit, precision), self.joined, self.capacity
            )
        if weighted is None:
            return None
        self.draws, stats = resampled(weighted, as_generator(self.settings.seed))
        if not _is_enough(weighted, precision):
            return None
        result = replace(
            fit._upgraded,
            draws=self.draws,
            stats=stats,
            convergence_warnings=tuple(fit._convergence_warnings),
            states=None,
            weighted=weighted,
        )
        later = self._fit_of(result, "reweighted")
        if precision.most_r_hat is None or not fit.converged:
            return later
        return None if later._judged["r_hat"].max() > precision.most_r_hat else later

    def by_moves(self) -> FittedModel:
        """Run the chains on from the draws, or an optimiser from its estimate."""
        if self.fit.method in SAMPLERS:
            positions = stored(self.draws)[:, -1] if self.has_same_parameters else None
            result = _run(self.fit, self.problem, self.settings, positions)
        else:
            problem = replace(self.problem, init=_warm_start(self.fit, self.problem))
            result = _run(self.fit, problem, self.settings)
        return self._fit_of(result, "moved")

    def by_refitting(self, moved: FittedModel, shift: Shift | None) -> FittedModel:
        """Search from the moved estimate and from the model's own starts, as a new fit does."""
        problem = replace(self.problem, further_starts=(moved.params,))
        result = _run(self.fit, problem, self.settings)
        return self._fit_of(result, "refitted", *([_contradicted(shift)] if shift else []))


def updated(fit: AnyFit, events: EventData, settings: Settings, end: object = None) -> AnyFit:
    """Return the fit of the old and the new events. It gives no warnings itself."""
    if fit._outcome.is_of_other_events:
        raise ValueError(
            "This is one sequence's view of a fit to other events too. Update that fit, and then "
            "take for_sequence of the result."
        )
    joined = with_batch(fit.events, events, end, isinstance(fit.model, EdgeModel))
    if not any(part.has_grown for part in joined):
        return fit
    updater = _Updater(fit, joined, settings)
    later = updater.by_weights()
    if later is None:
        later = updater.by_moves()
        shift = contradiction(fit, later) if updater.has_same_parameters else None
        # A single start can hold an optimiser at a link of strength 0, or at a lower maximum.
        is_stuck = fit.method not in SAMPLERS and fit.converged and not later.converged
        if later.complete and (shift or is_stuck):
            later = updater.by_refitting(later, shift)
    assert isinstance(later, type(fit))
    return later


def with_chains_run(fit: AnyFit, settings: Settings) -> AnyFit:
    """Return a reweighted fit with draws of its own, from chains that start at its draws."""
    joined = [Joined(events, events) for events in Sequences(fit.events)]
    later = _Updater(fit, joined, settings).by_moves()
    assert isinstance(later, type(fit))
    return later
