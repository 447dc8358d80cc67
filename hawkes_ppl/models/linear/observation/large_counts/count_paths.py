"""Forecasts of large counts, at a cost in the bins and not in the events.

The window is cut into equal steps, several to a bin of the data. Events are taken to lie uniformly
in their step, and those of the history in their bin. A step's count then starts with

    Poisson(∫ baseline + Σ_lag children[lag]·count[step − lag]),   lag ≥ 1,

and grows by the generations of children that fall in the same step.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.random import Generator

from hawkes_ppl.events import Events
from hawkes_ppl.models.linear.baselines.base import StepFunction
from hawkes_ppl.models.linear.observation.large_counts.binned import filled
from hawkes_ppl.models.linear.observation.large_counts.lag_cells import LagCells
from hawkes_ppl.models.linear.observation.model_parts import ModelParts
from hawkes_ppl.models.parameters import Params, num_draws, select
from hawkes_ppl.models.paths import BinnedPaths, in_bins
from hawkes_ppl.numerics.spectrum import radii
from hawkes_ppl.progress import progress_bar

Counts = Int[np.ndarray, "path type"]
Matrices = Float[np.ndarray, "path target source"]

_STEPS_IN_A_BIN = 16
_LEAST_STEPS = 64
_MOST_STEPS = 1024
_GENERATIONS = 100  # that are drawn one by one within a step
_ENTRIES_AT_ONCE = 10_000_000  # of the kernels' masses


def _later_descendants(rng: Generator, within: Matrices, parents: Counts) -> Counts:
    """Draw all the descendants of some parents at once, where the branching is nearly critical.

    With C = (I − W)⁻¹, they have the mean C·W·parents and the covariance C·diag(mean)·Cᵀ. Their
    total tends to the inverse Gaussian distribution as the radius of W tends to 1.
    """
    cluster = np.linalg.inv(np.eye(within.shape[1]) - within)
    means = np.maximum(np.einsum("pij,pjk,pk->pi", cluster, within, parents), 1e-12)
    mean = means.sum(axis=1)
    variance = np.sum(cluster.sum(axis=1) ** 2 * means, axis=1)
    total = np.floor(rng.wald(mean, mean**3 / variance) + rng.random(len(mean)))
    return rng.multinomial(total.astype(np.int64), means / mean[:, None])


def _with_descendants(
    rng: Generator, within: Matrices, first: Counts, room: Float[np.ndarray, " path"]
) -> tuple[Counts, Bool[np.ndarray, " path"]]:
    """Add the generations within one step. Return the counts, and the paths that never end."""
    counts = first.copy()
    paths = np.arange(len(first))
    generation = first
    endless = np.zeros(len(first), bool)
    for _ in range(_GENERATIONS):
        alive = generation.any(axis=1) & (counts[paths].sum(axis=1) <= room[paths])
        paths = paths[alive]
        if not len(paths):
            return counts, endless
        generation = rng.poisson(np.einsum("pij,pj->pi", within[paths], generation[alive]))
        counts[paths] += generation
    ends = radii(within[paths]) < 1
    counts[paths[ends]] += _later_descendants(rng, within[paths[ends]], generation[ends])
    endless[paths[~ends]] = generation[~ends].any(axis=1)
    return counts, endless


def _step_counts(
    rng: Generator,
    inflow: Float[np.ndarray, "path type step"],
    children: Float[np.ndarray, "path target source step"],
    factors: Float[np.ndarray, "#path 1 step"],
    max_events: int,
) -> tuple[Int[np.ndarray, "path type step"], Bool[np.ndarray, " path"]]:
    """Draw each step's counts, given the means of the immigrants and the history's children.

    A modulation's `factors` multiply the children that fall in each step.
    """
    counts = np.zeros(inflow.shape)
    room = np.full(len(inflow), float(max_events))
    exploded = np.zeros(len(inflow), bool)
    for step in range(inflow.shape[2]):
        earlier = np.einsum("pijk,pjk->pi", children[..., step:0:-1], counts[..., :step])
        first = rng.poisson((inflow[..., step] + factors[..., step] * earlier) * ~exploded[:, None])
        within = factors[..., step, None] * children[..., 0]
        counts[..., step], endless = _with_descendants(rng, within, first, room)
        room -= counts[..., step].sum(axis=1)
        exploded |= endless | (room < 0)
    return counts.astype(np.int64), exploded


def _history_by_lag(
    history: Events, steps: Float[np.ndarray, " step+1"], lags: Float[np.ndarray, " cell"]
) -> Float[np.ndarray, "source cell step"]:
    """Count the history's events whose children at each lag would fall in each step."""
    edges = history._edges()
    cumulative = [np.append(0, np.cumsum(filled(counts))) for counts in history._counts().T]
    return np.stack([np.diff(np.interp(steps - lags[:, None], edges, x)) for x in cumulative])


def _integrals(
    baseline: StepFunction, steps: Float[np.ndarray, " step+1"]
) -> Float[np.ndarray, "path type step"]:
    interval = baseline.locate(steps)
    partial = baseline.rates[..., interval] * (steps - baseline.borders[interval])
    return np.maximum(np.diff(baseline.integrals()[..., interval] + partial), 0)


def count_paths(
    parts: ModelParts,
    draws: Params,
    window: Events,
    edges: Float[np.ndarray, " bin+1"],
    rng: Generator,
    max_events: int,
) -> BinnedPaths:
    """Simulate the counts between some edges under each draw, after the window's history."""
    history = window.history
    assert history is not None
    length = edges[-1] - edges[0]
    num_bins = round(length / np.mean(np.diff(history._edges())))
    num_steps = int(np.clip(_STEPS_IN_A_BIN * num_bins, _LEAST_STEPS, _MOST_STEPS))
    steps = np.linspace(edges[0], edges[-1], num_steps + 1)
    cells = LagCells.of(length / num_steps, num_steps, edges[-1] - history.start)
    history_by_lag = _history_by_lag(history, steps, cells.middles)
    batch_size = max(_ENTRIES_AT_ONCE // (len(window.labels) ** 2 * len(cells.middles)), 1)
    batches = []
    with progress_bar(num_draws(draws), "simulating", None, passing=True) as bar:
        for first in range(0, num_draws(draws), batch_size):
            batch = select(draws, slice(first, first + batch_size))
            simulation = parts.simulation(batch, window._replace(history=None), rng)
            process = simulation.process
            masses = cells.masses(parts.kernel, process.kernel_params, parts.latency)
            by_cell = process.branching[..., None] * masses
            inflow = _integrals(StepFunction(simulation.borders, process.baseline), steps)
            factors = np.ones((1, 1, num_steps))
            if simulation.thinning is not None:
                factors = _integrals(simulation.thinning, steps) / np.diff(steps)
            inflow = inflow + factors * np.maximum(np.tensordot(by_cell, history_by_lag, 2), 0)
            children = np.maximum(cells.by_step(by_cell), 0)
            counts, exploded = _step_counts(rng, inflow, children, factors, max_events)
            binned, waits = in_bins(rng, counts, steps, edges)
            batches.append(BinnedPaths(binned, waits, exploded))
            bar.update(len(exploded))
    return BinnedPaths._make(map(np.concatenate, zip(*batches, strict=True)))
