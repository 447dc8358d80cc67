"""The gamma distribution function, with derivatives of any order in its shape.

JAX's own has only the first, and runs loops that cost more than a pass over thousands of events.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

_SHIFT = 8  # of the shape, after which the variable's cube root is close to normal
_REACH = 8.5  # standard deviations of that cube root
_LEAST_ROOT = 1e-3  # keeps the logarithm finite; the mass below it is negligible
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)


def gamma_cdf(shape: Float[Array, "*#n"], value: Float[Array, "*#n"]) -> Float[Array, "*n"]:
    """Return P(shape, value) for positive values, to an absolute error of 10⁻¹¹.

    The recurrence P(a, x) = P(a + 1, x) + x^a·exp(−x)/Γ(a + 1) raises the shape to b. Then P(b, x)
    is the integral of 3·r^(3b − 1)·exp(−r³)/Γ(b) up to r = x^(1/3), by Gauss-Legendre quadrature.
    """
    shape = shape[..., None]
    value = value[..., None]
    powers = shape + np.arange(_SHIFT)
    raised = shape + _SHIFT
    steps = jnp.exp(powers * jnp.log(value) - value - gammaln(powers + 1))
    centre = raised ** (1 / 3)
    spread = _REACH / 3 * raised ** (-1 / 6)
    low = jnp.maximum(centre - spread, _LEAST_ROOT)
    half_width = (jnp.clip(value ** (1 / 3), low, centre + spread) - low) / 2
    root = low + half_width * (1 + _NODES)
    density = 3 * jnp.exp((3 * raised - 1) * jnp.log(root) - root**3 - gammaln(raised))
    return steps.sum(axis=-1) + jnp.sum(half_width * _WEIGHTS * density, axis=-1)
