"""What changes after each window of the warm-up: the proposals, and the work for each draw."""

from collections.abc import Callable

import numpy as np

from hawkes_ppl.inference.mcmc.network.collapsed import joint_adaptation, link_adaptation
from hawkes_ppl.inference.mcmc.network.collapsed.archive import archive_of
from hawkes_ppl.inference.mcmc.network.collapsed.link_adaptation import SWAPS
from hawkes_ppl.inference.mcmc.network.collapsed.posterior import LinkPosterior
from hawkes_ppl.inference.mcmc.network.collapsed.schedule import LEAST_FOR_TIMES, with_schedule
from hawkes_ppl.inference.mcmc.network.collapsed.scores import Promise
from hawkes_ppl.inference.mcmc.network.collapsed.state import Chain
from hawkes_ppl.inference.mcmc.network.collapsed.tuning import Tuning
from hawkes_ppl.inference.mcmc.network.collapsed.window import Window

_LEAST_DRAWS = 16  # of all chains, to learn from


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
    # In equilibrium the difference between two chains has a variance of about `sizes`.
    behind = values < values.max(axis=0) - 10 - 4 * np.sqrt(sizes)
    if not behind.any():
        return chains, window
    donor = np.where(behind, values.argmax(axis=0), np.arange(len(values))[:, None])
    target = np.arange(posterior.num_targets)
    raws = np.array([posterior.raw(chain, xp=np) for chain in chains])
    sources = np.array([chain.slots.source for chain in chains])
    replaced = [
        posterior.chain_at(
            raws[of_chain[owner], np.arange(len(owner))],
            sources[of_chain, target],
            chain.hyperparameters,
            np,
        )
        for chain, of_chain in zip(chains, donor, strict=True)
    ]
    return replaced, window.from_donors(donor, owner)


def _laplace_suffices(posterior: LinkPosterior, tuning: Tuning, window: Window) -> bool:
    """Return whether every target of every chain accepted most of the Laplace proposals."""
    laplace = tuning.joint.laplace
    assert laplace is not None
    num_chains, num_draws, _ = window.values.shape
    if num_draws < 2:
        return True
    raws = window.pooled().raw(posterior)[:, laplace.places[:, 0]]
    rates = np.mean(np.diff(raws.reshape(num_chains, -1, raws.shape[1]), axis=1) != 0, axis=1)
    rates = rates[:, laplace.factor[:, 0, 0] != 0]
    return bool(np.all(rates > 0.3) and np.all(rates.mean(axis=0) > 0.7))


def _near_the_scores(
    posterior: LinkPosterior, chains: list[Chain], promise: Promise
) -> list[Chain]:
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
    window: Window,
    last: bool,
    score: Callable[[Chain], Promise],
) -> tuple[list[Chain], Tuning]:
    """Return the chains and their common tuning for what follows a window."""
    if tuning.links.probability < 1:
        if tuning.sweeps == 0 or _laplace_suffices(posterior, tuning, window):
            # There is nothing to learn, so the rest of the warm-up makes no sweep.
            return chains, tuning._replace(sweeps=np.int32(1 if last else 0))
        links = tuning.links._replace(probability=np.float64(1), swap=tuning.links.swap + SWAPS)
        return chains, tuning._replace(links=links)
    chains, window = _without_stragglers(posterior, _with_same_capacity(chains), window)
    pooled = window.pooled()
    if len(pooled.values) < _LEAST_DRAWS and not posterior.form.has_spike:
        return chains, tuning
    promise = score(chains[0]) if posterior.form.has_spike else None
    if promise is not None and not last:
        chains = _near_the_scores(posterior, chains, promise)
    baselines = pooled.at(posterior.places.baseline)
    links, tracked = link_adaptation.link_tuning(
        posterior, pooled.links, baselines, promise, tuning.links.forms, last
    )
    shared = joint_adaptation.learn_shared_kernel(
        posterior, pooled.links.slots, tracked, float(links.walk)
    )
    joint = tuning.joint._replace(shared=shared)
    if joint.laplace is not None:
        joint = joint._replace(
            laplace=joint_adaptation.learn_gaussian(posterior, pooled.raw(posterior))
        )
    adapted = tuning._replace(joint=joint, links=links)
    if window.values.shape[1] < LEAST_FOR_TIMES:
        return chains, adapted
    adapted, hardness = with_schedule(posterior, adapted, tuning.links, window, tracked)
    archive = archive_of(links.archive, tracked, hardness, baselines, len(chains))
    return chains, adapted._replace(links=adapted.links._replace(archive=archive))
