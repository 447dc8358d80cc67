"""The basis functions summed over the recent events.

Beta densities have no recursion, so a scan goes back through the events of each type until all
of them are out of reach. A time is a span, which runs from one event to the next, and an offset
in it: differences of times are taken in NumPy, in float64.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.process import event_table
from hawkes_ppl.models.switching.basis import BetaBasis
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.event_index import SortedEvents
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.padding import bucket, pad


class Past(NamedTuple):
    """Events sorted by type and time, and the last one of each type before each span."""

    gap: Float[Any, " rows"]  # back to the row before; ∞ if that is of another type or sequence
    row: Int[Any, "source spans"]  # the last at or before the span's beginning
    lag: Float[Any, "source spans"]  # since then; ∞ if there is none


class Spans:
    """The intervals that begin at each sequence's origin and at each event, in order, in NumPy."""

    def __init__(self, sequences: Sequences, reach: float) -> None:
        self.sequences = sequences
        opening = np.searchsorted(sequences.sequence, np.arange(len(sequences)))
        origins = sequences.origins
        self.sequence = np.insert(sequences.sequence, opening, np.arange(len(sequences)))
        self.begin = np.insert(sequences.times, opening, origins)
        self.state = np.insert(sequences.states, opening, sequences.initial_states)
        self.before = np.insert(np.arange(len(sequences.times)) + 1, opening, opening)
        self.first = opening + np.arange(len(sequences))
        closing = np.append(opening[1:], len(sequences.times))
        high = np.insert(sequences.times, closing, sequences.ends) - self.begin
        # Offsets: a span enters the likelihood from `low` on, and is quiet from `middle` on.
        self.low = np.clip(sequences.starts[self.sequence] - self.begin, 0, high)
        self.middle = np.clip(reach, self.low, high)
        self.middle[self.first] = self.low[self.first]
        self.quiet = high - self.middle

    def locate(
        self, sequence: Int[np.ndarray, " times"] | int, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the span and the offset of the left limit at each time."""
        # NumPy orders complex numbers by the real part first.
        span = np.searchsorted(self.sequence + 1j * self.begin, sequence + 1j * times) - 1
        span = np.maximum(span, self.first[sequence])
        return span, times - self.begin[span]

    def past(self) -> Past:
        """Return the arrays that `features` needs."""
        index = SortedEvents(event_table(self.sequences))
        sources = index.sources()
        capacity = self.capacity
        by_source = [
            index.last_rows(source, self.before, self.begin, self.sequence)
            for source in range(len(self.sequences.labels))
        ]
        row, lag = (
            np.stack([pad(x, capacity) for x in part]) for part in zip(*by_source, strict=True)
        )
        gap = np.where(sources.continues, sources.gap, np.inf)
        return Past(gap, row, np.where(row > 0, lag, np.inf))

    @property
    def capacity(self) -> int:
        """The number of spans with their padding."""
        return bucket(max(len(self.begin), self.sequences._min_events + len(self.sequences)))


class _Scan(NamedTuple):
    """A pass back through each source's events, for many times at once."""

    row: Int[Array, "source times"]
    lag: Float[Array, "source times"]
    sums: list[Float[Array, "source times"]]  # of each basis function so far


def features(
    basis: BetaBasis, past: Past, span: Int[Array, " times"], offset: Float[Array, " times"]
) -> Float[Array, "features times"]:
    """Return a row of ones, then Σ basis(lag) over earlier events for each source and function."""

    def step_back(scan: _Scan) -> _Scan:
        values = basis._evaluate(scan.lag)
        return _Scan(
            row=jnp.maximum(scan.row - 1, 0),
            lag=scan.lag + take(past.gap, scan.row),
            sums=[total + value for total, value in zip(scan.sums, values, strict=True)],
        )

    row = take(past.row, slice(None), span)
    lag = take(past.lag, slice(None), span) + offset
    start = _Scan(row, lag, [jnp.zeros_like(lag)] * len(basis))
    sums = lax.while_loop(lambda scan: scan.lag.min() <= basis._reach, step_back, start).sums
    return jnp.vstack([jnp.ones_like(lag[:1]), jnp.stack(sums, axis=1).reshape(-1, len(span))])


@persistent_jit(static_argnums=0)
def tabulate(
    basis: BetaBasis, past: Past, span: Int[Array, "blocks slots"], offset: Array
) -> Float[Array, "blocks features slots"]:
    """Return the `features` of blocks of neighbouring times. An offset of ∞ has no past."""
    return lax.map(lambda block: features(basis, past, *block), (span, offset))
