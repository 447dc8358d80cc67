"""A modulation at times that a sampler moves, and each event's expected children under it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.baselines.curve import Curve
from hawkes_ppl.models.links import MODULATION
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.arrays import EitherArray
from hawkes_ppl.numerics.indices import count_below, take
from hawkes_ppl.numerics.padding import bucket, pad

_SINGLE_INTERVALS = 6  # after an event, which enter with their own factors
_BLOCK_GROWTH = 1.5  # of the later ones, which enter in blocks with their mean factor


def _block_borders(num_intervals: int) -> Int[np.ndarray, " blocks+1"]:
    offsets = list(range(min(_SINGLE_INTERVALS, num_intervals) + 1))
    while offsets[-1] < num_intervals:
        offsets.append(int(np.ceil(offsets[-1] * _BLOCK_GROWTH)))
    return np.array(offsets, np.int32)


class ModulationIntervals(NamedTuple):
    """Each sequence's intervals, and then its window's end. Times count from its origin."""

    columns: Float[EitherArray, "cell term"]
    low: Float[EitherArray, " borders"]
    length: Float[EitherArray, " borders"]  # 0 for a window's end
    cell: Int[EitherArray, " borders"]
    first: Int[EitherArray, " sequences+1"]

    @classmethod
    def of(cls, curve: Curve, sequences: Sequences) -> "ModulationIntervals":
        """Build the arrays in NumPy."""
        lows = []
        lengths = []
        cells = []
        for events, origin in zip(sequences, sequences.origins, strict=True):
            begins, cell = curve.shape._intervals(events, events.start, events.end)
            borders = np.append(begins, events.end)
            lows.append(borders - origin)
            lengths.append(np.diff(borders, append=events.end))
            cells.append(np.append(cell, cell[-1]))
        first = np.cumsum([0, *map(len, lows)], dtype=np.int32)
        size = bucket(int(first[-1]), 4)
        low, length, cell = (pad(np.concatenate(parts), size) for parts in (lows, lengths, cells))
        return cls(curve.columns, low, length, cell, first)

    def _factors(self, params: Params) -> Float[Array, " borders"]:
        return take(jnp.exp(self.columns @ params.get(MODULATION, jnp.zeros(0))), self.cell)

    def _locate(
        self, sequence: Int[Array, " rows"], time: Float[Array, " rows"]
    ) -> tuple[Int[Array, " rows"], Int[Array, " rows"]]:
        """Return each time's interval, or the nearest in its window, and that window's end."""
        first = take(self.first, sequence)
        end = take(self.first, sequence + 1) - 1
        return count_below(self.low, jnp.nextafter(time, jnp.inf), first + 1, end) - 1, end

    def at(
        self, params: Params, sequence: Int[Array, " rows"], time: Float[Array, " rows"]
    ) -> Float[Array, " rows"]:
        """Return the factor at some times."""
        interval, _ = self._locate(sequence, time)
        return take(self._factors(params), interval)

    def integral(
        self,
        params: Params,
        sequence: Int[Array, " rows"],
        onset: Float[Array, " rows"],
        mass_before: Callable[[Float[Array, "borders 1 rows"]], Array],
    ) -> Float[Array, "#target rows"]:
        """Return ∫ modulation·kernel over the window, for kernels that begin at some times.

        It is exact over the first intervals. Later ones are taken in ever longer blocks, which is
        exact if the kernel or the modulation is flat across each.
        """
        interval, end = self._locate(sequence, onset)
        borders = jnp.minimum(interval + _block_borders(len(self.low))[:, None], end)
        by_interval = self._factors(params) * self.length
        integrals = take(jnp.cumsum(by_interval) - by_interval, borders)
        times = take(self.low, borders)
        lengths = jnp.diff(times, axis=0)
        mean_factors = jnp.diff(integrals, axis=0) / jnp.where(lengths > 0, lengths, 1)
        masses = jnp.diff(mass_before(times[:, None]), axis=0)
        return jnp.sum(mean_factors[:, None] * masses, axis=0)
