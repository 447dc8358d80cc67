"""EM over the branching structure, in linear time.

The missing data are each event's parent, and the children that fall outside the window. With
those, the M-step is in closed form. The E-step needs only expected counts and lags, and by
Fisher's identity they follow from the gradient of the log-likelihood.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_ppl.models.hawkes.likelihood import Rates, expand
from hawkes_ppl.numerics.layout import Layout


def em_step(rates: Rates, layout: Layout) -> tuple[Rates, Float[Array, " target"]]:
    """The next parameters, and the log-likelihood at these. No update depends on another."""
    value, gradient, _ = expand(rates, layout, 1)
    assert gradient is not None
    real = (layout.sources.event >= 0).astype(value.dtype)
    parents = jax.ops.segment_sum(real, layout.sources.type, len(value))

    immigrants = rates.baseline * (gradient.baseline + layout.duration)
    children = jnp.maximum(rates.branching * (gradient.branching + parents), 0)
    shared = tuple(axis for axis, size in enumerate(rates.decay.shape) if size == 1)
    pooled = children.sum(shared, keepdims=True)
    lags = pooled / rates.decay - gradient.decay.sum(shared, keepdims=True)

    return Rates(
        baseline=jnp.maximum(immigrants, 0) / layout.duration,
        branching=children / jnp.maximum(parents, 1),
        decay=jnp.where((pooled > 0) & (lags > 0), pooled / lags, rates.decay),
    ), value
