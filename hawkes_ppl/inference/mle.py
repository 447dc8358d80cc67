"""Maximum likelihood by Newton's method, and the judgement of any optimiser's estimate."""

import dataclasses

import numpy as np

from hawkes_ppl.inference.charts import Chart
from hawkes_ppl.inference.lbfgs import climb
from hawkes_ppl.inference.maximum import likelihood_objective, newton_maximum
from hawkes_ppl.inference.newton import Climber, Objective, impossible_start
from hawkes_ppl.inference.penalty import Penalty, check_penalty, penalty_of
from hawkes_ppl.inference.problem import Flat, Outcome, Problem
from hawkes_ppl.inference.quadratic import total
from hawkes_ppl.inference.standard_errors import standard_errors
from hawkes_ppl.inference.validation import choose_penalty

_SETTLED = 0.01  # log-likelihood for each event


def fit_mle(
    problem: Problem, *, num_steps: int = 200, penalty: Penalty = 0.0, progress: bool | None = None
) -> Outcome:
    """Newton's method from several starts; `num_steps` is the most for any one of them.

    Where the Hessian is too large it is L-BFGS-B, which gives no standard errors. `penalty` times
    the sum of the branching matrix is taken off the log-likelihood, and "held-out" chooses it.
    """
    penalty = check_penalty(problem, penalty)
    settings = {"penalty": penalty}
    if isinstance(penalty, str):
        settings |= choose_penalty(problem, num_steps, progress)
    outcome = _fit(problem.with_penalty(penalty_of(settings)), num_steps, progress)
    return dataclasses.replace(outcome, settings=settings)


def _fit(problem: Problem, num_steps: int, progress: bool | None) -> Outcome:
    if not problem.has_curvature:
        flat, trace, settled = climb(problem, num_steps, progress)
        return conclude(problem, "mle", flat, len(trace) - 1, trace, settled)
    objective = likelihood_objective(problem)
    point, converged, steps, _ = newton_maximum(objective, num_steps, progress)
    faults = () if converged else (_unfinished(problem, "mle", num_steps),)
    estimate = objective.parameters(point)[None, None]
    return Outcome(estimate, {}, standard_errors(objective, point), steps, faults)


def conclude(
    problem: Problem,
    method: str,
    flat: Flat,
    num_steps: int,
    trace: np.ndarray,
    settled: bool = False,
    chart: Chart | None = None,
) -> Outcome:
    """A first-order method's estimate, judged by what a Newton step would still gain.

    Without curvature there is no such step, so it is judged by the last half of its `trace`.
    """
    if not problem.has_curvature:
        if not np.isfinite(trace[-1]):
            raise impossible_start()
        gain = trace[-1] - trace[len(trace) // 2 - 1] if len(trace) > 1 else np.inf
        done = settled or gain < _SETTLED * max(problem.sequences.num_events, 1000)
        unfinished = f"{method} was still climbing after {num_steps} steps. Raise num_steps."
        faults = () if done else (unfinished,)
        return Outcome(flat[None, None], num_steps=num_steps, faults=faults, trace=trace)
    objective = Objective(problem, chart) if chart else likelihood_objective(problem)
    point = objective.start(flat)
    if np.isneginf(point.value).any():
        raise impossible_start()
    # Logarithms only approach 0, so what is all but there is judged as if it had arrived.
    slope = total(point.gradient, problem.num_shared)
    vanishing = (objective.lower == 0) & ~objective.logarithmic & (slope < 0)
    vanishing &= -slope * point.coordinates < 1e-3
    if vanishing.any():
        snapped = objective.evaluate(np.where(vanishing, 0, point.coordinates))
        point = point.merge(snapped, snapped.value >= point.value - 1e-9)
    gain = Climber(objective, point).gain.max()
    faults = () if gain < 1e-2 else (_unfinished(problem, method, num_steps),)
    estimate = objective.parameters(point)[None, None]
    return Outcome(estimate, {}, standard_errors(objective, point), num_steps, faults, trace=trace)


def _unfinished(problem: Problem, method: str, num_steps: int) -> str:
    methods = problem.model.methods(problem.sequences)
    best = "mle" if "mle" in methods else methods[0]
    other = "" if method == best else f", or use method={best!r}"
    return f"{method} had not converged after {num_steps} steps. Raise num_steps{other}."
