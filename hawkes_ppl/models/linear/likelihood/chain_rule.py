"""From the likelihood's derivatives in the cells' rates to those in the baseline's parameters."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from hawkes_ppl.models.capabilities.engines import Derivatives
from hawkes_ppl.models.linear.baselines.base import cell_rates
from hawkes_ppl.models.linear.kernels.base import Kernel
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
    (value, gradient, hessians) = found
    covariates = index.covariates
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


def in_kernel_parameters(
    found: Derivatives, params: Params, kernel: Kernel, shared: bool
) -> Derivatives:
    """Carry derivatives from a mixture's components to the branching and its own parameters."""
    if not kernel._vectors:
        return found

    def components(row: tuple[Array, ...]) -> Array:
        scalars = kernel._scalars(dict(zip(kernel._vectors, row[2:], strict=True)))
        matrices = {name: value.reshape(1, -1) for name, value in scalars.items()}
        _, branching, own = kernel._components(row[1][None], matrices)
        return jnp.hstack([row[0], branching[0], *(value[0] for value in own.values())])

    def of_target(row: tuple[Array, ...], gradient: Array, hessian: Array) -> tuple[Array, Array]:
        vector, unravel = ravel_pytree(row)
        jacobian = jax.jacfwd(lambda x: components(unravel(x)))(vector)
        second = jax.hessian(lambda x: gradient @ components(unravel(x)))(vector)
        return gradient @ jacobian, second + jacobian.T @ hessian @ jacobian

    rows = own_rows(params), params["branching"], *(params[name] for name in kernel._vectors)
    axes = (0, 0, *[None if shared else 0] * len(kernel._vectors))
    return Derivatives(found.value, *jax.vmap(of_target, (axes, 0, 0))(rows, *found[1:]))
