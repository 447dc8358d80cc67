"""The log-likelihood of the switching model, with exact derivatives.

In a state, target m has the activation h = coefficients[state, m]·features and the intensity
max_rate[m]·σ(h). Every quantity that a method needs is a weighted sum, over the events or over
the nodes, of some function of h times 1, the features, or their outer product.
"""

from collections.abc import Callable
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_ppl.models.capabilities.engines import Derivatives
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.switching.layout import Points, SwitchingData
from hawkes_ppl.numerics.decayed_sums import contract

Coefficients = Float[Array, "state target features"]
Activations = Float[Array, "targets slots"]
NAMES = ("base_activation", "weights")


def pack(params: Params, xp: ModuleType = jnp) -> Coefficients:
    """Join each base activation and its weights into one vector of coefficients."""
    base, weights = (params[name] for name in NAMES)
    return xp.concatenate([base[..., None], weights.reshape(*base.shape, -1)], axis=-1)


def unpack(coefficients: Float[Any, "*draws state target features"]) -> Params:
    """Split the coefficients into `base_activation` and `weights`."""
    shape = coefficients.shape[:-1]
    weights = coefficients[..., 1:].reshape(*shape, shape[-1], -1)
    return dict(zip(NAMES, (coefficients[..., 0], weights), strict=True))


def weighted_sums(
    terms: list[Activations], features: Float[Array, "features slots"]
) -> list[Array]:
    """Return Σ terms[0], Σ terms[1]·features and Σ terms[2]·features·featuresᵀ, if given."""
    sums = [terms[0].sum(axis=1)]
    if len(terms) > 1:
        sums.append(contract("ls,ds->ld", terms[1], features))
    if len(terms) > 2:
        sums.append(contract("lds,es->lde", terms[2][:, None] * features, features))
    return sums


def _squared_length(vectors: Float[Array, "targets features slots"]) -> Activations:
    """Sum the squares. A fused loop over a few rows beats a product, and both beat XLA's sum."""
    squares = jnp.square(vectors)
    if vectors.shape[1] <= 16:
        return reduce(jnp.add, jnp.unstack(squares, axis=1))
    return contract("le,les->ls", jnp.ones_like(squares[..., 0]), squares)


def integrate(
    respond: Callable[..., list[Activations]],
    order: int,
    points: Points,
    coefficients: Coefficients,
    factor: Float[Array, "state target features features"] | None = None,
) -> list[Float[Array, "state target ..."]]:
    """Return the `weighted_sums` of `respond(h)` up to an order, for each state and target.

    With the `factor` of the coefficients' covariance, `respond` also gets the variance of h.
    """

    def add(totals: list[Array], block: Points) -> tuple[list[Array], None]:
        at = (block.state, block.target)
        moments = [contract("ld,ds->ls", coefficients[at], block.features)]
        if factor is not None:
            moments.append(_squared_length(contract("lde,ds->les", factor[at], block.features)))
        terms = [term * block.weight for term in respond(*moments)[: order + 1]]
        sums = zip(totals, weighted_sums(terms, block.features), strict=True)
        return [total.at[at].add(part) for total, part in sums], None

    *lead, size = coefficients.shape
    zeros = [jnp.zeros((*lead, *[size] * power), coefficients.dtype) for power in range(order + 1)]
    totals, _ = lax.scan(add, zeros, points)
    return totals


def _sigmoids(h: Activations) -> tuple[Activations, Activations]:
    """Return σ(h) and σ(−h), each to full precision, from one exponential."""
    small = jnp.exp(-jnp.where(h > 0, h, -h))
    return jnp.where(h > 0, 1, small) / (1 + small), jnp.where(h > 0, small, 1) / (1 + small)


def _at_events(h: Activations) -> list[Activations]:
    on, off = _sigmoids(h)
    return [jax.nn.log_sigmoid(h), off, -on * off]


def at_nodes(h: Activations) -> list[Activations]:
    """Return σ(h) and its first two derivatives."""
    on, off = _sigmoids(h)
    return [on, on * off, on * off * (off - on)]


class _Expansion(NamedTuple):
    """Two functions of the coefficients, each as its value and its derivatives up to some order."""

    log_likelihood: list[Array]
    integral: list[Array]  # ∫σ(h)


def _expand(
    rate: Float[Array, " target"], coefficients: Coefficients, data: SwitchingData, order: int
) -> _Expansion:
    """Expand N·log max_rate + Σ_events log σ(h) − max_rate·∫σ(h), and that integral alone."""
    at_events = integrate(_at_events, order, data.events, coefficients)
    integral = integrate(at_nodes, order, data.nodes, coefficients)
    by_state, *of_likelihood = (
        of_events - rate.reshape(-1, *[1] * (of_events.ndim - 2)) * of_nodes
        for of_events, of_nodes in zip(at_events, integral, strict=True)
    )
    value = by_state.sum(axis=0) + data.counts * jnp.log(rate)
    integral_by_state, *of_integral = integral
    return _Expansion([value, *of_likelihood], [integral_by_state.sum(axis=0), *of_integral])


@jax.custom_jvp
def log_likelihood(
    rate: Array, coefficients: Coefficients, data: SwitchingData
) -> Float[Array, " target"]:
    """Return each target's log-likelihood. The gradient takes one forward pass and no storage."""
    return _expand(rate, coefficients, data, 0).log_likelihood[0]


@log_likelihood.defjvp
def _log_likelihood_jvp(
    primals: tuple[Array, Coefficients, SwitchingData],
    tangents: tuple[Array, Coefficients, SwitchingData],
) -> tuple[Array, Array]:
    rate, coefficients, data = primals
    rate_tangent, coefficients_tangent, _ = tangents
    expansion = _expand(rate, coefficients, data, 1)
    value, gradient = expansion.log_likelihood
    integral, _ = expansion.integral
    from_rate = (data.counts / rate - integral) * rate_tangent
    return value, from_rate + (gradient * coefficients_tangent).sum((0, 2))


def derivatives(params: Params, data: SwitchingData) -> Derivatives:
    """Return each target's gradient and Hessian in `max_rate`, base activations and weights."""
    rate = params["max_rate"]
    coefficients = pack(params)
    expansion = _expand(rate, coefficients, data, 2)
    value, first, second = expansion.log_likelihood
    integral, integral_gradient, _ = expansion.integral
    states, targets, size = coefficients.shape
    # Where each coefficient of each state stands among a target's parameters.
    weights = states + np.arange(states * (size - 1)).reshape(states, -1)
    place = 1 + np.column_stack([np.arange(states), weights])
    total = 1 + states * size
    gradient = jnp.zeros((targets, total)).at[:, 0].set(data.counts / rate - integral)
    cross = -integral_gradient.swapaxes(0, 1)
    hessian = jnp.zeros((targets, total, total)).at[:, 0, 0].set(-data.counts / rate / rate)
    hessian = hessian.at[:, 0, place].set(cross).at[:, place, 0].set(cross)
    hessian = hessian.at[:, place[:, :, None], place[:, None, :]].set(second.swapaxes(0, 1))
    return Derivatives(value, gradient.at[:, place].set(first.swapaxes(0, 1)), hessian)
