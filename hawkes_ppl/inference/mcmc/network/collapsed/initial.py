"""The chains' first states and proposals, from the Laplace approximation if it repays its cost."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from hawkes_ppl.inference.mcmc.network.collapsed import adaptation
from hawkes_ppl.inference.mcmc.network.collapsed.posterior import LinkPosterior
from hawkes_ppl.inference.mcmc.network.collapsed.priors import Priors
from hawkes_ppl.inference.mcmc.network.collapsed.proposals import (
    ModePairs,
    PriorSummary,
    Schedule,
    Tuning,
)
from hawkes_ppl.inference.mcmc.network.collapsed.warmup import SWAPS
from hawkes_ppl.inference.mixtures import in_order
from hawkes_ppl.inference.optimise.laplace import approximate
from hawkes_ppl.inference.optimise.modes import Mode, ModeSearch
from hawkes_ppl.inference.problem import Flat, Problem
from hawkes_ppl.inference.transforms import Posterior, Transform
from hawkes_ppl.models.links import DENSITY
from hawkes_ppl.models.parameters import support_of
from hawkes_ppl.numerics.compilation.persistent import persistent_jit

_DRAWS = 200  # from the approximation, to fit the first proposals to
_PAIRS = 2  # of modes
_FAR = 6.0  # standard deviations between two modes, from which they get a move of their own
_LEAST_GAIN = 5.0  # that a restart must promise; the sampler finds the smaller ones by itself
_ANTITHETIC = (-0.3, -0.3)  # correlations of successive Laplace proposals, which help the means
_FEW_SOURCES = 4
_MANY_EVENTS = 200  # for each parameter
_RARELY = 0.05  # the share of sweeps that move the links one by one, if the posterior is normal


_constrain = persistent_jit(Posterior.constrain)


def _worth_searching(problem: Problem, posterior: LinkPosterior) -> bool:
    """Return whether to search for modes. Weak links give countless ones, which sweeps visit."""
    if not posterior.form.own_kernels or posterior.form.num_sources <= _FEW_SOURCES:
        return True
    small = adaptation.features_of(posterior).shape[1] <= adaptation.MOST_MOVED
    informed = problem.sequences.num_events >= _MANY_EVENTS * problem.free.sum()
    return small and informed and posterior.places.density is None


def _for_search(problem: Problem, posterior: LinkPosterior) -> Problem:
    """Replace a spike-and-slab prior, which has no mode, by a continuous one that favours 0."""
    if posterior.places.density is None:
        return problem
    fixed = problem.fixed.copy()
    fixed[posterior.places.density] = 0.5
    slab = dist.Gamma(1.0, float(posterior.num_targets))
    return problem.with_fixed(fixed).with_raw_priors({"branching": slab})


def _flat(problem: Problem, rows: np.ndarray) -> np.ndarray:
    flat = np.empty((*rows.shape[:-2], len(problem.free)), rows.dtype)
    flat[..., problem.slots] = rows
    return flat


def _normal_draws(problem: Problem, mode: Mode, rng: np.random.Generator) -> np.ndarray:
    """Return offsets from a mode, in pairs that differ in the sign of the shared parameters'."""
    within, across = mode.noise(rng, _DRAWS // 2)
    rows = np.dstack([within + across, within - across if across.any() else -within])
    return _flat(problem, np.moveaxis(rows, -1, 0))


def _prior_modes(transform: Transform, start: Flat) -> Float[np.ndarray, "2 flat"]:
    """Return each prior's mode and standard deviation in its coordinate, by Newton's method."""
    here = start
    for _ in range(30):
        _, gradient, second = transform.expand(here)[1]
        information = np.maximum(np.nan_to_num(-second), 1 / 25)
        step = np.clip(np.nan_to_num(gradient) / information, -1, 1)
        if np.max(np.abs(step) * np.sqrt(information)) < 0.1:
            break
        here = here + step
    return np.stack([here, information**-0.5])


def _prior_forms(posterior: LinkPosterior, usual: Flat) -> Float[np.ndarray, "2 flat"]:
    """Return the gamma distribution that has each prior's first two derivatives at a value."""
    priors = posterior.priors
    step = 0.05
    forms = np.stack([priors.shape, priors.rate])
    if {"baseline", "branching"}.isdisjoint(priors.others):
        return forms
    low, here, high = (np.asarray(priors.log_prob(usual * np.exp(k * step))) for k in (-1, 0, 1))
    with np.errstate(invalid="ignore"):
        first = (high - low) / (2 * step)
        second = (high - 2 * here + low) / step**2
        shape = np.maximum(1 + first - second, 1)
        matched = np.stack([shape, np.maximum(shape - 1 - first, 0) / usual])
    return np.where((priors.rate == 0) & np.isfinite(matched).all(axis=0), matched, forms)


def _pairs(problem: Problem, posterior: LinkPosterior, modes: list[Mode]) -> ModePairs:
    """Pair the first mode with those that the moves of single links cannot be trusted to reach."""
    size = len(problem.free)
    rows = []
    used = np.isin(np.arange(size), adaptation.features_of(posterior)) & problem.free
    for other in modes[1 : 1 + _PAIRS]:
        separation = modes[0].separation(other) * np.isfinite(other.log_mass)[:, None]
        far = problem.pool(np.sum(separation > _FAR, axis=1))[:, None] > 0
        differs = _flat(problem, (separation > 0.3) & (far | posterior.form.shared_kernels)) & used
        if differs.any():
            mean = _flat(problem, np.stack([modes[0].mean, other.mean]))
            std = _flat(problem, np.stack([modes[0].stds, other.stds]))
            rows.append((mean, np.where(used, std, 1), differs))
    none = ModePairs(np.zeros((0, 2, size)), np.zeros((0, 2, size)), np.zeros((0, size), bool))
    return ModePairs(*map(np.stack, zip(*rows, strict=True))) if rows else none


def _laplace(problem: Problem, posterior: LinkPosterior, mode: Mode) -> adaptation.Gaussian:
    """Return the Laplace approximation itself, as the proposal for each target."""
    features = adaptation.features_of(posterior)
    columns = np.argsort(problem.slots, axis=1)
    rows = np.take_along_axis(problem.slots, columns, 1)
    at = np.array(
        [
            order[row.searchsorted(entries)]
            for order, row, entries in zip(columns, rows, features, strict=True)
        ]
    )
    terms = np.arange(len(at))[:, None]
    covariance = mode.covariance[terms[..., None], at[..., None], at[:, None]]
    moved = adaptation.own_entries(posterior)[features]
    return adaptation.gaussian(
        features, moved, moved & False, mode.mean[terms, at], covariance, _ANTITHETIC
    )


def initial(
    problem: Problem,
    posterior: LinkPosterior,
    num_chains: int,
    rng: np.random.Generator,
    progress: bool | None,
    search: bool = True,
) -> tuple[Float[np.ndarray, "chain flat"], Tuning]:
    """Return a start for each chain, and the proposals. With no `search` they are poor ones."""
    relaxed = _for_search(problem, posterior)
    several = posterior.places.density is None or posterior.form.shared_kernels
    finder = ModeSearch(relaxed, Posterior.of(relaxed), progress, _LEAST_GAIN, several)
    transform = finder.objective.transform
    searching = search and finder.possible
    modes = finder.modes if searching and _worth_searching(problem, posterior) else []
    if modes:
        centre = _flat(problem, modes[0].mean)
        shifts = _normal_draws(relaxed, modes[0], rng)
    elif search and problem.capabilities.hierarchy:
        # Newton's method cannot search here, and a start that ignores the factors is far off.
        mode, covariance = approximate(relaxed, finder, progress)
        centre = transform.coordinates(np.asarray(_constrain(finder.posterior, mode)[0]))
        shifts = rng.standard_normal((_DRAWS, len(centre)))
        variances = np.diag(covariance) if covariance.ndim > 1 else covariance
        shifts[:, relaxed.free] *= np.sqrt(variances)
    else:
        first = relaxed.likeliest_start() if search else relaxed.starts()[0]
        centre = transform.coordinates(relaxed.to_raw(first))
        shifts = rng.standard_normal((_DRAWS, len(centre)))

    names = [name for name, prior in relaxed.priors.items() if not prior.event_shape]
    supports = Priors.of(relaxed, names).bounds

    def continuous(shifts: Any) -> np.ndarray:
        return np.where(relaxed.free, supports.constrain(centre + shifts, np), relaxed.fixed)

    def values(shifts: np.ndarray) -> np.ndarray:
        raws = continuous(shifts)
        if posterior.priors.increasing:
            (params,) = in_order(problem, np.array([problem.from_raw(raw) for raw in raws]))
            raws = np.array([problem.to_raw(flat) for flat in params])
        if (at := posterior.places.density) is not None:
            raws[..., at] = problem.fixed[at] if not problem.free[at] else _density(problem)
            bounds = posterior.priors.bounds
            links = posterior.places.branching
            branching = raws[..., links]
            inside = (branching > bounds.lower[links]) & (branching < bounds.upper[links])
            inside &= bool(modes) | (rng.random(inside.shape) < 1 / len(links))
            raws[..., links] *= inside | ~problem.free[links]
        return raws

    usual = continuous(0)
    usual = np.where(usual > 0, usual, 1)
    kernel_prior = _prior_modes(transform, centre)[:, posterior.places.kernel]
    pairs = _pairs(problem, posterior, modes)
    guide = PriorSummary(usual, _prior_forms(posterior, usual), kernel_prior, pairs)
    stds = shifts.std(axis=0)[adaptation.features_of(posterior)]
    normal = bool(modes) and stds.max() < adaptation.WELL_DETERMINED
    normal &= posterior.places.density is None and not pairs.differs.any()
    normal &= stds.shape[1] <= adaptation.MOST_MOVED
    schedule = Schedule(
        sweeps=np.int32(1),
        links=np.float64(_RARELY if normal else 1),
        laplace=np.float64(normal),
        swap=np.float64(0 if normal else SWAPS),
    )
    tuning = adaptation.adapt(posterior, guide, schedule, values(np.clip(shifts, -3, 3)), 0.3)
    tuning = tuning._replace(birth=np.ones_like(tuning.birth))
    if normal:
        tuning = tuning._replace(laplace=_laplace(problem, posterior, modes[0]))
    # Chains begin apart, so that R-hat compares them.
    return values(np.clip(shifts[np.arange(num_chains) % (_DRAWS // 2)], -1, 1)), tuning


def _density(problem: Problem) -> float:
    """Return a link density within its prior's support."""
    lower, upper = support_of(problem.priors[DENSITY])
    return float(lower + upper) / 2
