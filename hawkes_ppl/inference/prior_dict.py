"""Priors as a pytree whose leaves have one order in every process.

NumPyro orders a distribution's fields by their hashes. The same fit would then be a different
program from run to run, miss the compilation cache, and not recognise its own checkpoint.
"""

from functools import cache
from typing import Any

import jax
from numpyro.distributions import Distribution


def by_name(priors: Any) -> Any:
    """Replace each distribution in a pytree by its class's name and a dict of its fields."""

    def opened(prior: Any) -> Any:
        if not isinstance(prior, Distribution):
            return prior
        fields = {name: vars(prior).get(name) for name in prior.gather_pytree_data_fields()}
        return type(prior).__name__, by_name(fields)

    return jax.tree.map(opened, priors, is_leaf=lambda part: isinstance(part, Distribution))


@cache
def _order(tree: Any) -> list[int]:
    numbered = by_name(tree.unflatten(range(tree.num_leaves)))
    return [leaf for leaf in jax.tree.leaves(numbered) if isinstance(leaf, int)]


@jax.tree_util.register_pytree_node_class
class PriorDict(dict[str, Distribution]):
    """Distributions by parameter name."""

    def tree_flatten(self) -> tuple[list[Any], Any]:
        leaves, tree = jax.tree.flatten(dict(self))
        return [leaves[place] for place in _order(tree)], tree

    @classmethod
    def tree_unflatten(cls, tree: Any, leaves: Any) -> "PriorDict":
        placed = dict(zip(_order(tree), leaves, strict=True))
        return cls(tree.unflatten([placed[place] for place in range(len(placed))]))
