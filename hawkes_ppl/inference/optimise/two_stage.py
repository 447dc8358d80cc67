"""Maximum likelihood on large data: a search on a subsample, and then Newton's method on all.

With a kernel for each link, the likelihood has a local maximum for every way in which the absent
links can fit noise. Comparing those takes hundreds of passes, and tells the user nothing. So the
starts are compared on a subsample, and a link is moved only if that promises a significant gain.
"""

import numpy as np

from hawkes_ppl.inference.optimise.newton import (
    Objective,
    OptimiseResult,
    Point,
    impossible_start,
    multi_start,
    restart,
)
from hawkes_ppl.inference.optimise.standard_errors import standard_errors
from hawkes_ppl.inference.optimise.subsets import subsample
from hawkes_ppl.inference.problem import Flat, Problem
from hawkes_ppl.inference.transforms import LikelihoodTransform

_LARGE = 200_000  # events, beyond which the search is on a subsample
_LEAST_SAMPLE = 50_000
_EVENTS_PER_ENTRY = 250  # in the subsample, as long as that is under a tenth of the data
_ROUNDS = 3  # of restarts on all the events
_LEAST_Z = 3.0  # standard errors from 0, for an estimate on the subsample to be kept


def sample_problem(problem: Problem) -> Problem | None:
    """Return the problem on a subsample, if the data are large and each link has its own kernel."""
    events = problem.sequences.num_events
    if events <= _LARGE or problem.init or not problem.has_kernel_per_link:
        return None
    size = max(_LEAST_SAMPLE, min(_EVENTS_PER_ENTRY * int(problem.free.sum()), events // 10))
    sample = problem.with_events(subsample(problem.sequences, size))
    return sample.with_penalty(0.0) if sample and sample.sequences.duration else None


def _significant(problem: Problem) -> float:
    """Return the gain that justifies a link's two parameters, by Schwarz's criterion."""
    return float(np.log(problem.sequences.num_events))


def _search(sample: Problem, num_steps: int, progress: bool | None) -> tuple[Flat, Flat, int]:
    """Return the subsample's estimate, its standard errors, and the number of steps."""
    objective = Objective(sample, LikelihoodTransform(sample, reach_zero=True))
    starts = list(map(objective.start, sample.starts()))
    optimum = multi_start(objective, starts, num_steps, 1, progress)
    if np.isfinite(optimum.point.value).all():
        optimum = restart(objective, optimum, num_steps, progress, _significant(sample))
    point = optimum.point
    return objective.parameters(point), standard_errors(objective, point), optimum.num_steps


def _start_from(objective: Objective, estimate: Flat, errors: Flat) -> Point:
    """Keep what the subsample determines, since what it fitted to noise may be far off on the rest.

    Other links start at 0 with the typical kernel, and other baselines at the model's own start.
    """
    problem = objective.problem
    starts = problem.starts()
    positive = problem.each(lambda parameter: parameter.support == "positive")
    default = starts[len(starts) // 2]
    real = problem.each(lambda parameter: parameter.support == "real")
    known = (estimate >= _LEAST_Z * errors) | (real & np.isfinite(errors))
    flat = np.where(known, estimate, np.where(problem.penalised, 0, default))
    for indices in map(np.ravel, problem.layout.unflatten(np.arange(len(flat))).values()):
        typical = indices[known[indices] & positive[indices] & problem.free[indices]]
        if len(typical):
            flat[indices[~known[indices]]] = np.median(estimate[typical])
    point = objective.start(np.where(problem.free, flat, problem.fixed))
    impossible = np.isneginf(point.value)
    return point.merge(objective.start(default), impossible) if impossible.any() else point


def maximise_in_stages(
    objective: Objective, sample: Problem, num_steps: int, progress: bool | None
) -> OptimiseResult:
    """Search on the subsample, and take at most `num_steps` Newton steps on all the events."""
    estimate, errors, sample_steps = _search(sample, num_steps, progress)
    start = _start_from(objective, estimate, errors)
    optimum = multi_start(objective, [start], num_steps, 0, progress)
    if np.isneginf(optimum.point.value).any():
        raise impossible_start()
    least_gain = _significant(objective.problem)
    optimum = restart(objective, optimum, num_steps, progress, least_gain, _ROUNDS, num_steps)
    return optimum._replace(num_steps=sample_steps + optimum.num_steps)
