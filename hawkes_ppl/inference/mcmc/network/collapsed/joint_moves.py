"""The moves that change all of a target's links at once, and so evaluate the whole likelihood.

Each is only a proposal, in the unconstrained coordinates of the flat vector. One loop evaluates and
accepts them all, so that the kernel sums are compiled once. No link comes or goes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.inference.mcmc.cycle import Move, Moved, Turn
from hawkes_ppl.inference.mcmc.network.collapsed.link_prior import LinkPrior
from hawkes_ppl.inference.mcmc.network.collapsed.posterior import Flat, LinkPosterior
from hawkes_ppl.inference.mcmc.network.collapsed.proposals import KernelProposal
from hawkes_ppl.inference.mcmc.network.collapsed.state import Chain, Sums
from hawkes_ppl.inference.mcmc.network.collapsed.target import Target
from hawkes_ppl.inference.mcmc.network.collapsed.tuning import JointTuning
from hawkes_ppl.numerics.arrays import EitherArray
from hawkes_ppl.numerics.fast_math import uniform_stream
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.segments import segment_sum
from hawkes_ppl.numerics.target_blocks import ByTarget

_MODES = 0.5  # the share of sweeps that propose another mode


class _Current(NamedTuple):
    """What a proposal starts from."""

    posterior: LinkPosterior
    tuning: JointTuning
    flat: Flat
    coordinates: Flat
    movable: Bool[Array, " flat"]  # free, and no part of an absent link
    choice: Float[Array, ""]  # a uniform variate for all targets
    uniform: Float[Array, "draws target"]

    def by_owner(self, entries: Flat) -> ByTarget:
        """Add up the entries of each target."""
        return segment_sum(entries, self.posterior.owner, self.posterior.num_targets)


class _Proposal(NamedTuple):
    coordinates: Flat
    log_ratio: ByTarget  # of the proposal's densities, or the Jacobian of a map
    same_count: EitherArray = (
        False  # the baseline then compensates, so that the expected count stays
    )
    together: EitherArray = False  # all targets accept it or none does


def _laplace(current: _Current) -> _Proposal:
    """Propose the parameters that the data determine well from their normal approximation.

    In its whitened coordinates z′ = ρ·z + √(1 − ρ²)·noise, which is reversible under that normal
    distribution. So q(x | x′)/q(x′ | x) = exp((z′·z′ − z·z)/2).
    """
    gaussian = current.tuning.laplace
    assert gaussian is not None
    uniform = current.uniform[: gaussian.places.shape[1]].T
    normal = sqrt(2) * lax.erf_inv(2 * uniform - 1)
    return _Proposal(*gaussian.propose(normal, current.choice, current.flat, current.coordinates))


def _shared_kernel(current: _Current) -> _Proposal:
    """Propose a shared kernel. Its links' branching ratios follow their regression lines on it.

    That is a shear, whose Jacobian is 1, so the proposal's ratio is q(k | k′)/q(k′ | k) under the
    `KernelProposal`. The baseline then keeps the expected count: see `_same_count`.
    """
    posterior = current.posterior
    places = posterior.places
    tuning = current.tuning.shared
    assert tuning is not None
    at = places.kernel[:, 0]
    old = take(current.coordinates, at)
    mean, std = posterior.kernel_moments[:, :, 0]
    proposal = KernelProposal.of(tuning.kernels, mean, std, mean, std, tuning.walk)
    uniform = current.uniform[: at.shape[1] + 1, : len(at)].T
    new, log_forward, log_backward = proposal.propose(
        uniform, old, take(current.movable, at), jnp.ones(len(at), bool)
    )
    shift = jnp.sum(tuning.regression * (new - old)[:, None], axis=2)
    shift *= current.movable.at[places.branching].get(mode="fill", fill_value=False)
    coordinates = current.coordinates.at[at].set(new).at[places.branching].add(shift, mode="drop")
    log_ratio = jnp.pad(log_backward - log_forward, (0, posterior.num_targets - len(at)))
    return _Proposal(coordinates, log_ratio, same_count=True, together=posterior.form.coupled)


def _modes(current: _Current) -> _Proposal:
    """Map the neighbourhood of one mode to that of another. The map is its own inverse.

    From the nearer mode, x′ = mean_other + (std_other/std_nearer)·(x − mean_nearer). The proposal's
    ratio is the Jacobian Π std_other/std_nearer, or 0 unless x′ is nearer to the other mode.
    """
    posterior = current.posterior
    old = current.coordinates
    modes = current.tuning.modes
    pair = (current.choice * len(modes.mean)).astype(jnp.int32)
    mean = modes.mean[pair]
    std = modes.std[pair]
    differs = modes.differs[pair] & current.movable

    def in_second(coordinates: Flat) -> Bool[Array, " target"]:
        to_first, to_second = jnp.square((coordinates - mean) / std)
        margin = current.by_owner(jnp.where(differs, to_first - to_second, 0))
        return jnp.where(posterior.form.coupled, margin.sum(), margin) > 0

    side = in_second(old)
    here, there = jnp.where(side[posterior.owner], mean[::-1], mean)
    std_here, std_there = jnp.where(side[posterior.owner], std[::-1], std)
    new = jnp.where(differs, there + std_there / std_here * (old - here), old)
    jacobian = current.by_owner(jnp.where(differs, jnp.log(std_there / std_here), 0))
    jacobian = jnp.where(in_second(new) != side, jacobian, -jnp.inf)
    return _Proposal(new, jacobian, together=posterior.form.coupled)


def _blocks(tuning: JointTuning) -> dict[str, tuple[Callable[[_Current], _Proposal], EitherArray]]:
    """Return the blocks that have something to move, each with its probability of running."""
    blocks = dict[str, tuple[Callable[[_Current], _Proposal], EitherArray]]()
    if tuning.laplace is not None:
        blocks["laplace"] = (_laplace, tuning.laplace_probability)
    if len(tuning.modes.mean):
        blocks["modes"] = (_modes, _MODES)
    if tuning.shared is not None:
        blocks["kernel"] = (_shared_kernel, 1.0)
    return blocks


def _same_count(
    posterior: LinkPosterior, old: Chain, new: Chain, wanted: EitherArray
) -> tuple[Chain, ByTarget]:
    """Scale the free baselines so that the expected counts stay. Return the log Jacobian too.

    With n free cells, whose integral is B before the move and B′ after it but before this scaling
    by c, the Jacobian is c^(n − 1)·B/B′. It is that of the rates themselves, not of their
    logarithms. Here c = (B − ΔE)/B′, where the move has changed the expected children by ΔE. A c of
    0 or less makes the ratio undefined, which rejects the move.
    """
    free = take(posterior.priors.is_free, posterior.places.baseline)
    _, before = posterior.baseline(old, free)
    _, after = posterior.baseline(new, free)
    factor = 1 - (posterior.compensator(new) - posterior.compensator(old)) / after
    done = wanted & (before > 0)
    jacobian = (free.sum(axis=1) - 1) * jnp.log(factor) + jnp.log(before / after)
    baseline = new.baseline * jnp.where(free & done[:, None], factor[:, None], 1)
    return new._replace(baseline=baseline), jnp.where(done, jacobian, 0)


def _in_use(posterior: LinkPosterior, chain: Chain) -> Bool[Array, " flat"]:
    """Return the free entries, but for those of absent links."""
    is_free = posterior.priors.free
    if not (posterior.form.has_spike or posterior.form.absent_kernels):
        return is_free
    source = chain.slots.source
    is_used = is_free.at[posterior.places.branching].set(False, mode="drop")
    is_used = is_used.at[posterior.branching_index(source)].set(True, mode="drop")
    if posterior.form.own_kernels:
        is_used = is_used.at[posterior.places.kernel].set(False)
        is_used = is_used.at[posterior.kernel_index(source)].set(True, mode="drop")
    return is_used & is_free


def _choose_by_target(posterior: LinkPosterior, accepted: Array, new: Chain, old: Chain) -> Chain:
    """Return the new chain for the targets that have accepted it, and the old one for the rest."""

    def select(of_new: Array, of_old: Array) -> Array:
        return jnp.where(accepted.reshape(-1, *[1] * (of_new.ndim - 1)), of_new, of_old)

    assert new.sums is not None
    assert old.sums is not None
    by_block = posterior.targets.spread(accepted)
    return old._replace(
        slots=jax.tree.map(select, new.slots, old.slots),
        baseline=select(new.baseline, old.baseline),
        coefficients=jax.tree.map(select, new.coefficients, old.coefficients),
        log_likelihood=select(new.log_likelihood, old.log_likelihood),
        sums=Sums(
            jnp.where(by_block, new.sums.at_events, old.sums.at_events),
            select(new.sums.integral, old.sums.integral),
        ),
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JointMoves(Move[Target, Chain]):
    """Each block proposes x′ in place of x. With the likelihood L, and the Jacobian J of the values
    in their coordinates, a target accepts with the ratio

        L(x′)·prior(x′)·J(x′) / (L(x)·prior(x)·J(x)) × the proposal's ratio

    Where the targets move `together`, their ratios are multiplied.
    """

    def step(
        self, key: PRNGKeyArray, target: Target, chain: Chain, tuning: JointTuning, turn: Turn
    ) -> Moved[Chain]:
        blocks = _blocks(tuning)
        if not blocks:
            return Moved(chain, tuning)
        posterior = target.given(chain)
        prior = LinkPrior(posterior, chain)
        bounds = posterior.priors.bounds.at(np.arange(posterior.priors.nowhere))
        proposals, probabilities = zip(*blocks.values(), strict=True)
        width = len(posterior.form.kernel_names) + 1
        if tuning.laplace is not None:
            width = max(width, tuning.laplace.places.shape[1])
        uniform = uniform_stream(key, 0, (len(blocks), 3 + width, posterior.num_targets))
        due_uniform, choice_uniform, acceptance_uniform = jnp.moveaxis(uniform[:, :3], 1, 0)
        passed = jnp.cumsum(due_uniform[:, 0] < jnp.stack(probabilities))
        movable = _in_use(posterior, chain)
        # The prior has the kernels' own Jacobian.
        needs_jacobian = movable.at[posterior.places.kernel].set(False)

        def run(count: Array, carry: tuple[Chain, Array]) -> tuple[Chain, Array]:
            old, rates = carry
            block = jnp.sum(passed <= count)
            flat = posterior.raw(old)
            coordinates = jnp.where(movable, bounds.unconstrain(flat), 0)
            current = _Current(
                posterior,
                tuning,
                flat,
                coordinates,
                movable,
                choice_uniform[block, 0],
                uniform[block, 3:],
            )
            proposal = lax.switch(block, proposals, current)
            moved = proposal.coordinates != coordinates
            proposed = jnp.where(moved & movable, bounds.constrain(proposal.coordinates), flat)
            jacobian = bounds.log_jacobian(proposed) - bounds.log_jacobian(flat)
            entries = jnp.where(moved & needs_jacobian, jacobian, 0)
            log_ratio = proposal.log_ratio + current.by_owner(
                jnp.where(moved & ~movable, -jnp.inf, entries)
            )

            new = posterior.chain_at(proposed, old.slots.source, old.hyperparameters)
            new = posterior.with_sums(new)
            if posterior.form.shared_kernels:
                new, jacobian = _same_count(posterior, old, new, proposal.same_count)
                new = new._replace(
                    log_likelihood=posterior.log_likelihood(new, posterior.intensity(new))
                )
                log_ratio += jacobian
            log_ratio += new.log_likelihood - old.log_likelihood
            log_ratio += prior.of_targets(new) - prior.of_targets(old)
            level = jnp.log(acceptance_uniform[block])
            accepted = jnp.where(proposal.together, level[0] < log_ratio.sum(), level < log_ratio)
            tried = proposal.together | (current.by_owner(moved.astype(flat.dtype)) > 0)
            rate = jnp.sum(accepted & tried) / tried.sum()
            return _choose_by_target(posterior, accepted & tried, new, old), rates.at[block].set(
                rate
            )

        rates = jnp.full(len(blocks), jnp.nan, chain.baseline.dtype)
        chain, rates = lax.fori_loop(0, passed[-1], run, (chain, rates))
        stats = {f"{block}/acceptance": rate for block, rate in zip(blocks, rates, strict=True)}
        return Moved(chain, tuning, stats)
