"""Functions of a kernel's parameters and lags."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from hawkes_ppl.models.parameters import Params

Function = Callable[[Params, Any], Array]  # of a kernel's parameters and lags


def at_lags(function: Function, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
    """Evaluate a function at the lags of a quadrature rule, of which 0 stands for no event."""
    values = function(params, xp.where(lag > 0, lag, 1))
    # Where a density is 0, the derivative of its logarithm may not be finite.
    return xp.where((lag > 0) & ~xp.isnan(values), values, 0)
