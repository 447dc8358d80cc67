"""Elementwise functions whose derivatives are computed once for each element.

A Hessian-vector product otherwise repeats the whole chain rule for each direction.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

Elementwise = Callable[[Array, Array, Array], PyTree]  # of a constant and two variables


def with_stored_slopes(function: Elementwise, depth: int) -> Elementwise:
    """Return the same function, whose derivatives up to `depth` are products with its slopes."""
    if not depth:
        return function

    def expansion(constant: Array, first: Array, second: Array) -> tuple[PyTree, PyTree, PyTree]:
        ones = jnp.ones_like(first)
        value, in_first = jax.jvp(lambda x: function(constant, x, second), (first,), (ones,))
        _, in_second = jax.jvp(lambda x: function(constant, first, x), (second,), (ones,))
        return value, in_first, in_second

    def product_rule(
        primals: tuple[Array, ...], tangents: tuple[Array, ...]
    ) -> tuple[PyTree, PyTree]:
        value, *slopes = with_stored_slopes(expansion, depth - 1)(*primals)
        _, of_first, of_second = tangents
        return value, jax.tree.map(lambda a, b: a * of_first + b * of_second, *slopes)

    stored = jax.custom_jvp(function)
    stored.defjvp(product_rule)
    return stored
