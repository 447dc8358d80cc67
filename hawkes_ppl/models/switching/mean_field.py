"""Mean-field inference and EM, which are one update: EM is the case with no variance.

The approximation is q(Pólya-Gamma variables, latent events)·q(max_rate)·q(coefficients).
With the first factor at its optimum, and c² = E h², the bound for one target is

    N·E log max_rate − duration·E max_rate + Σ_events log ρ(h) + exp(E log max_rate)·∫ρ(−h) − KL,

where ρ(h) = σ(c)·exp((E h − c)/2). With no variance ρ is σ, and this is the log-likelihood.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import digamma
from jaxtyping import Array, Float

from hawkes_ppl.models.gibbs_blocks import MeanField
from hawkes_ppl.models.parameters import Params, gamma_form, normal_form
from hawkes_ppl.models.switching import likelihood
from hawkes_ppl.models.switching.layout import SwitchingData
from hawkes_ppl.models.switching.likelihood import NAMES, Activations, Coefficients, pack, unpack
from hawkes_ppl.numerics.variates import gaussian

_CONJUGATE = {"max_rate": "Gamma", "base_activation": "Normal", "weights": "Normal"}
_LARGE_SHAPE = 1e3  # from which a gamma distribution's entropy is taken from its series
_SMALL_TILT = 1e-3  # below which the mean of PG(1, c) is taken from its series

Distributions = dict[str, dist.Distribution]


class _Priors(NamedTuple):
    """The gamma prior of `max_rate`, and the normal prior of the coefficients."""

    shape: Float[Array, " #target"]
    rate: Float[Array, " #target"]
    centre: Coefficients
    scale: Coefficients


class _Update(NamedTuple):
    """What follows from the optimal factor of the Pólya-Gamma variables and the latent events."""

    bound: Float[Array, " target"]  # its terms in the data, without −duration·E max_rate
    num_points: Float[Array, " target"]  # the observed events, and the expected latent ones
    mean: Coefficients  # of the new normal factor
    factor: Float[Array, "state target features features"]


def _conjugate(priors: Distributions, like: Params) -> _Priors:
    forms: Any = {n: (normal_form if n in NAMES else gamma_form)(priors[n]) for n in _CONJUGATE}
    for name, family in _CONJUGATE.items():
        if forms[name] is None:
            raise ValueError(
                f"vi and em need a {family} prior for {name}, not {type(priors[name]).__name__}. "
                "Give it one, or use method='nuts' or 'gibbs', which take any prior."
            )
    centre, scale = (
        pack({n: jnp.broadcast_to(forms[n][k], like[n].shape).astype(float) for n in NAMES})
        for k in (0, 1)
    )
    shape, rate = forms["max_rate"]
    return _Priors(shape, rate, centre, scale)


def _tilt(
    h: Activations, variance: Activations | int
) -> tuple[Activations, Activations, Activations]:
    """Return c = √(h² + variance), exp(−c), and the mean of PG(1, c)."""
    c = jnp.sqrt(h**2 + variance)
    small = jnp.exp(-c)
    series = 1 / 4 - c**2 / 48
    return c, small, jnp.where(c < _SMALL_TILT, series, (1 - small) / ((1 + small) * 2 * c))


def _at_events(h: Activations, variance: Activations | int = 0) -> list[Activations]:
    """Return an event's log ρ(h), and its weights in the shift and in the precision."""
    c, small, omega = _tilt(h, variance)
    return [(h - c) / 2 - jnp.log1p(small), jnp.full_like(h, 1 / 2), omega]


def _at_nodes(h: Activations, variance: Activations | int = 0) -> list[Activations]:
    """Return ρ(−h), the latent events' relative rate, and its weights in shift and precision."""
    c, small, omega = _tilt(h, variance)
    latent = jnp.exp(-(h + c) / 2) / (1 + small)
    return [latent, -latent / 2, latent * omega]


def _update(
    log_rate: Array,
    mean: Coefficients,
    factor: Array | None,
    data: SwitchingData,
    priors: _Priors,
    free: Array,
) -> _Update:
    """Update the normal factor, whose precision is the prior's plus E Σ ω·features·featuresᵀ."""
    log_sigmoids, event_shift, event_precision = likelihood.integrate(
        _at_events, 2, data.events, mean, factor
    )
    latent_count, latent_shift, latent_precision = likelihood.integrate(
        _at_nodes, 2, data.nodes, mean, factor
    )
    rate = jnp.exp(log_rate)
    num_latent = rate * latent_count.sum(axis=0)
    precision = event_precision + rate[:, None, None] * latent_precision
    shift = event_shift + rate[:, None] * latent_shift
    bound = data.counts * log_rate + log_sigmoids.sum(axis=0) + num_latent
    normal_prior = (priors.centre, priors.scale)
    new_mean, new_factor = gaussian.moments(precision, shift, normal_prior, free, mean)
    return _Update(bound, data.counts + num_latent, new_mean, new_factor)


def em_step(
    params: Params, data: SwitchingData, free: Params, dists: Distributions
) -> tuple[Params, Float[Array, " target"]]:
    """Make one step toward the posterior mode, and return the log posterior density before it."""
    priors = _conjugate(dists, params)
    rate = params["max_rate"]
    old = pack(params)
    update = _update(jnp.log(rate), old, None, data, priors, pack(free))
    value = update.bound
    value += jnp.where(free["max_rate"], dists["max_rate"].log_prob(rate), 0) - rate * data.duration
    value += jnp.sum(
        dist.Normal(priors.centre, priors.scale).log_prob(old) * pack(free), axis=(0, 2)
    )
    rate = jnp.maximum(priors.shape - 1 + update.num_points, 1e-100) / (priors.rate + data.duration)
    return params | unpack(update.mean) | {"max_rate": rate}, value


class Factors(NamedTuple):
    """The approximation. The normal factors are in units of the priors' scales."""

    log_shape: Float[Array, " target"]  # of the gamma factor, whose rate never changes
    mean: Coefficients
    factor: Float[Array, "state target features features"]  # triangular


def _start(params: Params, data: SwitchingData, fixed: Params, dists: Distributions) -> Factors:
    """Centre the factors at the given parameters, with the priors' standard deviations."""
    priors = _conjugate(dists, fixed)
    mean = pack(params) / priors.scale
    factor = jnp.isnan(pack(fixed))[..., None] * jnp.eye(mean.shape[2])
    return Factors(jnp.log(params["max_rate"] * (priors.rate + data.duration)), mean, factor)


def _unscaled(
    factors: Factors, data: SwitchingData, priors: _Priors
) -> tuple[dist.Gamma, Array, Array]:
    """Return the gamma factor, and the normal factors' mean and factor in the data's units."""
    scale = priors.scale
    rate = dist.Gamma(jnp.exp(factors.log_shape), priors.rate + data.duration)
    return rate, scale * factors.mean, scale[..., None] * factors.factor


def _step(
    factors: Factors, data: SwitchingData, fixed: Params, dists: Distributions
) -> tuple[Factors, Float[Array, " target"]]:
    """Return the next factors and the bound at these. q(max_rate) is Gamma(a + points, b + T)."""
    priors = _conjugate(dists, fixed)
    free = jnp.isnan(pack(fixed))
    fixed_rate = fixed["max_rate"]
    rate, mean, factor = _unscaled(factors, data, priors)
    scale = priors.scale
    is_free = jnp.isnan(fixed_rate)
    expected_log = digamma(rate.concentration) - jnp.log(rate.rate)
    log_rate = jnp.where(is_free, expected_log, jnp.log(fixed_rate))
    update = _update(log_rate, mean, factor, data, priors, free)

    bound = update.bound - jnp.where(is_free, rate.mean, fixed_rate) * data.duration
    bound -= jnp.where(is_free, _gamma_divergence(rate, log_rate, priors), 0)
    squares = jnp.square(factors.factor).sum(axis=3) + jnp.square((mean - priors.centre) / scale)
    spread = jnp.log(jnp.abs(jnp.diagonal(factors.factor, axis1=2, axis2=3)))
    bound -= jnp.sum(jnp.where(free, (squares - 1) / 2 - spread, 0), axis=(0, 2))
    log_shape = jnp.log(priors.shape + update.num_points)
    return Factors(log_shape, update.mean / scale, update.factor / scale[..., None]), bound


def _gamma_divergence(q: dist.Gamma, log_rate: Array, priors: _Priors) -> Array:
    """Return KL(q ‖ prior). At a large shape the entropy's terms cancel, so a series gives it."""
    shape = q.concentration
    prior = dist.Gamma(priors.shape, priors.rate)
    series = jnp.log(2 * jnp.pi * jnp.e * shape) / 2 - 1 / (3 * shape) - 1 / (12 * shape**2)
    entropy = jnp.where(shape > _LARGE_SHAPE, series - jnp.log(q.rate), q.entropy())
    at_mean = prior.log_prob(q.mean) + (priors.shape - 1) * (log_rate - jnp.log(q.mean))
    return -entropy - at_mean


def _sample(
    factors: Factors,
    data: SwitchingData,
    fixed: Params,
    dists: Distributions,
    rng: np.random.Generator,
    count: int,
) -> tuple[Params, Params]:
    rate, mean, factor = _unscaled(factors, data, _conjugate(dists, fixed))
    noise = np.asarray(factor) @ rng.standard_normal((*mean.shape, count))
    draws = unpack(np.asarray(mean) + np.moveaxis(noise, -1, 0))
    rates = rng.gamma(rate.concentration, 1 / rate.rate, (count, mean.shape[1]))
    return unpack(mean) | {"max_rate": rate.mean}, draws | {"max_rate": rates}


MEAN_FIELD = MeanField(_start, _step, _sample)
