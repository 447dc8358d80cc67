"""Loops of scalar steps as one machine-code function on a CPU."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float, PyTree

Result = TypeVar("Result")

_LONGEST_SUM = 2048  # jax 0.10 hands sums of 4,096 entries to a library, which no kernel can call


def as_one_kernel(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """Call a function that has no sort, scatter or linear algebra, and that sums by `total`.

    XLA's CPU runtime dispatches every operation of a loop by itself, unless the loop is tiny: then
    it marks the loop with this attribute, and compiles it whole. Other backends ignore the mark.
    """
    results, tree = jax.tree.flatten(jax.jit(function)(*arguments))
    # Marking one result marks the call that made it.
    results[0] = set_xla_metadata(results[0], xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(tree, results)


def total(values: Float[Array, " size"]) -> Float[Array, ""]:
    """Add up a vector of any length, in a way that `as_one_kernel` can compile."""
    if len(values) < 2 * _LONGEST_SUM:
        return values.sum()
    rows = jnp.pad(values, (0, -len(values) % _LONGEST_SUM)).reshape(-1, _LONGEST_SUM)
    zero = jnp.zeros((), values.dtype)
    return jax.lax.fori_loop(0, len(rows), lambda k, so_far: so_far + rows[k].sum(), zero)
