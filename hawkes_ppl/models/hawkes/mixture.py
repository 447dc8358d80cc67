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

from hawkes_ppl.models.hawkes.kernels import KERNELS, Kernel
from hawkes_ppl.models.hawkes.likelihood import Jets, assemble, exponential_jets, with_gradient
from hawkes_ppl.models.hawkes.process import Process
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import decayed, passes
from hawkes_ppl.numerics.layout import Layout, Targets

_AT_ONCE = 8  # decays whose tables are in memory together


class Linear(NamedTuple):
    """The parameters, with the kernel's in their order, each broadcasting to [target, source]."""

    baseline: Float[Array, "target *cell"]
    branching: Float[Array, "target source"]
    shape: tuple[Float[Array, "#target #source"], ...]


def shape_of(kernel: Kernel, params: Params) -> Params:
    """The kernel's parameters with two axes each, however they are shared."""
    return {
        n: params[n].reshape(params[n].shape + (1,) * (2 - params[n].ndim)) for n in kernel.names
    }


def linear_of(kernel: Kernel, params: Params) -> Linear:
    """From the model's parameters."""
    return Linear(params["baseline"], params["branching"], tuple(shape_of(kernel, params).values()))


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


def _jets(kernel: Kernel, shape: Params, layout: Layout, order: int) -> Jets:
    decays, weights = _weights(kernel, shape, layout.horizon, order)

    def add(totals: tuple[Array, Array], some: tuple[Array, ...]) -> tuple[Any, None]:
        decays, weights = some
        tables = lax.map(lambda decay: decayed.tabulate(layout.sources, decay, 0), decays)
        borders = jax.vmap(decayed.across_windows, (0, 0, None))(tables, decays, layout)[0]
        exposure = jnp.sum(weights * (layout.counts + borders)[:, None], axis=0)

        def add_chunk(sums: Array, chunk: Targets, index: Array) -> Array:
            (left,) = jax.vmap(decayed.at_targets, (0, 0, None))(tables, decays, chunk)
            jumps = weights * decays[:, None]
            jumps = jumps if jumps.shape[2] == 1 else jumps[:, :, chunk.type]
            jumps = jnp.broadcast_to(jumps, (*jumps.shape[:2], *left.shape[1:3]))
            found = sum(jumps[k, ..., None] * left[k] for k in range(len(left)))
            return lax.dynamic_update_index_in_dim(sums, sums[index] + found, index, 0)

        return (passes.each_chunk(add_chunk, totals[0], layout), totals[1] + exposure), None

    (chunks, blocks, slots), sources = layout.targets.event.shape, layout.counts.shape[1]
    count, size = weights.shape[1], gcd(len(decays), _AT_ONCE)
    shapes = (chunks, count, blocks, sources, slots), (count, decays.shape[1], sources)
    zeros = jnp.zeros(shapes[0], decays.dtype), jnp.zeros(shapes[1], decays.dtype)
    groups = tuple(x.reshape(-1, size, *x.shape[1:]) for x in (decays, weights))
    sums, exposure = lax.scan(add, zeros, groups)[0]
    return Jets(lambda chunk, own: list(own), list(exposure), sums)


def jets_of(kernel: Kernel, shape: tuple[Array, ...], layout: Layout, order: int) -> Jets:
    """The kernel's sums and exposures, with their derivatives up to `order`."""
    if kernel is KERNELS["exponential"]:
        return exponential_jets(shape[0], layout, order)
    return _jets(kernel, dict(zip(kernel.names, shape, strict=True)), layout, order)


def expand(kernel: Kernel, linear: Linear, layout: Layout, order: int) -> tuple[Array, Any, Any]:
    """Each target's log-likelihood and, up to `order`, its derivatives in its own parameters."""

    def of_targets(linear: Linear, layout: Layout) -> Any:
        return assemble(*linear, jets_of(kernel, linear.shape, layout, order), layout)

    lanes = len(linear.shape[0])
    value, gradient, hessian = passes.target_by_target(of_targets, linear, layout, lanes)
    return value, None if gradient is None else Linear(*gradient), hessian


@cache
def log_likelihood(kernel: Kernel) -> Callable[[Linear, Layout], Float[Array, " target"]]:
    """The function that gives each target's log-likelihood under a kernel."""
    return with_gradient(partial(expand, kernel))


@jax.jit(static_argnums=0)
def terms(kernel: Kernel, params: Params, horizon: float) -> Process:
    """The jumps and decays of the exponential processes that add up to this one."""
    decays, weights = _weights(kernel, shape_of(kernel, params), horizon, 0)
    return Process(params["baseline"], params["branching"] * weights[:, 0] * decays, decays)


def processes(kernel: Kernel, params: Params, horizon: float) -> list[Process]:
    """`terms`, one by one. The first has the baseline."""
    baseline, jumps, decays = jax.device_get(terms(kernel, params, np.float64(horizon)))
    pairs = enumerate(zip(jumps, decays, strict=True))
    return [Process(baseline * (index == 0), *pair) for index, pair in pairs]
