"""The chain driver, which every sampler runs on.

Chains advance in chunks of draws, between which the host reports progress and retunes. A draw's
key depends only on its chain and its number, so the size of the chunks changes nothing.
"""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.inference.problem import Outcome
from hawkes_ppl.inference.progress import progress_bar
from hawkes_ppl.numerics.precision import in_float64

State = Any

_CAPACITY = 128  # draws in a chunk, at most
_CHUNK_SECONDS = 0.5
_WINDOWS = (0.15, 0.4, 0.75, 1.0)  # shares of the warm-up after which a sampler retunes


class Draw(NamedTuple):
    """What is kept of one step."""

    flat: Float[Array, "*draws flat"]
    stats: dict[str, Array]
    position: Any = None  # in the sampler's own coordinates, for retuning


class Sampler(Protocol):
    """A transition kernel with its data. It is a pytree, so that data are never constants."""

    def step(
        self, key: PRNGKeyArray, state: State, adapting: Bool[Array, ""]
    ) -> tuple[State, Draw]:
        """One transition of one chain. Traced."""

    def retune(self, states: list[State], window: Draw, last: bool) -> list[State]:
        """Adapt all chains to a window of their warm-up draws. On the host."""


@jax.jit
def _chunk(
    sampler: Sampler, key: PRNGKeyArray, chain: int, state: State, span: Any, adapting: Array
) -> tuple[State, Draw]:
    first, count = span
    key = jax.random.fold_in(key, chain)
    transition = jax.jit(type(sampler).step, inline=True)  # traced once, for shapes and the loop
    shapes = jax.eval_shape(transition, sampler, key, state, adapting)[1]
    buffers = jax.tree.map(lambda x: jnp.zeros((_CAPACITY, *x.shape), x.dtype), shapes)

    def step(index: Array, carry: tuple[State, Draw]) -> tuple[State, Draw]:
        state, draw = transition(
            sampler, jax.random.fold_in(key, first + index), carry[0], adapting
        )
        return state, jax.tree.map(lambda rows, row: rows.at[index].set(row), carry[1], draw)

    return lax.fori_loop(0, count, step, (state, buffers))


def with_room(run: Callable[[State], tuple[State, Any]], state: State) -> tuple[State, Any]:
    """Run from a state. If a statistic flags an overflow, enlarge its buffers and run it again.

    The random numbers stay the same: fresh ones would favour the draws that fit.
    """

    def is_buffer(part: Any) -> bool:
        return hasattr(part, "enlarged")

    while True:
        # NumPy states have one type whether they come from the host or from a run.
        state = jax.device_get(state)
        after, found = jax.device_get(run(state))
        stats = found.stats if isinstance(found, Draw) else found
        if not any(np.any(flags) for name, flags in stats.items() if name.endswith("overflow")):
            return after, found
        state = jax.tree.map(
            lambda x: x.enlarged() if is_buffer(x) else x, state, is_leaf=is_buffer
        )


def _alike(parts: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    """Arrays from buffers that may have grown, padded with zeros along the last axis."""
    room = max(part.shape[-1] for part in parts)
    if len({part.shape[-1] for part in parts}) == 1 or parts[0].ndim < 3:
        return list(parts)
    return [np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, room - x.shape[-1])]) for x in parts]


def run_chains(
    sampler: Sampler,
    states: list[State],
    key: PRNGKeyArray,
    *,
    num_warmup: int,
    num_samples: int,
    progress: bool | None,
    positions: bool = False,
) -> Outcome:
    """Warm up and sample from each state."""
    size = 1

    @in_float64
    def advance(chain: int, first: int, count: int) -> Draw:
        span, adapting = (first, count), np.bool_(first < num_warmup)
        states[chain], draws = with_room(
            lambda state: _chunk(sampler, key, chain, state, span, adapting), states[chain]
        )
        return jax.tree.map(lambda rows: rows[:count], draws)

    def run(first: int, stop: int) -> Draw:
        nonlocal size
        chunks = []
        while first < stop:
            count, began = min(size, stop - first), time.perf_counter()
            jobs = [pool.submit(advance, chain, first, count) for chain in range(len(states))]
            chunks.append(
                jax.tree.map(lambda *rows: np.stack(_alike(rows)), *(j.result() for j in jobs))
            )
            pace = count / (time.perf_counter() - began)
            size = int(np.clip(pace * _CHUNK_SECONDS, 1, min(4 * size, _CAPACITY)))
            first += count
            bar.update(count)
        return jax.tree.map(lambda *parts: np.concatenate(_alike(parts), axis=1), *chunks)

    states = list(states)
    # JAX releases the interpreter while it computes, so threads spread the chains over the cores.
    with (
        ThreadPoolExecutor(min(len(states), os.cpu_count() or 1)) as pool,
        progress_bar(num_warmup + num_samples, "compiling", progress) as bar,
    ):
        advance(0, 0, 0)  # compile once, not in every thread
        compiled = time.perf_counter()
        bar.set_description("warm-up")
        ends = sorted({round(share * num_warmup) for share in _WINDOWS} - {0})
        for first, stop in zip([0, *ends], ends, strict=False):
            states[:] = sampler.retune(states, run(first, stop), stop == num_warmup)
        bar.set_description("sampling")
        draws: Any = run(num_warmup, num_warmup + num_samples)
    stats = {name: values for name, values in draws.stats.items() if not name.endswith("overflow")}
    seconds, kept = time.perf_counter() - compiled, draws.position if positions else None
    return Outcome(draws.flat, stats, chain_seconds=seconds, positions=kept)
