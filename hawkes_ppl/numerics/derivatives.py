"""The derivatives of entrywise functions in their parameters, by the parameters' names."""

import functools
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from math import prod
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hawkes_ppl.numerics.elementary import Values

Argument = TypeVar("Argument")  # such as lags, which is not differentiated
Entrywise = Callable[[dict[str, Values], Argument], Array]


def multi_indices(names: Sequence[str], order: int) -> list[tuple[str, ...]]:
    """Return the parameters in which each derivative up to `order` is taken, the value first."""
    return [
        taken for count in range(order + 1) for taken in combinations_with_replacement(names, count)
    ]


def derivatives(
    function: Entrywise[Argument], names: Sequence[str], order: int
) -> list[Entrywise[Argument]]:
    """Return a function and its derivatives up to `order`, as `multi_indices` lists them."""

    def derivative(function: Entrywise[Argument], name: str) -> Entrywise[Argument]:
        def differentiated(params: dict[str, Values], argument: Argument) -> Array:
            def of_value(value: Array) -> Array:
                return function(params | {name: value}, argument)

            _, tangent = jax.jvp(of_value, (params[name],), (jnp.ones_like(params[name]),))
            return tangent

        return differentiated

    return [functools.reduce(derivative, some, function) for some in multi_indices(names, order)]


class Expansion(NamedTuple):
    """A function's values, with its first and second derivatives at each entry.

    Attributes:
        hessian: Only the entries that are not 0, each under one order of its two names.
    """

    value: Values
    gradient: dict[str, Values]
    hessian: dict[tuple[str, ...], Values]

    @classmethod
    def of(
        cls, function: Entrywise[Argument], params: dict[str, Values], argument: Argument
    ) -> Self:
        """Differentiate a function automatically, in all its parameters."""
        names = list(params)
        values = [each(params, argument) for each in derivatives(function, names, 2)]
        by_index = dict(zip(multi_indices(names, 2), values, strict=True))
        gradient = {name: by_index[name,] for name in names}
        hessian = {taken: by_index[taken] for taken in multi_indices(names, 2)[1 + len(names) :]}
        return cls(by_index[()], gradient, hessian)

    def plus(self, other: "Expansion") -> "Expansion":
        """Add a function of other parameters."""
        assert self.gradient.keys().isdisjoint(other.gradient)
        return Expansion(
            self.value + other.value, self.gradient | other.gradient, self.hessian | other.hessian
        )

    def second(self, *taken: str) -> Values:
        """Return the second derivative in two parameters."""
        return self.hessian.get(taken, self.hessian.get(taken[::-1], 0))

    def of_exponential(self, taken: tuple[str, ...]) -> Values:
        """Return a derivative of exp f, divided by exp f: 1, or ∂ᵢf, or ∂ᵢf·∂ⱼf + ∂ᵢ∂ⱼf."""
        return prod(self.gradient[name] for name in taken) + self.second(*taken)
