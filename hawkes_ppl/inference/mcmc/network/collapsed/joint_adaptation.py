"""Fitting the joint proposals to draws. It runs in NumPy, between windows of the warm-up."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkes_ppl.inference.mcmc.network.collapsed.link_adaptation import (
    Tracked,
    learn_kernels,
    moments,
)
from hawkes_ppl.inference.mcmc.network.collapsed.posterior import LinkPosterior
from hawkes_ppl.inference.mcmc.network.collapsed.proposals import Gaussian
from hawkes_ppl.inference.mcmc.network.collapsed.state import Slots
from hawkes_ppl.inference.mcmc.network.collapsed.tuning import SharedKernelTuning

Draws = Float[np.ndarray, "draw flat"]

WELL_DETERMINED = 0.3  # the standard deviation of a coordinate, below which it is nearly normal
MOST_MOVED = 32  # coordinates in a target's joint proposal


class Sample(NamedTuple):
    """Draws as values and as coordinates. A fixed entry or an absent link has the coordinate 0."""

    values: Draws
    coordinates: Draws
    movable: Bool[np.ndarray, "draw flat"]

    @classmethod
    def of(cls, posterior: LinkPosterior, values: Draws) -> "Sample":
        """Compute the coordinates of some raw values."""
        priors = posterior.priors
        with np.errstate(divide="ignore", invalid="ignore"):
            coordinates = priors.bounds.at(slice(-1)).unconstrain(values, np)
        movable = priors.free & np.isfinite(coordinates)
        if posterior.form.absent_kernels:
            movable[:, posterior.places.kernel] &= posterior.is_present(values, np)[..., None]
        return cls(values, np.where(movable, coordinates, 0), movable)


def features_of(posterior: LinkPosterior) -> Int[np.ndarray, "target feature"]:
    """Return the entries that each target's intensity depends on. Shared ones come last."""
    places = posterior.places
    kernel = np.broadcast_to(places.kernel, (posterior.num_targets, *np.shape(places.kernel)[1:]))
    has_branching = np.all(places.branching < posterior.priors.nowhere)
    branching = places.branching if has_branching else None
    entries = (places.baseline, places.coefficients, branching, *np.moveaxis(kernel, 2, 0))
    return np.hstack([indices for indices in entries if indices is not None])


def own_entries(posterior: LinkPosterior) -> Bool[np.ndarray, " flat"]:
    """Return the free entries that belong to one target."""
    uses = np.bincount(features_of(posterior).ravel(), minlength=posterior.priors.nowhere)
    return posterior.priors.free & (uses == 1)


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


def learn_gaussian(posterior: LinkPosterior, draws: Draws) -> Gaussian:
    """Fit a normal distribution to each target's entries that the draws determine well."""
    sample = Sample.of(posterior, draws)
    features = features_of(posterior)
    _, std = moments(sample.coordinates, sample.movable)
    moved = own_entries(posterior) & sample.movable.all(axis=0) & (std < WELL_DETERMINED)
    is_rate = np.isin(features, np.append(posterior.places.baseline, posterior.places.branching))
    linear = is_rate & ~moved[features]
    values = np.where(linear, sample.values[:, features], sample.coordinates[:, features])
    mean = values.mean(axis=0)
    centred = np.moveaxis(np.where(np.ptp(values, axis=0) > 0, values - mean, 0), 0, -1)
    covariance = centred @ centred.mT / len(values)
    # Correlations from few draws are shrunk, which also keeps the matrix positive definite.
    size = features.shape[1]
    covariance *= 1 - (1 - np.eye(size)) * (size / (size + len(values))) ** 2
    return gaussian(features, moved[features], linear, mean, covariance, correlations=(0, 0.5))


def _regression(
    posterior: LinkPosterior, tracked: Tracked, kernels: Float[np.ndarray, "draw #target parameter"]
) -> Float[np.ndarray, "target source parameter"]:
    """Regress each link's coordinate on its shared kernel, and shrink coefficients within noise."""
    bounds = posterior.priors.bounds.at(tracked.of_rows(posterior.places.branching))
    with np.errstate(divide="ignore", invalid="ignore"):
        links = bounds.unconstrain(tracked.branching, np)
    used = np.moveaxis(tracked.is_present & np.isfinite(links), 0, -1)[..., None]
    count = np.maximum(used.sum(axis=2, keepdims=True), 1)

    def centred(values: np.ndarray) -> np.ndarray:
        values = np.where(used, values, 0)
        return (values - values.sum(axis=2, keepdims=True) / count) * used

    x = centred(kernels.transpose(1, 0, 2)[:, None])
    y = centred(np.moveaxis(links, 0, -1)[..., None])
    regression = np.linalg.pinv(x.mT @ x, hermitian=True) @ (x.mT @ y)
    explained, whole = (np.square(z).sum(axis=2, keepdims=True) for z in (x @ regression, y))
    kept = 1 - 4 * kernels.shape[2] / count * whole / np.maximum(explained, 1e-300)
    by_row = np.pad((regression * np.maximum(kept, 0))[..., 0], [(0, 0), (0, 1), (0, 0)])
    return by_row[np.arange(len(by_row))[:, None], tracked.row]


def learn_shared_kernel(
    posterior: LinkPosterior, slots: Slots, tracked: Tracked, walk: float
) -> SharedKernelTuning | None:
    """Fit the proposal of a kernel that links share, if they do."""
    if not posterior.form.shared_kernels:
        return None
    at = posterior.places.kernel[:, 0]
    is_free = posterior.priors.is_free[at]
    with np.errstate(divide="ignore", invalid="ignore"):
        coordinates = posterior.priors.bounds.at(at).unconstrain(slots.kernel[:, : len(at), 0], np)
    coordinates = np.where(is_free, coordinates, 0)
    kernels, _ = learn_kernels(coordinates, np.ones(coordinates.shape[:2], bool), is_free)
    return SharedKernelTuning(
        kernels, _regression(posterior, tracked, coordinates), np.float64(walk)
    )
