"""The draws of a large network, of which only the present links are kept.

With 500 types, the dense draws of a fit would take 6 GB, nearly all of it for absent links.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from types import EllipsisType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.numerics.arrays import EitherArray

Entries = Int[np.ndarray, " entries"] | Bool[np.ndarray, " flat"]


class Packing(NamedTuple):
    """How one draw is packed into a vector.

    The entries that belong to no link come first. Each present link follows, with its number plus
    1 and then its entries. Zeros fill the end.

    Attributes:
        of_links: Each link's entries, the branching ratio first.
        absent: The value that each entry has while its link is absent.
    """

    rest: Int[EitherArray, " rest"]
    of_links: Int[EitherArray, "link entry"]
    absent: Float[EitherArray, " flat"]

    def pack(self, flat: Float[Array, " flat"], capacity: int) -> tuple[Array, Bool[Array, ""]]:
        """Pack a draw, with room for some links. Return too whether it has more than those."""
        is_present = flat[self.of_links[:, 0]] != 0
        (link,) = jnp.nonzero(is_present, size=capacity, fill_value=-1)
        rows = jnp.column_stack([link + 1, flat[self.of_links[link]] * (link >= 0)[:, None]])
        return jnp.concatenate([flat[self.rest], rows.ravel()]), is_present.sum() > capacity

    def trimmed(self, packed: Float[np.ndarray, "draw packed"]) -> Float[np.ndarray, "draw kept"]:
        """Drop the room for links that none of some draws uses, but for that of one link."""
        width = 1 + self.of_links.shape[1]
        link_numbers = packed[:, len(self.rest) :: width]
        most_links = np.count_nonzero(link_numbers, axis=1).max(initial=1)
        return packed[:, : len(self.rest) + width * most_links]

    def links_in(self, packed: Float[np.ndarray, "draw packed"]) -> "_PresentLinks":
        """List the links of some draws."""
        rows = packed[:, len(self.rest) :].reshape(len(packed), -1, 1 + self.of_links.shape[1])
        draw, place = np.nonzero(rows[..., 0])
        return _PresentLinks(draw, rows[draw, place, 0].astype(np.int32) - 1, rows[draw, place, 1:])

    def unpack(
        self, packed: Float[np.ndarray, "*draws packed"]
    ) -> Float[np.ndarray, "*draws flat"]:
        """Return the dense form of some draws."""
        rows = packed.reshape(-1, packed.shape[-1])
        flats = np.tile(self.absent, (len(rows), 1))
        flats[:, self.rest] = rows[:, : len(self.rest)]
        links = self.links_in(rows)
        flats[links.draw[:, None], self.of_links[links.link]] = links.values
        return flats.reshape(*packed.shape[:-1], -1)


class _PresentLinks(NamedTuple):
    draw: Int[np.ndarray, " present"]
    link: Int[np.ndarray, " present"]
    values: Float[np.ndarray, "present entry"]


@dataclass(frozen=True)
class PackedDraws:
    """Stands in for an array [chain, draw, flat]. Indexing it gives a dense array of that part."""

    packing: Packing
    packed: Float[np.ndarray, "chain draw packed"]

    def __reduce__(self) -> tuple[type, tuple[Packing, np.ndarray]]:
        return type(self), (self.packing, self.packed)

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the dense array."""
        num_chains, num_draws, _ = self.packed.shape
        return num_chains, num_draws, len(self.packing.absent)

    def __len__(self) -> int:
        return len(self.packed)

    def __array__(self, dtype: type | None = None, copy: bool | None = None) -> np.ndarray:
        return self.packing.unpack(self.packed)

    def __getitem__(
        self, index: tuple[EllipsisType, Entries] | tuple[object, object]
    ) -> np.ndarray:
        """Select some entries, as in `[..., entries]`, or some draws, as in `[chains, draws]`."""
        if index[0] is Ellipsis:
            return self._columns(np.arange(self.shape[2])[index[1]])  # type: ignore[call-overload]
        return self.packing.unpack(self.packed[index])  # type: ignore[index]

    def _chains(self) -> Iterator[_PresentLinks]:
        return map(self.packing.links_in, self.packed)

    def _columns(self, entries: Int[np.ndarray, " entries"]) -> np.ndarray:
        packing = self.packing
        column = np.full(self.shape[2], len(entries), np.int32)
        column[entries] = np.arange(len(entries))
        columns = np.tile(np.append(packing.absent[entries], 0), (*self.shape[:2], 1))
        columns[..., column[packing.rest]] = self.packed[..., : len(packing.rest)]
        for of_chain, links in zip(columns, self._chains(), strict=True):
            of_chain[links.draw[:, None], column[packing.of_links[links.link]]] = links.values
        return columns[..., :-1]

    @cached_property
    def presence(self) -> Float[np.ndarray, "chain link"]:
        """The share of each chain's draws in which each link is present."""
        size = len(self.packing.of_links)
        return (
            np.stack([np.bincount(x.link, minlength=size) for x in self._chains()]) / self.shape[1]
        )

    def mean_of_power(self, power: int, given_presence: bool = False) -> Float[np.ndarray, " flat"]:
        """Return each entry's moment. A kernel's may be that of the draws which have its link."""
        packing = self.packing
        size, width = packing.of_links.shape
        totals = np.zeros((size, width))
        for links in self._chains():
            for place, values in enumerate(links.values.T):
                totals[:, place] += np.bincount(links.link, values**power, size)
        totals /= self.shape[0] * self.shape[1]
        share = self.presence.mean(axis=0)[:, None]
        of_links = totals + (1 - share) * packing.absent[packing.of_links] ** power
        if given_presence:
            np.divide(totals[:, 1:], share, out=of_links[:, 1:], where=share > 0)
        means = np.empty(self.shape[2])
        means[packing.rest] = np.mean(self.packed[..., : len(packing.rest)] ** power, axis=(0, 1))
        means[packing.of_links] = of_links
        return means


Draws = Float[np.ndarray, "chain draw flat"] | PackedDraws


def draws_at(draws: Draws, positions: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some flat"]:
    """Return the draws at some positions, which count chain after chain."""
    return draws[np.divmod(positions, draws.shape[1])]


def stored(draws: Draws) -> np.ndarray:
    """Return the array that holds some draws."""
    return draws.packed if isinstance(draws, PackedDraws) else draws
