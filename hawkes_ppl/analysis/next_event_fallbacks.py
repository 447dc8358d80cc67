"""The hazard of the next event, one event at a time, where no single pass gives them all."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.analysis.replicas import event_limit
from hawkes_ppl.events import Events
from hawkes_ppl.events.gaps import Gaps
from hawkes_ppl.events.labels import label_index
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.capabilities.structure import EdgeModel
from hawkes_ppl.models.hazards import Batches, Integrals, Waits, midpoint_hazards
from hawkes_ppl.models.parameters import each_draw, num_draws, select

_NUM_PATHS = 400
_FIRST_HORIZON = 4.0  # mean inter-event times
_HORIZON_GROWTH = 4.0
_MOST_WAITING = 0.02  # of the paths, that may end with no event


def _known(events: Events, origin: float, end: float) -> Events:
    """Return the events before `end`, in a window that ends at the origin."""
    count = events.times.searchsorted(end)
    gaps = Gaps.merged(events._gaps.rows(), events.start, origin)
    outside = events._outside
    if outside is not None:
        outside = outside._select(outside.times <= origin)
    rows = events._rows[:count]
    return events._replace(_rows=rows, end=origin, _gaps=gaps, _outside=outside, _parents=None)


def by_intensity(model: Model, draws: Params, events: Events, waits: Waits) -> Batches:
    """Evaluate the intensity after each event's past. A graph's edges add up by source."""
    labels = label_index(events.labels)

    def rates_after(
        origin: float, end: float, lags: np.ndarray
    ) -> Float[np.ndarray, "draw type lag"]:
        past = _known(events, origin, end)
        rates = np.zeros((num_draws(draws), len(labels), len(lags)))
        options = {}
        types = np.arange(len(labels))
        if isinstance(model, EdgeModel):
            options["edges"] = model._active_edges(past)
            types = labels.get_indexer([source for source, _ in options["edges"]])
        for of_draw, params in zip(rates, each_draw(draws), strict=True):
            if len(types):
                np.add.at(of_draw, types, model.intensity(params, past, origin + lags, **options).T)
        return rates

    def rates(rows: slice, lags: np.ndarray) -> Iterator[Integrals]:
        pairs = zip(waits.origins[rows], waits.ends[rows], strict=True)
        return iter(np.stack([rates_after(origin, end, lags) for origin, end in pairs], axis=2))

    return midpoint_hazards(rates, waits, _NUM_PATHS * len(labels))


def _first_events(
    model: Model, draws: Params, past: Events, horizon: float, rng: np.random.Generator
) -> tuple[Float[np.ndarray, " path"], Int[np.ndarray, " path"]]:
    """Return the wait for each path's first event, which is ∞ if none comes, and its type."""
    state = past._final().initial
    history = past if past.end > past.start or len(past) else None
    window = past._emptied(
        start=past.end, end=past.end + horizon, history=history, initial_state=state
    )
    paths = model._simulate_paths(draws, window, rng, event_limit(None, 0))
    order = np.lexsort((paths.times, paths.path))
    path, first = np.unique(paths.path[order], return_index=True)
    waits = np.full(num_draws(draws), np.inf)
    types = np.zeros(num_draws(draws), int)
    waits[path] = paths.times[order[first]] - past.end
    types[path] = paths.types[order[first]]
    return waits, types


def by_simulation(
    model: Model, draws: Params, rng: np.random.Generator, events: Events, waits: Waits
) -> Batches:
    """Simulate what follows each event's past, and estimate the hazard as Kaplan and Meier do.

    The horizon grows until nearly all paths have an event. Gaps that are yet to come are ignored.
    """
    draws = select(draws, np.arange(_NUM_PATHS) % num_draws(draws))
    lags = waits.lags
    for row, (origin, end) in enumerate(zip(waits.origins, waits.ends, strict=True)):
        past = _known(events, origin, end)
        horizon = _FIRST_HORIZON * (origin - past.start) / len(past) if len(past) else 0
        horizon = max(horizon, lags[len(lags) // 2])
        first_waits, types = _first_events(model, draws, past, horizon, rng)
        while np.isinf(first_waits).mean() > _MOST_WAITING and horizon < lags[-1]:
            horizon *= _HORIZON_GROWTH
            first_waits, types = _first_events(model, draws, past, horizon, rng)
        counts, _, _ = np.histogram2d(types, first_waits, [np.arange(len(past.labels) + 1), lags])
        in_cell = counts.sum(axis=0)
        # Half a path never ends, which keeps the hazard finite.
        survival = 1 - np.cumsum(in_cell) / (_NUM_PATHS + 0.5)
        hazard = -np.diff(np.log(survival), prepend=0)
        yield slice(row, row + 1), [(hazard * counts / np.maximum(in_cell, 1))[:, None]]
