"""One link's kernel sums at its target's events, which the collapsed sampler keeps."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.links import LinkParams, Sums
from hawkes_ppl.numerics.source_sums import Source, SourceEvents, TargetEvents, exponential_sums


@dataclass(frozen=True)
class MixtureSums:
    """The `KernelSums` of a kernel, from one recursion for each of its exponentials."""

    kernel: Kernel

    def __call__(
        self, targets: TargetEvents, data: SourceEvents, source: Source, kernel: LinkParams
    ) -> Sums:
        params = dict(zip(self.kernel.names, kernel, strict=True))
        decays, weights = self.kernel.as_exponentials(params, data.horizon)
        if len(decays) == 1:
            return exponential_sums(targets, data, source, decays[0])

        def add(totals: Sums, term: tuple[Array, Array]) -> tuple[Sums, None]:
            decay, weight = term
            sums, integral = exponential_sums(targets, data, source, decay)
            return (totals[0] + targets.spread(weight) * sums, totals[1] + weight * integral), None

        shapes = (targets.real.shape, data.empty_table.shape[2:3])
        zeros = jnp.zeros(shapes[0], kernel.dtype), jnp.zeros(shapes[1], kernel.dtype)
        return lax.scan(add, zeros, (decays, weights))[0]
