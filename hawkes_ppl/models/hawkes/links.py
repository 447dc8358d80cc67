"""The linear process link by link, under any kernel that is a mixture of exponentials."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_ppl.models.hawkes.kernels import Kernel
from hawkes_ppl.models.links import Links
from hawkes_ppl.models.parameters import as_pairs
from hawkes_ppl.numerics.event_index import EventTable
from hawkes_ppl.numerics.source_sums import (
    AtEvents,
    Source,
    SourceEvents,
    TargetEvents,
    exponential_sums,
    index_by_source,
)

Sums = tuple[AtEvents, Float[Array, " #target"]]


@dataclass(frozen=True)
class MixtureSums:
    """The `KernelSums` of a kernel, from one recursion for each of its exponentials."""

    kernel: Kernel

    def __call__(
        self,
        targets: TargetEvents,
        data: SourceEvents,
        source: Source,
        kernel: Float[Array, "parameter #target"],
    ) -> Sums:
        params = dict(zip(self.kernel.names, kernel, strict=True))
        decays, widths = self.kernel.decays(params, data.horizon)
        if len(decays) == 1:
            return exponential_sums(targets, data, source, decays[0])

        def add(totals: Sums, term: tuple[Array, Array]) -> tuple[Sums, None]:
            sums, integral = exponential_sums(targets, data, source, term[0])
            return (
                totals[0] + targets.spread(term[1]) * sums,
                totals[1] + term[1] * integral,
            ), None

        shapes = (targets.real.shape, data.empty_table.shape[2:3])
        zeros = jnp.zeros(shapes[0], kernel.dtype), jnp.zeros(shapes[1], kernel.dtype)
        return lax.scan(add, zeros, (decays, widths * self.kernel.mixing(params, decays)))[0]


def links_of(kernel: Kernel, stream: EventTable, shared: bool = False) -> Links:
    """Describe a stream of events under a kernel, which all targets may share."""
    cells = stream.cells
    durations = (
        np.sum(stream.ends - stream.starts, keepdims=True) if cells is None else cells.lengths
    )
    return Links(
        MixtureSums(kernel),
        kernel.names,
        as_pairs,
        *index_by_source(stream, shared),
        stream.num_types,
        durations,
        None if cells is None else cells.covariates,
    )
