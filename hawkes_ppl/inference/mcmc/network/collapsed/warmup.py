"""What changes after each window of the warm-up: the proposals, and the work for each draw."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from hawkes_ppl.inference.mcmc.diagnostics import ess_bulk
from hawkes_ppl.inference.mcmc.driver import Draw
from hawkes_ppl.inference.mcmc.network.collapsed import joint_adaptation, link_adaptation
from hawkes_ppl.inference.mcmc.network.collapsed.joint_adaptation import WELL_DETERMINED
from hawkes_ppl.inference.mcmc.network.collapsed.link_adaptation import SWAPS, Tracked
from hawkes_ppl.inference.mcmc.network.collapsed.posterior import LinkPosterior
from hawkes_ppl.inference.mcmc.network.collapsed.scores import Promise
from hawkes_ppl.inference.mcmc.network.collapsed.state import Chain, Slots
from hawkes_ppl.inference.mcmc.network.collapsed.target_moves import MOST_REPEATS
from hawkes_ppl.inference.mcmc.network.collapsed.tuning import Tuning

_LEAST_DRAWS = 16  # of all chains, to learn from
_MOST_DRAWS = 600
# Autocorrelation times, in sweeps.
_SLOW = 10.0  # from which swaps and a joint proposal repay their cost
_TOLERATED = 12.0  # beyond which a draw gets further sweeps
_BRISK = 4.0  # below which no group needs repeats
_MOST_SWEEPS = 16
_WITH_TREND = 4


class Window(NamedTuple):
    """The draws of a window. The slots' kernels are raw values."""

    flat: Float[np.ndarray, "chain draw flat"]
    slots: Slots

    @classmethod
    def of(cls, draws: Draw) -> "Window":
        """Unpack what the driver has recorded."""
        return cls(np.asarray(draws.flat, float), Slots.of_trace(draws.position))

    def pooled(self) -> "Window":
        """Join the chains, and thin them if they are long."""
        step = -(-self.flat[..., 0].size // _MOST_DRAWS)
        return jax.tree.map(lambda x: x[:, ::step].reshape(-1, *x.shape[2:]), self)

    def raw(self, posterior: LinkPosterior) -> Float[np.ndarray, "draw flat"]:
        """Return the raw values of pooled draws."""
        raws = self.flat.copy()
        draw, target, slot = np.nonzero(self.slots.is_filled)
        shape = (*np.shape(posterior.places.branching), len(posterior.form.kernel_names))
        at = np.broadcast_to(posterior.places.kernel, shape)[target, self.slots.source[draw, target, slot]]
        raws[draw[:, None], at] = self.slots.kernel[draw, target, slot]
        return raws


def _with_same_capacity(chains: list[Chain]) -> list[Chain]:
    capacity = max(chain.slots.capacity for chain in chains)
    enlarged = []
    for chain in chains:
        slots = chain.slots
        while slots.capacity < capacity:
            slots = slots.enlarged()
        enlarged.append(chain._replace(slots=slots))
    return enlarged


def _without_stragglers(
    posterior: LinkPosterior, chains: list[Chain], window: Window
) -> tuple[list[Chain], Window]:
    """Give the state and draws of the best chain to any that is stuck in a mode of no mass.

    Each target is judged by itself, unless targets share a kernel.
    """
    values = np.array([chain.log_likelihood for chain in chains], float)
    owner = posterior.owner
    most_links = np.max([chain.slots.is_filled.sum(axis=1) for chain in chains], axis=0)
    per_link = 1 + len(posterior.form.kernel_names)
    sizes = np.bincount(owner) - (posterior.form.num_sources - most_links) * per_link
    sizes = np.maximum(sizes, most_links * per_link)
    if posterior.form.coupled:
        values = np.tile(values.sum(axis=1, keepdims=True), values.shape[1])
        sizes = sizes.sum()
    # In equilibrium the difference between two chains has a variance of about the parameters' number.
    behind = values < values.max(axis=0) - 10 - 4 * np.sqrt(sizes)
    if not behind.any():
        return chains, window
    donor = np.where(behind, values.argmax(axis=0), np.arange(len(values))[:, None])
    target = np.arange(posterior.num_targets)
    raws = np.array([posterior.raw(chain, xp=np) for chain in chains])
    sources = np.array([chain.slots.source for chain in chains])
    replaced = [
        posterior.chain_at(
            raws[of_chain[owner], np.arange(len(owner))], sources[of_chain, target], chain.hyperparameters, np
        )
        for chain, of_chain in zip(chains, donor, strict=True)
    ]
    slots = jax.tree.map(lambda x: np.moveaxis(x[donor, :, target], 1, 2), window.slots)
    return replaced, Window(np.take_along_axis(window.flat, donor[:, None, owner], axis=0), slots)


def _laplace_suffices(tuning: Tuning, flat: Float[np.ndarray, "chain draw flat"]) -> bool:
    """Return whether every target of every chain accepted most of the Laplace proposals."""
    laplace = tuning.joint.laplace
    assert laplace is not None
    if flat.shape[1] < 2:
        return True
    rates = np.mean(np.diff(flat[..., laplace.places[:, 0]], axis=1) != 0, axis=1)
    rates = rates[:, laplace.factor[:, 0, 0] != 0]
    return bool(np.all(rates > 0.3) and np.all(rates.mean(axis=0) > 0.7))


def _autocorrelation_times(draws: Float[np.ndarray, "chain draw entry"]) -> np.ndarray:
    return np.nan_to_num(draws.shape[0] * draws.shape[1] / ess_bulk(draws), nan=1)


def _with_schedule(
    posterior: LinkPosterior, tuning: Tuning, window: Window, tracked: Tracked
) -> Tuning:
    """Choose the blocks and the work for each draw, from the autocorrelation times."""
    places = posterior.places
    form = posterior.form
    presence = tracked.is_present.mean(axis=0)
    of_kernels = tracked.of_rows(places.kernel)[presence > 0.9].ravel()
    of_links = tracked.of_rows(places.branching)[presence > 0.2]
    by_name = posterior.priors.layout.unflatten(np.arange(posterior.priors.nowhere))
    of_others = [by_name[name].ravel() for name in by_name if name not in form.intensity_names]
    is_shared = np.zeros(posterior.priors.nowhere + 1, bool)
    is_shared[np.concatenate([*of_others, of_kernels if form.shared_kernels else of_kernels[:0]])] = True
    is_judged = is_shared.copy()
    for at in (places.baseline, places.coefficients, of_links, of_kernels):
        is_judged[() if at is None else at] |= at is not None
    judged = np.flatnonzero(is_judged & posterior.priors.is_free)
    times = np.zeros(len(is_judged))
    times[judged] = _autocorrelation_times(window.flat[..., judged])

    # Estimates from a window are noisy, so the very largest of many is not believed.
    def worst(entries: np.ndarray) -> float:
        return float(np.quantile(times[entries], 0.98)) if len(entries) else 1.0

    own = judged[~is_shared[judged]]
    of_groups = np.array([worst(own[np.isin(posterior.owner[own], x)]) for x in posterior.targets.groups])
    usual = np.clip(np.median(of_groups), _BRISK, _TOLERATED)
    sweeps = np.clip(worst(judged[is_shared[judged]]) / _TOLERATED, 1, _MOST_SWEEPS)
    _, spread = link_adaptation.moments(tracked.coordinates[..., 0], tracked.is_present)
    if posterior.metric is not None and np.any((spread > WELL_DETERMINED) & (presence > 0.9)):
        # A slow kernel can then take a trend's place, in excursions that a warm-up seldom sees.
        sweeps = max(sweeps, _WITH_TREND)
    repeats = np.clip(of_groups / usual / int(sweeps) + 0.25, 1, MOST_REPEATS)
    links = tuning.links._replace(
        repeats=repeats.astype(np.int32), swap=np.where(of_groups > _SLOW, 1, SWAPS)
    )
    joint = tuning.joint
    if joint.laplace is not None:
        moved = joint.laplace.places[np.any(joint.laplace.factor != 0, axis=2)]
        is_useful = joint.laplace_probability > 0 or worst(moved) > _SLOW
        joint = joint._replace(laplace_probability=np.float64(is_useful))
    return Tuning(np.int32(sweeps), joint, links)


def _near_the_scores(posterior: LinkPosterior, chains: list[Chain], promise: Promise) -> list[Chain]:
    """Start the hyperparameters anew where the data point, if most links are yet to be found."""
    network = posterior.network
    target = np.arange(posterior.num_targets)
    best = promise.log_odds.argmax(axis=1)
    is_clear = promise.probability[target, best] > 0.9
    if network is None or 2 * np.sum(promise.probability > 0.9) <= chains[0].slots.is_filled.sum():
        return chains
    centre = np.median(promise.kernel[target, best][is_clear], axis=0)
    values = network.first_values(centre)
    return [chain._replace(hyperparameters=values) for chain in chains]


def adapt(
    posterior: LinkPosterior,
    chains: list[Chain],
    tuning: Tuning,
    draws: Draw,
    last: bool,
    score: Callable[[Chain], Promise],
) -> tuple[list[Chain], Tuning]:
    """Return the chains and their common tuning for what follows a window."""
    if tuning.links.probability < 1:
        if tuning.sweeps == 0 or _laplace_suffices(tuning, np.asarray(draws.flat)):
            # There is nothing to learn, so the rest of the warm-up does no work.
            return chains, tuning._replace(sweeps=np.int32(last))
        links = tuning.links._replace(probability=np.float64(1), swap=tuning.links.swap + SWAPS)
        return chains, tuning._replace(links=links)
    chains, window = _without_stragglers(posterior, _with_same_capacity(chains), Window.of(draws))
    pooled = window.pooled()
    if len(pooled.flat) < _LEAST_DRAWS and not posterior.form.has_spike:
        return chains, tuning
    promise = score(chains[0]) if posterior.form.has_spike else None
    if promise is not None and not last:
        chains = _near_the_scores(posterior, chains, promise)
    baselines = pooled.flat[:, posterior.places.baseline]
    links, tracked = link_adaptation.link_tuning(
        posterior, pooled.slots, baselines, promise, tuning.links.forms, last
    )
    shared = joint_adaptation.learn_shared_kernel(posterior, pooled.slots, tracked, float(links.walk))
    joint = tuning.joint._replace(shared=shared)
    if joint.laplace is not None:
        joint = joint._replace(laplace=joint_adaptation.learn_gaussian(posterior, pooled.raw(posterior)))
    tuning = Tuning(tuning.sweeps, joint, links)
    return chains, _with_schedule(posterior, tuning, window, tracked) if last else tuning
