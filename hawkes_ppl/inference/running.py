"""Carrying out a plan: its engine, on the problem's raw values, from any earlier run."""

import dataclasses
from typing import Any

import jax
import numpy as np

from hawkes_ppl.errors import OptionError, listing, warn
from hawkes_ppl.files import FilePath
from hawkes_ppl.inference.constraints import with_raw_values
from hawkes_ppl.inference.dirichlet import fill, fix, free_dirichlets
from hawkes_ppl.inference.identity import check_agreement, digests_of
from hawkes_ppl.inference.methods import METHODS, SAMPLERS, engine_of, uses_priors
from hawkes_ppl.inference.mixtures import in_order
from hawkes_ppl.inference.packed_draws import PackedDraws
from hawkes_ppl.inference.planning import EarlierRun, Plan
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.inference.recipe import Recipe
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.runtime.checkpoint_file import Checkpoint
from hawkes_ppl.inference.runtime.compilations import release_compilations
from hawkes_ppl.inference.runtime.snapshot import ForeignStateError, SavedState, Snapshot
from hawkes_ppl.models.raw_values import Odds
from hawkes_ppl.models.tied import GENERAL
from hawkes_ppl.numerics.precision import Seed, as_generator, rounding


def run_plan(
    problem: Problem, plan: Plan, seed: Seed, checkpointer: Checkpointer | None = None
) -> InferenceResult:
    """Run the planned method. The seed is for the draws that are made outside the engine."""
    method = plan.recipe.method
    with_priors = uses_priors(problem, method)
    dirichlets = free_dirichlets(problem)
    problem = with_raw_values(fix(problem, dirichlets), with_priors)
    _check_movable(problem, method)
    settings = dict(plan.settings)
    if problem.placement.distributed:
        _check_same_call(problem, plan.recipe, checkpointer)
        if not problem.placement.is_coordinator:
            settings["progress"] = False
    if checkpointer and METHODS[method].checkpoints:
        _attach(checkpointer, problem, plan)
        settings["checkpointer"] = checkpointer
    elif checkpointer and checkpointer.path is not None:
        raise OptionError(
            f"{method} takes few steps, and writes no checkpoints. Leave checkpoint out, or use a "
            "sampler, adam or mcem."
        )
    problem = dataclasses.replace(problem, init=plan.init)  # a checkpoint knows only the user's
    release_compilations()
    with jax.enable_x64(plan.precision == "float64"):
        if plan.precision == "float32":
            _check_float32(problem, method)
        result = _run_engine(problem, method, settings)
    options = {**plan.recipe.options, **result.settings}
    result = dataclasses.replace(
        _with_ordered_components(problem, result),
        recipe=dataclasses.replace(plan.recipe, options=options),
        is_worker=not problem.placement.is_coordinator,
    )
    (rng,) = as_generator(seed).spawn(1)
    return fill(result, dirichlets, with_priors, rng)


def _check_movable(problem: Problem, method: str) -> None:
    takes_raw_values = (
        method in (*GENERAL, "collapsed", "augmented") or problem.capabilities.rounding
    )
    if (odds := problem.layout.those(Odds)) and not takes_raw_values:
        raise ValueError(
            f"{method} cannot move the probabilities {odds[0].name!r}. Use {listing(GENERAL)}."
        )
    if not problem.free.any():
        raise ValueError("Every parameter is fixed. Free one, or use hp.log_likelihood.")


def _check_same_call(problem: Problem, recipe: Recipe, checkpointer: Checkpointer | None) -> None:
    """Refuse the processes of a job if they differ in their data or their arguments."""
    call = {**recipe.options, "method": recipe.method, "shard": problem.placement.shard}
    call["checkpoint"] = bool(checkpointer and checkpointer.path)
    arguments = {name: repr(value) for name, value in call.items()}
    check_agreement(problem.placement, digests_of(problem) | arguments)


def _attach(checkpointer: Checkpointer, problem: Problem, plan: Plan) -> None:
    """Tell the checkpointer which run this is, and what it goes on from."""
    digests = {} if checkpointer.path is None else digests_of(problem)
    if plan.earlier and plan.earlier.checkpoint:
        _check_same_run(plan.earlier.checkpoint, checkpointer.path, plan.recipe, digests)
    if plan.earlier:
        _go_on_from(checkpointer, plan.earlier, plan.recipe.state_version)
    checkpointer.identify(plan.recipe, digests)


def _with_ordered_components(problem: Problem, result: InferenceResult) -> InferenceResult:
    """Return the result in float64, with a mixture's components in their order."""
    if isinstance(result.draws, PackedDraws):
        return result
    draws = np.asarray(result.draws, float)
    if result.standard_errors is None:
        (draws,) = in_order(problem, draws)
        return dataclasses.replace(result, draws=draws)
    draws, errors = in_order(problem, draws, result.standard_errors)
    return dataclasses.replace(result, draws=draws, standard_errors=errors)


def _check_same_run(
    checkpoint: Checkpoint, path: FilePath | None, recipe: Recipe, digests: dict[str, str]
) -> None:
    """Refuse the checkpoint of another run."""
    saved = checkpoint.digests | {"method": checkpoint.recipe.method, **checkpoint.recipe.options}
    current = digests | {"method": recipe.method, **recipe.options}
    differing = [name for name in current | saved if saved.get(name) != current.get(name)]
    if recipe.method in SAMPLERS and "num_samples" in differing:
        differing.remove("num_samples")  # more draws only go on from fewer
    if differing:
        raise ValueError(
            f"The checkpoint {path} is from another run: it differs in {', '.join(differing)}. "
            "Use the same as before, or name a new file."
        )


def _go_on_from(checkpointer: Checkpointer, earlier: EarlierRun, state_version: int) -> None:
    """Give the checkpointer whichever of the fit and the checkpoint is further on."""
    checkpointer.resumed = earlier.snapshot
    saved_version = earlier.recipe.state_version
    checkpoint = earlier.checkpoint
    if checkpoint and (not earlier.snapshot or checkpoint.snapshot.step > earlier.snapshot.step):
        checkpointer.resumed = checkpoint.snapshot
        saved_version = checkpoint.recipe.state_version
    if saved_version != state_version:
        checkpointer.forget_tuning()
    if earlier.positions is not None:
        checkpointer.inherited = Snapshot(0, SavedState(earlier.positions, {}), {})


def _run_engine(problem: Problem, method: str, settings: dict[str, Any]) -> InferenceResult:
    """Run the engine. If it cannot read the saved state, run it from the positions alone."""
    try:
        return engine_of(method)(problem, **settings)
    except ForeignStateError:
        settings["checkpointer"].forget_tuning()
        return engine_of(method)(problem, **settings)


def _check_float32(problem: Problem, method: str) -> None:
    rate = problem.sequences.scales.mean
    if not 1e-5 < rate < 1e5:
        raise ValueError(
            f"These data have {rate:.2g} events in a unit of time, and powers of that overflow "
            "float32. Choose a unit that brings it nearer to 1, or use float64."
        )
    if problem.likelihood_is_intractable:
        raise ValueError(
            "Missing events are drawn as whole times, which float32 rounds too coarsely. Leave "
            "precision out."
        )
    if method in (*SAMPLERS, "mcem") and rounding(problem.sequences.num_events) > 0.25:
        warn(
            f"In float32, sums over {problem.sequences.num_events:,} events are rounded too "
            f"coarsely for {method} to be exact. Use float64."
        )
