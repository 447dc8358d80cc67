"""What particle filters share: the steps through the data, resampling, and the runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.events import Sequences
from hawkes_ppl.numerics.padding import bucket, pad


class Steps(NamedTuple):
    """Each sequence's history, the start of its window, its events, and the window's end."""

    wait: Float[Any, " steps"]
    kind: Int[Any, " steps"]  # the type plus 1; 0 at a border
    first: Bool[Any, " steps"]
    scored: Bool[Any, " steps"]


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
    run: Callable[..., tuple[Array, Array]], keys: PRNGKeyArray, steps: Steps, *more: np.ndarray
) -> tuple[Float[np.ndarray, " runs"], Float[np.ndarray, "runs events"]]:
    """Each run's log-likelihood, and each event's compensator since its sequence began.

    `run` takes a key and the padded arrays, and gives each step's log-chance and compensators.
    """
    size = len(steps.wait)
    padded = jax.tree.map(lambda column: pad(column, bucket(size, 16)), (steps, *more))
    runs = [run(key, *padded) for key in keys]
    chances, spent = (np.stack(part)[:, :size] for part in zip(*runs, strict=True))
    running = np.cumsum(spent, axis=1)
    running -= (running - spent)[:, np.flatnonzero(steps.first)][:, np.cumsum(steps.first) - 1]
    events = np.flatnonzero(steps.kind)
    return chances[:, steps.scored].sum(axis=1), running[:, events, steps.kind[events] - 1]
