"""The plan of a fit: its method, options and priors, and the reason. Nothing else chooses them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hawkes_ppl.errors import check_choice, listing, warn
from hawkes_ppl.inference import memory
from hawkes_ppl.inference.hyperpriors import with_learned_priors
from hawkes_ppl.inference.methods import (
    METHODS,
    SAMPLERS,
    can_shrink,
    check_method,
    settings_of,
    uses_priors,
)
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.recipe import DEFAULTS_VERSION, Reason, Recipe, ResolvedPriors
from hawkes_ppl.inference.runtime.checkpoint_file import Checkpoint
from hawkes_ppl.inference.runtime.snapshot import Snapshot
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.tied import GENERAL
from hawkes_ppl.numerics.precision import as_integer

_NEVER_INHERITED = ("num_samples", "blocks", "precision")  # a call says these for itself
_SHARDABLE = (*GENERAL, "svi")


class EarlierRun(NamedTuple):
    """What a run goes on from: a fit that is being extended or updated, a checkpoint, or both.

    Attributes:
        recipe: That of the fit, or else that of the checkpoint.
        snapshot: The fit's draws and state.
        positions: Where the chains of a run on more events start, as the sampler records draws.
    """

    recipe: Recipe
    snapshot: Snapshot | None = None
    checkpoint: Checkpoint | None = None
    positions: Float[np.ndarray, "chain entry"] | None = None


class Choice(NamedTuple):
    """A method with the arguments of its engine."""

    method: str
    settings: dict[str, Any]
    reason: Reason


class Plan(NamedTuple):
    """All that `run_plan` needs beside the problem.

    Attributes:
        recipe: What fits and checkpoints record of the plan.
        settings: The engine's arguments. Unlike the recipe's options they hold keys and kernels.
        init: Where the search for the mode starts, as far as the user or the plan knows.
    """

    recipe: Recipe
    settings: dict[str, Any]
    precision: str
    earlier: EarlierRun | None
    init: Params


def plan_fit(
    problem: Problem,
    method: str | None,
    options: Mapping[str, Any],
    earlier: EarlierRun | None = None,
) -> Plan:
    """Decide how to fit a problem, or refuse. A method or an option that is None is left to this.

    Warns:
        FitWarning: If the free memory has changed the choice.
    """
    passed = {name: value for name, value in options.items() if value is not None}
    precision = passed.pop("precision", "float64")
    check_choice("precision", precision, ["float64", "float32"])
    before = earlier.recipe if earlier else None
    choice = choose(problem, method, passed, before)
    method = choice.method
    settings = choice.settings
    reason = choice.reason
    if before is None and can_shrink(problem, method, settings):
        problem = problem.with_default_shrinkage()
    memory.check(problem, method, settings)
    _check_placement(problem, method)
    if problem.sequences.duration == 0:
        raise ValueError(
            "The window has no length, so no rate can be estimated. By default it runs from the "
            "first event to the last: pass start and end."
        )
    if uses_priors(problem, method):
        problem = with_learned_priors(problem, method, passed.get("progress"))
    if reason.is_forced:
        warn(reason.text)
    recorded = _as_json(settings)
    if precision != "float64":
        recorded["precision"] = precision
    chosen_now = tuple(name for name in settings if name in passed)
    recipe = Recipe(
        method,
        recorded,
        problem.resolved_priors() if uses_priors(problem, method) else ResolvedPriors(),
        chosen_by_user=before.chosen_by_user if before else chosen_now,
        defaults_version=before.defaults_version if before else DEFAULTS_VERSION,
        state_version=METHODS[method].state_version,
        reason=before.reason if before else reason,
        is_upgraded=before.is_upgraded if before else False,
    )
    return Plan(recipe, settings, precision, earlier, problem.init)


def choose(
    problem: Problem, method: str | None, passed: Mapping[str, Any], before: Recipe | None = None
) -> Choice:
    """Return the method and its settings, given the user's and the run that is continued, if any.

    The method is the user's, or else that run's, or else the first that the model lists.
    """
    methods = problem.methods
    if method is not None:
        check_method(problem, method)
        reason = Reason("It was asked for.")
    elif before and before.method in methods:
        method = before.method
        reason = before.reason
    elif problem.placement.shard and methods[0] in ("collapsed", "augmented") and "nuts" in methods:
        method = "nuts"
        reason = Reason("The model's first method cannot be sharded.")
    else:
        method = methods[0]
        reason = Reason("It is the model's first method for these data.")
        if method == "collapsed" and "nuts" in methods and _can_economise(problem, before):
            shortage = _shortage(problem, method, passed, "method='nuts'")
            method = "nuts" if shortage else method
            reason = shortage or reason
    sweep = passed.get("sweep")
    has_two_sweeps = method == "gibbs" and problem.capabilities.engines.collapsed_sweep
    may_be_plain = has_two_sweeps and sweep is None and _can_economise(problem, before)
    if may_be_plain and (shortage := _shortage(problem, method, passed, "sweep='plain'")):
        sweep = "plain"
        reason = shortage
    defaults = _default_options(problem, method, sweep, before)
    return Choice(method, settings_of(method, defaults | dict(passed)), reason)


def _can_economise(problem: Problem, before: Recipe | None) -> bool:
    """Return whether the free memory may decide. Several processes or runs must choose alike."""
    return before is None and not problem.placement.distributed


def _shortage(
    problem: Problem, method: str, passed: Mapping[str, Any], instead: str
) -> Reason | None:
    """Return why a sampler without kernel sums is used, if this one's overfill the memory."""
    if method == "collapsed":
        problem = problem.with_default_shrinkage()
    needed = sum(memory.estimate(problem, method, passed).values())
    free = memory.available()
    if needed <= free:
        return None
    return Reason(
        f"The default sampler's kernel sums need about {needed / 1e9:,.1f} GB, and "
        f"{max(free, 0) / 1e9:,.1f} GB were free, so this fit uses {instead}, which may mix more "
        f"slowly. Pass {instead} to choose it on any machine, or lower num_chains.",
        is_forced=True,
    )


def _default_options(
    problem: Problem, method: str, sweep: str | None, before: Recipe | None
) -> dict[str, Any]:
    """Return the options that suit the model, or that a resumed run has left to the library."""
    engines = problem.capabilities.engines
    defaults = dict(engines.options.get(method, {}))
    if sweep == "plain" or (before and before.defaults_version == 1):
        defaults = {}
    elif method == "gibbs" and engines.collapsed_sweep:
        defaults = {"sweep": "collapsed", "num_warmup": 200} | defaults
    if before is None or before.method != method:
        return defaults
    skipped = (*before.chosen_by_user, *_NEVER_INHERITED)
    return defaults | {name: value for name, value in before.options.items() if name not in skipped}


def _as_json(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that decide the result, as JSON can hold them."""
    kept = {name: value for name, value in settings.items() if name != "progress"}
    if "seed" in kept:
        kept["seed"] = as_integer(kept["seed"])
    if "blocks" in kept:
        kept["blocks"] = sorted(kept["blocks"] or ())
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in kept.items()
    }


def _check_placement(problem: Problem, method: str) -> None:
    placement = problem.placement
    if placement.shard and method not in _SHARDABLE:
        remedy = "Leave shard out"
        if method in SAMPLERS:
            remedy += ", so that its chains spread over the devices"
        if usable := [name for name in GENERAL if name in problem.methods]:
            remedy += f", or use {listing(usable)}"
        raise ValueError(f"{method} cannot be sharded. {remedy}.")
    if placement.distributed and not placement.shard and method not in SAMPLERS:
        remedy = "Pass shard=True." if method in _SHARDABLE else "One process is enough."
        warn(f"{method} has no chains to spread, so every process does the same work. {remedy}")
