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


class _Current(NamedTuple):
    """What a proposal starts from."""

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


def _by_gaussian(gaussian: Gaussian, current: _Current) -> tuple[Flat, ByTarget]:
    uniform = current.uniform[1 : 1 + gaussian.places.shape[1]].T
    normal = sqrt(2) * lax.erf_inv(2 * uniform - 1)
    return gaussian.propose(normal, current.uniform[0, 0], current.flat, current.coordinates)


def _unchanged(current: _Current) -> _Proposal:
    return _Proposal(current.coordinates, jnp.zeros_like(current.uniform[0]))


def _laplace(current: _Current) -> _Proposal:
    """Propose the parameters that the data determine well from their normal approximation.

    In its whitened coordinates z′ = ρ·z + √(1 − ρ²)·noise, which is reversible under that normal
    distribution. So q(x | x′)/q(x′ | x) = exp((z′·z′ − z·z)/2).
    """
    coordinates, log_ratio = _by_gaussian(current.tuning.laplace, current)
    return _Proposal(coordinates, log_ratio)


def _shared_kernel(current: _Current) -> _Proposal:
    """Propose a shared kernel. Its links' branching ratios follow their regression lines on it.

    That is a shear, whose Jacobian is 1, so the proposal's ratio is q(k | k′)/q(k′ | k) under the
    `KernelProposal`. The baseline then keeps the expected count: see `_same_count`.
    """
    posterior = current.posterior
    tuning = current.tuning
    coordinates = current.coordinates
    places = posterior.places
    old = take(coordinates, places.kernel)
    free = take(current.movable, places.kernel)
    uniform = current.uniform[: len(old) + 1, : old.shape[1], None]
    new, log_ratio = tuning.kernels.propose(uniform, old, free)
    shift = jnp.sum(tuning.regression * (new - old), axis=0) * take(
        current.movable, places.branching
    )
    coordinates = coordinates.at[places.kernel].set(new).at[places.branching].add(shift)
    log_ratio = jnp.pad(log_ratio[:, 0], (0, posterior.num_targets - len(log_ratio)))
    return _Proposal(coordinates, log_ratio, same_count=True, together=posterior.form.coupled)


def _modes(current: _Current) -> _Proposal:
    """Map the neighbourhood of one mode to that of another. The map is its own inverse.

    From the nearer mode, x′ = mean_other + (std_other/std_nearer)·(x − mean_nearer). The proposal's
    ratio is the Jacobian Π std_other/std_nearer, or 0 unless x′ is nearer to the other mode.
    """
    posterior = current.posterior
    old = current.coordinates
    owner = current.posterior.places.owner
    pair = (current.uniform[0, 0] * len(current.tuning.guide.modes.mean)).astype(jnp.int32)
    modes = current.tuning.guide.modes
    mean = modes.mean[pair]
    std = modes.std[pair]
    differs = modes.differs[pair] & current.movable

    def in_second(coordinates: Flat) -> Bool[Array, " target"]:
        distances = jnp.square((coordinates - mean) / std)
        margin = posterior.by_owner(jnp.where(differs, distances[0] - distances[1], 0))
        return jnp.where(posterior.form.coupled, margin.sum(), margin) > 0

    side = in_second(old)
    here, there = jnp.where(side[owner], mean[::-1], mean)
    std_here, std_there = jnp.where(side[owner], std[::-1], std)
    new = jnp.where(differs, there + std_there / std_here * (old - here), old)
    jacobian = posterior.by_owner(jnp.where(differs, jnp.log(std_there / std_here), 0))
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
    """Scale the free baselines so that the expected counts stay. Return the log Jacobian too.

    With n free cells, whose integral is B before the move and B′ after it but before this scaling
    by c, the Jacobian is c^(n − 1)·B/B′. It is that of the rates themselves, not of their
    logarithms. Here c = (B − ΔE)/B′, where the move has changed the expected children by ΔE. A c of
    0 or less makes the ratio undefined, which rejects the move.
    """
    at = posterior.places.baseline
    free = take(posterior.priors.free, at)
    _, before = posterior.baseline(old.flat, free)
    _, after = posterior.baseline(flat, free)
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

    Each block proposes x′ in place of x. With the likelihood L, and the Jacobian J of the values
    in their coordinates, a target accepts with the ratio

        L(x′)·prior(x′)·J(x′) / (L(x)·prior(x)·J(x)) × the proposal's ratio

    Where the targets move `together`, their ratios are multiplied. A swap's ratio is the Jacobian
    of `swaps.keep_counts`.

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
        old, spare, rates = carry
        block = jnp.sum(passed <= count)
        coordinates = priors.bounds.unconstrain(old.flat)
        movable = priors.free & jnp.isfinite(coordinates)
        coordinates = jnp.where(movable, coordinates, 0)
        current = _Current(posterior, tuning, old.flat, coordinates, movable, uniform[block])
        proposal = lax.switch(block, proposals, current)
        moved = proposal.coordinates != coordinates
        flat = jnp.where(moved & movable, priors.bounds.constrain(proposal.coordinates), old.flat)
        jacobian = priors.bounds.log_jacobian(flat) - priors.bounds.log_jacobian(old.flat)
        entries = jnp.where(moved, jnp.where(movable, jacobian, -jnp.inf), 0)

        if "swap" in blocks:
            kernel_prior = tuning.guide.kernel_prior
            order = swaps.choose(posterior, kernel_prior, old, coordinates, current.uniform[:2])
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
