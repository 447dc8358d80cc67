"""What comes next: paths that continue a history, each under a draw of the parameters."""

import datetime
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from hawkes_ppl.analysis.forecast_limits import (
    MOST_EVENTS_IN_A_PATH,
    check_bins,
    check_events,
    check_horizon,
)
from hawkes_ppl.analysis.replicas import batches, event_limit, report_explosions
from hawkes_ppl.errors import check_count, check_level
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.bins import Grid
from hawkes_ppl.events.labels import Labels, label_index
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.capabilities.record import Capabilities
from hawkes_ppl.models.parameters import num_draws
from hawkes_ppl.models.paths import BinnedPaths, Paths
from hawkes_ppl.numerics.precision import in_float64

Duration = float | str | datetime.timedelta | np.timedelta64  # a number is in the events' unit

_ALL = "(all)"
_LIMIT_FOR_COUNTS = 50  # times the usual number of events, where paths are simulated as counts
_LIMIT_FOR_OUTBREAKS = 10**12


class _Unset(int):
    """A default that can be told from the same number when it is given."""


USUAL_BINS = _Unset(20)


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The result of `Fit.forecast`. On a graph, an event's type is its source.

    Attributes:
        binned: Each path's number of events in each bin of time.
        waits: The waiting time to each type's first event, in the events' unit; ∞ if none comes.
        exploded: The paths that were stopped at `max_events`. Their counts are lower bounds.
        history: The events that the paths continue.
    """

    binned: Int[np.ndarray, "draw bin type"]
    waits: Float[np.ndarray, "draw type"]
    exploded: Bool[np.ndarray, " draw"]
    history: Events
    _edges: Float[np.ndarray, " bin+1"] = field(kw_only=True)

    @property
    def labels(self) -> Labels:
        """The types, in the order of the arrays' last axis."""
        return self.history.labels

    @property
    def counts(self) -> Int[np.ndarray, "draw type"]:
        """Each path's number of events over the whole horizon."""
        return self.binned.sum(axis=1)

    @property
    def bin_edges(self) -> pd.Index:
        """The borders of the bins, in the form in which the times came."""
        return self.history.calendar(self._edges)

    def _with_total(
        self, values: np.ndarray, combine: Callable[..., np.ndarray] = np.sum
    ) -> tuple[np.ndarray, pd.Index]:
        """Append the column of all types together, if there are several. Return the labels too."""
        if len(self.labels) == 1:
            return values, label_index(self.labels, "type")
        total = combine(values, axis=-1, keepdims=True)
        return np.concatenate([values, total], axis=-1), label_index((*self.labels, _ALL), "type")

    def summary(self, *, level: float = 0.9) -> pd.DataFrame:
        """Summarise the forecast for each type, and for all together.

        The columns are the count, its interval, the probability of at least one event, and the
        median waiting time to the next one, if that lies within the horizon.
        """
        counts, index = self._with_total(self.counts)
        table = pd.DataFrame(describe_counts(counts, level), index)
        return table.assign(median_wait=self.time_to_next([0.5]).iloc[:, 0].array)

    def by_time(self, *, level: float = 0.9, cumulative: bool = False) -> pd.DataFrame:
        """Summarise the count of each type in each bin; `cumulative` counts from the start."""
        counts, types = self._with_total(self.binned.cumsum(axis=1) if cumulative else self.binned)
        index = pd.MultiIndex.from_product([types, self.bin_edges[1:]], names=["type", "until"])
        return pd.DataFrame(describe_counts(counts.mT.reshape(len(counts), -1), level), index)

    def time_to_next(self, quantiles: Any = (0.05, 0.5, 0.95)) -> pd.DataFrame:
        """Return quantiles of the waiting time to each type's next event.

        They are durations if the times were datetimes. One beyond the horizon is missing.
        """
        waits, index = self._with_total(self.waits, np.min)
        times = np.quantile(waits, np.atleast_1d(quantiles), axis=0, method="inverted_cdf")
        times = np.where(np.isfinite(times), times, np.nan)
        clock = self.history._clock
        columns = [clock.durations(row) if clock.is_calendar else row for row in times]
        return pd.DataFrame(dict(zip(np.atleast_1d(quantiles), columns, strict=True)), index)

    def _shown(self, level: float) -> str:
        stopped = f"; {self.exploded.sum():,} exploded" if self.exploded.any() else ""
        start, end = self.bin_edges[[0, -1]]
        table = self.summary(level=level)
        table["median_wait"] = table["median_wait"].map(rounded)
        title = f"{len(self.binned):,} paths from {start} to {end}{stopped}"
        title += f"; intervals hold {level:.0%}"
        return f"{title}\n\n{table.to_string(max_rows=40, float_format='{:.4g}'.format)}"

    def __repr__(self) -> str:
        return self._shown(0.9)


def rounded(wait: Any) -> Any:
    """Round a duration of over a minute to whole seconds."""
    return wait.round("s") if isinstance(wait, pd.Timedelta) and wait.total_seconds() > 60 else wait


def describe_counts(counts: Int[np.ndarray, "draw column"], level: float) -> dict[str, np.ndarray]:
    """Return the columns that summarise counts over the paths."""
    levels = np.insert(check_level(level), 1, 0.5)
    lower, median, upper = np.quantile(counts, levels, axis=0, method="inverted_cdf")
    return {
        "mean": counts.mean(axis=0),
        "median": median,
        "lower": lower,
        "upper": upper,
        "at_least_one": (counts > 0).mean(axis=0),
    }


def length_of(horizon: Any, events: Events, name: str = "horizon") -> float:
    """Convert a positive number or a duration to the events' unit."""
    try:
        if isinstance(horizon, str) and "month" in horizon:
            end = np.array([events.end])
            length = (Grid.of(horizon, events._clock).after(end, events._clock) - end).item()
        elif isinstance(horizon, str | datetime.timedelta | np.timedelta64):
            length = events._clock.number(pd.Timedelta(horizon), name)
        else:
            length = float(horizon) if isinstance(horizon, numbers.Real) else np.nan
    except ValueError as error:
        if "unit=" in str(error):
            raise
        length = np.nan
    if isinstance(horizon, str) and not any(map(str.isalpha, horizon)) and ":" not in horizon:
        length = np.nan  # pandas would read bare digits as nanoseconds
    if not 0 < length < np.inf:
        raise ValueError(
            f"{name} must be a positive length of time, not {horizon!r}. Pass a number in the "
            "events' unit, or a duration such as '7D', '12h' or '30min'."
        )
    return length


def _num_bins(bins: Any, history: Events, length: float) -> float:
    """Return about how many bins `bin_edges` would make."""
    if bins is USUAL_BINS and history._grid:
        end = np.array([history.end])
        return length / (history._grid.after(end, history._clock) - end).item()
    if isinstance(bins, numbers.Real) and not isinstance(bins, np.timedelta64):
        return check_count("bins", bins)
    return np.ceil(length / length_of(bins, history, "bins") * (1 - 1e-12))


def bin_edges(bins: Any, history: Events, length: float) -> Float[np.ndarray, " bin+1"]:
    """Return the bins' borders: by default those of binned data, else by a number or a width."""
    if bins is USUAL_BINS and history._grid:
        grid_edges = history._grid.edges(history.end, history.end + length, history._clock)
        return np.append(history.end, grid_edges[1:])
    count = int(_num_bins(bins, history, length))
    if isinstance(bins, numbers.Real) and not isinstance(bins, np.timedelta64):
        return history.end + np.linspace(0, length, count + 1)
    width = length_of(bins, history, "bins")
    return history.end + np.minimum(np.arange(count + 1) * width, length)


def _bin_paths(paths: Paths, edges: Float[np.ndarray, " bin+1"], num_types: int) -> BinnedPaths:
    """Count each path's events by bin and type, and find the wait for each type's first."""
    num_paths = len(paths.exploded)
    num_bins = len(edges) - 1
    width = edges[1] - edges[0]
    waits = paths.times - edges[0]
    groups = paths.path * num_types + paths.types
    if np.allclose(np.diff(edges), width, atol=0):
        bins = np.minimum((waits / width).astype(np.int64), num_bins - 1)
    else:
        bins = edges[1:-1].searchsorted(paths.times, "right")
    counts = np.bincount(groups * num_bins + bins, minlength=num_paths * num_types * num_bins)
    first_waits = np.full(num_paths * num_types, np.inf)
    np.minimum.at(first_waits, groups, waits)
    return BinnedPaths(
        binned=counts.reshape(num_paths, num_types, -1).mT,
        waits=first_waits.reshape(-1, num_types),
        exploded=paths.exploded,
    )


@in_float64
def forecast(
    model: Model,
    draws: Params,
    history: Events,
    horizon: Any,
    bins: Any,
    max_events: int | None,
    rng: np.random.Generator,
    kept: list[Paths] | None = None,
    **options: object,
) -> Forecast:
    """Simulate one continuation of the history for each draw.

    The paths join any list `kept`. The options are those of the model's simulator.
    """
    length = length_of(horizon, history)
    num_types = len(history.labels)
    whole = history._with_history()
    usual_events = len(whole) * length / ((whole.end - whole.start) or np.inf)
    if model._is_cascade:  # which ends by itself, however long the horizon
        usual_events = min(usual_events, MOST_EVENTS_IN_A_PATH)
    limit = event_limit(max_events, usual_events)
    capabilities = model._capabilities(Sequences(whole)) if whole._grid else Capabilities()
    count_paths = capabilities.count_paths
    if not (count_paths or model._is_cascade):
        check_events(min(usual_events, limit), num_draws(draws), kept is not None)
    if count_paths:
        check_horizon(_num_bins(USUAL_BINS, history, length), usual_events)
    check_bins(_num_bins(bins, history, length), num_draws(draws), num_types, usual_events)
    edges = bin_edges(bins, history, length)
    if edges[1] == edges[0]:
        raise ValueError(f"horizon={horizon!r} is too short to tell from the end of the history.")
    state = history._final().initial
    window = history._emptied(start=history.end, end=edges[-1], history=whole, initial_state=state)
    if count_paths:
        if not max_events:  # counts take no memory
            limit = max(limit, int(_LIMIT_FOR_COUNTS * usual_events))
        if not max_events and capabilities.counts:  # an outbreak may grow by any factor
            limit = max(limit, _LIMIT_FOR_OUTBREAKS)
        parts = [count_paths(draws, window, edges, rng, limit)]
    else:
        parts = []
        for batch in batches(draws, num_types, limit):
            paths = model._simulate_paths(batch, window, rng, limit, **options)
            parts.append(_bin_paths(paths, edges, num_types))
            if kept is not None:
                kept.append(paths)
    binned, waits, exploded = map(np.concatenate, zip(*parts, strict=True))
    report_explosions(exploded, limit)
    return Forecast(binned, waits, exploded, history, _edges=edges)
