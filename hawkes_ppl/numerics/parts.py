"""Data in parts, one on each device, whose log-likelihoods add up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_AXIS = "part"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parts:
    """A model's data, each of whose arrays has a leading axis of devices."""

    stacked: Any
    mesh: Mesh = field(metadata={"static": True})


def place(parts: Sequence[Any], devices: Sequence[Any]) -> Parts:
    """Put a part on each device, padded with zeros to the shapes of the largest."""
    mesh = Mesh(np.array(devices), (_AXIS,))

    def stack(*arrays: Any) -> jax.Array:
        shape = tuple(map(max, zip(*map(np.shape, arrays), strict=True)))

        def shard(index: Any) -> np.ndarray:
            own = np.asarray(arrays[index[0].start or 0])
            room = [(0, wanted - size) for wanted, size in zip(shape, own.shape, strict=True)]
            return (own if own.shape == shape else np.pad(own, room))[None]

        sharding = NamedSharding(mesh, PartitionSpec(_AXIS))
        return jax.make_array_from_callback((len(arrays), *shape), sharding, shard)

    return Parts(jax.tree.map(stack, *parts), mesh)


def added(function: Callable[..., Any], *arguments: Any, data: Any) -> Any:
    """`function(*arguments, data)`; for parts, its sum over them. Only that crosses devices."""
    if not isinstance(data, Parts):
        return function(*arguments, data)

    def own(arguments: Any, part: Any) -> Any:
        return jax.lax.psum(function(*arguments, jax.tree.map(lambda x: x[0], part)), _AXIS)

    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    specs: Any = {"in_specs": (whole, split), "out_specs": whole}
    return jax.shard_map(own, mesh=data.mesh, check_vma=False, **specs)(arguments, data.stacked)


def field_of(data: Any, name: str) -> Any:
    """A field of the data, whole or in parts."""
    if isinstance(data, Parts):
        return Parts(getattr(data.stacked, name), data.mesh)
    return getattr(data, name)


def any_part(data: Any) -> Any:
    """For the fields that all parts have alike. Traced, so that the others cost nothing."""
    return jax.tree.map(lambda x: x[0], data.stacked) if isinstance(data, Parts) else data


def first_only(values: Any, index: int) -> Any:
    """Sums over all the data, which the first part alone must count."""
    return values if index == 0 else jax.tree.map(np.zeros_like, values)


def cut_rows(arrays: Any, borders: Sequence[int]) -> list[Any]:
    """Arrays with one leading axis, cut along it at some inner borders."""
    spans = zip([0, *borders], [*borders, None], strict=True)
    return [jax.tree.map(lambda x, rows=slice(*span): x[rows], arrays) for span in spans]
