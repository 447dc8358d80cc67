"""The blocks that change all of a target's links at once, and so evaluate the whole likelihood.

Each is only a proposal, in unconstrained coordinates. One loop evaluates and accepts them all, so
that the kernel sums are compiled once.
"""

from collections.abc import Callable
from math import sqrt
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from hawkes_ppl.inference.mcmc.network.collapsed import swaps
from hawkes_ppl.inference.mcmc.network.collapsed.posterior import (
    ByTarget,
    Flat,
    LinkPosterior,
    Position,
    Sums,
)
from hawkes_ppl.inference.mcmc.network.collapsed.proposals import Gaussian, Tuning, Uniforms
from hawkes_ppl.numerics.indices import take


class _Given(NamedTuple):
    posterior: LinkPosterior
    tuning: Tuning
    flat: Flat
    coordinates: Flat
    movable: Bool[Array, " flat"]  # free, and not an absent link
    uniform: Float[Array, "draws target"]


class _Proposal(NamedTuple):
    coordinates: Flat
    log_ratio: ByTarget  # of the proposal's densities, or the Jacobian of a map
    same_count: Any = False  # the baseline then compensates, so that the expected count stays
    together: Any = False  # all targets accept it or none does


def _by_gaussian(gaussian: Gaussian, given: _Given) -> tuple[Flat, ByTarget]:
    uniform = given.uniform[1 : 1 + gaussian.places.shape[1]].T
    normal = sqrt(2) * lax.erf_inv(2 * uniform - 1)
    return gaussian.propose(normal, given.uniform[0, 0], given.flat, given.coordinates)


def _unchanged(given: _Given) -> _Proposal:
    return _Proposal(given.coordinates, jnp.zeros_like(given.uniform[0]))


def _laplace(given: _Given) -> _Proposal:
    """Propose the parameters that the data determine well from their normal approximation."""
    return _Proposal(*_by_gaussian(given.tuning.laplace, given))


def _shared_kernel(given: _Given) -> _Proposal:
    """Propose a shared kernel. Its links' branching ratios follow their regression lines on it."""
    posterior = given.posterior
    tuning = given.tuning
    coordinates = given.coordinates
    places = posterior.places
    old, free = (take(x, places.kernel) for x in (coordinates, given.movable))
    uniform = given.uniform[: len(old) + 1, : old.shape[1], None]
    new, log_ratio = tuning.kernels.propose(uniform, old, free)
    shift = jnp.sum(tuning.regression * (new - old), axis=0) * take(given.movable, places.branching)
    coordinates = coordinates.at[places.kernel].set(new).at[places.branching].add(shift)
    log_ratio = jnp.pad(log_ratio[:, 0], (0, posterior.num_targets - len(log_ratio)))
    return _Proposal(coordinates, log_ratio, True, posterior.form.coupled)


def _modes(given: _Given) -> _Proposal:
    """Map the neighbourhood of one mode to that of another. The map is its own inverse."""
    posterior = given.posterior
    old = given.coordinates
    owner = given.posterior.places.owner
    pair = (given.uniform[0, 0] * len(given.tuning.guide.modes.mean)).astype(jnp.int32)
    mean, std, differs = (x[pair] for x in given.tuning.guide.modes)
    differs &= given.movable

    def in_second(coordinates: Flat) -> Bool[Array, " target"]:
        distances = jnp.square((coordinates - mean) / std)
        margin = posterior.by_owner(jnp.where(differs, distances[0] - distances[1], 0))
        return jnp.where(posterior.form.coupled, margin.sum(), margin) > 0

    side = in_second(old)
    (here, there), (narrow, wide) = (jnp.where(side[owner], x[::-1], x) for x in (mean, std))
    new = jnp.where(differs, there + wide / narrow * (old - here), old)
    jacobian = posterior.by_owner(jnp.where(differs, jnp.log(wide / narrow), 0))
    jacobian = jnp.where(in_second(new) != side, jacobian, -jnp.inf)
    return _Proposal(new, jacobian, together=posterior.form.coupled)


def _blocks(posterior: LinkPosterior, tuning: Tuning) -> dict[str, tuple[Callable[..., Any], Any]]:
    """Return the blocks that have something to move, each with its probability of running."""
    blocks = {"laplace": (_laplace, tuning.schedule.laplace)}
    if len(tuning.guide.modes.mean):
        blocks["modes"] = (_modes, 0.5)
    if swaps.possible(posterior):
        blocks["swap"] = (_unchanged, tuning.schedule.swap)
    if posterior.form.shared_kernels:
        blocks["kernel"] = (_shared_kernel, 1.0)
    return blocks


def _same_count(
    posterior: LinkPosterior, old: Position, flat: Flat, sums: Sums, wanted: Bool[Array, ""]
) -> tuple[Flat, ByTarget]:
    """Scale the free baselines so that the expected counts stay. Return the log Jacobian too."""
    at = posterior.places.baseline
    free = take(posterior.priors.free, at)
    before, after = (posterior.baseline(x, free)[1] for x in (old.flat, flat))
    excess = posterior.compensator(flat, sums) - posterior.compensator(old.flat, old.sums)
    factor = 1 - excess / after
    done = wanted & (before > 0)
    jacobian = (free.sum(axis=1) - 1) * jnp.log(factor) + jnp.log(before / after)
    flat = flat.at[at].multiply(jnp.where(free & done[:, None], factor[:, None], 1))
    return flat, jnp.where(done, jacobian, 0)


def sweep(
    posterior: LinkPosterior,
    tuning: Tuning,
    draw: Uniforms,
    position: Position,
    spare: Sums,
    stale: Bool[Array, ""],
) -> tuple[Position, Sums, dict[str, Float[Array, ""]], Float[Array, ""]]:
    """Compute the kernel sums if they are `stale`, and then run the blocks that are due.

    Returns:
        The new position, the `spare` memory, each block's acceptance rate (NaN if it did not run),
        and a uniform variate that nothing has used.
    """
    priors = posterior.priors
    owner = posterior.places.owner
    blocks = _blocks(posterior, tuning)
    proposals = [_unchanged, *(propose for propose, _ in blocks.values())]
    width = max(tuning.laplace.places.shape[1], len(posterior.places.kernel))
    shape = (len(proposals), 3 + width, posterior.num_targets)
    uniform = draw(0, shape)
    due = [uniform[k, -1, 0] < probability for k, (_, probability) in enumerate(blocks.values(), 1)]
    passed = jnp.cumsum(jnp.stack([stale, *due]))

    def run(count: Array, carry: tuple[Position, Sums, Array]) -> tuple[Position, Sums, Array]:
        (old, spare, rates) = carry
        block = jnp.sum(passed <= count)
        coordinates = priors.bounds.unconstrain(old.flat)
        movable = priors.free & jnp.isfinite(coordinates)
        coordinates = jnp.where(movable, coordinates, 0)
        given = _Given(posterior, tuning, old.flat, coordinates, movable, uniform[block])
        proposal = lax.switch(block, proposals, given)
        moved = proposal.coordinates != coordinates
        flat = jnp.where(moved & movable, priors.bounds.constrain(proposal.coordinates), old.flat)
        jacobian = priors.bounds.log_jacobian(flat) - priors.bounds.log_jacobian(old.flat)
        entries = jnp.where(moved, jnp.where(movable, jacobian, -jnp.inf), 0)

        if "swap" in blocks:
            choice = tuning.guide.kernel_prior, old, coordinates, given.uniform[:2]
            order = swaps.choose(posterior, *choice)
            swapping = block == 1 + [*blocks].index("swap")
            order = jnp.where(swapping, order, swaps.unchanged(posterior))
            flat = swaps.swap(posterior, flat, order)
        sums = posterior.sums(flat, spare)
        log_ratio = proposal.log_ratio
        if "swap" in blocks:
            flat, jacobian = swaps.keep_counts(posterior, flat, order, old.sums, sums)
            log_ratio += jacobian
        if posterior.form.shared_kernels:
            flat, jacobian = _same_count(posterior, old, flat, sums, proposal.same_count)
            log_ratio += jacobian
        value = posterior.log_likelihood(flat, sums)
        moved = flat != old.flat
        entries += jnp.where(moved, posterior.log_prior(flat) - posterior.log_prior(old.flat), 0)
        log_ratio += value - old.log_likelihood + posterior.by_owner(entries)
        level = jnp.log(uniform[block, -2])
        accepted = jnp.where(proposal.together, level[0] < log_ratio.sum(), level < log_ratio)

        renewed = accepted | (block == 0)
        kept = Sums(
            jnp.where(posterior.targets.spread(renewed), sums.at_events, old.sums.at_events),
            jnp.where(renewed, sums.integral, old.sums.integral),
        )
        # A known value stays, so that where a chunk of draws begins changes no digit.
        known = jnp.where(block == 0, ~jnp.isnan(old.log_likelihood), ~accepted)
        value = jnp.where(known, old.log_likelihood, value)
        new = Position(jnp.where(take(accepted, owner), flat, old.flat), value, kept)
        tried = proposal.together | (posterior.by_owner(moved.astype(flat.dtype)) > 0)
        return new, sums, rates.at[block].set(jnp.sum(accepted & tried) / tried.sum())

    rates = jnp.full(len(proposals), jnp.nan, position.flat.dtype)
    position, spare, rates = lax.fori_loop(0, passed[-1], run, (position, spare, rates))
    return position, spare, dict(zip(blocks, rates[1:], strict=True)), uniform[0, 0, 0]
