"""The sweep of "gibbs" for gaps, under a `Shrinkage`."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from hawkes_ppl.inference.mcmc.cycle import Move, Moved, Turn
from hawkes_ppl.inference.mcmc.network.entrywise_prior import EntrywisePrior, Flags, ShrinkageState
from hawkes_ppl.inference.mcmc.sweep import GibbsState, Sweep
from hawkes_ppl.inference.prior_dict import PriorDict
from hawkes_ppl.models.links import BRANCHING, DENSITY


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ShrunkSweep(Move[Sweep, GibbsState]):
    """The sweep's blocks given a `ShrinkageState`, and then that state, which is the move's tuning.

    An absent link has no children, so its kernel's conditional is its prior. Such kernels are
    integrated out of `EntrywisePrior.update`, and drawn anew after it.
    """

    prior: EntrywisePrior

    def step(
        self,
        key: PRNGKeyArray,
        target: Sweep,
        chain: GibbsState,
        tuning: ShrinkageState,
        turn: Turn,
    ) -> Moved[GibbsState]:
        sweep_key, update_key, absent_key = jax.random.split(key, 3)
        prior = self.prior
        sweep = replace(target, priors=PriorDict(target.priors | prior.distributions(tuning)))
        density = prior.link_density(tuning)
        position = chain.position if density is None else chain.position | {DENSITY: density}
        swept, draw = sweep.step(sweep_key, chain._replace(position=position), turn.adapting)
        params = {name: swept.position[name] for name in chain.position}

        # The kernels that this sweep takes have no components, so each entry is one link's.
        is_present = params[BRANCHING] > 0
        is_in_use: Flags = dict.fromkeys(prior.is_free, is_present)
        state = prior.update(update_key, tuning, params, is_in_use)
        drawn = prior.draw_entries(absent_key, state)
        for name in prior.pooled_names:
            params[name] = jnp.where(~is_present & prior.is_free[name], drawn[name], params[name])
        return Moved(swept._replace(position=params), state, draw.stats | prior.statistics(state))
