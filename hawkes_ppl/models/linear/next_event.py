"""The hazard of a linear model's next event."""

from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.hazards import (
    Batches,
    Excitations,
    ExcitingEvents,
    Integrals,
    NextEvent,
    Waits,
    ages_for,
    counts_by_age,
    exponential_hazards,
)
from hawkes_ppl.models.linear import summaries
from hawkes_ppl.models.linear.baselines.ahead import with_baseline, with_modulation
from hawkes_ppl.models.linear.parts import Parts
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.parameters import Params, each_draw
from hawkes_ppl.numerics.event_index import EventTable


def _by_recursion(
    tables: list[EventTable], processes: list[LinearProcess], waits: Waits
) -> Batches:
    table = tables[0]
    horizon = np.float64(table.ends[0] - table.starts[0] + waits.lags[-1])
    jumps, decays = zip(
        *jax.device_get([x.as_exponentials(horizon) for x in processes]), strict=True
    )
    weights = np.ones((len(table.times), 1, 1))
    if table.weights is not None:
        weights = np.stack([np.asarray(of_draw.weights) for of_draw in tables], axis=1)
    # An initial excitation is known from the start, even to an event at that very time.
    num_initial = np.count_nonzero(table.targets >= table.num_targets)
    num_known = np.maximum(waits.num_known(table.times), num_initial)
    past = ExcitingEvents(table.times, table.types, weights, num_known)
    return exponential_hazards(Excitations.of_pairs(np.stack(jumps), np.stack(decays)), past, waits)


def _by_age(
    table: EventTable, processes: list[LinearProcess], reach: float, waits: Waits
) -> Batches:
    """An event of the age a adds branching·(survival(a + low) − survival(a + high)) to a cell."""
    ages = ages_for(waits, min(reach, table.ends[0] - table.starts[0]))
    lags = np.maximum(ages[:, None] + waits.lags - table.latency, 0)
    by_source = [table.times[table.types == source] for source in range(table.num_types)]

    def integrals(
        counts: Float[np.ndarray, "source origin age"], process: LinearProcess
    ) -> Integrals:
        total = np.zeros((table.num_targets, counts.shape[1], len(waits.lags) - 1))
        for target, source in np.argwhere(process.branching > 0):
            with np.errstate(divide="ignore"):
                log_survival = process.kernel.log_survival(
                    process.kernel_at(target, source), lags, np
                )
            in_cells = np.maximum(-np.diff(np.exp(log_survival)), 0)
            total[target] += process.branching[target, source] * (counts[source] @ in_cells)
        return total

    for rows in waits.batches(len(ages) * table.num_types):
        counts = [counts_by_age(x, waits.origins[rows], waits.ends[rows], ages) for x in by_source]
        yield rows, map(partial(integrals, np.stack(counts)), processes)


def _hazards(parts: Parts, draws: Params, events: Events, waits: Waits) -> Batches:
    draws = parts.pooling.for_sequence(draws, events)
    sequences = Sequences(events)
    table, process_at = parts.on_events(sequences, "The next event")
    processes = [process_at(params) for params in each_draw(draws)]
    if _is_recursive(parts):
        tables = [table]
        if parts.marks.weights_vary:
            tables = [parts.marks.weigh(table, sequences, params) for params in each_draw(draws)]
        excitation = _by_recursion(tables, processes, waits)
    else:
        excitation = _by_age(table, processes, summaries.reach(parts, draws).max(), waits)
    if parts.modulation.curve.parameters():
        modulation = partial(parts.modulation.curve.steps, draws, events)
        excitation = with_modulation(excitation, modulation, events, waits)
    baseline = partial(parts.baseline._step_function, draws, events)
    return with_baseline(excitation, baseline, events, waits)


def _is_recursive(parts: Parts) -> bool:
    return parts.evaluator.has_recursion and not parts.latency


def next_event(parts: Parts) -> NextEvent | None:
    """Return the capability, unless an unobserved past or weighted events lack a recursion."""
    has_weights = parts.marks.weights_vary or parts.marks.excited_at_start
    if parts.pooling.running or (has_weights and not _is_recursive(parts)):
        return None
    has_steps = parts.baseline._axis_labels() or parts.modulation.varies
    is_smooth = _is_recursive(parts) and not has_steps
    return NextEvent(partial(_hazards, parts), is_smooth)
