"""Simulation by clusters: all the children of one generation at once, on many paths at once.

It runs in NumPy, where arrays may have random sizes, and needs no compilation.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.random import Generator

from hawkes_ppl.events import Events
from hawkes_ppl.models.linear.baselines.base import StepFunction
from hawkes_ppl.models.linear.simulate.base import Simulation
from hawkes_ppl.models.linear.simulate.history import spread
from hawkes_ppl.models.paths import Paths

_FEW_CHILDREN = 10  # expected of one link, below which children may be drawn parent by parent

Pairs = Float[np.ndarray, "path target source"]
Counts = Int[np.ndarray, "path target source"]


class _Generation(NamedTuple):
    """Events grouped by path and type, with their parents' positions among all events so far."""

    times: Float[np.ndarray, " events"]
    counts: Int[np.ndarray, "path type"]
    parents: Int[np.ndarray, " events"]
    marks: Float[Any, "events mark"] = None  # None for events that have no marks


class Clusters:
    """The generations of the branching process in one window."""

    def __init__(
        self, simulation: Simulation, window: Events, rng: Generator, max_events: int
    ) -> None:
        self.process = simulation.process
        self.marks = simulation.mark_sampler
        self.simulation = simulation
        self.window = window
        self.rng = rng
        self.max_events = max_events
        self.paths, self.types = self.process.branching.shape[:2]
        self.exploded = np.zeros(self.paths, bool)
        # Lags are cut at the window's length, so that a slow kernel wastes few draws.
        kernel = self.process.kernel
        length = window.end - window.start
        self.mass = -np.expm1(kernel.log_survival(self.process.kernel_params, length, np))
        self.mean_offspring = (self.process.branching * self.mass).mT  # [path, source, target]
        self.sparse = (
            self.paths > 1 and self.marks is None and self.mean_offspring.max() < _FEW_CHILDREN
        )

    def limited(self, totals: Float[np.ndarray, " path"]) -> Float[np.ndarray, " path"]:
        """Return factors for the expected children, which keep an explosion within memory."""
        # A child falls inside the window with a probability that is small only near its end.
        over = totals > 4 * self.max_events + 100
        self.exploded |= over
        return np.divide(self.max_events, totals, out=np.ones(self.paths), where=over)

    def poisson(self, mean: Float[np.ndarray, "path ..."]) -> Int[np.ndarray, "path ..."]:
        """Draw Poisson counts, with the means of a path that explodes scaled down."""
        factors = self.limited(mean.reshape(self.paths, -1).sum(axis=1))
        return self.rng.poisson((mean.T * factors).T)

    def uniforms(self, count: int) -> Float[np.ndarray, " count"]:
        """Draw uniforms whose order does not matter."""
        if self.paths * self.types > 1:
            return self.rng.random(count)
        # In increasing order, a single type's parents are read from memory in order.
        sums = np.cumsum(self.rng.standard_exponential(count + 1))
        return sums[:-1] / (sums[-1] * (1 + 1e-15))  # below 1 even after rounding

    def lags(
        self, count: int, of_child: Callable[[np.ndarray], np.ndarray]
    ) -> Float[np.ndarray, " children"]:
        """Draw lags up to the window's length. `of_child` maps links' values to the children's."""
        levels = self.rng.random(count)
        levels *= of_child(-self.mass)
        params = {name: of_child(value) for name, value in self.process.kernel_params.items()}
        lags = self.process.kernel.inverse_log_survival(params, np.log1p(levels, out=levels), np)
        return lags + self.simulation.latency if self.simulation.latency else lags

    def immigrants(self) -> tuple[Int[np.ndarray, "path target"], Float[np.ndarray, " events"]]:
        """Draw the numbers of immigrants, and their times since the start."""
        baseline = StepFunction(self.simulation.borders, self.process.baseline)
        if len(baseline.borders) == 2:
            length = self.window.end - self.window.start
            counts = self.poisson(baseline.rates[..., 0] * length)
            return counts, self.uniforms(counts.sum()) * length
        # With all the integrals laid end to end, one interpolation inverts them.
        integrals = baseline.integrals()
        totals = integrals[..., -1]
        counts = self.poisson(integrals[..., -1])
        shares = integrals / np.where(totals > 0, totals, 1)[..., None]
        offsets = 2.0 * np.arange(counts.size).reshape(counts.shape)
        levels = self.uniforms(counts.sum()) + spread(offsets, counts)
        borders = np.tile(baseline.borders - self.window.start, counts.size)
        return counts, np.interp(levels, (shares + offsets[..., None]).ravel(), borders)

    def thinned(self, children: _Generation) -> _Generation:
        """Keep each child with the probability that a modulation gives its time."""
        thinning = self.simulation.thinning
        if thinning is None:
            return children
        group = np.repeat(np.arange(children.counts.size), children.counts.ravel())
        probabilities = thinning.rates[group // self.types, 0, thinning.locate(children.times)]
        is_kept = self.rng.random(len(group)) < probabilities
        counts = np.bincount(group[is_kept], minlength=children.counts.size)
        return _Generation(
            children.times[is_kept],
            counts.reshape(children.counts.shape),
            children.parents[is_kept],
        )

    def first_generation(self) -> _Generation:
        """Draw the immigrants, and the children of the history."""
        start = self.window.start
        end = self.window.end
        immigrants, times = self.immigrants()
        inherited, lags, *marks = self.simulation.history.children(
            self.window, self.poisson, self.rng
        )
        if self.simulation.thinning is not None:
            kept = self.thinned(_Generation(start + lags, inherited, np.full(len(lags), -1)))
            inherited = kept.counts
            lags = kept.times - start
        places = np.repeat(np.cumsum(immigrants), inherited.ravel())
        marks = [np.insert(np.full((len(times), x.shape[1]), np.nan), places, x, 0) for x in marks]
        times = np.minimum(start + np.insert(times, places, lags), end)
        return _Generation(times, immigrants + inherited, np.full(len(times), -1), *marks)

    def with_marks(self, generation: _Generation) -> _Generation:
        """Replace the marks of the events' parents by their own."""
        if self.marks is None:
            return generation
        marks = self.marks.draw(self.rng, generation.counts, generation.marks)
        return generation._replace(marks=marks)

    def offspring_counts(self, parents: _Generation) -> tuple[Counts, Int[np.ndarray, " children"]]:
        """Draw the number of children of each pair, and their parents in that order."""
        sizes = parents.counts
        firsts = np.cumsum(sizes).reshape(sizes.shape) - sizes
        if self.marks is None:  # equal Poisson counts are one Poisson total, split at random
            counts = self.poisson(self.mean_offspring.mT * sizes[:, None])
            parent = (self.uniforms(counts.sum()) * spread(sizes[:, None], counts)).astype(np.int64)
            parent += spread(firsts[:, None], counts)
            return counts, parent
        path = np.repeat(np.arange(self.paths, dtype=np.min_scalar_type(self.paths)), sizes.sum(1))
        means = self.marks.children(parents.marks, sizes, self.mass).T
        factors = self.limited(np.bincount(path, means.sum(axis=0), self.paths))
        by_parent = self.rng.poisson(means * factors[path])
        parent = np.repeat(np.tile(np.arange(len(path)), self.types), by_parent.ravel())
        cumulative = np.pad(np.cumsum(by_parent, axis=1), [(0, 0), (1, 0)])
        counts = (cumulative[:, firsts + sizes] - cumulative[:, firsts]).transpose(1, 0, 2)
        if self.paths > 1:
            parent = parent[path[parent].argsort(kind="stable")]
        return counts, parent

    @cached_property
    def cumulative_offspring(self) -> Float[np.ndarray, "target groups"]:
        """The expected children of one event of each path and type, added up over the targets."""
        return np.cumsum(self.mean_offspring.reshape(-1, self.types).T, axis=0)

    def few_children(self, parents: _Generation, offset: int) -> _Generation:
        """Draw children parent by parent, which is faster once most pairs would have none."""
        group = np.repeat(np.arange(parents.counts.size), parents.counts.ravel())
        parent = np.repeat(
            np.arange(len(group)), self.rng.poisson(self.cumulative_offspring[-1, group])
        )
        cumulative = self.cumulative_offspring.take(group[parent], axis=1)
        target = np.sum(cumulative[:-1] < self.rng.random(len(parent)) * cumulative[-1], axis=0)
        path, source = np.divmod(group[parent], self.types)

        def of_child(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, self.mean_offspring.shape)[path, target, source]

        times = parents.times[parent] + self.lags(len(parent), of_child)
        kept = np.flatnonzero(times <= self.window.end)
        group = (path * self.types + target)[kept]
        keys = group.astype(np.min_scalar_type(parents.counts.size))
        kept = kept[np.argsort(keys, kind="stable")]
        counts = np.bincount(group, minlength=parents.counts.size).reshape(parents.counts.shape)
        return _Generation(times[kept], counts, parent[kept] + offset)

    def children(self, parents: _Generation, offset: int) -> _Generation:
        """Draw the next generation. `offset` is the first parent's position among all events."""
        if self.sparse and len(parents.times) < self.mean_offspring.size / 2:
            return self.few_children(parents, offset)
        counts, parent = self.offspring_counts(parents)
        lags = self.lags(len(parent), partial(spread, counts=counts))
        times = parents.times[parent] + lags
        totals = counts.sum(axis=2)
        late = np.flatnonzero(times > self.window.end)
        if len(late):
            lost = np.diff(np.searchsorted(late, np.cumsum(totals)), prepend=0)
            totals -= lost.reshape(totals.shape)
            times = np.delete(times, late)
            parent = np.delete(parent, late)
        marks = None if self.marks is None else parents.marks[parent]
        return _Generation(times, totals, parent + offset, marks)

    def generations(self) -> Iterator[_Generation]:
        """Yield the immigrants, then their children, and so on. A path that explodes stops."""
        generation = self.first_generation()
        offset = 0
        totals = 0
        while True:
            totals += generation.counts.sum(axis=1)
            self.exploded |= totals > self.max_events
            generation = self.with_marks(generation)
            yield generation
            if not len(generation.times):
                return
            size = len(generation.times)
            active = ~self.exploded
            if not active.all():
                kept = np.repeat(active, generation.counts.sum(axis=1))
                marks = None if self.marks is None else generation.marks[kept]
                times = generation.times[kept]
                counts = generation.counts * active[:, None]
                generation = generation._replace(times=times, counts=counts, marks=marks)
            generation = self.thinned(self.children(generation, offset))
            offset = offset + size


def simulate_paths(
    simulation: Simulation, window: Events, rng: Generator, max_events: int
) -> Paths:
    """Simulate a path under each draw of the parameters."""
    clusters = Clusters(simulation, window, rng, max_events)
    times, counts, marks = zip(
        *((x.times, x.counts, x.marks) for x in clusters.generations()), strict=True
    )
    groups = np.divmod(np.arange(counts[0].size), clusters.types)
    path, types = (np.repeat(np.tile(x, len(counts)), np.ravel(counts)) for x in groups)
    columns = simulation.marks.columns(np.concatenate(marks)) if simulation.marks else {}
    return Paths(path, np.concatenate(times), types, clusters.exploded, **columns)


def simulate_clusters(
    simulation: Simulation, window: Events, rng: Generator, max_events: int
) -> Events:
    """Simulate one path, and return its events with their parents and jumps."""
    clusters = Clusters(simulation, window, rng, max_events)
    generations = []
    for generation in clusters.generations():
        generations.append(generation)
        if clusters.exploded[0]:
            raise simulation.too_many(max_events)
    times = np.concatenate([generation.times for generation in generations])
    total = len(times)
    sampler = clusters.marks

    def parents() -> Int[np.ndarray, " events"]:
        order = _argsort(times, window)
        rank = np.full(total + 1, -1)
        rank[order] = np.arange(total)
        return rank[np.concatenate([generation.parents for generation in generations])[order]]

    if clusters.types == 1 and sampler is None:
        types = np.zeros(total, np.int64)
        return window._replace(times=np.sort(times), types=types, _parents=parents)
    order = _argsort(times, window)
    counts = [generation.counts for generation in generations]
    types = np.tile(np.arange(clusters.types), len(generations))
    marks = {}
    if sampler is not None:
        marks = sampler.columns(np.concatenate([x.marks for x in generations])[order])
    return window._replace(
        times=times[order],
        types=np.repeat(types, np.ravel(counts))[order],
        **marks,
        _parents=parents,
    )


def _argsort(times: Float[np.ndarray, " events"], window: Events) -> Int[np.ndarray, " events"]:
    """Argsort the times stably, as integers that end in the positions: several times as fast."""
    shift = len(times).bit_length()
    keys = (times - window.start).view(np.int64) >> shift << shift
    keys |= np.arange(len(times))
    keys.sort()
    keys &= (1 << shift) - 1
    almost = times[keys]
    return keys[np.argsort(almost, kind="stable")] if np.any(almost[1:] < almost[:-1]) else keys
