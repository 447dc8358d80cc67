"""What every sampler of missing events works on: the data, the process, and an event's children.

Events here change from draw to draw, so nothing about them is indexed on the host. An event is a
time since its sequence's origin, and a group: sequence × types + type.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.gaps import Gaps
from hawkes_ppl.models.hawkes.kernels import Kernel
from hawkes_ppl.models.hawkes.mixture import shape_of
from hawkes_ppl.models.hawkes.process import stream_of
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.event_index import EventTable
from hawkes_ppl.numerics.indices import count_below, take
from hawkes_ppl.numerics.padding import bucket, pad


def with_hidden(sequences: Sequences, count: int) -> Sequences:
    """The sequences with further types, each of which has one gap over everything."""
    names, size = tuple(f"hidden {k + 1}" for k in range(count)), len(sequences.labels)
    if set(names) & set(sequences.labels):
        raise ValueError(f"The label {names[0]!r} and its like are for hidden types. Rename yours.")

    def widen(events: Events) -> Events:
        rows = [(size + k, events.start, events.end) for k in range(count)]
        return events._replace(
            labels=sequences.labels + names,
            history=None if events.history is None else widen(events.history),
            _gaps=Gaps.merged(events._gaps.rows() + rows),
        )

    return Sequences([widen(e) for e in sequences], _room=sequences._room) if count else sequences


class Scene(NamedTuple):
    """The observed events, the windows, the gaps and the links. Padding has the group `none`."""

    time: Float[Any, " observed"]
    group: Int[Any, " observed"]
    scored: Bool[Any, " observed"]
    start: Float[Any, " sequences"]
    end: Float[Any, " sequences"]
    gap_group: Int[Any, " gaps"]
    gap_low: Float[Any, " gaps"]
    gap_high: Float[Any, " gaps"]
    first_gap: Int[Any, " groups+2"]
    link_source: Int[Any, " links"]  # sorted by target
    first_link: Int[Any, " types+1"]

    @property
    def num_types(self) -> int:
        return len(self.first_link) - 1

    @property
    def none(self) -> int:
        return len(self.end) * self.num_types

    def end_of(self, group: Array) -> Array:
        """Where each group's window ends."""
        return take(self.end, jnp.minimum(group // self.num_types, len(self.end) - 1))

    def in_gap(self, group: Array, time: Array) -> Bool[Array, "*events"]:
        """Whether each event would go unobserved."""
        first = take(self.first_gap, group)
        after = count_below(self.gap_low, time, first, take(self.first_gap, group + 1))
        return (after > first) & (time < take(self.gap_high, jnp.maximum(after - 1, 0)))


def scene_of(
    sequences: Sequences, links: Bool[np.ndarray, "target source"], least: int = 0
) -> Scene:
    """Build `Scene` on the host, with room for at `least` so many observed events."""
    size, wholes = len(sequences.labels), sequences.wholes
    origins, none = sequences.origins, len(wholes) * size
    parts = [
        (k * size + w._gaps.type, w._gaps.low - w.start, w._gaps.high - w.start)
        for k, w in enumerate(wholes)
    ]
    group, low, high = (np.concatenate(column) for column in zip(*parts, strict=True))
    rows, gaps = bucket(max(len(sequences.times), least), 8), bucket(len(group), 4)
    targets, sources = np.nonzero(links)
    return Scene(
        pad(sequences.times - origins[sequences.sequence], rows),
        pad((sequences.sequence * size + sequences.types).astype(np.int32), rows, none),
        pad(sequences.scored, rows),
        sequences.starts - origins,
        sequences.ends - origins,
        pad(group.astype(np.int32), gaps),
        pad(low, gaps),
        pad(high, gaps),
        np.searchsorted(group, np.arange(none + 2)).astype(np.int32),
        np.append(sources, 0).astype(np.int32),
        np.searchsorted(targets, np.arange(size + 1)).astype(np.int32),
    )


def completed(sequences: Sequences, buffer: Any) -> tuple[EventTable, Int[np.ndarray, " observed"]]:
    """The observed events with a buffer's, which only excite; and the observed ones' positions."""
    seen, origins = stream_of(sequences), sequences.origins
    sequence, kind = np.divmod(buffer.group[: buffer.count], len(sequences.labels))
    more = (origins[sequence] + buffer.time[: buffer.count], kind, sequence, kind < 0)
    joined = [np.append(*pair) for pair in zip(seen[:4], more, strict=True)]
    order = np.lexsort((joined[0], joined[2]))
    columns: Any = dict(zip(seen._fields, (column[order] for column in joined), strict=False))
    return seen._replace(**columns), np.flatnonzero(order < len(seen.times))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Law:
    """The process at given parameters."""

    kernel: Kernel = field(metadata={"static": True})
    baseline: Float[Any, " target"]
    branching: Float[Any, "target source"]
    shape: Params  # each broadcasts to [target, source]
    running: Float[Any, "source target"]  # the branching, added up over the targets

    @classmethod
    def of(cls, kernel: Kernel, params: Params) -> "Law":
        """From the model's parameters."""
        branching = params["branching"]
        return cls(
            kernel, params["baseline"], branching, shape_of(kernel, params), branching.T.cumsum(1)
        )

    def at(self, target: Any, source: Any) -> Params:
        """The kernel's parameters for pairs of types."""
        return {
            name: value[target if value.shape[0] > 1 else 0, source if value.shape[1] > 1 else 0]
            for name, value in self.shape.items()
        }

    def density(self, target: Array, source: Array, lag: Array) -> Array:
        """The kernel, without the branching."""
        return jnp.exp(self.kernel.log_density(self.at(target, source), lag))

    def mass(self, target: Array, source: Array, low: Any, high: Array) -> Array:
        """The kernel's integral between two lags, of which negative ones count as 0."""
        shape = self.at(target, source)
        near, far = (self.kernel.log_survival(shape, jnp.maximum(x, 0)) for x in (low, high))
        return jnp.exp(near) - jnp.exp(far)

    def fertility(self, scene: Scene, group: Array) -> Array:
        """Each event's expected number of children, those after the window included."""
        return jnp.where(group < scene.none, take(self.running[:, -1], group % scene.num_types), 0)

    def immigrants(self, scene: Scene) -> Float[Array, " gaps"]:
        """Their expected number in each gap."""
        return self.baseline[scene.gap_group % scene.num_types] * (scene.gap_high - scene.gap_low)


class Children(NamedTuple):
    """Candidates. Those that are neither hidden nor seen lie after the window."""

    time: Float[Array, "*events"]
    group: Int[Array, "*events"]
    hidden: Bool[Array, "*events"]
    seen: Bool[Array, "*events"]


def bear(
    law: Law, scene: Scene, gap: Array, time: Array, group: Array, uniforms: tuple[Array, Array]
) -> Children:
    """A child for each parent, or an immigrant where `gap` is a position and not −1."""
    size, is_root = scene.num_types, gap >= 0
    source, gap = group % size, jnp.maximum(gap, 0)
    first, point = source * size, (1 - uniforms[0]) * take(law.running[:, -1], source)
    target = count_below(law.running.ravel(), point, first, first + size - 1) - first
    time = time + law.kernel.lag(law.at(target, source), jnp.log(1 - uniforms[1]))
    low, high = take(scene.gap_low, gap), take(scene.gap_high, gap)
    time = jnp.where(is_root, low + uniforms[1] * (high - low), time)
    group = jnp.minimum(
        jnp.where(is_root, take(scene.gap_group, gap), group - source + target), scene.none
    )
    hidden = is_root | scene.in_gap(group, time)
    return Children(time, group, hidden, ~hidden & (time <= scene.end_of(group)))
