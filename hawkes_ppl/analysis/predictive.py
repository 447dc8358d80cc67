"""Posterior predictive checks: do simulations from the fit look like the data?"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from hawkes_ppl.analysis.replicas import batches, event_limit, report_explosions
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.bins import Grid, bin_of
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.capabilities.counts import Replicas
from hawkes_ppl.numerics.precision import in_float64

_PERCENTILE_STEP = 5
PERCENTILES = np.arange(_PERCENTILE_STEP, 100, _PERCENTILE_STEP)
_BINS = 20
_SHOWN = (10, 50, 90)  # the percentiles in a summary
_LEAST_TICKS = 6  # of the data's clock in a period that it resolves
_SEASONS = {"daily_rhythm": "1D", "weekly_rhythm": "7D"}

Statistics = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck:
    """The result of `Fit.predictive_check`. Replicas have a leading axis of draws.

    The statistics are `count[type]`; `wait[percentile]`, the inter-event times at 5%, 10%, ...,
    95%; `burstiness`, (σ − μ)/(σ + μ) of those times; and `dispersion`, the variance over the mean
    of the counts in 20 equal bins of each window. For a Poisson process the last two are about 0
    and 1. Where the unit of time is known and the data span them, `daily_rhythm` and
    `weekly_rhythm` measure seasonality, as the modulus of the mean of exp(2πi·time/period): 0 for
    none, and 1 if all events have the same phase. Replicas of rounded times are rounded alike.

    `DiscreteHawkes` replicates each count given the real ones before it. Its statistics are
    `count[type]`, the share of `zeros`, the `largest` count, and the `roughness`: the mean squared
    difference between the roots of the counts and of their predictions.

    Attributes:
        observed: The statistics by name.
        replicated: Those of the replicas.
        exploded: The replicas that were stopped at `max_events`.
    """

    observed: Statistics
    replicated: Statistics
    exploded: Bool[np.ndarray, " draw"]
    labels: Labels

    def summary(self) -> pd.DataFrame:
        """Return each statistic beside the middle 95% of the replicas, and its two-sided p-value.

        A p-value below 0.01 marks something that the model does not reproduce.
        """
        # Each row of the table has a statistic's name, and an index into its array.
        rows: dict[str, tuple[str, tuple[int, ...]]]
        if self.labels == (0,):
            rows = {"count": ("count", (0,))}
        else:
            rows = {f"count[{label}]": ("count", (k,)) for k, label in enumerate(self.labels)}
        for percentile in _SHOWN if "wait" in self.observed else ():
            rows[f"wait[{percentile}%]"] = ("wait", (percentile // _PERCENTILE_STEP - 1,))
        rows |= {name: (name, ()) for name in self.observed if name not in ("count", "wait")}
        table = {}
        for row, (name, index) in rows.items():
            seen = self.observed[name][index]
            drawn = np.moveaxis(self.replicated[name], 0, -1)[index]
            drawn = drawn[~np.isnan(drawn)]
            if not np.isnan(seen) and len(drawn):
                tail = (1 + min(np.sum(drawn <= seen), np.sum(drawn >= seen))) / (1 + len(drawn))
                table[row] = (seen, *np.quantile(drawn, [0.025, 0.5, 0.975]), min(2 * tail, 1))
        return pd.DataFrame(table, ["observed", "2.5%", "median", "97.5%", "p_value"]).T

    def __repr__(self) -> str:
        stopped = f"; {self.exploded.sum():,} exploded" if self.exploded.any() else ""
        table = self.summary().to_string(max_rows=40, float_format="{:.4g}".format)
        return f"{len(self.exploded):,} replicas{stopped}\n\n{table}"


class _Record(NamedTuple):
    """What is kept of one sequence."""

    counts: Int[np.ndarray, " type"]
    waits: Float[np.ndarray, " waits"]
    binned: Int[np.ndarray, " bin"]
    rhythms: dict[str, float]  # |Σ exp(2πi·time/period)| for each period

    @classmethod
    def of(
        cls,
        times: Float[np.ndarray, " events"],
        types: Int[np.ndarray, " events"],
        window: Events,
        periods: dict[str, float],
    ) -> "_Record":
        if window.resolution is not None and window.resolution.any():
            grid = window._grid or Grid("length", window.resolution.max(), window.start)
            edges = grid.edges(window.start, window.end, window._clock)
            times = np.maximum(edges[bin_of(edges, times)], window.start)
        places = (times - window.start) * (_BINS / ((window.end - window.start) or 1))
        binned = np.bincount(np.minimum(places.astype(int), _BINS - 1), minlength=_BINS)
        rhythms = {
            name: abs(np.exp(2j * np.pi * times / period).sum()) for name, period in periods.items()
        }
        counts = np.bincount(types, minlength=len(window.labels))
        return cls(counts, np.diff(np.sort(times)), binned, rhythms)


def _periods(sequences: Sequences) -> dict[str, float]:
    """Return the periods that fit twice in a window, and that rounded times still resolve."""
    with_unit = next((events for events in sequences if events.unit), None)
    if with_unit is None:
        return {}
    tick = 1 / sequences.scales.fastest
    longest = np.max(sequences.ends - sequences.starts)
    periods = {}
    for name, duration in _SEASONS.items():
        period = with_unit._clock.number(pd.Timedelta(duration), name)
        if _LEAST_TICKS * tick < period <= longest / 2:
            periods[name] = period
    return periods


def _statistics(records: list[_Record]) -> Statistics:
    waits = np.concatenate([record.waits for record in records])
    binned = np.stack([record.binned for record in records])
    waits = waits if len(waits) else np.array([np.nan])
    with np.errstate(invalid="ignore"):
        statistics = {
            "count": np.sum([record.counts for record in records], axis=0),
            "wait": np.percentile(waits, PERCENTILES),
            "burstiness": np.array((waits.std() - waits.mean()) / (waits.std() + waits.mean())),
            "dispersion": np.array(binned.var(axis=1, ddof=1).sum() / binned.mean(axis=1).sum()),
        }
        for name in records[0].rhythms:
            modulus = sum(record.rhythms[name] for record in records)
            statistics[name] = np.array(modulus / binned.sum())
    return statistics


def _check_of_counts(replicas: Replicas, labels: Labels) -> PredictiveCheck:
    scored = replicas.scored

    def statistics(counts: Float[np.ndarray, "*draw bin type"]) -> Statistics:
        cells = counts[..., scored]
        errors = np.sqrt(cells) - np.sqrt(replicas.expected[scored])
        return {
            "count": np.sum(counts * scored, axis=-2).astype(np.int64),
            "zeros": np.mean(cells == 0, axis=-1),
            "largest": np.max(cells, axis=-1, initial=0),
            "roughness": np.mean(errors**2, axis=-1),
        }

    exploded = np.zeros(len(replicas.counts), bool)
    return PredictiveCheck(
        statistics(replicas.observed), statistics(replicas.counts), exploded, labels
    )


@in_float64
def predictive_check(
    model: Model,
    draws: Params,
    sequences: Sequences,
    max_events: int | None,
    rng: np.random.Generator,
) -> PredictiveCheck:
    """Replicate all the windows under each draw, given their histories and with their gaps."""
    if counts := model._capabilities(sequences).counts:
        return _check_of_counts(counts.replicas(draws, rng), sequences.labels)
    limit = event_limit(max_events, max(map(len, sequences)))
    options = [model._simulation_options(whole) for whole in sequences.wholes]
    replicas = []
    exploded = []
    record = partial(_Record.of, periods=_periods(sequences))
    # This comes first, so that counts that are too large to expand are refused before simulating.
    observed = _statistics([record(events.times, events.types, events) for events in sequences])
    for batch in batches(draws, len(sequences.labels), max(limit, 10 * sequences.num_events)):
        by_sequence = []
        stopped = []
        for events, window_options in zip(sequences, options, strict=True):
            paths = model._simulate_paths(batch, events._emptied(), rng, limit, **window_options)
            paths = paths.where(~events._gaps.cover(paths.types, paths.times))
            sizes = np.bincount(paths.path, minlength=len(paths.exploded))
            groups = np.split(np.argsort(paths.path, kind="stable"), np.cumsum(sizes)[:-1])
            by_sequence.append(
                [record(paths.times[rows], paths.types[rows], events) for rows in groups]
            )
            stopped.append(paths.exploded)
        replicas += [_statistics(list(records)) for records in zip(*by_sequence, strict=True)]
        exploded.append(np.any(stopped, axis=0))
    report_explosions(np.concatenate(exploded), limit)
    replicated = {name: np.stack([replica[name] for replica in replicas]) for name in observed}
    return PredictiveCheck(observed, replicated, np.concatenate(exploded), sequences.labels)
