"""The engine behind each method's name."""

import dataclasses
import importlib
import inspect
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from hawkes_ppl.errors import OptionError, check_choice, check_count, listing, warn
from hawkes_ppl.inference.constraints import with_raw_values
from hawkes_ppl.inference.dirichlet import fill, fix, free_dirichlets
from hawkes_ppl.inference.identity import check_agreement, identity_of
from hawkes_ppl.inference.mixtures import in_order
from hawkes_ppl.inference.problem import GENERAL, InferenceResult, Problem, cannot_tie
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.runtime.compilations import release_compilations
from hawkes_ppl.models.raw_values import Odds
from hawkes_ppl.numerics.precision import as_generator, as_integer, rounding


class Method(NamedTuple):
    """One way to fit. Its module is imported when it is used, with the library that it needs.

    Attributes:
        kind: An approximation's draws are independent, so it has no chains to diagnose.
    """

    module: str
    kind: Literal["sampler", "optimiser", "approximation"]
    checkpoints: bool = True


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
# Options that came after the first release, with the values under which its runs were made.
# Saved fits and checkpoints leave those values out.
_EARLIER: dict[str, dict[str, Any]] = {
    "imh": {"num_components": 0},
    "gibbs": {"sweep": "plain"},
    "nuts": {"surrogate": False},
}
_COMMON = (*_LEAST, "seed", "progress")  # an engine with no use for one of these ignores it


def choose_method(problem: Problem, method: str | None) -> str:
    """Check the method, or else choose the model's best for these data and devices."""
    methods = problem.methods
    if method is None and problem.placement.shard and methods[:2] == ("collapsed", "nuts"):
        return "nuts"
    if method not in (None, *methods) and method in problem.model.methods(problem.sequences):
        raise cannot_tie(str(method), methods)
    refusals = problem.capabilities.refusals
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


def _lasting(method: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that decide the result, as JSON can hold them."""
    earlier = _EARLIER.get(method, {}).items()
    kept = {n: x for n, x in settings.items() if n != "progress" and (n, x) not in earlier}
    if "seed" in kept:
        kept["seed"] = as_integer(kept["seed"])
    if "blocks" in kept:
        kept["blocks"] = sorted(kept["blocks"] or ())
    return {name: float(x) if isinstance(x, np.floating) else x for name, x in kept.items()}


def _suited(
    problem: Problem, method: str, options: dict[str, Any], checkpointer: Checkpointer | None
) -> dict[str, Any]:
    """Return the options, with those that suit the model or that a resumed run was made under."""
    given = {name: value for name, value in options.items() if value is not None}
    suited = problem.capabilities.options.get(method, {})
    if checkpointer and (checkpointer.resumed or checkpointer.was_written_by(method)):
        saved = {} if checkpointer.resumed else checkpointer.saved_identity()
        given = {n: x for n, x in _EARLIER.get(method, {}).items() if n not in saved} | given
    is_plain = given.get("sweep") == "plain" or bool(checkpointer and checkpointer.defaults() == 1)
    if method == "gibbs" and problem.capabilities.collapsed_sweep and not is_plain:
        suited = {"sweep": "collapsed", "num_warmup": 200} | suited
    return options | ({} if is_plain else suited) | given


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
    problem: Problem, method: str, checkpointer: Checkpointer | None = None, **options: Any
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
    dirichlets = free_dirichlets(problem)
    problem = with_raw_values(fix(problem, dirichlets), uses_priors(problem, method))
    takes_raw_values = method in (*GENERAL, "collapsed") or problem.capabilities.rounding
    if (odds := problem.layout.those(Odds)) and not takes_raw_values:
        raise ValueError(
            f"{method} cannot move the probabilities {odds[0].name!r}. Use {listing(GENERAL)}."
        )
    if not problem.free.any():
        raise ValueError("Every parameter is fixed. Free one, or use hp.log_likelihood.")
    options = _suited(problem, method, options, checkpointer)
    engine, settings = _engine(method), settings_of(method, options)
    lasting = _lasting(method, settings) | (
        {} if precision == "float64" else {"precision": precision}
    )
    if problem.placement.distributed:
        whole = lasting | {"method": method, "shard": problem.placement.shard}
        whole["checkpoint"] = bool(checkpointer and checkpointer.path)
        check_agreement(problem.placement, identity_of(problem, whole))
        settings["progress"] = settings["progress"] if problem.placement.is_coordinator else False
    if checkpointer and METHODS[method].checkpoints:
        # More draws only go on from fewer, so their number is no part of a chain's identity.
        same = {n: x for n, x in lasting.items() if n != "num_samples" or method not in SAMPLERS}
        checkpointer.open(lambda: identity_of(problem, {"method": method} | same))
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
        result = engine(problem, **settings)
    draws, is_worker = np.asarray(result.draws, float), not problem.placement.is_coordinator
    lasting |= result.settings  # with what the engine has chosen for itself
    errors = [] if result.standard_errors is None else [result.standard_errors]
    draws, *errors = in_order(problem, draws, *errors)
    result = dataclasses.replace(result, draws=draws, settings=lasting, is_worker=is_worker)
    result = dataclasses.replace(result, standard_errors=errors[0]) if errors else result
    rng = as_generator(options.get("seed", 0)).spawn(1)[0]
    return fill(result, dirichlets, uses_priors(problem, method), rng)


def uses_priors(problem: Problem, method: str) -> bool:
    """Return whether a method's result depends on the priors."""
    em = problem.capabilities.em if method == "em" else None
    return method not in OPTIMISERS or bool(em and em.finds_mode)
