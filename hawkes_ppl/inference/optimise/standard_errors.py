"""The standard errors of an optimiser's estimate."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hawkes_ppl.inference.optimise.block_hessian import BlockArrowHessian, total
from hawkes_ppl.inference.optimise.newton import Objective, Point
from hawkes_ppl.inference.problem import Flat


def standard_errors(objective: Objective, point: Point) -> Flat:
    """Return standard errors from the observed information: 0 if fixed, and ∞ if undetermined."""
    problem = objective.problem
    bound = objective.at_bound(point)
    information = BlockArrowHessian.of(point.hessian, bound, problem.num_shared)
    variances = information.variances()
    errors = np.where(information.singular(variances), np.inf, np.sqrt(variances))
    # At 0 only one side is open. The likelihood falls by ½ within this distance.
    gradient = np.abs(total(point.gradient, problem.num_shared))
    second = np.abs(total(np.einsum("tii->ti", point.hessian), problem.num_shared))
    with np.errstate(divide="ignore"):
        one_sided = 1 / (gradient + np.sqrt(gradient**2 + second))
    if_pinned = np.where(bound & ~objective.logarithmic, one_sided, np.inf)
    errors = np.where(information.pinned, if_pinned, errors)
    raw = objective.transform.expand(objective.flatten(point.coordinates))[0]
    found = np.where(problem.free, objective.flatten(errors), 0) * raw.first
    if not problem.layout.has_raw_values:
        return found
    # The delta method, for the parameters that depend on other raw values than their own.
    slots, layout = problem.slots, problem.layout

    def rows(shift: Array) -> Array:
        moved = jnp.asarray(raw.value).at[slots].set(raw.value[slots] + raw.first[slots] * shift)
        return layout.from_raw(moved, problem.free)[slots]

    jacobian = np.asarray(jax.jacfwd(rows)(np.zeros(slots.shape[1]))) * problem.free[slots][:, None]
    within, factor = information.inverse()
    variances = np.einsum("tij,tjk,tik->ti", jacobian, within + factor @ factor.mT, jacobian)
    unknown = np.any((np.abs(jacobian) > 1e-6) & np.isinf(errors)[:, None], axis=2)
    derived = {*layout.simplexes, *(name for pair in layout.ordered for name in pair)}
    changed = layout.flatten({name: name in derived for name in problem.parameters})
    by_delta = objective.flatten(np.where(unknown, np.inf, np.sqrt(variances)))
    return np.where(changed, by_delta, found)
