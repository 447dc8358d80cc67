"""A bootstrap particle filter over the missing events, for scores and residuals.

A particle is the decayed sums of its own missing events; those of the observed ones are common to
all. Between two observed events or borders of gaps, each particle draws missing events by thinning.
Its weight is the probability of no observed event in the interval, times the intensity of the
event that ends it.
"""

from typing import Any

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
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.decayed_sums import contract

Sums = Float[Array, "terms #target gapped particles"]

_MOST_DRAWS = 4 * MOST_EVENTS  # candidates between two observed events


def _excitation(
    jump: Float[Array, "terms target source"], sums: Array
) -> Float[Array, "target particles"]:
    if sums.shape[1] == 1:
        return contract("jts,jsp->tp", jump, sums[:, 0])
    return jnp.sum(jump[..., None] * sums, axis=(0, 2))


def _rows(values: Array, index: Any) -> Array:
    """Select some targets of an array [terms, #target, ...]."""
    return values if values.shape[1] == 1 else values[:, index]


@persistent_jit(static_argnums=0)
def _filter(
    num_particles: int,
    key: PRNGKeyArray,
    exponentials: tuple[Float[Array, "terms target source"], Array],
    gapped: Int[Array, " gapped"],
    steps: particle_filters.Steps,
    unseen: Bool[Array, "steps gapped"],
    baselines: Float[Array, "steps target"],
) -> tuple[tuple[Array, Sums], tuple[Float[Array, " steps"], Float[Array, "steps target"]]]:
    jump, decay = exponentials
    own_jump = jump[..., gapped]
    size = baselines.shape[1]
    own_decay = decay if decay.shape[2] == 1 else decay[..., gapped]

    def propagate(
        key: PRNGKeyArray, common: Array, sums: Sums, wait: Array, in_gap: Array, baseline: Array
    ) -> Any:
        """Return the sums after the interval, its events by type, and whether they explode."""
        inherited = jump[:, gapped] * _rows(common, gapped)
        inherited = inherited.sum(axis=2, keepdims=True) if decay.shape[2] == 1 else inherited
        added = contract("jts,t->s", own_jump[:, gapped], in_gap.astype(inherited.dtype))

        def rates(sums: Sums, clock: Array) -> Float[Array, "gapped particles"]:
            left = inherited[..., None] * jnp.exp(-_rows(decay, gapped)[..., None] * clock)
            left = jnp.sum(left, (0, 2))
            total = baseline[gapped, None] + left
            total += _excitation(own_jump[:, gapped], _rows(sums, gapped))
            return total * in_gap[:, None]

        def thin(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, clock, bound, sums, arrivals = state
            uniforms = jax.random.uniform(jax.random.fold_in(key, count), (2, num_particles))
            later = jnp.fmin(clock - jnp.log(1 - uniforms[0]) / bound, wait)
            later = jnp.where(bound > 0, later, wait)
            sums = sums * jnp.exp(-own_decay[..., None] * (later - clock))
            running = jnp.cumsum(rates(sums, later), axis=0)
            kind = jnp.sum(running <= uniforms[1] * bound, axis=0)
            new = (jnp.arange(len(gapped))[:, None] == kind) & (later < wait)
            return count + 1, later, running[-1] + added @ new, sums + new, arrivals + new

        clock = jnp.zeros(num_particles)
        count = jnp.int32(0)
        state: Any = (count, clock, rates(sums, clock).sum(0), sums, jnp.zeros(sums.shape[2:]))
        state = lax.while_loop(lambda s: (s[1].min() < wait) & (s[0] < _MOST_DRAWS), thin, state)
        return state[3], state[4], state[0] >= _MOST_DRAWS

    def step(state: tuple[Array, ...], inputs: Any) -> tuple[Any, Any]:
        key, (wait, kind, first, _), in_gap, baseline = inputs
        thin_key, resample_key = jax.random.split(key)
        # Events stay in `tied` until time moves on, so that ties do not excite each other.
        common, tied, before = (jnp.where(first, 0, part) for part in state[:3])
        common = common + tied * (wait > 0)
        tied = tied * (wait == 0)
        length = wait * ~state[3]
        sums, arrivals, exploded = propagate(thin_key, common, before, length, in_gap, baseline)
        integral = baseline * wait
        integral -= jnp.sum(jump / decay * common * jnp.expm1(-decay * wait), (0, 2))
        # What has decayed of a sum is its integral times the decay.
        integral = integral[:, None]
        integral += _excitation(own_jump / own_decay, jnp.maximum(before + arrivals - sums, 0))
        integral *= ~jnp.zeros(size, bool).at[gapped].set(in_gap)[:, None]
        common = common * jnp.exp(-decay * wait)
        total = integral.sum(axis=0)
        target = kind[None] - 1
        rate = baseline[target] + jnp.sum(jump[:, target] * _rows(common, target))
        rate += _excitation(own_jump[:, target], _rows(sums, target))[0]
        weights = jnp.exp(total.min() - total) * jnp.where(kind > 0, rate, 1)
        log_prob = jnp.where(exploded | state[3], jnp.nan, jnp.log(weights.mean()) - total.min())

        # The total compensator is −log of the mean survival, split by each type's probability.
        shares = integral @ jnp.where(total > 0, -jnp.expm1(-total) / total, 0)
        shares /= jnp.maximum(shares.sum(), jnp.finfo(shares.dtype).tiny)
        compensator = shares * (total.min() - jnp.log(jnp.exp(total.min() - total).mean()))
        sums = sums[..., particle_filters.resample(resample_key, weights)]
        state = (common, tied + (jnp.arange(size) == kind - 1), sums, exploded | state[3])
        return state, (log_prob, compensator)

    shape = decay.shape[:2]
    sums = jnp.zeros((*shape, len(gapped), num_particles))
    state = (jnp.zeros((*shape, size)), jnp.zeros(size), sums, jnp.array(False))
    keys = jax.random.split(key, len(steps.wait))
    state, found = lax.scan(step, state, (keys, steps, unseen, baselines))
    return (state[0] + state[1], state[2]), found


def _gapped(sequences: Sequences) -> Int[np.ndarray, " gapped"]:
    return np.unique(np.concatenate([whole._gaps.type for whole in sequences.wholes]))


def run_filters(
    exponentials: tuple[Array, Array],
    baseline: Baseline,
    params: Params,
    sequences: Sequences,
    keys: PRNGKeyArray,
    num_particles: int,
) -> particle_filters.Filtered:
    """Run a filter for each key. An event's compensator counts only its type's observed time."""
    gaps = [whole._gaps for whole in sequences.wholes]
    gapped = _gapped(sequences)
    cuts = [np.append(own.low, own.high) for own in gaps]
    steps, rates, midpoints = baseline._filter_steps(params, sequences, cuts)
    pairs = zip(gaps, midpoints, strict=True)
    unseen = np.vstack([own.cover(gapped, at[:, None]) for own, at in pairs])

    def run(key: PRNGKeyArray, *padded: Any) -> Any:
        found = _filter(num_particles, key, exponentials, gapped, *padded)
        if np.isnan(found[1][0]).any():
            raise TooManyEventsError(
                f"The missing events explode: more than {MOST_EVENTS:,} come between two observed "
                "ones. Lower the branching ratios among the types that are unobserved together."
            )
        return found

    return particle_filters.run_filters(run, keys, steps, unseen, rates)


def final_excitations(
    exponentials: tuple[Array, Array], past: Sequences, particles: Any
) -> tuple[Float[np.ndarray, "particles target kinds"], ...]:
    """Return the excitations at the end of the history, and their decays."""
    common, own = jax.device_get(particles)
    sums = np.repeat(common[..., None], own.shape[-1], axis=-1)
    sums[:, :, _gapped(past)] += own
    jump, decay = (np.asarray(part)[..., None] for part in exponentials)
    excitation = jump * sums
    if decay.shape[2] == 1:  # sources that decay alike need not be told apart
        excitation = excitation.sum(axis=2, keepdims=True)
    parts = (x.transpose(3, 1, 0, 2) for x in np.broadcast_arrays(excitation, decay))
    return tuple(x.reshape(*x.shape[:2], -1) for x in parts)
