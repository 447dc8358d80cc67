"""The L1 penalty on the branching matrix: the checks on the option, and the note on its result."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.models.links import BRANCHING

Penalty = float | Literal["held-out"]

HELD_OUT = "held-out"


def check_weight(penalty: Any, otherwise: str) -> float:
    """Return a penalty as a float, and refuse anything but one finite number that is 0 or more."""
    is_number = np.isscalar(penalty) or getattr(penalty, "shape", None) == ()
    if not (is_number and np.asarray(penalty).dtype.kind in "iuf" and 0 <= penalty < np.inf):
        raise ValueError(
            f"penalty must be 0 or more, and finite, not {penalty!r}. Pass one number, which "
            f"times the sum of the branching matrix is taken off the log-likelihood. {otherwise}"
        )
    return float(penalty)


def refuse_modulation(problem: Problem) -> None:
    """Refuse to penalise links that a modulation multiplies."""
    if problem.capabilities.analyses.modulation:
        raise ValueError(
            "A modulation would grow by as much as the penalty shrinks the branching matrix. Leave "
            "penalty out, and leave method out too for a posterior with shrunk links."
        )


def check_penalty(problem: Problem, penalty: Any) -> Penalty:
    """Return the option of `mle`, and refuse it if the model has nothing that it could apply to."""
    chosen = isinstance(penalty, str) and penalty == HELD_OUT
    if not chosen:
        penalty = check_weight(penalty, f"Or pass {HELD_OUT!r}, to have it chosen.")
    links = problem.parameters.get(BRANCHING)
    if penalty and (links is None or links.support != "nonnegative"):
        raise ValueError(
            f"The penalty applies to a nonnegative parameter named 'branching', and "
            f"{type(problem.model).__name__} has none. Leave penalty out, or use Hawkes or "
            "StateDependentHawkes."
        )
    if penalty:
        refuse_modulation(problem)
    if chosen and not problem.penalised.any():
        raise ValueError(
            "Every entry of the branching matrix is fixed or masked, so no penalty is better than "
            "another. Leave penalty out, or free some links."
        )
    return penalty


def penalty_of(settings: Mapping[str, Any]) -> float:
    """Return the penalty that a run with these settings used, whether given or chosen."""
    return float(settings.get("chosen_penalty", settings.get("penalty", 0.0)))


def penalty_notes(
    problem: Problem, result: InferenceResult, settings: Mapping[str, Any]
) -> list[str]:
    """Return what a reader should know of the penalty in an estimate by `mle`."""
    links = result.draws[0, 0][problem.penalised]
    penalty = penalty_of(settings)
    notes = []
    if "chosen_penalty" in settings:
        notes.append(
            f"Held-out data chose penalty={penalty:.6g}, from {len(settings['penalty_path'])} "
            f"candidates that were fitted without {settings['held_out']} and evaluated on those. "
            "The estimate is a fit to all the events."
        )
    if not penalty:
        return notes
    note = (
        f"With the L1 penalty {penalty:.6g}, {np.count_nonzero(links == 0):,} of "
        f"{links.size:,} links are exactly 0, and the others are shrunk toward 0."
    )
    if result.standard_errors is not None:
        note += (
            " The standard errors take the penalty and the set of links as given. They ignore both "
            "the shrinkage and the selection, so intervals cover less often than they say. For "
            "uncertainty about the links, use a sampler."
        )
    if problem.has_kernel_per_link:
        note += (
            " With a kernel for each link, an absent one can keep a tiny branching ratio that fits "
            "noise at a short time scale. Shared or fixed kernels leave more links at 0."
        )
    notes.append(note)
    return notes
