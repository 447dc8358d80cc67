"""A model whose kernel is a mixture of fixed components, as a linear regression of intensities."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.models.capabilities.engines import Design
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.part import LinearData
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.parameters import Params


@dataclass(frozen=True)
class Coefficients:
    """The map from the parameters to each target's baselines, and its components' branching."""

    kernel: Kernel

    def __call__(self, params: Params) -> Float[Array, "target size"]:
        process = LinearProcess.of(self.kernel, params, None).by_component()
        return jnp.hstack([process.baseline.reshape(len(process.branching), -1), process.branching])


def design(data: LinearData) -> Design:
    """Return the design, from an index whose `kernel_data` are the components' sums."""
    index = jax.device_get(data.events)
    targets = index.targets
    lengths = np.atleast_1d(index.duration)
    real = targets.event >= 0
    cell = np.zeros(real.sum(), int) if targets.cell is None else targets.cell[real]
    rows = np.hstack([np.eye(len(lengths))[cell], np.moveaxis(targets.kernel_data, 2, -1)[real]])
    kind = np.broadcast_to(targets.type[..., None], real.shape)[real]
    exposure = np.append(lengths, index.kernel_data)
    return Design([rows[kind == target] for target in range(len(index.observed))], exposure)
