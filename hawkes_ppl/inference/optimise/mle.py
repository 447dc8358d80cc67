"""Maximum likelihood by Newton's method, and the convergence check of any optimiser's estimate."""

import dataclasses

import numpy as np

from hawkes_ppl.inference.optimise.block_hessian import total
from hawkes_ppl.inference.optimise.lbfgs import maximise_by_lbfgs
from hawkes_ppl.inference.optimise.maximum import likelihood_objective, newton_maximum
from hawkes_ppl.inference.optimise.newton import NewtonRun, Objective, impossible_start
from hawkes_ppl.inference.optimise.penalty import Penalty, check_penalty, penalty_of
from hawkes_ppl.inference.optimise.standard_errors import standard_errors
from hawkes_ppl.inference.optimise.validation import choose_penalty
from hawkes_ppl.inference.problem import Flat, InferenceResult, Problem
from hawkes_ppl.inference.transforms import Transform

_TOLERANCE = 0.01  # log-likelihood for each event


def fit_mle(
    problem: Problem, *, num_steps: int = 200, penalty: Penalty = 0.0, progress: bool | None = None
) -> InferenceResult:
    """Maximise by Newton's method from several starts, each for at most `num_steps` steps.

    Where the Hessian is too large it is L-BFGS-B, which gives no standard errors. `penalty` times
    the sum of the branching matrix is taken off the log-likelihood, and "held-out" chooses it.
    """
    penalty = check_penalty(problem, penalty)
    settings = {"penalty": penalty}
    if isinstance(penalty, str):
        settings |= choose_penalty(problem, num_steps, progress)
    result = _fit(problem.with_penalty(penalty_of(settings)), num_steps, progress)
    return dataclasses.replace(result, settings=settings)


def _fit(problem: Problem, num_steps: int, progress: bool | None) -> InferenceResult:
    if not problem.has_hessian:
        flat, trace, converged = maximise_by_lbfgs(problem, num_steps, progress)
        return conclude(problem, "mle", flat, len(trace) - 1, trace, converged)
    objective = likelihood_objective(problem)
    optimum = newton_maximum(objective, num_steps, progress)
    messages = () if optimum.converged else (_unfinished(problem, "mle", num_steps),)
    estimate = objective.parameters(optimum.point)[None, None]
    errors = standard_errors(objective, optimum.point)
    return InferenceResult(estimate, {}, errors, optimum.num_steps, messages)


def conclude(
    problem: Problem,
    method: str,
    flat: Flat,
    num_steps: int,
    trace: np.ndarray,
    converged: bool = False,
    transform: Transform | None = None,
) -> InferenceResult:
    """Return a first-order method's result, converged if a Newton step would gain little.

    Without a Hessian there is no such step, so it is judged by the last half of its `trace`.
    """
    if not problem.has_hessian:
        if not np.isfinite(trace[-1]):
            raise impossible_start()
        gain = trace[-1] - trace[len(trace) // 2 - 1] if len(trace) > 1 else np.inf
        done = converged or gain < _TOLERANCE * max(problem.sequences.num_events, 1000)
        unfinished = f"{method} was still improving after {num_steps} steps. Raise num_steps."
        messages = () if done else (unfinished,)
        return InferenceResult(
            flat[None, None], num_steps=num_steps, convergence_warnings=messages, trace=trace
        )
    objective = Objective(problem, transform) if transform else likelihood_objective(problem)
    point = objective.start(flat)
    if np.isneginf(point.value).any():
        raise impossible_start()
    # Logarithms only approach 0, so what is all but there is judged as if it had arrived.
    gradient = total(point.gradient, problem.num_shared)
    vanishing = (objective.lower == 0) & ~objective.logarithmic & (gradient < 0)
    vanishing &= -gradient * point.coordinates < 1e-3
    if vanishing.any():
        snapped = objective.evaluate(np.where(vanishing, 0, point.coordinates))
        point = point.merge(snapped, snapped.value >= point.value - 1e-9)
    gain = NewtonRun(objective, point).gain.max()
    messages = () if gain < 1e-2 else (_unfinished(problem, method, num_steps),)
    estimate = objective.parameters(point)[None, None]
    errors = standard_errors(objective, point)
    return InferenceResult(estimate, {}, errors, num_steps, messages, trace=trace)


def _unfinished(problem: Problem, method: str, num_steps: int) -> str:
    methods = problem.methods
    best = "mle" if "mle" in methods else methods[0]
    alternative = "" if method == best else f", or use method={best!r}"
    return f"{method} had not converged after {num_steps} steps. Raise num_steps{alternative}."
