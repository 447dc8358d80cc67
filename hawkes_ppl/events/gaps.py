"""The intervals in which a type was not observed."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkes_ppl.errors import listing
from hawkes_ppl.events.clock import Clock
from hawkes_ppl.events.labels import Labels

Row = tuple[int, float, float]  # a gap's type, and the times from and to which it lasts


class Gaps(NamedTuple):
    """Open intervals, sorted by type and time. Those of one type do not overlap."""

    type: Int[np.ndarray, " gaps"]
    low: Float[np.ndarray, " gaps"]
    high: Float[np.ndarray, " gaps"]

    @classmethod
    def merged(cls, rows: list[Row], start: float = -np.inf, end: float = np.inf) -> "Gaps":
        """Merge rows (type, from, to), cut to a window. Gaps that only touch stay apart."""
        clipped = [(kind, max(low, start), min(high, end)) for kind, low, high in rows]
        kept: list[Row] = []
        for kind, low, high in sorted(clipped):
            if high <= low:
                continue
            if kept:
                last_kind, last_low, last_high = kept[-1]
                if kind == last_kind and low < last_high:
                    kept[-1] = (kind, last_low, max(last_high, high))
                    continue
            kept.append((kind, low, high))
        kinds, lows, highs = np.array(kept, float).reshape(-1, 3).T
        return cls(kinds.astype(np.int64), lows, highs)

    def rows(self) -> list[Row]:
        """Return the gaps as rows (type, from, to) of plain numbers."""
        return list(zip(*(column.tolist() for column in self), strict=True))

    def cover(self, types: Any, times: Any) -> Bool[np.ndarray, "*events"]:
        """Return whether each time lies inside a gap of its type."""
        # NumPy orders complex numbers by the real part first.
        last = np.searchsorted(self.type + 1j * self.low, types + 1j * times) - 1
        has_type = np.append(self.type, np.int64(-1))[last] == types
        return has_type & (times < np.append(self.high, 0)[last])


NO_GAPS = Gaps.merged([])


Blackouts = tuple[tuple[float, float], ...]  # gaps of all types, those of later labels too


def parse_gaps(gaps: Any, labels: Labels, clock: Clock) -> tuple[Gaps, Blackouts]:
    """Parse a user's `{label: [(from, to), ...]}`, or one list for all types."""
    if not isinstance(gaps, Mapping):
        blackouts = _numbers(gaps, "all types", clock)
        return Gaps.merged(for_types(blackouts, range(len(labels)))), blackouts
    known: dict[Any, int] = {str(label): kind for kind, label in enumerate(labels)}  # as from JSON
    known |= {label: kind for kind, label in enumerate(labels)}
    unknown = [label for label in gaps if label not in known]
    if unknown:
        raise ValueError(
            f"There is a gap for {listing(unknown)}, which is not among the labels "
            f"{listing(labels)}. Correct it, or name a type that never occurs with labels=."
        )
    rows = []
    for label, pairs in gaps.items():
        rows += for_types(_numbers(pairs, repr(label), clock), [known[label]])
    return Gaps.merged(rows), ()


def for_types(intervals: Blackouts, types: Iterable[int]) -> list[Row]:
    """Return a row for each type in each interval."""
    return [(kind, *interval) for kind in types for interval in intervals]


def _numbers(pairs: Any, owner: str, clock: Clock) -> Blackouts:
    """Convert a user's list of (from, to) to model times. `owner` names the type in errors."""
    try:
        tuples = [() if isinstance(pair, str) else tuple(pair) for pair in pairs]
    except TypeError:
        tuples = [()]
    intervals = []
    for pair in tuples:
        if len(pair) != 2:
            raise ValueError(f"The gaps of {owner} must be a list of (from, to), not {pairs!r}.")
        low, high = (
            time if isinstance(time, float) and np.isinf(time) else clock.number(time, "gap")
            for time in pair
        )
        if high < low:
            raise ValueError(
                f"A gap of {owner} ends at {pair[1]}, before it starts at {pair[0]}. "
                "Write it as (from, to)."
            )
        intervals.append((float(low), float(high)))
    return tuple(intervals)


def refuse_covered(
    gaps: Gaps,
    types: Int[np.ndarray, " events"],
    times: Float[np.ndarray, " events"],
    labels: Labels,
    clock: Clock,
) -> None:
    """Refuse events that were seen while their type was not observed."""
    if not len(gaps.type):
        return
    inside = np.flatnonzero(gaps.cover(types, times))
    if len(inside):
        raise ValueError(
            f"{len(inside)} observed {'event lies' if len(inside) == 1 else 'events lie'} inside "
            f"a gap of the same type (the first is {labels[types[inside[0]]]!r} at "
            f"{clock.show(times[inside[0]])}). Shorten the gap, or drop them with .hide(gaps)."
        )
