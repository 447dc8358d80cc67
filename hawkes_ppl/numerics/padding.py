"""Array sizes come from a short list, so that similar data share one compilation."""

import numpy as np
from jaxtyping import Int, Shaped

_MOST_WITH_ROOM = 1 << 20  # events × types
_LEAST_WITH_ROOM = 511


def bucket(size: int, smallest: int = 256) -> int:
    """Round up to 4, 5 or 6 times a power of two, and to at least `smallest`."""
    size = max(size, smallest, 4)
    unit = 1 << (size.bit_length() - 3)
    return next(k * unit for k in (4, 5, 6, 8) if k * unit >= size)


def fine_bucket(size: int) -> int:
    """Round up by at most an eighth, for work that takes longer than its compilation."""
    unit = 1 << max(size.bit_length() - 4, 0)
    return -(-size // unit) * unit


def with_room(size: int, num_types: int) -> int:
    """Return the events to pad for, so that data which grow compile once in each doubling.

    It is 0 for data so large that the padding would cost more than the compilations.
    """
    if size * num_types > _MOST_WITH_ROOM:
        return 0
    return (1 << max(size + 1, _LEAST_WITH_ROOM).bit_length()) - 2  # rows that hold no event


def pad(
    values: Shaped[np.ndarray, "size ..."], capacity: int, fill: float = 0, offset: int = 0
) -> Shaped[np.ndarray, "capacity ..."]:
    """Place `values` at `offset` in an array of `capacity` rows that otherwise holds `fill`."""
    padded = np.full((capacity, *values.shape[1:]), fill, values.dtype)
    padded[offset : offset + len(values)] = values
    return padded


def deal(
    members: Int[np.ndarray, " members"],
    counts: Int[np.ndarray, " groups"],
    blocks: int,
    slots: int,
) -> tuple[Int[np.ndarray, "blocks slots"], Int[np.ndarray, " blocks"]]:
    """Pack members, sorted by group, into blocks of one group each, padded with −1.

    It returns the blocks, and the group of each.
    """
    slot_members: np.ndarray = np.full(blocks * slots, -1)
    groups = np.zeros(blocks, np.int32)
    block = 0
    for group, group_members in enumerate(np.split(members, np.cumsum(counts)[:-1])):
        slot_members[block * slots : block * slots + len(group_members)] = group_members
        groups[block:] = group
        block += -(-len(group_members) // slots)
    return slot_members.reshape(blocks, slots), groups
