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
from hawkes_ppl.models.switching.layout import Data
from hawkes_ppl.models.switching.likelihood import NAMES, Activations, Coefficients, pack, unpack
from hawkes_ppl.numerics.variates import gaussian

_CONJUGATE = {"max_rate": "Gamma", "base_activation": "Normal", "weights": "Normal"}


class _Priors(NamedTuple):
    shape: Any
    rate: Any
    normal: tuple[Coefficients, Coefficients]


def _conjugate(priors: dict[str, dist.Distribution], like: Params) -> _Priors:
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
    return _Priors(shape, rate, (centre, scale))


def _tilt(h: Activations, variance: Any) -> tuple[Activations, Activations, Activations]:
    """Return c = √(h² + variance), exp(−c), and the mean of PG(1, c)."""
    c = jnp.sqrt(h**2 + variance)
    small = jnp.exp(-c)
    return c, small, jnp.where(c < 1e-3, 1 / 4 - c**2 / 48, (1 - small) / ((1 + small) * 2 * c))


def _at_events(h: Activations, variance: Any = 0) -> list[Activations]:
    c, small, omega = _tilt(h, variance)
    return [(h - c) / 2 - jnp.log1p(small), jnp.full_like(h, 1 / 2), omega]


def _at_nodes(h: Activations, variance: Any = 0) -> list[Activations]:
    c, small, omega = _tilt(h, variance)
    latent = jnp.exp(-(h + c) / 2) / (1 + small)
    return [latent, -latent / 2, latent * omega]


def _update(
    log_rate: Array, mean: Coefficients, factor: Any, data: Data, priors: _Priors, free: Array
) -> tuple[Array, Array, Coefficients, Array]:
    """Return the bound's terms in the data, the expected points, and the new normal factor."""
    observed = likelihood.integrate(_at_events, 2, data.events, mean, factor)
    latent = likelihood.integrate(_at_nodes, 2, data.nodes, mean, factor)
    rate = jnp.exp(log_rate)
    expected = rate * latent[0].sum(axis=0)
    precision = observed[2] + rate[:, None, None] * latent[2]
    shift = observed[1] + rate[:, None] * latent[1]
    bound = data.counts * log_rate + observed[0].sum(axis=0) + expected
    moments = gaussian.moments(precision, shift, priors.normal, free, mean)
    return bound, data.counts + expected, *moments


def em_step(
    params: Params, data: Data, free: Params, dists: dict[str, dist.Distribution]
) -> tuple[Params, Float[Array, " target"]]:
    """Make one step toward the posterior mode, and return the log posterior density before it."""
    priors = _conjugate(dists, params)
    rate = params["max_rate"]
    old = pack(params)
    value, points, mean, _ = _update(jnp.log(rate), old, None, data, priors, pack(free))
    value += jnp.where(free["max_rate"], dists["max_rate"].log_prob(rate), 0) - rate * data.duration
    value += jnp.sum(dist.Normal(*priors.normal).log_prob(old) * pack(free), axis=(0, 2))
    rate = jnp.maximum(priors.shape - 1 + points, 1e-100) / (priors.rate + data.duration)
    return params | unpack(mean) | {"max_rate": rate}, value


class Factors(NamedTuple):
    """The approximation. The normal factors are in units of the priors' scales."""

    log_shape: Float[Array, " target"]  # of the gamma factor, whose rate never changes
    mean: Coefficients
    factor: Float[Array, "state target features features"]  # triangular


def _start(params: Params, data: Data, fixed: Params, dists: dict[str, Any]) -> Factors:
    """Centre the factors at the given parameters, with the priors' standard deviations."""
    priors = _conjugate(dists, fixed)
    mean = pack(params) / priors.normal[1]
    factor = jnp.isnan(pack(fixed))[..., None] * jnp.eye(mean.shape[2])
    return Factors(jnp.log(params["max_rate"] * (priors.rate + data.duration)), mean, factor)


def _unscaled(factors: Factors, data: Data, priors: _Priors) -> tuple[dist.Gamma, Array, Array]:
    scale = priors.normal[1]
    rate = dist.Gamma(jnp.exp(factors.log_shape), priors.rate + data.duration)
    return rate, scale * factors.mean, scale[..., None] * factors.factor


def _step(
    factors: Factors, data: Data, fixed: Params, dists: dict[str, Any]
) -> tuple[Factors, Float[Array, " target"]]:
    priors = _conjugate(dists, fixed)
    free = jnp.isnan(pack(fixed))
    fixed = fixed["max_rate"]
    (rate, mean, factor) = _unscaled(factors, data, priors)
    (centre, scale) = priors.normal
    is_free = jnp.isnan(fixed)
    log_rate = jnp.where(is_free, digamma(rate.concentration) - jnp.log(rate.rate), jnp.log(fixed))
    bound, points, next_mean, next_factor = _update(log_rate, mean, factor, data, priors, free)

    bound -= jnp.where(is_free, rate.mean, fixed) * data.duration
    bound -= jnp.where(is_free, _gamma_divergence(rate, log_rate, priors), 0)
    squares = jnp.square(factors.factor).sum(axis=3) + jnp.square((mean - centre) / scale)
    spread = jnp.log(jnp.abs(jnp.diagonal(factors.factor, axis1=2, axis2=3)))
    bound -= jnp.sum(jnp.where(free, (squares - 1) / 2 - spread, 0), axis=(0, 2))
    log_shape = jnp.log(priors.shape + points)
    return Factors(log_shape, next_mean / scale, next_factor / scale[..., None]), bound


def _gamma_divergence(q: dist.Gamma, log_rate: Array, priors: _Priors) -> Array:
    """Return KL(q ‖ prior). At a large shape the entropy's terms cancel, so a series gives it."""
    shape = q.concentration
    prior = dist.Gamma(priors.shape, priors.rate)
    series = jnp.log(2 * jnp.pi * jnp.e * shape) / 2 - 1 / (3 * shape) - 1 / (12 * shape**2)
    entropy = jnp.where(shape > 1e3, series - jnp.log(q.rate), q.entropy())
    at_mean = prior.log_prob(q.mean) + (priors.shape - 1) * (log_rate - jnp.log(q.mean))
    return -entropy - at_mean


def _sample(
    factors: Factors, data: Data, fixed: Params, dists: dict[str, Any], rng: Any, count: int
) -> tuple[Params, Params]:
    rate, mean, factor = _unscaled(factors, data, _conjugate(dists, fixed))
    noise = np.asarray(factor) @ rng.standard_normal((*mean.shape, count))
    draws = unpack(np.asarray(mean) + np.moveaxis(noise, -1, 0))
    rates = rng.gamma(rate.concentration, 1 / rate.rate, (count, mean.shape[1]))
    return unpack(mean) | {"max_rate": rate.mean}, draws | {"max_rate": rates}


MEAN_FIELD = MeanField(_start, _step, _sample)
