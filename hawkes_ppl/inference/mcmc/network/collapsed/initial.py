"""The chains' first states and proposals, from the Laplace approximation if it repays its cost."""

from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from hawkes_ppl.inference.mcmc.network.collapsed import joint_adaptation, link_adaptation
from hawkes_ppl.inference.mcmc.network.collapsed.joint_adaptation import (
    MOST_MOVED,
    WELL_DETERMINED,
    features_of,
)
from hawkes_ppl.inference.mcmc.network.collapsed.posterior import LinkPosterior
from hawkes_ppl.inference.mcmc.network.collapsed.prior_shapes import rate_forms
from hawkes_ppl.inference.mcmc.network.collapsed.priors import Bounds, Priors
from hawkes_ppl.inference.mcmc.network.collapsed.proposals import Gaussian, ModePairs
from hawkes_ppl.inference.mcmc.network.collapsed.state import (
    EMPTY,
    Chain,
    SlotDraws,
    Slots,
    larger_capacity,
)
from hawkes_ppl.inference.mcmc.network.collapsed.tuning import JointTuning, Tuning
from hawkes_ppl.inference.mixtures import in_order
from hawkes_ppl.inference.optimise.laplace import approximate
from hawkes_ppl.inference.optimise.modes import Mode, ModeSearch
from hawkes_ppl.inference.problem import Flat, Problem
from hawkes_ppl.inference.transforms import Posterior
from hawkes_ppl.models.links import BRANCHING, DENSITY
from hawkes_ppl.models.parameters import support_of
from hawkes_ppl.numerics.compilation.persistent import persistent_jit

Draws = Float[np.ndarray, "draw flat"]

_DRAWS = 200  # from the approximation, to fit the first proposals to
_MOST_DRAWN_ENTRIES = 1 << 21
_PAIRS = 2  # of modes
_FAR = 6.0  # standard deviations between two modes, from which they get a move of their own
_LEAST_GAIN = 5.0  # that a restart must promise; the sampler finds the smaller ones by itself
_ANTITHETIC = (-0.3, -0.3)  # correlations of successive Laplace proposals, which help the means
_FEW_SOURCES = 4
_MANY_EVENTS = 200  # for each parameter
_RARELY = 0.05  # the share of sweeps that move the links one by one, if the posterior is normal
_SPARE_SLOTS = 24  # of each target. With more sources than slots, an overflow compiles again
_CLEAR = 0.5  # the standard deviation of a log branching ratio, below which its link starts present

_constrain = persistent_jit(Posterior.constrain)


class _Approximation(NamedTuple):
    """Where the chains start, in the coordinates, with random offsets of about the right size."""

    centre: Flat
    shifts: Draws
    modes: list[Mode]


def _is_informed(problem: Problem, posterior: LinkPosterior) -> bool:
    """Return whether the data may determine each parameter well."""
    is_small = features_of(posterior).shape[1] <= MOST_MOVED
    return is_small and problem.sequences.num_events >= _MANY_EVENTS * problem.free.sum()


def _worth_searching(problem: Problem, posterior: LinkPosterior) -> bool:
    """Return whether to search for modes. Weak links give countless ones, which sweeps visit."""
    form = posterior.form
    if form.has_spike:
        return _is_informed(problem, posterior)
    return (
        not form.own_kernels or form.num_sources <= _FEW_SOURCES or _is_informed(problem, posterior)
    )


def _for_search(problem: Problem, posterior: LinkPosterior) -> Problem:
    """Replace a spike-and-slab prior, which has no mode, by a continuous one that favours 0."""
    if not posterior.form.has_spike:
        return problem
    is_density = problem.layout.flatten({name: name == DENSITY for name in problem.parameters})
    slab = dist.Gamma(1.0, float(posterior.num_targets))
    fixed = np.where(is_density, 0.5, problem.fixed)
    return problem.with_fixed(fixed).with_raw_priors({BRANCHING: slab})


def _flat(problem: Problem, rows: np.ndarray) -> np.ndarray:
    flat = np.empty((*rows.shape[:-2], len(problem.free)), rows.dtype)
    flat[..., problem.slots] = rows
    return flat


def _normal_draws(problem: Problem, mode: Mode, rng: np.random.Generator) -> np.ndarray:
    """Return offsets from a mode, in pairs that differ in the sign of the shared parameters'."""
    within, across = mode.noise(rng, _DRAWS // 2)
    rows = np.dstack([within + across, within - across if across.any() else -within])
    return _flat(problem, np.moveaxis(rows, -1, 0))


def _pairs(problem: Problem, posterior: LinkPosterior, modes: list[Mode]) -> ModePairs:
    """Pair the first mode with those that the moves of single links cannot be trusted to reach."""
    size = len(problem.free)
    rows = []
    used = np.isin(np.arange(size), features_of(posterior)) & problem.free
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


def _laplace(problem: Problem, posterior: LinkPosterior, mode: Mode) -> Gaussian:
    """Return the Laplace approximation itself, as the proposal for each target."""
    features = features_of(posterior)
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
    moved = joint_adaptation.own_entries(posterior)[features]
    return joint_adaptation.gaussian(
        features, moved, moved & False, mode.mean[terms, at], covariance, _ANTITHETIC
    )


def _coordinates(problem: Problem, raw: Flat) -> Flat:
    """Return the coordinates of some raw values; 0 for one that is fixed or beyond its prior."""
    with np.errstate(divide="ignore", invalid="ignore"):
        coordinates = _supports(problem).unconstrain(raw, np)
    return np.where(np.isfinite(coordinates) & problem.free, coordinates, 0)


def _supports(problem: Problem) -> Bounds:
    names = [name for name, prior in problem.priors.items() if not prior.event_shape]
    return Priors.of(problem, names).bounds.at(slice(-1))


def _approximation(
    relaxed: Problem,
    posterior: LinkPosterior,
    rng: np.random.Generator,
    progress: bool | None,
    search: bool,
) -> _Approximation:
    """Approximate the posterior, as well as is worth the time."""
    has_spike = posterior.form.has_spike
    size = len(relaxed.free)
    if search and (_worth_searching(relaxed, posterior) or not has_spike):
        finder = ModeSearch(relaxed, Posterior.of(relaxed), progress, _LEAST_GAIN)
        if finder.possible and _worth_searching(relaxed, posterior) and (modes := finder.modes):
            centre = _flat(relaxed, modes[0].mean)
            return _Approximation(centre, _normal_draws(relaxed, modes[0], rng), modes)
        if relaxed.capabilities.hierarchy and not has_spike:
            # Newton's method cannot search here, and a start that ignores the factors is far off.
            mode, covariance = approximate(relaxed, finder, progress)
            flat, _ = _constrain(finder.posterior, mode)
            shifts = rng.standard_normal((_DRAWS, size))
            variances = np.diag(covariance) if covariance.ndim > 1 else covariance
            shifts[:, relaxed.free] *= np.sqrt(variances)
            return _Approximation(_coordinates(relaxed, np.asarray(flat, float)), shifts, [])
    # Under a spike the chains start with no link, so the kernel hardly matters.
    starts = relaxed.starts()
    first = relaxed.likeliest_start() if search and not has_spike else starts[len(starts) // 2]
    shifts = rng.standard_normal((int(np.clip(_MOST_DRAWN_ENTRIES // size, 4, _DRAWS)), size))
    return _Approximation(_coordinates(relaxed, relaxed.to_raw(first)), shifts, [])


def _raw_values(
    problem: Problem,
    relaxed: Problem,
    posterior: LinkPosterior,
    start: _Approximation,
    shifts: Draws,
) -> Draws:
    """Return the raw values at some offsets. Under a spike only the clear links are present."""
    raws = _supports(relaxed).constrain(start.centre + shifts, np)
    raws = np.where(relaxed.free, raws, relaxed.fixed)
    if problem.capabilities.mixture:
        (params,) = in_order(problem, np.array([problem.from_raw(raw) for raw in raws]))
        raws = np.array([problem.to_raw(flat) for flat in params])
    if not posterior.form.has_spike:
        return raws
    links = posterior.places.branching
    bounds = posterior.priors.bounds.at(links)
    is_clear = (start.shifts.std(axis=0)[links] < _CLEAR) & bool(start.modes)
    if BRANCHING in problem.init:
        chosen = problem.layout.flatten(dict.fromkeys(problem.parameters, 0.0) | problem.init)
        is_clear = chosen[links] > 0
    is_possible = (raws[:, links] > bounds.lower) & (raws[:, links] < bounds.upper)
    raws[:, links] *= (is_clear & is_possible) | ~problem.free[links]
    if posterior.form.has_density:
        at = problem.layout.unflatten(np.arange(len(problem.free)))[DENSITY]
        lower, upper = support_of(problem.priors[DENSITY])
        inside = lower + (upper - lower) / max(posterior.num_targets, 2)
        raws[:, at] = inside if problem.free[at] else problem.fixed[at]
    return raws


def _capacity(posterior: LinkPosterior, raws: Draws) -> int:
    """Return enough slots for some raw values. It is a number that a saved state can grow to."""
    most_present = max(int(posterior.is_present(raws, np).sum(axis=-1).max()), 1)
    if not posterior.form.has_spike:
        return most_present
    capacity = min(_SPARE_SLOTS, posterior.form.num_sources)
    while capacity < most_present:
        capacity = larger_capacity(capacity)
    return capacity


def chains_at(posterior: LinkPosterior, raws: Draws, capacity: int | None = None) -> list[Chain]:
    """Return a chain at each of some raw values, with hyperparameters that suit its links."""
    capacity = capacity or _capacity(posterior, raws)
    chains = []
    for raw, source in zip(raws, posterior.sources_of(raws, capacity, np), strict=True):
        chain = posterior.chain_at(raw, source, None, np)
        if posterior.network is not None:
            centre = usual_coordinates(posterior, chain.slots)
            chain = chain._replace(hyperparameters=posterior.network.first_values(centre))
        chains.append(chain)
    return chains


def usual_coordinates(posterior: LinkPosterior, slots: Slots) -> Float[np.ndarray, " parameter"]:
    """Return the median of the present links' kernels, or else their prior's centre."""
    mean, _ = np.asarray(posterior.kernel_moments)[:, 0, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        bounds = posterior.priors.bounds.at(posterior.places.kernel[0, 0])
        coordinates = bounds.unconstrain(slots.kernel[slots.source != EMPTY], np)
    median = np.median(coordinates, axis=0) if len(coordinates) else mean
    return np.where(np.isfinite(median), median, mean)


def tuning_from(
    problem: Problem, posterior: LinkPosterior, raws: Draws, modes: ModePairs
) -> Tuning:
    """Fit all proposals to some raw values, which stand in for draws of the posterior."""
    chains = chains_at(posterior, raws)
    slots = jax.tree.map(lambda *rows: np.stack(rows), *(chain.slots for chain in chains))
    usual = raws.sum(axis=0) / np.maximum(np.count_nonzero(raws, axis=0), 1)
    bounds = posterior.priors.bounds.at(slice(-1))
    usual = np.where(usual > 0, usual, bounds.constrain(np.full(len(usual), -2.0), np))
    forms = rate_forms(posterior.priors, np.where(usual > 0, usual, 1))
    baselines = raws[:, posterior.places.baseline]
    links, tracked = link_adaptation.link_tuning(
        posterior, SlotDraws(slots, slots.branching), baselines, None, forms, False
    )
    has_laplace = not posterior.form.has_spike or _is_informed(problem, posterior)
    joint = JointTuning(
        laplace_probability=np.float64(0),
        laplace=joint_adaptation.learn_gaussian(posterior, raws) if has_laplace else None,
        modes=modes,
        shared=joint_adaptation.learn_shared_kernel(posterior, slots, tracked, float(links.walk)),
    )
    return Tuning(np.int32(1), np.int32(1), joint, links)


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
    start = _approximation(relaxed, posterior, rng, progress, search)
    pairs = _pairs(problem, posterior, start.modes)
    draws = _raw_values(problem, relaxed, posterior, start, np.clip(start.shifts, -3, 3))
    tuning = tuning_from(problem, posterior, draws, pairs)
    stds = start.shifts.std(axis=0)[features_of(posterior)]
    is_normal = bool(start.modes) and stds.max() < WELL_DETERMINED
    if is_normal and stds.shape[1] <= MOST_MOVED and not pairs.differs.any():
        laplace = _laplace(problem, posterior, start.modes[0])
        tuning = tuning._replace(
            joint=tuning.joint._replace(laplace_probability=np.float64(1), laplace=laplace),
            links=tuning.links._replace(
                probability=np.float64(_RARELY), swap=0 * tuning.links.swap
            ),
        )
    elif not start.modes:  # Newton's step then begins at a link's present branching ratio
        tuning = tuning._replace(links=tuning.links._replace(starts=0 * tuning.links.starts))
    # Chains begin apart, so that R-hat compares them.
    shifts = start.shifts[np.arange(num_chains) % min(len(start.shifts), _DRAWS // 2)]
    return _raw_values(problem, relaxed, posterior, start, np.clip(shifts, -1, 1)), tuning
