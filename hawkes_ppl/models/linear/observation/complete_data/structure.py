"""Events together with their parents, and the intervals to which their times are known."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.complete_data.modulation import ModulationIntervals
from hawkes_ppl.models.linear.observation.complete_data.observed import ObservedData
from hawkes_ppl.numerics.segments import segment_sum

NUM_PREVIOUS = 4  # events of the interval before, that a cluster is offered as parents


class CensoredData(NamedTuple):
    """Observed events whose times are known to an interval, which has length 0 if they are exact.

    Attributes:
        observed: The events, each at the start of its interval.
        previous: Three rows. The first two are the start and the stop of the last `NUM_PREVIOUS`
            events in the interval before. The third is 0 and 1 in turn from interval to interval.
        covariate: What the productivity depends on, if it varies.
        marks: The statistics of the model's marks, whose form is the marks' own affair.
        start: The windows' starts, if any window has a history.
    """

    observed: ObservedData
    length: Float[Any, " observed"]
    previous: Int[Any, "3 observed"]
    covariate: Float[Any, " observed"] | None
    marks: Any
    start: Float[Any, " sequences"] | None
    modulation: ModulationIntervals | None = None

    def uniform_times(self, rng: np.random.Generator) -> Float[np.ndarray, " observed"]:
        """Draw each time uniformly from its interval, in NumPy."""
        return self.observed.time + self.length * rng.random(len(self.length))


class LatentEvents(NamedTuple):
    """What is kept between two sweeps. With gaps the parents are drawn afresh in each."""

    time: Float[Any, " observed"]
    parent: Int[Any, " observed"] | None
    missing: Buffer | None


class BranchingStructure(NamedTuple):
    """The observed events and then the slots of a buffer of missing ones, with their parents.

    An event keeps its row while its time moves, so the rows are in no order of time.
    """

    time: Float[Array, " rows"]
    parent: Int[Array, " rows"]  # a row, or −1 for an immigrant
    group: Int[Array, " rows"]
    scored: Bool[Array, " rows"]
    low: Float[Array, " rows"]  # the start of the interval in which the time may move
    length: Float[Array, " rows"]
    missing: Buffer | None

    @property
    def parent_row(self) -> Int[Array, " rows"]:
        """Each parent as a valid index: an immigrant has row 0, which the caller must mask."""
        return jnp.maximum(self.parent, 0)


class SortedStructure(NamedTuple):
    """A fresh draw of all parents, with the rows sorted by group and time and the padding last.

    The search for parents needs that order. Unlike a `BranchingStructure` it has no intervals, so
    its times cannot move.
    """

    time: Float[Array, " rows"]
    group: Int[Array, " rows"]
    scored: Bool[Array, " rows"]
    is_missing: Bool[Array, " rows"]
    order: Int[Array, " rows"]  # the position among the observed events and then the buffer
    parent: Int[Array, " rows"]  # a row, or −1 for an immigrant
    orphans: Int[Array, ""]  # events that nothing could have caused
    overflow: Bool[Array, ""]


EventsWithParents = BranchingStructure | SortedStructure


def by_target(
    values: Float[Array, " rows"], group: Int[Array, " rows"], num_types: int
) -> Float[Array, " target"]:
    """Add up the rows' values by their type."""
    if num_types == 1:
        return values.sum()[None]
    return segment_sum(values, group % num_types, num_types)
