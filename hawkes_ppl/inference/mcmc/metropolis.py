"""The accept-or-reject step that Metropolis-Hastings moves share."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Tree = TypeVar("Tree")


def acceptance_probability(log_ratio: Float[Array, "*moves"]) -> Float[Array, "*moves"]:
    """Return min(1, exp(log_ratio)), and 0 where the ratio is undefined."""
    return jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))


def choose(accepted: ArrayLike, proposed: Tree, current: Tree) -> Tree:
    """Return one of two pytrees, entry by entry."""
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, current)
