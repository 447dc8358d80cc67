"""A kernel's sums over the past, and how to get them from its density where it has no recursion."""

import functools
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.decayed_sums import by_block, contract
from hawkes_ppl.numerics.event_index import EventIndex, Targets
from hawkes_ppl.numerics.lag_quadrature import WindowRule

_NEGLIGIBLE = 1e-4  # of the kernel's mass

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
            here = params[name]
            return jax.jvp(
                lambda x: function(params | {name: x}, lag), (here,), (jnp.ones_like(here),)
            )[1]

        return of

    return [functools.reduce(derivative, some, function) for some in multi_indices(names, order)]


def multi_indices(names: Sequence[str], order: int) -> list[tuple[str, ...]]:
    """Return the parameters in which each of those derivatives is taken."""
    return [x for count in range(order + 1) for x in combinations_with_replacement(names, count)]


def at_lags(function: Function, params: Params, lag: Any, xp: Any = jnp) -> Any:
    """Evaluate a function at the lags of a quadrature rule, of which 0 stands for no event."""
    values = function(params, xp.where(lag > 0, lag, 1))
    # Where a density is 0, the derivative of its logarithm may not be finite.
    return xp.where((lag > 0) & ~xp.isnan(values), values, 0)


def capped(density: Function, step: Array) -> Function:
    """Keep a density below 1/step, and unchanged up to 0.8 of that.

    Rounded times cannot tell apart kernels that lie within one step. Under the cap those have one
    likelihood at one branching ratio.
    """

    def function(params: Params, lag: Any) -> Array:
        value = density(params, lag)
        excess = jnp.maximum(value * step - 0.8, 0)
        return value * jnp.where(excess > 0, (0.8 + 0.2 * jnp.tanh(5 * excess)) / (0.8 + excess), 1)

    return function


def mass_error(
    density: Function, distribution: Function, params: Params, windows: WindowRule, xp: Any = jnp
) -> Any:
    """Return how much more mass the rule's polynomials have than the kernel itself."""
    own = {name: value[..., None] for name, value in params.items()}
    ends = at_lags(distribution, own, windows.span, xp)
    return at_lags(density, own, windows.nodes, xp) @ windows.weights - (
        ends[..., 1] - ends[..., 0]
    )


def exposure(
    density: list[Function], distribution: list[Function], params: Params, windows: WindowRule
) -> list[Array]:
    """Add up distribution functions across the windows. The parameters broadcast to [source].

    A narrow peak counts for more than its mass if it lies on a node of the rule, or on a lag that
    rounded times repeat. That excess is charged here, or else a fit would seek such peaks out.
    """
    own = {name: value[..., None] for name, value in params.items()}
    found = [
        jnp.sum(windows.sign * at_lags(function, own, windows.near), axis=-1)
        + jnp.sum(windows.far * at_lags(function, own, windows.nodes), axis=-1)
        for function in distribution
    ]
    lags = windows.step * np.arange(1, 65)
    span = windows.step * np.array([0, 64.5])
    grid = windows._replace(nodes=lags, weights=jnp.full(64, windows.step), span=span)
    for rule in (windows, grid):
        first, *rest = (
            mass_error(*x, params, rule) for x in zip(density, distribution, strict=True)
        )
        charge = jnp.where(first > _NEGLIGIBLE, windows.count, 0)
        excess = [first - _NEGLIGIBLE, *rest]
        found = [x + charge * more for x, more in zip(found, excess, strict=True)]
    return found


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

    return Features(at_events, exposure(density, distribution, params, windows))
