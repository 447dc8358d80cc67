"""A linear process with exponential kernels: its intensity, compensator and parents."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.numerics import decayed_sums
from hawkes_ppl.numerics.chunks import located
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.event_index import (
    EventIndex,
    EventTable,
    SortedEvents,
    Sources,
    Targets,
    build_index,
)
from hawkes_ppl.numerics.indices import renumbered
from hawkes_ppl.numerics.padding import bucket, pad
from hawkes_ppl.numerics.parents import draw_parents, search_rows
from hawkes_ppl.numerics.precision import as_key, in_float64

_FORGOTTEN = 60.0  # decay × age, beyond which an event adds less than float64 rounds away


class Process(NamedTuple):
    """An event of type i adds its weight times jump[m, i]·exp(−decay[m, i]·lag) to intensity m."""

    baseline: Float[Any, "target *cell"]
    jump: Float[Any, "target source"]
    decay: Float[Any, "#target #source"]


def stream_of(sequences: Sequences) -> EventTable:
    """The sequences as plain arrays."""
    return EventTable(
        sequences.times,
        sequences.types,
        sequences.sequence,
        sequences.scored,
        sequences.starts,
        sequences.ends,
        num_types=len(sequences.labels),
        num_targets=len(sequences.labels),
        room=sequences._room,
    )


def intensity(
    processes: Sequence[Process], stream: EventTable, at: Float[np.ndarray, " at"]
) -> Float[np.ndarray, "at target"]:
    """The left limit of each type's intensity under a sum of processes, in one sequence."""
    index, padded = SortedEvents(stream), pad(at, bucket(len(at)), stream.starts[0])
    before = np.searchsorted(stream.times, padded, side="left")
    origins = np.count_nonzero(stream.targets >= stream.num_targets)
    before = np.maximum(before, origins * (padded >= stream.starts[0]))
    lookups = [index.last_rows(i, before, padded, 0) for i in range(stream.num_types)]
    row, lag = (np.stack(column) for column in zip(*lookups, strict=True))
    arrays = jax.device_put((index.sources(), row, lag))
    return np.array(sum(np.asarray(_intensity(each, *arrays)) for each in processes))[
        :, : len(at)
    ].T


@persistent_jit
def _intensity(
    process: Process, sources: Sources, row: Int[Array, "source at"], lag: Float[Array, "source at"]
) -> Float[Array, "target at"]:
    baseline, jump, decay = process
    (table,) = decayed_sums.tabulate(sources, decay, 0)
    decay = jnp.broadcast_to(decay, jump.shape)

    def of_target(target: Array) -> Float[Array, " at"]:
        sums = decayed_sums.at_rows(table, target, row) * jnp.exp(-decay[target][:, None] * lag)
        return baseline[target] + decayed_sums.contract("i,ia->a", jump[target], sums)

    return lax.map(of_target, jnp.arange(len(baseline)))


def _by_event(values: Any, index: EventIndex) -> np.ndarray:
    """From the targets' slots to the scored events, in order."""
    event = np.asarray(index.targets.event)
    return np.asarray(values)[event >= 0][np.argsort(event[event >= 0], kind="stable")]


def compensator(processes: Sequence[Process], stream: EventTable) -> Float[np.ndarray, " events"]:
    """For each event, its type's intensity integrated from the start. There must be no history."""
    index = jax.device_put(build_index(stream))
    elapsed = (stream.times - stream.starts[stream.sequence])[stream.scored]
    spent = _by_event(sum(np.asarray(_spent_excitation(each, index)) for each in processes), index)
    return (
        np.sum([each.baseline for each in processes], axis=0)[stream.targets[stream.scored]]
        * elapsed
        + spent
    )


@persistent_jit
def _spent_excitation(process: Process, index: EventIndex) -> Float[Array, "chunks blocks slots"]:
    """Σ (jump/decay)·(1 − exp(−decay·lag)) over each event's past."""
    _, jump, decay = process
    still = jnp.zeros((1, 1))
    counts, sums = (decayed_sums.tabulate(index.sources, rate, 0) for rate in (still, decay))

    def of_chunk(chunk: Targets) -> Float[Array, "blocks slots"]:
        chunk = located(chunk, index)
        (count,) = decayed_sums.at_targets(counts, still, chunk)
        (left,) = decayed_sums.at_targets(sums, decay, chunk)
        return decayed_sums.contract(
            "bi,bis->bs", decayed_sums.by_block(jump / decay, chunk), count - left
        )

    return lax.map(of_chunk, index.targets)


_draw_parents = persistent_jit(draw_parents)


def parents(process: Process, stream: EventTable, key: PRNGKeyArray) -> Int[np.ndarray, " events"]:
    """A draw of each scored event's parent among the scored events, or −1."""
    index = build_index(stream)
    drawn = _draw_parents(key, *process, index, search_rows(stream, index.sources))
    position = renumbered(stream.scored)
    return position[index.sources.event[_by_event(drawn.row, index)]]


def with_parents(
    events: Events, rng: np.random.Generator, draw: Callable[[Events, PRNGKeyArray], np.ndarray]
) -> Events:
    """Parents drawn given simulated events have the same joint law with them as the true ones."""
    seed = int(rng.integers(2**63))
    return events._replace(_parents=in_float64(lambda: draw(events, as_key(seed))))


def excitation_at_start(process: Process, stream: EventTable) -> Float[np.ndarray, "target source"]:
    """What each source adds to each intensity as a window starts, from a stream of its history."""
    excitation = np.zeros(process.jump.shape)
    recent = slice(
        stream.times.searchsorted(stream.starts[0] - _FORGOTTEN / np.min(process.decay)), None
    )
    types, ages = stream.types[recent], stream.starts[0] - stream.times[recent]
    for target, decay in enumerate(np.broadcast_to(process.decay, excitation.shape)):
        left = np.exp(-decay[types] * ages)
        weights = 1 if stream.weights is None else stream.weights[recent, target]
        excitation[target] = np.bincount(types, weights * left, len(decay))
    return process.jump * excitation
