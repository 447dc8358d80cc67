"""The posterior's mode and the covariance that its curvature implies: where samplers start."""

import numpy as np
from jaxtyping import Float

from hawkes_ppl.inference.charts import Posterior, PosteriorChart
from hawkes_ppl.inference.newton import Objective, maximise
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.quadratic import Curvature

_MOST_DENSE = 500  # beyond this many free entries, a dense metric costs more than it saves


def approximate(
    problem: Problem, posterior: Posterior, progress: bool | None
) -> tuple[Float[np.ndarray, " free"], Float[np.ndarray, "free *free"]]:
    """The mode, and the covariance there (only its diagonal, if it is large)."""
    objective = Objective(problem, PosteriorChart(problem, posterior))
    point = maximise(objective, 100, progress).point
    slots, free = problem.slots, problem.free
    mode = objective.flatten(point.coordinates)[free]
    # No logarithm is taken to be looser than this, even on a flat ridge.
    loosest = (objective.logarithmic * objective.share / 25)[..., None] * np.eye(slots.shape[1])
    curvature = Curvature.of(point.hessian - loosest, ~free[slots], problem.num_shared)
    if len(mode) > _MOST_DENSE:
        return mode, objective.flatten(curvature.variances())[free]
    within, factor = curvature.inverse()
    place = np.where(free, np.cumsum(free) - 1, len(mode))[slots]  # held entries go to a spare row
    across = np.zeros((len(mode) + 1, problem.num_shared))
    across[place] = factor
    covariance = across @ across.T
    np.add.at(covariance, (place[:, :, None], place[:, None, :]), within)
    return mode, covariance[:-1, :-1]


def scatter(
    mode: np.ndarray, covariance: np.ndarray, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count free"]:
    """Draws around the mode, so that R-hat compares chains that began apart."""
    noise = rng.standard_normal((count, len(mode)))
    dense = covariance.ndim == 2
    shifts = noise @ np.linalg.cholesky(covariance).T if dense else noise * np.sqrt(covariance)
    return mode + np.clip(shifts, -1, 1)
