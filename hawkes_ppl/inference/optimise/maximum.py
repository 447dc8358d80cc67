"""The search for the maximum of a likelihood, less its penalty, by the optimiser that suits it."""

import numpy as np

from hawkes_ppl.inference.optimise.lbfgs import maximise_by_lbfgs
from hawkes_ppl.inference.optimise.newton import (
    Objective,
    OptimiseResult,
    maximise,
    multi_start,
    restart,
)
from hawkes_ppl.inference.optimise.two_stage import maximise_in_stages, sample_problem
from hawkes_ppl.inference.problem import Flat, Problem
from hawkes_ppl.inference.transforms import LikelihoodTransform

_COSTLY_STEP = 2e8  # terms × size³, as for 120 types that share a decay
_LBFGS_STEPS = 40
_NEGLIGIBLE = 1e-6  # of a link's start; L-BFGS-B stops just short of 0


def likelihood_objective(problem: Problem) -> Objective:
    """Return the log-likelihood less the penalty, in coordinates that let a link reach 0."""
    return Objective(problem, LikelihoodTransform(problem, reach_zero=True))


def _after_lbfgs(objective: Objective, num_steps: int, progress: bool | None) -> OptimiseResult:
    """Let cheap steps find the links that are 0, which Newton's steps then leave out."""
    problem = objective.problem
    (start,) = problem.starts()
    flat, trace, _ = maximise_by_lbfgs(problem, min(num_steps, _LBFGS_STEPS), progress)
    flat = np.where(problem.penalised & (flat < _NEGLIGIBLE * start), 0, flat)
    optimum = multi_start(objective, [objective.start(flat)], num_steps, 0, progress)
    return optimum._replace(num_steps=len(trace) - 1 + optimum.num_steps)


def newton_maximum(objective: Objective, num_steps: int, progress: bool | None) -> OptimiseResult:
    """Return the highest maximum that Newton's method finds."""
    problem = objective.problem
    if sample := sample_problem(problem):
        return maximise_in_stages(objective, sample, num_steps, progress)
    num_terms, size = problem.slots.shape
    if num_terms * size**3 > _COSTLY_STEP and len(problem.starts()) == 1:
        return _after_lbfgs(objective, num_steps, progress)
    optimum = maximise(objective, num_steps, progress)
    without_effect = objective.logarithmic & (np.einsum("tii->ti", optimum.point.hessian) == 0)
    if not problem.penalty or problem.init or not problem.pool(without_effect.sum(axis=1)).any():
        return optimum
    # A penalty can remove a link before its kernel has moved to where the link would outweigh it.
    # The kernel then has no gradient, so the estimate without a penalty is tried as a start too.
    plain = likelihood_objective(problem.with_penalty(0.0))
    starts = list(map(plain.start, problem.starts()))
    unpenalised = multi_start(plain, starts, num_steps, 1, progress)
    points = [optimum.point, objective.evaluate(unpenalised.point.coordinates)]
    best = multi_start(objective, points, num_steps, 3, progress)
    if np.any(best.point.value > optimum.point.value + 1e-4):
        best = restart(objective, best, num_steps, progress)
    return best._replace(num_steps=optimum.num_steps + unpenalised.num_steps + best.num_steps)


def estimate(
    problem: Problem, num_steps: int, progress: bool | None, start: Flat | None = None
) -> Flat:
    """Return the parameters at the maximum; given a `start`, at the one that it leads to."""
    if not problem.has_hessian:
        flat, _, _ = maximise_by_lbfgs(problem, num_steps, progress, start)
        return flat
    objective = likelihood_objective(problem)
    if start is None:
        return objective.parameters(newton_maximum(objective, num_steps, progress).point)
    optimum = multi_start(objective, [objective.start(start)], num_steps, 0, progress)
    return objective.parameters(optimum.point)
