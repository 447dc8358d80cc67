"""A model's parameters as one flat vector, and the raw values that engines move in their place.

Raw values are constrained only entry by entry. They differ from the parameters in two cases.

- Of a parameter that stays `above` another, the raw value is the excess. Where the larger one is
  fixed, the smaller one's raw value x stands for x·larger/(x + larger).
- Of a row of probabilities, the raw values are the odds of each entry against all later ones
  (stick-breaking). The last raw value is unused.
"""

from collections.abc import Mapping
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from hawkes_ppl.models.parameters import Parameter, Params


class Layout(NamedTuple):
    """The order and the shapes of the parameters. It is all that a compilation depends on."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    split: tuple[tuple[str, int], ...]  # the parameters that have a row for each term, and its axis
    ordered: tuple[tuple[str, str], ...]  # pairs of a larger and a smaller parameter
    simplexes: tuple[str, ...] = ()  # the parameters whose raw values are odds

    @classmethod
    def of(cls, declared: Mapping[str, Parameter], term_axis: Any = None) -> "Layout":
        """Return the layout of the declared parameters. `term_axis` is that of `Model`."""
        names = (term_axis,) if isinstance(term_axis, str) else term_axis or ()
        axes = {n: [k for k, dim in enumerate(p.dims) if dim in names] for n, p in declared.items()}
        coupled = any(p.support == "simplex" and p.dims[-1] in names for p in declared.values())
        return cls(
            tuple((name, each.shape) for name, each in declared.items()),
            tuple((name, found[0]) for name, found in axes.items() if found and not coupled),
            tuple((name, each.above) for name, each in declared.items() if each.above),
        )

    def unflatten(self, flat: Any) -> Params:
        """Split the last axis into arrays by name."""
        params, offset = {}, 0
        for name, shape in self.shapes:
            size = prod(shape)
            params[name] = flat[..., offset : offset + size].reshape(flat.shape[:-1] + shape)
            offset += size
        return params

    def flatten(self, params: Params, xp: Any = np) -> Any:
        """Join the parameters into one vector. A scalar stands for a full array."""
        return xp.concatenate([xp.broadcast_to(params[n], s).ravel() for n, s in self.shapes])

    def slots(self) -> tuple[Int[np.ndarray, "terms size"], int]:
        """Return the flat positions that each term uses, and how many of the last all share."""
        positions = self.unflatten(np.arange(sum(prod(shape) for _, shape in self.shapes)))
        if not self.split:
            return self.flatten(positions)[None], 0
        rows = [np.moveaxis(positions.pop(name), axis, 0) for name, axis in self.split]
        own = [row.reshape(len(row), -1) for row in rows]
        shared = [np.tile(indices.ravel(), (len(rows[0]), 1)) for indices in positions.values()]
        return np.hstack(own + shared), sum(block.shape[1] for block in shared)

    @property
    def has_raw_values(self) -> bool:
        """Whether any raw value differs from its parameter."""
        return bool(self.ordered or self.simplexes)

    def from_raw(self, raw: Any, free: Any, xp: Any = jnp) -> Any:
        """Return the flat parameters that flat raw values stand for."""
        if not self.has_raw_values:
            return raw
        params, free = self.unflatten(raw), self.unflatten(free)
        for (larger, smaller), (high, low) in self._pairs(params):
            params[larger] = xp.where(free[larger], high + low, high)
            params[smaller] = xp.where(free[smaller] & ~free[larger], low / (1 + low / high), low)
        for name in self.simplexes:
            odds = params[name][..., :-1]
            left = xp.cumprod(1 / (1 + odds), axis=-1)
            params[name] = xp.concatenate([odds * left, left[..., -1:]], axis=-1)
        return self.flatten(params, xp)

    def to_raw(self, flat: np.ndarray, free: Any) -> np.ndarray:
        """Invert `from_raw` in NumPy. Values that break a constraint are moved just inside it."""
        raw, free = self.unflatten(flat), self.unflatten(free)
        for (larger, smaller), (high, low) in self._pairs(raw):
            excess = np.where(high > low, high - low, 0.1 * low)
            raw[larger] = np.where(free[larger], excess, high)
            raw[smaller] = np.where(free[smaller] & ~free[larger], low * (high / excess), low)
        for name in self.simplexes:
            later = np.maximum(1 - np.cumsum(raw[name], axis=-1), 1e-12)
            raw[name] = np.where(free[name], np.maximum(raw[name], 1e-12) / later, 1.0)
        return self.flatten(raw)

    def _pairs(self, values: Params) -> list[tuple[tuple[str, str], tuple[Any, Any]]]:
        return [(pair, (values[pair[0]], values[pair[1]])) for pair in self.ordered]
