"""ETAS as the cluster simulator of linear models sees it."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from hawkes_ppl.events.events import Events
from hawkes_ppl.events.rows import MARKS
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.etas import background, baseline, omori, triggering
from hawkes_ppl.models.etas.data import Builder
from hawkes_ppl.models.etas.magnitudes import LN10
from hawkes_ppl.models.etas.settings import Settings, outside_of
from hawkes_ppl.models.linear.process import LinearProcess, event_table
from hawkes_ppl.models.linear.simulate.base import Simulation
from hawkes_ppl.models.linear.simulate.history import HistoryOffspring, MarkedHistory
from hawkes_ppl.models.parameters import Params, select
from hawkes_ppl.models.paths import Paths
from hawkes_ppl.numerics.indices import renumbered

_FARTHEST = 200.0  # the logarithm of a squared distance in units of σ, at most


class _Marks(NamedTuple):
    """The `MarkSampler`. An event's marks are its magnitude less m₀, and any location."""

    settings: Settings
    draws: Params
    branching: Float[np.ndarray, " path"]  # of an event of magnitude m₀

    def draw(self, rng: np.random.Generator, counts: np.ndarray, parents: np.ndarray) -> np.ndarray:
        params = select(self.draws, np.repeat(np.arange(len(counts)), counts[:, 0]))
        magnitudes = self.settings.magnitudes.sample(rng, params["b"])
        if not (region := self.settings.region):
            return magnitudes[:, None]
        immigrant = np.isnan(parents[:, 0])
        parents = np.nan_to_num(parents)
        growth = np.minimum(rng.standard_exponential(len(parents)) / (params["q"] - 1), _FARTHEST)
        squared = np.exp(triggering.log_range(params, parents[:, 0], np)) * np.expm1(growth)
        angle = rng.uniform(0, 2 * np.pi, len(parents))
        offsets = np.sqrt(squared)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
        places = region.displaced(parents[:, 1:], offsets)
        places[immigrant] = background.sample(
            rng, region, self.settings.background, immigrant.sum()
        )
        return np.column_stack([magnitudes, places])

    def children(self, marks: np.ndarray, counts: np.ndarray, mass: np.ndarray) -> np.ndarray:
        alpha = np.repeat(self.draws["alpha"], counts[:, 0])
        mean = np.repeat(self.branching * mass.ravel(), counts[:, 0])
        return (mean * np.exp(np.minimum(alpha * marks[:, 0], 300)))[:, None]

    def columns(self, marks: np.ndarray) -> dict[str, np.ndarray]:
        magnitudes = marks[:, 0] + self.settings.minimum
        if self.settings.magnitudes.step:
            magnitudes = magnitudes.round(6)
        columns = {"magnitudes": magnitudes}
        if self.settings.region:
            columns["locations"] = marks[:, 1:]
        return columns


def simulation(settings: Settings, draws: Params, window: Events) -> Simulation:
    """Describe what follows a window's history, which has been through `Settings.select`."""
    past = window._replace(end=window.start, _outside=outside_of(window, window.start))
    builder = Builder(settings, Sequences(past))
    horizon = 2 * (window.end - builder.times.min(initial=window.start)) or 1.0
    params = {"c": draws["c"], "p": draws["p"], "horizon": np.full_like(draws["c"], horizon)}
    branching = draws["K"] * omori.integral(params, horizon, np)
    arrays = jax.tree.map(lambda x: x.reshape(-1, 1, 1), (branching, params))
    mu = baseline.step_function(settings.baseline, draws, window)
    process = LinearProcess(omori.TruncatedOmori(), mu.rates, *arrays)
    table = event_table(Sequences(past))._replace(times=builder.times, types=0 * builder.sequence)
    deficit = 0 * builder.times if builder.rows.deficit is None else builder.rows.deficit
    history = MarkedHistory(
        HistoryOffspring(process, table),
        np.column_stack([builder.magnitudes - deficit, deficit]),
        np.column_stack([draws["alpha"], LN10 * draws["b"]]),
        np.column_stack([builder.magnitudes, *([builder.locations] if settings.region else [])]),
    )
    return Simulation(process, mu.borders, history, marks=_Marks(settings, draws, branching))


def recorded(settings: Settings, events: Events) -> Events:
    """Remove the simulated events that a varying completeness hides."""
    if not settings.incompleteness:
        return events
    kept = settings.recorded(events, settings.periods(events))
    parents = None if events.parents is None else renumbered(kept)[events.parents[kept]]
    return events._select(kept, _parents=parents)


def recorded_paths(settings: Settings, paths: Paths, window: Events) -> Paths:
    """Remove those events from each path."""
    order = np.lexsort((paths.times, paths.path))
    kept = np.zeros(len(paths.path), bool)
    bare = window._replace(_outside=outside_of(window, window.start))
    for rows in np.split(order, np.cumsum(np.bincount(paths.path))[:-1]):
        columns = {
            name: x[rows]
            for name in ("times", "types", *MARKS)
            if (x := getattr(paths, name)) is not None
        }
        events = bare._replace(**columns)
        kept[rows] = settings.recorded(events, settings.periods(events))
    return paths.where(kept)
