"""The engine behind each method's name."""

import importlib
import inspect
from typing import Any

from hawkes_ppl.errors import OptionError, check_choice, check_count, listing
from hawkes_ppl.inference.problem import Outcome, Problem
from hawkes_ppl.inference.tallies import fill, free_tallies, hold
from hawkes_ppl.models import Model
from hawkes_ppl.numerics.precision import as_generator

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


def run_engine(problem: Problem, method: str, **options: Any) -> Outcome:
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
    given = {name: value for name, value in options.items() if value is not None}
    given |= {n: check_count(n, given[n], least) for n, least in _LEAST.items() if n in given}
    home = (SAMPLERS | OPTIMISERS | APPROXIMATIONS)[method]
    module = importlib.import_module(f"hawkes_ppl.inference.{home}")
    engine = getattr(module, f"fit_{method}")
    accepted = list(inspect.signature(engine).parameters)[1:]
    if unknown := [name for name in given if name not in (*accepted, *_COMMON)]:
        raise OptionError(
            f"{method} has no option {listing(unknown)}. It takes {listing(accepted)}."
        )
    outcome = engine(problem, **{name: given[name] for name in given if name in accepted})
    rng = as_generator(given.get("seed", 0)).spawn(1)[0]
    return fill(outcome, tallies, uses_priors(problem.model, method), rng)


def uses_priors(model: Model, method: str) -> bool:
    """Whether a method's result depends on the priors."""
    return method not in OPTIMISERS or (method == "em" and model.em_finds_mode)
