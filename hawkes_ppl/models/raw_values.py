"""The raw values that engines move in place of parameters with constraints among their entries.

Raw values are constrained, and have priors, only entry by entry. Each class here is one map between
the two, on dicts of arrays. `free` has the masks of the raw values that an engine moves.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from hawkes_ppl.models.parameters import Params

_AMPLITUDE = 4.0  # of `Smoothed`, so that weights can differ by a factor of a million and more


@dataclass(frozen=True)
class RawValues(ABC):
    """A map that changes the parameter `name`, and perhaps others.

    Attributes:
        in_gibbs: Whether a model's Gibbs blocks are written for the raw values.
    """

    name: str
    in_gibbs: ClassVar[bool] = False

    @property
    def changes(self) -> tuple[str, ...]:
        """The parameters that differ from their raw values."""
        return (self.name,)

    @abstractmethod
    def from_raw(self, raw: Params, free: Params, xp: ModuleType) -> Params:
        """Return the parameters that change."""

    @abstractmethod
    def to_raw(self, params: Params, free: Params, xp: ModuleType) -> Params:
        """Return the raw values that change. What breaks a constraint is moved just inside it."""


@dataclass(frozen=True)
class Above(RawValues):
    """The raw value of a parameter that stays above `smaller` is its excess.

    Where the larger one is fixed, the smaller one's raw value x stands for x·larger/(x + larger).
    """

    smaller: str

    @property
    def changes(self) -> tuple[str, ...]:
        return self.name, self.smaller

    def from_raw(self, raw: Params, free: Params, xp: ModuleType) -> Params:
        high = raw[self.name]
        low = raw[self.smaller]
        capped = free[self.smaller] & ~free[self.name]
        larger = xp.where(free[self.name], high + low, high)
        return {self.name: larger, self.smaller: xp.where(capped, low / (1 + low / high), low)}

    def to_raw(self, params: Params, free: Params, xp: ModuleType) -> Params:
        high = params[self.name]
        low = params[self.smaller]
        excess = xp.where(high > low, high - low, 0.1 * low)
        capped = free[self.smaller] & ~free[self.name]
        larger = xp.where(free[self.name], excess, high)
        return {self.name: larger, self.smaller: xp.where(capped, low * (high / excess), low)}


def from_odds(odds: Float[Any, "... size"], xp: ModuleType = jnp) -> Float[Any, "... size"]:
    """Return the probabilities that have these odds against all later ones. The last is unused."""
    left = xp.cumprod(1 / (1 + odds[..., :-1]), axis=-1)
    return xp.concatenate([odds[..., :-1] * left, left[..., -1:]], axis=-1)


@dataclass(frozen=True)
class Odds(RawValues):
    """Probabilities as stick-breaking odds, which are independent under a Dirichlet prior."""

    def from_raw(self, raw: Params, free: Params, xp: ModuleType) -> Params:
        odds = raw[self.name]
        return {self.name: xp.where(free[self.name][..., :1], from_odds(odds, xp), odds)}

    def to_raw(self, params: Params, free: Params, xp: ModuleType) -> Params:
        probabilities = params[self.name]
        moved = free[self.name]
        odds = xp.maximum(probabilities, 1e-12) / xp.maximum(
            1 - xp.cumsum(probabilities, axis=-1), 1e-12
        )
        return {self.name: xp.where(moved, odds, xp.where(moved[..., :1], 1.0, probabilities))}


@dataclass(frozen=True)
class Summands(RawValues):
    """The weights of a mixture as their products with its `total`, whose raw value is then 1.

    The likelihood is the same at the raw values. It is concave in them, and each may reach 0.
    """

    total: str

    @property
    def changes(self) -> tuple[str, ...]:
        return self.name, self.total

    def from_raw(self, raw: Params, free: Params, xp: ModuleType) -> Params:
        summands = raw[self.name]
        moved = free[self.name]
        total = summands.sum(axis=-1, keepdims=True)
        shares = xp.where(
            total > 0, summands / xp.where(total > 0, total, 1), 1 / summands.shape[-1]
        )
        total = xp.where(moved[..., 0], total[..., 0], raw[self.total].reshape(moved.shape[:-1]))
        return {
            self.name: xp.where(moved, shares, summands),
            self.total: total.reshape(raw[self.total].shape),
        }

    def to_raw(self, params: Params, free: Params, xp: ModuleType) -> Params:
        weights = params[self.name]
        moved = free[self.name]
        total = params[self.total].reshape(*moved.shape[:-1], 1)
        unit = xp.where(moved[..., :1], 1.0, total).reshape(params[self.total].shape)
        return {self.name: xp.where(moved, total * weights, weights), self.total: unit}


@dataclass(frozen=True)
class Smoothed(RawValues):
    """Probabilities on an even grid, whose logarithms are a Gaussian process up to a constant.

    The raw values are its standard normal coefficients in a cosine basis. Their standard deviations
    follow the spectrum of a Matérn-3/2 covariance. The correlation length damps only the high
    frequencies, so it hardly interacts with the low ones, which the data determine.

    Attributes:
        length: The parameter that holds the correlation length, for each row.
        mean, step: The process's mean on the grid, and the grid's spacing.
        usual: The correlation length at which its standard deviation is `_AMPLITUDE`.
    """

    length: str
    mean: tuple[float, ...]
    step: float
    usual: float

    def _basis(self, params: Params) -> tuple[np.ndarray, Any]:
        size = len(self.mean)
        angles = np.pi * np.arange(size) / size
        cosines = np.sqrt(2 / size) * np.cos(np.outer(angles, np.arange(size) + 0.5))
        height = _AMPLITUDE * np.sqrt(4 * self.usual / np.sqrt(3) / self.step)
        damping = 1 + (params[self.length][..., None] * angles / self.step) ** 2 / 3
        return cosines, height / damping

    def from_raw(self, raw: Params, free: Params, xp: ModuleType) -> Params:
        cosines, scales = self._basis(raw)
        logs = np.array(self.mean) + (raw[self.name] * scales) @ cosines
        weights = xp.exp(logs - logs.max(axis=-1, keepdims=True))
        weights = weights / weights.sum(axis=-1, keepdims=True)
        return {self.name: xp.where(free[self.name], weights, raw[self.name])}

    def to_raw(self, params: Params, free: Params, xp: ModuleType) -> Params:
        cosines, scales = self._basis(params)
        logs = xp.log(xp.maximum(params[self.name], 1e-30)) - np.array(self.mean)
        raw = (logs - logs.mean(axis=-1, keepdims=True)) @ cosines.T / scales
        return {self.name: xp.where(free[self.name], raw, params[self.name])}


@dataclass(frozen=True)
class Tied(RawValues):
    """Entries that are equal. The first of each group stands for all, and the others are unused."""

    first: tuple[int, ...]  # for each flat position

    def unused(self) -> Bool[np.ndarray, " entries"]:
        """Return which entries repeat an earlier one."""
        return np.array(self.first) != np.arange(len(self.first))

    def from_raw(self, raw: Params, free: Params, xp: ModuleType) -> Params:
        values = raw[self.name]
        return {self.name: values.ravel()[np.array(self.first)].reshape(values.shape)}

    def to_raw(self, params: Params, free: Params, xp: ModuleType) -> Params:
        return {}


@dataclass(frozen=True)
class Relative(RawValues):
    """Entries as multiples of the scalar `unit`, so that their priors move together with it."""

    unit: str

    def from_raw(self, raw: Params, free: Params, xp: ModuleType) -> Params:
        return {self.name: raw[self.name] * xp.where(free[self.name], raw[self.unit], 1)}

    def to_raw(self, params: Params, free: Params, xp: ModuleType) -> Params:
        return {self.name: params[self.name] / xp.where(free[self.name], params[self.unit], 1)}
