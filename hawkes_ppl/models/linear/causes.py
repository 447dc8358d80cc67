"""The share of each event's intensity that the baseline, or one earlier event, accounts for."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Int

from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.linear.likelihood import by_sequence
from hawkes_ppl.models.linear.process import LinearProcess, by_event
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.event_index import EventTable

_intensities = persistent_jit(by_sequence.intensities)


def linear_causes(
    table: EventTable,
    process_of: Callable[[Params], LinearProcess],
    observed: Int[np.ndarray, " events"] | None = None,
) -> Causes:
    """Return the possible parents. `observed` locates the user's events in a larger table."""
    index, sequences = by_sequence.prepare(table)
    data, event = jax.device_put((index, sequences)), index.targets.event
    slot = by_event(np.arange(event.size).reshape(event.shape), index)
    positions = np.flatnonzero(table.targets < table.num_targets) if observed is None else observed

    def rates(params: Params) -> tuple[np.ndarray, ...]:
        return tuple(np.ravel(x)[slot] for x in _intensities(process_of(params), *data))

    def excitation(params: Params, child: np.ndarray, parent: np.ndarray) -> np.ndarray:
        process, child, parent = process_of(params), positions[child], positions[parent]
        pair = table.targets[child], table.types[parent]
        links = process.branching[(table.sequence[child], *pair)[-process.branching.ndim :]]
        weights = 1 if table.weights is None else table.weights[parent, pair[0]]
        lags = table.times[child] - table.times[parent]
        return links * weights * process.density(*pair, lags, np)

    sources = table.types[positions]
    lines = [(sources, source) for source in np.unique(sources)]
    return Causes(lines, rates, excitation, decreasing=table.weights is None)
