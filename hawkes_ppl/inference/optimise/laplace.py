"""The Laplace approximation to the posterior, from which samplers start."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.inference.optimise.block_hessian import positive_definite
from hawkes_ppl.inference.optimise.modes import Mode, ModeSearch, hessian_at
from hawkes_ppl.inference.optimise.newton import Objective, Point
from hawkes_ppl.inference.problem import Flat, Problem
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.transforms import Posterior
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.progress import progress_bar

_MOST_DENSE = 500  # beyond this many free entries, a dense metric costs more than it saves
_MOST_CORRELATED = 1500  # the same, for a posterior that is `nearly_normal`


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Density:
    posterior: Posterior

    def terms(self, coordinates: Array, step: int | Array = 0) -> Float[Array, " 1"]:
        return self.posterior.log_density(coordinates, {})[None]

    def confine(self, coordinates: Array) -> Array:
        return coordinates


_log_density = persistent_jit(_Density.terms)


def _mode_by_adam(
    problem: Problem, posterior: Posterior, progress: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return a mode found by Adam, and a small covariance, which the warm-up then widens."""
    from hawkes_ppl.inference.optimise.adam import ascend, cosine_schedule

    raws = [problem.to_raw(flat) for flat in problem.candidate_starts()]
    starts = [np.array(posterior.unconstrain_all(raw))[problem.free] for raw in raws]
    density = _Density(posterior)
    rates = cosine_schedule(0.1, 600)
    start = max(starts, key=partial(_log_density, density)) if len(starts) > 1 else starts[0]
    with progress_bar(None, "Adam", progress) as bar:
        mode, _ = ascend(density, start, rates, 1, bar)
    variances = np.full(len(mode), 0.01)
    if hierarchy := problem.capabilities.hierarchy:
        common = min(0.01, 10 / max(problem.sequences.num_events, 1))
        by_name = {
            name: parameter.scale**2 if name in hierarchy.names else common
            for name, parameter in problem.parameters.items()
        }
        variances = problem.layout.flatten(by_name)[problem.free]
    return mode, variances if len(mode) > _MOST_DENSE else np.diag(variances)


def approximate(
    problem: Problem,
    search: ModeSearch,
    progress: bool | None,
    checkpointer: Checkpointer | None = None,
) -> tuple[Float[np.ndarray, " free"], Float[np.ndarray, "free *free"]]:
    """Return the mode, and the covariance there (only its diagonal, if it is large)."""
    if checkpointer and checkpointer.resumed:  # only the shapes of the first states matter
        return placeholder(problem)
    if not search.possible:
        return _mode_by_adam(problem, search.posterior, progress)
    objective = search.objective
    point = search.highest.point
    mode = objective.flatten(point.coordinates)[problem.free]
    if not _is_dense(problem):
        return mode, objective.flatten(hessian_at(objective, point).variances())[problem.free]
    return mode, covariance_at(objective, point)


def covariance_at(objective: Objective, point: Point) -> Float[np.ndarray, "free free"]:
    """Return the inverse of minus the Hessian in the free entries."""
    problem = objective.problem
    free = problem.free
    size = int(free.sum())
    within, factor = hessian_at(objective, point).inverse()
    place = np.where(free, np.cumsum(free) - 1, size)[problem.slots]  # a spare row for fixed ones
    across = np.zeros((size + 1, problem.num_shared))
    across[place] = factor
    covariance = across @ across.T
    np.add.at(covariance, (place[:, :, None], place[:, None, :]), within)
    return positive_definite(covariance[:-1, :-1])


def _is_dense(problem: Problem) -> bool:
    is_correlated = problem.capabilities.engines.nearly_normal and problem.has_hessian
    return bool(problem.free.sum() <= (_MOST_CORRELATED if is_correlated else _MOST_DENSE))


def draws_around(problem: Problem, flat: Flat, count: int) -> Float[np.ndarray, "count flat"]:
    """Draw with this mean, and the covariance that the posterior's Hessian gives there."""
    search = ModeSearch(problem, Posterior.of(problem), None)
    mode = Mode.at(search.objective, search.objective.start(flat))
    coordinates = search.objective.flatten(mode.mean) + mode.offsets(problem, problem.rng, count)
    draws = constrained(search.posterior, coordinates[:, problem.free])
    # A log-normal distribution's mean lies above its centre.
    positive = problem.free & problem.each(lambda parameter: parameter.support != "real")
    draws[:, positive] *= flat[positive] / draws[:, positive].mean(axis=0)
    return draws


def constrained(posterior: Posterior, positions: Float[np.ndarray, "count free"]) -> np.ndarray:
    """Return the parameters at some positions."""
    return np.array(_constrain(replace(posterior, data=None), positions), float)


@persistent_jit
def _constrain(posterior: Posterior, positions: Array) -> Array:
    flats, _ = jax.vmap(posterior.constrain)(positions)
    return flats


def placeholder(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return arrays of the shapes that `approximate` gives, at no cost."""
    size = int(problem.free.sum())
    return np.zeros(size), np.eye(size) if _is_dense(problem) else np.ones(size)


def initial_positions(
    mode: np.ndarray, covariance: np.ndarray, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count free"]:
    """Draw positions around the mode, so that R-hat compares chains that began apart."""
    noise = rng.standard_normal((count, len(mode)))
    factor = factor_of(covariance)
    shifts = np.array([unwhiten(factor, row) for row in noise])
    return mode + np.clip(shifts, -1, 1)


def inherited_positions(
    problem: Problem, posterior: Posterior, checkpointer: Checkpointer | None
) -> Float[np.ndarray, "chain free"] | None:
    """Return the positions at which another sampler has left the chains, if one has.

    Non-centred coordinates have no inverse here, so such chains start near the mode.
    """
    if not checkpointer or checkpointer.positions is None or posterior.centre or posterior.shifts:
        return None
    raws = map(problem.to_raw, checkpointer.positions)
    return np.array([posterior.unconstrain_all(raw) for raw in raws])[:, problem.free]


def factor_of(covariance: Float[np.ndarray, "free *free"]) -> Float[np.ndarray, "free *free"]:
    """Return the Cholesky factor of a covariance, or the root of its diagonal."""
    if covariance.ndim == 1:
        return np.sqrt(covariance)
    return np.linalg.cholesky(positive_definite(covariance))


def unwhiten(factor: Any, white: Any) -> Any:
    """Map standard normal variables to ones with the covariance `factor @ factor.T`."""
    return factor * white if factor.ndim == 1 else factor @ white
