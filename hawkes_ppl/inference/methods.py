"""The engine behind each method's name."""

import dataclasses
import importlib
import inspect
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from hawkes_ppl.errors import OptionError, check_choice, check_count, listing, warn
from hawkes_ppl.files import FilePath
from hawkes_ppl.inference.constraints import with_raw_values
from hawkes_ppl.inference.dirichlet import fill, fix, free_dirichlets
from hawkes_ppl.inference.identity import check_agreement, digests_of
from hawkes_ppl.inference.mixtures import in_order
from hawkes_ppl.inference.problem import GENERAL, InferenceResult, Problem, cannot_tie
from hawkes_ppl.inference.recipe import DEFAULTS_VERSION, Recipe, ResolvedPriors
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.runtime.checkpoint_file import Checkpoint
from hawkes_ppl.inference.runtime.compilations import release_compilations
from hawkes_ppl.inference.runtime.snapshot import ForeignStateError, Snapshot
from hawkes_ppl.models.raw_values import Odds
from hawkes_ppl.numerics.precision import as_generator, as_integer, rounding


class Method(NamedTuple):
    """One way to fit. Its module is imported when it is used, with the library that it needs.

    Attributes:
        kind: An approximation's draws are independent, so it has no chains to diagnose.
        state_version: Raise it when the engine's state changes its meaning. Runs that were saved
            under another version then keep their draws and positions, and warm up again.
    """

    module: str
    kind: Literal["sampler", "optimiser", "approximation"]
    checkpoints: bool = True
    state_version: int = 1


METHODS = {
    "collapsed": Method("mcmc.collapsed.method", "sampler"),
    "nuts": Method("mcmc.nuts", "sampler"),
    "imh": Method("mcmc.independence", "sampler"),
    "gibbs": Method("mcmc.gibbs", "sampler"),
    "metropolis": Method("mcmc.gibbs", "sampler"),
    "augmented": Method("mcmc.augmented", "sampler"),
    "binned": Method("mcmc.binned", "sampler"),
    "mle": Method("optimise.mle", "optimiser", checkpoints=False),
    "em": Method("optimise.em", "optimiser", checkpoints=False),
    "adam": Method("optimise.adam", "optimiser"),
    "mcem": Method("mcem", "optimiser"),
    "vi": Method("optimise.vi", "approximation", checkpoints=False),
    "svi": Method("optimise.svi", "approximation"),
}
SAMPLERS = tuple(name for name, method in METHODS.items() if method.kind == "sampler")
OPTIMISERS = tuple(name for name, method in METHODS.items() if method.kind == "optimiser")

_LEAST = {"num_chains": 1, "num_warmup": 0, "num_samples": 1, "num_steps": 1}
_COMMON = (*_LEAST, "seed", "progress")  # an engine with no use for one of these ignores it
_NEVER_INHERITED = ("num_samples", "blocks", "precision")  # a call says these for itself


class EarlierRun(NamedTuple):
    """What a run goes on from: a fit that is being extended, a checkpoint, or both.

    Attributes:
        recipe: That of the fit, or else that of the checkpoint.
        snapshot: The fit's draws and state.
    """

    recipe: Recipe
    snapshot: Snapshot | None = None
    checkpoint: Checkpoint | None = None


def choose_method(problem: Problem, method: str | None) -> str:
    """Check the method, or else choose the model's best for these data and devices."""
    methods = problem.methods
    if method is None and problem.placement.shard and methods[:2] == ("collapsed", "nuts"):
        return "nuts"
    if method not in (None, *methods) and method in problem.model.methods(problem.sequences):
        raise cannot_tie(str(method), methods)
    refusals = problem.capabilities.engines.refusals
    if isinstance(method, str) and method not in methods and method in refusals:
        raise ValueError(refusals[method])
    check_choice("method", methods[0] if method is None else method, methods)
    return method or methods[0]


def _engine(method: str) -> Any:
    module = METHODS[method].module
    return getattr(importlib.import_module(f"hawkes_ppl.inference.{module}"), f"fit_{method}")


def settings_of(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return the engine's arguments: its defaults, overridden by the options that are not None."""
    given = {name: value for name, value in options.items() if value is not None}
    given |= {n: check_count(n, given[n], least) for n, least in _LEAST.items() if n in given}
    _, *accepted = inspect.signature(_engine(method)).parameters.values()
    defaults = {each.name: each.default for each in accepted if each.name != "checkpointer"}
    if unknown := [name for name in given if name not in (*defaults, *_COMMON)]:
        raise OptionError(
            f"{method} has no option {listing(unknown)}. It takes {listing(defaults)}."
        )
    return {name: given.get(name, default) for name, default in defaults.items()}


def _as_json(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that decide the result, as JSON can hold them."""
    kept = {name: value for name, value in settings.items() if name != "progress"}
    if "seed" in kept:
        kept["seed"] = as_integer(kept["seed"])
    if "blocks" in kept:
        kept["blocks"] = sorted(kept["blocks"] or ())
    return {name: x.item() if isinstance(x, np.generic) else x for name, x in kept.items()}


def _default_options(
    problem: Problem, method: str, sweep: str | None, earlier: Recipe | None
) -> dict[str, Any]:
    """Return the options that suit the model, or that a resumed run has left to the library."""
    defaults = dict(problem.capabilities.engines.options.get(method, {}))
    if sweep == "plain" or (earlier and earlier.defaults_version == 1):
        defaults = {}
    elif method == "gibbs" and problem.capabilities.engines.collapsed_sweep:
        defaults = {"sweep": "collapsed", "num_warmup": 200} | defaults
    if earlier is None or earlier.method != method:
        return defaults
    skipped = (*earlier.chosen_by_user, *_NEVER_INHERITED)
    return defaults | {name: x for name, x in earlier.options.items() if name not in skipped}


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


def _run_engine(problem: Problem, method: str, settings: dict[str, Any]) -> InferenceResult:
    """Run the engine. If it cannot read the saved state, run it from the positions alone."""
    try:
        return _engine(method)(problem, **settings)
    except ForeignStateError:
        settings["checkpointer"].forget_tuning()
        return _engine(method)(problem, **settings)


def _check_placement(problem: Problem, method: str) -> None:
    placement = problem.placement
    if placement.shard and method not in (*GENERAL, "svi"):
        usable = [name for name in GENERAL if name in problem.methods]
        raise ValueError(
            f"{method} cannot be sharded. Leave shard out"
            + ", so that its chains spread over the devices" * (method in SAMPLERS)
            + f", or use {listing(usable)}" * bool(usable)
            + "."
        )
    if placement.distributed and not placement.shard and method not in SAMPLERS:
        warn(
            f"{method} has no chains to spread, so every process does the same work. "
            + ("Pass shard=True." if method in (*GENERAL, "svi") else "One process is enough.")
        )


def _check_float32(problem: Problem, method: str) -> None:
    rate = problem.sequences.scales.mean
    if not 1e-5 < rate < 1e5:
        raise ValueError(
            f"These data have {rate:.2g} events in a unit of time, and powers of that overflow "
            "float32. Choose a unit that brings it nearer to 1, or use float64."
        )
    if problem.prior_only:
        raise ValueError(
            "Missing events are drawn as whole times, which float32 rounds too coarsely. Leave "
            "precision out."
        )
    if method in (*SAMPLERS, "mcem") and rounding(problem.sequences.num_events) > 0.25:
        warn(
            f"In float32, sums over {problem.sequences.num_events:,} events are rounded too "
            f"coarsely for {method} to be exact. Use float64."
        )


def run_method(
    problem: Problem,
    method: str,
    checkpointer: Checkpointer | None = None,
    earlier: EarlierRun | None = None,
    **options: Any,
) -> InferenceResult:
    """Check the options, of which None means the default, and run the method."""
    precision = options.pop("precision", "float64")
    check_choice("precision", precision, ["float64", "float32"])
    _check_placement(problem, method)
    if problem.sequences.duration == 0:
        raise ValueError(
            "The window has no length, so no rate can be estimated. By default it runs from the "
            "first event to the last: pass start and end."
        )
    priors = problem.resolved_priors() if uses_priors(problem, method) else ResolvedPriors()
    dirichlets = free_dirichlets(problem)
    problem = with_raw_values(fix(problem, dirichlets), uses_priors(problem, method))
    takes_raw_values = method in (*GENERAL, "collapsed") or problem.capabilities.rounding
    if (odds := problem.layout.those(Odds)) and not takes_raw_values:
        raise ValueError(
            f"{method} cannot move the probabilities {odds[0].name!r}. Use {listing(GENERAL)}."
        )
    if not problem.free.any():
        raise ValueError("Every parameter is fixed. Free one, or use hp.log_likelihood.")
    passed = {name: value for name, value in options.items() if value is not None}
    before = earlier.recipe if earlier else None
    defaults = _default_options(problem, method, passed.get("sweep"), before)
    settings = settings_of(method, defaults | passed)
    chosen_now = tuple(name for name in settings if name in passed)
    recipe = Recipe(
        method,
        _as_json(settings) | ({} if precision == "float64" else {"precision": precision}),
        priors,
        chosen_by_user=before.chosen_by_user if before else chosen_now,
        defaults_version=before.defaults_version if before else DEFAULTS_VERSION,
        state_version=METHODS[method].state_version,
    )
    if problem.placement.distributed:
        call = {**recipe.options, "method": method, "shard": problem.placement.shard}
        call["checkpoint"] = bool(checkpointer and checkpointer.path)
        arguments = {name: repr(value) for name, value in call.items()}
        check_agreement(problem.placement, digests_of(problem) | arguments)
        settings["progress"] = settings["progress"] if problem.placement.is_coordinator else False
    if checkpointer and METHODS[method].checkpoints:
        digests = {} if checkpointer.path is None else digests_of(problem)
        if earlier and earlier.checkpoint:
            _check_same_run(earlier.checkpoint, checkpointer.path, recipe, digests)
        if earlier:
            _go_on_from(checkpointer, earlier, recipe.state_version)
        checkpointer.identify(recipe, digests)
        settings["checkpointer"] = checkpointer
    elif checkpointer and checkpointer.path is not None:
        raise OptionError(
            f"{method} takes few steps, and writes no checkpoints. Leave checkpoint out, or use a "
            "sampler, adam or mcem."
        )
    release_compilations()
    with jax.enable_x64(precision == "float64"):
        if precision == "float32":
            _check_float32(problem, method)
        result = _run_engine(problem, method, settings)
    draws = np.asarray(result.draws, float)
    is_worker = not problem.placement.is_coordinator
    recipe = dataclasses.replace(recipe, options={**recipe.options, **result.settings})
    errors = [] if result.standard_errors is None else [result.standard_errors]
    draws, *errors = in_order(problem, draws, *errors)
    result = dataclasses.replace(result, draws=draws, recipe=recipe, is_worker=is_worker)
    result = dataclasses.replace(result, standard_errors=errors[0]) if errors else result
    rng = as_generator(options.get("seed", 0)).spawn(1)[0]
    return fill(result, dirichlets, uses_priors(problem, method), rng)


def uses_priors(problem: Problem, method: str) -> bool:
    """Return whether a method's result depends on the priors."""
    em = problem.capabilities.engines.em if method == "em" else None
    return method not in OPTIMISERS or bool(em and em.finds_mode)
