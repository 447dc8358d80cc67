"""ETAS as the cluster simulator of linear models sees it."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from hawkes_ppl.events.events import Events
from hawkes_ppl.events.rows import MARKS
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.etas.data import Builder
from hawkes_ppl.models.etas.joined import Parts
from hawkes_ppl.models.etas.parts.magnitudes import MagnitudeLaw
from hawkes_ppl.models.linear.process import LinearProcess, event_table
from hawkes_ppl.models.linear.simulate.base import Simulation
from hawkes_ppl.models.linear.simulate.cluster import simulate_clusters, simulate_paths
from hawkes_ppl.models.linear.simulate.history import HistoryOffspring, MarkedHistory
from hawkes_ppl.models.parameters import Params, select, stack
from hawkes_ppl.models.paths import Paths
from hawkes_ppl.models.space.outside import outside_of
from hawkes_ppl.numerics.indices import renumbered

_LARGEST_LOG_FACTOR = 300.0  # of a productivity, which keeps the expected children finite


class _Marks(NamedTuple):
    """The `MarkSampler`. An event's marks are its magnitude less m₀, and any location."""

    parts: Parts
    draws: Params
    branching: Float[np.ndarray, " path"]  # of an event of magnitude m₀

    def draw(self, rng: Generator, counts: np.ndarray, parents: np.ndarray) -> np.ndarray:
        params = select(self.draws, np.repeat(np.arange(len(counts)), counts[:, 0]))
        parts = self.parts
        magnitudes = parts.magnitudes.distribution.sample(rng, params["b"])
        if parts.spread is None or parts.background_map is None:
            return magnitudes[:, None]
        is_immigrant = np.isnan(parents[:, 0])
        parents = np.nan_to_num(parents)
        places = parts.spread.sample(rng, params, excess=parents[:, 0], origins=parents[:, 1:])
        places[is_immigrant] = parts.background_map.sample(rng, is_immigrant.sum())
        return np.column_stack([magnitudes, places])

    def children(self, marks: np.ndarray, counts: np.ndarray, mass: np.ndarray) -> np.ndarray:
        alpha = np.repeat(self.draws["alpha"], counts[:, 0])
        mean = np.repeat(self.branching * mass.ravel(), counts[:, 0])
        log_factor = self.parts.productivity.log_factor({"alpha": alpha}, marks[:, 0], None)
        return (mean * np.exp(np.minimum(log_factor, _LARGEST_LOG_FACTOR)))[:, None]

    def columns(self, marks: np.ndarray) -> dict[str, np.ndarray]:
        magnitudes = marks[:, 0] + self.parts.magnitudes.minimum
        if self.parts.magnitudes.distribution.step:
            magnitudes = magnitudes.round(6)
        columns = {"magnitudes": magnitudes}
        if self.parts.region:
            columns["locations"] = marks[:, 1:]
        return columns


def _simulation(parts: Parts, draws: Params, window: Events, rng: Generator) -> Simulation:
    """Describe what follows a window's history, which has been through `Parts.select`."""
    past = Sequences(window._replace(end=window.start, _outside=outside_of(window, window.start)))
    builder = Builder(parts, past)
    horizon = 2 * (window.end - builder.times.min(initial=window.start)) or 1.0
    kernel, kernel_params = parts.time.truncated(draws, horizon)
    branching = draws["K"] * parts.time.integral(draws, horizon, np)
    by_link = jax.tree.map(lambda values: values.reshape(-1, 1, 1), (branching, kernel_params))
    mu = parts.background_rate.simulated_steps(draws, window, rng)
    process = LinearProcess(kernel, mu.rates, *by_link)

    table = event_table(past)._replace(times=builder.times, types=0 * builder.sequence)
    excess = builder.magnitudes
    covariates, coefficients = parts.productivity.as_inner_product(
        draws, excess, builder.rows.deficit
    )
    marks = np.column_stack([excess, builder.locations] if parts.region else [excess])
    history = MarkedHistory(HistoryOffspring(process, table), covariates, coefficients, marks)
    return Simulation(process, mu.borders, history, marks=_Marks(parts, draws, branching))


def _recorded(law: MagnitudeLaw, events: Events) -> Events:
    """Remove the simulated events that a varying completeness hides."""
    if not law.incompleteness:
        return events
    kept = law.recorded(events, law.periods(events))
    parents = None if events.parents is None else renumbered(kept)[events.parents[kept]]
    return events._select(kept, _parents=parents)


def _recorded_paths(law: MagnitudeLaw, paths: Paths, window: Events) -> Paths:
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
        kept[rows] = law.recorded(events, law.periods(events))
    return paths.where(kept)


def _selected(parts: Parts, window: Events) -> Events:
    """Return the window with the history that counts."""
    window = window._replace(geographic=bool(parts.region and parts.region.geographic))
    return parts.select(window, None)._replace(**dict.fromkeys(MARKS))


def catalogue(
    parts: Parts, params: Params, window: Events, rng: Generator, max_events: int
) -> Events:
    """Draw the recorded events of an empty window, with those that fall outside the region."""
    selected = _selected(parts, window)
    simulation = _simulation(parts, stack([params]), selected, rng)
    events = _recorded(parts.magnitudes, simulate_clusters(simulation, selected, rng, max_events))
    return events._replace(history=window.history, _outside=window._outside)


def paths_in_region(
    parts: Parts, draws: Params, window: Events, rng: Generator, max_events: int, recorded: bool
) -> Paths:
    """Draw all events in the region or, with `recorded`, those that a catalogue has."""
    selected = _selected(parts, window)
    paths = simulate_paths(_simulation(parts, draws, selected, rng), selected, rng, max_events)
    if recorded and parts.magnitudes.incompleteness:
        paths = _recorded_paths(parts.magnitudes, paths, selected)
    if parts.region is None:
        return paths
    assert paths.locations is not None
    return paths.where(parts.region.contains(paths.locations))
