"""One link's kernel sums at its target's events, which the collapsed sampler keeps."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.kernels.features import at_lags, capped, exposure
from hawkes_ppl.models.links import KernelSums, LinkParams, Sums
from hawkes_ppl.numerics.event_index import EventTable, SortedEvents
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.lag_quadrature import LagRule, WindowRule, event_rules
from hawkes_ppl.numerics.source_sums import (
    Source,
    SourceEvents,
    TargetEvents,
    exponential_sums,
    index_by_source,
    target_events,
)


@dataclass(frozen=True)
class MixtureSums:
    """The `KernelSums` of a kernel, from one recursion for each of its exponentials."""

    kernel: Kernel

    def __call__(
        self, targets: TargetEvents, data: SourceEvents, source: Source, kernel: LinkParams
    ) -> Sums:
        params = dict(zip(self.kernel.names, kernel, strict=True))
        decays, weights = self.kernel._as_exponentials(params, data.horizon)
        if len(decays) == 1:
            return exponential_sums(targets, data, source, decays[0])

        def add(totals: Sums, term: tuple[Array, Array]) -> tuple[Sums, None]:
            decay, weight = term
            sums, integral = exponential_sums(targets, data, source, decay)
            return (totals[0] + targets.spread(weight) * sums, totals[1] + weight * integral), None

        shapes = (targets.real.shape, data.empty_table.shape[2:3])
        zeros = jnp.zeros(shapes[0], kernel.dtype), jnp.zeros(shapes[1], kernel.dtype)
        return lax.scan(add, zeros, (decays, weights))[0]


@dataclass(frozen=True)
class QuadratureSums:
    """The `KernelSums` of a kernel that has no recursion. See `numerics.lag_quadrature`."""

    kernel: Kernel

    def __call__(
        self,
        targets: TargetEvents,
        data: tuple[LagRule, WindowRule],
        source: Source,
        kernel: LinkParams,
    ) -> Sums:
        (rule, windows) = data
        params = dict(zip(self.kernel.names, kernel, strict=True))
        density = capped(self.kernel._density, windows.step)
        near, far = (targets.of_source(x, source) for x in rule)
        own = {name: targets.spread(value)[..., None] for name, value in params.items()}
        at_nodes = at_lags(density, own, windows.nodes[:, None])
        sums = at_lags(density, own, near).sum(axis=1) + jnp.sum(at_nodes * far, axis=1)
        ends = WindowRule._make([*(take(x, source) for x in windows[:4]), *windows[4:]])
        (integral,) = exposure([density], [self.kernel._distribution], params, ends)
        return jnp.maximum(sums, 0), integral.reshape(-1)


def link_sums(
    kernel: Kernel, table: EventTable, shared: bool
) -> tuple[KernelSums, TargetEvents, Any]:
    """Return the function that evaluates a link, the events that it does so at, and its data."""
    if kernel._recursive:
        return MixtureSums(kernel), *index_by_source(table, shared)
    targets, event = target_events(SortedEvents(table))
    rule, windows = event_rules(table, event)
    by_block = LagRule._make(np.ascontiguousarray(x.swapaxes(1, 2)) for x in rule)
    return QuadratureSums(kernel), targets, (by_block, windows)
