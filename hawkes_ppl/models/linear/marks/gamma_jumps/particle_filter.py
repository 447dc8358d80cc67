"""A bootstrap particle filter over latent jumps, for scores and residuals.

A particle is the matrix of excitations. Each step weights it by the probability of no event in the
interval times the intensity of the event that ends it, resamples, and draws that event's jumps
from their prior. Under a mixture of exponentials each source has a column for each term. With a
latency the jumps are drawn when they begin to act, since no earlier event depends on them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models import particle_filters
from hawkes_ppl.models.linear.baselines.base import Baseline
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.link_priors import Mask
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.linear.simulate.history import InitialExcitation
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.particle_filters import Filtered, Steps, with_final_particles
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.variates.gamma import gamma

_PIECES = 8  # of an interval, on each of which the compensator is split among the types

Excitation = Float[Array, "target column particles"]


class _Particles(NamedTuple):
    """The particles just after an event."""

    excitation: Excitation
    tied: Excitation  # the jumps at this very time, which must not excite events that tie with it


class Terms(NamedTuple):
    """The exponentials that make up a jump of 1. Column k belongs to the source k % types."""

    share: Float[np.ndarray, "target column"]
    decay: Float[np.ndarray, "target column"]

    @classmethod
    def of(cls, kernel: Kernel, params: Params, horizon: float) -> "Terms":
        """Return the terms of a kernel that has a recursion, for lags up to `horizon`."""
        kernel_params = kernel._scalars(params)
        children = 1 / kernel._height(kernel_params, np)
        unit_jumps = LinearProcess(kernel, np.zeros(len(children)), children, kernel_params)
        share, decay = jax.device_get(unit_jumps.as_exponentials(np.float64(horizon)))
        return cls(np.hstack(share), np.hstack(decay))


class _Scores(NamedTuple):
    """What each step adds to the log-likelihood, and to each type's compensator."""

    log_probability: Float[Array, "*steps"]
    compensator: Float[Array, "*steps target"]


def _survive(
    excitation: Excitation, decay: Float[Array, "target column 1"], wait: Float[Array, ""]
) -> tuple[Float[Array, " target"], Float[Array, " particles"]]:
    """Return the excitation's compensator over an interval, and each particle's log-survival.

    The absence of events shifts the weight toward particles with less excitation. The total
    compensator is exactly −log of the mean survival. It is split by each type's probability of the
    first event, on pieces so short that the types' proportions hardly change within one.
    """
    pieces = _PIECES if len(excitation) > 1 else 1
    knots = jnp.expm1(jnp.log1p(decay.max() * wait) * jnp.linspace(0, 1, pieces + 1)) / decay.max()
    left = jnp.exp(-decay * knots)  # [target, column, knot]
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
    terms: Terms,
    steps: Steps,
    baselines: Float[Array, "steps target"],
    onsets: Int[Array, " steps"],
) -> tuple[Float[Array, "particles target column"], _Scores]:
    decay = jnp.asarray(terms.decay)[..., None]
    source = np.arange(decay.shape[1]) % len(links)
    initial = params["initial_excitation"][:, source] * terms.share
    origin = jnp.repeat(initial[..., None], num_particles, axis=2)
    unit_scale = (links / params["jump_rate"])[:, source] * terms.share

    def advance(
        particles: _Particles,
        inputs: tuple[PRNGKeyArray, Steps, Float[Array, " target"], Int[Array, ""]],
    ) -> tuple[_Particles, _Scores]:
        key, step, baseline, onset = inputs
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
        shape = jnp.repeat(params["jump_shape"][:, onset - 1, None], num_particles, axis=1)
        scale = unit_scale * (source == onset - 1)
        jumps = gamma(jump_key, shape)[:, None] * scale[..., None]
        return _Particles(excitation[..., chosen], tied[..., chosen] + jumps), scores

    keys = jax.random.split(key, len(steps.wait))
    start = _Particles(origin, jnp.zeros_like(origin))
    end, scores = lax.scan(advance, start, (keys, steps, baselines, onsets))
    return jnp.moveaxis(end.excitation + end.tied, 2, 0), scores


class JumpFilter(NamedTuple):
    """The filter of one model."""

    baseline: Baseline
    kernel: Kernel
    links: Mask
    latency: float

    def _steps(
        self, params: Params, sequences: Sequences
    ) -> tuple[Steps, Float[np.ndarray, "steps target"], Int[np.ndarray, " steps"]]:
        """Return the steps, their baselines, and the type plus 1 whose jumps follow each, or 0."""
        if not self.latency:
            steps, rates, _ = self.baseline._filter_steps(params, sequences)
            return steps, rates, steps.kind
        times = []
        types = []
        for whole in sequences.wholes:
            has_begun = whole.times + self.latency < whole.end
            times.append(whole.times[has_begun] + self.latency)
            types.append(whole.types[has_begun])
        steps, rates, middles = self.baseline._filter_steps(params, sequences, times)
        # Each event gets a step of no length, after the one that ends at its onset.
        firsts = np.flatnonzero(steps.first)
        by_sequence = zip(firsts, middles, times, strict=True)
        places = np.concatenate(
            [first + np.searchsorted(middle, onset) for first, middle, onset in by_sequence]
        )
        onsets = np.insert(np.zeros_like(steps.kind), places, np.concatenate(types) + 1)
        with_onsets = Steps(
            wait=np.insert(steps.wait, places, 0.0),
            kind=np.insert(steps.kind, places, 0),
            first=np.insert(steps.first, places, False),
            scored=np.insert(steps.scored, places, False),
        )
        return with_onsets, np.insert(rates, places, 0.0, axis=0), onsets

    def run(
        self,
        sequences: Sequences,
        params: Params,
        keys: PRNGKeyArray,
        num_particles: int,
        baseline_factors: Float[np.ndarray, "sequence target"] | None = None,
        terms: Terms | None = None,
    ) -> Filtered:
        """Run a filter for each key. By default the terms serve the longest sequence."""
        if terms is None:
            terms = Terms.of(self.kernel, params, np.max(sequences.ends - sequences.origins))
        steps, rates, onsets = self._steps(params, sequences)
        if baseline_factors is not None:
            rates = rates * baseline_factors[np.cumsum(steps.first) - 1]

        def run(key: PRNGKeyArray, *padded: Steps | np.ndarray) -> tuple[Array, _Scores]:
            return _filter(num_particles, key, params, self.links, terms, *padded)

        return particle_filters.run_filters(run, keys, steps, rates, onsets)

    def after_history(
        self, draws: Params, window: Events, rng: np.random.Generator
    ) -> tuple[Params, InitialExcitation]:
        """Return draws of the parameters, each with an excitation that the history may leave.

        Events that are still within their latency have jumps from the prior, which start later.
        """
        assert window.history is not None
        history = Sequences(window.history)
        delays = history.times + self.latency - window.start
        is_pending = (delays >= 0) & (self.latency > 0)
        pending_types = history.types[is_pending]
        num_types = len(self.links)

        def final_particles(
            params: Params, key: PRNGKeyArray, count: int
        ) -> tuple[Float[np.ndarray, "particles target kinds"], ...]:
            terms = Terms.of(self.kernel, params, window.end - history.origins[0])
            (filtered,) = self.run(history, params, key[None], count, terms=terms).particles
            # The columns of the first terms of all pending events, then of their second, and so on.
            columns = np.add.outer(np.arange(0, terms.decay.shape[1], num_types), pending_types)
            shape = params["jump_shape"][:, pending_types]
            scale = (self.links / params["jump_rate"])[:, pending_types]
            jumps = rng.gamma(shape, scale, (count, *shape.shape))
            pending = np.tile(jumps, len(columns)) * terms.share[:, columns.ravel()]
            excitation = np.concatenate([filtered, pending], axis=2)
            decay = np.hstack([terms.decay, terms.decay[:, columns.ravel()]])
            return excitation, np.broadcast_to(decay, excitation.shape)

        draws, (excitation, decay) = with_final_particles(draws, rng, final_particles)
        num_terms = decay.shape[2] // (num_types + len(pending_types))
        delay = np.append(np.zeros(num_terms * num_types), np.tile(delays[is_pending], num_terms))
        return draws, InitialExcitation(excitation, decay, delay)
