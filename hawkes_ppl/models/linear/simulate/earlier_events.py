"""The children of the unrecorded events before a stationary process's record begins."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hawkes_ppl.events import Events
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.linear.simulate.history import Children, History, Poisson

_NUM_INTERVALS = 24  # which double in length, and on each of which the rate has one bound


class WithEarlierEvents(NamedTuple):
    """A recorded history, and before it events that came at their stationary rates.

    At the age a of the record, those add flows[m, i]·survival[m, i](a − latency) to target m.
    """

    recorded: History
    process: LinearProcess  # whose arrays have a leading axis of paths
    flows: Float[np.ndarray, "path target source"]  # branching × the source's rate
    age: float  # of the record, as the window starts
    latency: float

    def children(self, window: Events, poisson: Poisson, rng: np.random.Generator) -> Children:
        """Draw the numbers of children, and their times since the start."""
        counts, times, *_ = self.recorded.children(window, poisson, rng)
        earlier_counts, earlier_times = self._earlier_children(window, poisson, rng)
        places = np.repeat(np.cumsum(counts), earlier_counts.ravel())
        return counts + earlier_counts, np.insert(times, places, earlier_times)

    def _earlier_children(
        self, window: Events, poisson: Poisson, rng: np.random.Generator
    ) -> Children:
        """Propose at the rate with which each interval begins, and thin: a survival only falls."""
        kernel = self.process.kernel
        shares = np.append(0, 2.0 ** np.arange(1 - _NUM_INTERVALS, 1))
        borders = (window.end - window.start) * shares
        widths = np.diff(borders)
        by_interval = {name: value[..., None] for name, value in self.process.kernel_params.items()}
        log_bounds = kernel.log_survival(by_interval, self._lags(borders[:-1]), np)
        counts = poisson(self.flows[..., None] * np.exp(log_bounds) * widths)
        cell = np.repeat(np.arange(counts.size), counts.ravel())
        path, target, source, interval = np.unravel_index(cell, counts.shape)
        times = borders[interval] + widths[interval] * rng.random(len(cell))
        by_child = {
            name: np.broadcast_to(value, self.flows.shape)[path, target, source]
            for name, value in self.process.kernel_params.items()
        }
        log_bound = np.broadcast_to(log_bounds, counts.shape)[path, target, source, interval]
        log_survival = kernel.log_survival(by_child, self._lags(times), np)
        is_kept = rng.random(len(cell)) < np.exp(log_survival - log_bound)
        kept_counts = np.zeros(counts.shape[:2], np.int64)
        np.add.at(kept_counts, (path, target), is_kept)
        return kept_counts, times[is_kept]

    def _lags(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        """Return the least lag of a child at some times since the window's start."""
        return np.maximum(self.age + times - self.latency, 0)
