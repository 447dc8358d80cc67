"""Any kernel on the exponential scan, as a weighted sum of exponentials.

The decays are placed for the current parameters and then held, so the derivatives are in the
weights alone, and one plain scan for each decay serves the value, the gradient and the Hessian.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import combinations_with_replacement
from math import gcd
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_ppl.models.hawkes import crowded, stranded
from hawkes_ppl.models.hawkes.kernels import KERNELS, Kernel
from hawkes_ppl.models.hawkes.likelihood import Jets, assemble, exponential_jets, with_gradient
from hawkes_ppl.models.hawkes.process import Process
from hawkes_ppl.models.parameters import Params, as_pairs
from hawkes_ppl.numerics import chunks, decayed_sums
from hawkes_ppl.numerics.blocked_scan import MOST_TYPES
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.event_index import (
    EventIndex,
    EventTable,
    Targets,
    build_index,
    with_scan_blocks,
)
from hawkes_ppl.numerics.platform import is_parallel
from hawkes_ppl.numerics.recurrence import linear_recurrence

_AT_ONCE = 8  # decays whose tables are in memory together


class Linear(NamedTuple):
    """The parameters, with the kernel's in their order, each broadcasting to [target, source]."""

    baseline: Float[Array, "target *cell"]
    branching: Float[Array, "target source"]
    shape: tuple[Float[Array, "#target #source"], ...]


def shape_of(kernel: Kernel, params: Params) -> Params:
    """The kernel's parameters with two axes each, however they are shared."""
    return {name: as_pairs(params[name]) for name in kernel.names}


def linear_of(kernel: Kernel, params: Params) -> Linear:
    """From the model's parameters."""
    return Linear(params["baseline"], params["branching"], tuple(shape_of(kernel, params).values()))


def prepare(kernel: Kernel, stream: EventTable, shared: bool) -> EventIndex:
    """The layout, with strands where all pairs share a kernel and they are of use."""
    index, single = build_index(stream), kernel is KERNELS["exponential"]
    few = stream.num_types <= (1 if single else MOST_TYPES)
    return with_scan_blocks(index, stream, single) if shared and few else index


def _weights(
    kernel: Kernel, shape: Params, horizon: Any, order: int
) -> tuple[Float[Array, "terms #target #source"], Float[Array, "terms jets #target #source"]]:
    """The decays, and their weights with the derivatives of those, in the order of `Jets`."""
    decays, widths = lax.stop_gradient(kernel.decays(shape, horizon))

    def slope(function: Callable[[Params], Array], name: str) -> Callable[[Params], Array]:
        tangent = {n: jnp.full_like(value, n == name) for n, value in shape.items()}
        return lambda at: jax.jvp(function, (at,), (tangent,))[1]

    jets = []
    for count in range(order + 1):
        for names in combinations_with_replacement(kernel.names, count):
            function: Any = partial(kernel.mixing, decay=decays)
            for name in names:
                function = slope(function, name)
            jets.append(widths * function(shape))
    return decays, jnp.stack(jets, axis=1)


def _of_block(
    table: Float[Array, "lanes rows terms"],
    rates: Float[Array, "#target #source terms"],
    jumps: Float[Array, "#target #source terms jets"],
    block: Targets,
) -> Float[Array, "source slots jets"]:
    rate, jump = (x[0] if len(x) == 1 else x[block.type] for x in (rates, jumps))
    # XLA does not vectorise an exponential that it has fused with a gather.
    left = lax.optimization_barrier(decayed_sums.at_rows(table, block.type, block.row))
    left *= jnp.exp(-rate[:, None] * block.lag[..., None])
    if len(jump) == 1:
        return decayed_sums.contract("isk,kj->isj", left, jump[0])
    return decayed_sums.contract("isk,ikj->isj", left, jump)


def _jets(kernel: Kernel, shape: Params, index: EventIndex, order: int) -> Jets:
    decays, weights = _weights(kernel, shape, index.horizon, order)
    if index.scan_blocks is not None:
        return stranded.mixed_jets(decays[:, 0, 0], weights[..., 0, 0], index)

    def add(totals: tuple[Array, Array], some: tuple[Array, ...]) -> tuple[Any, None]:
        decays, weights = some
        # The decays go last, where one step of the scan and one gather serve them all.
        sources, rates = index.sources, jnp.moveaxis(decays, 0, -1)
        factors = jnp.exp(-decayed_sums.by_row(rates, sources.type) * sources.gap[:, None])
        terms = (sources.event >= 0 if sources.weight is None else sources.weight)[..., None]
        table = linear_recurrence(jnp.where(sources.continues[:, None], factors, 0), terms, -2)
        borders = jax.vmap(decayed_sums.across_windows, (2, 0, None))([table], decays, index)[0]
        exposure = jnp.sum(weights * (index.counts + borders)[:, None], axis=0)
        jumps = (weights * decays[:, None]).transpose(2, 3, 0, 1)

        def add_chunk(sums: Array, chunk: Targets, number: Array) -> Array:
            def add_block(block: Array, sums: Array) -> Array:
                found = _of_block(table, rates, jumps, jax.tree.map(lambda x: x[block], chunk))
                return sums.at[number, block].add(found)

            if is_parallel():
                whole = jax.vmap(partial(_of_block, table, rates, jumps))(chunk)
                return sums.at[number].add(whole)
            return lax.fori_loop(0, len(chunk.type), add_block, sums)  # each stays in the cache

        return (chunks.each_chunk(add_chunk, totals[0], index), totals[1] + exposure), None

    (chunks, blocks, slots), sources = index.targets.event.shape, index.counts.shape[1]
    count, size = weights.shape[1], gcd(len(decays), _AT_ONCE)
    shapes = (chunks, blocks, sources, slots, count), (count, decays.shape[1], sources)
    zeros = jnp.zeros(shapes[0], decays.dtype), jnp.zeros(shapes[1], decays.dtype)
    groups = tuple(x.reshape(-1, size, *x.shape[1:]) for x in (decays, weights))
    sums, exposure = lax.scan(add, zeros, groups)[0]
    return Jets(lambda chunk, own: list(jnp.moveaxis(own, -1, 0)), list(exposure), sums)


def jets_of(kernel: Kernel, shape: tuple[Array, ...], index: EventIndex, order: int) -> Jets:
    """The kernel's sums and exposures, with their derivatives up to `order`."""
    if kernel is KERNELS["exponential"]:
        return exponential_jets(shape[0], index, order)
    return _jets(kernel, dict(zip(kernel.names, shape, strict=True)), index, order)


def expand(kernel: Kernel, linear: Linear, index: EventIndex, order: int) -> tuple[Array, Any, Any]:
    """Each target's log-likelihood and, up to `order`, its derivatives in its own parameters."""
    if kernel is KERNELS["exponential"] and crowded.suits(linear.shape[0], index, order):
        value, slopes = crowded.expand(*linear[:2], linear.shape[0], index)
        return value, Linear(*slopes), None

    def of_targets(linear: Linear, index: EventIndex) -> Any:
        if kernel is KERNELS["exponential"] and index.scan_blocks is not None:
            return stranded.expand(*linear[:2], linear.shape[0], index, order)
        return assemble(*linear, jets_of(kernel, linear.shape, index, order), index)

    lanes = len(linear.shape[0])
    value, gradient, hessian = chunks.target_by_target(of_targets, linear, index, lanes)
    return value, None if gradient is None else Linear(*gradient), hessian


@cache
def log_likelihood(kernel: Kernel) -> Callable[[Linear, EventIndex], Float[Array, " target"]]:
    """The function that gives each target's log-likelihood under a kernel."""
    return with_gradient(partial(expand, kernel))


@persistent_jit(static_argnums=0)
def terms(kernel: Kernel, params: Params, horizon: float) -> Process:
    """The jumps and decays of the exponential processes that add up to this one."""
    decays, weights = _weights(kernel, shape_of(kernel, params), horizon, 0)
    return Process(params["baseline"], params["branching"] * weights[:, 0] * decays, decays)


def processes(kernel: Kernel, params: Params, horizon: float) -> list[Process]:
    """`terms`, one by one. The first has the baseline."""
    baseline, jumps, decays = jax.device_get(terms(kernel, params, np.float64(horizon)))
    pairs = enumerate(zip(jumps, decays, strict=True))
    return [Process(baseline * (number == 0), *pair) for number, pair in pairs]
