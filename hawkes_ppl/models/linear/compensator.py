"""The compensator at each event, which residuals need, and the excitation at any times.

Both scan a mixture of exponentials, and use quadrature for other kernels. The likelihood needs the
compensator only at the windows' ends: see `likelihood.core.subtract_compensator`.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_ppl.models.linear.kernels.features import at_lags
from hawkes_ppl.models.linear.process import LinearProcess, by_event
from hawkes_ppl.numerics import decayed_sums, event_index
from hawkes_ppl.numerics.chunks import located
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.decayed_sums import contract
from hawkes_ppl.numerics.event_index import EventIndex, EventTable, SortedEvents, Sources, Targets
from hawkes_ppl.numerics.lag_quadrature import Queries, lag_rule
from hawkes_ppl.numerics.padding import bucket, pad

Pairs = Float[Array, "#target #source"]

_BATCH = 1 << 16  # queries × sources whose rules are in memory together


def _summed(function: Any, process: LinearProcess, horizon: float, *arrays: Any) -> np.ndarray:
    terms = zip(*jax.device_get(process.as_exponentials(np.float64(horizon))), strict=True)
    arrays = jax.device_put(arrays)
    return np.array(sum(np.asarray(function(*term, *arrays)) for term in terms))


def _by_quadrature(
    function: Any, process: LinearProcess, table: EventTable, queries: Queries, target: int
) -> Float[np.ndarray, " queries"]:
    """Add up branching × a function of the lag over the past, for one target."""
    params = process.kernel_at(np.array([[[target]]]), np.arange(table.num_types)[:, None, None])
    params = jax.tree.map(lambda x: np.reshape(x, (-1, 1, 1)), params)
    found = [np.zeros(0)]
    values = partial(at_lags, partial(function, xp=np), params, xp=np)
    for first in range(0, len(queries.times), size := max(_BATCH // table.num_types, 1)):
        some = Queries._make(column[first : first + size] for column in queries)
        (near, far), nodes = lag_rule(table, some, process.kernel._borders)
        sums = values(near).sum(axis=1) + (values(nodes) @ far)[:, 0]
        found.append(process.branching[target] @ np.maximum(sums, 0))
    return np.concatenate(found)


def excitation_at(
    process: LinearProcess, table: EventTable, at: Float[np.ndarray, " at"]
) -> Float[np.ndarray, "at target"]:
    """Return the left limit of each type's excitation in one sequence."""
    if not process.kernel._recursive:
        queries = Queries.at(table, at, np.zeros(len(at), int))
        given = process.kernel._density, process, table, queries
        return np.column_stack([_by_quadrature(*given, k) for k in range(table.num_targets)])
    by_type = SortedEvents(table)
    padded = pad(at - table.latency, bucket(len(at)), table.starts[0])
    before = np.searchsorted(table.times, padded, side="left")
    origins = np.count_nonzero(table.targets >= table.num_targets)
    before = np.maximum(before, origins * (padded >= table.starts[0]))
    lookups = [by_type.last_rows(i, before, padded, 0) for i in range(table.num_types)]
    row, lag = (np.stack(column) for column in zip(*lookups, strict=True))
    horizon = at.max(initial=table.ends[0]) - table.starts[0]
    return _summed(_excitation, process, horizon, by_type.sources(), row, lag)[:, : len(at)].T


@persistent_jit
def _excitation(
    jump: Pairs, decay: Pairs, sources: Sources, row: Int[Array, "source at"], lag: Array
) -> Float[Array, "target at"]:
    (table,) = decayed_sums.tabulate(sources, decay, 0)
    decay = jnp.broadcast_to(decay, jump.shape)

    def of_target(target: Array) -> Float[Array, " at"]:
        sums = decayed_sums.at_rows(table, target, row) * jnp.exp(-decay[target][:, None] * lag)
        return contract("i,ia->a", jump[target], sums)

    return lax.map(of_target, jnp.arange(len(jump)))


def compensator(
    process: LinearProcess, table: EventTable, immigrants: Float[np.ndarray, " events"]
) -> Float[np.ndarray, " events"]:
    """Integrate the intensity of each event's type from the start. There must be no history.

    `immigrants` is the integral of the baseline, to which this adds that of the excitation.
    """
    if process.kernel._recursive:
        index = event_index.build_index(table)
        horizon = np.max(table.ends - table.starts)
        return immigrants + by_event(_summed(_integral, process, horizon, index), index)
    children = np.zeros(len(table.times))
    function = process.kernel._distribution
    for target in range(table.num_targets):
        own = np.flatnonzero(table.targets == target)
        queries = Queries.at_events(table, own)
        children[own] = _by_quadrature(function, process, table, queries, target)
    return immigrants + children


@persistent_jit
def _integral(jump: Pairs, decay: Pairs, index: EventIndex) -> Float[Array, "chunks blocks slots"]:
    """Return Σ (jump/decay)·(1 − exp(−decay·lag)) over each event's past."""
    no_decay = jnp.zeros((1, 1))
    counts, sums = (decayed_sums.tabulate(index.sources, rate, 0) for rate in (no_decay, decay))

    def of_chunk(chunk: Targets) -> Float[Array, "blocks slots"]:
        chunk = located(chunk, index)
        (count,) = decayed_sums.at_targets(counts, no_decay, chunk)
        (left,) = decayed_sums.at_targets(sums, decay, chunk)
        return contract("bi,bis->bs", decayed_sums.by_block(jump / decay, chunk), count - left)

    return lax.map(of_chunk, index.targets)
