"""The engine behind each method's name, and its options."""

import importlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from hawkes_ppl.errors import OptionError, check_choice, check_count, listing
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.models.tied import KEEP_TIES, cannot_tie


class Method(NamedTuple):
    """One way to fit. Its module is imported when it is used, with the library that it needs.

    Attributes:
        kind: An approximation's draws are independent, so it has no chains to diagnose.
        shrinks: Whether it can always sample under a `Shrinkage`; see `can_shrink`.
        state_version: Raise it when the engine's state changes its meaning. Runs that were saved
            under another version then keep their draws and positions, and warm up again.
    """

    module: str
    kind: Literal["sampler", "optimiser", "approximation"]
    checkpoints: bool = True
    shrinks: bool = False
    state_version: int = 1


METHODS = {
    "collapsed": Method("mcmc.network.collapsed.method", "sampler", shrinks=True, state_version=2),
    "nuts": Method("mcmc.nuts", "sampler"),
    "imh": Method("mcmc.independence", "sampler"),
    "gibbs": Method("mcmc.gibbs", "sampler"),
    "metropolis": Method("mcmc.gibbs", "sampler"),
    "augmented": Method("mcmc.network.augmented.method", "sampler", shrinks=True),
    "binned": Method("mcmc.network.binned", "sampler"),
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


def check_method(problem: Problem, method: str) -> None:
    """Refuse a method that cannot fit a problem, with the reason where the model gives one."""
    methods = problem.methods
    if isinstance(method, str) and method not in methods:
        if refusal := problem.capabilities.engines.refusals.get(method):
            raise ValueError(refusal)
        if problem.model.tied and method in METHODS and method not in KEEP_TIES:
            raise cannot_tie(method, methods)
    check_choice("method", method, methods)


def engine_of(method: str) -> Callable[..., InferenceResult]:
    """Return the function that runs a method, given a problem and its settings."""
    module = importlib.import_module(f"hawkes_ppl.inference.{METHODS[method].module}")
    return getattr(module, f"fit_{method}")


def settings_of(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the engine's arguments: its defaults, overridden by the options that are not None."""
    passed = {name: value for name, value in options.items() if value is not None}
    passed |= {
        name: check_count(name, passed[name], least)
        for name, least in _LEAST.items()
        if name in passed
    }
    _, *accepted = inspect.signature(engine_of(method)).parameters.values()
    defaults = {
        argument.name: argument.default for argument in accepted if argument.name != "checkpointer"
    }
    if unknown := [name for name in passed if name not in (*defaults, *_COMMON)]:
        raise OptionError(
            f"{method} has no option {listing(unknown)}. It takes {listing(defaults)}."
        )
    return {name: passed.get(name, default) for name, default in defaults.items()}


def can_shrink(problem: Problem, method: str, settings: Mapping[str, object]) -> bool:
    """Return whether a run can have a `Shrinkage`. Of Gibbs sweeps, the default for gaps can."""
    if method != "gibbs":
        return METHODS[method].shrinks
    sweep = problem.capabilities.engines.collapsed_sweep
    is_default = settings["sweep"] == "collapsed" and not settings["blocks"]
    return is_default and sweep is not None and sweep.scheme_with_spike is not None


def uses_priors(problem: Problem, method: str) -> bool:
    """Return whether a method's result depends on the priors."""
    em = problem.capabilities.engines.em if method == "em" else None
    return method not in OPTIMISERS or bool(em and em.finds_mode)
