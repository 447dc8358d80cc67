"""A run at one moment, as plain arrays from which it can go on."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float


class SavedState(NamedTuple):
    """Where the chains stand, apart from what only the sampler that moved them can read.

    Attributes:
        positions: Each chain's parameters, from which any sampler can go on. An optimiser has none.
        tuning: The engine's whole state, with its proposals and latent variables. Its arrays are
            named by their paths in that pytree, or numbered in their order there.
    """

    positions: Float[np.ndarray, "chain flat"] | None
    tuning: dict[str, np.ndarray]


class Snapshot(NamedTuple):
    """A run after `step` steps."""

    step: int
    state: SavedState
    record: dict[str, np.ndarray]  # what it has found so far
    seconds: float = 0.0


class ForeignStateError(ValueError):
    """A saved state has other arrays than the engine's own."""


def is_buffer(part: Any) -> bool:
    """Return whether a part of a state has a fixed capacity, which can be enlarged."""
    return hasattr(part, "enlarged")


def leaves_of(states: Any) -> list[np.ndarray]:
    """Return the leaves of some states as NumPy arrays."""
    return [np.asarray(leaf) for leaf in jax.tree.leaves(states)]


def restored(like: Any, leaves: list[np.ndarray]) -> Any:
    """Rebuild states from saved leaves, with the structure of `like` and buffers that fit them."""
    parts, tree = jax.tree.flatten(like, is_leaf=is_buffer)
    remaining = list(leaves)
    rebuilt = []
    for part in parts:
        count = len(jax.tree.leaves(part))
        saved = remaining[:count]
        remaining = remaining[count:]
        while is_buffer(part) and sum(leaf.size for leaf in leaves_of(part)) < sum(
            leaf.size for leaf in saved
        ):
            part = part.enlarged()
        if [leaf.shape for leaf in saved] != [leaf.shape for leaf in leaves_of(part)]:
            remaining = leaves
            break
        rebuilt.append(jax.tree.unflatten(jax.tree.structure(part), saved))
    if remaining or len(rebuilt) < len(parts):
        raise ForeignStateError("The saved arrays do not have the shapes of the engine's state.")
    return jax.tree.unflatten(tree, rebuilt)


def named_leaves(states: Any) -> dict[str, np.ndarray]:
    """Return the leaves of some states, by their paths."""
    leaves = jax.tree.leaves_with_path(states)
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}


def restored_by_name(like: Any, tuning: dict[str, np.ndarray]) -> Any:
    """Rebuild states with the structure of `like` from the `tuning` of a `SavedState`."""
    if all(name.isdigit() for name in tuning):
        return restored(like, list(tuning.values()))
    names = named_leaves(like).keys()
    if names != tuning.keys():
        raise ForeignStateError("The saved arrays do not have the names of the engine's state.")
    return restored(like, [tuning[name] for name in names])
