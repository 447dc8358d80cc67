"""Fitting the proposals to draws: first those of the Laplace approximation, then the warm-up's.

All of it runs in NumPy, between windows of the warm-up.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkes_ppl.inference.mcmc.network.collapsed.posterior import LinkPosterior
from hawkes_ppl.inference.mcmc.network.collapsed.proposals import (
    LOGISTIC_SCALE,
    Gaussian,
    KernelProposal,
    LogLogistic,
    PriorSummary,
    RateTuning,
    Schedule,
    Tuning,
)

Draws = Float[np.ndarray, "draw flat"]

WELL_DETERMINED = 0.3  # the standard deviation of a coordinate, below which it is nearly normal

_COMPONENTS = 10
_LEAST_DRAWS = 3 * _COMPONENTS  # of a link that is present, to learn its kernel from
_PARTNERS = 8
_RARE = 0.15  # the fraction of draws in which a link is present
_BIRTHS = 3  # that a target proposes in a sweep among the links that were never present
MOST_MOVED = 32  # coordinates in a target's joint proposal


class Sample(NamedTuple):
    """Draws as values and as coordinates. A fixed entry or an absent link has the coordinate 0."""

    values: Draws
    coordinates: Draws
    movable: Bool[np.ndarray, "draw flat"]

    @classmethod
    def of(cls, posterior: LinkPosterior, values: Draws) -> "Sample":
        """Compute the coordinates of some draws."""
        with np.errstate(divide="ignore", invalid="ignore"):
            coordinates = posterior.priors.bounds.unconstrain(values, np)
        movable = posterior.priors.free & np.isfinite(coordinates)
        return cls(values, np.where(movable, coordinates, 0), movable)


def _moments(values: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the standard deviation of the draws that are used."""
    count = np.maximum(used.sum(axis=0), 1)
    mean = np.sum(values * used, axis=0) / count
    return mean, np.sqrt(np.sum(np.square(values - mean) * used, axis=0) / count)


def _by_component(component: Int[np.ndarray, "draw ..."], values: np.ndarray) -> np.ndarray:
    """Add up the draws of each component. Those of the one past the last are left out."""
    component, values = np.broadcast_arrays(component, values)
    size = component[0].size
    places = component.reshape(-1, size) * size + np.arange(size)
    sums = np.bincount(places.ravel(), values.ravel(), (_COMPONENTS + 1) * size)
    return sums.reshape(-1, *component.shape[1:])[:-1]


class _Components(NamedTuple):
    location: Float[np.ndarray, "component parameter #target #source"]
    spread: Float[np.ndarray, "component parameter #target #source"]
    std: Float[np.ndarray, "parameter #target #source"]
    weight: Float[np.ndarray, "#target #source"]  # of all together; 0 with too few draws
    of_draw: Int[np.ndarray, "draw #target #source"]


def _components(
    draws: Float[np.ndarray, "draw parameter #target #source"],
    present: Bool[np.ndarray, "draw #target #source"],
    free: Bool[np.ndarray, "parameter #target #source"],
) -> _Components:
    """Give each component an equal fraction of the draws, in the order of their time scales."""
    count = present.sum(axis=0)
    known = count >= _LEAST_DRAWS
    time_scale = np.where(
        present, np.take_along_axis(draws, free.argmax(axis=0)[None, None], 1)[:, 0], np.inf
    )
    rank = np.empty(present.shape, int)
    np.put_along_axis(rank, time_scale.argsort(axis=0), np.arange(len(rank))[:, None, None], 0)
    component = np.where(present & known, rank * _COMPONENTS // np.maximum(count, 1), _COMPONENTS)

    sizes = np.maximum(_by_component(component, np.ones(1)), 1)[:, None]
    mean, std = _moments(draws, present[:, None])
    location = _by_component(component[:, None], draws - mean) / sizes
    variance = _by_component(component[:, None], np.square(draws - mean)) / sizes - location**2
    # Along the time scale a component must reach its nearer neighbour, and an end one the tail.
    steps = np.abs(np.diff(location, axis=0))
    reach = np.minimum(np.vstack([steps[:1], steps]), np.vstack([steps, steps[-1:]]))
    spread = np.sqrt(1.2 * np.maximum(variance, 0) + (0.5 * reach) ** 2 + (0.03 * std) ** 2)
    known = known & np.all((std > 0) | ~free, axis=0)
    weight = known * 0.92 * count / (count + _COMPONENTS)
    return _Components(location + mean, spread, std, weight, component)


def _kernels(
    posterior: LinkPosterior, sample: Sample, prior: Float[np.ndarray, "2 ..."], local: float
) -> tuple[KernelProposal, Int[np.ndarray, "draw #target #source"]]:
    """Fit each kernel's mixture, in the prior's standard units. Return each draw's component too.

    Links that are rarely present learn together, since they favour the same time scales.
    """
    places = posterior.places
    mode, unit = prior
    draws = (sample.coordinates[:, places.kernel] - mode) / unit
    free = posterior.priors.free[places.kernel]
    present = np.ones(draws[:, 0].shape, bool)
    if places.density is not None and posterior.form.own_kernels:
        present = sample.movable[:, places.branching] | ~posterior.priors.free[places.branching]
    by_link = _components(draws, present, free)
    rare = present.mean(axis=0) < _RARE
    location = by_link.location
    spread = by_link.spread
    weight = by_link.weight
    pool = np.moveaxis(draws, 1, -1)[present & rare & free.any(axis=0)][..., None, None]
    if len(pool):
        pooled = _components(pool, np.ones(pool[:, 0].shape, bool), free.any((1, 2), keepdims=True))
        location = np.where(rare, pooled.location, location)
        spread = np.where(rare, pooled.spread, spread)
        weight = np.where(rare, 0.85 * pooled.weight, weight)
    known = (weight > 0) & free
    ones = np.ones_like(unit)[None]
    proposal = KernelProposal(
        mode + unit * np.vstack([np.where(known, location, 0), 0 * ones]),
        LOGISTIC_SCALE * unit * np.vstack([np.where(known & (spread > 0), spread, 1), 1.1 * ones]),
        np.vstack([np.repeat(weight[None] / _COMPONENTS, _COMPONENTS, 0), 1 - weight[None]]),
        unit * np.where(free & (by_link.weight > 0), by_link.std, np.where(rare, 0.3, 1)),
        np.float64(local),
    )
    return proposal, np.where(rare, _COMPONENTS, by_link.of_draw)


def _rates(
    values: Float[np.ndarray, "draw target columns"],
    usual: Float[np.ndarray, "target columns"],
    weight: Any,
    component: np.ndarray | None = None,
) -> RateTuning:
    """Fit a rate's proposal to its positive draws. The `usual` value counts as one more."""
    positive = values > 0
    count = positive.sum(axis=0)
    start = (values.sum(axis=0) + usual) / (count + 1)
    location, std = _moments(np.log(np.where(positive, values, 1)), positive)
    location = (count * location + np.log(usual)) / (count + 1)
    scale = np.sqrt((count * std**2 + 1) / (count + 1))
    if component is not None:
        sums = _by_component(component, values)
        sizes = _by_component(component, positive)
        start = (sums + start) / (sizes + 1)
    return RateTuning(start, LogLogistic(location, scale, np.broadcast_to(weight, scale.shape)))


def _partners(posterior: LinkPosterior, sample: Sample) -> Int[np.ndarray, "choice target source"]:
    """Allocate the choices of partner to the baseline and the links, by partial correlation."""
    places = posterior.places
    sources = posterior.form.num_sources
    if places.branching is None:
        return np.full((_PARTNERS, posterior.num_targets, sources), sources, np.int32)
    baselines = sample.values[:, places.baseline].sum(2)
    rates = np.dstack([sample.values[:, places.branching], baselines])
    rates = np.moveaxis(rates - rates.mean(axis=0), 0, -1)
    rates /= np.maximum(np.linalg.norm(rates, axis=-1, keepdims=True), 1e-300)
    # What two draws of a chain have in common by chance is left out.
    noise = 2.5 / np.sqrt(len(sample.values))
    strength = np.square(np.maximum(-(rates @ rates.mT)[:, :-1] - noise, 0))
    strength[..., -1] += 0.02
    cumulative = np.cumsum(strength, axis=-1) / strength.sum(axis=-1, keepdims=True)
    levels = np.append((np.arange(_PARTNERS - 1) + 0.5) / (_PARTNERS - 1), 1 - 1e-9)
    return np.sum(cumulative < levels[:, None, None, None], axis=-1).astype(np.int32)


def _regression(
    posterior: LinkPosterior, sample: Sample
) -> Float[np.ndarray, "parameter target source"]:
    """Regress each link's coordinate on its shared kernel, and shrink coefficients within noise."""
    places = posterior.places
    shape = (len(places.kernel), posterior.num_targets, posterior.form.num_sources)
    if not posterior.form.shared_kernels:
        return np.zeros(shape)
    used = np.moveaxis(sample.movable[:, places.branching], 0, -1)[..., None]
    count = np.maximum(used.sum(axis=2, keepdims=True), 1)
    links = np.moveaxis(sample.coordinates[:, places.branching], 0, -1)[..., None]
    kernels = sample.coordinates[:, places.kernel].transpose(2, 3, 0, 1)
    x, y = ((z - np.sum(z * used, axis=2, keepdims=True) / count) * used for z in (kernels, links))
    regression = np.linalg.pinv(x.mT @ x, hermitian=True) @ (x.mT @ y)
    explained, whole = (np.square(z).sum(axis=2, keepdims=True) for z in (x @ regression, y))
    kept = 1 - 4 * shape[0] / count * whole / np.maximum(explained, 1e-300)
    return np.moveaxis((regression * np.maximum(kept, 0))[..., 0], -1, 0)


def features_of(posterior: LinkPosterior) -> Int[np.ndarray, "target feature"]:
    """Return the entries that each target's intensity depends on. Shared ones come last."""
    places = posterior.places
    size = posterior.num_targets
    kernel = np.broadcast_to(places.kernel, (len(places.kernel), size, places.kernel.shape[2]))
    entries = (places.baseline, places.coefficients, places.branching, *kernel)
    return np.hstack([indices for indices in entries if indices is not None])


def gaussian(
    features: Int[np.ndarray, "target feature"],
    moved: Bool[np.ndarray, "target feature"],
    linear: Bool[np.ndarray, "target feature"],
    mean: Float[np.ndarray, "target feature"],
    covariance: Float[np.ndarray, "target feature feature"],
    correlations: tuple[float, float],
) -> Gaussian:
    """Condition a normal distribution of the features on those that are not `moved`."""
    std = np.sqrt(np.einsum("tii->ti", covariance))
    idle = std == 0
    size = features.shape[1]
    std = np.where(idle, 1, std)
    correlation = covariance / std[:, :, None] / std[:, None, :]
    precision = np.linalg.inv(correlation + (idle[..., None] + 1e-10) * np.eye(size))
    chosen = np.argsort(np.where(moved & ~idle, std, np.inf), axis=1)[:, :MOST_MOVED]
    used, places, scale = (np.take_along_axis(x, chosen, 1) for x in (moved & ~idle, features, std))
    rows = np.take_along_axis(precision, chosen[..., None], 1) * used[..., None]
    block = np.take_along_axis(rows, chosen[:, None], 2) * used[:, None]
    root = np.linalg.inv(np.linalg.cholesky(block + ~used[..., None] * np.eye(used.shape[1])))
    whiten = root @ rows / std[:, None]
    factor = (scale * used)[..., None] * root.mT
    return Gaussian(features, linear, mean, whiten, places, factor, np.array(correlations, float))


def _gaussian_of_draws(
    sample: Sample, features: np.ndarray, moved: np.ndarray, linear: np.ndarray, **more: Any
) -> Gaussian:
    draws = np.where(linear, sample.values[:, features], sample.coordinates[:, features])
    mean = draws.mean(axis=0)
    centred = np.moveaxis(np.where(np.ptp(draws, axis=0) > 0, draws - mean, 0), 0, -1)
    covariance = centred @ centred.mT / len(draws)
    # Correlations from few draws are shrunk, which also keeps the matrix positive definite.
    size = features.shape[1]
    covariance *= 1 - (1 - np.eye(size)) * (size / (size + len(draws))) ** 2
    return gaussian(features, moved, linear, mean, covariance, **more)


def own_entries(posterior: LinkPosterior) -> Bool[np.ndarray, " flat"]:
    """Return the free entries that belong to one target."""
    features = features_of(posterior)
    uses = np.bincount(features.ravel(), minlength=len(posterior.priors.free))
    return posterior.priors.free & (uses == 1)


def adapt(
    posterior: LinkPosterior, guide: PriorSummary, schedule: Schedule, draws: Draws, local: float
) -> Tuning:
    """Fit the proposals to some draws. A kernel takes a random walk with probability `local`."""
    sample = Sample.of(posterior, draws)
    places = posterior.places
    others = posterior.priors.others
    kernels, component = _kernels(posterior, sample, guide.kernel_prior, local)

    def rates(name: str, at: np.ndarray, component: np.ndarray | None = None) -> RateTuning:
        awkward = (name in others) | (posterior.priors.shape[at] < 1)
        return _rates(draws[:, at], guide.usual[at], np.where(awkward, 0.4, 0.04), component)

    at = places.kernel[0] if places.branching is None else places.branching
    absent = np.mean(draws[:, at] == 0, axis=0)
    skips = posterior.form.skips_absent

    features = features_of(posterior)
    _, std = _moments(sample.coordinates, sample.movable)
    moved = own_entries(posterior) & sample.movable.all(axis=0) & (std < WELL_DETERMINED)
    linear = (places.is_rate & ~moved)[features]
    laplace = _gaussian_of_draws(sample, features, moved[features], linear, correlations=(0, 0.5))
    return Tuning(
        schedule=schedule,
        guide=guide,
        kernels=kernels,
        branching=rates("branching", at, component),
        cells=rates("baseline", places.baseline),
        partners=_partners(posterior, sample),
        birth=np.clip(_BIRTHS / absent.shape[1] + 4 * (1 - absent), not skips, 1),
        death=np.clip(2 * absent, 0.05, 0.8),
        regression=_regression(posterior, sample),
        laplace=laplace,
    )
