"""A bootstrap particle filter over latent jumps, for scores and residuals.

A particle is the matrix of excitations. Each step weights it by the probability of no event in the
interval times the intensity of the event that ends it, resamples, and draws that event's jumps
from their prior.
"""

from typing import Any

import jax
import jax.numpy as jnp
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

_PIECES = 8


def _survive(
    excitation: Float[Array, "target source particles"], decay: Array, wait: Any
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
    links: Array,
    steps: Steps,
    baselines: Array,
) -> tuple[Float[Array, "particles target source"], tuple[Array, Array]]:
    decay = params["decay"][..., None]
    origin = jnp.repeat(params["initial_excitation"][..., None], num_particles, axis=2)

    def step(state: tuple[Array, Array], inputs: tuple[PRNGKeyArray, Steps, Array]) -> tuple:
        key, (wait, kind, first, _), baseline = inputs
        resample_key, jump_key = jax.random.split(key)
        # Jumps stay in `tied` until time moves on, so that ties do not excite each other.
        excitation = jnp.where(first, origin, state[0])
        tied = jnp.where(first, 0, state[1])
        excitation = excitation + tied * (wait > 0)
        tied = tied * (wait == 0)
        integral, log_survival = _survive(excitation, decay, wait)
        excitation *= jnp.exp(-decay * wait)
        intensity = baseline[kind - 1] + excitation[kind - 1].sum(axis=0)
        weights = jnp.exp(log_survival - log_survival.max()) * jnp.where(kind > 0, intensity, 1)
        log_prob = jnp.log(weights.mean()) + log_survival.max() - baseline.sum() * wait
        compensator = baseline * wait + integral

        chosen = particle_filters.resample(resample_key, weights)
        shape = jnp.repeat(params["jump_shape"][:, kind - 1, None], num_particles, axis=1)
        scale = (links / params["jump_rate"]) * (jnp.arange(len(links)) == kind - 1)
        jumps = gamma(jump_key, shape)[:, None] * scale[..., None]
        return (excitation[..., chosen], tied[..., chosen] + jumps), (log_prob, compensator)

    keys = jax.random.split(key, len(steps.wait))
    found: tuple[Array, Array]
    start = origin, jnp.zeros_like(origin)
    (excitation, tied), found = lax.scan(step, start, (keys, steps, baselines))
    return jnp.moveaxis(excitation + tied, 2, 0), found


def run_filters(
    baseline: Baseline,
    links: Mask,
    sequences: Sequences,
    params: Params,
    keys: PRNGKeyArray,
    num_particles: int,
) -> Filtered:
    """Run a filter for each key."""

    def run(key: PRNGKeyArray, *padded: Any) -> Any:
        return _filter(num_particles, key, params, links, *padded)

    return particle_filters.run_filters(run, keys, *baseline._filter_steps(params, sequences)[:2])
