"""Normal distributions in information form, of which some entries are fixed."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from hawkes_ppl.numerics.decayed_sums import contract

Vectors = Float[Array, "*batch size"]
Matrices = Float[Array, "*batch size size"]


def moments(
    precision: Matrices,
    shift: Vectors,
    prior: tuple[Vectors, Vectors],
    free: Bool[Array, "*batch size"],
    values: Vectors,
) -> tuple[Vectors, Matrices]:
    """Return the moments of the density ∝ exp(shift·x − xᵀ·precision·x/2)·Normal(x; *prior).

    They are the mean and a triangular F with the covariance F·Fᵀ, given the `values` of the fixed
    entries. F is 0 for those.
    """
    prior_mean, prior_scale = prior
    centre = jnp.where(free, prior_mean, values)
    scale = jnp.where(free, prior_scale, 0)
    # In the prior's own units the matrix is well scaled, whatever the unit of time.
    eye = jnp.broadcast_to(jnp.eye(shift.shape[-1], dtype=shift.dtype), precision.shape)
    root = jnp.linalg.cholesky(eye + scale[..., :, None] * precision * scale[..., None, :])
    factor = scale[..., :, None] * solve_triangular(root, eye, lower=True).mT
    gradient = shift - contract("...de,...e->...d", precision, centre)
    whitened = contract("...de,...d->...e", factor, gradient)
    return centre + contract("...de,...e->...d", factor, whitened), factor
