"""A bootstrap particle filter over the missing events, for scores and residuals.

A particle is the decayed sums of its own missing events; those of the observed ones are common to
all. Between two observed events or borders of gaps, each particle draws missing events by thinning.
Its weight is the probability of no observed event in the interval, times the intensity of the
event that ends it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.errors import TooManyEventsError
from hawkes_ppl.events import Sequences
from hawkes_ppl.models import particle_filters
from hawkes_ppl.models.linear.baselines.base import Baseline
from hawkes_ppl.models.linear.observation.complete_data.buffer import MOST_EVENTS
from hawkes_ppl.models.linear.simulate.history import InitialExcitation
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.particle_filters import Steps
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.decayed_sums import contract

# The jumps and the decays of exponential terms that add up to the excitation.
Exponentials = tuple[Float[Array, "terms target source"], Float[Array, "terms #target #source"]]
CommonSums = Float[Array, "terms #target source"]  # of the observed events
Sums = Float[Array, "terms #target gapped particles"]  # of each particle's missing events

_MOST_DRAWS = 4 * MOST_EVENTS  # candidates between two observed events


class Particles(NamedTuple):
    """The decayed sums at the end of a run."""

    common: CommonSums
    missing: Sums


class _Terms(NamedTuple):
    """The exponential terms, and their columns for the types that have gaps."""

    jump: Float[Array, "terms target source"]
    decay: Float[Array, "terms #target #source"]
    gapped: Int[Array, " gapped"]
    gapped_jump: Float[Array, "terms target gapped"]
    gapped_decay: Float[Array, "terms #target #gapped"]


class _Thinning(NamedTuple):
    """Each particle's progress through one interval."""

    num_draws: Int[Array, ""]
    clock: Float[Array, " particles"]
    bound: Float[Array, " particles"]  # on the total intensity in the gaps, until the next event
    sums: Sums
    arrivals: Float[Array, "gapped particles"]  # the missing events so far


class _FilterState(NamedTuple):
    """The filter just after an observed event or a border."""

    common: CommonSums
    tied: Float[Array, " source"]  # events at this very time, which must not excite each other
    sums: Sums
    exploded: Bool[Array, ""]


class _Scores(NamedTuple):
    """What each step adds to the log-likelihood, and to each type's compensator."""

    log_probability: Float[Array, "*steps"]
    compensator: Float[Array, "*steps target"]


def _excitation(
    jump: Float[Array, "terms target gapped"], sums: Sums
) -> Float[Array, "target particles"]:
    if sums.shape[1] == 1:
        return contract("jts,jsp->tp", jump, sums[:, 0])
    return jnp.sum(jump[..., None] * sums, axis=(0, 2))


def _of_targets(values: Array, targets: Int[Array, " some"]) -> Array:
    """Select some targets of an array [terms, #target, ...]."""
    return values if values.shape[1] == 1 else values[:, targets]


def _propagate(
    key: PRNGKeyArray,
    terms: _Terms,
    common: CommonSums,
    sums: Sums,
    wait: Float[Array, ""],
    in_gap: Bool[Array, " gapped"],
    baseline: Float[Array, " target"],
) -> _Thinning:
    """Draw each particle's missing events in an interval, by thinning (Ogata, 1981)."""
    gapped = terms.gapped
    num_particles = sums.shape[-1]
    inherited = terms.jump[:, gapped] * _of_targets(common, gapped)
    if terms.decay.shape[2] == 1:
        inherited = inherited.sum(axis=2, keepdims=True)
    among_gapped = terms.gapped_jump[:, gapped]
    rise_of_bound = contract("jts,t->s", among_gapped, in_gap.astype(inherited.dtype))

    def intensities(
        sums: Sums, clock: Float[Array, " particles"]
    ) -> Float[Array, "gapped particles"]:
        decayed = jnp.exp(-_of_targets(terms.decay, gapped)[..., None] * clock)
        total = baseline[gapped, None] + jnp.sum(inherited[..., None] * decayed, (0, 2))
        total += _excitation(terms.gapped_jump[:, gapped], _of_targets(sums, gapped))
        return total * in_gap[:, None]

    def draw_candidate(state: _Thinning) -> _Thinning:
        wait_uniform, type_uniform = jax.random.uniform(
            jax.random.fold_in(key, state.num_draws), (2, num_particles)
        )
        clock = jnp.fmin(state.clock - jnp.log(1 - wait_uniform) / state.bound, wait)
        clock = jnp.where(state.bound > 0, clock, wait)
        sums = state.sums * jnp.exp(-terms.gapped_decay[..., None] * (clock - state.clock))
        cumulative = jnp.cumsum(intensities(sums, clock), axis=0)
        chosen = jnp.sum(cumulative <= type_uniform * state.bound, axis=0)  # past the last: none
        arrives = (jnp.arange(len(gapped))[:, None] == chosen) & (clock < wait)
        return _Thinning(
            num_draws=state.num_draws + 1,
            clock=clock,
            bound=cumulative[-1] + rise_of_bound @ arrives,
            sums=sums + arrives,
            arrivals=state.arrivals + arrives,
        )

    def goes_on(state: _Thinning) -> Bool[Array, ""]:
        return (state.clock.min() < wait) & (state.num_draws < _MOST_DRAWS)

    clock = jnp.zeros(num_particles)
    bound = intensities(sums, clock).sum(0)
    start = _Thinning(jnp.int32(0), clock, bound, sums, jnp.zeros(sums.shape[2:]))
    return lax.while_loop(goes_on, draw_candidate, start)


def _compensators(integral: Float[Array, "target particles"]) -> Float[Array, " target"]:
    """Split −log of the particles' mean survival among the types, by their chance to end it."""
    total = integral.sum(axis=0)
    shares = integral @ jnp.where(total > 0, -jnp.expm1(-total) / total, 0)
    shares /= jnp.maximum(shares.sum(), jnp.finfo(shares.dtype).tiny)
    return shares * (total.min() - jnp.log(jnp.exp(total.min() - total).mean()))


@persistent_jit(static_argnums=0)
def _filter(
    num_particles: int,
    key: PRNGKeyArray,
    exponentials: Exponentials,
    gapped: Int[Array, " gapped"],
    steps: Steps,
    in_gaps: Bool[Array, "steps gapped"],
    baselines: Float[Array, "steps target"],
) -> tuple[Particles, _Scores]:
    jump, decay = exponentials
    gapped_decay = decay if decay.shape[2] == 1 else decay[..., gapped]
    terms = _Terms(jump, decay, gapped, jump[..., gapped], gapped_decay)
    num_types = baselines.shape[1]

    def advance(
        state: _FilterState, inputs: tuple[PRNGKeyArray, Steps, Array, Array]
    ) -> tuple[_FilterState, _Scores]:
        key, step, in_gap, baseline = inputs
        wait = step.wait
        thin_key, resample_key = jax.random.split(key)
        common = jnp.where(step.first, 0, state.common)
        tied = jnp.where(step.first, 0, state.tied)
        sums_before = jnp.where(step.first, 0, state.sums)
        common = common + tied * (wait > 0)
        tied = tied * (wait == 0)

        length = wait * ~state.exploded
        thinned = _propagate(thin_key, terms, common, sums_before, length, in_gap, baseline)
        exploded = (thinned.num_draws >= _MOST_DRAWS) | state.exploded

        common_integral = baseline * wait
        common_integral -= jnp.sum(jump / decay * common * jnp.expm1(-decay * wait), (0, 2))
        # What has decayed of a sum is its integral times the decay.
        decayed = jnp.maximum(sums_before + thinned.arrivals - thinned.sums, 0)
        integral = common_integral[:, None] + _excitation(terms.gapped_jump / gapped_decay, decayed)
        is_watched = ~jnp.zeros(num_types, bool).at[gapped].set(in_gap)
        integral *= is_watched[:, None]

        common = common * jnp.exp(-decay * wait)
        target = step.kind[None] - 1
        intensity = baseline[target] + jnp.sum(jump[:, target] * _of_targets(common, target))
        intensity += _excitation(terms.gapped_jump[:, target], _of_targets(thinned.sums, target))[0]
        total = integral.sum(axis=0)
        weights = jnp.exp(total.min() - total) * jnp.where(step.kind > 0, intensity, 1)
        log_probability = jnp.where(exploded, jnp.nan, jnp.log(weights.mean()) - total.min())

        following = _FilterState(
            common=common,
            tied=tied + (jnp.arange(num_types) == step.kind - 1),
            sums=thinned.sums[..., particle_filters.resample(resample_key, weights)],
            exploded=exploded,
        )
        return following, _Scores(log_probability, _compensators(integral))

    start = _FilterState(
        common=jnp.zeros((*decay.shape[:2], num_types)),
        tied=jnp.zeros(num_types),
        sums=jnp.zeros((*decay.shape[:2], len(gapped), num_particles)),
        exploded=jnp.array(False),
    )
    keys = jax.random.split(key, len(steps.wait))
    end, scores = lax.scan(advance, start, (keys, steps, in_gaps, baselines))
    return Particles(end.common + end.tied, end.sums), scores


def _gapped_types(sequences: Sequences) -> Int[np.ndarray, " gapped"]:
    return np.unique(np.concatenate([whole._gaps.type for whole in sequences.wholes]))


def run_filters(
    exponentials: Exponentials,
    baseline: Baseline,
    params: Params,
    sequences: Sequences,
    keys: PRNGKeyArray,
    num_particles: int,
) -> particle_filters.Filtered:
    """Run a filter for each key. An event's compensator counts only its type's observed time."""
    gaps_by_sequence = [whole._gaps for whole in sequences.wholes]
    gapped = _gapped_types(sequences)
    cuts = [np.append(gaps.low, gaps.high) for gaps in gaps_by_sequence]
    steps, rates, midpoints = baseline._filter_steps(params, sequences, cuts)
    in_gaps = np.vstack(
        [
            gaps.cover(gapped, times[:, None])
            for gaps, times in zip(gaps_by_sequence, midpoints, strict=True)
        ]
    )

    def run(
        key: PRNGKeyArray, steps: Steps, in_gaps: np.ndarray, rates: np.ndarray
    ) -> tuple[Particles, _Scores]:
        particles, scores = _filter(num_particles, key, exponentials, gapped, steps, in_gaps, rates)
        if np.isnan(scores.log_probability).any():
            raise TooManyEventsError(
                f"The missing events explode: more than {MOST_EVENTS:,} come between two observed "
                "ones. Lower the branching ratios among the types that are unobserved together."
            )
        return particles, scores

    return particle_filters.run_filters(run, keys, steps, in_gaps, rates)


def final_excitations(
    exponentials: Exponentials, past: Sequences, particles: Particles
) -> InitialExcitation:
    """Return each particle's excitations at the end of the history, and their decays."""
    particles = jax.device_get(particles)
    sums = np.repeat(particles.common[..., None], particles.missing.shape[-1], axis=-1)
    sums[:, :, _gapped_types(past)] += particles.missing
    jump, decay = (np.asarray(part)[..., None] for part in exponentials)
    excitation = jump * sums
    if decay.shape[2] == 1:  # sources that decay alike need not be told apart
        excitation = excitation.sum(axis=2, keepdims=True)

    def by_particle(
        values: Float[np.ndarray, "terms target source particles"],
    ) -> Float[np.ndarray, "particles target kinds"]:
        values = values.transpose(3, 1, 0, 2)
        return values.reshape(*values.shape[:2], -1)

    excitation, decay = np.broadcast_arrays(excitation, decay)
    return InitialExcitation(by_particle(excitation), by_particle(decay))
