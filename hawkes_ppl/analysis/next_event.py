"""Each event's wait and type, predicted from the earlier events alone.

With the hazard λ_m of type m, and Λ its sum over the types integrated from the last event,

    P(wait > τ) = exp(−Λ(τ))        P(type = m) = ∫ λ_m(τ)·exp(−Λ(τ)) dτ

and a posterior averages both over its draws.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from hawkes_ppl.analysis import next_event_fallbacks as fallbacks
from hawkes_ppl.errors import check_level
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.continuation import quiet_times
from hawkes_ppl.events.labels import label_index
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.hazards import Batches, Integrals, Waits
from hawkes_ppl.numerics.precision import in_float64
from hawkes_ppl.progress import progress_bar

_SMOOTH_STEP = 0.25  # between the logarithms of the cells' borders
_FINE_STEP = 0.08
_SHORTEST = 1e-3  # of the first cell, in short inter-event times
_LONGEST = 20.0  # of the last border, in the longest inter-event times
_TINY = 1e-300


class _Prediction(NamedTuple):
    """The distribution of the next event after each of some origins."""

    survival: Float[np.ndarray, "origin cell"]  # at each cell's end
    probabilities: Float[np.ndarray, "origin type"]  # given that an event comes


def _lags(fitted: Sequences, is_smooth: bool) -> Float[np.ndarray, " cell+1"]:
    """Return the cells' borders, from the fitted events' time scales: later ones must not count."""
    waits = (quiet_times(events).max() for events in fitted.wholes)
    longest = _LONGEST * max(*waits, 1 / fitted.scales.mean)
    shortest = _SHORTEST / max(fitted.scales.fast, fitted.scales.mean)
    step = _SMOOTH_STEP if is_smooth else _FINE_STEP
    return np.append(0, np.exp(np.arange(np.log(shortest), np.log(longest) + step, step)))


def _averaged(by_draw: Iterable[Integrals]) -> _Prediction:
    """Average over the draws. The types share a cell's probability as they share its hazard."""
    survivals = []
    probabilities = []
    for integrals in by_draw:
        total = integrals.sum(axis=0)
        survival = np.exp(-total.cumsum(axis=1))
        per_hazard = -np.diff(survival, prepend=1.0) / np.maximum(total, _TINY)
        survivals.append(survival)
        probabilities.append(np.einsum("mkc,kc->km", integrals, per_hazard))
    probability = np.sum(probabilities, axis=0) + _TINY
    return _Prediction(np.mean(survivals, axis=0), probability / probability.sum(1, keepdims=True))


def _quantiles(
    survival: Float[np.ndarray, "origin cell"], lags: np.ndarray, levels: list[float]
) -> Float[np.ndarray, "origin level"]:
    """Invert the distribution. Within a cell the hazard is taken to be constant."""
    rows = np.arange(len(survival))[:, None]
    survival = np.pad(survival, [(0, 0), (1, 0)], constant_values=1.0)
    stop = np.column_stack([np.count_nonzero(survival > 1 - level, axis=1) for level in levels])
    end = np.minimum(stop, len(lags) - 1)
    at_start, at_end = (np.log(np.maximum(survival[rows, at], _TINY)) for at in (end - 1, end))
    share = (at_start - np.log1p(-np.array(levels))) / np.maximum(at_start - at_end, _TINY)
    quantiles = lags[end - 1] + np.minimum(share, 1) * (lags[end] - lags[end - 1])
    return np.where(stop < len(lags), quantiles, np.inf)


def _waits_of(events: Events, lags: np.ndarray) -> tuple[Waits, np.ndarray]:
    """Return a wait for each distinct time, and each event's wait. Tied events share one."""
    ends, wait_of_event = np.unique(events.times, return_inverse=True)
    return Waits(np.append(events.start, ends[:-1]), ends, lags), wait_of_event


def _of_sequence(
    hazards: Callable[[Events, Waits], Batches],
    events: Events,
    lags: np.ndarray,
    levels: list[float],
    advance: Callable[[int], None],
) -> Float[np.ndarray, "events column"]:
    """Return each event's observed wait, its predicted quantiles, and the types' probabilities."""
    waits, wait_of_event = _waits_of(events, lags)
    num_tied = np.bincount(wait_of_event)
    batches = []
    for rows, by_draw in hazards(events._with_history(), waits):
        predicted = _averaged(by_draw)
        quantiles = _quantiles(predicted.survival, lags, levels)
        observed = waits.ends[rows] - waits.origins[rows]
        batches.append(np.column_stack([observed, quantiles, predicted.probabilities]))
        advance(int(num_tied[rows].sum()))
    return np.concatenate(batches)[wait_of_event]


def _as_table(columns: Float[np.ndarray, "events column"], sequences: Sequences) -> pd.DataFrame:
    labels = label_index(sequences.labels)
    clock = sequences.items[0]._clock

    def lengths(numbers: np.ndarray) -> np.ndarray | pd.TimedeltaIndex:
        if not clock.is_calendar:
            return numbers
        return clock.durations(np.where(np.isfinite(numbers), numbers, np.nan))

    observed_wait, lower, median, upper = map(lengths, columns[:, :4].T)
    probabilities = columns[:, 4:]
    observed_types = sequences.types[sequences.scored]
    table = sequences.to_frame().filter(["sequence", "time"]).rename_axis("event")
    table = table.assign(
        wait=median,
        lower=lower,
        upper=upper,
        type=labels[probabilities.argmax(axis=1)],
        probability=probabilities.max(axis=1),
        observed_wait=observed_wait,
        observed_type=labels[observed_types],
        observed_probability=probabilities[np.arange(len(table)), observed_types],
    )
    names = [f"probability[{label}]" for label in sequences.labels]
    return table.join(pd.DataFrame(probabilities, table.index, names))


@in_float64
def predict_next(
    model: Model,
    draws: Params,
    sequences: Sequences,
    fitted: Sequences,
    level: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Return the table of `Fit.predict_next`."""
    lower, upper = check_level(level)
    if sequences._is_rounded:
        raise ValueError(
            "These times are rounded, so neither an event's wait nor the order of events is known. "
            "Score forecasts of the counts with hp.backtest. If the rounding is much finer than "
            "the waits, fit the times as exact ones, without resolution=."
        )
    capabilities = model._capabilities(sequences)
    formula = None if capabilities.latent else capabilities.analyses.next_event
    if formula:
        hazards = partial(formula.hazards, draws)
    elif capabilities.latent or type(model).intensity is Model.intensity:
        hazards = partial(fallbacks.by_simulation, model, draws, rng)
    else:
        hazards = partial(fallbacks.by_intensity, model, draws)
    lags = _lags(fitted, formula is not None and formula.is_smooth)
    columns = [np.zeros((0, 4 + len(sequences.labels)))]
    with progress_bar(sequences.num_events, "predicting", None, passing=True) as bar:
        columns += [
            _of_sequence(hazards, events, lags, [lower, 0.5, upper], bar.update)
            for events in sequences
            if len(events)
        ]
    return _as_table(np.concatenate(columns), sequences)
