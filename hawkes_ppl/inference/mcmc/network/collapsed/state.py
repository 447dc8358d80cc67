"""Where a chain stands. It holds only the links that are present, each in a slot of its target."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.inference.mcmc.network.hyperparameters import Hyperparameters
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.arrays import EitherArray
from hawkes_ppl.numerics.indices import take

EMPTY = -1  # the source of a slot that holds no link

Trace = Float[EitherArray, "*draws target 3+parameter slot"]


def larger_capacity(capacity: int) -> int:
    """Return the number of slots after an overflow."""
    return capacity + -(-capacity // 2)


class Slots(NamedTuple):
    """The links into each target. An empty slot has the branching ratio 0.

    A kernel that links share stands in each of their slots, and in the empty ones too.
    """

    source: Int[EitherArray, "*draws target slot"]
    branching: Float[EitherArray, "*draws target slot"]
    kernel: Float[EitherArray, "*draws target slot parameter"]

    @property
    def capacity(self) -> int:
        """The number of slots of each target."""
        return np.shape(self.source)[-1]

    @property
    def is_filled(self) -> Bool[Array, "*draws target slot"]:
        """Which slots hold a link."""
        return self.source != EMPTY

    def enlarged(self) -> "Slots":
        """Add half as many slots again."""
        widths = [(0, 0), (0, larger_capacity(self.capacity) - self.capacity)]
        return Slots(
            np.pad(self.source, widths, constant_values=EMPTY),
            np.pad(self.branching, widths),
            np.pad(self.kernel, [*widths, (0, 0)], mode="edge"),
        )

    def num_used(self) -> Int[Array, ""]:
        """Return the number of slots after which all targets' are empty."""
        return jnp.max(self.is_filled * np.arange(1, self.capacity + 1, dtype=np.int32))

    def find(self, source: Int[Array, " target"]) -> tuple[Array, Bool[Array, " target"]]:
        """Return the slot of a link of each target, or else an empty one, and if it is there."""
        holds = (self.source == source[:, None]) & self.is_filled
        is_there = holds.any(axis=1)
        slot = jnp.argmax(jnp.where(is_there[:, None], holds, ~self.is_filled), axis=1)
        return slot.astype(jnp.int32), is_there


class SlotDraws(NamedTuple):
    """What the warm-up records of the slots."""

    slots: Slots
    children: Float[EitherArray, "*draws target slot"]  # that each link is expected to cause

    def as_trace(self) -> Trace:
        """Pack it into one array, in which zeros at the end are empty slots."""
        slots = self.slots
        source = (slots.source - EMPTY).astype(slots.branching.dtype)
        scalars = jnp.stack([source, slots.branching, self.children], axis=-2)
        return jnp.concatenate([scalars, slots.kernel.mT], axis=-2)

    @classmethod
    def of_trace(cls, trace: Trace) -> "SlotDraws":
        """Invert `as_trace`, in NumPy."""
        source, branching, children, *kernel = np.moveaxis(np.asarray(trace, float), -2, 0)
        return cls(
            Slots(source.astype(np.int32) + EMPTY, branching, np.stack(kernel, -1)), children
        )


class Sums(NamedTuple):
    """The kernel sums of the link in each slot at its target's events, and their integral."""

    at_events: Float[Array, "slot blocks slots"]  # always for all targets
    integral: Float[Array, "target slot"]


class Chain(NamedTuple):
    """The raw values of the parameters, with what has been computed from them.

    Attributes:
        others: The parameters that the intensity has no place for, by name.
        log_likelihood: NaN until it has been computed.
        sums: They are too large to be kept between chunks of draws.
    """

    slots: Slots
    baseline: Float[EitherArray, "target cell"]
    coefficients: Float[EitherArray, "target covariate"]  # or None
    log_likelihood: Float[EitherArray, " target"]
    others: Params
    hyperparameters: Hyperparameters | None
    sums: Sums | None = None

    @property
    def learned(self) -> Hyperparameters:
        """The hyperparameters, under a prior that has any."""
        assert self.hyperparameters is not None
        return self.hyperparameters


def in_slot(values: Array, slot: Int[Array, " target"]) -> Array:
    """Select one slot of each target from an array [target, slot, ...]."""
    return take(values, np.arange(len(slot), dtype=np.int32), slot)


def with_entries(
    flat: EitherArray, index: EitherArray, values: EitherArray, xp: ModuleType
) -> EitherArray:
    """Return a vector with some entries replaced. An index of its length stands for none."""
    if xp is jnp:
        return jnp.asarray(flat).at[index].set(values, mode="drop")
    padded = np.append(flat, 0.0)
    padded[index] = values
    return padded[:-1]
