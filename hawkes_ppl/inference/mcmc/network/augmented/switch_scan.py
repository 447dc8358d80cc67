"""A scan over all links' switches, given latent times and the candidates for parents."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.inference.mcmc.cycle import Move, Moved, Turn
from hawkes_ppl.inference.mcmc.metropolis import choose
from hawkes_ppl.inference.mcmc.network.augmented.moves import move_absent
from hawkes_ppl.inference.mcmc.network.augmented.target import AugmentedPosterior, Chain
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.parameters import support_of
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.arrays import EitherArray
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.segments import segment_sum

_BASELINE = "baseline"


class _Scanned(NamedTuple):
    present: Bool[Array, "target source"]
    factor: Float[Array, " target"]  # on the baseline
    log_density: Float[Array, " target"]


def _jacobian(
    old: Float[Array, " target"], new: Float[Array, " target"]
) -> Float[Array, " target"]:
    """Return d log(new)/d log(old) for baselines whose integrals differ by a constant."""
    return old / new


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScanSwitches(Move[AugmentedPosterior, Chain]):
    """Move the absent links under their prior, and then offer every link a flip, twice.

    All targets flip their link from one source at once. Each flip is its own inverse. The first
    time, the target's baseline makes room: with I expected immigrants and C expected children of
    the link, it is multiplied by r = 1 ∓ C/I, so that the compensator stays. In logarithms that map
    has the Jacobian 1/r, and the ratio is

        (link_density/(1 − link_density))^(±1) · prior′/prior · likelihood′/likelihood / r.

    The second time r is 1, which serves links that are larger than the baseline.

    Attributes:
        of_entry: The target whose baseline each free entry is the logarithm of; else past the last.
    """

    of_entry: Int[EitherArray, " free"]

    @classmethod
    def of(cls, problem: Problem) -> "ScanSwitches":
        """Find the baselines that can be scaled: the free ones that have no bounds or ties."""
        is_free = problem.layout.unflatten(problem.free)[_BASELINE]
        num_targets = len(is_free)
        low, high = support_of(problem.priors[_BASELINE])
        is_plain = np.all(low == 0) and np.all(np.isinf(high))
        is_plain &= all(_BASELINE not in x.changes for x in problem.layout.transforms)
        can_scale = is_free.reshape(num_targets, -1).all(axis=1) & is_plain
        targets = np.where(can_scale, np.arange(num_targets), num_targets)
        by_name = dict.fromkeys(problem.parameters, np.array(num_targets))
        by_name[_BASELINE] = np.broadcast_to(targets, is_free.T.shape).T
        return cls(problem.layout.flatten(by_name)[problem.free])

    def step(
        self, key: PRNGKeyArray, target: AugmentedPosterior, chain: Chain, tuning: None, turn: Turn
    ) -> Moved[Chain]:
        target = target.given(chain)
        walk_key, walk_acceptance_key, acceptance_key = jax.random.split(key, 3)
        chain = move_absent(walk_key, walk_acceptance_key, target, chain)
        assert target.steps is not None
        assert target.switches is not None
        assert chain.present is not None
        params, _ = target.parameters(chain.position, jnp.ones_like(chain.present))
        terms = target.steps.link_terms(params, chain.latent, target.data)
        num_types = len(chain.present)
        log_odds = jnp.broadcast_to(logit(target.link_density(params)), chain.present.shape)
        is_free = jnp.asarray(target.switches.is_free)
        can_scale = jnp.any(self.of_entry == jnp.arange(num_types)[:, None], axis=1)

        def position_at(factor: Float[Array, " target"]) -> Float[Array, " free"]:
            return chain.position + jnp.append(jnp.log(factor), 0)[self.of_entry]

        def scored(present: Bool[Array, "target source"], factor: Array) -> _Scanned:
            excitation = jnp.sum(
                terms.by_source * take(present.T, slice(None), terms.target), axis=0
            )
            intensity = take(factor, terms.target) * terms.baseline + excitation
            logs = fast_math.log(jnp.where(terms.scored, intensity, 1))
            posterior = target.posterior
            _, log_priors = posterior.constrain_all(posterior.scattered(position_at(factor)))
            of_baselines = segment_sum(log_priors[posterior.free], self.of_entry, num_types + 1)
            log_density = (
                segment_sum(logs, terms.target, num_types)
                - factor * terms.expected_immigrants
                + jnp.sum(jnp.where(present & is_free, log_odds, 0), axis=1)
                - jnp.sum(present * terms.expected_children, axis=1)
                + of_baselines[:-1]
            )
            return _Scanned(present, factor, log_density)

        uniforms = jax.random.uniform(acceptance_key, (2 * num_types, num_types))

        def flip(number: Int[Array, ""], current: _Scanned) -> _Scanned:
            flips = (jnp.arange(num_types) == number % num_types) & is_free
            gained = jnp.where(current.present, -1, 1) * flips * terms.expected_children
            makes_room = can_scale & (number < num_types)
            change = jnp.where(makes_room, gained.sum(axis=1) / terms.expected_immigrants, 0)
            is_possible = change < current.factor
            factor = current.factor - jnp.where(is_possible, change, 0)
            proposed = scored(current.present ^ flips, factor)
            ratio = jnp.exp(proposed.log_density - current.log_density) * _jacobian(
                current.factor, factor
            )
            return jax.vmap(choose)(is_possible & (uniforms[number] < ratio), proposed, current)

        start = scored(chain.present, jnp.ones(num_types, chain.position.dtype))
        end = lax.fori_loop(0, 2 * num_types, flip, start)
        return Moved(chain._replace(position=position_at(end.factor), present=end.present))
