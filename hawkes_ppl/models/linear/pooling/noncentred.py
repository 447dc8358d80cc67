"""Log-normal factors, and the stand-ins that a sampler moves in their place.

Where a sequence says little, its factor's logarithm is best measured in spreads. Where it says
much, the product of the factor and the common value is what the data pin down. The stand-ins pass
from the one to the other with the share of the precision that the data give, so there is no funnel
at either end. That share is only guessed, and any guess leaves the posterior exact.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float

_USUAL = 0.5  # a spread


class CentringWeights(NamedTuple):
    """Rough values for one parameter."""

    information: Float[Any, "sequence ..."]  # on each factor's logarithm
    common: Float[Any, "..."]

    def deviations(self) -> Float[np.ndarray, "sequence ..."]:
        """Of the stand-ins' logarithms, in the posterior."""
        return 1 / np.sqrt(1 + _USUAL**2 * self.information)


def factors_of(
    raw: Array, common: Array, spread: Array, weights: CentringWeights
) -> tuple[Array, Array]:
    """The factors, and their log prior density less that of standard log-normal stand-ins."""
    standard, known = jnp.log(raw), weights.information * spread**2
    scale = spread * jnp.sqrt((1 + weights.information * _USUAL**2) / (1 + known))
    offset = jnp.log(jnp.where(common > 0, common, weights.common) / weights.common)
    logs = scale * standard - known / (1 + known) * offset
    return jnp.exp(logs), norm.logpdf(logs, 0, spread) + jnp.log(scale) - norm.logpdf(standard)
