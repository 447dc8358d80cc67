"""What the earlier events add to the intensity, for each unit of K, with its derivatives.

In time alone the Omori law is a sum of exponentials, each of which has a recursion. In space there
is none, and the pairs are summed in tiles.
"""

from collections.abc import Sequence
from math import prod
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_ppl.models.etas import omori
from hawkes_ppl.models.etas.data import TILE, Catalogue, EventRows, Pairs, Steps
from hawkes_ppl.models.etas.magnitudes import LN10
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.derivatives import derivatives, multi_indices
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.mixture_scan import scan_mixture
from hawkes_ppl.numerics.segments import segment_sum

_IN_TIME = ("c", "p")
_IN_SPACE = ("D", "q", "gamma")
_log = fast_math.differentiable_log


def names_of(rows: EventRows) -> tuple[str, ...]:
    """Return the parameters that the sums depend on, in the model's order."""
    names: tuple[str, ...] = ("alpha", *_IN_TIME)
    if rows.deficit is not None:
        names += ("b",)
    if rows.position is not None:
        names += _IN_SPACE
    return names


def at_rows(rows: EventRows, index: Int[Any, "..."] | slice) -> EventRows:
    """Select some rows."""
    return jax.tree.map(lambda column: column[..., index], rows)


def log_productivity(params: Params, rows: EventRows) -> Float[Any, "*rows"]:
    """Return α·(m − m₀). While small events are missed, an event stands for those too.

    That is the correction of Mizrahi, Nandan and Wiemer (2021).
    """
    plain = params["alpha"] * rows.magnitude
    if rows.deficit is None:
        return plain
    return plain + (LN10 * params["b"] - params["alpha"]) * rows.deficit


def log_range(
    params: Params, magnitude: Float[Any, "*rows"], xp: ModuleType = jnp
) -> Float[Any, "*rows"]:
    """Return the logarithm of σ = D·exp(γ·(m − m₀)), which is a squared distance."""
    return xp.log(params["D"]) + params["gamma"] * magnitude


def _lag(child: EventRows, parent: EventRows, xp: ModuleType) -> Float[Any, "*pairs"]:
    return xp.maximum((child.time[0] - parent.time[0]) + (child.time[1] - parent.time[1]), 0)


def _squared_distance(child: EventRows, parent: EventRows) -> Float[Any, "*pairs"]:
    assert child.position is not None
    assert parent.position is not None
    return sum((child.position[k] - parent.position[k]) ** 2 for k in range(3))


def log_pair(
    params: Params, child: EventRows, parent: EventRows, xp: ModuleType = jnp
) -> Float[Any, "*pairs"]:
    """Return the log of what an earlier event adds to an intensity, for each unit of K."""
    log = _log if xp is jnp else np.log
    log_lag = log(_lag(child, parent, xp) + params["c"])
    in_time = log_productivity(params, parent) - params["p"] * log_lag
    if child.position is None:
        return in_time
    squared = _squared_distance(child, parent)
    q = params["q"]
    log_sigma = log_range(params, parent.magnitude, xp)
    return (
        in_time
        + (xp.log((q - 1) / np.pi) + (q - 1) * log_sigma)
        - q * log(squared + xp.exp(log_sigma))
    )


def children_in_region(params: Params, data: Catalogue) -> Float[Array, " rows"]:
    """Return each row's productivity, times the share of its children that fall in the region."""
    productivity = jnp.exp(log_productivity(params, data.rows)) * data.real
    if data.border is None:
        return productivity

    @jax.checkpoint
    def share(block: tuple[Array, ...]) -> Array:
        magnitude, squared, weights = block
        ratio = squared * jnp.exp(-log_range(params, magnitude))[:, None]
        # Not `_log`: inside a loop, JAX drops its rule from a second derivative.
        return jnp.sum(weights * (1 - jnp.exp((1 - params["q"]) * jnp.log(1 + ratio))), axis=1)

    # In blocks, or a Hessian would keep dozens of copies of the whole rule.
    blocks = (x.reshape(-1, TILE, *x.shape[1:]) for x in (data.rows.magnitude, *data.border))
    return productivity * lax.map(share, tuple(blocks)).ravel()


def scan(
    steps: Steps,
    weights: Float[Array, "rows column"],
    decays: Float[Array, " terms"],
    mixtures: Float[Array, "terms mixture"],
    integrate: bool = False,
) -> Float[Array, "steps column mixture"]:
    """Return mixtures of the weights' decayed sums at each step, or integrated over its gap."""
    arrivals = segment_sum(weights, steps.arrives, steps.gap.size, indices_are_sorted=True)
    by_block = arrivals.reshape(*steps.gap.shape, -1)
    return scan_mixture(steps.gap, by_block, decays, mixtures, integrate).by_step


def _in_time(params: Params, data: Catalogue, steps: Steps, order: int) -> list[Array]:
    """The weights depend on some parameters, and the mixture of decays on the others."""
    names = names_of(data.rows)
    others = [name for name in names if name not in _IN_TIME]
    weights = [f(params, data) for f in derivatives(children_in_region, others, order)]
    decays, widths = omori.decays(params, data.horizon)
    mixtures = [widths * f(params, decays) for f in derivatives(omori.mixing, _IN_TIME, order)]
    sums = take(scan(steps, jnp.stack(weights, 1), decays, jnp.stack(mixtures, 1)), steps.at)

    def place(group: Sequence[str], some: tuple[str, ...]) -> int:
        return multi_indices(group, order).index(tuple(name for name in some if name in group))

    return [sums[:, place(others, x), place(_IN_TIME, x)] for x in multi_indices(names, order)]


def _log_pair_derivatives(params: Params, child: EventRows, parent: EventRows) -> tuple[Any, ...]:
    """Return `log_pair` in space, its gradient by name, and the nonzero entries of its Hessian.

    Automatic ones take eight times as long, since XLA repeats the logarithms in each.
    """
    c = params["c"]
    p = params["p"]
    area = params["D"]
    q = params["q"]
    magnitude = parent.magnitude
    missed = 0 if parent.deficit is None else parent.deficit
    log_sigma = log_range(params, magnitude)
    lag = _lag(child, parent, jnp) + c
    far = 1 + _squared_distance(child, parent) * jnp.exp(-log_sigma)
    log_lag = _log(lag)
    log_far = _log(far)
    inverse_lag = 1 / lag
    inverse_far = 1 / far
    value = log_productivity(params, parent) + jnp.log((q - 1) / np.pi) - log_sigma
    # The derivatives in the logarithm of σ: the first, the second, and the mixed one with q.
    first = q - 1 - q * inverse_far
    second = q * inverse_far * (inverse_far - 1)
    mixed = 1 - inverse_far
    gradient = {
        "alpha": magnitude - missed,
        "b": LN10 * missed,
        "c": -p * inverse_lag,
        "p": -log_lag,
    }
    gradient |= {"D": first / area, "q": 1 / (q - 1) - log_far, "gamma": first * magnitude}
    hessian = {
        ("c", "c"): p * inverse_lag**2,
        ("c", "p"): -inverse_lag,
        ("q", "q"): -1 / (q - 1) ** 2,
    }
    hessian |= {("D", "D"): (second - first) / area**2, ("D", "gamma"): second * magnitude / area}
    hessian |= {("D", "q"): mixed / area, ("q", "gamma"): mixed * magnitude}
    hessian["gamma", "gamma"] = second * magnitude**2
    return value - p * log_lag - q * log_far, gradient, hessian


def _by_pairs(params: Params, data: Catalogue, pairs: Pairs, order: int) -> list[Array]:
    wanted = multi_indices(names_of(data.rows), order)

    def add(tile: Array, totals: Array) -> Array:
        block = pairs.block[tile]
        index = pairs.parent[tile]
        child = at_rows(data.rows, block * TILE + jnp.arange(TILE)[None])
        log, first, second = _log_pair_derivatives(params, child, at_rows(data.rows, index))
        terms = jnp.where((index >= child.first) & (index < child.before), jnp.exp(log), 0)
        terms = fast_math.once(terms if pairs.weight is None else terms * pairs.weight[tile])
        factors = (prod(first[name] for name in x) + second.get(x, 0) for x in wanted)
        return totals.at[block].add(jnp.stack([jnp.sum(terms * x, axis=0) for x in factors]))

    zeros = jnp.zeros((len(data.real) // TILE, len(wanted), TILE), data.duration.dtype)
    totals = lax.fori_loop(0, pairs.count, add, zeros)
    return list(totals.swapaxes(0, 1).reshape(len(wanted), -1))


def triggered(params: Params, data: Catalogue, order: int) -> list[Float[Array, " rows"]]:
    """Return the sum at each row and its derivatives, in the order of `multi_indices`."""
    if data.pairs is not None:
        return _by_pairs(params, data, data.pairs, order)
    assert data.steps is not None
    return _in_time(params, data, data.steps, order)


def in_region(params: Params, data: Catalogue, steps: Steps, integrate: bool) -> Array:
    """Return the sum over the whole region at each step, or its integral over the step's gap."""
    decays, widths = omori.decays(params, data.horizon)
    weights = children_in_region(params, data)
    mixture = widths * omori.mixing(params, decays)
    return scan(steps, weights[:, None], decays, mixture[:, None], integrate)[:, 0, 0]
