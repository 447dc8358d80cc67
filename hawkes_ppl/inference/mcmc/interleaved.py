"""A Gibbs sweep, followed by a step of another sampler that sums latent variables out.

Latent variables and parameters hold each other in place, so a sweep alone moves slowly along the
directions in which the latent variables say much more than the data. The second step does not see
them, and the next sweep draws them anew.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.inference.mcmc import hamiltonian
from hawkes_ppl.inference.mcmc.collapsed import sampler as collapsed
from hawkes_ppl.inference.mcmc.driver import Draw
from hawkes_ppl.inference.mcmc.sweep import GibbsState, Sweep
from hawkes_ppl.inference.optimise.laplace import factor_of
from hawkes_ppl.inference.transforms import Posterior
from hawkes_ppl.models import Params
from hawkes_ppl.models.gibbs_blocks import NonCentring
from hawkes_ppl.numerics.compilation.persistent import persistent_jit

_MOST_LEAPFROGS = 24
_LEAST_ACCEPTANCE = 0.7


class State(NamedTuple):
    """The sweep's state, and that of the sampler which follows it."""

    gibbs: GibbsState
    own: Any


def _joined(name: str, first: Draw, second: Draw) -> Draw:
    """Return the second draw with the statistics of both, the second's under its block's name."""
    stats = {f"{name}_{key}": x for key, x in second.stats.items() if key != "diverging"}
    flags = {"diverging": first.stats["diverging"]} if "diverging" in first.stats else {}
    return second._replace(stats=first.stats | stats | flags)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WithLinkBlocks:
    """A `Sampler`: the branching sweep, and then that of the collapsed sampler."""

    sweep: Sweep
    links: collapsed.Collapsed

    windows = collapsed.Collapsed.windows

    def with_cache(self, state: State) -> State:
        """Allocate the kernel sums."""
        return state._replace(own=self.links.with_cache(state.own))

    def without_cache(self, state: State) -> State:
        """Drop the kernel sums."""
        return state._replace(own=self.links.without_cache(state.own))

    def step(
        self, key: PRNGKeyArray, state: State, adapting: Bool[Array, ""]
    ) -> tuple[State, Draw]:
        """Make one transition of one chain."""
        (first, second) = jax.random.split(key)
        layout = self.sweep.layout
        own = state.own
        gibbs, swept = self.sweep.step(first, state.gibbs, adapting)
        raw = layout.to_raw(swept.flat, self.links.posterior.priors.free, jnp)
        unknown = jnp.full_like(own.position.log_likelihood, jnp.nan)
        position = own.position._replace(flat=raw, log_likelihood=unknown)
        own = own._replace(position=position, stale=jnp.array(True))
        own, draw = self.links.step(second, own, adapting)
        gibbs = gibbs._replace(position=layout.unflatten(draw.flat))
        return State(gibbs, own), _joined("collapsed", swept, draw)

    def adapt(self, states: list[State], window: Draw, last: bool) -> list[State]:
        """Adapt the proposals, and follow the collapsed sampler where it replaces a stuck chain."""
        owns = [state.own for state in states]
        tuning = states[0].own.tuning
        # The sweep moves every draw, so only the statistics show that the Laplace block fails.
        if window.stats["collapsed_laplace_acceptance"].mean() < _LEAST_ACCEPTANCE:
            schedule = tuning.schedule._replace(links=np.float64(1))
            owns = [own._replace(tuning=tuning._replace(schedule=schedule)) for own in owns]
        adapted = self.links.adapt(owns, window, last)
        layout = self.sweep.layout
        free = np.asarray(self.links.posterior.priors.free)
        schedule = adapted[0].tuning.schedule
        laplace = adapted[0].tuning.laplace
        if last and schedule.links == 1:  # beside the branching sweep, further blocks cost little
            sweeps = np.maximum(schedule.sweeps, np.int32(2))
            due = np.any(laplace.factor)
            schedule = schedule._replace(sweeps=sweeps, laplace=np.float64(due))
        found = []
        for state, own in zip(states, adapted, strict=True):
            params = layout.unflatten(layout.from_raw(np.asarray(own.position.flat), free, np))
            own = own._replace(tuning=own.tuning._replace(schedule=schedule))
            found.append(State(state.gibbs._replace(position=params), own))
        return found


class Metric(NamedTuple):
    """What the warm-up adapts of the gradient step."""

    tuning: DualAveragingAdaptationState
    factor: Float[Any, "free *free"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WithGradientStep:
    """A `Sampler`: the sweep, and then a step of Hamiltonian Monte Carlo on the parameters."""

    sweep: Sweep
    posterior: Posterior
    form: NonCentring | None = field(metadata={"static": True})

    @classmethod
    def of(
        cls, sweep: Sweep, posterior: Posterior, form: NonCentring | None, typical: Params
    ) -> "WithGradientStep":
        """Build the sampler, whose non-centring suits some typical parameters."""
        if form is not None:
            likelihood = posterior.likelihood._replace(of_params=form.log_density, by_hand=None)
            data = _prepare(form, typical, posterior.data)
            posterior = replace(posterior, likelihood=likelihood, data=data)
        return cls(sweep, posterior, form)

    def _changed(self, position: Array, inverse: bool) -> tuple[Array, Any]:
        """Map the step's coordinates to the posterior's, with the log Jacobian; or the reverse."""
        if self.form is None:
            return position, 0
        posterior = self.posterior
        layout = self.posterior.layout
        whole = jnp.zeros_like(posterior.fixed).at[posterior.free].set(position)
        given = layout.unflatten(whole), layout.unflatten(jnp.isnan(posterior.fixed))
        found, log_jacobian = self.form.coordinates(*given, posterior.data, inverse)
        return layout.flatten(found, jnp)[posterior.free], log_jacobian

    def first_metric(self, mode: np.ndarray, covariance: np.ndarray) -> Metric:
        """Return the metric of a normal approximation that leaves the latent variables out."""
        if self.form is not None and covariance.ndim == 2:
            jacobian = np.asarray(_jacobian(self, mode), float)
            precision = jacobian.T @ np.linalg.solve(covariance, jacobian)
            covariance = np.linalg.inv(precision + np.eye(len(mode)))
        return Metric(hamiltonian.initial_tuning(len(mode)), factor_of(covariance))

    def step(
        self, key: PRNGKeyArray, state: State, adapting: Bool[Array, ""]
    ) -> tuple[State, Draw]:
        """Make one transition of one chain. In place of a position, the draw has a gradient."""
        (first, second) = jax.random.split(key)
        posterior = self.posterior
        form = self.form
        (params, latent), swept = self.sweep.step(first, state.gibbs, adapting)
        if form is not None:
            posterior = replace(posterior, data=form.standardise(params, latent, posterior.data))

        def log_density(position: Array) -> Array:
            position, log_jacobian = self._changed(position, False)
            return posterior.log_density(position, {}) + log_jacobian

        raw = posterior.layout.to_raw(swept.flat, jnp.isnan(posterior.fixed), jnp)
        start = self._changed(posterior.unconstrain_all(raw)[posterior.free], True)[0]
        metric: Any = *state.own, _MOST_LEAPFROGS
        end, probability, gradient = hamiltonian.transition(second, log_density, start, *metric)
        flat = posterior.constrain(self._changed(end, False)[0])[0]
        params = posterior.layout.unflatten(flat)
        latent = latent if form is None else form.restore(params, latent, posterior.data)
        own = state.own._replace(tuning=hamiltonian.tuned(state.own.tuning, probability, adapting))
        stats = {"acceptance": probability, "step_size": jnp.exp(own.tuning.log_step_size)}
        draw = _joined("gradient", swept, Draw(flat, stats, gradient))
        return State(GibbsState(params, latent), own), draw

    def adapt(self, states: list[State], window: Draw, last: bool) -> list[State]:
        """Adapt the step size and the metric."""
        metrics = hamiltonian.adapted([state.own for state in states], window.position, last)
        return [State(state.gibbs, own) for state, own in zip(states, metrics, strict=True)]


@persistent_jit(static_argnums=0)
def _prepare(form: NonCentring, params: Params, data: Any) -> Any:
    return form.prepare(params, data)


@persistent_jit
def _jacobian(sampler: WithGradientStep, mode: Array) -> Array:
    return jax.jacfwd(lambda x: sampler._changed(x, False)[0])(sampler._changed(mode, True)[0])
