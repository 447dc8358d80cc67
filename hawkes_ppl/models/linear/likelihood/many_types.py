"""The likelihood and its gradient where very many types share one decay.

All sums then decay alike. What the past before an anchor of the `Lookup` adds to every intensity
is one matrix product, and only the few events since the anchor are visited one by one. That takes
an exponential for each of those, and not for each type.
"""

import jax.numpy as jnp
from jaxtyping import Array

from hawkes_ppl.models.linear.likelihood.core import Expansion
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics import chunks, decayed_sums
from hawkes_ppl.numerics.chunks import looking_back, pick
from hawkes_ppl.numerics.decayed_sums import contract
from hawkes_ppl.numerics.event_index import EventIndex, Targets
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.recurrence import shift_moments


def value_and_derivatives(process: LinearProcess, index: EventIndex, order: int) -> Expansion:
    """Return each target's log-likelihood and its gradient, whatever the order."""
    baseline = process.baseline
    branching = process.branching
    (decay,) = process.kernel_values
    lookup = index.lookup
    assert lookup is not None
    table = decayed_sums.tabulate(index.sources, decay, 1)
    rate = decay[0, 0]
    size = len(baseline)
    stamps = lookup.stamps
    opening = lookup.row[:, 0]
    anchors = lookup.anchors
    row, lag = looking_back(pick(stamps, opening[:, None]), pick(stamps, anchors), anchors)
    moments = [take(moment[0], row) for moment in table]
    at_anchors = decayed_sums.advance(moments, rate, jnp.maximum(lag, 0))
    in_order = pick((stamps, index.sources.type), lookup.row)  # so a slot reads adjacent rows
    effects = [contract("ki,mi->mk", moment, branching) for moment in at_anchors]

    def add(totals: tuple[Array, ...], chunk: Targets, _: Array) -> tuple[Array, ...]:
        event_rows, anchor, since = chunks.recent(chunk, lookup)
        target = chunk.type[:, None]
        first = take(opening, anchor)
        first, ahead = looking_back(pick(stamps, event_rows), pick(stamps, first), first)
        factor = jnp.where(first > 0, jnp.exp(-rate * ahead), 0)
        far = shift_moments([factor * take(effect, target, anchor) for effect in effects], ahead)

        early, source = pick(in_order, anchor)
        since, ages = looking_back(pick(stamps, event_rows[..., None]), early, since)
        left = jnp.where(since > 0, jnp.exp(-rate * ages), 0)
        near = take(branching, target[..., None], source) * left
        sums = far[0] + near.sum(axis=2)
        aged = far[1] + (near * ages).sum(axis=2)

        intensity = jnp.where(chunk.event >= 0, baseline[target] + rate * sums, 1)
        inverse = jnp.where(chunk.event >= 0, 1 / intensity, 0)
        columns = jnp.stack([jnp.log(intensity), inverse, inverse * (sums - rate * aged)]).sum(2).T
        indices = (chunk.type, (target, anchor), (target[..., None], source))
        values = (columns, inverse * factor, inverse[..., None] * left)
        parts = zip(totals, indices, values, strict=True)
        return tuple(total.at[at].add(term, mode="promise_in_bounds") for total, at, term in parts)

    zeros = tuple(jnp.zeros((size, width), rate.dtype) for width in (3, len(anchors), size))
    columns, by_anchor, by_source = chunks.each_chunk(add, zeros, index)
    borders = decayed_sums.across_windows(table, decay, index)
    duration = chunks.if_owned(index.duration[None], index)
    exposure = chunks.if_owned(index.counts + borders[0], index)
    shortening = chunks.if_owned(borders[1], index)
    value = columns[:, 0] - baseline * duration - jnp.sum(branching * exposure, axis=1)
    links = rate * (by_source + contract("mk,ki->mi", by_anchor, at_anchors[0])) - exposure
    in_decay = columns[:, 2] + jnp.sum(branching * shortening, axis=1)
    in_kernel = {process.kernel.names[0]: in_decay[:, None]}
    return Expansion(
        value, LinearProcess(process.kernel, columns[:, 1] - duration, links, in_kernel)
    )
