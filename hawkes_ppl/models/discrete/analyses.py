"""What the bins' means say about a fit: residuals, replicas, intensities and causes."""

from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy.random import Generator

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.bins import bin_of
from hawkes_ppl.events.rows import expand
from hawkes_ppl.models.capabilities.counts import Replicas
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.discrete import noise, renewal
from hawkes_ppl.models.discrete.parts import Parts
from hawkes_ppl.models.discrete.regions import as_matrix
from hawkes_ppl.models.discrete.renewal import CountData, Prediction
from hawkes_ppl.models.discrete.table import Table
from hawkes_ppl.models.parameters import Params, each_draw
from hawkes_ppl.numerics.compilation.persistent import persistent_jit

_PARENT_CELLS = 8  # that are offered as an event's likeliest parents
_LEAST_PROBABILITY = 1e-300

_predict = persistent_jit(renewal.predict)


class OneBinAhead:
    """The prediction of each count of some sequences from the counts before it."""

    def __init__(self, parts: Parts, sequences: Sequences) -> None:
        self.parts = parts
        self.sequences = sequences

    @cached_property
    def table(self) -> Table:
        """The counts, without padding."""
        return Table.joined(list(map(self.parts.table, self.sequences)))

    @cached_property
    def _data(self) -> CountData:
        return jax.device_put(self.parts.prepare(self.sequences))

    def predict(self, params: Params) -> Prediction:
        """Return the prediction of each row of the table, in NumPy."""
        padded = jax.device_get(_predict(params, self._data))
        return jax.tree.map(lambda values: values[: len(self.table.age)], padded)

    def residuals(self, params: Params, rng: Generator) -> Float[np.ndarray, "rows type"]:
        """Return −log u, where u is uniform between P(fewer) and P(at most as many).

        That is a unit exponential under the model, however small the counts (Dunn and Smyth, 1996).
        """
        table = self.table
        mean = self.predict(params).mean
        size = noise.size_at(params, mean, np)
        fewer = noise.probability_at_most(table.counts - 1, table.reported * mean, size)
        at_most = noise.probability_at_most(table.counts, table.reported * mean, size)
        uniform = fewer + rng.random(mean.shape) * (at_most - fewer)
        return np.where(table.scored, -np.log(np.maximum(uniform, _LEAST_PROBABILITY)), np.nan)

    def replicas(self, draws: Params, rng: Generator) -> Replicas:
        """Draw each reported count anew under each draw, given the real counts before it."""
        table = self.table
        mean = np.stack([self.predict(params).mean for params in each_draw(draws)])
        size = noise.size_at(draws, mean, np)
        rate = rng.standard_gamma(size) * (table.reported * mean / size)
        counts = rng.poisson(np.minimum(rate, noise.MOST_MEAN))
        expected = table.reported * mean.mean(axis=0)
        return Replicas(table.counts, expected, counts, table.scored)

    @cached_property
    def _cells(self) -> Int[np.ndarray, " events"]:
        """Each event's place in the flattened table, history included."""
        by_sequence = []
        first_row = 0
        for events, whole in zip(self.sequences, self.sequences.wholes, strict=True):
            begins = self.parts.table(events).begins
            rows = whole._rows
            row = first_row + begins.searchsorted(rows.times + self.parts.step / 2) - 1
            by_sequence.append(expand(row * len(whole.labels) + rows.types, rows.multiplicity))
            first_row += len(begins)
        return np.concatenate(by_sequence)

    def _links(self, params: Params) -> Float[np.ndarray, "target source lag"]:
        setting = self.parts.setting
        return as_matrix(params, setting.adjacency)[..., None] * setting.serial_under(params, np)

    def _rates(self, params: Params) -> tuple[np.ndarray, ...]:
        prediction = self.predict(params)
        immigrants = prediction.rates.weekday * prediction.rates.immigrants
        cells = self._cells[self.sequences.scored]
        return immigrants.ravel()[cells], prediction.mean.ravel()[cells]

    def _excitation(self, params: Params, child: np.ndarray, parent: np.ndarray) -> np.ndarray:
        rates = self.predict(params).rates
        factors = (rates.weekday * rates.modulation / rates.past_weekday)[:, 0]
        num_types = len(self.sequences.labels)
        row, target = np.divmod(self._cells[child], num_types)
        parent_row, source = np.divmod(self._cells[parent], num_types)
        return factors[row] * self._links(params)[target, source, row - parent_row - 1]

    def _candidates(self, params: Params) -> Int[np.ndarray, "scored candidates"]:
        """Offer the last event of each of the earlier cells whose events add most to a mean."""
        table = self.table
        num_rows, num_types = table.counts.shape
        last_events = np.full(table.counts.size, -1)
        last_events[self._cells] = np.arange(len(self._cells))
        links = self._links(params)
        has_cases = table.lagged(np.arange(num_rows), self.parts.num_lags) > 0
        offered = []
        for of_target in links:
            strengths = (of_target * has_cases).reshape(num_rows, -1)
            best = np.argsort(-strengths, axis=1)[:, :_PARENT_CELLS]
            source, lag = np.divmod(best, self.parts.num_lags)
            cells = np.maximum(np.arange(num_rows)[:, None] - lag - 1, 0) * num_types + source
            is_cause = np.take_along_axis(strengths, best, axis=1) > 0
            offered.append(np.where(is_cause, last_events[cells], -1))
        by_cell = np.stack(offered, axis=1).reshape(table.counts.size, -1)
        return by_cell[self._cells[self.sequences.scored]]

    def causes(self) -> Causes:
        """Return the possible parents. All events of a bin are alike, so one stands for them."""
        return Causes([], self._rates, self._excitation, candidates=self._candidates)


def intensity(
    parts: Parts, params: Params, events: Events, at: Float[np.ndarray, " at"]
) -> Float[np.ndarray, "at type"]:
    """Return the mean of each time's bin over its length. Bins after the window are unknown."""
    if np.any(at < events.start):
        raise ValueError(f"A time lies before the counts, which cover {events._window()}.")
    table = parts.table(events)
    if np.any(at > events.end):
        edges = parts.grid.edges(events.end, at.max() + parts.step / 2, events._clock)
        table = table.followed_by(edges)
        table = table._replace(in_window=table.middles > events.start)
    data = parts.arrays([table], [events])
    rates = np.asarray(_predict(params, data).mean)[: len(table.age)] / table.widths[:, None]
    return rates[np.maximum(table.begins.searchsorted(at, "right") - 1, 0)]


def modulation_at(
    parts: Parts, draws: Params, events: Events, at: Float[np.ndarray, " at"], rng: Generator | None
) -> Float[np.ndarray, "draw at"]:
    """Return the capability `modulation`, which holds throughout each time's bin."""
    edges = parts.grid.edges(at.min(), at.max() + parts.step / 2, events._clock)
    middles = (edges[1:] + edges[:-1]) / 2
    return parts.modulation.at(draws, events, middles[bin_of(edges, at)], rng)


def mean_delay(parts: Parts, params: Params) -> float:
    """Return the serial interval's mean."""
    return float(parts.setting.serial_under(params, np) @ parts.setting.lags)


def link_summary(parts: Parts, params: Params) -> tuple[np.ndarray, np.ndarray]:
    """Return each link's branching ratio, and the serial interval's median."""
    setting = parts.setting
    branching = as_matrix(params, setting.adjacency)
    median = setting.lags[np.cumsum(setting.serial_under(params, np)).searchsorted(0.5)]
    return branching, np.full(branching.shape, median)
