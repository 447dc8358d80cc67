"""The engine behind each method's name."""

import dataclasses
import importlib
import inspect
from typing import Any

import numpy as np

from hawkes_ppl.errors import OptionError, check_choice, check_count, listing
from hawkes_ppl.inference.keeper import Keeper, identity_of
from hawkes_ppl.inference.problem import Outcome, Problem
from hawkes_ppl.inference.tallies import fill, free_tallies, hold
from hawkes_ppl.models import Model
from hawkes_ppl.numerics.precision import as_generator, as_integer

# An engine's module is imported when it is used, with the library that it needs.
SAMPLERS = {"nuts": "nuts", "gibbs": "within_gibbs", "metropolis": "within_gibbs"}
OPTIMISERS = {"mle": "mle", "em": "em", "adam": "adam", "mcem": "mcem"}
APPROXIMATIONS = {"vi": "vi"}  # their draws are independent, so there are no chains to diagnose

_LEAST = {"num_chains": 1, "num_warmup": 0, "num_samples": 1, "num_steps": 1}
_COMMON = (*_LEAST, "seed", "progress")  # an engine with no use for one of these ignores it


def choose_method(problem: Problem, method: str | None) -> str:
    """The method, checked, or the model's best for these data."""
    methods = problem.model.methods(problem.sequences)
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
    defaults = {each.name: each.default for each in accepted if each.name != "keeper"}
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


def run_engine(
    problem: Problem, method: str, keeper: Keeper | None = None, **options: Any
) -> Outcome:
    """Check the options, of which None means the engine's default, and run it."""
    if problem.sequences.duration == 0:
        raise ValueError(
            "The window has no length, so no rate can be estimated. By default it runs from the "
            "first event to the last: pass start and end."
        )
    tallies = free_tallies(problem)
    problem = hold(problem, tallies)
    if not problem.free.any():
        raise ValueError("Every parameter is fixed. Free one, or use hp.log_likelihood.")
    engine, settings = _engine(method), settings_of(method, options)
    lasting = _lasting(settings)
    if keeper and "keeper" in inspect.signature(engine).parameters:
        # More draws only go on from fewer, so their number is no part of a chain's identity.
        same = {n: x for n, x in lasting.items() if n != "num_samples" or method not in SAMPLERS}
        keeper.open(lambda: identity_of(problem, same | {"method": method}))
        settings["keeper"] = keeper
    elif keeper and keeper.path is not None:
        raise OptionError(
            f"{method} takes few steps, and writes no checkpoints. Leave checkpoint out, or use a "
            "sampler, adam or mcem."
        )
    outcome = dataclasses.replace(engine(problem, **settings), settings=lasting)
    rng = as_generator(options.get("seed", 0)).spawn(1)[0]
    return fill(outcome, tallies, uses_priors(problem.model, method), rng)


def uses_priors(model: Model, method: str) -> bool:
    """Whether a method's result depends on the priors."""
    return method not in OPTIMISERS or (method == "em" and model.em_finds_mode)
