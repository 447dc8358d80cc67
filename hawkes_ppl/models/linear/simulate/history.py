"""The children that a history has in the window after it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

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


def spread(values: Any, counts: np.ndarray) -> Any:
    """Repeat each group's value for its children, or return a scalar if all values are equal."""
    if np.size(values) == 1:
        return np.ravel(values)[0]
    flat = np.broadcast_to(values, counts.shape).ravel()
    return flat[0] if np.all(flat == flat[0]) else np.repeat(flat, counts.ravel())


class InitialExcitation(NamedTuple):
    """Excitations at the window's start, which decay exponentially."""

    excitation: Float[np.ndarray, "path target kinds"]
    decay: Float[np.ndarray, "path target kinds"]

    def excitations(self) -> Float[np.ndarray, "target kinds"]:
        """Return the first path's excitations."""
        return self.excitation[0]

    def children(self, window: Events, poisson: Poisson, rng: np.random.Generator) -> Children:
        """Draw the numbers of children, and their times since the start."""
        mass = -np.expm1(-self.decay * (window.end - window.start))
        counts = poisson(self.excitation * mass / self.decay)
        levels = np.log1p(-rng.random(counts.sum()) * spread(mass, counts))
        return counts.sum(axis=2), -levels / spread(self.decay, counts)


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

    def _tails(self, params: Params, age: np.ndarray, length: Any) -> tuple[Any, Any]:
        """Return the log-survival at an age, and the share of the remaining mass in the window."""
        near = self.process.kernel.log_survival(params, np.maximum(age, 0), np)
        far = self.process.kernel.log_survival(params, np.maximum(age + length, 0), np)
        with np.errstate(invalid="ignore"):  # past the end of a bounded kernel
            return near, np.nan_to_num(-np.expm1(far - near))

    def children(self, window: Events, poisson: Poisson, rng: np.random.Generator) -> Children:
        """Draw the numbers of children, and their times since the start."""
        return self.with_parents(window, poisson, rng)[:2]

    def with_parents(
        self,
        window: Events,
        poisson: Poisson,
        rng: np.random.Generator,
        acceptance: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    ) -> tuple[np.ndarray, np.ndarray, Int[np.ndarray, " children"]]:
        """Return their parents too. `acceptance(path, parent)` thins the children further."""
        past = self.table
        length = window.end - window.start
        pairs = self.process.branching.shape
        if not len(past.times):
            return np.zeros(pairs[:2], np.int64), np.zeros(0), np.zeros(0, int)
        order, first, members = _blocks(past, pairs[2])
        ages = (window.start - past.latency - past.times)[order]
        # Pairs that share a kernel share these, so they keep its short axes.
        youngest = ages[first][:, None, None]
        # Under any other kernel a block's children fall between its youngest and its oldest's lags.
        decreasing = self.process.kernel._decreasing and not past.latency
        span = (
            0 if decreasing else ages[first + np.maximum(members - 1, 0)][:, None, None] - youngest
        )
        near, inside = self._tails(self.process.kernel_params, youngest, length + span)
        bounds = np.exp(near) * inside
        running = np.cumsum(bounds * members[:, None, None], axis=0)
        counts = poisson(self.process.branching * running[-1])
        flat = np.repeat(np.arange(counts.size), counts.ravel())
        path, target, source = pair = np.unravel_index(flat, pairs)

        def of_child(values: Any) -> np.ndarray:
            return np.broadcast_to(values, pairs)[pair]

        level = rng.random(len(path)) * of_child(running[-1])
        block = np.zeros_like(path)
        for border in running[:-1]:
            block += of_child(border) <= level
        place = first[block, source] + rng.integers(members[block, source])
        age = ages[place]
        share = acceptance(path, order[place]) if acceptance else 1
        params = {name: of_child(value) for name, value in self.process.kernel_params.items()}
        near, inside = self._tails(params, age, length)
        bound = np.broadcast_to(bounds, (len(bounds), *pairs))[block, *pair]
        kept = rng.random(len(age)) * bound < np.exp(near) * inside * share
        levels = near + np.log1p(-rng.random(len(age)) * inside)
        lags = self.process.kernel.inverse_log_survival(params, levels, np)
        found = np.bincount((path * pairs[1] + target)[kept], minlength=pairs[0] * pairs[1])
        return found.reshape(pairs[:2]), np.maximum(lags - age, 0)[kept], order[place[kept]]


class MarkedHistory(NamedTuple):
    """A history whose events have exp(covariates·coefficients) times the children of their type.

    Events of similar productivity act as one source, at the largest, and are then thinned.
    """

    plain: HistoryOffspring
    covariates: Float[np.ndarray, "events covariate"]
    coefficients: Float[np.ndarray, "path covariate"]
    marks: Float[np.ndarray, "events mark"]

    def children(self, window: Events, poisson: Poisson, rng: np.random.Generator) -> Any:
        """Draw the numbers of children, their times since the start, and their parents' marks."""
        process, table = self.plain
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
            own = np.sum(self.coefficients[path] * self.covariates[parent], axis=1)
            return np.exp(own - largest[path, group[parent]])

        params = {n: x[..., source * (x.shape[-1] > 1)] for n, x in process.kernel_params.items()}
        branching = process.branching[..., source] * np.exp(largest)[:, None]
        process = replace(process, branching=branching, kernel_params=params)
        by_group = HistoryOffspring(process, table._replace(types=group))
        counts, lags, parents = by_group.with_parents(window, poisson, rng, acceptance)
        return counts, lags, self.marks[parents]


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
