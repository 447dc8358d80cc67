"""The engine behind each method's name."""

import dataclasses
import importlib
import inspect
from typing import Any

import jax
import numpy as np

from hawkes_ppl.errors import OptionError, check_choice, check_count, listing, warn
from hawkes_ppl.inference.dirichlet import fill, free_dirichlets, hold
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer, check_agreement, identity_of
from hawkes_ppl.inference.runtime.compilations import release_compilations
from hawkes_ppl.models import Model
from hawkes_ppl.numerics.precision import as_generator, as_integer, rounding

# An engine's module is imported when it is used, with the library that it needs.
SAMPLERS = {"collapsed": "mcmc.collapsed.method", "nuts": "mcmc.nuts", "imh": "mcmc.independence"}
SAMPLERS |= dict.fromkeys(["gibbs", "metropolis"], "mcmc.gibbs")
OPTIMISERS = {name: f"optimise.{name}" for name in ("mle", "em", "adam", "mcem")}
APPROXIMATIONS = {
    "vi": "optimise.vi"
}  # their draws are independent, so there are no chains to diagnose

_SHARDED = ("nuts", "imh", "mle", "adam")  # they ask for nothing but the likelihood
_LEAST = {"num_chains": 1, "num_warmup": 0, "num_samples": 1, "num_steps": 1}
_COMMON = (*_LEAST, "seed", "progress")  # an engine with no use for one of these ignores it


def _has_own_likelihood(model: Model) -> bool:
    """Whether a user's subclass has changed the model, which its kernel sums would not show."""
    written = (type(model).log_likelihood, type(model).parameters, type(model).prepare)
    return not all(method.__module__.startswith("hawkes_ppl.") for method in written)


def choose_method(problem: Problem, method: str | None) -> str:
    """The method, checked, or the model's best for these data and devices."""
    methods = problem.model.methods(problem.sequences)
    if _has_own_likelihood(problem.model):
        methods = tuple(name for name in methods if name != "collapsed") or methods
    if method is None and problem.placement.shard and methods[:2] == ("collapsed", "nuts"):
        return "nuts"
    if problem.model._sparse and method in SAMPLERS | OPTIMISERS and method not in methods:
        raise ValueError(
            f"{method} cannot fit links='sparse', whose links are present or absent. Use "
            "method='collapsed', the default. For a sparse point estimate, use links='dense' with "
            "method='mle' and penalty='held-out'."
        )
    if method in (*SAMPLERS, *OPTIMISERS) and method not in methods and problem.has_missing:
        raise ValueError(
            f"With gaps, hidden types or latent variables the likelihood has no closed form, so "
            f"{method} cannot fit these data. Use {listing(methods)}."
        )
    check_choice("method", methods[0] if method is None else method, methods)
    return method or methods[0]


def _engine(method: str) -> Any:
    home = (SAMPLERS | OPTIMISERS | APPROXIMATIONS)[method]
    return getattr(importlib.import_module(f"hawkes_ppl.inference.{home}"), f"fit_{method}")


def settings_of(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """The engine's arguments: its defaults, and the options that are not None, checked."""
    given = {name: value for name, value in options.items() if value is not None}
    given |= {n: check_count(n, given[n], least) for n, least in _LEAST.items() if n in given}
    _, *accepted = inspect.signature(_engine(method)).parameters.values()
    defaults = {each.name: each.default for each in accepted if each.name != "checkpointer"}
    if unknown := [name for name in given if name not in (*defaults, *_COMMON)]:
        raise OptionError(
            f"{method} has no option {listing(unknown)}. It takes {listing(defaults)}."
        )
    return {name: given.get(name, default) for name, default in defaults.items()}


def _lasting(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that decide the result, as JSON can hold them."""
    kept = {name: value for name, value in settings.items() if name != "progress"}
    if "seed" in kept:
        kept["seed"] = as_integer(kept["seed"])
    if "blocks" in kept:
        kept["blocks"] = sorted(kept["blocks"] or ())
    return {name: float(x) if isinstance(x, np.floating) else x for name, x in kept.items()}


def _check_placement(problem: Problem, method: str) -> None:
    placement = problem.placement
    if placement.shard and method not in _SHARDED:
        usable = [name for name in _SHARDED if name in problem.model.methods(problem.sequences)]
        raise ValueError(
            f"{method} cannot be sharded. Leave shard out"
            + ", so that its chains spread over the devices" * (method in SAMPLERS)
            + f", or use {listing(usable)}" * bool(usable)
            + "."
        )
    if placement.distributed and not placement.shard and method not in SAMPLERS:
        warn(
            f"{method} has no chains to spread, so every process does the same work. "
            + ("Pass shard=True." if method in _SHARDED else "One process is enough.")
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
    **options: Any,
) -> InferenceResult:
    """Check the options, of which None means the engine's default, and run it."""
    precision = options.pop("precision", "float64")
    check_choice("precision", precision, ["float64", "float32"])
    _check_placement(problem, method)
    if problem.sequences.duration == 0:
        raise ValueError(
            "The window has no length, so no rate can be estimated. By default it runs from the "
            "first event to the last: pass start and end."
        )
    tallies = free_dirichlets(problem)
    problem = hold(problem, tallies)
    if not problem.free.any():
        raise ValueError("Every parameter is fixed. Free one, or use hp.log_likelihood.")
    engine, settings = _engine(method), settings_of(method, options)
    lasting = _lasting(settings) | ({} if precision == "float64" else {"precision": precision})
    if problem.placement.distributed:
        whole = lasting | {"method": method, "shard": problem.placement.shard}
        whole["checkpoint"] = bool(checkpointer and checkpointer.path)
        check_agreement(problem.placement, identity_of(problem, whole))
        settings["progress"] = settings["progress"] if problem.placement.is_coordinator else False
    if checkpointer and "checkpointer" in inspect.signature(engine).parameters:
        # More draws only go on from fewer, so their number is no part of a chain's identity.
        same = {n: x for n, x in lasting.items() if n != "num_samples" or method not in SAMPLERS}
        checkpointer.open(lambda: identity_of(problem, same | {"method": method}))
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
        outcome = engine(problem, **settings)
    draws, is_worker = np.asarray(outcome.draws, float), not problem.placement.is_coordinator
    lasting |= outcome.settings  # with what the engine has chosen for itself
    outcome = dataclasses.replace(outcome, draws=draws, settings=lasting, is_worker=is_worker)
    rng = as_generator(options.get("seed", 0)).spawn(1)[0]
    return fill(outcome, tallies, uses_priors(problem.model, method), rng)


def uses_priors(model: Model, method: str) -> bool:
    """Whether a method's result depends on the priors."""
    return method not in OPTIMISERS or (method == "em" and model._em_finds_mode)
