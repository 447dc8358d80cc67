"""The sums of a continuous mixture of exponentials, such as the power law.

The decays are placed for the current parameters and then fixed, so the derivatives are in the
weights alone, and one plain scan for each decay serves the value, the gradient and the Hessian.
"""

from dataclasses import dataclass
from functools import partial
from math import gcd
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_ppl.models.linear.evaluators.base import Features
from hawkes_ppl.models.linear.evaluators.recursion import Recursion
from hawkes_ppl.models.linear.kernels.mixture import ExponentialMixture
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import chunks, decayed_sums
from hawkes_ppl.numerics.derivatives import derivatives
from hawkes_ppl.numerics.event_index import (
    EventIndex,
    EventTable,
    Targets,
    with_scan_blocks,
)
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.mixture_scan import scan_mixture
from hawkes_ppl.numerics.platform import is_parallel
from hawkes_ppl.numerics.recurrence import linear_recurrence

Decays = Float[Array, "terms #target #source"]
Weights = Float[Array, "terms features #target #source"]

_AT_ONCE = 8  # decays whose tables are in memory together
_MOST_SCANNED_TYPES = 64  # that go through one scan in order of time


@dataclass(frozen=True)
class ContinuousMixture(Recursion):
    """One recursion for each node of the mixture's quadrature rule."""

    kernel: ExponentialMixture

    def fastest_index(self, table: EventTable, shared: bool) -> EventIndex:
        index = self.index(table)
        if table.num_types == 1 or (shared and table.num_types <= _MOST_SCANNED_TYPES):
            return with_scan_blocks(index, table, False)
        return index

    def features(self, params: Params, index: EventIndex, order: int) -> Features:
        decays, widths = lax.stop_gradient(self.kernel.decays(params, index.horizon))
        mixings = derivatives(self.kernel.mixing, self.kernel.names, order)
        weights = jnp.stack([widths * mixing(params, decays) for mixing in mixings], axis=1)
        summed = _by_type if index.scan_blocks is None else _in_time_order
        return summed(decays, weights, index)


def _of_block(
    table: Float[Array, "tables rows terms"],
    rates: Float[Array, "#target #source terms"],
    jumps: Float[Array, "#target #source terms features"],
    block: Targets,
) -> Float[Array, "source slots features"]:
    rate = rates[0] if len(rates) == 1 else rates[block.type]
    jump = jumps[0] if len(jumps) == 1 else jumps[block.type]
    # XLA does not vectorise an exponential that it has fused with a gather.
    left = lax.optimization_barrier(decayed_sums.at_rows(table, block.type, block.row))
    left *= jnp.exp(-rate[:, None] * block.lag[..., None])
    if len(jump) == 1:
        return decayed_sums.contract("isk,kj->isj", left, jump[0])
    return decayed_sums.contract("isk,ikj->isj", left, jump)


def _by_type(decays: Decays, weights: Weights, index: EventIndex) -> Features:
    """Scan each source type's events, a few decays at a time."""

    def add(totals: tuple[Array, Array], group: tuple[Array, ...]) -> tuple[Any, None]:
        sums_so_far, exposure_so_far = totals
        decays, weights = group
        # The decays go last, where one step of the scan and one gather serve them all.
        sources = index.sources
        rates = jnp.moveaxis(decays, 0, -1)
        factors = jnp.exp(-decayed_sums.by_row(rates, sources.type) * sources.gap[:, None])
        terms = (sources.event >= 0 if sources.weight is None else sources.weight)[..., None]
        table = linear_recurrence(jnp.where(sources.continues[:, None], factors, 0), terms, -2)
        (borders,) = jax.vmap(decayed_sums.across_windows, (2, 0, None))([table], decays, index)
        exposure = jnp.sum(weights * (index.counts + borders)[:, None], axis=0)
        jumps = (weights * decays[:, None]).transpose(2, 3, 0, 1)

        def add_chunk(sums: Array, chunk: Targets, number: Array) -> Array:
            def add_block(block: Array, sums: Array) -> Array:
                of_block = _of_block(
                    table, rates, jumps, jax.tree.map(lambda leaf: leaf[block], chunk)
                )
                return sums.at[number, block].add(of_block)

            if is_parallel():
                whole = jax.vmap(partial(_of_block, table, rates, jumps))(chunk)
                return sums.at[number].add(whole)
            return lax.fori_loop(0, len(chunk.type), add_block, sums)  # each stays in the cache

        return (chunks.each_chunk(add_chunk, sums_so_far, index), exposure_so_far + exposure), None

    num_chunks, blocks, slots = index.targets.event.shape
    sources = index.counts.shape[1]
    count = weights.shape[1]
    size = gcd(len(decays), _AT_ONCE)
    no_sums = jnp.zeros((num_chunks, blocks, sources, slots, count), decays.dtype)
    no_exposure = jnp.zeros((count, decays.shape[1], sources), decays.dtype)
    groups = tuple(terms.reshape(-1, size, *terms.shape[1:]) for terms in (decays, weights))
    (sums, exposure), _ = lax.scan(add, (no_sums, no_exposure), groups)
    return Features(
        lambda chunk, of_chunk: list(jnp.moveaxis(of_chunk, -1, 0)), list(exposure), sums
    )


def _in_time_order(decays: Decays, weights: Weights, index: EventIndex) -> Features:
    """Scan one long sequence under a shared kernel. Each exponential then serves all the types."""
    assert index.scan_blocks is not None
    decays = decays[:, 0, 0]
    weights = weights[..., 0, 0]
    arrivals = jnp.stack(index.scan_blocks.arrivals, axis=-1)
    sums, ends = scan_mixture(index.scan_blocks.gap, arrivals, decays, weights * decays[:, None])

    def at_events(chunk: Targets, _: None) -> list[Array]:
        return list(take(sums, jnp.maximum(chunk.event, 0)).transpose(3, 0, 2, 1))

    exposure = decayed_sums.contract("kj,ik->ji", weights, index.counts.T - ends)
    return Features(at_events, list(exposure[:, None]))
