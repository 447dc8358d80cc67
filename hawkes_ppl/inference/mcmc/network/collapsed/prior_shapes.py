"""Simple distributions that stand near the priors, from which the proposals are built."""

from collections.abc import Callable, Iterable
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.inference.mcmc.network.collapsed.priors import Priors
from hawkes_ppl.inference.problem import Flat, Problem
from hawkes_ppl.models.links import BRANCHING
from hawkes_ppl.models.parameters import coordinate_moments

_STEP = 0.05  # of the finite differences
_NEWTON_STEPS = 30
_WIDEST = 5.0  # standard deviation, where a prior is flat
_RATES = ("baseline", BRANCHING)


@jax.jit(static_argnums=1)
def _log_prob(priors: Priors, names: tuple[str, ...], flat: Array) -> Array:
    return priors.log_prob(names, np.arange(len(flat)), flat)


@jax.jit(static_argnums=1)
def _log_prob_of_coordinates(priors: Priors, names: tuple[str, ...], coordinates: Array) -> Array:
    bounds = priors.bounds.at(np.arange(len(coordinates)))
    values = bounds.constrain(coordinates)
    return _log_prob(priors, names, values) + bounds.log_jacobian(values)


def _differences(function: Callable[[Flat], Array], at: Flat) -> tuple[np.ndarray, np.ndarray]:
    """Return a function's first two derivatives, entry by entry."""
    low, here, high = (np.asarray(function(at + k * _STEP), float) for k in (-1, 0, 1))
    with np.errstate(invalid="ignore"):
        return (high - low) / (2 * _STEP), (high - 2 * here + low) / _STEP**2


def _by_newton(problem: Problem, priors: Priors, names: tuple[str, ...]) -> np.ndarray:
    """Return each prior's mode and standard deviation in its coordinate."""
    bounds = priors.bounds.at(np.arange(priors.nowhere))
    with np.errstate(divide="ignore", invalid="ignore"):
        start = bounds.unconstrain(problem.to_raw(problem.starts()[0]), np)
    here = np.where(np.isfinite(start), start, 0)
    is_wanted = problem.layout.flatten({x: x in names for x in problem.parameters}) & problem.free
    for _ in range(_NEWTON_STEPS):
        gradient, second = _differences(partial(_log_prob_of_coordinates, priors, names), here)
        is_sound = is_wanted & np.isfinite(gradient) & np.isfinite(second)
        information = np.maximum(np.where(is_sound, -second, 0), _WIDEST**-2)
        step = np.clip(np.where(is_sound, gradient, 0) / information, -1, 1)
        if np.max(np.abs(step) * np.sqrt(information)) < 0.1:
            break
        here = here + step
    return np.stack([here, information**-0.5])


def kernel_moments(
    problem: Problem, priors: Priors, names: Iterable[str]
) -> Float[np.ndarray, "2 flat"]:
    """Return the location and the scale of the kernels' coordinates, under their priors."""
    known = {name: coordinate_moments(problem.priors[name]) for name in names}
    moments = np.stack(
        [
            problem.layout.flatten({x: (known.get(x) or (0.0, 1.0))[k] for x in problem.parameters})
            for k in range(2)
        ]
    )
    unknown = tuple(name for name in known if known[name] is None)
    if not unknown:
        return moments
    is_unknown = problem.layout.flatten({x: x in unknown for x in problem.parameters})
    return np.where(is_unknown & problem.free, _by_newton(problem, priors, unknown), moments)


def rate_forms(priors: Priors, usual: Flat) -> Float[np.ndarray, "2 flat+1"] | None:
    """Return the gamma distribution that has each rate's first two prior derivatives at a value.

    It is None where their priors are gamma distributions already.
    """
    if not {*_RATES} & {*priors.others}:
        return None
    first, second = _differences(
        lambda logs: _log_prob(priors, _RATES, np.exp(logs)), np.log(usual)
    )
    with np.errstate(invalid="ignore"):
        shape = np.maximum(1 + first - second, 1)
        matched = np.stack([shape, np.maximum(shape - 1 - first, 0) / usual])
    matched = np.pad(matched, [(0, 0), (0, 1)], constant_values=np.nan)
    is_matched = (priors.rate == 0) & np.isfinite(matched).all(axis=0)
    return np.where(is_matched, matched, np.stack([priors.shape, priors.rate]))
