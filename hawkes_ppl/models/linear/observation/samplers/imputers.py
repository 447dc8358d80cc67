"""The three samplers of missing events at given parameters."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.random import Generator

from hawkes_ppl.errors import OptionError, check_choice
from hawkes_ppl.events import Sequences
from hawkes_ppl.models.gibbs_blocks import Imputed, Imputer
from hawkes_ppl.models.linear.baselines.base import Baseline
from hawkes_ppl.models.linear.observation.complete_data import initial
from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.complete_data.observed import ObservedData, observed_data
from hawkes_ppl.models.linear.observation.moves.clusters import resample_clusters
from hawkes_ppl.models.linear.observation.moves.parents import ancestors, draw_structure
from hawkes_ppl.models.linear.observation.reference import virtual_events
from hawkes_ppl.models.linear.observation.reference.virtual_events import Forest
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.event_index import EventTable
from hawkes_ppl.numerics.indices import renumbered

_ELEMENTS = 1 << 16  # of events × events that a weight holds at once


def _imputed(observed: ObservedData, time: Array, group: Array, kept: Array) -> Imputed:
    sequence, kind = jnp.divmod(group, observed.num_types)
    return Imputed(time, jnp.where(kept, kind, -1), sequence)


def _blocked(
    key: PRNGKeyArray, state: Buffer, process: LinearProcess, observed: ObservedData
) -> tuple[Any, ...]:
    """Redraw the missing events that are not ancestors of observed ones, then all parents."""
    cluster_key, parent_key = jax.random.split(key)
    drawn = resample_clusters(cluster_key, process, observed, state, prune=True)
    structure = draw_structure(parent_key, process, observed, drawn)
    state = ancestors(structure, drawn)
    stats = {"overflow": state.overflow, "ancestors": state.count, "orphans": structure.orphans}
    return state, _imputed(observed, drawn.time, drawn.group, drawn.filled), stats


def _log_weight(process: LinearProcess, observed: ObservedData, drawn: Buffer) -> Float[Array, ""]:
    """Return Σ log intensity at the observed events, less its integral outside the gaps."""
    size = observed.num_types
    time = jnp.append(observed.time, drawn.time)
    group = jnp.append(observed.group, jnp.where(drawn.filled, drawn.group, observed.none))
    (sequence, source) = jnp.divmod(group, size)
    batch = max(_ELEMENTS // len(time), 1)

    def effect(interval: tuple[Array, ...], amount: Any) -> Array:
        own, target = jnp.divmod(interval[0], size)
        links = process.branching[target][source]
        parts = links * amount(target, *(x - time for x in interval[1:]))
        return jnp.sum(jnp.where(sequence == own, parts, 0))

    def density(target: Array, lag: Array) -> Array:
        return jnp.where(lag > 0, process.density(target, source, jnp.maximum(lag, 0)), 0)

    def mass(target: Array, low: Array, high: Array) -> Array:
        return process.mass(target, source, low, high)

    def total(amount: Any, *intervals: Array) -> Array:
        return lax.map(lambda interval: effect(interval, amount), intervals, batch_size=batch)

    rates = process.baseline[observed.cell_of(observed.group, observed.time)]
    rates += total(density, observed.group, observed.time)
    groups = jnp.arange(observed.none)
    integral = total(mass, groups, jnp.zeros(observed.none), observed.end_of(groups)).sum()
    integral -= total(mass, observed.gap_group, observed.gap_low, observed.gap_high).sum()
    integral += jnp.sum(process.baseline * observed.cells[0]) - observed.immigrants(process).sum()
    return jnp.sum(jnp.where(observed.scored, jnp.log(rates), 0)) - integral


def _importance(
    key: PRNGKeyArray, state: Buffer, process: LinearProcess, observed: ObservedData
) -> tuple[Any, ...]:
    """Simulate in the gaps alone, and weight the draw by the likelihood of what was observed."""
    drawn = resample_clusters(key, process, observed, state, prune=False)
    stats = {"overflow": drawn.overflow, "log_weight": _log_weight(process, observed, drawn)}
    state = Buffer(state.time, state.group, state.count, drawn.overflow, state.pairs)
    return state, _imputed(observed, drawn.time, drawn.group, drawn.filled), stats


def _moves(
    key: PRNGKeyArray, state: Forest, process: LinearProcess, observed: ObservedData, kappa: Any
) -> tuple[Any, ...]:
    state, accepted = virtual_events.step(key, state, process, observed, kappa)
    is_immigrant = state.parent == 0
    uncaused = is_immigrant & (process.baseline[observed.cell_of(state.group, state.time)] == 0)
    orphans = jnp.sum(uncaused & (state.status >= virtual_events.IMPUTED))
    stats = {"overflow": state.overflow, "acceptance_rate": accepted, "orphans": orphans}
    kept = state.status == virtual_events.IMPUTED
    return state, _imputed(observed, state.time, state.group, kept), stats


_draw_structure = persistent_jit(draw_structure)


def observed_parents(
    key: PRNGKeyArray,
    process: LinearProcess,
    sequences: Sequences,
    table: EventTable,
    baseline: Baseline,
) -> np.ndarray:
    """Draw each event's parent in the window, or −1, for one sequence with nothing missing.

    Each of the table's sources stands for a type, with the intensity of the target that it is of.
    """
    rows = np.arange(table.num_types) // table.variants
    process = jax.tree.map(lambda x: x if len(x) < table.num_targets else x[rows], process)
    observed = observed_data(sequences, process.branching > 0, baseline, table.types)
    buffer = initial.buffer_for(observed, initial.NOTHING, initial.NOTHING[1])
    structure = jax.device_get(_draw_structure(key, process, observed, buffer))
    position = renumbered(observed.scored)[:-1]
    by_row = np.append(position.take(structure.order, mode="clip"), -1)
    return by_row[structure.parent][np.argsort(structure.order)][np.flatnonzero(observed.scored)]


def _forest(
    process: LinearProcess, observed: ObservedData, buffer: Buffer, capacity: int, rng: Generator
) -> Forest:
    """Return a buffer's events and the observed ones with drawn parents, and no virtual events."""
    key = jax.random.key(rng.integers(2**31))
    structure = jax.device_get(_draw_structure(key, process, observed, buffer))
    real = structure.scored
    status = np.where(structure.missing, virtual_events.IMPUTED, virtual_events.OBSERVED)
    root = (0, observed.none, -1, virtual_events.OBSERVED)
    columns = (structure.time, structure.group, structure.parent + 1, status)
    time, *rest = (
        np.append(np.array(x), column[real]) for x, column in zip(root, columns, strict=True)
    )
    forest = Forest(time, *(column.astype(np.int32) for column in rest), np.False_)  # type: ignore[call-arg]
    return forest.with_capacity(max(capacity, len(time) + 1))


def imputer(
    process: LinearProcess, observed: ObservedData, method: str, kappa: float | None, capacity: int
) -> Imputer:
    """Return a sampler of the missing events, after checking that they do not explode."""
    check_choice("method", method, ["gibbs", "mcmc", "importance"])
    if kappa is not None and method != "mcmc":
        raise OptionError(f"kappa is an option of method='mcmc', not of {method!r}.")
    rate = 1.0 if kappa is None else kappa
    if not 0 < rate < np.inf:
        raise ValueError(f"kappa must be positive and finite, not {kappa!r}.")
    rng = np.random.default_rng(0)  # only the capacity depends on these draws
    expected = max((initial.descendants(process, observed, rng) for _ in range(3)), key=len)
    initial_events = partial(initial.initial_ancestors, process, observed)
    template = initial.buffer_for(observed, initial_events(rng), expected, capacity)

    def blocked(rng: Generator) -> Buffer:
        time, group = (column[: len(template.time)] for column in initial_events(rng))
        return Buffer.holding(time, group, len(template.time), template.pairs)

    if method == "gibbs":
        return Imputer(_blocked, (process, observed), blocked)
    if method == "importance":
        empty = initial.buffer_for(observed, initial.NOTHING, expected, capacity)
        return Imputer(_importance, (process, observed), lambda rng: empty, thin=0)
    # A move costs in proportion to the capacity, so that is kept tight.
    unseen = (1 + rate) * len(expected) + template.count / 2
    capacity = max(capacity, int(observed.scored.sum() + unseen + 9 * np.sqrt(unseen) + 16))
    # Each event, real or virtual, then meets each of the moves about once between two draws.
    thin = -(-3 * int(observed.scored.sum() + unseen + 1) // virtual_events.MOVES)

    def forest(rng: Generator) -> Forest:
        return _forest(process, observed, blocked(rng), capacity, rng)

    return Imputer(_moves, (process, observed, rate), forest, thin)
