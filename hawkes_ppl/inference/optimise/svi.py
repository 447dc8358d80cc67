"""Stochastic variational inference, with priors that are learned from the entries which share them.

The approximation is a normal distribution for each unconstrained coordinate. The entries of a
parameter along its first axis, such as a graph's nodes, share a normal prior there, whose mean and
variance maximise the ELBO in closed form. A few pseudo-entries from the default prior keep those
sensible where there are few entries.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_ppl.inference.optimise.adam import ascend, cosine_schedule
from hawkes_ppl.inference.optimise.laplace import constrained
from hawkes_ppl.inference.problem import InferenceResult, Problem, affordable_draws
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.transforms import Posterior
from hawkes_ppl.numerics.precision import Seed, as_key
from hawkes_ppl.progress import progress_bar

_PSEUDO_ENTRIES = 2.0
_FIRST_STD = 0.1
_LOG_STDS = (-10.0, 2.0)  # the limits
_TOLERANCE = 0.02  # of the ELBO for each event, gained from the third quarter to the last


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Elbo:
    """Its coordinates are the free entries' means, and the logs of their standard deviations."""

    posterior: Posterior
    key: PRNGKeyArray
    pooled: tuple[str, ...] = field(metadata={"static": True})

    def _by_name(self, values: Array) -> dict[str, Array]:
        whole = jnp.zeros_like(self.posterior.fixed).at[self.posterior.free].set(values)
        return self.posterior.layout.unflatten(whole)

    def _log_pooled_prior(self, mean: Array, variance: Array) -> Array:
        """Return the expected log-density of the pooled entries, under the best priors."""
        means = self._by_name(mean)
        variances = self._by_name(variance)
        free = self._by_name(jnp.ones_like(mean))
        total = jnp.zeros((), mean.dtype)
        for name in self.pooled:
            usual = self.posterior.priors[name]
            count = free[name].sum(axis=0) + _PSEUDO_ENTRIES
            centre = (means[name].sum(axis=0) + _PSEUDO_ENTRIES * usual.loc) / count
            squares = (free[name] * jnp.square(means[name] - centre) + variances[name]).sum(axis=0)
            squares += _PSEUDO_ENTRIES * (jnp.square(usual.loc - centre) + jnp.square(usual.scale))
            total -= jnp.sum(count * jnp.log(squares / count)) / 2
        return total

    def terms(self, coordinates: Array, step: int | Array) -> Float[Array, " 1"]:
        posterior = self.posterior
        mean, log_std = coordinates
        noise = jax.random.normal(jax.random.fold_in(self.key, step // 2), mean.shape, mean.dtype)
        position = mean + jnp.exp(log_std) * jnp.where(step % 2, noise, -noise)  # antithetic
        _, log_priors = posterior.constrain_all(posterior.scattered(position))
        priors = posterior.layout.unflatten(log_priors)
        flat, _ = posterior.constrain(position)
        value = posterior.likelihood.terms(flat, posterior.data).sum()
        value += sum(entries.sum() for name, entries in priors.items() if name not in self.pooled)
        return (value + self._log_pooled_prior(mean, jnp.exp(2 * log_std)) + log_std.sum())[None]

    def confine(self, coordinates: Array) -> Array:
        return coordinates.at[1].set(jnp.clip(coordinates[1], *_LOG_STDS))


def fit_svi(
    problem: Problem,
    *,
    seed: Seed = 0,
    num_steps: int = 2500,
    learning_rate: float = 0.1,
    num_chains: int = 4,
    num_samples: int | None = None,
    progress: bool | None = None,
    checkpointer: Checkpointer | None = None,
) -> InferenceResult:
    """Maximise the ELBO by Adam as its rate decays to 0, and then draw up to 100 for each chain."""
    if not learning_rate > 0:
        raise ValueError(f"learning_rate must be positive, not {learning_rate!r}.")
    posterior = Posterior.of(problem)
    users_priors = problem.model.priors or {}
    pooled = tuple(name for name in problem.capabilities.engines.pooled if name not in users_priors)
    mean = np.array(posterior.unconstrain_all(problem.to_raw(problem.likeliest_start())))
    start = np.stack([mean, np.full_like(mean, np.log(_FIRST_STD))])[:, problem.free]
    target = _Elbo(posterior, as_key(seed), pooled)
    rates = cosine_schedule(learning_rate, num_steps)
    with progress_bar(num_steps, "ELBO", progress) as bar:
        (mean, log_std), trace = ascend(target, start, rates, 1, bar, checkpointer)
    if not np.isfinite(mean).all():
        raise ValueError("The ELBO is not finite on this path. Lower learning_rate, or pass init=.")
    num_samples = num_samples or affordable_draws(len(problem.free), num_chains)
    noise = problem.rng.standard_normal((num_chains * num_samples, len(mean)))
    draws = constrained(posterior, np.vstack([mean, mean + np.exp(log_std) * noise]))
    _, _, third, last = np.array_split(trace[:, 0], 4)
    gain = np.median(last) - np.median(third) if len(last) else np.inf
    done = gain < _TOLERANCE * max(problem.sequences.num_events, 1000)
    unfinished = f"The ELBO was still rising after {num_steps} steps. Raise num_steps."
    return InferenceResult(
        draws[1:].reshape(num_chains, num_samples, -1),
        num_steps=num_steps,
        convergence_warnings=() if done else (unfinished,),
        estimate=draws[0],
        trace=trace[:, 0],
    )
