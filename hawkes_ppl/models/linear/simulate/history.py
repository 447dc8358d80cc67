"""The children that a history has in the window after it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hawkes_ppl.events import Events
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.event_index import EventTable

_FORGOTTEN = 60.0  # decay × age, beyond which an event adds less than float64 rounds away

ByBlock = Int[np.ndarray, "block source"]
Poisson = Callable[[np.ndarray], np.ndarray]
Children = tuple[Int[np.ndarray, "path target"], Float[np.ndarray, " children"]]


def spread(values: np.ndarray, counts: Int[np.ndarray, "*groups"]) -> np.ndarray:
    """Repeat each group's value for its children, or return a scalar if all values are equal."""
    if np.size(values) == 1:
        return np.ravel(values)[0]
    flat = np.broadcast_to(values, counts.shape).ravel()
    return flat[0] if np.all(flat == flat[0]) else np.repeat(flat, counts.ravel())


class InitialExcitation(NamedTuple):
    """Excitations that begin at the window's start, or `delay` later, and decay exponentially."""

    excitation: Float[np.ndarray, "path target kinds"]
    decay: Float[np.ndarray, "path target kinds"]
    delay: Float[np.ndarray, " kinds"] | None = None

    def excitations(self) -> Float[np.ndarray, "target kinds"]:
        """Return the first path's excitations."""
        return self.excitation[0]

    def children(self, window: Events, poisson: Poisson, rng: np.random.Generator) -> Children:
        """Draw the numbers of children, and their times since the start."""
        delay = np.zeros(1) if self.delay is None else self.delay
        mass = -np.expm1(-self.decay * np.maximum(window.end - window.start - delay, 0))
        counts = poisson(self.excitation * mass / self.decay)
        levels = np.log1p(-rng.random(counts.sum()) * spread(mass, counts))
        return counts.sum(axis=2), spread(delay, counts) - levels / spread(self.decay, counts)


class HistoryOffspring(NamedTuple):
    """The window's own history, under any decreasing kernel.

    Back from the start, each type's events fall into blocks of 1, 2, 4, ... Children are proposed
    as if a block's events were all as recent as its latest, and then thinned. So a path costs
    the logarithm of the history's length.
    """

    process: LinearProcess  # whose arrays have a leading axis of paths
    table: EventTable  # of the history

    def excitations(self) -> Float[np.ndarray, "target source"]:
        """Return the first path's excitations at the start, under the exponential kernel."""
        return excitation_at_start(jax.tree.map(lambda x: x[0], self.process), self.table)

    def _tails(
        self, params: Params, age: np.ndarray, length: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-survival at an age, and the share of the remaining mass in the window."""
        near = self.process.kernel.log_survival(params, np.maximum(age, 0), np)
        far = self.process.kernel.log_survival(params, np.maximum(age + length, 0), np)
        with np.errstate(invalid="ignore"):  # past the end of a bounded kernel
            return near, np.nan_to_num(-np.expm1(far - near))

    def children(self, window: Events, poisson: Poisson, rng: np.random.Generator) -> Children:
        """Draw the numbers of children, and their times since the start."""
        counts, times, _ = self.with_parents(window, poisson, rng)
        return counts, times

    def with_parents(
        self,
        window: Events,
        poisson: Poisson,
        rng: np.random.Generator,
        acceptance: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    ) -> tuple[np.ndarray, np.ndarray, Int[np.ndarray, " children"]]:
        """Draw the numbers of children, their times since the start, and their parents.

        A proposed child has a parent that is uniform in its block. It is kept with the probability
        (that parent's kernel mass in the window)/(the block's bound)·`acceptance(path, parent)`.
        Events that have weights are proposed at their type's largest, and thinned to their own.
        """
        past = self.table
        length = window.end - window.start
        pairs = self.process.branching.shape
        num_paths, num_targets, num_sources = pairs
        if not len(past.times):
            return np.zeros((num_paths, num_targets), np.int64), np.zeros(0), np.zeros(0, int)
        order, first, members = _blocks(past, num_sources)
        ages = (window.start - past.latency - past.times)[order]
        # Pairs that share a kernel share these, so they keep its short axes.
        youngest = ages[first][:, None, None]
        # Under any other kernel a block's children fall between its youngest and its oldest's lags.
        decreasing = self.process.kernel._decreasing and not past.latency
        oldest = youngest
        if not decreasing:
            oldest = ages[first + np.maximum(members - 1, 0)][:, None, None]
        span = oldest - youngest
        log_survival, inside = self._tails(self.process.kernel_params, youngest, length + span)
        bounds = np.exp(log_survival) * inside
        cumulative = np.cumsum(bounds * members[:, None, None], axis=0)
        largest = _largest_weights(past, num_sources)
        counts = poisson(self.process.branching * largest * cumulative[-1])
        flat = np.repeat(np.arange(counts.size), counts.ravel())
        path, target, source = np.unravel_index(flat, pairs)

        def of_child(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, pairs)[path, target, source]

        level = rng.random(len(path)) * of_child(cumulative[-1])
        block = np.zeros_like(path)
        for border in cumulative[:-1]:
            block += of_child(border) <= level
        place = first[block, source] + rng.integers(members[block, source])
        age = ages[place]
        share = acceptance(path, order[place]) if acceptance else 1
        if past.weights is not None:
            share = share * past.weights[order[place], target] / largest[target, source]
        params = {name: of_child(value) for name, value in self.process.kernel_params.items()}
        log_survival, inside = self._tails(params, age, length)
        bound = np.broadcast_to(bounds, (len(bounds), *pairs))[block, path, target, source]
        kept = rng.random(len(age)) * bound < np.exp(log_survival) * inside * share
        levels = log_survival + np.log1p(-rng.random(len(age)) * inside)
        lags = self.process.kernel.inverse_log_survival(params, levels, np)
        group = path * num_targets + target
        kept_counts = np.bincount(group[kept], minlength=num_paths * num_targets)
        times = np.maximum(lags - age, 0)
        return kept_counts.reshape(num_paths, num_targets), times[kept], order[place[kept]]


class MarkedHistory(NamedTuple):
    """A history whose events have exp(covariates·coefficients) times the children of their type.

    Events of similar productivity act as one source, at the largest, and are then thinned.
    """

    plain: HistoryOffspring
    covariates: Float[np.ndarray, "events covariate"]
    coefficients: Float[np.ndarray, "path covariate"]
    marks: Float[np.ndarray, "events mark"]

    def children(
        self, window: Events, poisson: Poisson, rng: np.random.Generator
    ) -> tuple[
        Int[np.ndarray, "path target"],
        Float[np.ndarray, " children"],
        Float[np.ndarray, "children mark"],
    ]:
        """Draw the numbers of children, their times since the start, and their parents' marks."""
        process = self.plain.process
        table = self.plain.table
        if not len(table.times):
            return *self.plain.children(window, poisson, rng), self.marks
        scale = np.abs(self.coefficients).max(axis=0)
        keys = np.column_stack([table.types, np.round(self.covariates * scale)])
        keys, group = np.unique(keys, axis=0, return_inverse=True)
        group = group.ravel()  # NumPy 2.0.0 gives a column
        source = keys[:, 0].astype(int)
        grouped = pd.DataFrame(self.covariates).groupby(group)
        ends = np.stack([grouped.min(), grouped.max()])[:, None] * self.coefficients[:, None]
        largest = ends.max(axis=0).sum(axis=-1)  # [path, group]

        def acceptance(path: np.ndarray, parent: np.ndarray) -> np.ndarray:
            log_productivity = np.sum(self.coefficients[path] * self.covariates[parent], axis=1)
            return np.exp(log_productivity - largest[path, group[parent]])

        params = {
            name: value[..., source if value.shape[-1] > 1 else np.zeros_like(source)]
            for name, value in process.kernel_params.items()
        }
        branching = process.branching[..., source] * np.exp(largest)[:, None]
        process = replace(process, branching=branching, kernel_params=params)
        by_group = HistoryOffspring(process, table._replace(types=group))
        counts, lags, parents = by_group.with_parents(window, poisson, rng, acceptance)
        return counts, lags, self.marks[parents]


History = HistoryOffspring | MarkedHistory | InitialExcitation


def _largest_weights(past: EventTable, size: int) -> Float[np.ndarray, "#target source"]:
    """Return the largest weight among each source's events."""
    if past.weights is None:
        return np.ones((1, size))
    largest = np.zeros((size, past.num_targets))
    np.maximum.at(largest, past.types, past.weights)
    return largest.T


def _blocks(past: EventTable, size: int) -> tuple[Int[np.ndarray, " events"], ByBlock, ByBlock]:
    """Return the events, by type and latest first, and each block's first position and size."""
    order = len(past.types) - 1 - np.argsort(past.types[::-1], kind="stable")
    totals = np.bincount(past.types, minlength=size)
    ranks = 2 ** np.arange(int(totals.max()).bit_length())[:, None] - 1
    members = np.clip(totals - ranks, 0, ranks + 1)
    return order, np.where(members > 0, np.cumsum(totals) - totals + ranks, 0), members


def excitation_at_start(
    process: LinearProcess, table: EventTable
) -> Float[np.ndarray, "target source"]:
    """Return what a history adds to each intensity at the start, under the exponential kernel."""
    (decays,) = process.kernel_values
    excitation = np.zeros(process.branching.shape)
    recent = slice(table.times.searchsorted(table.starts[0] - _FORGOTTEN / np.min(decays)), None)
    types = table.types[recent]
    ages = table.starts[0] - table.times[recent]
    for target, decay in enumerate(np.broadcast_to(decays, excitation.shape)):
        weights = 1 if table.weights is None else table.weights[recent, target]
        excitation[target] = np.bincount(types, weights * np.exp(-decay[types] * ages), len(decay))
    return process.branching * decays * excitation
