"""The chain driver, which every sampler runs on.

Chains advance in chunks of draws, between which Python reports progress and adapts the sampler. A
draw's key depends only on its chain and its number, so neither the size of the chunks nor the
device or process that runs them changes anything.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.inference.problem import InferenceResult
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.runtime.devices import Placement
from hawkes_ppl.inference.runtime.snapshot import (
    SavedState,
    Snapshot,
    is_buffer,
    leaves_of,
    named_leaves,
    restored,
    restored_by_name,
)
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.platform import with_jax_context
from hawkes_ppl.numerics.precision import Seed, as_key
from hawkes_ppl.progress import Stage, progress_bar

State = Any  # any pytree, which each sampler defines for itself

_CAPACITY = 128  # draws in a chunk, at most
_CHUNK_SECONDS = 0.5
_CACHED_DRAWS = 50  # among which a chunk shares the cost of computing a sampler's cache
_WINDOWS = (0.15, 0.4, 0.75, 1.0)  # fractions of the warm-up after which a sampler adapts
_MOST_GROWTH = 4  # of a chunk's size, from one chunk to the next
_MOST_STRETCH = 20  # of a chunk's time, to reach `_CACHED_DRAWS`


class Draw(NamedTuple):
    """What is kept of one step."""

    flat: Float[Array, "*draws flat"]
    stats: dict[str, Array]
    position: Any = None  # in the sampler's own coordinates, for adaptation


class Convergence(NamedTuple):
    """How far the chains have come: the worst R-hat and effective sample size that were found."""

    r_hat: float
    ess: float
    needed_ess: float
    r_hat_limit: float
    is_hopeless: bool = False  # so that further draws would be wasted

    @property
    def is_reached(self) -> bool:
        """Whether the draws are enough."""
        return self.r_hat < self.r_hat_limit and self.ess >= self.needed_ess

    def __str__(self) -> str:
        return f"R-hat {self.r_hat:.3f}, ESS {self.ess:.0f} of {self.needed_ess:.0f}"


class Lengths(NamedTuple):
    """Rising numbers of draws. The chains end at the first one at which they have converged."""

    counts: tuple[int, ...]
    check: Callable[[Float[np.ndarray, "chain draw flat"]], Convergence] | None = None


class Sampler(ABC):
    """A transition kernel with its data. It is a pytree, so that data are never constants."""

    @abstractmethod
    def step(
        self, key: PRNGKeyArray, state: State, adapting: Bool[Array, ""]
    ) -> tuple[State, Draw]:
        """Make one transition of one chain. This method is traced."""

    def adapt(self, states: list[State], window: Draw, last: bool) -> list[State]:
        """Adapt all chains to a window of their warm-up draws, in NumPy."""
        return states

    @property
    def windows(self) -> tuple[float, ...]:
        """The fractions of the warm-up after which it adapts."""
        return _WINDOWS

    @property
    def has_cache(self) -> bool:
        """Whether `with_cache` does anything."""
        return False

    @property
    def has_small_steps(self) -> bool:
        """Whether its operations are too short to gain from several threads."""
        return False

    def with_cache(self, state: State) -> State:
        """Add what can be computed again, and so is kept only within a chunk. It is traced."""
        return state

    def without_cache(self, state: State) -> State:
        """Drop what `with_cache` added."""
        return state

    def trimmed(self, flat: Float[np.ndarray, "draw flat"]) -> Float[np.ndarray, "draw kept"]:
        """Drop any zeros that only fill the end of a chunk's draws, in NumPy."""
        return flat


def _run_chunk(
    sampler: Sampler,
    key: PRNGKeyArray,
    chain: int,
    state: State,
    span: tuple[int, int],
    adapting: Array,
) -> tuple[State, Draw]:
    first, count = span
    key = jax.random.fold_in(key, chain)
    state = sampler.with_cache(state)
    transition = jax.jit(type(sampler).step, inline=True)  # traced once, for shapes and the loop
    _, shapes = jax.eval_shape(transition, sampler, key, state, adapting)
    buffers = jax.tree.map(lambda leaf: jnp.zeros((_CAPACITY, *leaf.shape), leaf.dtype), shapes)

    def step(index: Array, carry: tuple[State, Draw]) -> tuple[State, Draw]:
        state, draws = carry
        step_key = jax.random.fold_in(key, first + index)
        state, draw = transition(sampler, step_key, state, adapting)
        return state, jax.tree.map(lambda rows, row: rows.at[index].set(row), draws, draw)

    state, draws = lax.fori_loop(0, count, step, (state, buffers))
    return sampler.without_cache(state), draws


_chunk = persistent_jit(_run_chunk)
_chunk_in_one_thread = persistent_jit(_run_chunk, one_thread=True)


def _enlarged(part: State) -> State:
    may_be_full = is_buffer(part) and not getattr(part, "never_overflows", False)
    return part.enlarged() if may_be_full else part


def rerun_on_overflow(run: Callable[[State], tuple[State, Any]], state: State) -> tuple[State, Any]:
    """Run from a state. If a statistic flags an overflow, enlarge its buffers and run it again.

    The random numbers stay the same: fresh ones would favour the draws that fit.
    """
    while True:
        # NumPy states have one type whether they come from NumPy or from a run.
        state = jax.device_get(state)
        after, output = jax.device_get(run(state))
        stats = output.stats if isinstance(output, Draw) else output
        if not any(np.any(flags) for name, flags in stats.items() if name.endswith("overflow")):
            return after, output
        state = jax.tree.map(_enlarged, state, is_leaf=is_buffer)


def _padded(parts: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    """Pad arrays from buffers that may have grown with zeros, along the last axis."""
    capacity = max(part.shape[-1] for part in parts)
    if len({part.shape[-1] for part in parts}) == 1 or parts[0].ndim < 3:
        return list(parts)
    return [
        np.pad(part, [(0, 0)] * (part.ndim - 1) + [(0, capacity - part.shape[-1])])
        for part in parts
    ]


def _stacked(*by_chain: np.ndarray) -> np.ndarray:
    return np.concatenate(_padded(tuple(rows[None] for rows in by_chain)))


def _with_same_statistics(chunks: list[Draw]) -> list[Draw]:
    """Fill in what only one of two samplers reports: with NaN, or with False for a flag."""
    reported = {name: values for chunk in chunks for name, values in chunk.stats.items()}

    def blank(chunk: Draw, like: Array) -> Any:
        nothing = False if like.dtype == bool else np.nan
        return np.full(chunk.flat.shape[:2] + like.shape[2:], nothing)

    filled = []
    for chunk in chunks:
        missing = {name: blank(chunk, reported[name]) for name in reported.keys() - chunk.stats}
        filled.append(chunk._replace(stats=chunk.stats | missing))
    return filled


def _joined(chunks: list[Draw]) -> Draw:
    chunks = _with_same_statistics(chunks)
    return jax.tree.map(lambda *parts: np.concatenate(_padded(parts), axis=1), *chunks)


def record_of(draws: Draw) -> dict[str, np.ndarray]:
    """Return draws `[chain, draw, ...]` in the form in which a snapshot keeps them."""
    record: Any = {f"stats/{name}": values for name, values in draws.stats.items()}
    record["flat"] = draws.flat
    return record if draws.position is None else record | {"position": draws.position}


def _draws_of(record: dict[str, np.ndarray]) -> Draw:
    names = [name for name in record if name.startswith("stats/")]
    stats = {name.removeprefix("stats/"): record[name] for name in names}
    return Draw(record["flat"], stats, record.get("position"))  # type: ignore[arg-type]


@dataclass
class _Run:
    """All chains, `step` transitions on, with the draws of the present stage."""

    sampler: Sampler
    states: list[State]
    key: PRNGKeyArray
    num_warmup: int
    positions: bool
    placement: Placement
    step: int = 0
    seconds: float = 0.0
    chunks: list[Draw] = field(default_factory=list)
    size: int = 1
    latest: Float[np.ndarray, "chain flat"] | None = None  # each chain's last draw

    def __post_init__(self) -> None:
        self.chain_devices = self.placement.chain_devices(len(self.states))
        self.copies = {
            device: self.sampler if device is None else jax.device_put(self.sampler, device)
            for device in self.chain_devices.values()
        }

    def advance(self, chain: int, count: int) -> Draw:
        span = (self.step, count)
        adapting = np.bool_(self.step < self.num_warmup)
        sampler = self.copies[self.chain_devices[chain]]
        chunk = _chunk_in_one_thread if sampler.has_small_steps else _chunk
        self.states[chain], draws = rerun_on_overflow(
            lambda state: chunk(sampler, self.key, chain, state, span, adapting),
            self.states[chain],
        )
        stats = {
            name: values for name, values in draws.stats.items() if not name.endswith("overflow")
        }
        draws = Draw(draws.flat, stats, draws.position if adapting or self.positions else None)
        draws = jax.tree.map(lambda rows: rows[:count], draws)
        return draws._replace(flat=sampler.trimmed(draws.flat))

    def advance_all(
        self, pool: ThreadPoolExecutor, chains: Iterable[int], count: int
    ) -> dict[int, Draw]:
        advance = with_jax_context(self.advance)
        jobs = {chain: pool.submit(advance, chain, count) for chain in chains}
        return {chain: job.result() for chain, job in jobs.items()}

    def gather(self, local_draws: dict[int, Draw]) -> dict[int, Draw]:
        """Get the other processes' draws and states, and agree on the next chunk's size."""
        message: dict[str, Any] = {"size": self.size}
        if not self.placement.shard:  # with shards, every process runs every chain
            for chain, draws in local_draws.items():
                record = record_of(draws)
                leaves = leaves_of(self.states[chain])
                message |= {f"{chain}:{name}": values for name, values in record.items()}
                message |= {f"{chain}#{index}": leaf for index, leaf in enumerate(leaves)}
        messages = self.placement.exchange(message)
        self.size = min(int(sent["size"]) for sent in messages)
        received = {name: values for sent in messages for name, values in sent.items()}

        def with_prefix(prefix: str) -> dict[str, np.ndarray]:
            names = [name for name in received if name.startswith(prefix)]
            return {name.removeprefix(prefix): received[name] for name in names}

        all_draws = dict(local_draws)
        for chain in set(range(len(self.states))) - set(local_draws):
            leaves = list(with_prefix(f"{chain}#").values())
            self.states[chain] = restored(self.states[chain], leaves)
            all_draws[chain] = _draws_of(with_prefix(f"{chain}:"))
        return all_draws

    def take_chunk(self, pool: ThreadPoolExecutor, stop: int) -> int:
        """Advance all chains toward `stop`, and adapt the sampler if a warm-up window ends."""
        count = min(self.size, stop - self.step)
        began = time.perf_counter()
        draws = self.advance_all(pool, self.chain_devices, count)
        pace = count / max(time.perf_counter() - began, 1e-9)
        size = pace * _CHUNK_SECONDS
        if self.sampler.has_cache:
            size = max(size, min(_CACHED_DRAWS, _MOST_STRETCH * size))
        self.size = int(np.clip(size, 1, min(_MOST_GROWTH * self.size, _CAPACITY)))
        if self.placement.distributed:
            draws = self.gather(draws)
        chains = (draws[chain] for chain in range(len(self.states)))
        self.chunks.append(jax.tree.map(_stacked, *chains))
        self.latest = np.asarray(self.chunks[-1].flat[:, -1])
        self.step += count
        if self.step == stop <= self.num_warmup:
            window = _joined(self.chunks)
            self.chunks = []
            self.states = self.sampler.adapt(self.states, window, stop == self.num_warmup)
        self.seconds += time.perf_counter() - began
        return count

    def draws(self) -> Draw:
        if len(self.chunks) > 1:
            self.chunks = [_joined(self.chunks)]
        return self.chunks[0]

    def saved_state(self) -> SavedState:
        return SavedState(self.latest, named_leaves(self.states))

    def snapshot(self) -> Snapshot:
        record = record_of(self.draws()) if self.chunks else {}
        return Snapshot(self.step, self.saved_state(), record, self.seconds)

    def resume(self, saved: Snapshot) -> None:
        self.states = restored_by_name(self.states, saved.state.tuning)
        self.take_over_draws(saved)

    def take_over_draws(self, saved: Snapshot) -> None:
        self.step = saved.step
        self.seconds += saved.seconds
        self.latest = saved.state.positions
        self.chunks = [_draws_of(saved.record)] if saved.record else []


def run_chains(
    sampler: Sampler,
    states: list[State],
    seed: Seed,
    num_warmup: int,
    num_samples: int | Lengths,
    progress: bool | None,
    checkpointer: Checkpointer | None = None,
    placement: Placement | None = None,
    positions: bool = False,
) -> InferenceResult:
    """Warm up and sample from each state, or resume from the checkpointer's snapshot."""
    lengths = num_samples if isinstance(num_samples, Lengths) else Lengths((num_samples,))
    placement = placement or Placement()
    run = _Run(sampler, list(states), as_key(seed), num_warmup, positions, placement)
    if checkpointer and checkpointer.resumed:
        run.resume(checkpointer.resumed)
    windows = {round(share * num_warmup) for share in sampler.windows}
    stops = sorted(windows | {num_warmup + count for count in lengths.counts})

    def goal(bar: Stage) -> int:
        """Return the step at which the chains end, or are next checked for convergence."""
        done = run.step - num_warmup
        if lengths.check and done in lengths.counts[:-1]:
            convergence = lengths.check(np.asarray(run.draws().flat))
            bar.leave_open(str(convergence))
            if convergence.is_reached or convergence.is_hopeless:
                return run.step
        return num_warmup + next(
            (count for count in lengths.counts if count > done), lengths.counts[-1]
        )

    def take_chunk(pool: ThreadPoolExecutor, bar: Stage) -> None:
        bar.label = "warm-up" if run.step < num_warmup else "sampling"
        bar.update(run.take_chunk(pool, next(stop for stop in stops if stop > run.step)))

    inherited = checkpointer.inherited if checkpointer else None
    # JAX releases the interpreter while it computes, so threads spread the chains over the cores.
    with (
        ThreadPoolExecutor(placement.width) as pool,
        progress_bar(stops[-1], "compiling", progress) as bar,
    ):
        if len(lengths.counts) > 1:
            bar.leave_open("it ends once the chains have converged")
        total = goal(bar)
        if run.step < total:  # compile once for each device, not in every thread
            chain_of_device = {device: chain for chain, device in run.chain_devices.items()}
            run.advance_all(pool, chain_of_device.values(), 0)
        if inherited and inherited.step > num_warmup:
            # No checkpoint is written meanwhile, since it would lack the earlier draws.
            while run.step < num_warmup:
                take_chunk(pool, bar)
            run.take_over_draws(inherited)
            total = goal(bar)
        bar.update(min(run.step, total) - bar.done)
        with checkpointer.defer_signals() if checkpointer else nullcontext():
            while run.step < total:
                take_chunk(pool, bar)
                total = goal(bar)
                if checkpointer and checkpointer.maybe_save(run.snapshot, last=run.step == total):
                    break
        bar.update(0)
    if run.step <= num_warmup:
        raise KeyboardInterrupt
    draws: Any = jax.tree.map(lambda rows: rows[:, : total - num_warmup], run.draws())
    return InferenceResult(
        draws.flat,
        draws.stats,
        chain_seconds=run.seconds,
        positions=draws.position,
        complete=run.step >= total,
        states=run.saved_state() if run.step <= total else None,
    )
