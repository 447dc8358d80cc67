"""`Baseline`, and the constant one. A baseline divides time into cells, each with one rate."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Float, Int

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.events.parse import parse_times
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities.analyses import NO_COVARIATES
from hawkes_ppl.models.gibbs_blocks import Block, ConjugateBlock, Latent
from hawkes_ppl.models.linear.default_priors import baseline_prior
from hawkes_ppl.models.linear.part import Priors, Support
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.particle_filters import Steps, steps_of
from hawkes_ppl.numerics.event_index import CellLengths, Cells

AnyModel = TypeVar("AnyModel", bound=Model)


class Intervals(NamedTuple):
    """Intervals with a constant baseline. A time on a border belongs to the later one."""

    begins: Float[np.ndarray, " intervals"]
    cell: Int[np.ndarray, " intervals"]

    def cell_at(self, times: Float[np.ndarray, " times"]) -> Int[np.ndarray, " times"]:
        """Return the cell of each time."""
        return self.cell[np.maximum(np.searchsorted(self.begins, times, side="right") - 1, 0)]


class StepFunction(NamedTuple):
    """The baselines through one window, under one or more sets of parameters."""

    borders: Float[np.ndarray, " intervals+1"]
    rates: Float[np.ndarray, "... target intervals"]

    def integrals(self) -> Float[np.ndarray, "... target intervals+1"]:
        """Integrate the rates from the window's start to each border."""
        parts = self.rates * np.diff(self.borders)
        return np.concatenate([0 * parts[..., :1], np.cumsum(parts, axis=-1)], axis=-1)

    def locate(self, times: np.ndarray) -> np.ndarray:
        """Return the interval of each time."""
        return np.searchsorted(self.borders[1:-1], times, side="right")

    def until(self, times: np.ndarray, types: np.ndarray) -> Float[np.ndarray, " times"]:
        """Integrate each type's rate from the window's start to its time."""
        at = self.locate(times)
        return self.integrals()[types, at] + self.rates[types, at] * (times - self.borders[at])

    def at(self, times: np.ndarray) -> Float[np.ndarray, "times target"]:
        """Return the rates at some times, under one set of parameters."""
        return self.rates[:, self.locate(times)].T


def cell_rates(params: Params, covariates: Any, xp: ModuleType = jnp) -> Float[Any, "target *cell"]:
    """Return the baseline in each cell."""
    if covariates is None:
        return params["baseline"]
    return params["baseline"][..., None] * xp.exp(params["coefficients"] @ covariates.T)


def _baseline_statistics(params: Params, latent: Latent, data: Any) -> tuple[Array, Array]:
    """Return the statistics of the conditional Gamma(a + immigrants, b + duration)."""
    durations, _ = data.cells
    return latent["immigrants"], durations


class Baseline(ABC):
    """How the background rate of a linear model varies with time.

    The defaults are those of a rate for each target, `baseline[target]`.
    """

    _support: ClassVar[Support | None] = None
    _learned_priors: ClassVar[tuple[str, ...]] = ()  # the parameters whose priors a fit chooses

    @abstractmethod
    def _borders(self, events: Events, low: float, high: float) -> Intervals:
        """Return intervals in the events' own numbers, from `low` or before to `high` or after."""

    @abstractmethod
    def _num_cells(self) -> int:
        """Return the number of cells."""

    @abstractmethod
    def _rates_in(self, params: Params, cell: Int[np.ndarray, " cells"]) -> np.ndarray:
        """Return the rates in some cells, [..., target, cells]."""

    def _bind(self, sequences: Sequences) -> "Baseline":
        """Return the baseline with whatever it leaves to the fitted data filled in."""
        return self

    def _extended(self, sequences: Sequences) -> "Baseline":
        """Return a fitted baseline for events that go on later."""
        return self

    def _axis_labels(self) -> dict[str, Labels]:
        return {}

    def _with_trend(self) -> str:
        """Say how to allow for a trend that this baseline misses."""
        return "Fit it with baseline=hp.Smooth() (on the command line, --smooth)."

    def _covariates(self) -> Float[np.ndarray, "cell covariate"] | None:
        return None

    def _continued(self, covariates: Any, end: Any) -> "Baseline":
        raise ValueError(NO_COVARIATES)

    def _parameters(self, size: int) -> dict[str, Parameter]:
        return {"baseline": Parameter(("target",), (size,), "nonnegative")}

    def _default_priors(self, sequences: Sequences) -> Priors:
        return {"baseline": baseline_prior(sequences)}

    def _initial_values(self, rates: Float[np.ndarray, " target"]) -> Params:
        return {"baseline": rates}

    def _gibbs_blocks(self) -> tuple[Block, ...]:
        """Return the blocks, which read `latent["immigrants"]` and `data.cells`."""
        return (ConjugateBlock("baseline", _baseline_statistics),)

    def _intervals(self, events: Events, low: float, high: float) -> Intervals:
        """Return the intervals from `low` to `high`."""
        begins, cell = self._borders(events, low, high)
        first, stop = np.searchsorted(begins, [low, high], side="right")
        return Intervals(np.append(low, begins[first:stop]), cell[first - 1 : stop])

    def _step_function(self, params: Params, events: Events, *span: float) -> StepFunction:
        """Return the baselines between two times; by default through the events' window."""
        low, high = span or (events.start, events.end)
        begins, cell = self._intervals(events, low, high)
        return StepFunction(np.append(begins, high), self._rates_in(params, cell))

    def _simulated_steps(
        self, params: Params, window: Events, rng: np.random.Generator
    ) -> StepFunction:
        """Return the baselines through a window, with a draw of what the parameters leave open."""
        return self._step_function(params, window)

    def _cells(self, sequences: Sequences) -> Cells | None:
        """Return each event's cell and each cell's length. A history needs none."""
        cells = []
        spans = []
        at_starts = []
        for index, (events, whole) in enumerate(zip(sequences, sequences.wholes, strict=True)):
            intervals = self._intervals(events, events.start, events.end)
            used, place = np.unique(intervals.cell, return_inverse=True)
            lengths = np.bincount(place, np.diff(intervals.begins, append=events.end))
            spans.append(CellLengths(np.full(len(used), index), used, lengths))
            cells.append(intervals.cell_at(whole.times))
            at_starts.append(intervals.cell[0])
        joined = CellLengths(*map(np.concatenate, zip(*spans, strict=True)))
        return Cells(
            np.concatenate(cells),
            joined,
            self._num_cells(),
            self._covariates(),
            np.array(at_starts),
        )

    def _unobserved(self, sequences: Sequences) -> Params:
        """Mark the entries whose times lie outside all windows, such as a market's nights."""
        return {}

    def _check(self, sequences: Sequences) -> None:
        """Refuse data that the baseline cannot be fitted to."""
        self._cells(sequences._by_row)

    def _integrals(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        """Integrate each event's type's baseline from the start up to the event."""
        parts = (
            self._step_function(params, events).until(events.times, events.types)
            for events in sequences
        )
        return np.concatenate(list(parts))

    def _filter_steps(
        self, params: Params, sequences: Sequences, cuts: Sequence[Any] = ()
    ) -> tuple[Steps, Float[np.ndarray, "steps target"], list[np.ndarray]]:
        """Return `steps_of` with cuts at the baseline's borders too, and the rates in each step."""
        functions = [self._step_function(params, whole) for whole in sequences.wholes]
        pairs = itertools.zip_longest(functions, cuts, fillvalue=())
        all_cuts = [np.append(function.borders[1:-1], more) for function, more in pairs]  # type: ignore[union-attr]
        steps, middles = steps_of(sequences, all_cuts)
        return steps, np.vstack(list(map(StepFunction.at, functions, middles))), middles


class Constant(Baseline):
    """One rate for each target. It has no cells, which spares the likelihood a gather."""

    def _borders(self, events: Events, low: float, high: float) -> Intervals:
        return Intervals(np.array([-np.inf]), np.array([0]))

    def _num_cells(self) -> int:
        return 1

    def _rates_in(self, params: Params, cell: Int[np.ndarray, " cells"]) -> np.ndarray:
        return params["baseline"][..., None]

    def _cells(self, sequences: Sequences) -> None:
        return None

    def _integrals(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        elapsed = sequences.times - sequences.starts[sequences.sequence]
        return params["baseline"][sequences.types] * elapsed


class HeldBefore(Baseline):
    """Another baseline, which before a window stands where it does at that window's start."""

    def __init__(self, baseline: Baseline, window: Events) -> None:
        self._baseline = baseline
        self._window = window

    def _borders(self, events: Events, low: float, high: float) -> Intervals:
        begins, cell = self._baseline._intervals(self._window, self._window.start, high)
        return Intervals(np.append(-np.inf, begins[1:]), cell)

    def _num_cells(self) -> int:
        return self._baseline._num_cells()

    def _rates_in(self, params: Params, cell: Int[np.ndarray, " cells"]) -> np.ndarray:
        return self._baseline._rates_in(params, cell)

    def _covariates(self) -> Float[np.ndarray, "cell covariate"] | None:
        return self._baseline._covariates()


class StepBaseline(Baseline):
    """A rate for each target and each piece of time, `baseline[target, piece]`."""

    _support = Support("piecewise or periodic baseline", "baseline")

    @abstractmethod
    def _labels(self) -> Labels:
        """Return the names of the pieces."""

    def _num_cells(self) -> int:
        return len(self._labels())

    def _rates_in(self, params: Params, cell: Int[np.ndarray, " cells"]) -> np.ndarray:
        return params["baseline"][..., cell]

    def _axis_labels(self) -> dict[str, Labels]:
        return {"piece": self._labels()}

    def _parameters(self, size: int) -> dict[str, Parameter]:
        shape = (size, self._num_cells())
        return {"baseline": Parameter(("target", "piece"), shape, "nonnegative")}

    def _default_priors(self, sequences: Sequences) -> Priors:
        rates = np.outer(baseline_prior(sequences).rate, np.ones(self._num_cells()))
        return {"baseline": dist.Gamma(1.0, rates)}

    def _initial_values(self, rates: Float[np.ndarray, " target"]) -> Params:
        return {"baseline": rates[:, None]}

    def _unobserved(self, sequences: Sequences) -> Params:
        cells = self._cells(sequences._by_row)
        assert cells is not None
        return {"baseline": cells.lengths[: self._num_cells()] == 0}

    def _check(self, sequences: Sequences) -> None:
        """Refuse a piece that holds an event and no time, whose estimate would be infinite."""
        rows = sequences._by_row
        cells = self._cells(rows)
        assert cells is not None
        empty = cells.of_event[rows.scored & (cells.lengths[cells.of_event] == 0)]
        if len(empty):
            raise ValueError(
                f"An event falls in the piece {self._labels()[empty[0]]!r} just as the window "
                "ends, and no time does. Pass a later end, or use fewer pieces."
            )


def as_baseline(baseline: Any, parameter: str = "baseline") -> Baseline:
    """Return the baseline that a user gave. None stands for the constant one."""
    if not isinstance(baseline, Baseline | None):
        raise TypeError(
            "baseline must be hp.Smooth, hp.Piecewise, hp.Periodic or hp.LogLinear, not "
            f"{baseline!r}. To give the baseline a value, pass fixed={{{parameter!r}: ...}}."
        )
    return baseline or Constant()


def sorted_times(times: Any, name: str) -> pd.Index:
    """Parse times that must increase strictly."""
    parsed = parse_times(times, name)
    if not (parsed.is_monotonic_increasing and parsed.is_unique):
        raise ValueError(f"{name} must increase strictly. Sort them, and drop repeats.")
    return parsed


def with_longer_trend(model: AnyModel, baseline: Baseline, sequences: Sequences) -> AnyModel:
    """Return a model whose `baseline` covers later events, unless the user laid out its terms."""
    settings = (model.priors, model.fixed, model.tied)
    if any("coefficients" in (setting or {}) for setting in settings):
        return model
    longer = baseline._extended(sequences)
    return model if longer is baseline else replace(model, baseline=longer)  # type: ignore[call-arg]
