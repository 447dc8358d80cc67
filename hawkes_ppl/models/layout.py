"""A model's parameters as one flat vector."""

from math import prod
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from hawkes_ppl.models.parameter_space import ParameterSpace
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.raw_values import RawValues, Tied

Kind = TypeVar("Kind")


class Layout(NamedTuple):
    """The order and the shapes of the parameters. It is all that a compilation depends on."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    split: tuple[tuple[str, int], ...]  # the parameters that have a row for each term, and its axis
    transforms: tuple[RawValues, ...] = ()  # from raw values to parameters, in order
    coupled: bool = False  # whether a raw value of one term enters another, so that they are one

    @classmethod
    def of(cls, space: ParameterSpace, term_axis: str | tuple[str, ...] | None = None) -> "Layout":
        """Return the layout of the declared parameters. `term_axis` is that of `Model`."""
        declared = space.declared
        names = (term_axis,) if isinstance(term_axis, str) else term_axis or ()
        axes = {
            name: [axis for axis, dim in enumerate(parameter.dims) if dim in names]
            for name, parameter in declared.items()
        }
        coupled = any(
            parameter.support == "simplex" and parameter.dims[-1] in names
            for parameter in declared.values()
        )
        coupled |= any(isinstance(transform, Tied) for transform in space.transforms)
        return cls(
            tuple((name, parameter.shape) for name, parameter in declared.items()),
            tuple((name, term_axes[0]) for name, term_axes in axes.items() if term_axes),
            tuple(space.transforms),
            coupled,
        )

    @property
    def by_term(self) -> bool:
        """Whether the log-likelihood comes in terms that engines can treat side by side."""
        return bool(self.split) and not self.coupled

    def unflatten(self, flat: Any) -> Params:
        """Split the last axis into arrays by name."""
        params = {}
        offset = 0
        for name, shape in self.shapes:
            size = prod(shape)
            params[name] = flat[..., offset : offset + size].reshape(flat.shape[:-1] + shape)
            offset += size
        return params

    def flatten(self, params: Params, xp: ModuleType = np) -> Any:
        """Join the parameters into one vector. A scalar stands for a full array."""
        return xp.concatenate(
            [xp.broadcast_to(params[name], shape).ravel() for name, shape in self.shapes]
        )

    def slots(self) -> tuple[Int[np.ndarray, "terms size"], int]:
        """Return the flat positions that each term uses, and how many of the last all share."""
        positions = self.unflatten(np.arange(sum(prod(shape) for _, shape in self.shapes)))
        if not self.by_term:
            return self.flatten(positions)[None], 0
        rows = [np.moveaxis(positions.pop(name), axis, 0) for name, axis in self.split]
        by_term = [row.reshape(len(row), -1) for row in rows]
        shared = [np.tile(indices.ravel(), (len(rows[0]), 1)) for indices in positions.values()]
        return np.hstack(by_term + shared), sum(block.shape[1] for block in shared)

    def from_raw(self, raw: Any, free: Any, xp: ModuleType = jnp) -> Any:
        """Return the flat parameters that flat raw values stand for."""
        params = self.unflatten(raw)
        free = self.unflatten(free)
        for transform in self.transforms:
            params |= transform.from_raw(params, free, xp)
        return self.flatten(params, xp) if self.transforms else raw

    def to_raw(self, flat: Any, free: Any, xp: ModuleType = np) -> Any:
        """Invert `from_raw`. Values that break a constraint are moved just inside it."""
        raw = self.unflatten(flat)
        free = self.unflatten(free)
        for transform in self.transforms[::-1]:
            raw |= transform.to_raw(raw, free, xp)
        return self.flatten(raw, xp)

    def those(self, kind: type[Kind]) -> list[Kind]:
        """Return the transforms of one kind."""
        return [transform for transform in self.transforms if isinstance(transform, kind)]

    def without(self, kind: type[RawValues]) -> "Layout":
        """Return the layout without the transforms of one kind."""
        return self._replace(
            transforms=tuple(
                transform for transform in self.transforms if not isinstance(transform, kind)
            )
        )
