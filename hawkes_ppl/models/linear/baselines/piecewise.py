"""`Piecewise`: a baseline with a rate for each piece of time."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from hawkes_ppl.errors import check_count
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.events.parse import parse_times
from hawkes_ppl.models.linear.baselines.base import Baseline, Intervals, StepBaseline, sorted_times


@dataclass(frozen=True, eq=False)
class Piecewise(StepBaseline):
    """A rate for each piece of time: `baseline[target, piece]`.

    The first and the last piece are unbounded, so a forecast keeps the last rate.

    Args:
        breaks: The times at which the rate changes, or a number of equal pieces into which a fit
            divides its window.

    >>> model = hp.Hawkes(baseline=Piecewise([5.0]))
    >>> params = {"baseline": [[1.0, 3.0]], "branching": 0.0, "decay": 1.0}
    >>> hp.log_likelihood(model, params, hp.Events([1], start=0, end=10))
    -20.0
    """

    breaks: Any

    def __post_init__(self) -> None:
        if isinstance(self.breaks, numbers.Real):
            checked: int | tuple[Any, ...] = check_count("The number of pieces", self.breaks)
        else:
            checked = tuple(sorted_times(self.breaks, "breaks").tolist())
        object.__setattr__(self, "breaks", checked)

    def _bind(self, sequences: Sequences) -> Baseline:
        if not isinstance(self.breaks, int):
            return self
        clock = sequences.items[0]._clock
        ends = [
            clock.numbers(events.calendar([events.start, events.end]), "start")
            for events in sequences
        ]
        inner = np.linspace(np.min(ends), np.max(ends), self.breaks + 1)[1:-1]
        return Piecewise(clock.calendar(np.unique(inner)))

    def _break_times(self) -> tuple[Any, ...]:
        if isinstance(self.breaks, int):
            raise ValueError(
                f"Piecewise({self.breaks}) gets its breaks from a fit. List the times of the "
                "breaks, or use fit.model, which has them."
            )
        return self.breaks

    def _labels(self) -> Labels:
        shown = [
            f"{time:.10g}" if isinstance(time, float) else str(time) for time in self._break_times()
        ]
        return (f"before {shown[0]}", *(f"from {time}" for time in shown)) if shown else ("always",)

    def _borders(self, events: Events, low: float, high: float) -> Intervals:
        breaks = events._clock.numbers(parse_times(self._break_times()), "breaks")
        return Intervals(np.append(-np.inf, breaks), np.arange(len(breaks) + 1))

    def __repr__(self) -> str:
        count = self.breaks if isinstance(self.breaks, int) else len(self.breaks) + 1
        return f"Piecewise({count} pieces)"
