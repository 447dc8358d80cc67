"""The ETAS log-likelihood, with its gradient and Hessian.

The sum over the events of log(μ·background + K·triggered) has derivatives from forward passes. The
rest is cheap, and is left to automatic differentiation. Where μ varies, the derivatives in its
parameters follow by the chain rule from those in its cells' rates.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from hawkes_ppl.models.capabilities.engines import Derivatives
from hawkes_ppl.models.etas import triggering
from hawkes_ppl.models.etas.data import Catalogue, Steps
from hawkes_ppl.models.etas.parts.background_rate import BASELINE_NAMES
from hawkes_ppl.models.etas.rate_cells import RateCells
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.decayed_sums import contract
from hawkes_ppl.numerics.segments import segment_sum

NAMES = (*BASELINE_NAMES, "K", "alpha", "c", "p", "b", "D", "q", "gamma")


class Exposures(NamedTuple):
    """The compensator, which for a constant μ is μ·of_mu + K·of_k."""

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
    masses = data.kernel.time.integral(params, data.ages)
    inside = masses[0] - masses[1:].sum(axis=0)
    return Exposures(data.duration, jnp.sum(triggering.children_in_region(params, data) * inside))


def _log_detected(params: Params, data: Catalogue) -> Float[Array, ""]:
    return jnp.sum(jnp.log(detected(params, data, data.rows.deficit)) * data.scored)


def log_magnitudes(params: Params, data: Catalogue) -> Float[Array, ""]:
    """Return the log-density of the magnitudes, given that they are above the completeness."""
    count = data.scored.sum()
    mean = jnp.sum(data.rows.magnitude * data.scored) / jnp.maximum(count, 1)
    return count * data.magnitudes.log_density(params["b"], mean) - _log_detected(params, data)


def _expected_immigrants(params: Params, data: Catalogue) -> Float[Array, ""]:
    """Return ∫ μ(t)·detected(t) dt over the windows, for a μ that varies."""
    assert data.cells is not None
    by_deficit = data.cells.durations @ data.cells.rates(params, jnp)
    return jnp.sum(detected(params, data, data.cells.deficits) * by_deficit)


def _log_rest(params: Params, data: Catalogue) -> Float[Array, ""]:
    exposure = exposures(params, data)
    if data.cells is None:
        immigrants = params["mu"] * exposure.of_mu
    else:
        immigrants = _expected_immigrants(params, data)
    return _log_detected(params, data) - immigrants - params["K"] * exposure.of_k


def without_intensities(params: Params, data: Catalogue) -> Float[Array, ""]:
    """Return all of the log-density of times, places and magnitudes, but Σ log intensity."""
    return _log_rest(params, data) + log_magnitudes(params, data)


def background_density(data: Catalogue) -> Float[Array, " rows"]:
    """Return the background's density at each row; 1 without space."""
    return jnp.ones_like(data.rows.magnitude) if data.background is None else data.background


def background_rate(
    params: Params, cells: RateCells | None, xp: ModuleType = jnp
) -> Float[Any, "#rows"]:
    """Return μ at each row's time."""
    return params["mu"] if cells is None else cells.rates(params, xp)[cells.of_row]


def _sum_by_cell(values: Float[Array, "rows ..."], cells: RateCells) -> Float[Array, "cell ..."]:
    return segment_sum(values, cells.of_row, cells.durations.shape[1])


def _baseline_gradient(params: Params, cells: RateCells, by_row: Float[Array, " rows"]) -> Params:
    """Return the gradient in the parameters of μ, given that in its value at each row."""
    of_baseline = {name: params[name] for name in BASELINE_NAMES if name in params}
    _, pull_back = jax.vjp(lambda values: cells.rates(values, jnp), of_baseline)
    (gradient,) = pull_back(_sum_by_cell(by_row, cells))
    return {name: gradient[name] for name in of_baseline}


def _with_baseline_hessian(
    params: Params,
    cells: RateCells,
    scores: Float[Array, "1+others rows"],
    of_others: Float[Array, "others others"],
) -> Float[Array, "size size"]:
    """Return the Hessian of Σ log intensity in the parameters β of μ, and then the others θ.

    The scores are each row's ∂ log intensity: u in μ, and then v in θ. The intensity is linear in
    μ, so with the Jacobian J = ∂μ/∂β at each row, the blocks are

        ∂²/∂β²  = Σ u·∂²μ/∂β² − Σ u²·JᵀJ
        ∂²/∂β∂θ = −Σ u·Jᵀv

    The rows of one cell share J, and are added up first.
    """
    names = [name for name in BASELINE_NAMES if name in params]
    flat, unravel = ravel_pytree([params[name] for name in names])

    def cell_rates(flat: Float[Array, " baseline"]) -> Float[Array, " cell"]:
        return cells.rates(dict(zip(names, unravel(flat), strict=True)), jnp)

    gradient = _sum_by_cell(scores[0], cells)
    products = _sum_by_cell((scores[0] * scores).T, cells)
    jacobian = jax.jacfwd(cell_rates)(flat)
    curvature = jax.hessian(lambda flat: gradient @ cell_rates(flat))(flat)
    of_baseline = curvature - (jacobian.T * products[:, 0]) @ jacobian
    mixed = -jacobian.T @ products[:, 1:]
    return jnp.block([[of_baseline, mixed], [mixed.T, of_others]])


def log_intensities(params: Params, data: Catalogue, order: int) -> tuple[Any, ...]:
    """Return Σ log intensity and, up to `order`, its gradient by name and its Hessian."""
    sums = triggering.triggered(params, data, order)
    density = background_density(data)
    background = background_rate(params, data.cells) * density
    intensity = jnp.where(data.scored, background + params["K"] * sums[0], 1)
    value = jnp.log(intensity).sum()
    names = data.kernel.names(data.rows)
    if not order:
        return (value,)
    inverse = data.scored / intensity
    scores = [density, sums[0], *(params["K"] * x for x in sums[1 : 1 + len(names)])]
    gradient = {n: jnp.sum(x * inverse) for n, x in zip(("mu", "K", *names), scores, strict=True)}
    if data.cells is not None:
        del gradient["mu"]
        gradient = _baseline_gradient(params, data.cells, density * inverse) | gradient
    if order == 1:
        return value, gradient
    weighted = jnp.stack(scores) * inverse
    totals = contract("fr,r->f", jnp.stack(sums), inverse)
    half = jnp.zeros((len(scores),) * 2, value.dtype).at[1, 2:].set(totals[1 : 1 + len(names)])
    row, column = np.triu_indices(len(names))
    second = params["K"] * totals[1 + len(names) :] / (1 + (row == column))
    half = half.at[2 + row, 2 + column].set(second)
    hessian = half + half.T - contract("ir,jr->ij", weighted, weighted)
    if data.cells is not None:
        hessian = _with_baseline_hessian(params, data.cells, weighted, hessian[1:, 1:])
    return value, gradient, hessian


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
    return value, jnp.asarray(sum(jnp.sum(gradient[name] * changes[name]) for name in gradient))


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


class _Term(NamedTuple):
    """A term of the log-density, with its derivatives in the entries of some parameters."""

    names: list[str]
    value: Float[Array, ""]
    gradient: Float[Array, " entries"]
    hessian: Float[Array, "entries entries"]

    @classmethod
    def of(cls, function: Callable[[Params], Array], params: Params, names: list[str]) -> "_Term":
        """Differentiate a function automatically."""
        flat, unravel = ravel_pytree([params[name] for name in names])

        def of_flat(flat: Float[Array, " entries"]) -> Float[Array, ""]:
            return function(dict(zip(names, unravel(flat), strict=True)))

        return cls(names, *expand(of_flat, flat))


def _derivatives_with_baseline(params: Params, data: Catalogue) -> Derivatives:
    """Add up three terms, so that the costly ones are not differentiated in μ's many entries."""
    of_baseline = [name for name in BASELINE_NAMES if name in params]
    scalars = [name for name in NAMES if name in params and name not in of_baseline]

    def without_background(params: Params) -> Float[Array, ""]:
        return without_intensities(params | {"mu": 0.0}, data._replace(cells=None))

    sum_of_logs, by_name, second = log_intensities(params, data, 2)
    first, _ = ravel_pytree(list(by_name.values()))
    terms = [
        _Term(list(by_name), sum_of_logs, first, second),
        _Term.of(lambda params: -_expected_immigrants(params, data), params, [*of_baseline, "b"]),
        _Term.of(without_background, params, scalars),
    ]

    names = of_baseline + scalars
    name_of_entry = np.repeat(names, [params[name].size for name in names])
    gradient = jnp.zeros(len(name_of_entry), first.dtype)
    hessian = jnp.zeros((len(name_of_entry),) * 2, first.dtype)
    for term in terms:
        at = np.concatenate([np.flatnonzero(name_of_entry == name) for name in term.names])
        gradient = gradient.at[at].add(term.gradient)
        hessian = hessian.at[at[:, None], at].add(term.hessian)
    value = jnp.stack([term.value for term in terms]).sum()
    return Derivatives(value[None], gradient[None], hessian[None])


def derivatives_of(params: Params, data: Catalogue) -> Derivatives:
    """Return the log-density of times, places and magnitudes, with its gradient and Hessian."""
    if data.cells is not None:
        return _derivatives_with_baseline(params, data)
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
    return background_rate(params, data.cells) * background_density(data), params["K"] * sums


@persistent_jit
def intensity_at_steps(
    params: Params, data: Catalogue, steps: Steps, background: Float[Array, " steps"]
) -> Float[Array, " steps"]:
    """Return the rate of recorded events in the whole region, given μ at each step."""
    rate = background + params["K"] * triggering.in_region(params, data, steps, False)
    return rate * detected(params, data, steps.deficit)


@persistent_jit
def compensator_in_gaps(params: Params, data: Catalogue, steps: Steps) -> Float[Array, " steps"]:
    """Return the integral of that rate over each step's gap, for a constant μ."""
    exposure = in_gaps(params, data, steps)
    return params["mu"] * exposure.of_mu + params["K"] * exposure.of_k
