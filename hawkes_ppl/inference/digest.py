"""A short text that changes whenever some arrays or texts do."""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from hawkes_ppl.events.rows import Repeated, rows_of_events

_MOST_EXPANDED = 1_000_000_000  # no fit has more events one by one
_EVENTS_AT_ONCE = 100_000


def digest(*parts: Any) -> str:
    """Return the SHA-256 of the leaves of some pytrees. Files hold it, so it never changes."""
    hashed = hashlib.sha256()
    for part in jax.tree.leaves(parts):
        for piece in _pieces(part):
            hashed.update(piece)
    return hashed.hexdigest()


def _as_bytes(values: Any) -> bytes:
    numbers = np.asarray(values, float)
    return np.where(np.isnan(numbers), np.nan, numbers).tobytes()


def _pieces(leaf: Any) -> Iterator[bytes]:
    if isinstance(leaf, str):
        yield leaf.encode()
    elif isinstance(leaf, Repeated):
        yield from _repeated_pieces(leaf)
    else:
        yield str(np.shape(leaf)).encode()
        yield _as_bytes(leaf)


def _repeated_pieces(column: Repeated) -> Iterator[bytes]:
    """Yield the bytes of the expanded column, a few at a time; beyond any fit's, of the rows."""
    if column.multiplicity is None:
        yield from _pieces(column.values)
        return
    num_events = int(column.multiplicity.sum())
    if num_events > _MOST_EXPANDED:
        yield from _pieces(column.values)
        yield from _pieces(column.multiplicity)
        return
    yield str((num_events, *column.values.shape[1:])).encode()
    for first in range(0, num_events, _EVENTS_AT_ONCE):
        positions = np.arange(first, min(first + _EVENTS_AT_ONCE, num_events))
        yield _as_bytes(column.values[rows_of_events(positions, column.multiplicity)])
