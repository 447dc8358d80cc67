"""Data in shards, one on each device, whose log-likelihoods add up."""

import heapq
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int, PyTree

from hawkes_ppl.numerics.event_index import EventIndex, EventTable, Targets, runs_of
from hawkes_ppl.numerics.padding import pad

_AXIS = "part"
_UNEVEN = 1.2  # the most that a shard's events may be of their mean, in a division by sequence


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shards:
    """A model's data, each of whose arrays has a leading axis of devices."""

    stacked: PyTree
    mesh: Mesh = field(metadata={"static": True})


def place_shards(shards: Sequence[PyTree], devices: Sequence[jax.Device]) -> Shards:
    """Put a shard on each device, padded with zeros to the shapes of the largest."""
    mesh = Mesh(np.array(devices), (_AXIS,))

    def stack(*arrays: np.ndarray) -> jax.Array:
        shape = tuple(map(max, zip(*map(np.shape, arrays), strict=True)))

        def padded(index: Any) -> np.ndarray:
            array = np.asarray(arrays[index[0].start or 0])
            widths = [(0, wanted - size) for wanted, size in zip(shape, array.shape, strict=True)]
            return (array if array.shape == shape else np.pad(array, widths))[None]

        sharding = NamedSharding(mesh, PartitionSpec(_AXIS))
        return jax.make_array_from_callback((len(arrays), *shape), sharding, padded)

    return Shards(jax.tree.map(stack, *shards), mesh)


def sum_over_shards(function: Callable[..., PyTree], *arguments: PyTree, data: PyTree) -> PyTree:
    """Return `function(*arguments, data)`, summed over any shards. Only the sum crosses devices."""
    if not isinstance(data, Shards):
        return function(*arguments, data)

    def on_device(arguments: PyTree, shard: PyTree) -> PyTree:
        shard = jax.tree.map(lambda array: array[0], shard)
        return jax.lax.psum(function(*arguments, shard), _AXIS)

    whole = PartitionSpec()
    split = PartitionSpec(_AXIS)
    on_devices = jax.shard_map(
        on_device, mesh=data.mesh, in_specs=(whole, split), out_specs=whole, check_vma=False
    )
    return on_devices(arguments, data.stacked)


def field_of(data: PyTree, name: str) -> PyTree:
    """Return a field of the data, whether they are whole or sharded."""
    if isinstance(data, Shards):
        return Shards(getattr(data.stacked, name), data.mesh)
    return getattr(data, name)


def any_shard(data: PyTree) -> PyTree:
    """Return one shard, for the fields that all share. Traced, the others cost nothing."""
    return jax.tree.map(lambda x: x[0], data.stacked) if isinstance(data, Shards) else data


def first_only(values: PyTree, index: int) -> PyTree:
    """Keep sums over all the data in the first shard, and zero them in the others."""
    return values if index == 0 else jax.tree.map(np.zeros_like, values)


def cut_rows(arrays: PyTree, borders: Sequence[int]) -> list[PyTree]:
    """Cut arrays with one leading axis along it, at some inner borders."""
    spans = zip([0, *borders], [*borders, None], strict=True)
    return [jax.tree.map(lambda x, rows=slice(*span): x[rows], arrays) for span in spans]


def _owners(table: EventTable, count: int) -> Int[np.ndarray, " sequences"]:
    """Assign the sequences, longest first, each to the shard with the fewest events so far."""
    sizes = np.bincount(table.sequence, minlength=len(table.starts))
    owners = np.zeros(len(sizes), int)
    loads = [(0, shard) for shard in range(count)]
    for sequence in np.argsort(-sizes, kind="stable"):
        load, shard = loads[0]
        owners[sequence] = shard
        heapq.heapreplace(loads, (load + sizes[sequence], shard))
    return owners


def divide_by_sequence(table: EventTable, count: int) -> list[EventTable]:
    """Return event tables of one capacity, in which other shards' sequences have no length."""
    owners = _owners(table, count)
    capacity = int(np.bincount(owners[table.sequence], minlength=1).max())

    def shard(number: int) -> EventTable:
        is_owned = owners == number
        cells = table.cells
        kept = is_owned[table.sequence]
        if cells is not None:
            spans = cells.spans._replace(length=cells.spans.length * is_owned[cells.spans.sequence])
            cells = cells._replace(of_event=cells.of_event[kept], spans=spans)
        names = ("times", "types", "sequence", "scored", "weights")
        columns = {name: getattr(table, name) for name in names}
        columns = jax.tree.map(lambda column: column[kept], columns)
        ends = np.where(is_owned, table.ends, table.starts)
        return table._replace(**columns, ends=ends, min_events=capacity, cells=cells)

    return [shard(number) for number in range(count)]


def with_one_horizon(indices: list[EventIndex]) -> list[EventIndex]:
    """Give all shards one horizon, so that they approximate a kernel by the same exponentials."""
    horizon = max(index.horizon for index in indices)
    return [index._replace(horizon=horizon) for index in indices]


def _by_target(index: EventIndex, count: int) -> list[EventIndex]:
    """Shard by equal runs of blocks. A target's first shard counts its compensator."""
    num_blocks = index.targets.type.size
    blocks: Targets = jax.tree.map(
        lambda column: column.reshape(num_blocks, *column.shape[2:]), index.targets
    )
    real = blocks.event[:, 0] >= 0
    blocks_per_shard = max(-(-int(real.sum()) // count), 1)
    chunks = -(-blocks_per_shard // index.targets.type.shape[1])
    width = -(-blocks_per_shard // chunks)
    owner = np.searchsorted(blocks.type[real], np.arange(len(index.observed))) // blocks_per_shard

    def shard(number: int) -> EventIndex:
        owned = jax.tree.map(
            lambda column: column[number * blocks_per_shard : (number + 1) * blocks_per_shard],
            blocks,
        )
        padded = jax.tree.map(lambda column: pad(column, chunks * width), owned)
        padded = padded._replace(event=pad(owned.event, chunks * width, -1))
        targets = jax.tree.map(
            lambda column: column.reshape(chunks, width, *column.shape[1:]), padded
        )
        runs = runs_of(targets, 1.0 * (np.minimum(owner, count - 1) == number))
        return index._replace(targets=targets, runs=runs)

    return [shard(number) for number in range(count)]


def shard_index(
    table: EventTable, count: int, build: Callable[[EventTable], EventIndex]
) -> list[EventIndex]:
    """Shard by sequence if that balances the events, as the tables then divide; else by target."""
    loads = np.bincount(_owners(table, count)[table.sequence], minlength=count)
    if loads.max() <= _UNEVEN * loads.mean():
        return with_one_horizon([build(shard) for shard in divide_by_sequence(table, count)])
    return _by_target(build(table), count)
