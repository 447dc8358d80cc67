"""A bootstrap particle filter over the missing events, for scores and residuals.

A particle is the decayed sums of its own missing events; those of the observed ones are common to
all. Between two observed events or borders of gaps, each particle draws missing events by thinning.
It is then weighted by the chance of silence in the observed types, and of the event that ends it.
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
from hawkes_ppl.models.linear.latent.buffer import MOST_EVENTS
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.decayed_sums import contract

Sums = Float[Array, "terms #target gapped particles"]

_MOST_TURNS = 4 * MOST_EVENTS  # candidates between two observed events


def _spread(
    jump: Float[Array, "terms target source"], sums: Array
) -> Float[Array, "target particles"]:
    if sums.shape[1] == 1:
        return contract("jts,jsp->tp", jump, sums[:, 0])
    return jnp.sum(jump[..., None] * sums, axis=(0, 2))


def _rows(values: Array, index: Any) -> Array:
    """Some targets of an array [terms, #target, ...]."""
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
    own_jump, size = jump[..., gapped], baselines.shape[1]
    own_decay = decay if decay.shape[2] == 1 else decay[..., gapped]

    def propagate(
        key: PRNGKeyArray, common: Array, sums: Sums, wait: Array, open_: Array, baseline: Array
    ) -> Any:
        """The sums after the wait, and the number of events of each type that came in it."""
        push = jump[:, gapped] * _rows(common, gapped)
        push = push.sum(axis=2, keepdims=True) if decay.shape[2] == 1 else push
        added = contract("jts,t->s", own_jump[:, gapped], open_.astype(push.dtype))

        def rates(sums: Sums, clock: Array) -> Float[Array, "gapped particles"]:
            left = jnp.sum(
                push[..., None] * jnp.exp(-_rows(decay, gapped)[..., None] * clock), (0, 2)
            )
            total = (
                baseline[gapped, None] + left + _spread(own_jump[:, gapped], _rows(sums, gapped))
            )
            return total * open_[:, None]

        def thin(state: tuple[Array, ...]) -> tuple[Array, ...]:
            turn, clock, bound, sums, born = state
            uniforms = jax.random.uniform(jax.random.fold_in(key, turn), (2, num_particles))
            later = jnp.fmin(clock - jnp.log(1 - uniforms[0]) / bound, wait)
            later = jnp.where(bound > 0, later, wait)
            sums = sums * jnp.exp(-own_decay[..., None] * (later - clock))
            running = jnp.cumsum(rates(sums, later), axis=0)
            kind = jnp.sum(running <= uniforms[1] * bound, axis=0)
            new = (jnp.arange(len(gapped))[:, None] == kind) & (later < wait)
            return turn + 1, later, running[-1] + added @ new, sums + new, born + new

        clock = jnp.zeros(num_particles)
        state: Any = (
            jnp.int32(0),
            clock,
            rates(sums, clock).sum(0),
            sums,
            jnp.zeros(sums.shape[2:]),
        )
        state = lax.while_loop(lambda s: (s[1].min() < wait) & (s[0] < _MOST_TURNS), thin, state)
        return state[3], state[4], state[0] >= _MOST_TURNS

    def step(state: tuple[Array, ...], inputs: Any) -> tuple[Any, Any]:
        key, (wait, kind, first, _), open_, baseline = inputs
        grow_key, resample_key = jax.random.split(key)
        # Events wait in `tied` until time moves on, so that ties do not excite each other.
        common, tied, before = (jnp.where(first, 0, part) for part in state[:3])
        common, tied = common + tied * (wait > 0), tied * (wait == 0)
        sums, born, exploded = propagate(
            grow_key, common, before, wait * ~state[3], open_, baseline
        )
        spent = baseline * wait - jnp.sum(jump / decay * common * jnp.expm1(-decay * wait), (0, 2))
        # What has decayed of a sum is its integral times the decay.
        spent = spent[:, None] + _spread(own_jump / own_decay, jnp.maximum(before + born - sums, 0))
        spent *= ~jnp.zeros(size, bool).at[gapped].set(open_)[:, None]
        common, total, target = common * jnp.exp(-decay * wait), spent.sum(axis=0), kind[None] - 1
        rate = baseline[target] + jnp.sum(jump[:, target] * _rows(common, target))
        rate += _spread(own_jump[:, target], _rows(sums, target))[0]
        weights = jnp.exp(total.min() - total) * jnp.where(kind > 0, rate, 1)
        log_chance = jnp.where(exploded | state[3], jnp.nan, jnp.log(weights.mean()) - total.min())

        # The integral for all types is −log of the mean survival; each gets its chance of firing.
        shares = spent @ jnp.where(total > 0, -jnp.expm1(-total) / total, 0)
        shares /= jnp.maximum(shares.sum(), jnp.finfo(shares.dtype).tiny)
        compensator = shares * (total.min() - jnp.log(jnp.exp(total.min() - total).mean()))
        sums = sums[..., particle_filters.resample(resample_key, weights)]
        state = (common, tied + (jnp.arange(size) == kind - 1), sums, exploded | state[3])
        return state, (log_chance, compensator)

    lanes = decay.shape[:2]
    sums = jnp.zeros((*lanes, len(gapped), num_particles))
    state = (jnp.zeros((*lanes, size)), jnp.zeros(size), sums, jnp.array(False))
    state, found = lax.scan(
        step, state, (jax.random.split(key, len(steps.wait)), steps, unseen, baselines)
    )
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
    """A run for each key. An event's compensator counts only its type's observed time."""
    gaps, gapped = [whole._gaps for whole in sequences.wholes], _gapped(sequences)
    cuts = [np.append(own.low, own.high) for own in gaps]
    steps, rates, middles = baseline._filter_steps(params, sequences, cuts)
    unseen = np.vstack(
        [own.cover(gapped, at[:, None]) for own, at in zip(gaps, middles, strict=True)]
    )

    def run(key: PRNGKeyArray, *padded: Any) -> Any:
        found = _filter(num_particles, key, exponentials, gapped, *padded)
        if np.isnan(found[1][0]).any():
            raise TooManyEventsError(
                f"The missing events explode: more than {MOST_EVENTS:,} come between two observed "
                "ones. Lower the branching among the types that are unobserved together."
            )
        return found

    return particle_filters.run_filters(run, keys, steps, unseen, rates)


def final_excitations(
    exponentials: tuple[Array, Array], past: Sequences, particles: Any
) -> tuple[Float[np.ndarray, "particles target kinds"], ...]:
    """The excitations at the end of the past, and their decays."""
    common, own = jax.device_get(particles)
    sums = np.repeat(common[..., None], own.shape[-1], axis=-1)
    sums[:, :, _gapped(past)] += own
    jump, decay = (np.asarray(part)[..., None] for part in exponentials)
    excitation = jump * sums
    if decay.shape[2] == 1:  # sources that decay alike need not be told apart
        excitation = excitation.sum(axis=2, keepdims=True)
    parts = (x.transpose(3, 1, 0, 2) for x in np.broadcast_arrays(excitation, decay))
    return tuple(x.reshape(*x.shape[:2], -1) for x in parts)
