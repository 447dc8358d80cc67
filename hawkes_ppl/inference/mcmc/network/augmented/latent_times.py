"""The moves of rounded events' true times. The model supplies their steps.

They come in this order, since each takes the latent variables in the form that the last one left.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from hawkes_ppl.inference.mcmc.cycle import Move, Moved, Turn
from hawkes_ppl.inference.mcmc.metropolis import choose
from hawkes_ppl.inference.mcmc.network.augmented.entries import Kernels
from hawkes_ppl.inference.mcmc.network.augmented.target import AugmentedPosterior, Chain

_LONGEST_SHIFT = 0.8  # of a time scale's logarithm, in standard deviations
_MOST_KERNELS = 4  # whose time scale is moved in one sweep


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DrawCandidates(Move[AugmentedPosterior, Chain]):
    """Draw any missing events, and the few candidates over which each parent is summed out."""

    def step(
        self, key: PRNGKeyArray, target: AugmentedPosterior, chain: Chain, tuning: None, turn: Turn
    ) -> Moved[Chain]:
        assert target.steps is not None
        latent = target.steps.augment(key, target.params_of(chain), chain.latent, target.data)
        return Moved(chain._replace(latent=latent))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MoveEvents(Move[AugmentedPosterior, Chain]):
    """Draw the parents among the candidates, and move each event within its interval."""

    def step(
        self, key: PRNGKeyArray, target: AugmentedPosterior, chain: Chain, tuning: None, turn: Turn
    ) -> Moved[Chain]:
        assert target.steps is not None
        structure = target.steps.update(key, target.params_of(chain), chain.latent, target.data)
        return Moved(chain._replace(latent=structure))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MoveClusters(Move[AugmentedPosterior, Chain]):
    """Move whole clusters: half of them in one repeat of the cycle, and the others in the next."""

    def step(
        self, key: PRNGKeyArray, target: AugmentedPosterior, chain: Chain, tuning: None, turn: Turn
    ) -> Moved[Chain]:
        assert target.steps is not None
        params = target.params_of(chain)
        structure = target.steps.move_clusters(key, params, chain.latent, target.data, turn.repeat)
        return Moved(chain._replace(latent=structure))


class _Rescaled(NamedTuple):
    position: Float[Array, " free"]
    structure: PyTree
    log_density: Float[Array, ""]
    acceptance_rate: Float[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RescaleKernels(Move[AugmentedPosterior, Chain]):
    """Change the time scale of a few kernels in turn, each together with its children's lags.

    Where a kernel is shorter than an interval, it and the lags hold each other in place. A shift s
    is drawn from a symmetric distribution, whose width the move leaves as it is. The position
    moves by s along a fixed direction, and the model maps the times with the Jacobian J. A shift
    of −s undoes both, so the ratio is

        J · prior′ · p(times′, parents | parameters′) / (prior · p(times, parents | parameters)).
    """

    kernels: Kernels

    def step(
        self, key: PRNGKeyArray, target: AugmentedPosterior, chain: Chain, tuning: None, turn: Turn
    ) -> Moved[Chain]:
        target = target.given(chain)
        steps = target.steps
        assert steps is not None
        kernels = self.kernels
        num_kernels = jnp.max(kernels.of_link) + 1
        num_tries = jnp.minimum(num_kernels, _MOST_KERNELS)
        first_kernel = jax.random.randint(key, (), 0, num_kernels)

        # Try 0 shifts nothing. It gives the present density, with one trace of it.
        def try_one(number: Int[Array, ""], current: _Rescaled) -> _Rescaled:
            shift_uniform, acceptance_uniform = jax.random.uniform(
                jax.random.fold_in(key, number), (2,)
            )
            kernel = (first_kernel + number) % num_kernels
            its_links = jnp.equal(kernels.of_link, kernel)
            its_entries = kernels.of_entry == kernel
            # The children in a later interval than their parent stay, and so inform the kernel.
            num_staying = steps.count_offspring_across_bins(
                its_links, current.structure, target.data
            )
            longest = _LONGEST_SHIFT / jnp.sqrt(1 + num_staying)
            share = shift_uniform - 0.5 + jnp.sign(shift_uniform - 0.5) / 2  # ±(1/2 to 1)
            shift = jnp.where(number > 0, longest * share, 0)
            structure, log_jacobian = steps.rescale(
                shift * its_links, current.structure, target.data
            )
            position = current.position + shift * its_entries * kernels.direction
            params, log_prior = target.parameters(position, chain.present)
            log_density = log_prior + steps.log_joint(params, structure, target.data)
            ratio = jnp.exp(log_density - current.log_density + log_jacobian)
            rate = current.acceptance_rate + (number > 0) / num_tries
            proposed = _Rescaled(position, structure, log_density, rate)
            return choose(acceptance_uniform < ratio, proposed, current)

        zero = jnp.zeros((), chain.position.dtype)
        start = _Rescaled(chain.position, chain.latent, zero - jnp.inf, zero)
        end = lax.fori_loop(0, num_tries + 1, try_one, start)
        chain = chain._replace(position=end.position, latent=end.structure)
        return Moved(chain, stats={"time_scale_acceptance_rate": end.acceptance_rate})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KeepAncestors(Move[AugmentedPosterior, Chain]):
    """Drop the latent variables that the next sweep draws afresh."""

    def step(
        self, key: PRNGKeyArray, target: AugmentedPosterior, chain: Chain, tuning: None, turn: Turn
    ) -> Moved[Chain]:
        assert target.steps is not None
        latent, overflow = target.steps.to_state(chain.latent, target.data)
        return Moved(chain._replace(latent=latent), stats={"overflow": jnp.asarray(overflow)})
