"""Simulation by clusters: all the children of one generation at once.

It runs on the host, where arrays may have random sizes, and needs no compilation.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.events import Events
from hawkes_ppl.models.hawkes.dynamics import Dynamics
from hawkes_ppl.models.hawkes.kernels import Kernel
from hawkes_ppl.models.hawkes.mixture import shape_of
from hawkes_ppl.models.parameters import Params


class _Generation(NamedTuple):
    """Events grouped by type, with their parents' positions among all events so far."""

    times: Float[np.ndarray, " events"]
    counts: Int[np.ndarray, " types"]
    parents: Int[np.ndarray, " events"]


def _spread(values: np.ndarray, counts: Int[np.ndarray, "target source"]) -> np.ndarray:
    """One value for each child, from one for each pair."""
    flat = np.broadcast_to(values, counts.shape).ravel()
    return flat[0] if np.all(flat == flat[0]) else np.repeat(flat, counts.ravel())


class _Clusters:
    def __init__(
        self, dynamics: Dynamics, window: Events, rng: np.random.Generator, max_events: int
    ) -> None:
        self.dynamics, self.window, self.rng, self.max_events = dynamics, window, rng, max_events
        self.types = np.arange(len(dynamics.baseline))
        # Lags are cut at the window's length, so that a slow kernel wastes few draws.
        self.reach = -np.expm1(-dynamics.decay * (window.end - window.start))
        self.fertility = self.reach / dynamics.decay  # children for each unit of excitation

    def poisson(self, mean: np.ndarray) -> np.ndarray:
        # A child falls inside the window with a chance that is small only near its end.
        if mean.sum() > 4 * self.max_events + 100:
            raise self.dynamics.too_many(self.max_events)
        return self.rng.poisson(mean)

    def uniforms(self, count: int) -> Float[np.ndarray, " count"]:
        if len(self.types) > 1:
            return self.rng.random(count)
        # In rising order, each generation of a single type comes out almost sorted.
        sums = np.cumsum(self.rng.standard_exponential(count + 1))
        return sums[:-1] / (sums[-1] * (1 + 1e-15))  # below 1 even after rounding

    def lags(self, counts: Int[np.ndarray, "target source"]) -> Float[np.ndarray, " children"]:
        lags = self.rng.random(counts.sum())
        lags *= _spread(-self.reach, counts)
        np.log1p(lags, out=lags)
        lags *= _spread(-1 / self.dynamics.decay, counts)
        return lags

    def inherited(self) -> tuple[Int[np.ndarray, " target"], Float[np.ndarray, " children"]]:
        """The children of the history, by type, as times since the start."""
        counts = self.poisson(self.dynamics.excitation * self.fertility)
        return counts.sum(axis=1), self.lags(counts)

    def first_generation(self) -> _Generation:
        start, end = self.window.start, self.window.end
        immigrants = self.poisson(self.dynamics.baseline * (end - start))
        times = self.uniforms(immigrants.sum()) * (end - start)
        inherited, waits = self.inherited()
        times = start + np.insert(times, np.repeat(np.cumsum(immigrants), inherited), waits)
        return _Generation(np.minimum(times, end), immigrants + inherited, np.full(len(times), -1))

    def children(self, parents: _Generation, jumps: np.ndarray | None, offset: int) -> _Generation:
        if jumps is None:  # equal Poisson counts are one Poisson total, dealt out at random
            counts = self.poisson(self.dynamics.jump * self.fertility * parents.counts)
            shares = self.uniforms(counts.sum())
            parent = (shares * _spread(parents.counts, counts)).astype(np.int64)
            parent += _spread(np.cumsum(parents.counts) - parents.counts, counts)
        else:
            each = self.poisson(jumps.T * np.repeat(self.fertility, parents.counts, axis=1))
            parent = np.repeat(np.tile(np.arange(len(jumps)), len(each)), each.ravel())
            running = np.pad(np.cumsum(each, axis=1), [(0, 0), (1, 0)])
            counts = np.diff(running[:, np.cumsum(parents.counts)], prepend=0)
        times, totals = parents.times[parent] + self.lags(counts), counts.sum(axis=1)
        late = np.flatnonzero(times > self.window.end)
        if len(late):
            totals -= np.diff(np.searchsorted(late, np.cumsum(totals)), prepend=0)
            times, parent = np.delete(times, late), np.delete(parent, late)
        return _Generation(times, totals, parent + offset)


class _KernelClusters(_Clusters):
    """Under any kernel, whose lags come from inverting its law. A jump is then the branching."""

    def __init__(self, kernel: Kernel, params: Params, window: Events, *limits: Any) -> None:
        ones = np.ones_like(params["branching"])
        super().__init__(
            Dynamics(params["baseline"], params["branching"], ones, 0 * ones), window, *limits
        )
        self.kernel, self.shape = kernel, {n: x * ones for n, x in shape_of(kernel, params).items()}
        self.fertility = -np.expm1(kernel.log_survival(self.shape, window.end - window.start, np))

    def lags(self, counts: Int[np.ndarray, "target source"]) -> Float[np.ndarray, " children"]:
        shares = self.rng.random(counts.sum()) * _spread(self.fertility, counts)
        shape = {name: _spread(value, counts) for name, value in self.shape.items()}
        return self.kernel.lag(shape, np.log1p(-shares), np)

    def inherited(self) -> tuple[Int[np.ndarray, " target"], Float[np.ndarray, " children"]]:
        past, waits = self.window._with_history(), []
        ages = np.array([[self.window.start], [self.window.end]]) - past.times
        for target in self.types:
            shape = {name: value[target, past.types] for name, value in self.shape.items()}
            near, far = self.kernel.log_survival(shape, ages, np)
            inside = -np.expm1(far - near)
            counts = self.poisson(self.dynamics.jump[target, past.types] * np.exp(near) * inside)
            own = np.repeat(np.arange(len(past)), counts)
            levels = near[own] + np.log1p(-self.rng.random(len(own)) * inside[own])
            lags = self.kernel.lag({name: value[own] for name, value in shape.items()}, levels, np)
            waits.append(np.maximum(lags - ages[0, own], 0))
        return np.array([len(own) for own in waits]), np.concatenate(waits)


def simulate_clusters(
    dynamics: Dynamics, window: Events, rng: np.random.Generator, max_events: int
) -> Events:
    """Events under exponential kernels."""
    return _grow(_Clusters(dynamics, window, rng, max_events))


def simulate_with_kernel(
    kernel: Kernel, params: Params, window: Events, rng: np.random.Generator, max_events: int
) -> Events:
    """Events under any kernel."""
    return _grow(_KernelClusters(kernel, params, window, rng, max_events))


def _grow(clusters: _Clusters) -> Events:
    """Draw the immigrants, then their children, then theirs, until a generation is empty."""
    dynamics, window, rng, max_events = (
        clusters.dynamics,
        clusters.window,
        clusters.rng,
        clusters.max_events,
    )
    types, marked = clusters.types, dynamics.jump_shape is not None
    generations, jumps, total = [clusters.first_generation()], [np.empty((0, len(types)))], 0
    while size := len(generations[-1].times):
        if total + size > max_events:
            raise dynamics.too_many(max_events)
        if marked:
            jumps.append(dynamics.draw_jumps(rng, np.repeat(types, generations[-1].counts)))
        generations.append(clusters.children(generations[-1], jumps[-1] if marked else None, total))
        total += size

    times = np.concatenate([generation.times for generation in generations])

    def parents() -> Int[np.ndarray, " events"]:
        order, rank = _argsort(times, window), np.full(total + 1, -1)
        rank[order] = np.arange(total)
        return rank[np.concatenate([generation.parents for generation in generations])[order]]

    if len(types) == 1 and not marked:
        kinds = np.zeros(total, np.int64)
        return window._replace(times=np.sort(times, kind="stable"), types=kinds, _parents=parents)
    order, counts = _argsort(times, window), [generation.counts for generation in generations]
    return window._replace(
        times=times[order],
        types=np.repeat(np.tile(types, len(generations)), np.concatenate(counts))[order],
        jumps=np.concatenate(jumps)[order] if marked else None,
        _parents=parents,
    )


def _argsort(times: Float[np.ndarray, " events"], window: Events) -> Int[np.ndarray, " events"]:
    """A stable argsort. A radix pass on 16 bits leaves the merge sort little to do."""
    coarse = (times - window.start) * (65_535 / ((window.end - window.start) or 1))
    order = np.argsort(coarse.astype(np.uint16), kind="stable")
    return order[np.argsort(times[order], kind="stable")]
