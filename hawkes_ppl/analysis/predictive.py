"""Posterior predictive checks: do simulations from the fit look like the data?"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from hawkes_ppl.analysis.replicas import batches, event_limit, report_explosions
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.bins import Grid, bin_of
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.models import Model, Params
from hawkes_ppl.numerics.precision import in_float64

PERCENTILES = np.arange(5, 100, 5)
_BINS = 20
_SHOWN = (10, 50, 90)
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
        rows = {f"count[{label}]": ("count", (k,)) for k, label in enumerate(self.labels)}
        rows = {"count": ("count", (0,))} if self.labels == (0,) else rows
        rows |= {f"wait[{p}%]": ("wait", (p // 5 - 1,)) for p in _SHOWN}
        rows |= {name: (name, ()) for name in list(self.observed)[2:]}  # type: ignore[misc]
        table = {}
        for row, (name, at) in rows.items():
            seen = self.observed[name][at]
            drawn = self.replicated[name][(slice(None), *at)]
            if not np.isnan(seen) and len(drawn := drawn[~np.isnan(drawn)]):
                tail = (1 + min(np.sum(drawn <= seen), np.sum(drawn >= seen))) / (1 + len(drawn))
                table[row] = (seen, *np.quantile(drawn, [0.025, 0.5, 0.975]), min(2 * tail, 1))
        return pd.DataFrame(table, ["observed", "2.5%", "median", "97.5%", "p_value"]).T

    def __repr__(self) -> str:
        stopped = f"; {self.exploded.sum():,} exploded" * bool(self.exploded.any())
        table = self.summary().to_string(max_rows=40, float_format="{:.4g}".format)
        return f"{len(self.exploded):,} replicas{stopped}\n\n{table}"


class _Record(NamedTuple):
    """What is kept of one sequence."""

    counts: np.ndarray
    waits: np.ndarray
    binned: np.ndarray
    rhythms: dict[str, float]

    @classmethod
    def of(
        cls, times: np.ndarray, types: np.ndarray, window: Events, periods: dict[str, float]
    ) -> "_Record":
        if window.resolution is not None and window.resolution.any():
            grid = window._grid or Grid("length", window.resolution.max(), window.start)
            edges = grid.edges(window.start, window.end, window._clock)
            times = np.maximum(edges[bin_of(edges, times)], window.start)
        places = (times - window.start) * (_BINS / ((window.end - window.start) or 1))
        binned = np.bincount(np.minimum(places.astype(int), _BINS - 1), minlength=_BINS)
        rhythms = {n: abs(np.exp(2j * np.pi * times / x).sum()) for n, x in periods.items()}
        counts = np.bincount(types, minlength=len(window.labels))
        return cls(counts, np.diff(np.sort(times)), binned, rhythms)


def _periods(sequences: Sequences) -> dict[str, float]:
    """Return the periods that fit twice in a window, and that rounded times still resolve."""
    own = next((events for events in sequences if events.unit), None)
    if own is None:
        return {}
    tick = 1 / sequences.scales.fastest
    longest = np.max(sequences.ends - sequences.starts)
    lengths = {name: own._clock.number(pd.Timedelta(x), name) for name, x in _SEASONS.items()}
    return {name: x for name, x in lengths.items() if 6 * tick < x <= longest / 2}


def _statistics(records: list[_Record]) -> Statistics:
    waits = np.concatenate([record.waits for record in records])
    binned = np.stack([record.binned for record in records])
    waits = waits if len(waits) else np.array([np.nan])
    with np.errstate(invalid="ignore"):
        return {
            "count": np.sum([record.counts for record in records], axis=0),
            "wait": np.percentile(waits, PERCENTILES),
            "burstiness": np.array((waits.std() - waits.mean()) / (waits.std() + waits.mean())),
            "dispersion": np.array(binned.var(axis=1, ddof=1).sum() / binned.mean(axis=1).sum()),
        } | {
            name: np.array(sum(record.rhythms[name] for record in records) / binned.sum())
            for name in records[0].rhythms
        }


@in_float64
def predictive_check(
    model: Model,
    draws: Params,
    sequences: Sequences,
    max_events: int | None,
    rng: np.random.Generator,
) -> PredictiveCheck:
    """Replicate all the windows under each draw, given their histories and with their gaps."""
    most = event_limit(max_events, max(map(len, sequences)))
    options = [model._simulation_options(whole) for whole in sequences.wholes]
    replicas = []
    exploded = []
    record = partial(_Record.of, periods=_periods(sequences))
    for some in batches(draws, len(sequences.labels), max(most, 10 * sequences.num_events)):
        columns = []
        stopped = []
        for events, own in zip(sequences, options, strict=True):
            paths = model._simulate_paths(some, events._emptied(), rng, most, **own)
            paths = paths.where(~events._gaps.cover(paths.types, paths.times))
            sizes = np.bincount(paths.path, minlength=len(paths.exploded))
            groups = np.split(np.argsort(paths.path, kind="stable"), np.cumsum(sizes)[:-1])
            columns.append([record(paths.times[k], paths.types[k], events) for k in groups])
            stopped.append(paths.exploded)
        replicas += [_statistics(list(records)) for records in zip(*columns, strict=True)]
        exploded.append(np.any(stopped, axis=0))
    report_explosions(np.concatenate(exploded), most)
    observed = _statistics([record(e.times, e.types, e) for e in sequences])
    replicated = {name: np.stack([replica[name] for replica in replicas]) for name in observed}
    return PredictiveCheck(observed, replicated, np.concatenate(exploded), sequences.labels)
