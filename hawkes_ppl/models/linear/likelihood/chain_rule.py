"""From the likelihood's derivatives in the cells' rates to those in the baseline's parameters."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_ppl.models.capabilities import Derivatives
from hawkes_ppl.models.linear.baselines.base import cell_rates
from hawkes_ppl.models.linear.likelihood.core import Expansion
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.event_index import EventIndex

_NAMES = ("baseline", "coefficients")


def own_rows(params: Params) -> Float[Array, "target size"]:
    """Return each target's baseline parameters, side by side."""
    size = len(params["baseline"])
    return jnp.hstack([params[name].reshape(size, -1) for name in _NAMES if name in params])


def in_baseline_parameters(params: Params, index: EventIndex, found: Expansion) -> Derivatives:
    """Return the derivatives in the baseline's parameters, the branching and the kernel's."""
    (value, gradient, hessians), covariates = found, index.covariates
    rest = [gradient.branching, *gradient.kernel_values]
    if index.targets.cell is None:
        return Derivatives(value, jnp.column_stack([gradient.baseline, *rest]), hessians)

    def of_cells(own: Array) -> Array:
        return cell_rates(dict(zip(_NAMES, (own[0], own[1:]), strict=True)), covariates)

    def of_target(own: Array, by_cell: Array, cross: Array) -> tuple[Array, Array, Array]:
        if covariates is None:
            return by_cell, jnp.diag(cross[:, 0]), cross[:, 1:]
        jacobian = jax.jacfwd(of_cells)(own)
        second = jax.hessian(lambda x: by_cell @ of_cells(x))(own)
        second += (jacobian.T * cross[:, 0]) @ jacobian
        return by_cell @ jacobian, second, jacobian.T @ cross[:, 1:]

    first, second, mixed = jax.vmap(of_target)(own_rows(params), gradient.baseline, hessians[1])
    hessian = jnp.block([[second, mixed], [mixed.mT, hessians[0][:, 1:, 1:]]])
    return Derivatives(value, jnp.column_stack([first, *rest]), hessian)
