"""Moves, and `Cycle`, which joins them into a sampler.

If each move leaves the posterior invariant, then so does their composition (Tierney, 1994). A
cycle's moves share a target, which holds the data, and a chain, which holds the parameters and the
latent variables. Each keeps its own tuning, which only the warm-up changes.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from hawkes_ppl.inference.mcmc.driver import Draw, Sampler


class HasParameters(Protocol):
    """What a cycle needs of its target."""

    def flat_parameters(self, chain: Any) -> Float[Array, " flat"]:
        """Return the parameters that a chain stands at."""


Target = TypeVar("Target", bound=HasParameters)
Chain = TypeVar("Chain")
Tuning: TypeAlias = PyTree


class Turn(NamedTuple):
    """When a move is made."""

    adapting: Bool[Array, ""]  # whether in the warm-up
    repeat: Int[Array, ""]  # of the cycle, within one draw


class Moved(NamedTuple, Generic[Chain]):
    """The outcome of a move.

    Attributes:
        stats: Scalars by name. A flag whose name ends in "overflow" makes the driver enlarge the
            chain's buffers.
        trace: What the move's `adapt` finds in the window's `position`. One move of a cycle may
            have it.
    """

    chain: Chain
    tuning: Tuning = None
    stats: Mapping[str, Array] = {}
    trace: Array | None = None


class Move(ABC, Generic[Target, Chain]):
    """A Markov transition that leaves its target's posterior invariant. It is a pytree.

    Attributes:
        windows: The fractions of the warm-up after which it adapts, if not the usual ones.
        has_cache: Whether `with_cache` does anything.
    """

    windows: ClassVar[tuple[float, ...] | None] = None
    has_cache: ClassVar[bool] = False

    @abstractmethod
    def step(
        self, key: PRNGKeyArray, target: Target, chain: Chain, tuning: Tuning, turn: Turn
    ) -> Moved[Chain]:
        """Move one chain. This method is traced."""

    def adapt(
        self, target: Target, chains: list[Chain], tunings: list[Tuning], window: Draw, last: bool
    ) -> tuple[list[Chain], list[Tuning]]:
        """Adapt to a window of all chains' warm-up draws, in NumPy."""
        return chains, tunings

    def with_cache(self, tuning: Tuning) -> Tuning:
        """Add what can be computed again, and so is kept only within a chunk of draws."""
        return tuning

    def without_cache(self, tuning: Tuning) -> Tuning:
        """Drop what `with_cache` added."""
        return tuning


class CycleState(NamedTuple, Generic[Chain]):
    """One chain, and a tuning for each move: None for one that has none."""

    chain: Chain
    tunings: tuple[Tuning, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cycle(Sampler, Generic[Target, Chain]):
    """Some moves in turn. Only these are compiled.

    Attributes:
        moves: None stands for a move that this fit has no use for. It keeps its place, so that the
            other moves' random numbers do not depend on it.
        repeats: Of all the moves, for each draw. The statistics are then averaged.
    """

    target: Target
    moves: tuple[Move[Target, Chain] | None, ...]
    repeats: int = field(default=1, metadata={"static": True})

    @property
    def windows(self) -> tuple[float, ...]:
        return next((move.windows for move in self.moves if move and move.windows), super().windows)

    @property
    def has_cache(self) -> bool:
        return any(move.has_cache for move in self.moves if move)

    def init(self, chain: Chain, tunings: Mapping[type, Tuning]) -> CycleState[Chain]:
        """Return a chain's state, given the first tunings by the classes of their moves."""
        return CycleState(chain, tuple(tunings.get(type(move)) for move in self.moves))

    def with_cache(self, state: CycleState[Chain]) -> CycleState[Chain]:
        pairs = zip(self.moves, state.tunings, strict=True)
        return state._replace(
            tunings=tuple(move and move.with_cache(tuning) for move, tuning in pairs)
        )

    def without_cache(self, state: CycleState[Chain]) -> CycleState[Chain]:
        pairs = zip(self.moves, state.tunings, strict=True)
        return state._replace(
            tunings=tuple(move and move.without_cache(tuning) for move, tuning in pairs)
        )

    def once(
        self, key: PRNGKeyArray, state: CycleState[Chain], turn: Turn
    ) -> tuple[CycleState[Chain], tuple[dict[str, Array], Array | None]]:
        """Make each move once. Return the new state, with the statistics and the trace."""
        chain = state.chain
        tunings = list(state.tunings)
        stats = dict[str, Array]()
        trace = None
        keys = jax.random.split(key, len(self.moves))
        for place, move in enumerate(self.moves):
            if move is None:
                continue
            moved = move.step(keys[place], self.target, chain, tunings[place], turn)
            chain = moved.chain
            tunings[place] = moved.tuning
            stats |= moved.stats
            if moved.trace is not None:
                assert trace is None, "a draw has room for one trace"
                trace = moved.trace
        return CycleState(chain, tuple(tunings)), (stats, trace)

    def step(
        self, key: PRNGKeyArray, state: CycleState[Chain], adapting: Bool[Array, ""]
    ) -> tuple[CycleState[Chain], Draw]:
        def again(state: CycleState[Chain], repeat: Int[Array, ""]) -> tuple[CycleState, PyTree]:
            return self.once(jax.random.fold_in(key, repeat), state, Turn(adapting, repeat))

        if self.repeats == 1:
            state, (stats, trace) = self.once(key, state, Turn(adapting, jnp.zeros((), int)))
        else:
            state, (stats, trace) = lax.scan(again, state, jnp.arange(self.repeats))
            stats = {
                name: values.any() if values.dtype == bool else values.mean()
                for name, values in stats.items()
            }
        return state, Draw(self.target.flat_parameters(state.chain), stats, trace)

    def adapt(
        self, states: list[CycleState[Chain]], window: Draw, last: bool
    ) -> list[CycleState[Chain]]:
        chains = [state.chain for state in states]
        by_move = []
        for place, move in enumerate(self.moves):
            tunings = [state.tunings[place] for state in states]
            if move is not None:
                chains, tunings = move.adapt(self.target, chains, tunings, window, last)
            by_move.append(tunings)
        by_chain = zip(*by_move, strict=True)
        return [CycleState(chain, tunings) for chain, tunings in zip(chains, by_chain, strict=True)]
