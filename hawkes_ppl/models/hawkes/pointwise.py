"""A linear process event by event: intensities, causes, and the likelihood of each sequence."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.hawkes.kernels import Kernel
from hawkes_ppl.models.hawkes.mixture import Linear, jets_of
from hawkes_ppl.models.parameters import Params, each_draw
from hawkes_ppl.numerics import decayed_sums
from hawkes_ppl.numerics.chunks import located
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.event_index import (
    CellLengths,
    EventIndex,
    EventTable,
    Targets,
    build_index,
)

Slots = Float[Array, "chunks blocks slots"]


class Data(NamedTuple):
    """A layout, and the sequence that each of its parts belongs to."""

    index: EventIndex
    of_slot: Int[Any, "chunks blocks slots"]
    of_row: Int[Any, " rows"]
    ages: Float[Any, "2 rows"]  # of each row at its window's start, or 0, and at its end
    spans: CellLengths
    factors: Float[Any, "sequence #target"]  # of the baselines


def prepare(stream: EventTable) -> Data:
    """Build `Data` on the host."""
    index, sequence = build_index(stream), np.append(stream.sequence, 0).astype(np.int32)
    borders = np.stack([stream.starts, stream.ends])[:, stream.sequence]
    ages = np.pad(np.maximum(borders - stream.times, 0), [(0, 0), (0, 1)])
    slots, rows = index.targets.event, index.sources.event
    count, lengths = len(stream.starts), stream.ends - stream.starts
    spans = stream.cells.spans if stream.cells else CellLengths(np.arange(count), None, lengths)
    return Data(index, sequence[slots], sequence[rows], ages[:, rows], spans, np.ones((count, 1)))


def _excitations(kernel: Kernel, linear: Linear, data: Data, order: int) -> Slots:
    """At each slot. The branching may have a leading axis of sequences.

    With `order` 1 its first derivatives in the kernel are right too, with no pass back through the
    scan.
    """
    held = lax.stop_gradient(linear.shape)
    jets = jets_of(kernel, held, data.index, order)
    changes = [moved - still for moved, still in zip(linear.shape, held, strict=True)]

    def of_chunk(inputs: tuple[Targets, Any, Array]) -> Array:
        chunk, own, sequence = inputs
        sums, *slopes = jets.at_events(located(chunk, data.index), own)
        for change, slope in zip(changes, slopes, strict=False):
            sums += decayed_sums.by_block(change, chunk)[..., None] * slope
        if linear.branching.ndim == 2:
            return decayed_sums.contract(
                "bi,bis->bs", decayed_sums.by_block(linear.branching, chunk), sums
            )
        return jnp.sum(linear.branching[sequence, chunk.type[:, None]].mT * sums, axis=1)

    return lax.map(of_chunk, (data.index.targets, jets.by_chunk, data.of_slot))


def _baselines(linear: Linear, data: Data) -> Slots:
    slots = data.index.targets
    factors = jnp.broadcast_to(data.factors, (len(data.factors), len(linear.baseline)))
    common = jax.vmap(decayed_sums.by_slot, (None, 0))(linear.baseline, slots)
    return common * factors[data.of_slot, slots.type[..., None]]


def _expected(kernel: Kernel, linear: Linear, data: Data) -> Float[Array, " sequence"]:
    """All intensities, integrated over each window."""
    sources, spans, count = data.index.sources, data.spans, len(data.factors)
    rates = linear.baseline if spans.cell is None else linear.baseline[:, spans.cell].T
    immigrants = jnp.sum(rates * data.factors[spans.sequence], axis=1) * spans.length
    shape = [decayed_sums.by_row(value, sources.type) for value in linear.shape]
    left = kernel.log_survival(dict(zip(kernel.names, shape, strict=True)), data.ages[:, None])
    inside = jnp.exp(left[0]) - jnp.exp(left[1])
    inside *= 1 if sources.weight is None else sources.weight
    exposure = jnp.zeros((count, linear.branching.shape[-1], len(inside)), inside.dtype)
    exposure = exposure.at[data.of_row, sources.type].add(inside.T)
    children = jnp.sum(linear.branching * exposure.mT, axis=(1, 2))
    return jax.ops.segment_sum(immigrants, spans.sequence, count) + children


def by_sequence(
    kernel: Kernel, linear: Linear, data: Data, order: int
) -> Float[Array, " sequence"]:
    """Each sequence's log-likelihood. It has a gradient if `order` is 1."""
    intensity = _baselines(linear, data) + _excitations(kernel, linear, data, order)
    logs = jnp.log(jnp.where(data.index.targets.event >= 0, intensity, 1))
    logs = jax.ops.segment_sum(logs.ravel(), data.of_slot.ravel(), len(data.factors))
    return logs - _expected(kernel, linear, data)


@persistent_jit(static_argnums=0)
def _by_sequence(kernel: Kernel, linear: Linear, data: Data) -> Float[Array, " sequence"]:
    return by_sequence(kernel, linear, data, 0)


@persistent_jit(static_argnums=0)
def _rates(kernel: Kernel, linear: Linear, data: Data) -> tuple[Slots, Slots]:
    baselines = _baselines(linear, data)
    return baselines, baselines + _excitations(kernel, linear, data, 0)


class Pointwise(NamedTuple):
    """A linear model on some events. `linear` and `factors` take one set of its parameters."""

    kernel: Kernel
    stream: EventTable
    linear: Callable[[Params], Linear]
    factors: Callable[[Params], Any] | None = None

    def _run(self, function: Any, params: Params, data: Data) -> Any:
        data = data if self.factors is None else data._replace(factors=self.factors(params))
        return jax.device_get(function(self.kernel, self.linear(params), data))

    def log_likelihoods(self, draws: Params) -> Float[np.ndarray, "draw sequence"]:
        """Of each sequence, under each draw."""
        data = jax.device_put(prepare(self.stream))
        return np.stack([self._run(_by_sequence, params, data) for params in each_draw(draws)])

    def causes(self, real: Int[np.ndarray, " events"] | None = None) -> Causes:
        """`real` gives the user's events' positions in the stream, if it has further ones."""
        stream, host = self.stream, prepare(self.stream)
        data, event = jax.device_put(host), host.index.targets.event.ravel()
        slot = np.flatnonzero(event >= 0)[np.argsort(event[event >= 0], kind="stable")]
        places = np.flatnonzero(stream.targets < stream.num_targets) if real is None else real

        def rates(params: Params) -> tuple[np.ndarray, ...]:
            return tuple(part.ravel()[slot] for part in self._run(_rates, params, data))

        def excitation(params: Params, child: np.ndarray, parent: np.ndarray) -> np.ndarray:
            (_, branching, shape), child, parent = (
                self.linear(params),
                places[child],
                places[parent],
            )
            pair = stream.targets[child], stream.types[parent]
            own = [np.broadcast_to(value, branching.shape[-2:])[pair] for value in shape]
            lags = stream.times[child] - stream.times[parent]
            logs = self.kernel.log_density(dict(zip(self.kernel.names, own, strict=True)), lags, np)
            links = np.asarray(branching)[(stream.sequence[child], *pair)[-branching.ndim :]]
            weights = 1 if stream.weights is None else stream.weights[parent, pair[0]]
            return links * weights * np.exp(logs)

        kinds = stream.types[places]
        lines = [(kinds, kind) for kind in np.unique(kinds)]
        return Causes(lines, rates, excitation, falling=stream.weights is None)
