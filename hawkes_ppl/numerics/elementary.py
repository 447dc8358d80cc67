"""Elementary functions that take JAX's arrays and NumPy's alike."""

import functools
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jaxtyping import Float

from hawkes_ppl.numerics import fast_math

Values = Float[Any, "*#entries"]  # in JAX or in NumPy, as `xp` says


def exprel(x: Values, xp: ModuleType = jnp) -> Values:
    """Return (exp(x) − 1)/x, with accurate derivatives near 0."""
    small = xp.abs(x) < 0.05
    series = functools.reduce(lambda total, k: 1 + total * x / k, range(9, 1, -1), 1.0)
    safe = xp.where(small, 1, x)
    return xp.where(small, series, (xp.exp(safe) - 1) / safe)


def fast_log(x: Values, xp: ModuleType = jnp) -> Values:
    """Return log x. Inside a loop, JAX drops this function's rule from a second derivative."""
    return fast_math.differentiable_log(x) if xp is jnp else xp.log(x)
