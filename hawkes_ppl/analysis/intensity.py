"""Intensities with their uncertainty."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from hawkes_ppl.errors import check_level
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.labels import label_index
from hawkes_ppl.events.parse import parse_times
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.functions import known_options
from hawkes_ppl.models.parameters import each_draw
from hawkes_ppl.numerics.precision import as_key, in_float64

_NUM_TIMES = 200  # at which a baseline is shown by default


def model_times(at: Any, events: Events) -> Float[np.ndarray, " time"]:
    """Convert one of the user's times, or several, to the events' numbers."""
    parsed = parse_times(at if np.ndim(at) else np.reshape(at, 1), "at")
    return events._clock.numbers(parsed, "at")


@in_float64
def intensity_bands(
    model: Model,
    draws: Params,
    sequences: Sequences,
    at: Any,
    level: float,
    sampled: bool,
    options: dict[str, Any],
) -> pd.DataFrame:
    """Return the conditional intensity of one sequence, by time and by type or edge."""
    whole = sequences.wholes[0]
    levels = check_level(level)
    times = model_times(at, whole)
    known_options(options, model.intensity)
    rounding = model._capabilities(sequences).rounding

    def under_draw(index: int, params: Params) -> Float[np.ndarray, "time process"]:
        exact = rounding.complete(params, as_key(index)).wholes[0] if rounding else whole
        return model.intensity(params, exact, times, **options)

    rates = np.stack([under_draw(index, params) for index, params in enumerate(each_draw(draws))])
    _, processes = model._counting_processes(sequences)
    if options.get("edges") is not None:
        processes = pd.DataFrame(options["edges"]).itertuples(index=False, name=None)
    name = "type" if whole.destinations is None else "edge"
    return _bands(rates, whole.calendar(times), label_index(processes, name), levels, sampled)


def _bands(
    rates: Float[np.ndarray, "draw time process"],
    times: pd.Index,
    processes: pd.Index,
    levels: list[float],
    sampled: bool,
) -> pd.DataFrame:
    columns = {"estimate": rates[0]}
    if sampled:
        lower, upper = np.quantile(rates, levels, axis=0)
        columns = {"mean": rates.mean(axis=0), "lower": lower, "upper": upper}
    index = pd.MultiIndex.from_product([times, processes], names=["time", processes.name])
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index)


def baseline_bands(
    model: Model, draws: Params, sequences: Sequences, at: Any, level: float, sampled: bool
) -> pd.DataFrame:
    """Return the baseline of one sequence, by time and by type."""
    background = model._capabilities(sequences).checks.background
    events = sequences.items[0]
    rates = (background and background.rates) or model._lacks("baseline for each type")
    times = (
        np.linspace(events.start, events.end, _NUM_TIMES) if at is None else model_times(at, events)
    )
    low = times.min() if len(times) else events.start
    high = times.max() if len(times) else events.end
    borders, values = rates(draws, events._replace(start=low, end=high))
    values = values[..., borders[1:-1].searchsorted(times, "right")].mT
    types = label_index(sequences.labels, "type")
    return _bands(values, events.calendar(times), types, check_level(level), sampled)
