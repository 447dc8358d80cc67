"""Draws of the cases that no table has yet. A future bin is one of which nothing is reported."""

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from hawkes_ppl.errors import TooManyEventsError
from hawkes_ppl.events import Events
from hawkes_ppl.events.rows import Rows
from hawkes_ppl.models.capabilities.counts import Nowcast
from hawkes_ppl.models.discrete import noise, renewal
from hawkes_ppl.models.discrete.parts import Parts
from hawkes_ppl.models.discrete.table import Table
from hawkes_ppl.models.parameters import Params, num_draws, stack
from hawkes_ppl.models.paths import BinnedPaths, in_bins


def _completed(
    parts: Parts, draws: Params, table: Table, events: Events, rng: Generator
) -> Float[np.ndarray, "path incomplete type"]:
    """Draw the whole counts of one sequence's incomplete rows, each given those before it."""
    rows = table.incomplete
    incomplete = Table._make(column[rows] for column in table)
    season = parts.baseline.at(draws, events, incomplete.middles, rng)
    modulation = parts.modulation.at(draws, events, incomplete.middles, rng)
    calendar = parts.calendar(incomplete, events)
    rates = renewal.rates_of(draws, parts.setting, calendar, season, modulation, np)
    serial = np.atleast_2d(parts.setting.serial_under(draws, np))
    lagged = table.lagged(rows, parts.num_lags)
    unreported = np.zeros((num_draws(draws), *incomplete.counts.shape))
    for number, row in enumerate(rows):
        recent = slice(rows.searchsorted(row - parts.num_lags), number)
        past = serial[:, None, row - rows[recent] - 1] @ unreported[:, recent]
        past += (serial @ lagged[number].T)[:, None]
        here = slice(number, number + 1)
        mean = renewal.means(draws, parts.setting, rates.at(here), past, np)
        size = noise.size_at(draws, mean, np)
        unreported[:, here] = noise.sample_unreported(
            rng, table.counts[row], table.reported[row], mean, size
        )
    return incomplete.counts + unreported


def nowcast(parts: Parts, events: Events, draws: Params, rng: Generator) -> Nowcast:
    """Return the capability of that name."""
    table = parts.table(events)
    rows = table.incomplete
    counts = _completed(parts, draws, table, events, rng)
    return Nowcast(table.begins[rows], table.counts[rows], table.reported[rows], counts)


def _ahead(
    parts: Parts, draws: Params, window: Events, rng: Generator
) -> tuple[Float[np.ndarray, " bin+1"], Float[np.ndarray, "path bin type"]]:
    """Draw the counts of the whole bins that cover a window, after its history."""
    past = parts.table(window._replace(end=window.start))
    edges = parts.grid.edges(window.start, window.end, window._clock)
    edges[0] = window.start
    counts = _completed(parts, draws, past.followed_by(edges), window, rng)
    return edges, counts[:, len(past.incomplete) :]


def count_paths(
    parts: Parts,
    draws: Params,
    window: Events,
    edges: Float[np.ndarray, " bin+1"],
    rng: Generator,
    max_events: int,
) -> BinnedPaths:
    """Simulate a path under each draw. Cases lie uniformly in their bins, if `edges` cut those."""
    steps, counts = _ahead(parts, draws, window, rng)
    has_passed = counts.sum(axis=2).cumsum(axis=1) > max_events
    counts[:, 1:] *= ~has_passed[:, :-1, None]
    steps[-1] = max(steps[-1], edges[-1])
    binned, waits = in_bins(rng, counts.astype(np.int64).mT, steps, np.append(edges, np.inf))
    waits[waits > edges[-1] - edges[0]] = np.inf
    return BinnedPaths(binned[:, :-1], waits, has_passed[:, -1])


def simulate(parts: Parts, params: Params, window: Events, rng: Generator, most: int) -> Events:
    """Draw one table of counts, which ends with a whole bin and lacks the late reports."""
    edges, (counts,) = _ahead(parts, stack([params]), window, rng)
    if counts.sum() > most:
        raise TooManyEventsError(
            f"The simulation passed max_events={most:,}. Counts take no memory, so raise "
            "max_events if the outbreak is meant to grow so large, or shorten the window."
        )
    if parts.delays is not None:
        empty = window._replace(_grid=parts.grid, end=float(edges[-1]))
        counts = rng.binomial(counts.astype(np.int64), parts.table(empty).reported[-len(counts) :])
    bins, types = np.nonzero(counts)
    multiplicity = counts[bins, types].astype(np.int64)
    rows = Rows(edges[bins], types, resolution=np.diff(edges)[bins], multiplicity=multiplicity)
    return window._replace(_rows=rows, _grid=parts.grid, end=float(edges[-1]), _parents=None)
