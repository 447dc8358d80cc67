"""The exact sampler for rounded times, by data augmentation.

A sweep moves the parameters by Hamiltonian Monte Carlo, given the times and with the parents summed
out, and then the times. Where the kernel is shorter than an interval those two hold each other in
place, so a further step changes the kernel's time scale together with the lags.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.inference.mcmc import hamiltonian
from hawkes_ppl.inference.mcmc.driver import Draw, run_chains
from hawkes_ppl.inference.mcmc.link_entries import LinkEntries, link_entries
from hawkes_ppl.inference.mcmc.stopping import FEW_DRAWS, USUAL_DRAWS, until_converged
from hawkes_ppl.inference.optimise.laplace import (
    approximate,
    factor_of,
    inherited_positions,
    initial_positions,
)
from hawkes_ppl.inference.optimise.modes import ModeSearch
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.transforms import Posterior
from hawkes_ppl.models.capabilities.rounding import Augmentation, AugmentationSteps
from hawkes_ppl.models.links import DENSITY
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.precision import Seed, as_generator

_SWEEPS = 4  # for each draw
_MOST_LEAPFROGS = 12
_TIME_SCALE = 0.8  # the longest step in its logarithm, in standard deviations
_MOST_TRIES = 4  # of that step, in a sweep
_MOST_DENSE = 60  # free entries


class State(NamedTuple):
    """One chain's state."""

    position: Float[Any, " free"]
    present: Bool[Any, "target source"] | None  # under the spike-and-slab prior
    latent: Any
    tuning: DualAveragingAdaptationState
    factor: Float[Any, "free *free"]  # of the covariance given the times


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Augmented:
    """A `Sampler`. An absent link keeps values from its prior, with which it may come back."""

    steps: AugmentationSteps = field(metadata={"static": True})
    posterior: Posterior
    data: Any
    links: LinkEntries

    def parameters(self, position: Array, present: Any) -> tuple[Params, Array]:
        """Return the parameters, and the log prior density."""
        flat, log_prior = self.posterior.constrain(position)
        params = self.posterior.layout.unflatten(flat)
        if present is None:
            return params, log_prior
        odds = jnp.where(present, jnp.log(params[DENSITY]), jnp.log1p(-params[DENSITY]))
        log_prior += jnp.sum(odds * self.links.free)
        return params | {"branching": params["branching"] * present}, log_prior

    def _moves(self, present: Any) -> Any:
        return True if present is None else jnp.append(present.ravel(), True)[self.links.own]

    def move_parameters(
        self, key: PRNGKeyArray, state: State, given: Any
    ) -> tuple[Array, Array, Array]:
        """Return the next position, its probability of acceptance, and the first gradient."""

        def log_density(position: Array) -> Array:
            params, log_prior = self.parameters(position, state.present)
            return log_prior + self.steps.log_likelihood(params, given, self.data).sum()

        metric = state.tuning, state.factor, _MOST_LEAPFROGS, self._moves(state.present)
        return hamiltonian.transition(key, log_density, state.position, *metric)

    def switch_links(self, key: PRNGKeyArray, state: State, given: Any) -> State:
        """Move the absent links under their prior, and then switch one link of each target."""
        posterior, keys, size = self.posterior, jax.random.split(key, 4), len(state.present)  # type: ignore[arg-type]

        def log_priors(position: Array) -> Array:
            coordinates = jnp.zeros_like(posterior.fixed).at[posterior.free].set(position)
            return posterior.constrain_all(coordinates)[1][posterior.free]

        trial = state.position + 2 * jax.random.normal(keys[0], state.position.shape)
        gains = log_priors(trial) - log_priors(state.position)
        taken = ~self._moves(state.present) & (
            jax.random.uniform(keys[1], trial.shape) < jnp.exp(gains)
        )
        position = jnp.where(taken, trial, state.position)
        chosen = jax.random.randint(keys[2], (size, 1), 0, size) == jnp.arange(size)
        switched = state.present ^ (chosen & self.links.free)

        def by_target(present: Array) -> Array:
            params = self.parameters(position, present)[0]
            odds = present.sum(axis=1) * jax.scipy.special.logit(params[DENSITY])
            return odds + self.steps.log_likelihood(params, given, self.data)

        old, new = lax.map(by_target, jnp.stack([state.present, switched]))  # type: ignore[list-item]
        accepted = jax.random.uniform(keys[3], (size,)) < jnp.exp(new - old)
        return state._replace(
            position=position,
            present=hamiltonian.choose(accepted[:, None], switched, state.present),
        )

    def rescale(self, key: PRNGKeyArray, state: State, forest: Any) -> tuple[Array, Any, Array]:
        """Change the time scale of a few kernels in turn, each together with its lags."""
        links = self.links
        count = self.links.kernel_of_link.max() + 1
        tries = jnp.minimum(count, _MOST_TRIES)
        first = jax.random.randint(key, (), 0, count)

        def step(turn: Array, old: Any) -> Any:  # the first turn only evaluates the density
            uniform = jax.random.uniform(jax.random.fold_in(key, turn), (2,))
            of_link, of_entry = (x == (first + turn) % count for x in links[2:4])
            size = _TIME_SCALE / jnp.sqrt(1 + self.steps.crossings(of_link, old[1], self.data))
            shift = (turn > 0) * size * (uniform[0] - 0.5 + jnp.sign(uniform[0] - 0.5) / 2)
            moved, log_jacobian = self.steps.rescale(shift * of_link, old[1], self.data)
            position = old[0] + shift * of_entry * links.direction
            params, log_prior = self.parameters(position, state.present)
            value = log_prior + self.steps.log_joint(params, moved, self.data)
            accepted = uniform[1] < jnp.exp(value - old[2] + log_jacobian)
            return hamiltonian.choose(
                accepted, (position, moved, value, old[3] + (turn > 0) / tries), old
            )

        start = state.position, forest, -jnp.inf + 0 * state.position[0], 0 * state.position[0]
        position, forest, _, accepted = lax.fori_loop(0, tries + 1, step, start)
        return position, forest, accepted

    def sweep(
        self, key: PRNGKeyArray, state: State, adapting: Any, parity: Any
    ) -> tuple[State, Any]:
        """Update everything once."""
        keys = jax.random.split(key, 6)
        steps = self.steps
        given = steps.augment(keys[0], self.parameters(*state[:2])[0], state.latent, self.data)
        position, probability, gradient = self.move_parameters(keys[1], state, given)
        gradient = jnp.where(self._moves(state.present), gradient, jnp.nan)
        state = state._replace(
            position=position, tuning=hamiltonian.tuned(state.tuning, probability, adapting)
        )
        if state.present is not None:
            state = self.switch_links(keys[2], state, given)
        forest = steps.update(keys[3], params := self.parameters(*state[:2])[0], given, self.data)
        forest = steps.regraft(keys[4], params, forest, self.data, parity)
        position, forest, rescaled = self.rescale(keys[5], state, forest)
        latent, overflow = steps.keep(forest, self.data)
        stats = {"acceptance_rate": probability, "time_scale_acceptance_rate": rescaled}
        return state._replace(position=position, latent=latent), (stats, gradient, overflow)

    def step(
        self, key: PRNGKeyArray, state: State, adapting: Bool[Array, ""]
    ) -> tuple[State, Draw]:
        """Make a few sweeps. In place of a position, the draw has their gradients."""

        def sweep(state: State, turn: Array) -> tuple[State, Any]:
            return self.sweep(jax.random.fold_in(key, turn), state, adapting, turn)

        state, (stats, gradients, overflow) = lax.scan(sweep, state, jnp.arange(_SWEEPS))
        stats = {name: x.mean() for name, x in stats.items()} | {"overflow": jnp.any(overflow)}
        return state, Draw(
            self.posterior.layout.flatten(self.parameters(*state[:2])[0], jnp), stats, gradients
        )

    def adapt(self, states: list[State], window: Draw, last: bool) -> list[State]:
        """Adapt the step size and the metric."""
        return hamiltonian.adapted(states, window.position, last)


def sampler_of(problem: Problem, augmentation: Augmentation) -> Augmented:
    """Build the sampler of a problem."""
    posterior = Posterior.of(problem)
    arrays = jax.device_put((augmentation.data, link_entries(problem, posterior, augmentation)))
    return Augmented(augmentation.steps, posterior, *arrays)


def with_exact_times(problem: Problem, augmentation: Augmentation) -> Problem:
    """Return the same problem on the jittered events."""
    exact = problem.with_events(augmentation.jittered)
    assert exact is not None  # they have the same types and states
    return exact


def fit_augmented(
    problem: Problem,
    *,
    seed: Seed = 0,
    num_chains: int = 4,
    num_warmup: int = 60,
    num_samples: int | None = None,
    progress: bool | None = None,
    checkpointer: Checkpointer | None = None,
) -> InferenceResult:
    """Sample the posterior, by default until the chains have converged."""
    augmentation, rng = problem.capabilities.rounding.augmentation(), as_generator(seed)  # type: ignore[union-attr]
    sampler = sampler_of(problem, augmentation)
    exact = with_exact_times(problem, augmentation)
    search = ModeSearch(exact, Posterior.of(exact), progress, several=False)
    mode, covariance = approximate(exact, search, progress, checkpointer)
    positions = inherited_positions(problem, sampler.posterior, checkpointer)
    if positions is None:
        positions = initial_positions(mode, covariance, num_chains, rng)
    if len(mode) > _MOST_DENSE and covariance.ndim == 2:
        covariance = np.diag(covariance)
    present = (
        np.ones(sampler.links.free.shape, bool) if problem.capabilities.spike_and_slab else None
    )
    rest = hamiltonian.initial_tuning(len(mode)), factor_of(covariance)
    states = [State(x, present, augmentation.init(rng), *rest) for x in positions]
    lengths = num_samples or until_converged(problem, num_chains, FEW_DRAWS + USUAL_DRAWS)
    return run_chains(
        sampler, states, seed, num_warmup, lengths, progress, checkpointer, problem.placement
    )
