"""The standard errors of an optimiser's estimate."""

import numpy as np

from hawkes_ppl.inference.optimise.block_hessian import BlockArrowHessian, total
from hawkes_ppl.inference.optimise.newton import Objective, Point
from hawkes_ppl.inference.problem import Flat


def standard_errors(objective: Objective, point: Point) -> Flat:
    """From the observed information: 0 where held, and ∞ where the data say nothing."""
    problem = objective.problem
    bound = objective.at_bound(point)
    curvature = BlockArrowHessian.of(point.hessian, bound, problem.num_shared)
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
    slopes = objective.transform.expand(objective.flatten(point.coordinates))[0].slope
    return np.where(problem.free, objective.flatten(errors), 0) * slopes
