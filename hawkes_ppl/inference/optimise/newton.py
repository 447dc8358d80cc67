"""Projected Newton ascent from several starts at once.

The loop runs in NumPy, so only the derivatives are compiled. Terms that share no free
parameter are maximised independently within the same passes, and each keeps its own best start.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hawkes_ppl.inference.optimise.block_hessian import Blocks, Rows, total
from hawkes_ppl.inference.optimise.compact_hessian import factorised
from hawkes_ppl.inference.problem import Flat, Problem
from hawkes_ppl.inference.transforms import Transform
from hawkes_ppl.numerics.precision import is_float32, rounding
from hawkes_ppl.progress import progress_bar

_MAX_LOG_STEP = 2.0
_OPTIMISM = 3.0  # a start is dropped when this many times its predicted gain would not win
_GRACE_FOR_COUNTS = 12
_MANY_EVENTS = 50_000
_RESTART_ROUNDS = 8


class Point(NamedTuple):
    """The objective and its derivatives at one place, term by term."""

    coordinates: Rows
    value: Float[np.ndarray, " terms"]  # pooled where the terms are coupled
    gradient: Rows
    hessian: Blocks

    def merge(self, other: "Point", take: Bool[np.ndarray, " terms"]) -> "Point":
        """Return this point, with some terms from another."""
        if take.all() or not take.any():
            return other if take.all() else self
        pairs = zip(self, other, strict=True)
        return Point(*(np.where(take, theirs.T, ours.T).T for ours, theirs in pairs))


class Objective:
    """A problem's log-likelihood in a transform's coordinates, plus the transform's penalty."""

    def __init__(self, problem: Problem, transform: Transform) -> None:
        self.problem = problem
        self.transform = transform
        self.slots = problem.slots
        self.lower = transform.lower[self.slots]
        self.upper = transform.upper[self.slots]
        self.logarithmic = transform.logarithmic[self.slots]
        self.share = 1 / np.bincount(self.slots.ravel())[self.slots]  # of a variable's penalty

    def flatten(self, rows: Rows) -> Flat:
        """Scatter the terms' rows into the flat vector."""
        flat = np.empty(len(self.problem.free), rows.dtype)
        flat[self.slots] = rows
        return flat

    def parameters(self, point: Point) -> Flat:
        """Return the model's parameters at a point."""
        raw, _ = self.transform.expand(self.flatten(point.coordinates))
        return self.problem.from_raw(raw.value)

    def coordinates(self, flat: Flat) -> Rows:
        """Return each term's coordinates at some parameters."""
        return self.transform.coordinates(self.problem.to_raw(flat))[self.slots]

    def start(self, flat: Flat) -> Point:
        """Return the point at some parameters."""
        return self.evaluate(self.coordinates(flat))

    def evaluate(self, coordinates: Rows) -> Point:
        """Evaluate the objective and its derivatives. A term that is not finite gets −∞."""
        problem = self.problem
        slots = self.slots
        flat, penalty = self.transform.expand(self.flatten(coordinates))
        derivatives = problem.likelihood.derivatives(flat.value, problem.free, problem.data)
        value = np.asarray(derivatives.value, float)
        gradient = np.asarray(derivatives.gradient, float)
        hessian = np.asarray(derivatives.hessian, float)
        jacobian = flat.first[slots]
        free = problem.free[slots]
        with np.errstate(all="ignore"):
            hessian = hessian * jacobian[:, :, None]
            hessian *= jacobian[:, None, :]
            diagonal = np.einsum("tii->ti", hessian)
            diagonal += gradient * flat.second[slots] + penalty.second[slots] * self.share
            hessian[~free] = 0
            hessian.mT[~free] = 0
            gradient = np.where(free, gradient * jacobian + penalty.first[slots] * self.share, 0)
            value = value + np.sum(penalty.value[slots] * self.share, axis=1)
            everything = value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2))
            sound = np.isfinite(problem.pool(everything))
            value = np.where(sound, problem.pool(value), -np.inf)
        gradient[~sound] = 0
        hessian[~sound] = 0
        return Point(coordinates, value, gradient, hessian)

    def at_bound(self, point: Point) -> Bool[np.ndarray, "terms size"]:
        """Return the variables that lie on a bound, with a gradient that points out of the box."""
        gradient = total(point.gradient, self.problem.num_shared)
        low = point.coordinates <= self.lower
        high = point.coordinates >= self.upper
        return (low & (gradient <= 0)) | (high & (gradient >= 0))

    def plan(self, point: Point, damping: np.ndarray) -> tuple[Rows, Float[np.ndarray, " terms"]]:
        """Return the next iterate, in the box, and the gain that the quadratic model predicts."""
        here = point.coordinates
        num_shared = self.problem.num_shared
        gradient = total(point.gradient, num_shared)
        # A ridge term that vanishes at the maximum keeps steps short where the objective is linear.
        ridge = np.abs(gradient) * self.logarithmic * self.share / _MAX_LOG_STEP
        hessian = point.hessian
        if ridge.any():
            hessian = hessian - ridge[..., None] * np.eye(here.shape[1])
        system = factorised(hessian, self.at_bound(point), num_shared)

        # The intensity may rest on a linear variable, unless it is within a standard error of 0.
        needed = (here - self.lower) * system.scale >= 0.99
        floor = np.where(needed & (self.lower == 0) & ~self.logarithmic, here / 8, self.lower)
        low = np.where(self.logarithmic, np.maximum(floor, here - _MAX_LOG_STEP), floor)
        high = np.where(self.logarithmic, np.minimum(self.upper, here + _MAX_LOG_STEP), self.upper)

        clamped = system.pinned
        goal = np.where(clamped & (gradient < 0) & (self.lower == 0), self.lower, here)
        for _ in range(8):
            step = np.where(clamped, goal - here, 0)
            residual = point.gradient - system.times(step)
            unbounded = np.where(clamped, goal, here + system.solve(residual, clamped, damping))
            goal = np.where(clamped, goal, np.clip(unbounded, low, high))
            if np.array_equal(goal, unbounded):
                break
            clamped = clamped | (goal != unbounded)
        step = goal - here
        change = system.times(np.where(system.pinned, 0, step))
        return goal, self.problem.pool(np.sum(step * (point.gradient - change / 2), axis=1))


class NewtonRun:
    """A Newton ascent from one start, with a Levenberg-Marquardt damping for each term.

    A step that lowers the objective is followed by one more, before both are taken back. That
    follows a curved ridge, such as the one along which a small decay trades against branching.
    """

    def __init__(self, objective: Objective, point: Point) -> None:
        self.objective = objective
        self.point = point
        self.iterate = point
        self.worsened = np.zeros(len(point.value), bool)  # the iterate is below the best point
        self.damping = np.zeros(len(point.value))
        self.done = np.isneginf(point.value)
        self._plan()

    def _plan(self) -> None:
        events = self.objective.problem.sequences.num_events
        tolerance = 1e-4 if is_float32() else 1e-9 + 1e-14 * events
        while True:
            self.goal, self.gain = self.objective.plan(self.iterate, self.damping)
            descends = (self.gain < -tolerance) & ~self.done & (self.damping < 1e12)
            if not descends.any():
                break
            self._damp(descends)
        self.done = self.done | ((self.gain < tolerance) & ~self.worsened)

    def _damp(self, terms: Bool[np.ndarray, " terms"]) -> None:
        self.damping = np.where(terms, np.maximum(10 * self.damping, 1e-3), self.damping)

    def advance(self) -> None:
        """Try the planned step, and keep it in the terms where the objective rises."""
        coordinates = np.where(self.done[:, None], self.point.coordinates, self.goal)
        trial = self.objective.evaluate(coordinates)
        # The gradient is more precise than the value, so a step within its rounding is trusted.
        noise = rounding(self.objective.problem.sequences.num_events)
        better = trial.value > self.point.value - noise * ((self.gain < noise) & ~self.done)
        self.point = self.point.merge(trial, better)
        self.worsened = ~better & ~self.worsened & ~self.done & np.isfinite(trial.value)
        self.iterate = self.point.merge(trial, self.worsened)
        self.damping = np.where(better, self.damping / 10 * (self.damping > 1e-6), self.damping)
        self._damp(~better & ~self.worsened & ~self.done)
        self._plan()

    def can_win(self, leader: "NewtonRun", margin: float = 0.0) -> Bool[np.ndarray, " terms"]:
        """Return where this run may yet come within a margin of the best, at another maximum."""
        reach = self.iterate.value + _OPTIMISM * self.gain * (1 + self.damping)
        hopeful = self.worsened | (reach >= leader.point.value - margin)
        apart = np.abs(self.goal - leader.goal) > 0.5
        distinct = self.objective.problem.pool((apart & self.objective.logarithmic).sum(axis=1)) > 0
        return (hopeful & distinct) | (self.point.value >= leader.point.value)


class OptimiseResult(NamedTuple):
    """The highest point found."""

    point: Point
    converged: bool
    num_steps: int
    maxima: tuple[Point, ...] = ()  # that other runs reached; −∞ in the terms where they did not


def multi_start(
    objective: Objective,
    points: list[Point],
    num_steps: int,
    grace: int,
    progress: bool | None,
    budget: float = np.inf,
    margin: float = 0.0,
) -> OptimiseResult:
    """Maximise from all points in turn; after `grace` steps, only from those that can still win.

    Each takes at most `num_steps` steps, and all together at most `budget`. With a `margin`,
    the runs go on that may end within it of the leader, and their maxima are kept too.
    """
    runs = [NewtonRun(objective, point) for point in points]
    active = np.ones((len(runs), len(objective.slots)), bool)
    taken = [0] * len(runs)
    with progress_bar(None, "Newton", progress) as bar:
        while True:
            ranking = np.argmax([run.point.value for run in runs], axis=0)
            for index, run in enumerate(runs):
                active[index] = ~run.done & (taken[index] < num_steps)
                if taken[index] >= grace:
                    for leader in set(ranking):
                        active[index] &= run.can_win(runs[leader], margin) | (ranking != leader)
            if not active.any() or sum(taken) >= budget:
                break
            # The best runs finish first: the higher they get, the sooner the others are dropped.
            leading = active & (np.arange(len(runs))[:, None] == ranking)
            moving = np.flatnonzero((leading if leading.any() else active).any(1)).tolist()
            for index in moving[: int(min(len(moving), budget - sum(taken)))]:
                runs[index].advance()
                taken[index] += 1
                bar.update()
    best = runs[0].point
    for leader in set(ranking):
        best = best.merge(runs[leader].point, ranking == leader)
    maxima = []
    for run in runs:
        is_near = run.done & (run.point.value > best.value - margin)
        if is_near.any():
            maxima.append(run.point._replace(value=np.where(is_near, run.point.value, -np.inf)))
    converged = all(runs[leader].done[term] for term, leader in enumerate(ranking))
    return OptimiseResult(best, converged, sum(taken), tuple(maxima))


def _grace(problem: Problem) -> int:
    """Return the steps that every start gets, before its quadratic model may rule it out.

    With many events the first model is good enough. The likelihood of a few large counts is far
    from quadratic, however many events they stand for.
    """
    if problem.approximation or problem.capabilities.counts:
        return _GRACE_FOR_COUNTS
    return int(problem.sequences.num_events < _MANY_EVENTS)


def maximise(
    objective: Objective,
    num_steps: int,
    progress: bool | None,
    least_gain: float = 1e-4,
    margin: float = 0.0,
) -> OptimiseResult:
    """Maximise from the model's starts, and then from its restarts for as long as they gain."""
    problem = objective.problem
    points = [objective.start(flat) for flat in problem.starts()]
    optimum = multi_start(objective, points, num_steps, _grace(problem), progress, margin=margin)
    if np.isneginf(optimum.point.value).any():
        raise impossible_start()
    if problem.init:
        return optimum
    return restart(objective, optimum, num_steps, progress, least_gain, margin=margin)


def restart(
    objective: Objective,
    optimum: OptimiseResult,
    num_steps: int,
    progress: bool | None,
    least_gain: float = 1e-4,
    rounds: int = _RESTART_ROUNDS,
    budget: float = np.inf,
    margin: float = 0.0,
) -> OptimiseResult:
    """Maximise from the model's restarts, for as long as a round of them gains `least_gain`.

    The steps of all runs, those that led to `optimum` included, stay within the `budget`.
    """
    problem = objective.problem
    propose = objective.problem.capabilities.engines.restarts
    if propose is None or not optimum.converged:
        return optimum
    for _ in range(rounds):
        params = problem.layout.unflatten(objective.parameters(optimum.point))
        restarts = problem.points(propose(params, problem.data, problem.penalty, least_gain))
        if not restarts:
            break
        points = [optimum.point, *map(objective.start, restarts)]
        last = optimum
        left = budget - last.num_steps
        restarted = multi_start(objective, points, num_steps, 3, progress, left, margin)
        steps = last.num_steps + restarted.num_steps
        maxima = last.maxima + restarted.maxima
        optimum = restarted._replace(num_steps=steps, maxima=maxima)
        if np.all(optimum.point.value < last.point.value + least_gain) or steps >= budget:
            break
    return optimum


def impossible_start() -> ValueError:
    """Return the error for data whose likelihood is 0 at every starting point."""
    return ValueError(
        "The log-likelihood is not finite at any starting point: some event has no intensity. "
        "Check that init=, fixed= and mask= leave every type a positive baseline."
    )
