"""Sums of a kernel that is a mixture of exponentials, by one recursion for each exponential.

After the events t_j the sum S = Σ weight_j·exp(−decay·(t − t_j)) only decays, so each event's S
follows from the last one's, and the time is linear in the events.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_ppl.models.linear.evaluators.base import Evaluator, LinkSums
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.process import LinearProcess, by_event
from hawkes_ppl.models.links import LinkParams, Sums
from hawkes_ppl.numerics import decayed_sums
from hawkes_ppl.numerics.chunks import located
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.decayed_sums import contract
from hawkes_ppl.numerics.event_index import (
    EventIndex,
    EventTable,
    SortedEvents,
    Sources,
    Targets,
    build_index,
)
from hawkes_ppl.numerics.padding import bucket, pad
from hawkes_ppl.numerics.source_sums import (
    Source,
    SourceEvents,
    exponential_sums,
    index_by_source,
)
from hawkes_ppl.numerics.target_blocks import TargetEvents

Pairs = Float[Array, "#target #source"]


@dataclass(frozen=True)
class Recursion(Evaluator):
    """What all kernels share that have `_as_exponentials`."""

    has_recursion = True

    def index(self, table: EventTable) -> EventIndex:
        return build_index(table)

    def link_sums(self, table: EventTable) -> LinkSums:
        return LinkSums(MixtureSums(self.kernel), *index_by_source(table))

    def excitation_at(
        self, process: LinearProcess, table: EventTable, at: Float[np.ndarray, " at"]
    ) -> Float[np.ndarray, "at target"]:
        by_type = SortedEvents(table)
        padded = pad(at - table.latency, bucket(len(at)), table.starts[0])
        before = np.searchsorted(table.times, padded, side="left")
        origins = np.count_nonzero(table.targets >= table.num_targets)
        before = np.maximum(before, origins * (padded >= table.starts[0]))
        lookups = [by_type.last_rows(i, before, padded, 0) for i in range(table.num_types)]
        row, lag = (np.stack(column) for column in zip(*lookups, strict=True))
        horizon = at.max(initial=table.ends[0]) - table.starts[0]
        return _summed(_excitation, process, horizon, by_type.sources(), row, lag)[:, : len(at)].T

    def integrated_excitation(
        self, process: LinearProcess, table: EventTable
    ) -> Float[np.ndarray, " events"]:
        index = build_index(table)
        horizon = np.max(table.ends - table.starts)
        return by_event(_summed(_integral, process, horizon, index), index)


def _summed(
    function: Callable[..., Array], process: LinearProcess, horizon: float, *arrays: Any
) -> np.ndarray:
    """Add up `function(jump, decay, *arrays)` over the process's exponentials."""
    terms = zip(*jax.device_get(process.as_exponentials(np.float64(horizon))), strict=True)
    arrays = jax.device_put(arrays)
    return np.array(sum(np.asarray(function(*term, *arrays)) for term in terms))


@persistent_jit
def _excitation(
    jump: Pairs, decay: Pairs, sources: Sources, row: Int[Array, "source at"], lag: Array
) -> Float[Array, "target at"]:
    """Return Σ jump·exp(−decay·lag) over the past, given each source's last row and its lag."""
    (table,) = decayed_sums.tabulate(sources, decay, 0)
    decay = jnp.broadcast_to(decay, jump.shape)

    def of_target(target: Array) -> Float[Array, " at"]:
        sums = decayed_sums.at_rows(table, target, row) * jnp.exp(-decay[target][:, None] * lag)
        return contract("i,ia->a", jump[target], sums)

    return lax.map(of_target, jnp.arange(len(jump)))


@persistent_jit
def _integral(jump: Pairs, decay: Pairs, index: EventIndex) -> Float[Array, "chunks blocks slots"]:
    """Return Σ (jump/decay)·(1 − exp(−decay·lag)) over each event's past."""
    no_decay = jnp.zeros((1, 1))
    counts = decayed_sums.tabulate(index.sources, no_decay, 0)
    sums = decayed_sums.tabulate(index.sources, decay, 0)

    def of_chunk(chunk: Targets) -> Float[Array, "blocks slots"]:
        chunk = located(chunk, index)
        (count,) = decayed_sums.at_targets(counts, no_decay, chunk)
        (left,) = decayed_sums.at_targets(sums, decay, chunk)
        return contract("bi,bis->bs", decayed_sums.by_block(jump / decay, chunk), count - left)

    return lax.map(of_chunk, index.targets)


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
            sums_so_far, integral_so_far = totals
            sums, integral = exponential_sums(targets, data, source, decay)
            return (
                sums_so_far + targets.spread(weight) * sums,
                integral_so_far + weight * integral,
            ), None

        no_sums = jnp.zeros(targets.real.shape, kernel.dtype)
        no_integral = jnp.zeros(len(source), kernel.dtype)
        totals, _ = lax.scan(add, (no_sums, no_integral), (decays, weights))
        return totals
