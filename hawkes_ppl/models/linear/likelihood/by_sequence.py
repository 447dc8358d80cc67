"""The intensity at each event, and the likelihood of each sequence.

This is slower than `core`, which only adds up. It serves models whose sequences differ, held-out
scores and attribution.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_ppl.models.linear.evaluators.choice import evaluator_of
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics import decayed_sums
from hawkes_ppl.numerics.chunks import located
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.decayed_sums import contract
from hawkes_ppl.numerics.event_index import CellLengths, EventIndex, EventTable, Sources, Targets
from hawkes_ppl.numerics.segments import add_at, gather, segment_sum

Slots = Float[Array, "chunks blocks slots"]


class SequenceIndex(NamedTuple):
    """The sequence of each slot and each row of an `EventIndex`, and the sequences' windows."""

    of_slot: Int[Any, "chunks blocks slots"]
    of_row: Int[Any, " rows"]
    ages: Float[Any, "2 rows"]  # of each row at its window's start, or 0, and at its end
    spans: CellLengths
    durations: Float[Any, " sequence"]

    @classmethod
    def of(cls, table: EventTable, sources: Sources, slots: Any) -> "SequenceIndex":
        """Build the arrays in NumPy. `slots` holds the position of each slot's event."""
        sequence = np.append(table.sequence, np.int32(0)).astype(np.int32)
        lengths = table.ends - table.starts
        borders = np.stack([table.starts, table.ends])[:, table.sequence]
        ages = np.pad(np.maximum(borders - table.latency - table.times, 0), [(0, 0), (0, 1)])[
            :, sources.event
        ]
        whole = CellLengths(np.arange(len(lengths)), None, lengths)
        spans = table.cells.spans if table.cells else whole
        return cls(sequence[slots], sequence[sources.event], ages, spans, lengths)


def prepare(kernel: Kernel, table: EventTable) -> tuple[EventIndex, SequenceIndex]:
    """Index the events and their sequences."""
    index = evaluator_of(kernel).index(table)
    return index, SequenceIndex.of(table, index.sources, index.targets.event)


def intensities(
    process: LinearProcess, index: EventIndex, sequences: SequenceIndex, order: int | None = 0
) -> tuple[Slots, Slots]:
    """Return the baseline and the whole intensity at each slot.

    With `order` 1 the first derivatives in the kernel are right too, with no pass back through the
    scan. With None all derivatives are right, and automatic.
    """
    process = process.by_component()
    constant = process if order is None else lax.stop_gradient(process)
    features = evaluator_of(process.kernel).features(constant.kernel_params, index, order or 0)
    changes = [
        value - held
        for value, held in zip(process.kernel_values, constant.kernel_values, strict=True)
    ]

    def of_chunk(inputs: tuple[Targets, Any, Array]) -> Array:
        chunk, chunk_arrays, sequence = inputs
        sums, *derivatives = features.at_events(located(chunk, index), chunk_arrays)
        for change, derivative in zip(changes, derivatives, strict=False):
            sums += decayed_sums.by_block(change, chunk)[..., None] * derivative
        if process.branching.ndim == 2:
            return contract("bi,bis->bs", decayed_sums.by_block(process.branching, chunk), sums)
        return jnp.sum(gather(process.branching, sequence, chunk.type[:, None]).mT * sums, axis=1)

    excitation = lax.map(of_chunk, (index.targets, features.by_chunk, sequences.of_slot))
    baseline = jax.vmap(decayed_sums.by_slot, (None, 0))(process.baseline, index.targets)
    if process.baseline_factors is not None:
        baseline *= gather(
            process.baseline_factors, sequences.of_slot, index.targets.type[..., None]
        )
    return jnp.broadcast_to(baseline, excitation.shape), baseline + excitation


def expected_counts(
    process: LinearProcess, sources: Sources, sequences: SequenceIndex
) -> tuple[Float[Array, "sequence target"], Float[Array, "sequence target source"]]:
    """Return the compensator of each window in two parts: the baseline's, and each link's."""
    spans = sequences.spans
    count = len(sequences.durations)
    rates = process.baseline if spans.cell is None else gather(process.baseline.T, spans.cell)
    immigrants = segment_sum(rates * spans.length[:, None], spans.sequence, count)
    if process.baseline_factors is not None:
        immigrants *= process.baseline_factors
    by_row = {
        name: decayed_sums.by_row(value, sources.type)
        for name, value in process.kernel_params.items()
    }
    left = process.kernel.log_survival(by_row, sequences.ages[:, None])
    inside = jnp.exp(left[0]) - jnp.exp(left[1])
    if sources.weight is not None:
        inside *= sources.weight
    exposure = jnp.zeros((count, process.branching.shape[-1], len(inside)), inside.dtype)
    exposure = add_at(exposure, (sequences.of_row, sources.type), inside.T)
    return immigrants, process.branching * exposure.mT


@persistent_jit(static_argnums=3)
def log_likelihoods(
    process: LinearProcess, index: EventIndex, sequences: SequenceIndex, order: int
) -> Float[Array, " sequence"]:
    """Return each sequence's log-likelihood. It has a gradient if `order` is 1."""
    _, intensity = intensities(process, index, sequences, order)
    logs = jnp.log(jnp.where(index.targets.event >= 0, intensity, 1))
    logs = segment_sum(logs.ravel(), sequences.of_slot.ravel(), len(sequences.durations))
    immigrants, children = expected_counts(process, index.sources, sequences)
    return logs - immigrants.sum(axis=1) - children.sum(axis=(1, 2))
