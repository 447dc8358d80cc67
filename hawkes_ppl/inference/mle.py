"""Maximum likelihood by Newton's method, and the standard errors of any optimiser's estimate."""

import numpy as np

from hawkes_ppl.inference.charts import Chart, LikelihoodChart
from hawkes_ppl.inference.lbfgs import climb
from hawkes_ppl.inference.newton import Climber, Objective, Point, impossible_start, maximise
from hawkes_ppl.inference.problem import Flat, Outcome, Problem
from hawkes_ppl.inference.quadratic import Curvature, total

_SETTLED = 0.01  # log-likelihood for each event


def fit_mle(problem: Problem, *, num_steps: int = 200, progress: bool | None = None) -> Outcome:
    """Newton's method from several starts; `num_steps` is the most for any one of them.

    Where the Hessian is too large it is L-BFGS-B, which gives no standard errors.
    """
    if not problem.has_curvature:
        flat, trace, settled = climb(problem, num_steps, progress)
        return conclude(problem, "mle", flat, len(trace) - 1, trace, settled)
    objective = Objective(problem, LikelihoodChart(problem, reach_zero=True))
    point, converged, steps = maximise(objective, num_steps, progress)
    faults = () if converged else (_unfinished(problem, "mle", num_steps),)
    estimate = objective.parameters(point)[None, None]
    return Outcome(estimate, {}, _standard_errors(objective, point), steps, faults)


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
    objective = Objective(problem, chart or LikelihoodChart(problem, reach_zero=True))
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
    return Outcome(estimate, {}, _standard_errors(objective, point), num_steps, faults, trace=trace)


def _unfinished(problem: Problem, method: str, num_steps: int) -> str:
    methods = problem.model.methods(problem.sequences)
    best = "mle" if "mle" in methods else methods[0]
    other = "" if method == best else f", or use method={best!r}"
    return f"{method} had not converged after {num_steps} steps. Raise num_steps{other}."


def _standard_errors(objective: Objective, point: Point) -> Flat:
    """From the observed information: 0 where held, and ∞ where the data say nothing."""
    problem = objective.problem
    bound = objective.at_bound(point)
    curvature = Curvature.of(point.hessian, bound, problem.num_shared)
    variances = curvature.variances()
    errors = np.where(curvature.singular(variances), np.inf, np.sqrt(variances))
    # At 0 only one side is open. The likelihood falls by ½ within this distance.
    slope = np.abs(total(point.gradient, problem.num_shared))
    bend = np.abs(total(np.einsum("tii->ti", point.hessian), problem.num_shared))
    with np.errstate(divide="ignore"):
        one_sided = 1 / (slope + np.sqrt(slope**2 + bend))
    errors = np.where(
        curvature.pinned, np.where(bound & ~objective.logarithmic, one_sided, np.inf), errors
    )
    slopes = objective.chart.expand(objective.flatten(point.coordinates))[0].slope
    return np.where(problem.free, objective.flatten(errors), 0) * slopes
