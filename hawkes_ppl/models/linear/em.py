"""EM over the branching structure, in linear time.

The missing data are each event's parent, and the children that fall outside the window. With
those, the M-step is in closed form. The E-step needs only expected counts and lags, and by
Fisher's identity they follow from the gradient of the log-likelihood.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.likelihood.backends import value_and_derivatives
from hawkes_ppl.models.linear.process import LinearProcess, by_shared
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.event_index import EventIndex
from hawkes_ppl.numerics.segments import segment_sum


def em_step(
    kernel: Kernel, params: Params, index: EventIndex, free: Params
) -> tuple[Params, Float[Array, " target"]]:
    """Return the next parameters, and the log-likelihood at these. The updates are independent."""
    value, gradient, _ = value_and_derivatives(LinearProcess.of(kernel, params, None), index, 1)
    real = (index.sources.event >= 0).astype(value.dtype)
    parents = segment_sum(real, index.sources.type, len(value))

    immigrants = params["baseline"] * (gradient.baseline + index.duration)
    rate = jnp.maximum(immigrants, 0) / index.duration
    children = jnp.maximum(params["branching"] * (gradient.branching + parents), 0)
    kernel_params = {name: params[name] for name in kernel.names}
    like = params[kernel.names[0]]
    in_kernel = {name: by_shared(links, like) for name, links in gradient.kernel_params.items()}
    updated = {
        "baseline": jnp.where(index.duration > 0, rate, params["baseline"]),
        "branching": children / jnp.maximum(parents, 1),
    }
    updated |= kernel._em_update(kernel_params, in_kernel, by_shared(children, like), free)
    return updated, value
