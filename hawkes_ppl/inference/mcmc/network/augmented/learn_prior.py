"""The move of what the links learn from each other under a `Shrinkage`."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from hawkes_ppl.inference.mcmc.cycle import Move, Moved, Turn
from hawkes_ppl.inference.mcmc.network.augmented.target import AugmentedPosterior, Chain


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LearnPrior(Move[AugmentedPosterior, Chain]):
    """Update the `ShrinkageState` given the entries in use; see `EntrywisePrior.update`.

    Only its own prior depends on any other entry, so that is integrated out, and then drawn from
    its conditional: the new prior.

    Attributes:
        uses_absent_branching: Whether a branching ratio is in use even while its link is absent.
    """

    uses_absent_branching: bool = field(default=False, metadata={"static": True})

    def step(
        self, key: PRNGKeyArray, target: AugmentedPosterior, chain: Chain, tuning: None, turn: Turn
    ) -> Moved[Chain]:
        prior = target.shrinkage
        assert prior is not None
        assert chain.shrinkage is not None
        update_key, absent_key = jax.random.split(key)
        posterior = target.posterior
        layout = posterior.layout
        flat, _ = posterior.constrain_all(posterior.scattered(chain.position))
        raw = layout.unflatten(flat)
        is_in_use = (
            jnp.ones(len(flat), bool).at[posterior.free].set(target.is_in_use(chain.present))
        )
        is_present = chain.present if self.uses_absent_branching else None
        state = prior.update(
            update_key, chain.shrinkage, raw, layout.unflatten(is_in_use), is_present
        )

        drawn = prior.draw_entries(absent_key, state)
        is_redrawn = layout.flatten({name: name in drawn for name in raw}) & ~is_in_use
        coordinates = posterior.unconstrain_all(layout.flatten(raw | drawn, jnp))
        position = jnp.where(
            is_redrawn[posterior.free], coordinates[posterior.free], chain.position
        )
        chain = chain._replace(position=position, shrinkage=state)
        return Moved(chain, stats=prior.statistics(state))
