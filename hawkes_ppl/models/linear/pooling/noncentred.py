"""Log-normal factors, and the partially non-centred values that a sampler moves in their place.

Where a sequence says little, its factor's logarithm is best measured in prior standard deviations.
Where it says much, the data determine the product of the factor and the common value. The
non-centred values interpolate between the two by the data's share of the precision, so there is no
funnel at either end. That share is approximate, and any value leaves the posterior exact.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float

_USUAL = 0.5  # a typical standard deviation of the factors' logarithms


class CentringWeights(NamedTuple):
    """The approximate information in one parameter's factors, and its approximate common value."""

    information: Float[Any, "sequence ..."]  # on each factor's logarithm
    common: Float[Any, "..."]

    def posterior_std(self) -> Float[np.ndarray, "sequence ..."]:
        """Return the posterior standard deviation of the non-centred values' logarithms."""
        return 1 / np.sqrt(1 + _USUAL**2 * self.information)


def factors_of(
    raw: Array, common: Array, spread: Array, weights: CentringWeights
) -> tuple[Array, Array]:
    """Return the factors, and their log prior less the standard log-normal one of `raw`."""
    standard = jnp.log(raw)
    known = weights.information * spread**2
    scale = spread * jnp.sqrt((1 + weights.information * _USUAL**2) / (1 + known))
    offset = jnp.log(jnp.where(common > 0, common, weights.common) / weights.common)
    logs = scale * standard - known / (1 + known) * offset
    return jnp.exp(logs), norm.logpdf(logs, 0, spread) + jnp.log(scale) - norm.logpdf(standard)
