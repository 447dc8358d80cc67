"""The moves of "gibbs": the sweep, and then a move that sums latent variables out.

Latent variables and parameters hold each other in place, so a sweep alone moves slowly along the
directions in which the latent variables say much more than the data. The second move does not see
them, and the next sweep draws them anew.
"""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hawkes_ppl.inference.mcmc import hamiltonian
from hawkes_ppl.inference.mcmc.cycle import Move, Moved, Turn
from hawkes_ppl.inference.mcmc.driver import Draw
from hawkes_ppl.inference.mcmc.hamiltonian import Metric
from hawkes_ppl.inference.mcmc.network.collapsed import sampler as collapsed
from hawkes_ppl.inference.mcmc.sweep import GibbsState, Sweep
from hawkes_ppl.inference.transforms import Posterior
from hawkes_ppl.models import Params
from hawkes_ppl.models.capabilities.structure import Data
from hawkes_ppl.models.gibbs_blocks import NonCentring
from hawkes_ppl.numerics.compilation.persistent import persistent_jit

_MOST_LEAPFROGS = 24
_LEAST_ACCEPTANCE = 0.7  # of the Laplace block, below which the links are moved one by one


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GibbsBlocks(Move[Sweep, GibbsState]):
    """Each of the sweep's blocks in turn."""

    def step(
        self, key: PRNGKeyArray, target: Sweep, chain: GibbsState, tuning: None, turn: Turn
    ) -> Moved[GibbsState]:
        chain, draw = target.step(key, chain, turn.adapting)
        return Moved(chain, stats=draw.stats)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CollapsedBlocks(Move[Sweep, GibbsState]):
    """A step of the collapsed sampler, whose whole state is this move's tuning."""

    sampler: collapsed.Collapsed

    windows = collapsed.WINDOWS

    def step(
        self,
        key: PRNGKeyArray,
        target: Sweep,
        chain: GibbsState,
        tuning: collapsed.State,
        turn: Turn,
    ) -> Moved[GibbsState]:
        layout = target.layout
        posterior = self.sampler.posterior
        raw = layout.to_raw(target.flat_parameters(chain), posterior.priors.free, jnp)
        state = tuning._replace(chain=posterior.chain_at(raw, tuning.chain.slots.source, None))
        state, draw = self.sampler.step(key, self.sampler.with_cache(state), turn.adapting)
        stats = {
            f"collapsed_{name}": value for name, value in draw.stats.items() if name != "diverging"
        }
        chain = chain._replace(position=layout.unflatten(draw.flat))
        return Moved(chain, self.sampler.without_cache(state), stats, draw.position)

    def adapt(
        self,
        target: Sweep,
        chains: list[GibbsState],
        tunings: list[collapsed.State],
        window: Draw,
        last: bool,
    ) -> tuple[list[GibbsState], list[collapsed.State]]:
        """Adapt the proposals, and follow the collapsed sampler where it replaces a stuck chain."""
        states = tunings
        # The sweep moves every draw, so only the statistics show that the Laplace block fails.
        if window.stats["collapsed_laplace_acceptance"].mean() < _LEAST_ACCEPTANCE:
            shared = states[0].tuning
            shared = shared._replace(links=shared.links._replace(probability=np.float64(1)))
            states = [state._replace(tuning=shared) for state in states]
        states = self.sampler.adapt(states, window, last)
        shared = states[0].tuning
        if last and shared.links.probability == 1:  # beside the sweep, further blocks cost little
            assert shared.joint.laplace is not None
            is_useful = np.float64(np.any(shared.joint.laplace.factor))
            shared = shared._replace(
                sweeps=np.maximum(shared.sweeps, np.int32(2)),
                joint=shared.joint._replace(laplace_probability=is_useful),
            )
            states = [state._replace(tuning=shared) for state in states]
        posterior = self.sampler.posterior.on_host()
        followed = []
        for chain, state in zip(chains, states, strict=True):
            raw = posterior.raw(state.chain, xp=np)
            flat = target.layout.from_raw(raw, posterior.priors.free, np)
            followed.append(chain._replace(position=target.layout.unflatten(flat)))
        return followed, states


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GradientStep(Move[Sweep, GibbsState]):
    """Hamiltonian Monte Carlo on the parameters; see `hamiltonian.transition` for its ratio.

    With a non-centring, the latent variables that cannot be summed out are standardised and held,
    so that they follow the parameters. The density then has the log Jacobian of its coordinates.
    """

    posterior: Posterior
    non_centring: NonCentring | None = field(metadata={"static": True})

    @classmethod
    def of(
        cls, posterior: Posterior, non_centring: NonCentring | None, typical: Params
    ) -> "GradientStep":
        """Build the move, whose non-centring suits some typical parameters."""
        if non_centring is None:
            return cls(posterior, None)
        likelihood = posterior.likelihood._replace(of_params=non_centring.log_density, by_hand=None)
        data = _prepare(non_centring, typical, posterior.data)
        return cls(replace(posterior, likelihood=likelihood, data=data), non_centring)

    def _changed(
        self, position: Float[Array, " free"], inverse: bool
    ) -> tuple[Float[Array, " free"], ArrayLike]:
        """Map the move's coordinates to the posterior's, with the log Jacobian; or the reverse."""
        if self.non_centring is None:
            return position, 0
        posterior = self.posterior
        layout = posterior.layout
        coordinates = layout.unflatten(posterior.scattered(position))
        free = layout.unflatten(jnp.isnan(posterior.fixed))
        changed, log_jacobian = self.non_centring.coordinates(
            coordinates, free, posterior.data, inverse
        )
        return layout.flatten(changed, jnp)[posterior.free], log_jacobian

    def first_metric(self, mode: np.ndarray, covariance: np.ndarray) -> Metric:
        """Return the metric of a normal approximation that leaves the latent variables out."""
        if self.non_centring is not None and covariance.ndim == 2:
            jacobian = np.asarray(_jacobian(self, mode), float)
            precision = jacobian.T @ np.linalg.solve(covariance, jacobian)
            covariance = np.linalg.inv(precision + np.eye(len(mode)))
        return Metric.of(covariance)

    def step(
        self, key: PRNGKeyArray, target: Sweep, chain: GibbsState, tuning: Metric, turn: Turn
    ) -> Moved[GibbsState]:
        posterior = self.posterior
        latent = chain.latent
        if self.non_centring is not None:
            standardised = self.non_centring.standardise(chain.position, latent, posterior.data)
            posterior = replace(posterior, data=standardised)

        def log_density(position: Float[Array, " free"]) -> Float[Array, ""]:
            position, log_jacobian = self._changed(position, inverse=False)
            return posterior.log_density(position, {}) + log_jacobian

        layout = posterior.layout
        raw = layout.to_raw(target.flat_parameters(chain), jnp.isnan(posterior.fixed), jnp)
        start, _ = self._changed(posterior.unconstrain_all(raw)[posterior.free], inverse=True)
        transition = hamiltonian.transition(key, log_density, start, tuning, _MOST_LEAPFROGS)
        end, _ = self._changed(transition.position, inverse=False)
        flat, _ = posterior.constrain(end)
        params = layout.unflatten(flat)
        if self.non_centring is not None:
            latent = self.non_centring.restore(params, latent, posterior.data)
        metric = tuning.tuned(transition.probability, turn.adapting)
        stats = {
            "gradient_acceptance": transition.probability,
            "gradient_step_size": jnp.exp(metric.step_size.log_step_size),
        }
        return Moved(GibbsState(params, latent), metric, stats, transition.first_gradient)

    def adapt(
        self,
        target: Sweep,
        chains: list[GibbsState],
        tunings: list[Metric],
        window: Draw,
        last: bool,
    ) -> tuple[list[GibbsState], list[Metric]]:
        return chains, hamiltonian.adapted(tunings, window.position, last)


@persistent_jit(static_argnums=0)
def _prepare(non_centring: NonCentring, params: Params, data: Data) -> Data:
    return non_centring.prepare(params, data)


@persistent_jit
def _jacobian(move: GradientStep, mode: Float[Array, " free"]) -> Float[Array, "free free"]:
    """Return the derivatives of the posterior's coordinates in the move's, at the mode."""
    position, _ = move._changed(mode, inverse=True)
    jacobian, _ = jax.jacfwd(lambda point: move._changed(point, inverse=False), has_aux=True)(
        position
    )
    return jacobian
