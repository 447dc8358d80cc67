"""A linear process with exponential kernels: its arrays, intensity and compensator."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.numerics import decayed
from hawkes_ppl.numerics.layout import Index, Layout, Sources, Stream, Targets, lay_out
from hawkes_ppl.numerics.padding import bucket, pad


class Process(NamedTuple):
    """An event of type i adds jump[m, i]·exp(−decay[m, i]·lag) to the intensity of type m."""

    baseline: Float[np.ndarray, " target"]
    jump: Float[np.ndarray, "target source"]
    decay: Float[np.ndarray, "#target #source"]


def stream_of(sequences: Sequences) -> Stream:
    """The sequences as plain arrays."""
    arrays = (getattr(sequences, name) for name in Stream._fields[:-1])
    return Stream(*arrays, num_types=len(sequences.labels))  # type: ignore[misc]


def intensity(
    process: Process, events: Events, at: Float[np.ndarray, " at"]
) -> Float[np.ndarray, "at target"]:
    """The left limit of each type's intensity."""
    index = Index(stream_of(Sequences(events)))
    padded = pad(at, bucket(len(at)), events.start)
    before = np.searchsorted(events.times, padded, side="left")
    lookups = [index.last_rows(i, before, padded, 0) for i in range(len(events.labels))]
    row, lag = (np.stack(column) for column in zip(*lookups, strict=True))
    return np.array(_intensity(process, index.sources(), row, lag))[:, : len(at)].T


@jax.jit
def _intensity(
    process: Process, sources: Sources, row: Int[Array, "source at"], lag: Float[Array, "source at"]
) -> Float[Array, "target at"]:
    baseline, jump, decay = (jnp.asarray(array) for array in process)
    (table,) = decayed.tabulate(sources, decay, 0)
    decay = jnp.broadcast_to(decay, jump.shape)

    def of_target(target: Array) -> Float[Array, " at"]:
        sums = decayed.at_rows(table, target, row) * jnp.exp(-decay[target][:, None] * lag)
        return baseline[target] + decayed.contract("i,ia->a", jump[target], sums)

    return lax.map(of_target, jnp.arange(len(baseline)))


def compensator(process: Process, sequences: Sequences) -> Float[np.ndarray, " events"]:
    """For each event, its type's intensity integrated from its window's start."""
    layout = lay_out(stream_of(sequences))
    total = process.baseline[sequences.types] * (
        sequences.times - sequences.starts[sequences.sequence]
    )
    event = np.asarray(layout.targets.event)
    total[event[event >= 0]] += np.asarray(_spent_excitation(process, layout))[event >= 0]
    return total


@jax.jit
def _spent_excitation(process: Process, layout: Layout) -> Float[Array, "chunks blocks slots"]:
    """Σ (jump/decay)·(1 − exp(−decay·lag)) over each event's past."""
    jump, decay = jnp.asarray(process.jump), jnp.asarray(process.decay)
    still = jnp.zeros((1, 1))
    counts, sums = (decayed.tabulate(layout.sources, rate, 0) for rate in (still, decay))

    def of_chunk(chunk: Targets) -> Float[Array, "blocks slots"]:
        (count,) = decayed.at_targets(counts, still, chunk)
        (left,) = decayed.at_targets(sums, decay, chunk)
        return decayed.contract("bi,bis->bs", decayed.by_block(jump / decay, chunk), count - left)

    return lax.map(of_chunk, layout.targets)


def excitation_after(
    process: Process, history: Events | None
) -> Float[np.ndarray, "target source"]:
    """What each source adds to each intensity at the end of a history."""
    excitation = np.zeros(process.jump.shape)
    if history is not None:
        whole = history._with_history()
        for target, decay in enumerate(np.broadcast_to(process.decay, excitation.shape)):
            left = np.exp(-decay[whole.types] * (whole.end - whole.times))
            excitation[target] = np.bincount(whole.types, left, len(decay))
    return process.jump * excitation
