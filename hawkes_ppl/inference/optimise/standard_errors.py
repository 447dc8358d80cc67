"""The standard errors of an optimiser's estimate."""

from collections.abc import Callable

import numpy as np

from hawkes_ppl.inference.optimise.block_hessian import total
from hawkes_ppl.inference.optimise.compact_hessian import factorised
from hawkes_ppl.inference.optimise.newton import Objective, Point
from hawkes_ppl.inference.problem import Flat


def standard_errors(
    objective: Objective, point: Point, function: Callable[[Flat], Flat] | None = None
) -> Flat:
    """Return standard errors from the observed information: 0 if fixed, and ∞ if undetermined.

    They are those of the parameters, or of a `function` that maps each term's to as many values.
    """
    problem = objective.problem
    bound = objective.at_bound(point)
    information = factorised(point.hessian, bound, problem.num_shared)
    variances = information.variances()
    errors = np.where(information.singular(variances), np.inf, np.sqrt(variances))
    # At 0 only one side is open. The likelihood falls by ½ within this distance.
    gradient = np.abs(total(point.gradient, problem.num_shared))
    second = np.abs(total(np.einsum("tii->ti", point.hessian), problem.num_shared))
    with np.errstate(divide="ignore"):
        one_sided = 1 / (gradient + np.sqrt(gradient**2 + second))
    if_pinned = np.where(bound & ~objective.logarithmic, one_sided, np.inf)
    errors = np.where(information.pinned, if_pinned, errors)
    raw, _ = objective.transform.expand(objective.flatten(point.coordinates))
    of_raw_values = np.where(problem.free, objective.flatten(errors), 0) * raw.first
    if not problem.layout.transforms and function is None:
        return of_raw_values
    # The delta method, for what depends on other raw values than its own.
    slots = problem.slots
    layout = problem.layout
    jacobian = []
    moving = np.flatnonzero(problem.free[slots].any(axis=0))
    for column in moving:
        entries = slots[:, column]
        step = np.zeros(len(of_raw_values))
        step[entries] = (
            1e-6
            * np.where(objective.logarithmic[:, column], 1, raw.value[entries] + 1e-3)
            * problem.free[entries]
        )
        moved = problem.from_raw(raw.value + step * raw.first)
        unmoved = problem.from_raw(raw.value)
        if function is not None:
            moved = function(moved)
            unmoved = function(unmoved)
        change = (moved - unmoved)[slots]
        jacobian.append(change / np.where(step[entries] != 0, step[entries], np.inf)[:, None])
    within, factor = information.inverse()
    one_sided = np.where(information.pinned & np.isfinite(errors), errors, 0)
    covariance = (
        within + factor @ factor.mT + np.square(one_sided)[..., None] * np.eye(slots.shape[1])
    )
    covariance = covariance[:, moving][:, :, moving]
    matrix = np.stack(jacobian, axis=-1)
    variances = np.einsum("tij,tjk,tik->ti", matrix, covariance, matrix)
    unknown = np.any((np.abs(matrix) > 1e-6) & np.isinf(errors)[:, None, moving], axis=2)
    by_delta = objective.flatten(np.where(unknown, np.inf, np.sqrt(variances)))
    changed = {name for transform in layout.transforms for name in transform.changes}
    by_name = layout.flatten({name: name in changed for name in problem.parameters})
    return np.where(by_name | (function is not None), by_delta, of_raw_values)
