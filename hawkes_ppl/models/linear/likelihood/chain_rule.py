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


def in_baseline_parameters(params: Params, index: EventIndex, expansion: Expansion) -> Derivatives:
    """Return the derivatives in the baseline's parameters, the branching and the kernel's."""
    value = expansion.value
    gradient = expansion.gradient
    covariates = index.covariates
    rest = [gradient.branching, *gradient.kernel_values]
    if index.targets.cell is None:
        return Derivatives(value, jnp.column_stack([gradient.baseline, *rest]), expansion.hessian)

    def of_cells(row: Array) -> Array:
        return cell_rates(dict(zip(_NAMES, (row[0], row[1:]), strict=True)), covariates)

    def of_target(row: Array, by_cell: Array, cross: Array) -> tuple[Array, Array, Array]:
        if covariates is None:
            return by_cell, jnp.diag(cross[:, 0]), cross[:, 1:]
        jacobian = jax.jacfwd(of_cells)(row)
        second = jax.hessian(lambda point: by_cell @ of_cells(point))(row)
        second += (jacobian.T * cross[:, 0]) @ jacobian
        return by_cell @ jacobian, second, jacobian.T @ cross[:, 1:]

    as_one_cell, cross = expansion.hessian
    first, second, mixed = jax.vmap(of_target)(own_rows(params), gradient.baseline, cross)
    hessian = jnp.block([[second, mixed], [mixed.mT, as_one_cell[:, 1:, 1:]]])
    return Derivatives(value, jnp.column_stack([first, *rest]), hessian)


def in_kernel_parameters(
    derivatives: Derivatives, params: Params, kernel: Kernel, shared: bool
) -> Derivatives:
    """Carry derivatives from a mixture's components to the branching and its own parameters."""
    if not kernel._vectors:
        return derivatives

    def components(row: tuple[Array, ...]) -> Array:
        baseline, total, *vectors = row
        scalars = kernel._scalars(dict(zip(kernel._vectors, vectors, strict=True)))
        matrices = {name: value.reshape(1, -1) for name, value in scalars.items()}
        _, branching, learned = kernel._components(total[None], matrices)
        return jnp.hstack([baseline, branching[0], *(value[0] for value in learned.values())])

    def of_target(row: tuple[Array, ...], gradient: Array, hessian: Array) -> tuple[Array, Array]:
        vector, unravel = ravel_pytree(row)
        jacobian = jax.jacfwd(lambda point: components(unravel(point)))(vector)
        second = jax.hessian(lambda point: gradient @ components(unravel(point)))(vector)
        return gradient @ jacobian, second + jacobian.T @ hessian @ jacobian

    rows = own_rows(params), params["branching"], *(params[name] for name in kernel._vectors)
    axes = (0, 0, *[None if shared else 0] * len(kernel._vectors))
    by_target = jax.vmap(of_target, (axes, 0, 0))
    gradient, hessian = by_target(rows, derivatives.gradient, derivatives.hessian)
    return Derivatives(derivatives.value, gradient, hessian)
