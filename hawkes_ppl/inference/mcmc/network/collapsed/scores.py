"""Where the data point: an approximate probability of every absent link, to propose births by.

Give a link the weight w, and let the baseline keep the expected count. The log-likelihood then
changes by Σ log(1 + w·x) over the target's events, with x = (kernel sum − share of the baseline)/λ.
One pass for each time scale gives every pair's score U = Σx and information I = Σx². Those
miss a link that alone explains a few events, whose x are huge. So the pass also gives the exact
change for some small expected counts, with the baseline as it is.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.special import expit, logit, logsumexp

from hawkes_ppl.inference.mcmc.network.collapsed.posterior import LinkPosterior
from hawkes_ppl.inference.mcmc.network.collapsed.state import Chain
from hawkes_ppl.inference.mcmc.network.collapsed.target import Target
from hawkes_ppl.inference.runtime.devices import num_cores
from hawkes_ppl.models.links import DENSITY
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.platform import with_jax_context

Pairs = Float[np.ndarray, "target source"]
Grid = Float[np.ndarray, "scale parameter"]  # of kernels, in their coordinates

_REACH = 0.6  # of one point of the grid, in the logarithm of the time scale
_COUNTS = (2.5, 7.0, 20.0)
_USUAL_SLAB_RATE = 4.0


class Promise(NamedTuple):
    """What the scores say about each link.

    Attributes:
        branching, kernel: Near which it would be born. The kernel is in its coordinates.
        is_unusual: Whether that kernel is another one than the network's usual.
    """

    log_odds: Pairs
    branching: Pairs
    kernel: Float[np.ndarray, "target source parameter"]
    is_unusual: np.ndarray

    @property
    def probability(self) -> Pairs:
        """The approximate probability of each link."""
        return expit(self.log_odds)


@persistent_jit(one_thread=True)
def _scores(
    target: Target, chain: Chain, coordinates: Float[Array, " parameter"]
) -> Float[Array, "3+count target source"]:
    """Return U, I, the integral and the gains of `_COUNTS` for all pairs, at one kernel."""
    posterior = target.given(chain)
    chain = posterior.with_sums(chain)
    priors = posterior.priors

    def of_group(number: Array, scores: Array) -> Array:
        group, part = posterior.group(number, chain)
        targets = group.targets
        intensity = group.intensity(part)
        baseline, immigrants = group.baseline(part)

        def of_source(source: Array) -> Float[Array, "3+count target"]:
            source = jnp.full(group.num_targets, source)
            index = group.kernel_index(source)
            kernel = part.slots.kernel[:, 0]
            if posterior.form.own_kernels:
                kernel = priors.bounds.at(index).constrain(coordinates)
            kernel = jnp.where(take(priors.is_free, index), kernel, take(priors.fixed, index))
            sums, integral = group.link(source, kernel)
            exchange = jnp.where(immigrants > 0, integral / immigrants, 0)
            relative = (sums - targets.spread(exchange) * baseline) / intensity
            score, information = targets.total(relative, jnp.square(relative))
            score -= jnp.where(immigrants > 0, 0, integral)
            for_one = sums / (targets.spread(integral) * intensity)
            gains = [targets.total_log(1 + count * for_one) - count for count in _COUNTS]
            return jnp.stack([score, information, integral, *gains])

        by_source = lax.map(of_source, np.arange(posterior.form.num_sources, dtype=np.int32))
        return scores.at[:, targets.members].set(jnp.moveaxis(by_source, 0, -1), mode="drop")

    shape = (3 + len(_COUNTS), posterior.num_targets, posterior.form.num_sources)
    return posterior.each_group(of_group, jnp.zeros(shape, chain.baseline.dtype))


def _log_normal(x: np.ndarray, mean: float, std: float) -> np.ndarray:
    """Return the normal log density up to a constant. Importing `scipy.stats` takes a second."""
    return -np.square((x - mean) / std) / 2 - np.log(std)


def _time_scales(
    posterior: LinkPosterior, chain: Chain, grid: Grid, is_settled: bool
) -> tuple[Grid, Float[np.ndarray, " scale"]]:
    """Return the kernels to try, the network's usual one first, and their log prior masses."""
    mean, std = np.asarray(posterior.kernel_moments).mean(axis=(1, 2))
    network = posterior.network
    if not posterior.form.own_kernels:
        return mean[None], np.zeros(1)
    grid = grid[np.abs(grid[:, 0] - mean[0]) < 3 * std[0]]
    if network is None or not network.pooled[0]:
        grid = np.vstack([mean, grid])
        log_masses = _log_normal(grid[:, 0], mean[0], std[0])
        return grid, log_masses - logsumexp(log_masses)
    centre = np.where(network.pooled, chain.learned.centre, mean)
    spread = np.hypot(np.exp(chain.learned.log_spread[0]), _REACH)
    grid = np.vstack([centre, grid])
    outliers = float(network.outlier_share) if is_settled else 0.8
    masses = (1 - outliers) * np.exp(_log_normal(grid[:, 0], centre[0], spread))
    masses += outliers * np.exp(_log_normal(grid[:, 0], mean[0], std[0]))
    return grid, np.log(masses / masses.sum())


def _prior_of_links(posterior: LinkPosterior, chain: Chain) -> tuple[Pairs, Pairs]:
    """Return each link's prior log odds, and about the rate of its slab."""
    kind = np.asarray(posterior.places.is_self, int)
    network = posterior.network
    rate = np.full(kind.shape, _USUAL_SLAB_RATE)
    if network is not None and network.learns_slab:
        rate = np.exp(chain.learned.log_rate)[kind]
    if posterior.form.has_density:
        return np.full(kind.shape, logit(chain.others[DENSITY])), rate
    return np.asarray(chain.learned.log_odds)[kind], rate


def promise_of(
    target: Target, posterior: LinkPosterior, chain: Chain, grid: Grid, is_settled: bool
) -> Promise:
    """Score all links, given one chain.

    By Laplace's method, a link's Bayes factor at one time scale is slab(U/I)·√(2π/I)·exp(U²/2I).

    Args:
        posterior: The target's, in NumPy.
        is_settled: Whether the chain has found the network's usual time scale.
    """
    kernels, log_masses = _time_scales(posterior, chain, grid, is_settled)
    kernels = kernels.astype(np.asarray(chain.baseline).dtype)
    at_kernel = with_jax_context(lambda kernel: np.asarray(_scores(target, chain, kernel), float))
    first = at_kernel(kernels[0])  # it compiles once, and not in every thread
    with ThreadPoolExecutor(num_cores()) as pool:
        score, information, integral, *gains = np.stack(
            [first, *pool.map(at_kernel, kernels[1:])], axis=1
        )
    information = np.maximum(np.nan_to_num(information), 1e-6)
    error = information**-0.5
    estimate = np.maximum(np.nan_to_num(score), 0) / information
    prior_log_odds, rate = _prior_of_links(posterior, chain)
    likely = rate * np.maximum(estimate, error)
    slab = rate * likely * np.exp(-np.minimum(likely, 2))
    log_factors = np.log(np.minimum(np.sqrt(2 * np.pi) * error * slab, 1))
    log_factors += np.square(estimate / error) / 2 + log_masses[:, None, None]
    branching = estimate + np.minimum(error, 1 / rate)
    for count, gain in zip(_COUNTS, gains, strict=True):
        weight = count / np.maximum(integral, 1e-6)
        # The slab's mass around this weight, whose logarithm is about 1 from its neighbours'.
        mass = np.square(np.minimum(rate * weight, 2)) * np.exp(-np.minimum(rate * weight, 5))
        log_factor = np.nan_to_num(gain, nan=-np.inf) + np.log(mass) + log_masses[:, None, None]
        branching = np.where(log_factor > log_factors, weight, branching)
        log_factors = np.maximum(log_factors, log_factor)
    best = log_factors.argmax(axis=0)
    is_free = np.asarray(posterior.priors.is_free)[posterior.places.branching]
    return Promise(
        log_odds=np.where(is_free, prior_log_odds + logsumexp(log_factors, axis=0), -np.inf),
        branching=np.take_along_axis(branching, best[None], axis=0)[0],
        kernel=np.asarray(kernels, float)[best],
        is_unusual=best > 0,
    )
