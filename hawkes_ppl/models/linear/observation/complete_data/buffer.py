"""The buffer of missing events."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.errors import TooManyEventsError
from hawkes_ppl.numerics.padding import pad

MOST_EVENTS = 2_000_000


def check_capacity(count: int) -> None:
    """Refuse a number of missing events that is too large to sample."""
    if count > MOST_EVENTS:
        raise TooManyEventsError(
            f"The missing events explode: a draw has more than {MOST_EVENTS:,}. Lower the "
            "branching among the types that are unobserved together, or give it a narrower prior."
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Buffer:
    """Missing events in the first `count` slots. An overflow voids them, and stays flagged."""

    time: Float[Any, " capacity"]
    group: Int[Any, " capacity"]
    count: Int[Any, ""]
    overflow: Bool[Any, ""]
    pairs: int = field(metadata={"static": True})  # the capacity for (event, link) pairs

    @classmethod
    def holding(
        cls,
        time: Float[np.ndarray, " events"],
        group: Int[np.ndarray, " events"],
        capacity: int,
        pairs: int,
    ) -> "Buffer":
        """Build a buffer of these events in NumPy."""
        return cls(
            time=pad(time, capacity),
            group=pad(group.astype(np.int32), capacity),
            count=np.int32(len(time)),
            overflow=np.False_,
            pairs=pairs,
        )

    @property
    def filled(self) -> Bool[Array, " capacity"]:
        """Which slots hold an event."""
        return jnp.arange(len(self.time)) < self.count

    def refilled(
        self,
        time: Float[Array, " events"],
        group: Int[Array, " events"],
        kept: Bool[Array, " events"],
        overflow: Bool[Array, ""],
    ) -> "Buffer":
        """Return the buffer with the `kept` ones of some events in place of its own."""
        slot = jnp.where(kept, jnp.cumsum(kept, dtype=jnp.int32) - 1, len(self.time))
        return dataclasses.replace(
            self,
            time=self.time.at[slot].set(time, mode="drop"),
            group=self.group.at[slot].set(group, mode="drop"),
            count=kept.sum(dtype=jnp.int32),
            overflow=self.overflow | overflow,
        )

    def enlarged(self) -> "Buffer":
        """Double the capacity. No draw depends on the capacity, so a replay gives the same ones."""
        check_capacity(len(self.time))
        time, group = (pad(np.asarray(x), 2 * len(x)) for x in (self.time, self.group))
        return Buffer(time, group, self.count, self.overflow, 2 * self.pairs)
