"""What particle filters share: the steps through the data, resampling, and the runs."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.estimate import NUM_PARTICLES
from hawkes_ppl.models.parameters import Params, num_draws, select
from hawkes_ppl.numerics.padding import bucket, pad
from hawkes_ppl.numerics.precision import as_key

_MOST_FILTERS = 50


class Steps(NamedTuple):
    """Each sequence's history, the start of its window, its events, and the window's end."""

    wait: Float[Any, " steps"]
    kind: Int[Any, " steps"]  # the type plus 1; 0 at a border
    first: Bool[Any, " steps"]
    scored: Bool[Any, " steps"]


class Filtered(NamedTuple):
    """What independent runs of a filter found. Events include those of a history."""

    log_likelihood: Float[np.ndarray, " runs"]
    compensator: Float[np.ndarray, "runs events"]  # since the event's sequence began
    by_sequence: Float[np.ndarray, "runs sequences"]  # the log-likelihood of each
    by_event: Float[np.ndarray, "runs events"]  # that of its sequence, up to and with the event
    particles: list[Any]  # each run's, at the very end


def steps_of(
    sequences: Sequences, cuts: list[np.ndarray] | None = None
) -> tuple[Steps, list[np.ndarray]]:
    """The steps, with further borders at each sequence's `cuts`; and the middle of each wait."""
    parts, middles = [], []
    for index, (events, whole) in enumerate(zip(sequences, sequences.wholes, strict=True)):
        places = [len(whole) - len(events), len(whole)]
        times = np.insert(whole.times, places, [events.start, events.end])
        kind, scored = np.insert(whole.types + 1, places, 0), np.arange(len(times)) > places[0]
        more = np.unique([] if cuts is None else cuts[index])
        at = np.searchsorted(times, more)
        times, kind, scored = (
            np.insert(x, at, new) for x, new in ((times, more), (kind, 0), (scored, scored[at]))
        )
        waits = np.diff(times, prepend=whole.start)
        parts.append((waits, kind, np.arange(len(times)) == 0, scored))
        middles.append(times - waits / 2)
    return Steps(*(np.concatenate(column) for column in zip(*parts, strict=True))), middles


def resample(key: PRNGKeyArray, weights: Float[Array, " particles"]) -> Int[Array, " particles"]:
    """Systematic resampling, in linear time."""
    running = jnp.cumsum(weights + jnp.finfo(weights.dtype).tiny)
    ends = jnp.ceil(len(weights) * running / running[-1] - jax.random.uniform(key))
    starts = jnp.zeros(len(weights), jnp.int32).at[ends[:-1].astype(jnp.int32)].add(1, mode="drop")
    return jnp.cumsum(starts)


def run_filters(
    run: Callable[..., Any], keys: PRNGKeyArray, steps: Steps, *more: np.ndarray
) -> Filtered:
    """`run` takes a key and the padded arrays. It gives the last particles, and each step's
    log-chance and compensators."""
    size, firsts = len(steps.wait), np.flatnonzero(steps.first)
    padded = jax.tree.map(lambda column: pad(column, bucket(size, 16)), (steps, *more))
    particles, runs = zip(*(run(key, *padded) for key in keys), strict=True)
    chances, spent = (np.stack(part)[:, :size] for part in zip(*runs, strict=True))
    chances = np.where(steps.scored, chances, 0)
    spent, logs = (
        np.concatenate([np.cumsum(own, axis=1) for own in np.split(x, firsts[1:], axis=1)], axis=1)
        for x in (spent, chances)
    )
    events, totals = np.flatnonzero(steps.kind), np.add.reduceat(chances, firsts, axis=1)
    compensator = spent[:, events, steps.kind[events] - 1]
    return Filtered(totals.sum(axis=1), compensator, totals, logs[:, events], list(particles))


def with_final_particles(
    draws: Params, rng: np.random.Generator, run: Callable[[Params, PRNGKeyArray, int], Any]
) -> tuple[Params, Any]:
    """Draws of the parameters, each with a particle of what an unobserved past has left behind.

    `run` filters the past under one draw, and gives arrays with the particles first. A filter is
    dear, so only some of the draws are used, each for several paths.
    """
    count = num_draws(draws)
    groups, found = np.array_split(np.arange(count), min(count, _MOST_FILTERS)), []
    for group in groups:
        particles = run(
            select(draws, (group[0], ...)), as_key(int(rng.integers(2**63))), NUM_PARTICLES
        )
        chosen = rng.integers(NUM_PARTICLES, size=len(group))
        found.append(jax.tree.map(itemgetter(chosen), particles))
    used = np.concatenate([np.full(len(group), group[0]) for group in groups])
    return select(draws, used), jax.tree.map(lambda *parts: np.concatenate(parts), *found)
