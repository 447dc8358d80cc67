"""The share of each event's intensity that the baseline, or one earlier event, accounts for."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Int

from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.kernels.functions import at_lags
from hawkes_ppl.models.linear.likelihood import by_sequence
from hawkes_ppl.models.linear.process import LinearProcess, by_event
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.event_index import EventTable
from hawkes_ppl.numerics.indices import renumbered

_intensities = persistent_jit(by_sequence.intensities)


def linear_causes(
    kernel: Kernel,
    table: EventTable,
    process_of: Callable[[Params], LinearProcess],
    observed: Int[np.ndarray, " events"] | None = None,
) -> Causes:
    """Return the possible parents. `observed` locates the user's events in a larger table."""
    index, sequences = by_sequence.prepare(kernel, table)
    device_index, device_sequences = jax.device_put((index, sequences))
    event = index.targets.event
    slot = by_event(np.arange(event.size).reshape(event.shape), index)
    positions = np.flatnonzero(table.targets < table.num_targets) if observed is None else observed

    def rates(params: Params) -> tuple[np.ndarray, ...]:
        baseline, intensity = _intensities(process_of(params), device_index, device_sequences)
        return np.ravel(baseline)[slot], np.ravel(intensity)[slot]

    def excitation(params: Params, child: np.ndarray, parent: np.ndarray) -> np.ndarray:
        process = process_of(params)
        child = positions[child]
        parent = positions[parent]
        target = table.targets[child]
        source = table.types[parent]
        if process.branching.ndim == 3:
            links = process.branching[table.sequence[child], target, source]
        else:
            links = process.branching[target, source]
        weights = 1 if table.weights is None else table.weights[parent, target]
        lags = table.times[child] - table.latency - table.times[parent]
        densities = at_lags(lambda _, lag: process.density(target, source, lag, np), {}, lags, np)
        return links * weights * densities

    sources = table.types[positions]
    lines = [(sources, source) for source in np.unique(sources)]
    decreasing = table.weights is None and kernel._decreasing and not table.latency
    return Causes(lines, rates, excitation, decreasing)


def parents_by_search(
    causes: Causes, params: Params, table: EventTable, rng: np.random.Generator
) -> np.ndarray:
    """Draw each scored event's parent in one sequence under any kernel, as a position among those.

    A uniform point in the intensity falls in the baseline, or else in the part of an earlier event.
    The search goes back over runs of events that double in length, and ends at the parent.
    """
    baseline, intensity = causes.rates(params)
    children = np.flatnonzero(table.scored)
    left = rng.random(len(children)) * intensity - baseline
    stop = table.looking_back()[0][children]
    parents = np.full(len(children), -1)
    active = np.flatnonzero(left > 0)
    width = 4
    while len(active):
        candidates = stop[active, None] - 1 - np.arange(width)
        parts = causes.excitation(params, children[active, None], np.maximum(candidates, 0))
        parts = np.where(candidates >= 0, parts, 0)
        running = np.cumsum(parts, axis=1)
        # If rounding keeps the parts short of the point, the earliest possible parent has it.
        possible = (parts > 0) & (running - parts < left[active, None])
        last = candidates[np.arange(len(active)), width - 1 - possible[:, ::-1].argmax(axis=1)]
        parents[active] = np.where(possible.any(axis=1), last, parents[active])
        left[active] -= running[:, -1]
        stop[active] -= width
        active = active[(left[active] > 0) & (stop[active] > 0)]
        width = min(2 * width, 4 + (1 << 22) // max(len(active), 1))
    return renumbered(table.scored)[parents]
