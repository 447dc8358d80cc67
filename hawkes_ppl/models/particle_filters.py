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
from hawkes_ppl.progress import progress_bar

_MOST_FILTERS = 50


class Steps(NamedTuple):
    """Each sequence's history, the start of its window, its events, and the window's end."""

    wait: Float[Any, " steps"]
    kind: Int[Any, " steps"]  # the type plus 1; 0 at a boundary
    first: Bool[Any, " steps"]
    scored: Bool[Any, " steps"]


class Filtered(NamedTuple):
    """The results of independent runs of a filter.

    Events include those of a history. A count has one entry, which is that of its last event.
    """

    log_likelihood: Float[np.ndarray, " runs"]
    compensator: Float[np.ndarray, "runs events"]  # since the event's sequence began
    by_sequence: Float[np.ndarray, "runs sequences"]  # the log-likelihood of each
    by_event: Float[np.ndarray, "runs events"]  # that of its sequence, up to and with the event
    particles: list[Any]  # each run's, at the very end


def steps_of(
    sequences: Sequences, cuts: list[np.ndarray] | None = None
) -> tuple[Steps, list[np.ndarray]]:
    """Return the steps, split further at each sequence's `cuts`, and the midpoint of each step."""
    parts = []
    midpoints = []
    for index, (events, whole) in enumerate(zip(sequences, sequences.wholes, strict=True)):
        positions = [len(whole) - len(events), len(whole)]
        times = np.insert(whole.times, positions, [events.start, events.end])
        kind = np.insert(whole.types + 1, positions, 0)
        scored = np.arange(len(times)) > positions[0]
        more = np.unique([] if cuts is None else cuts[index])
        at = np.searchsorted(times, more)
        times = np.insert(times, at, more)
        kind = np.insert(kind, at, 0)
        scored = np.insert(scored, at, scored[at])
        waits = np.diff(times, prepend=whole.start)
        parts.append(Steps(waits, kind, first=np.arange(len(times)) == 0, scored=scored))
        midpoints.append(times - waits / 2)
    return Steps(*(np.concatenate(column) for column in zip(*parts, strict=True))), midpoints


def resample(key: PRNGKeyArray, weights: Float[Array, " particles"]) -> Int[Array, " particles"]:
    """Draw the particles' ancestors by systematic resampling, in linear time."""
    running = jnp.cumsum(weights + jnp.finfo(weights.dtype).tiny)
    ends = jnp.ceil(len(weights) * running / running[-1] - jax.random.uniform(key))
    starts = jnp.zeros(len(weights), jnp.int32).at[ends[:-1].astype(jnp.int32)].add(1, mode="drop")
    return jnp.cumsum(starts)


def run_filters(
    run: Callable[..., Any], keys: PRNGKeyArray, steps: Steps, *more: np.ndarray
) -> Filtered:
    """Run a filter for each key, and add up its steps by sequence.

    `run` takes a key and the padded arrays. It returns the last particles, and each step's
    log-probability and compensators.
    """
    size = len(steps.wait)
    firsts = np.flatnonzero(steps.first)
    padded = jax.tree.map(lambda column: pad(column, bucket(size, 16)), (steps, *more))
    particles, runs = zip(*(run(key, *padded) for key in keys), strict=True)
    log_probs, integrals = (np.stack(part)[:, :size] for part in zip(*runs, strict=True))
    log_probs = np.where(steps.scored, log_probs, 0)

    def running_sums(values: np.ndarray) -> np.ndarray:
        by_sequence = np.split(values, firsts[1:], axis=1)
        return np.concatenate([np.cumsum(part, axis=1) for part in by_sequence], axis=1)

    integrals = running_sums(integrals)
    logs = running_sums(log_probs)
    events = np.flatnonzero(steps.kind)
    totals = np.add.reduceat(log_probs, firsts, axis=1)
    compensator = integrals[:, events, steps.kind[events] - 1]
    return Filtered(totals.sum(axis=1), compensator, totals, logs[:, events], list(particles))


def with_final_particles(
    draws: Params, rng: np.random.Generator, run: Callable[[Params, PRNGKeyArray, int], Any]
) -> tuple[Params, Any]:
    """Return draws of the parameters, each with a filtered particle at the end of the history.

    `run` filters the history under one draw, and returns arrays with the particles first. A filter
    is costly, so only some of the draws are used, each for several paths.
    """
    count = num_draws(draws)
    groups = np.array_split(np.arange(count), min(count, _MOST_FILTERS))
    final_particles = []
    with progress_bar(len(groups), "filtering the history", None, passing=True) as bar:
        for group in groups:
            key = as_key(int(rng.integers(2**63)))
            particles = run(select(draws, (group[0], ...)), key, NUM_PARTICLES)
            chosen = rng.integers(NUM_PARTICLES, size=len(group))
            final_particles.append(jax.tree.map(itemgetter(chosen), particles))
            bar.update()
    used = np.concatenate([np.full(len(group), group[0]) for group in groups])
    return select(draws, used), jax.tree.map(lambda *parts: np.concatenate(parts), *final_particles)
