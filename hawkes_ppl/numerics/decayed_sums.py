"""Exponentially decayed sums over the past, and their moments in the lag.

Moment p at time t is Σ weight·(t − t_k)^p·exp(−decay·(t − t_k)) over earlier events k of one type.
It is also (−1)^p times the p-th derivative of moment 0 in the decay, so gradients and Hessians
come from forward passes alone.

A table has one batch row for each target, or a single one when all targets share their decays.
"""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hawkes_ppl.numerics.event_index import EventIndex, Sources, Targets
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.recurrence import moment_recurrence, shift_moments
from hawkes_ppl.numerics.segments import gather, segment_sum

Table = list[Float[Array, "batch rows"]]
Decay = Float[Array, "#target #source"]

# On a CPU, XLA's products are twice as fast as its multiply-and-sum.
contract = partial(jnp.einsum, precision="highest")


def by_row(values: Decay, types: Int[Array, " rows"]) -> Float[Array, "#target #rows"]:
    """Return each row's column of a [target, source] matrix."""
    return values if values.shape[1] == 1 else take(values, slice(None), types)


def by_block(values: Decay, targets: Targets) -> Float[Array, "#blocks #source"]:
    """Return each block's row of a [target, source] matrix."""
    return values if values.shape[0] == 1 else take(values, targets.type)


def by_slot(
    baseline: Float[Array, "target *cell"], chunk: Targets
) -> Float[Array, "blocks #slots"]:
    """Return each slot's baseline."""
    if chunk.cell is None:
        return gather(baseline, chunk.type)[:, None]
    return take(baseline, chunk.type[:, None], chunk.cell)


def tabulate(sources: Sources, decay: Decay, order: int) -> Table:
    """Return the moments 0 to `order` just after each row."""
    weights = sources.event >= 0 if sources.weight is None else sources.weight
    factors = jnp.where(sources.continues, jnp.exp(-by_row(decay, sources.type) * sources.gap), 0)
    return moment_recurrence(factors, weights, sources.gap, order)


def advance(moments: list[Array], decay: Array, lag: Array) -> list[Array]:
    """Return the moments `lag` later, if no event comes between."""
    factor = jnp.exp(-decay * lag)
    return [factor * moment for moment in shift_moments(moments, lag)]


def at_rows(
    values: Float[Array, "batch rows"],
    target: Int[Array, "*#queries"],
    row: Int[Array, "*#queries"],
) -> Float[Array, "*queries"]:
    """Look up rows of the table, each in the batch row of its target."""
    return take(values[0], row) if values.shape[0] == 1 else take(values, target, row)


def at_targets(
    table: Table, decay: Decay, targets: Targets
) -> list[Float[Array, "blocks source slots"]]:
    """Return the moments just before each event of one chunk."""
    moments = [at_rows(moment, targets.type[:, None, None], targets.row) for moment in table]
    return advance(moments, by_block(decay, targets)[..., None], targets.lag)


def across_windows(
    table: Table, decay: Decay, index: EventIndex
) -> list[Float[Array, "batch source"]]:
    """Return the moments at the windows' starts less those at their ends, summed over sequences."""
    borders = index.borders
    types = take(index.sources.type, borders.row)
    at_last_rows = [take(moment, slice(None), borders.row) for moment in table]
    moments = advance(at_last_rows, by_row(decay, types), borders.lag)
    num_types = index.counts.shape[1]
    return [segment_sum((borders.sign * moment).T, types, num_types).T for moment in moments]
