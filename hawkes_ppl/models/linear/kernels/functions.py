"""Functions of a kernel's parameters and lags, and their derivatives."""

import functools
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hawkes_ppl.models.parameters import Params

Function = Callable[[Params, Any], Array]  # of a kernel's parameters and lags


def derivatives(function: Function, names: Sequence[str], order: int) -> list[Function]:
    """Return an entrywise function and its derivatives up to `order`, as `Features` lists them."""

    def derivative(function: Function, name: str) -> Function:
        def differentiated(params: Params, lag: Any) -> Array:
            def of_value(value: Array) -> Array:
                return function(params | {name: value}, lag)

            _, tangent = jax.jvp(of_value, (params[name],), (jnp.ones_like(params[name]),))
            return tangent

        return differentiated

    return [functools.reduce(derivative, some, function) for some in multi_indices(names, order)]


def multi_indices(names: Sequence[str], order: int) -> list[tuple[str, ...]]:
    """Return the parameters in which each derivative up to `order` is taken, the value first."""
    return [
        taken for count in range(order + 1) for taken in combinations_with_replacement(names, count)
    ]


def at_lags(function: Function, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
    """Evaluate a function at the lags of a quadrature rule, of which 0 stands for no event."""
    values = function(params, xp.where(lag > 0, lag, 1))
    # Where a density is 0, the derivative of its logarithm may not be finite.
    return xp.where((lag > 0) & ~xp.isnan(values), values, 0)
