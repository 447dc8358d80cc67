"""A kernel's sums over the past, and how to get them from its density where it has no recursion."""

import functools
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.decayed_sums import by_block, contract
from hawkes_ppl.numerics.event_index import EventIndex, Targets
from hawkes_ppl.numerics.lag_quadrature import WindowRule

Function = Callable[[Params, Any], Array]  # of a kernel's parameters and lags


class Features(NamedTuple):
    """The kernel summed over each source's earlier events, and the integral of that sum.

    Each is a list: the value and, as far as they are wanted, its derivative in each of the kernel's
    parameters, and its second derivative in each pair of them.
    """

    at_events: Callable[[Targets, Any], list[Float[Array, "blocks source slots"]]]
    exposure: list[Float[Array, "#target source"]]
    by_chunk: Any = None  # arrays of which `at_events` gets the row for its chunk


def derivatives(function: Function, names: Sequence[str], order: int) -> list[Function]:
    """Return an entrywise function and its derivatives up to `order`, as `Features` lists them."""

    def derivative(function: Function, name: str) -> Function:
        def of(params: Params, lag: Any) -> Array:
            tangent = {n: jnp.full_like(value, n == name) for n, value in params.items()}
            return jax.jvp(lambda at: function(at, lag), (params,), (tangent,))[1]

        return of

    return [
        functools.reduce(derivative, some, function)
        for count in range(order + 1)
        for some in combinations_with_replacement(names, count)
    ]


def at_lags(function: Function, params: Params, lag: Any, xp: Any = jnp) -> Any:
    """Evaluate a function at the lags of a quadrature rule, of which 0 stands for no event."""
    values = function(params, xp.where(lag > 0, lag, 1))
    # Where a density is 0, the derivative of its logarithm may not be finite.
    return xp.where((lag > 0) & ~xp.isnan(values), values, 0)


def exposure(function: Function, params: Params, windows: WindowRule) -> Array:
    """Add up a distribution function across the windows. The parameters broadcast to [source]."""
    own = {name: value[..., None] for name, value in params.items()}
    near = windows.sign * at_lags(function, own, windows.near)
    return near.sum(axis=-1) + jnp.sum(windows.far * at_lags(function, own, windows.nodes), axis=-1)


def by_quadrature(
    density: list[Function], distribution: list[Function], params: Params, index: EventIndex
) -> Features:
    """Return the sums of some functions, by the rules that `numerics.lag_quadrature` has built."""
    windows = index.kernel_data
    own = {name: value[..., None] for name, value in params.items()}
    at_nodes = jnp.stack([at_lags(f, own, windows.nodes) for f in density], axis=2)

    def at_events(chunk: Targets, _: None) -> list[Array]:
        near, far = chunk.kernel_data
        weights = jnp.broadcast_to(by_block(at_nodes, chunk), (*far.shape[:2], *at_nodes.shape[2:]))
        own = {name: by_block(value, chunk)[..., None, None] for name, value in params.items()}
        pairs = zip(density, contract("bifn,bins->fbis", weights, far), strict=True)
        return [at_lags(f, own, near).sum(axis=2) + older for f, older in pairs]

    return Features(at_events, [exposure(f, params, windows) for f in distribution])
