"""Sums over pairs of a child and a possible parent, in tiles. In space there is no recursion.

The rows are the events, sequence after sequence and in order of time. A few thousand are summed
exactly. With more, each child has its near parents and a weighted sample of the far ones.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.models.space.tree import Tree
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.derivatives import Expansion
from hawkes_ppl.numerics.padding import bucket, pad

EXACT_PAIRS = 5_000_000  # up to which all are summed by default
PAIRS_PER_EVENT = 192  # beyond that

TILE = 128


class Pairs(NamedTuple):
    """Tiles of pairs, each between one block of rows and some of their possible parents."""

    count: Int[Any, ""]
    block: Int[Any, " tiles"]
    parent: Int[Any, "tiles parents #rows"]
    weight: Float[Any, "tiles parents rows"] | None  # how many pairs each stands for


class SampledParents(NamedTuple):
    """Some parents of each of a batch of events, and how many each stands for."""

    parent: Int[np.ndarray, "events parents"]
    weight: Float[np.ndarray, "events parents"]


class PossibleParents(NamedTuple):
    """The rows whose intensities are needed, and those that may be their parents."""

    scored: Bool[np.ndarray, " rows"]
    first: Int[np.ndarray, " rows"]  # a row's parents lie from this row on
    before: Int[np.ndarray, " rows"]  # and before this one

    def sample_size(self, requested: int | None) -> int | None:
        """Return the number of pairs to sample for each event, or None to sum them all."""
        possible = (self.before - self.first)[self.scored]
        if requested:
            return None if possible.max(initial=0) <= requested else requested
        return None if possible.sum() <= EXACT_PAIRS else PAIRS_PER_EVENT

    def sample(
        self, tree: Tree, events: Int[np.ndarray, " events"], count: int
    ) -> Iterator[SampledParents]:
        """Yield `count` parents of each event: the latest few, and one from each stratum."""
        rng = np.random.default_rng(0)
        recent = 1 + np.arange(count // 10)
        done = 0
        older = np.maximum(self.before - len(recent), self.first)
        for nodes, scores in tree.strata(events, self.first, older, count - len(recent)):
            batch = events[done : done + len(nodes), None]
            done = done + len(nodes)
            member, stands_for = tree.sample(rng, nodes)
            of_members = stands_for * (scores > 0) * (member < older[batch])
            latest = self.before[batch] - recent
            parent = np.hstack([np.maximum(latest, 0), member])
            weight = np.hstack([latest >= self.first[batch], of_members])
            yield SampledParents(parent.astype(np.int32), weight.astype(np.float32))

    def _blocks(self) -> Int[np.ndarray, " blocks"]:
        """Return the blocks of rows that hold a scored one."""
        return np.unique(np.flatnonzero(self.scored) // TILE)

    def sampled_pairs(self, tree: Tree, count: int, capacity: int) -> Pairs:
        """Return a stratified sample of the pairs, for rows that are padded to `capacity`."""
        blocks = self._blocks()
        events = np.minimum(blocks[:, None] * TILE + np.arange(TILE), len(self.scored) - 1)
        parent, weight = (
            pad(np.concatenate(batches).reshape(-1, TILE, count).mT, capacity // TILE)
            for batches in zip(*self.sample(tree, events.ravel(), count), strict=True)
        )
        return Pairs(np.int32(len(blocks)), pad(blocks, len(parent)), parent, weight)

    def all_pairs(self, capacity: int) -> Pairs:
        """Return all pairs, for rows that are padded to `capacity`."""
        tiles = [
            (block, source)
            for block in self._blocks()
            for source in range(self.first[block * TILE] // TILE, block + 1)
        ]
        side = capacity // TILE
        most_tiles = side * (side + 1) // 2 if side <= 32 else bucket(len(tiles))
        block, source = pad(np.array(tiles, np.int32).reshape(-1, 2), most_tiles).T
        parent = source[:, None, None] * TILE + np.arange(TILE, dtype=np.int32)[:, None]
        return Pairs(np.int32(len(tiles)), block, parent, None)


def sum_over_pairs(
    log_term: Callable[[Int[Array, "1 rows"], Int[Array, "parents #rows"]], Expansion],
    pairs: Pairs,
    first: Int[Array, " rows"],
    before: Int[Array, " rows"],
    wanted: Sequence[tuple[str, ...]],
    dtype: DTypeLike,
) -> list[Float[Array, " rows"]]:
    """Return each `wanted` derivative of Σ exp(log_term(child, parent)) at each row.

    The sum is over the parents in [first, before).
    """

    def add(tile: Array, totals: Array) -> Array:
        block = pairs.block[tile]
        parent = pairs.parent[tile]
        child = block * TILE + jnp.arange(TILE)[None]
        expansion = log_term(child, parent)
        is_possible = (parent >= first[child]) & (parent < before[child])
        terms = jnp.where(is_possible, jnp.exp(expansion.value), 0)
        terms = fast_math.once(terms if pairs.weight is None else terms * pairs.weight[tile])
        sums = [jnp.sum(terms * expansion.of_exponential(taken), axis=0) for taken in wanted]
        return totals.at[block].add(jnp.stack(sums))

    zeros = jnp.zeros((len(first) // TILE, len(wanted), TILE), dtype)
    totals = lax.fori_loop(0, pairs.count, add, zeros)
    return list(totals.swapaxes(0, 1).reshape(len(wanted), -1))
