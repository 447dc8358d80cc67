"""The moves of the parameters and of the links' switches, given any latent times."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.inference.mcmc import hamiltonian
from hawkes_ppl.inference.mcmc.cycle import Move, Moved, Turn
from hawkes_ppl.inference.mcmc.driver import Draw
from hawkes_ppl.inference.mcmc.hamiltonian import Metric
from hawkes_ppl.inference.mcmc.network.augmented.target import AugmentedPosterior, Chain

_MOST_LEAPFROGS = 12
_ABSENT_STEP = 2.0  # the standard deviation of an absent link's random walk, in its coordinates


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hamiltonian(Move[AugmentedPosterior, Chain]):
    """Move all entries but those of absent links; see `hamiltonian.transition` for the ratio."""

    def step(
        self,
        key: PRNGKeyArray,
        target: AugmentedPosterior,
        chain: Chain,
        tuning: Metric,
        turn: Turn,
    ) -> Moved[Chain]:
        target = target.given(chain)

        def log_density(position: Float[Array, " free"]) -> Float[Array, ""]:
            params, log_prior = target.parameters(position, chain.present)
            return log_prior + target.log_likelihood(params, chain.latent).sum()

        is_moved = target.is_in_use(chain.present)
        transition = hamiltonian.transition(
            key, log_density, chain.position, tuning, _MOST_LEAPFROGS, is_moved
        )
        return Moved(
            chain._replace(position=transition.position),
            tuning.tuned(transition.probability, turn.adapting),
            stats={"acceptance_rate": transition.probability},
            trace=jnp.where(is_moved, transition.first_gradient, jnp.nan),
        )

    def adapt(
        self,
        target: AugmentedPosterior,
        chains: list[Chain],
        tunings: list[Metric],
        window: Draw,
        last: bool,
    ) -> tuple[list[Chain], list[Metric]]:
        return chains, hamiltonian.adapted(tunings, window.position, last)


def move_absent(
    walk_key: PRNGKeyArray,
    acceptance_key: PRNGKeyArray,
    target: AugmentedPosterior,
    chain: Chain,
) -> Chain:
    """Let each entry x of an absent link make a normal random walk.

    The likelihood does not depend on it, so the ratio is prior(x′)/prior(x).
    """
    posterior = target.posterior

    def log_priors(position: Float[Array, " free"]) -> Float[Array, " free"]:
        _, densities = posterior.constrain_all(posterior.scattered(position))
        return densities[posterior.free]

    proposed = chain.position + _ABSENT_STEP * jax.random.normal(walk_key, chain.position.shape)
    ratio = jnp.exp(log_priors(proposed) - log_priors(chain.position))
    accepted = jax.random.uniform(acceptance_key, proposed.shape) < ratio
    is_absent = jnp.logical_not(target.is_in_use(chain.present))
    return chain._replace(position=jnp.where(is_absent & accepted, proposed, chain.position))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SwitchLinks(Move[AugmentedPosterior, Chain]):
    """Move the absent links under their prior, and then switch links on or off.

    In each round, every term of the likelihood picks one of its switches uniformly, and flips it.
    The position stays and the proposal is symmetric, so the term's ratio is

        (link_density/(1 − link_density))^(±1) · likelihood′/likelihood,

    with + for a link that appears.
    """

    rounds: int = field(default=1, metadata={"static": True})

    def step(
        self, key: PRNGKeyArray, target: AugmentedPosterior, chain: Chain, tuning: None, turn: Turn
    ) -> Moved[Chain]:
        target = target.given(chain)
        walk_key, walk_acceptance_key, choice_key, acceptance_key = jax.random.split(key, 4)
        chain = move_absent(walk_key, walk_acceptance_key, target, chain)
        return Moved(self._flip(choice_key, acceptance_key, target, chain))

    def _flip(
        self,
        choice_key: PRNGKeyArray,
        acceptance_key: PRNGKeyArray,
        target: AugmentedPosterior,
        chain: Chain,
    ) -> Chain:
        assert target.switches is not None
        assert chain.present is not None
        by_term = jnp.asarray(target.switches.by_term)
        num_terms, num_switches = by_term.shape
        present = chain.present

        def as_links(is_on: Bool[Array, "terms switches"]) -> Bool[Array, "*links"]:
            return present.ravel().at[by_term].set(is_on).reshape(present.shape)

        def log_density(is_on: Bool[Array, "terms switches"]) -> Float[Array, " terms"]:
            params, _ = target.parameters(chain.position, as_links(is_on))
            log_likelihood = target.log_likelihood(params, chain.latent)
            if num_terms == 1:
                log_likelihood = log_likelihood.sum(keepdims=True)
            log_odds = jnp.broadcast_to(logit(target.link_density(params)), present.shape)
            return jnp.sum(is_on * log_odds.ravel()[by_term], axis=1) + log_likelihood

        def one_round(
            current: tuple[Array, Array], proposal: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], None]:
            is_on, density = current
            flips, uniform = proposal
            proposed_density = log_density(is_on ^ flips)
            accepted = uniform < jnp.exp(proposed_density - density)
            is_on ^= flips & accepted[:, None]
            return (is_on, jnp.where(accepted, proposed_density, density)), None

        picks = jax.random.randint(choice_key, (self.rounds, num_terms, 1), 0, num_switches)
        flips = (picks == jnp.arange(num_switches)) & jnp.ravel(target.switches.is_free)[by_term]
        uniforms = jax.random.uniform(acceptance_key, (self.rounds, num_terms))
        # A first round that flips nothing gives the present density, with one trace of it.
        flips = jnp.pad(flips, [(1, 0), (0, 0), (0, 0)])
        uniforms = jnp.pad(uniforms, [(1, 0), (0, 0)])
        unknown = jnp.full(num_terms, -jnp.inf, chain.position.dtype)
        (is_on, _), _ = lax.scan(one_round, (present.ravel()[by_term], unknown), (flips, uniforms))
        return chain._replace(present=as_links(is_on))
