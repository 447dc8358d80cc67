"""The ETAS log-likelihood, with its gradient and Hessian.

The sum over the events of log(μ·background + K·triggered) has derivatives from forward passes. The
rest is cheap, and is left to automatic differentiation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.models.capabilities.engines import Derivatives
from hawkes_ppl.models.etas import omori, triggering
from hawkes_ppl.models.etas.data import Catalogue, Steps
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.decayed_sums import contract

NAMES = ("mu", "K", "alpha", "c", "p", "b", "D", "q", "gamma")


class Exposures(NamedTuple):
    """The compensator, which is μ·of_mu + K·of_k."""

    of_mu: Float[Array, "*steps"]
    of_k: Float[Array, "*steps"]


def detected(params: Params, data: Catalogue, deficit: Array | None) -> Array | float:
    """Return the share of the events that are recorded, at some deficits of completeness."""
    return 1.0 if deficit is None else jnp.exp(data.magnitudes.log_survival(params["b"], deficit))


def in_gaps(params: Params, data: Catalogue, steps: Steps) -> Exposures:
    """Return the compensator in each step's gap, for each unit of μ and of K."""
    assert steps.length is not None
    share = detected(params, data, steps.deficit) * (steps.length > 0)
    return Exposures(share * steps.length, share * triggering.in_region(params, data, steps, True))


def exposures(params: Params, data: Catalogue) -> Exposures:
    """Return the compensator for each unit of μ and of K."""
    if data.rows.deficit is not None and data.steps is not None:
        return jax.tree.map(jnp.sum, in_gaps(params, data, data.steps))
    masses = omori.integral(params, data.ages)
    inside = masses[0] - masses[1:].sum(axis=0)
    return Exposures(data.duration, jnp.sum(triggering.children_in_region(params, data) * inside))


def _log_detected(params: Params, data: Catalogue) -> Float[Array, ""]:
    return jnp.sum(jnp.log(detected(params, data, data.rows.deficit)) * data.scored)


def log_magnitudes(params: Params, data: Catalogue) -> Float[Array, ""]:
    """Return the log-density of the magnitudes, given that they are above the completeness."""
    count = data.scored.sum()
    mean = jnp.sum(data.rows.magnitude * data.scored) / jnp.maximum(count, 1)
    return count * data.magnitudes.log_density(params["b"], mean) - _log_detected(params, data)


def _log_rest(params: Params, data: Catalogue) -> Float[Array, ""]:
    exposure = exposures(params, data)
    return _log_detected(params, data) - params["mu"] * exposure.of_mu - params["K"] * exposure.of_k


def without_intensities(params: Params, data: Catalogue) -> Float[Array, ""]:
    """Return all of the log-density of times, places and magnitudes, but Σ log intensity."""
    return _log_rest(params, data) + log_magnitudes(params, data)


def background_density(data: Catalogue) -> Float[Array, " rows"]:
    """Return the background's density at each row; 1 without space."""
    return jnp.ones_like(data.rows.magnitude) if data.background is None else data.background


def log_intensities(params: Params, data: Catalogue, order: int) -> tuple[Any, ...]:
    """Return Σ log intensity and, up to `order`, its gradient by name and its Hessian."""
    sums = triggering.triggered(params, data, order)
    density = background_density(data)
    intensity = jnp.where(data.scored, params["mu"] * density + params["K"] * sums[0], 1)
    value = jnp.log(intensity).sum()
    names = triggering.names_of(data.rows)
    if not order:
        return (value,)
    inverse = data.scored / intensity
    scores = [density, sums[0], *(params["K"] * x for x in sums[1 : 1 + len(names)])]
    gradient = {n: jnp.sum(x * inverse) for n, x in zip(("mu", "K", *names), scores, strict=True)}
    if order == 1:
        return value, gradient
    weighted = jnp.stack(scores) * inverse
    totals = contract("fr,r->f", jnp.stack(sums), inverse)
    half = jnp.zeros((len(scores),) * 2, value.dtype).at[1, 2:].set(totals[1 : 1 + len(names)])
    row, column = np.triu_indices(len(names))
    second = params["K"] * totals[1 + len(names) :] / (1 + (row == column))
    half = half.at[2 + row, 2 + column].set(second)
    return value, gradient, half + half.T - contract("ir,jr->ij", weighted, weighted)


@jax.custom_jvp
def _sum_of_logs(params: Params, data: Catalogue) -> Float[Array, ""]:
    return log_intensities(params, data, 0)[0]


@_sum_of_logs.defjvp
def _sum_of_logs_jvp(
    primals: tuple[Params, Catalogue], tangents: tuple[Params, Catalogue]
) -> tuple[Array, Array]:
    params, data = primals
    changes, _ = tangents
    value, gradient = log_intensities(params, data, 1)
    return value, jnp.asarray(sum(gradient[name] * changes[name] for name in gradient))


def log_likelihood(params: Params, data: Catalogue) -> Float[Array, ""]:
    """Return the log-likelihood of the times and places."""
    return _sum_of_logs(params, data) + _log_rest(params, data)


def expand(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array, Array]:
    """Return a function's value, gradient and Hessian."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, first = jax.value_and_grad(function)(x)
        return first, (value, first)

    hessian, lower_orders = jax.jacfwd(gradient, has_aux=True)(at)
    value, first = lower_orders
    return value, first, hessian


def derivatives_of(params: Params, data: Catalogue) -> Derivatives:
    """Return the log-density of times, places and magnitudes, with its gradient and Hessian."""
    names = [name for name in NAMES if name in params]
    rest_value, rest_gradient, rest_hessian = expand(
        lambda x: without_intensities(dict(zip(names, x, strict=True)), data),
        jnp.stack([params[name] for name in names]),
    )
    value, gradient, hessian = log_intensities(params, data, 2)
    at = np.array([names.index(name) for name in gradient])
    first = rest_gradient.at[at].add(jnp.stack(list(gradient.values())))
    second = rest_hessian.at[at[:, None], at].add(hessian)
    return Derivatives((value + rest_value)[None], first[None], second[None])


@persistent_jit
def rates(params: Params, data: Catalogue) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """Return the background's part of the intensity at each row, and the earlier events'."""
    sums = triggering.triggered(params, data, 0)[0]
    return params["mu"] * background_density(data), params["K"] * sums


@persistent_jit
def intensity_at_steps(params: Params, data: Catalogue, steps: Steps) -> Float[Array, " steps"]:
    """Return the rate of recorded events in the whole region."""
    rate = params["mu"] + params["K"] * triggering.in_region(params, data, steps, False)
    return rate * detected(params, data, steps.deficit)


@persistent_jit
def compensator_in_gaps(params: Params, data: Catalogue, steps: Steps) -> Float[Array, " steps"]:
    """Return the integral of that rate over each step's gap."""
    exposure = in_gaps(params, data, steps)
    return params["mu"] * exposure.of_mu + params["K"] * exposure.of_k
