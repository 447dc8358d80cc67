"""A bootstrap particle filter over latent jumps, for scores and residuals.

A particle is the matrix of excitations. Each step weights it by the probability of no event in the
interval times the intensity of the event that ends it, resamples, and draws that event's jumps
from their prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_ppl.events import Sequences
from hawkes_ppl.models import particle_filters
from hawkes_ppl.models.linear.baselines.base import Baseline
from hawkes_ppl.models.linear.link_priors import Mask
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.particle_filters import Filtered, Steps
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.variates.gamma import gamma

_PIECES = 8  # of an interval, on each of which the compensator is split among the types

Excitation = Float[Array, "target source particles"]


class _Particles(NamedTuple):
    """The particles just after an event."""

    excitation: Excitation
    tied: Excitation  # the jumps at this very time, which must not excite events that tie with it


class _Scores(NamedTuple):
    """What each step adds to the log-likelihood, and to each type's compensator."""

    log_probability: Float[Array, "*steps"]
    compensator: Float[Array, "*steps target"]


def _survive(
    excitation: Excitation, decay: Float[Array, "target source 1"], wait: Float[Array, ""]
) -> tuple[Float[Array, " target"], Float[Array, " particles"]]:
    """Return the excitation's compensator over an interval, and each particle's log-survival.

    The absence of events shifts the weight toward particles with less excitation. The total
    compensator is exactly −log of the mean survival. It is split by each type's probability of the
    first event, on pieces so short that the types' proportions hardly change within one.
    """
    pieces = _PIECES if len(excitation) > 1 else 1
    knots = jnp.expm1(jnp.log1p(decay.max() * wait) * jnp.linspace(0, 1, pieces + 1)) / decay.max()
    left = jnp.exp(-decay * knots)  # [target, source, knot]
    integral = jnp.einsum("tsp,tsk->ktp", excitation, -jnp.diff(left) / decay)
    total = integral.sum(axis=1)
    log_survival = jnp.pad(-jnp.cumsum(total, axis=0), [(1, 0), (0, 0)])
    fires = jax.nn.softmax(log_survival[:-1]) * jnp.where(total > 0, -jnp.expm1(-total) / total, 0)
    shares = jnp.einsum("ktp,kp->kt", integral, fires)
    shares /= jnp.maximum(shares.sum(axis=1, keepdims=True), jnp.finfo(shares.dtype).tiny)
    return -jnp.diff(jax.nn.logsumexp(log_survival, axis=1)) @ shares, log_survival[-1]


@persistent_jit(static_argnums=0)
def _filter(
    num_particles: int,
    key: PRNGKeyArray,
    params: Params,
    links: Float[Array, "target source"],
    steps: Steps,
    baselines: Float[Array, "steps target"],
) -> tuple[Float[Array, "particles target source"], _Scores]:
    decay = params["decay"][..., None]
    origin = jnp.repeat(params["initial_excitation"][..., None], num_particles, axis=2)

    def advance(
        particles: _Particles, inputs: tuple[PRNGKeyArray, Steps, Float[Array, " target"]]
    ) -> tuple[_Particles, _Scores]:
        key, step, baseline = inputs
        wait = step.wait
        event_type = step.kind - 1
        resample_key, jump_key = jax.random.split(key)
        excitation = jnp.where(step.first, origin, particles.excitation)
        tied = jnp.where(step.first, 0, particles.tied)
        excitation = excitation + tied * (wait > 0)
        tied = tied * (wait == 0)

        integral, log_survival = _survive(excitation, decay, wait)
        excitation *= jnp.exp(-decay * wait)
        intensity = baseline[event_type] + excitation[event_type].sum(axis=0)
        weights = jnp.exp(log_survival - log_survival.max())
        weights *= jnp.where(step.kind > 0, intensity, 1)
        log_probability = jnp.log(weights.mean()) + log_survival.max() - baseline.sum() * wait
        scores = _Scores(log_probability, baseline * wait + integral)

        chosen = particle_filters.resample(resample_key, weights)
        shape = jnp.repeat(params["jump_shape"][:, event_type, None], num_particles, axis=1)
        scale = (links / params["jump_rate"]) * (jnp.arange(len(links)) == event_type)
        jumps = gamma(jump_key, shape)[:, None] * scale[..., None]
        return _Particles(excitation[..., chosen], tied[..., chosen] + jumps), scores

    keys = jax.random.split(key, len(steps.wait))
    start = _Particles(origin, jnp.zeros_like(origin))
    end, scores = lax.scan(advance, start, (keys, steps, baselines))
    return jnp.moveaxis(end.excitation + end.tied, 2, 0), scores


def run_filters(
    baseline: Baseline,
    links: Mask,
    sequences: Sequences,
    params: Params,
    keys: PRNGKeyArray,
    num_particles: int,
) -> Filtered:
    """Run a filter for each key."""

    def run(key: PRNGKeyArray, steps: Steps, rates: np.ndarray) -> tuple[Array, _Scores]:
        return _filter(num_particles, key, params, links, steps, rates)

    steps, rates, _ = baseline._filter_steps(params, sequences)
    return particle_filters.run_filters(run, keys, steps, rates)
