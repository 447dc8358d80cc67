"""The records that files of earlier releases lack, rebuilt from what those files hold.

Saved fits of the formats 1 and 2, their pickles and checkpoints of version 1 have no priors but the
user's, and their states are arrays in the order of the sampler's pytree.
"""

import ast
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkes_ppl.compat.priors import chosen_for_new_fits, released_priors
from hawkes_ppl.inference.methods import uses_priors
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.inference.recipe import Recipe, ResolvedPriors
from hawkes_ppl.inference.runtime.checkpoint_file import Archive, Checkpoint
from hawkes_ppl.inference.runtime.snapshot import SavedState, Snapshot

_RENAMED = {"echo": "is_worker", "faults": "convergence_warnings"}  # since the first release
_DIGESTS = ("the data", "the model", "the priors", "init")

# Options that came after the first release, with the values under which its runs were made.
# The files leave those values out.
_LEFT_OUT: dict[str, dict[str, Any]] = {
    "imh": {"num_components": 0},
    "gibbs": {"sweep": "plain"},
    "nuts": {"surrogate": False},
}


def _state(
    leaves: list[np.ndarray], draws: Float[np.ndarray, "chain draw flat"] | None
) -> SavedState:
    positions = None if draws is None else draws[:, -1]
    return SavedState(positions, {str(number): leaf for number, leaf in enumerate(leaves)})


def with_todays_fields(unpickled: InferenceResult) -> InferenceResult:
    """Return a result that an earlier release has pickled, whose fields may have other names."""
    fields = {_RENAMED.get(name, name): value for name, value in vars(unpickled).items()}
    return InferenceResult(**fields)


def upgraded_result(problem: Problem, method: str, result: InferenceResult) -> InferenceResult:
    """Return a saved or pickled fit's result with its recipe, and its chains' positions."""
    priors = released_priors(problem) if uses_priors(problem, method) else ResolvedPriors()
    options = _LEFT_OUT.get(method, {}) | result.settings
    recipe = Recipe(method, options, priors, defaults_version=2, is_upgraded=True)
    leaves: Any = result.states
    states = None if leaves is None else _state(leaves, np.asarray(result.draws))
    return replace(result, recipe=recipe, states=states)


def upgraded_checkpoint(archive: Archive) -> Checkpoint:
    """Return a checkpoint of version 1. Its priors follow from the call, by `with_its_priors`."""
    header = archive.header
    identity = dict(header["identity"])
    digests = {name: identity.pop(name) for name in _DIGESTS}
    options = {name: ast.literal_eval(text) for name, text in identity.items()}
    method = options.pop("method")
    options = _LEFT_OUT.get(method, {}) | options
    version = header.get("defaults", 1)
    recipe = Recipe(method, options, ResolvedPriors(), defaults_version=version, is_upgraded=True)
    record = archive.under("record")
    leaves = [archive.arrays[f"state/{number}"] for number in range(header["states"])]
    state = _state(leaves, record.get("flat"))
    return Checkpoint(recipe, digests, Snapshot(header["step"], state, record, header["seconds"]))


def with_its_priors(recipe: Recipe, problem: Problem) -> Recipe:
    """Return the recipe of a checkpoint of version 1, with the priors that its run had."""
    priors = released_priors(problem)
    if recipe.defaults_version > 1 and uses_priors(problem, recipe.method):
        distributions = {**priors.distributions, **chosen_for_new_fits(problem)}
        priors = replace(priors, distributions=distributions)
    return replace(recipe, priors=priors)
