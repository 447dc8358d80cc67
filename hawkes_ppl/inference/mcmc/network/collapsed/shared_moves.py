"""The moves of what the targets share: the hyperparameters, and the model's further parameters."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Int, PRNGKeyArray

from hawkes_ppl.inference.mcmc.cycle import Move, Moved, Turn
from hawkes_ppl.inference.mcmc.network.collapsed.link_prior import LinkPrior
from hawkes_ppl.inference.mcmc.network.collapsed.state import Chain
from hawkes_ppl.inference.mcmc.network.collapsed.target import Target
from hawkes_ppl.inference.mcmc.network.hyperparameters import NetworkPrior
from hawkes_ppl.inference.mcmc.sweep import GibbsState
from hawkes_ppl.models.links import BRANCHING

Stats = dict[str, Array]  # by "block/name"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LearnPriors(Move[Target, Chain]):
    """Update the hyperparameters given the present links; see `NetworkPrior.update`."""

    def step(
        self, key: PRNGKeyArray, target: Target, chain: Chain, tuning: None, turn: Turn
    ) -> Moved[Chain]:
        network = target.posterior.network
        assert network is not None
        links = LinkPrior(target.posterior, chain).present_links()
        values = network.update(key, chain.learned, links)
        return Moved(chain._replace(hyperparameters=values))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OtherBlocks(Move[Target, Chain]):
    """The model's Gibbs blocks for its further parameters, which may also scale the rates.

    Its tuning is the number of their sweeps.
    """

    def step(
        self, key: PRNGKeyArray, target: Target, chain: Chain, tuning: Int[Array, ""], turn: Turn
    ) -> Moved[Chain]:
        once = jax.jit(OtherBlocks._once, inline=True)  # traced once, for its shapes and the loop

        def again(count: Array, state: tuple[Chain, Stats]) -> tuple[Chain, Stats]:
            return once(self, jax.random.fold_in(key, count), target, state[0])

        _, shapes = jax.eval_shape(once, self, key, target, chain)
        chain, stats = lax.fori_loop(
            0, tuning, again, (chain, jax.tree.map(jnp.zeros_like, shapes))
        )
        return Moved(chain, tuning, stats)

    def _once(self, key: PRNGKeyArray, target: Target, chain: Chain) -> tuple[Chain, Stats]:
        posterior = target.given(chain)
        targets = posterior.targets
        slots = chain.slots
        assert chain.sums is not None
        baseline, _ = posterior.baseline(chain)
        latent = {
            "targets": targets,
            "baseline": baseline,
            "intensity": posterior.intensity(chain),
            "sources": slots.source,
            "excitation": targets.spread(slots.branching.T) * chain.sums.at_events,
        }
        network = posterior.network
        if network is not None and network.learns_slab:
            latent["log_slab_ratio"] = Partial(
                NetworkPrior.slab_log_ratio,
                network,
                chain.learned,
                is_self=posterior.places.is_self,
            )
        layout = target.others.layout
        params = layout.unflatten(target.flat_parameters(chain))
        swept, info = target.others.sweep(key, GibbsState(params, latent))
        stats = {f"{block}/{name}": x for block in info for name, x in info[block].items()}
        chain = chain._replace(others={name: swept.position[name] for name in chain.others})
        if target.factors is None:
            return chain, stats

        chain = chain._replace(baseline=swept.position["baseline"].reshape(chain.baseline.shape))
        after = target.given(chain)
        if after.data is target.posterior.data:
            log_likelihood = after.log_likelihood(chain, after.intensity(chain))
            return chain._replace(log_likelihood=log_likelihood), stats
        # The branching has factors too, which weigh the events in the kernel sums.
        branching = after.of_links(swept.position[BRANCHING], slots.source) * slots.is_filled
        chain = chain._replace(
            slots=slots._replace(branching=branching),
            log_likelihood=jnp.full_like(chain.log_likelihood, jnp.nan),
        )
        return after.with_sums(chain), stats
