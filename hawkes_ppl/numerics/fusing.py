"""Loops of scalar steps as one machine-code function on a CPU."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

Result = TypeVar("Result")


def as_one_kernel(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function that has no sort, scatter or linear algebra. The result is the same.

    XLA's CPU runtime dispatches every operation of a loop by itself, unless the loop is tiny: then
    it marks the loop with this attribute, and compiles it whole. Other backends ignore the mark.
    """
    results, tree = jax.tree.flatten(jax.jit(function)(*arguments))
    # Marking one result marks the call that made it.
    results[0] = set_xla_metadata(results[0], xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(tree, results)
