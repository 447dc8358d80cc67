"""The three samplers of missing events at given parameters."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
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
from hawkes_ppl.models.linear.observation.reference import importance, virtual_events
from hawkes_ppl.models.linear.observation.reference.virtual_events import VirtualStructure
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.event_index import EventTable
from hawkes_ppl.numerics.indices import renumbered

Statistics = dict[str, Array]

_TRIAL_SIMULATIONS = 3  # of which the largest sets the capacity
_SPARE_DEVIATIONS = 9  # of a Poisson count, for which the slots of virtual events have room
_SPARE_SLOTS = 16

_draw_structure = persistent_jit(draw_structure)


def _imputed(
    observed: ObservedData,
    time: Float[Array, " capacity"],
    group: Int[Array, " capacity"],
    filled: Bool[Array, " capacity"],
) -> Imputed:
    sequence, event_type = jnp.divmod(group, observed.num_types)
    return Imputed(time, jnp.where(filled, event_type, -1), sequence)


def _gibbs_step(
    key: PRNGKeyArray, state: Buffer, process: LinearProcess, observed: ObservedData
) -> tuple[Buffer, Imputed, Statistics]:
    """Redraw the missing events that are not ancestors of observed ones, then all parents."""
    cluster_key, parent_key = jax.random.split(key)
    missing = resample_clusters(cluster_key, process, observed, state, prune=True)
    structure = draw_structure(parent_key, process, observed, missing)
    state = ancestors(structure, structure.is_missing, missing, structure.overflow)
    stats = {"overflow": state.overflow, "ancestors": state.count, "orphans": structure.orphans}
    return state, _imputed(observed, missing.time, missing.group, missing.filled), stats


def _importance_step(
    key: PRNGKeyArray, state: Buffer, process: LinearProcess, observed: ObservedData
) -> tuple[Buffer, Imputed, Statistics]:
    """Simulate in the gaps alone, and weight the draw by the likelihood of what was observed."""
    missing = resample_clusters(key, process, observed, state, prune=False)
    log_weight = importance.log_weight(process, observed, missing)
    stats = {"overflow": missing.overflow, "log_weight": log_weight}
    state = replace(state, overflow=missing.overflow)
    return state, _imputed(observed, missing.time, missing.group, missing.filled), stats


def _virtual_events_step(
    key: PRNGKeyArray,
    state: VirtualStructure,
    process: LinearProcess,
    observed: ObservedData,
    kappa: Float[Array, ""],
) -> tuple[VirtualStructure, Imputed, Statistics]:
    """Make some of the moves of Shelton, Qin and Shetty."""
    state, acceptance_rate = virtual_events.step(key, state, process, observed, kappa)
    is_immigrant = state.parent == virtual_events.ROOT
    uncaused = is_immigrant & (process.baseline[observed.cell_of(state.group, state.time)] == 0)
    orphans = jnp.sum(uncaused & (state.status >= virtual_events.IMPUTED))
    stats = {"overflow": state.overflow, "acceptance_rate": acceptance_rate, "orphans": orphans}
    is_imputed = state.status == virtual_events.IMPUTED
    return state, _imputed(observed, state.time, state.group, is_imputed), stats


def observed_parents(
    key: PRNGKeyArray,
    process: LinearProcess,
    sequences: Sequences,
    table: EventTable,
    baseline: Baseline,
) -> Int[np.ndarray, " events"]:
    """Draw each event's parent in the window, or −1, for one sequence with nothing missing.

    Each of the table's sources stands for a type, with the intensity of the target that it is of.
    """
    target = np.arange(table.num_types) // table.variants
    process = jax.tree.map(lambda x: x if len(x) < table.num_targets else x[target], process)
    observed = observed_data(sequences, process.branching > 0, baseline, table.types)
    buffer = initial.buffer_for(observed, initial.NOTHING, initial.NOTHING.group)
    structure = jax.device_get(_draw_structure(key, process, observed, buffer))
    position_in_window = renumbered(observed.scored)[:-1]
    position_of_row = np.append(position_in_window.take(structure.order, mode="clip"), -1)
    parents = position_of_row[structure.parent][np.argsort(structure.order)]
    return parents[np.flatnonzero(observed.scored)]


def _first_virtual_structure(
    process: LinearProcess, observed: ObservedData, buffer: Buffer, capacity: int, rng: Generator
) -> VirtualStructure:
    """Return a buffer's events and the observed ones with drawn parents, and no virtual events."""
    key = jax.random.key(rng.integers(2**31))
    drawn = jax.device_get(_draw_structure(key, process, observed, buffer))
    status = np.where(drawn.is_missing, virtual_events.IMPUTED, virtual_events.OBSERVED)

    def after_root(of_root: int, column: np.ndarray) -> np.ndarray:
        return np.append(np.array(of_root), column[drawn.scored])

    structure = VirtualStructure(
        time=after_root(0, drawn.time),
        group=after_root(observed.num_groups, drawn.group).astype(np.int32),
        parent=after_root(-1, drawn.parent + 1).astype(np.int32),
        status=after_root(virtual_events.OBSERVED, status).astype(np.int32),
        overflow=np.False_,
    )
    return structure.with_capacity(max(capacity, len(structure.time) + 1))


def imputer(
    process: LinearProcess, observed: ObservedData, method: str, kappa: float | None, capacity: int
) -> Imputer:
    """Return a sampler of the missing events, after checking that they do not explode."""
    check_choice("method", method, ["gibbs", "mcmc", "importance"])
    if kappa is not None and method != "mcmc":
        raise OptionError(f"kappa is an option of method='mcmc', not of {method!r}.")
    virtual_rate = 1.0 if kappa is None else kappa
    if not 0 < virtual_rate < np.inf:
        raise ValueError(f"kappa must be positive and finite, not {kappa!r}.")
    rng = np.random.default_rng(0)  # only the capacity depends on these draws
    trials = (initial.descendants(process, observed, rng) for _ in range(_TRIAL_SIMULATIONS))
    expected_groups = max(trials, key=len)
    some_ancestors = initial.initial_ancestors(process, observed, rng)
    template = initial.buffer_for(observed, some_ancestors, expected_groups, capacity)

    def first_ancestors(rng: Generator) -> Buffer:
        time, group = initial.initial_ancestors(process, observed, rng)
        room = len(template.time)
        return Buffer.holding(time[:room], group[:room], room, template.pairs)

    if method == "gibbs":
        return Imputer(_gibbs_step, (process, observed), first_ancestors)
    if method == "importance":
        empty = initial.buffer_for(observed, initial.NOTHING, expected_groups, capacity)
        return Imputer(_importance_step, (process, observed), lambda rng: empty, thin=0)

    # A move costs in proportion to the capacity, so that is kept tight.
    num_unseen = (1 + virtual_rate) * len(expected_groups) + template.count / 2
    num_events = observed.scored.sum() + num_unseen
    num_slots = int(num_events + _SPARE_DEVIATIONS * np.sqrt(num_unseen) + _SPARE_SLOTS)
    # Each event, real or virtual, then meets each of the moves about once between two draws.
    num_moves = virtual_events.KINDS_OF_MOVE * int(num_events + 1)
    thin = math.ceil(num_moves / virtual_events.MOVES_IN_A_STEP)

    def first_structure(rng: Generator) -> VirtualStructure:
        buffer = first_ancestors(rng)
        return _first_virtual_structure(process, observed, buffer, max(capacity, num_slots), rng)

    return Imputer(_virtual_events_step, (process, observed, virtual_rate), first_structure, thin)
