"""`Smooth`: a baseline that follows a trend, whose smoothness is learned."""

import dataclasses
import numbers
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from numpy.random import Generator

from hawkes_ppl.errors import check_count
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.clock import Clock
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.events.parse import parse_times
from hawkes_ppl.models.linear.baselines.base import Baseline, Intervals, StepFunction
from hawkes_ppl.models.linear.baselines.periodic import Periodic
from hawkes_ppl.models.linear.baselines.regression import RegressionBaseline
from hawkes_ppl.models.linear.baselines.smoothness import Smoothness, basis, continued, learn
from hawkes_ppl.models.linear.part import Priors
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.timeline import Timeline, on_one_clock
from hawkes_ppl.numerics.padding import bucket

_CELLS_PER_TERM = 4
_LEAST_CELLS = 64
_ROOM = 1.25  # the span after an update, over that of the events
_SEASON_SPREAD = 1.5  # the prior standard deviation of a piece's log-rate
_MOST_CELLS_AHEAD = 1000
_UNBOUND = (
    "Smooth() gets its cosines from a fit. Use fit.model, or give it a length, an amplitude, terms "
    "and a span."
)


@dataclass(frozen=True, eq=False)
class Smooth(RegressionBaseline):
    """The rate `baseline[target]·exp(trend[target](t))`, where the trend is a Gaussian process.

    The trend is a sum of cosines over the fitted windows, with the weights `coefficients[target]`.
    Outside those windows it keeps its first or its last value, and a forecast lets it wander on
    from there. `fit.baseline()` returns the rate.
    `Smooth() + Periodic(...)` adds a season to the trend, on the scale of logarithms.

    A fit chooses what is left as None, by the marginal likelihood, and `fit.model` then has it.

    As a `modulation`, and in `DiscreteHawkes`, the trend is a random walk of `terms` steps. Each
    takes the time `length` and has the standard deviation `amplitude`; without a length, the
    amplitude is that of all steps together.

    Args:
        length: The trend's correlation length, in the events' unit.
        amplitude: Its prior standard deviation.
        terms: The number of cosines.
        span: The first and the last time that they cover.
        season: The `Periodic` baseline that was added.

    >>> Smooth() + hp.Periodic("week")
    Smooth() + Periodic('week', 7)
    """

    length: float | None = None
    _: KW_ONLY
    amplitude: float | None = None
    terms: int | None = None
    span: tuple[Any, Any] | None = None
    season: Periodic | None = None

    _learned_priors = ("coefficients",)

    def __post_init__(self) -> None:
        for name in ("length", "amplitude"):
            value = getattr(self, name)
            if not (
                value is None or (isinstance(value, numbers.Real) and 0 < float(value) < np.inf)
            ):
                raise ValueError(f"{name} must be a positive number or None, not {value!r}.")
        if self.terms is not None:
            object.__setattr__(self, "terms", check_count("terms", self.terms))
        if self.span is not None:
            ends = parse_times(self.span, "span")
            if len(ends) != 2 or not ends[0] < ends[1]:
                raise ValueError(f"span must be a first time and a later one, not {self.span!r}.")
            object.__setattr__(self, "span", tuple(ends.tolist()))
        if not isinstance(self.season, Periodic | None):
            raise TypeError(f"Only an hp.Periodic baseline adds to Smooth, not {self.season!r}.")

    def __add__(self, season: Periodic) -> "Smooth":
        if self.season is not None:
            raise ValueError(
                "A trend takes one season. For a daily and a weekly one, add Periodic('week', 168)."
            )
        return dataclasses.replace(self, season=season)

    __radd__ = __add__

    def _with_trend(self) -> str:
        return (
            "This trend is too smooth for it. Give Smooth a shorter length, or use hp.Piecewise "
            "with a break at each abrupt change."
        )

    @property
    def _is_bound(self) -> bool:
        return None not in (self.length, self.amplitude, self.terms, self.span)

    def _span_for(self, sequences: Sequences) -> tuple[Clock, float, float]:
        """Return a clock, and on it the ends of the user's span or else of all the windows."""
        if not sequences.duration:
            raise ValueError("The window has no length, and so no trend. Pass start and end.")
        items = [events for events in sequences if events.end > events.start]
        shifts = on_one_clock(items)
        ends = np.array([(events.start, events.end) for events in items]) + shifts[:, None]
        ends = self._ends(items[0]) if self.span else ends
        return items[0]._clock, float(ends.min()), float(ends.max())

    def _bind(self, sequences: Sequences) -> Baseline:
        season = self.season and self.season._bind(sequences)
        if self._is_bound:
            return self if season is self.season else dataclasses.replace(self, season=season)
        clock, low, high = self._span_for(sequences)
        span = self.span or tuple(clock.calendar(np.array([low, high])))
        low, high = clock.numbers(parse_times(span), "span").tolist()
        line = Timeline.of(sequences, _mean_rates(season, sequences) if season else None)
        learned = learn(line, (low, high), self.length and self.length / (high - low))
        return Smooth(
            self.length or learned.length * (high - low),
            amplitude=self.amplitude or learned.amplitude,
            terms=self.terms or learned.terms,
            span=span,
            season=season,
        )

    def _extended(self, sequences: Sequences) -> Baseline:
        """Return the same Gaussian process on a span that holds the events, with room for more."""
        first, last = self._ends(sequences.items[0])
        end = np.max(sequences.ends + on_one_clock(sequences.items))
        clock = sequences.items[0]._clock
        if end <= last + clock.tolerance(last):
            return self
        length = _ROOM * (end - first)
        terms = bucket(int(np.ceil(self._terms * length / (last - first))), 4)
        span = tuple(clock.calendar(np.array([first, first + length])))
        return dataclasses.replace(self, terms=terms, span=span)

    @property
    def _terms(self) -> int:
        if self.terms is None or self.span is None:
            raise ValueError(_UNBOUND)
        return self.terms

    @property
    def _shape(self) -> tuple[int, int]:
        """The numbers of the trend's cells, and of the season's pieces."""
        pieces = self.season._num_cells() if self.season else 1
        return max(_CELLS_PER_TERM * self._terms, _LEAST_CELLS), pieces

    def _labels(self) -> Labels:
        _, pieces = self._shape
        trend = (f"trend {k + 1}" for k in range(self._terms))
        return *trend, *(f"season {k}" for k in range(1, pieces))

    @cached_property
    def _columns(self) -> Float[np.ndarray, "cell covariate"]:
        cells, pieces = self._shape
        trend = basis((np.arange(cells) + 0.5) / cells, self._terms)
        season = basis((np.arange(pieces) + 0.5) / pieces, pieces - 1)
        return np.hstack([np.repeat(trend, pieces, axis=0), np.tile(season, (cells, 1))])

    def _covariates(self) -> Float[np.ndarray, "cell covariate"]:
        return self._columns

    def _ends(self, events: Events) -> Float[np.ndarray, " 2"]:
        return events._clock.numbers(parse_times(self.span), "span")

    def _default_priors(self, sequences: Sequences) -> Priors:
        terms = self._terms
        _, pieces = self._shape
        if self.length is None or self.amplitude is None:
            raise ValueError(_UNBOUND)
        span = np.ptp(self._ends(sequences.items[0]))
        prior = Smoothness(self.length / span, self.amplitude, terms)
        scales = np.append(
            prior.standard_deviations(), [_SEASON_SPREAD / pieces**0.5] * (pieces - 1)
        )
        return super()._default_priors(sequences) | {"coefficients": dist.Normal(0.0, scales)}

    def _borders(self, events: Events, low: float, high: float) -> Intervals:
        cells, pieces = self._shape
        first, last = self._ends(events)
        inner = np.linspace(first, last, cells + 1)[1:-1]
        trend = Intervals(np.append(-np.inf, inner), np.arange(cells))
        if self.season is None:
            return trend
        season = self.season._borders(events, low, high)
        begins = np.union1d(trend.begins, season.begins)
        return Intervals(begins, trend.cell_at(begins) * pieces + season.cell_at(begins))

    def _carried_on(
        self, steps: StepFunction, events: Events, draw: Callable[[np.ndarray], np.ndarray]
    ) -> StepFunction:
        """Multiply the rates after the span by exp(draw(the time since its end, over the span))."""
        first, last = self._ends(events)
        low = steps.borders[0]
        high = steps.borders[-1]
        if high <= last + events._clock.tolerance(last) or np.isinf(high):
            return steps
        cells, _ = self._shape
        start = max(low, last)
        count = np.clip(np.ceil(cells * (high - start) / (last - first)), 1, _MOST_CELLS_AHEAD)
        cuts = np.linspace(start, high, int(count) + 1)
        changes = draw(((cuts[1:] + cuts[:-1]) / 2 - last) / (last - first))
        factors = np.exp(np.insert(changes, 0, 0.0, axis=-1))
        begins = np.union1d(steps.borders[:-1], cuts[:-1])
        rates = steps.rates[..., steps.locate(begins)]
        rates = rates * factors[..., cuts[:-1].searchsorted(begins, "right")]
        return StepFunction(np.append(begins, high), rates)

    def _simulated_steps(self, params: Params, window: Events, rng: Generator) -> StepFunction:
        draw = partial(continued, params["coefficients"][..., : self._terms], rng=rng)
        return self._carried_on(self._step_function(params, window), window, draw)

    def __repr__(self) -> str:
        shown = {"length": self.length, "amplitude": self.amplitude, "terms": self.terms}
        listed = ", ".join(
            f"{name}={value:.3g}" for name, value in shown.items() if value is not None
        )
        return f"Smooth({listed}) + {self.season!r}" if self.season else f"Smooth({listed})"


def _mean_rates(season: Periodic, sequences: Sequences) -> Callable[[Events], StepFunction]:
    """Return the map from a sequence to the step function of each piece's mean rate."""
    rows = sequences._by_row
    cells = season._cells(rows)
    assert cells is not None
    counts = np.full((len(sequences.labels), cells.size), 0.5)
    multiplicity = 1 if sequences._multiplicity is None else sequences._multiplicity
    np.add.at(counts, (rows.types, cells.of_event), rows.scored * multiplicity)
    lengths = np.maximum(cells.lengths, cells.lengths.mean() / 100)
    return partial(season._step_function, {"baseline": counts / lengths})
