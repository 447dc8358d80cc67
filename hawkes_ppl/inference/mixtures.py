"""The components of a mixture kernel in a fit: their order, and whether the data determine them."""

from itertools import product

import jax
import numpy as np
from jaxtyping import Bool

from hawkes_ppl.inference.packed_draws import Draws, draws_at
from hawkes_ppl.inference.presence import is_identified
from hawkes_ppl.inference.problem import Flat, Problem

_LAG_RATIO = 3.0  # between the lags at which a kernel is judged
_TAIL = 0.05  # of a kernel's mass at either end, where a component of almost no weight decides it


def exchangeable(problem: Problem) -> tuple[str, ...]:
    """Return a mixture's parameters if no prior, fixed value or tie tells its components apart."""
    names = problem.capabilities.mixture.names if problem.capabilities.mixture else ()
    if not names or {*names} & {*(problem.model.tied or {})}:
        return ()
    free = np.stack([problem.space.free(name) for name in names], axis=-1)
    priors = problem.parameter_priors
    leaves = [np.atleast_1d(leaf) for leaf in jax.tree.leaves([priors[name] for name in names])]
    partly_fixed = np.any(free.any(axis=(-2, -1)) != free.all(axis=(-2, -1)))
    return () if partly_fixed or any(np.any(leaf != leaf[..., :1]) for leaf in leaves) else names


def in_order(problem: Problem, flats: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    """Sort the `exchangeable` components in some flat parameters, and other arrays with them."""
    if not (names := exchangeable(problem)):
        return [flats, *others]
    indices = problem.layout.unflatten(np.arange(len(problem.free)))
    order = np.argsort(flats[..., indices[names[0]]], axis=-1, kind="stable")
    ordered = [array.copy() for array in (flats, *others)]
    for values, name in product(ordered, names):
        components = values[..., indices[name]]
        values[..., indices[name]] = np.take_along_axis(
            components, order.reshape(components.shape), axis=-1
        )
    return ordered


def _survival(problem: Problem, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """Return lags on all time scales, and the survival functions, [chain, draw, kernel, lag]."""
    mixture = problem.capabilities.mixture
    assert mixture is not None
    params = problem.layout.unflatten(draws)
    scales = problem.sequences.scales
    lags = np.exp(
        np.arange(-np.log(scales.fastest), -np.log(scales.slowest) + 1, np.log(_LAG_RATIO))
    )
    values = np.stack([mixture.survival(params, lag) for lag in lags], axis=-1)
    return lags, values.reshape(*draws.shape[:2], -1, len(lags))


def identified(problem: Problem, draws: Draws) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Return what convergence is judged on: a mask of the entries, and named further quantities.

    A kernel's survival function at some lags takes the place of its exchangeable components.
    Dirichlet draws are exact and independent, so they could fail only by accident. Of links that
    may be absent, only those of `is_identified` count.
    """
    names = exchangeable(problem)
    skipped = (*names, *problem.capabilities.engines.dirichlet_counts())
    judged = problem.layout.flatten({name: name not in skipped for name in problem.parameters})
    if problem.has_spike:
        of_links = is_identified(problem, draws)
        judged &= of_links
    if not names:
        return judged, [], np.zeros((*draws.shape[:2], 0))
    lags, values = _survival(problem, draws)
    is_telling = np.abs(values.mean(axis=(0, 1)) - 0.5) < 0.5 - _TAIL
    if problem.has_spike:
        is_telling &= problem.layout.unflatten(of_links)[names[0]][..., 0].reshape(-1, 1)
    kernel, lag = np.nonzero(is_telling)
    labels = [
        f"the survival function of kernel {index} at the lag {at_lag:.2g}"
        for index, at_lag in zip(kernel, lags[lag], strict=True)
    ]
    return judged, labels, values[:, :, kernel, lag]


def overlapping(problem: Problem, low: Flat, high: Flat) -> Bool[np.ndarray, " kernel"]:
    """Return the kernels in which the intervals of two components overlap, or one has no end."""
    if not (names := exchangeable(problem)):
        return np.zeros(1, bool)
    low = problem.layout.unflatten(low)[names[0]]
    high = problem.layout.unflatten(high)[names[0]]
    return ~np.all(high[..., :-1] < low[..., 1:], axis=-1).ravel()


def with_typical_components(problem: Problem, mean: Flat, draws: Draws) -> Flat:
    """Where components overlap, replace their means by the draw nearest to the mean kernel.

    Their means would there make a kernel that is unlike every draw.
    """
    if not (names := exchangeable(problem)):
        return mean
    low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    which = overlapping(problem, low, high)
    _, survival = _survival(problem, draws)
    values = survival[:, :, which]
    distances = np.square(values - values.mean(axis=(0, 1))).sum(axis=-1)
    nearest = distances.reshape(draws.shape[0] * draws.shape[1], which.sum()).argmin(axis=0)
    indices = problem.layout.unflatten(np.arange(len(mean)))
    typical = mean.copy()
    for name in names:
        entries = indices[name].reshape(len(which), -1)[which]
        typical[entries] = np.take_along_axis(draws_at(draws, nearest), entries, axis=1)
    return typical


def mixture_notes(problem: Problem, draws: Draws, errors: Flat | None) -> list[str]:
    """Return a note if no kernel's components can be told apart. An optimiser has `errors`."""
    if not exchangeable(problem):
        return []
    low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    if errors is not None:
        low = low - 2 * errors
        high = high + 2 * errors
    note = (
        "The data do not support so many components: in every kernel, the decays of two have "
        "overlapping intervals. That leaves single decays and weights uncertain, but not the "
        "branching or the kernel as a whole. Try fewer components, and hp.compare."
    )
    return [note] if overlapping(problem, low, high).all() else []
