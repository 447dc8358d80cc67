"""The posterior's local modes, each with the Laplace approximation there and its mass."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hawkes_ppl.inference.charts import Chart
from hawkes_ppl.inference.newton import Climber, Objective, Point, impossible_start
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.quadratic import Blocks, Curvature, Rows

_APART = 3.0  # standard deviations in some coordinate, from which two modes count as two


class Mode(NamedTuple):
    """A normal approximation for each term, in the coordinates of `Posterior`.

    Where the terms share no free parameter, each term's mode stands by itself.
    """

    mean: Rows
    within: Blocks  # the covariance within each term, given the shared parameters
    factor: Float[np.ndarray, "terms size shared"]  # `factor @ factor.T` is the rest of it
    log_mass: Float[np.ndarray, " terms"]  # up to a constant; −∞ where a term has no such mode

    @classmethod
    def at(cls, objective: Objective, point: Point) -> "Mode":
        """Make the Laplace approximation at a maximum."""
        problem = objective.problem
        within, factor = curvature_at(objective, point).inverse()
        own = within.shape[1] - problem.num_shared
        volumes = _log_determinant(within[:, :own, :own])
        volumes += _log_determinant(factor[:, own:] @ factor[:, own:].mT) / len(within)
        return cls(point.coordinates, within, factor, point.value + problem.pool(volumes) / 2)

    @property
    def covariance(self) -> Blocks:
        """Return the covariance of each term's parameters, the shared ones included."""
        return self.within + self.factor @ self.factor.mT

    @property
    def deviations(self) -> Rows:
        """Return the standard deviations, which are 0 for fixed parameters."""
        return np.sqrt(np.einsum("tii->ti", self.within) + np.square(self.factor).sum(axis=2))

    def separation(self, other: "Mode") -> Rows:
        """Return the distance to another mode in each coordinate, in standard deviations."""
        spread = np.hypot(self.deviations, other.deviations)
        return np.abs(self.mean - other.mean) / np.where(spread > 0, spread, np.inf)


def curvature_at(objective: Objective, point: Point) -> Curvature:
    """Return minus the Hessian. No logarithm is taken to have a standard deviation above 5."""
    problem = objective.problem
    least = (objective.logarithmic * objective.share / 25)[..., None] * np.eye(len(point.hessian.T))
    return Curvature.of(point.hessian - least, ~problem.free[problem.slots], problem.num_shared)


def _log_determinant(blocks: Blocks) -> Float[np.ndarray, " terms"]:
    """Leave out the fixed parameters, whose rows are 0."""
    fixed = np.einsum("tii->ti", blocks) == 0
    return np.linalg.slogdet(blocks + fixed[..., None] * np.eye(blocks.shape[1]))[1]


def _ranked(modes: list[Mode]) -> list[Mode]:
    """Sort each term's modes by their mass."""
    order = np.argsort([-mode.log_mass for mode in modes], axis=0, kind="stable")
    columns = [np.stack(column) for column in zip(*modes, strict=True)]
    terms = np.arange(order.shape[1])
    return [Mode(*(column[rank, terms] for column in columns)) for rank in order]


def _apart(problem: Problem, one: Mode, other: Mode) -> Bool[np.ndarray, " terms"]:
    return problem.pool(np.sum(one.separation(other) > _APART, axis=1)) > 0


def distinct_modes(objective: Objective, maxima: list[Point], least_share: float) -> list[Mode]:
    """Return the distinct modes among some maxima, from the one of most mass downward.

    A mode is left out if its mass is under `least_share` of the first one's.
    """
    first, *others = _ranked([Mode.at(objective, point) for point in maxima])
    kept = [first]
    for mode in others:
        new = np.all([_apart(objective.problem, mode, old) for old in kept], axis=0)
        new &= mode.log_mass >= first.log_mass + np.log(least_share)
        if new.any():
            kept.append(mode._replace(log_mass=np.where(new, mode.log_mass, -np.inf)))
    return [mode for mode in _ranked(kept) if np.isfinite(mode.log_mass).any()]


def find_modes(problem: Problem, chart: Chart, progress: bool | None) -> list[Mode]:
    objective = Objective(problem, chart)
    climbers = [Climber(objective, objective.start(flat)) for flat in problem.starts()]
    taken=[0]*len(climbers)
    grace=int(problem.sequences.num_events<50000)
    racing = np.ones((len(climbers), len(objective.slots)), bool)
    while True:
        ranking = np.argmax([climber.point.value for climber in climbers], axis=0)
        for index, climber in enumerate(climbers):
            racing[index] = ~climber.done & (taken[index] < 50)
            for leader in set(ranking) if taken[index] >= grace else ():
                racing[index] &= climber.can_win(climbers[leader], 8) | (ranking != leader)
        if not racing.any():
            break
        leading = racing & (np.arange(len(climbers))[:, None] == ranking)
        for index in np.flatnonzero((leading if leading.any() else racing).any(1)).tolist():
            climbers[index].advance()
            taken[index] += 1
    best=np.max([c.point.value for c in climbers],axis=0)
    return distinct_modes(objective, [c.point._replace(value=np.where(c.done|(c.point.value==best),c.point.value,-np.inf)) for c in climbers], 0.005)
