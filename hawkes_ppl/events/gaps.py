"""The stretches in which a type was not observed."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkes_ppl.errors import listing
from hawkes_ppl.events.clock import Clock
from hawkes_ppl.events.labels import Labels


class Gaps(NamedTuple):
    """Open intervals, sorted by type and time. Those of one type do not overlap."""

    type: Int[np.ndarray, " gaps"]
    low: Float[np.ndarray, " gaps"]
    high: Float[np.ndarray, " gaps"]

    @classmethod
    def merged(cls, rows: list[Any], start: float = -np.inf, end: float = np.inf) -> "Gaps":
        """From any rows (type, from, to), cut to a window. Gaps that only touch stay apart."""
        kept: list[list[Any]] = []
        for kind, low, high in sorted((k, max(a, start), min(b, end)) for k, a, b in rows):
            if high <= low:
                continue
            if kept and kept[-1][0] == kind and low < kept[-1][2]:
                kept[-1][2] = max(kept[-1][2], high)
            else:
                kept.append([kind, low, high])
        kinds, lows, highs = np.array(kept, float).reshape(-1, 3).T
        return cls(kinds.astype(np.int64), lows, highs)

    def rows(self) -> list[tuple[int, float, float]]:
        """As plain numbers."""
        return list(zip(*(column.tolist() for column in self), strict=True))

    def cover(self, types: Any, times: Any) -> Bool[np.ndarray, "*events"]:
        """Whether each time lies inside a gap of its type."""
        # NumPy orders complex numbers by the real part first.
        last = np.searchsorted(self.type + 1j * self.low, types + 1j * times) - 1
        return (np.append(self.type, -1)[last] == types) & (times < np.append(self.high, 0)[last])


NO_GAPS = Gaps.merged([])


def parse_gaps(gaps: Any, labels: Labels, clock: Clock) -> Gaps:
    """A user's `{label: [(from, to), ...]}`, or one list for all types."""
    by_label = gaps if isinstance(gaps, Mapping) else dict.fromkeys(labels, gaps)
    spelled = {str(label): kind for kind, label in enumerate(labels)}  # JSON has only text keys
    known: dict[Any, int] = {**spelled, **{label: kind for kind, label in enumerate(labels)}}
    rows = []
    for label, pairs in by_label.items():
        if label not in known:
            raise ValueError(
                f"There is a gap for {label!r}, which is not among the labels {listing(labels)}. "
                "Correct it, or name a type that never occurs with labels=."
            )
        for pair in _pairs(pairs, label):
            low, high = (
                side if isinstance(side, float) and np.isinf(side) else clock.number(side, "gap")
                for side in pair
            )
            if high < low:
                raise ValueError(
                    f"A gap of {label!r} ends at {pair[1]}, before it starts at {pair[0]}. "
                    "Write it as (from, to)."
                )
            rows.append((known[label], low, high))
    return Gaps.merged(rows)


def _pairs(pairs: Any, label: Hashable) -> list[tuple[Any, ...]]:
    try:
        found = [() if isinstance(pair, str) else tuple(pair) for pair in pairs]
    except TypeError:
        found = [()]
    if any(len(pair) != 2 for pair in found):
        raise ValueError(f"The gaps of {label!r} must be a list of (from, to), not {pairs!r}.")
    return found


def refuse_covered(gaps: Gaps, types: Any, times: Any, labels: Labels, clock: Clock) -> None:
    """Refuse events that were seen while their type was not observed."""
    if len(gaps.type) and len(inside := np.flatnonzero(gaps.cover(types, times))):
        raise ValueError(
            f"{len(inside)} observed {'event lies' if len(inside) == 1 else 'events lie'} inside "
            f"a gap of the same type (the first is {labels[types[inside[0]]]!r} at "
            f"{clock.show(times[inside[0]])}). Shorten the gap, or drop them with .hide(gaps)."
        )
