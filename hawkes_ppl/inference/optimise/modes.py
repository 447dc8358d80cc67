"""The posterior's local modes, each with the Laplace approximation there and its mass."""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hawkes_ppl.inference.optimise.block_hessian import BlockArrowHessian, Blocks, Rows
from hawkes_ppl.inference.optimise.newton import Objective, OptimiseResult, Point, maximise
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.inference.transforms import Posterior, PosteriorTransform

_APART = 3.0  # standard deviations in some coordinate, from which two modes count as two
_MARGIN = 8.0  # of the log-density, within which a lower mode may still be wide enough to matter
_LEAST_SHARE = 0.005  # of the first mode's mass, for another to be kept
_REAL_SHARE = 0.05  # of the whole mass, for a mode that the draws miss to be worth a warning
_COMPARED = 400  # draws
_MOST_STEPS = 100  # of Newton's method, from each start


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
        within, factor = hessian_at(objective, point).inverse()
        num_unshared = within.shape[1] - problem.num_shared
        shared_factor = factor[:, num_unshared:]
        volumes = _log_determinant(within[:, :num_unshared, :num_unshared])
        volumes += _log_determinant(shared_factor @ shared_factor.mT) / len(within)
        return cls(point.coordinates, within, factor, point.value + problem.pool(volumes) / 2)

    @property
    def covariance(self) -> Blocks:
        """Return the covariance of each term's parameters, the shared ones included."""
        return self.within + self.factor @ self.factor.mT

    @property
    def stds(self) -> Rows:
        """Return the standard deviations, which are 0 for fixed parameters."""
        return np.sqrt(np.einsum("tii->ti", self.within) + np.square(self.factor).sum(axis=2))

    def offsets(
        self, problem: Problem, rng: np.random.Generator, count: int
    ) -> Float[np.ndarray, "count flat"]:
        """Draw offsets from the mean."""
        within, across = self.noise(rng, count)
        flat = np.empty((count, len(problem.free)))
        flat[:, problem.slots] = np.moveaxis(within + across, -1, 0)
        return flat

    def noise(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw the offsets' parts within the terms and across them, each [terms, size, count]."""
        stds = np.sqrt(np.einsum("tii->ti", self.within))
        scale = np.where(stds > 0, stds, 1)[..., None]
        correlation = self.within / scale / scale.mT
        correlation += ((stds == 0)[..., None] + 1e-9) * np.eye(stds.shape[1])
        white = rng.standard_normal((*stds.shape, count))
        within = stds[..., None] * (np.linalg.cholesky(correlation) @ white)
        return within, self.factor @ rng.standard_normal((self.factor.shape[2], count))

    def distances(
        self, rows: Float[np.ndarray, "draw terms size"]
    ) -> Float[np.ndarray, "draw terms"]:
        """Return minus the log-density of some points, without correlations or constants."""
        spread = np.where(self.stds > 0, self.stds, 1)
        return np.sum(np.square((rows - self.mean) / spread) / 2 + np.log(spread), axis=2)

    def separation(self, other: "Mode") -> Rows:
        """Return the distance to another mode in each coordinate, in standard deviations."""
        spread = np.hypot(self.stds, other.stds)
        return np.abs(self.mean - other.mean) / np.where(spread > 0, spread, np.inf)


def hessian_at(objective: Objective, point: Point) -> BlockArrowHessian:
    """Return minus the Hessian. No logarithm is taken to have a standard deviation above 5."""
    problem = objective.problem
    least = (objective.logarithmic * objective.share / 25)[..., None] * np.eye(len(point.hessian.T))
    fixed = ~problem.free[problem.slots]
    return BlockArrowHessian.of(point.hessian - least, fixed, problem.num_shared)


def _log_determinant(blocks: Blocks) -> Float[np.ndarray, " terms"]:
    """Return each block's log-determinant, without the fixed parameters, whose rows are 0."""
    fixed = np.einsum("tii->ti", blocks) == 0
    _, log_determinant = np.linalg.slogdet(blocks + fixed[..., None] * np.eye(blocks.shape[1]))
    return log_determinant


def _ranked(modes: list[Mode]) -> list[Mode]:
    """Sort each term's modes by their mass."""
    order = np.argsort([-mode.log_mass for mode in modes], axis=0, kind="stable")
    columns = [np.stack(column) for column in zip(*modes, strict=True)]
    terms = np.arange(order.shape[1])
    return [Mode(*(column[rank, terms] for column in columns)) for rank in order]


def _apart(problem: Problem, first: Mode, second: Mode) -> Bool[np.ndarray, " terms"]:
    return problem.pool(np.sum(first.separation(second) > _APART, axis=1)) > 0


class ModeSearch:
    """Newton's method on the posterior from the model's starts. It runs when it is first needed.

    Args:
        least_gain: What a restart must promise, in the log-density.
        several: Whether to follow the runs that lead to lower modes.
    """

    def __init__(
        self,
        problem: Problem,
        posterior: Posterior,
        progress: bool | None,
        least_gain: float = 1e-4,
        several: bool = True,
    ) -> None:
        self.problem = problem
        self.posterior = posterior
        self._progress = progress
        self._least_gain = least_gain
        self._margin = _MARGIN if several else 0.0

    @property
    def possible(self) -> bool:
        """Whether the posterior has a Hessian that Newton's method can use."""
        return self.problem.has_hessian and not self.problem.capabilities.hierarchy

    @cached_property
    def objective(self) -> Objective:
        """Return the log posterior density in unconstrained coordinates."""
        return Objective(self.problem, PosteriorTransform(self.problem, self.posterior))

    @cached_property
    def highest(self) -> OptimiseResult:
        """Return the point of highest density."""
        return maximise(self.objective, _MOST_STEPS, self._progress, self._least_gain, self._margin)

    @cached_property
    def modes(self) -> list[Mode]:
        """Return the distinct modes, from the one of most mass downward."""
        points = [self.highest.point]
        for point in self.highest.maxima:
            # Most runs end where another did, and need no Laplace approximation of their own.
            gaps = np.min([np.abs(point.value - old.value) for old in points], axis=0)
            if np.any((gaps > 1e-6) & np.isfinite(point.value)):
                points.append(point._replace(value=np.maximum(point.value, -1e300)))
        first, *others = _ranked([Mode.at(self.objective, point) for point in points])
        kept = [first]
        for mode in others:
            new = np.all([_apart(self.problem, mode, old) for old in kept], axis=0)
            new &= mode.log_mass >= first.log_mass + np.log(_LEAST_SHARE)
            if new.any():
                kept.append(mode._replace(log_mass=np.where(new, mode.log_mass, -np.inf)))
        return [mode for mode in _ranked(kept) if np.isfinite(mode.log_mass).any()]

    def checked(self, result: InferenceResult) -> InferenceResult:
        """Add a warning if a sampler's draws all but miss a mode that has real mass."""
        problem = self.problem
        if problem.has_missing or not self.possible or len(self.modes) < 2:
            return result
        draws = np.reshape(result.draws, (-1, result.draws.shape[2]))
        draws = draws[:: -(-len(draws) // _COMPARED)]
        rows = np.array(list(map(self.objective.coordinates, draws)))
        masses = np.array([mode.log_mass for mode in self.modes])
        shares = np.exp(masses - np.logaddexp.reduce(masses))
        distances = np.array([mode.distances(rows) for mode in self.modes])
        distances = distances if problem.separable else distances.sum(axis=2, keepdims=True)
        nearest = np.where(shares[:, None] > 0, distances, np.inf).argmin(axis=0)
        visits = np.array([np.mean(nearest == k, axis=0) for k in range(len(shares))])
        missed = np.where((shares > _REAL_SHARE) & (visits < shares / 5), shares, 0)
        if not missed.any():
            return result
        mode, term = np.unravel_index(missed.argmax(), missed.shape)
        remedy = problem.use_instead(
            "collapsed", otherwise="Compare fits from several init= values."
        )
        message = (
            f"The posterior has a mode with about {shares[mode, term]:.0%} of its mass that holds "
            f"only {visits[mode, term]:.0%} of the draws: this sampler does not move between "
            f"modes. {remedy}"
        )
        messages = (*result.convergence_warnings, message)
        return dataclasses.replace(result, convergence_warnings=messages)
