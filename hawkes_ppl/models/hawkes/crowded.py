"""The likelihood and its gradient where very many types share one decay.

All sums then fade alike. What the past before a mark of the `Lookup` adds to every intensity is one
matrix product, and only the few events since the mark are visited one by one. That takes an
exponential for each of those, and not for each type.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_ppl.numerics import decayed, passes
from hawkes_ppl.numerics.decayed import contract, take
from hawkes_ppl.numerics.layout import Layout, Targets
from hawkes_ppl.numerics.passes import looking_back, pick
from hawkes_ppl.numerics.recurrence import shift_moments

_LEAST_TYPES = 64


def suits(decay: decayed.Decay, layout: Layout, order: int) -> bool:
    """It has no Hessian, no weights, and a constant baseline."""
    plain = layout.sources.weight is None and layout.targets.cell is None and decay.size == 1
    return (
        plain and order < 2 and layout.lookup is not None and len(layout.observed) >= _LEAST_TYPES
    )


def expand(
    baseline: Float[Array, " target"],
    branching: Float[Array, "target source"],
    decay: decayed.Decay,
    layout: Layout,
) -> tuple[Float[Array, " target"], Any]:
    """Each target's log-likelihood, and its slopes in the three parameters."""
    lookup: Any = layout.lookup
    table, rate, size = decayed.tabulate(layout.sources, decay, 1), decay[0, 0], len(baseline)
    stamps, opening = lookup.stamps, lookup.row[:, 0]
    row, lag = looking_back(
        pick(stamps, opening[:, None]), pick(stamps, lookup.marks), lookup.marks
    )
    at_marks = decayed.advance(
        [take(moment[0], row) for moment in table], rate, jnp.maximum(lag, 0)
    )
    in_order = pick((stamps, layout.sources.type), lookup.row)  # so that a slot reads one stretch
    effects = [contract("ki,mi->mk", moment, branching) for moment in at_marks]

    def add(totals: tuple[Array, ...], chunk: Targets, _: Array) -> tuple[Array, ...]:
        (own, mark, since), target = passes.recent(chunk, lookup), chunk.type[:, None]
        first = take(opening, mark)
        first, ahead = looking_back(pick(stamps, own), pick(stamps, first), first)
        fade = jnp.where(first > 0, jnp.exp(-rate * ahead), 0)
        far = shift_moments([fade * take(effect, target, mark) for effect in effects], ahead)

        early, source = pick(in_order, mark)
        since, ages = looking_back(pick(stamps, own[..., None]), early, since)
        left = jnp.where(since > 0, jnp.exp(-rate * ages), 0)
        near = take(branching, target[..., None], source) * left
        sums = far[0] + near.sum(axis=2)
        aged = far[1] + (near * ages).sum(axis=2)

        intensity = jnp.where(chunk.event >= 0, baseline[target] + rate * sums, 1)
        inverse = jnp.where(chunk.event >= 0, 1 / intensity, 0)
        columns = jnp.stack([jnp.log(intensity), inverse, inverse * (sums - rate * aged)]).sum(2).T
        places = (chunk.type, (target, mark), (target[..., None], source))
        parts = zip(
            totals, places, (columns, inverse * fade, inverse[..., None] * left), strict=True
        )
        return tuple(total.at[at].add(x, mode="promise_in_bounds") for total, at, x in parts)

    zeros = tuple(jnp.zeros((size, n), rate.dtype) for n in (3, len(lookup.marks), size))
    columns, by_mark, by_source = passes.each_chunk(add, zeros, layout)
    borders = decayed.across_windows(table, decay, layout)
    duration, exposure, shortening = (
        passes.paid(x, layout)
        for x in (layout.duration[None], layout.counts + borders[0], borders[1])
    )
    value = columns[:, 0] - baseline * duration - jnp.sum(branching * exposure, axis=1)
    links = rate * (by_source + contract("mk,ki->mi", by_mark, at_marks[0])) - exposure
    slope = columns[:, 2] + jnp.sum(branching * shortening, axis=1)
    return value, (columns[:, 1] - duration, links, (slope[:, None],))
