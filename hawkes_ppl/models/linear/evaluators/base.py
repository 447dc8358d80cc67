"""`Evaluator`: how a kernel is summed over earlier events, apart from what the kernel is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.links import KernelSums
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.event_index import (
    EventIndex,
    EventTable,
    Targets,
)
from hawkes_ppl.numerics.target_blocks import TargetEvents


class Features(NamedTuple):
    """The kernel summed over each source's earlier events, and the integral of that sum.

    Each is a list: the value and, as far as they are wanted, its derivative in each of the kernel's
    parameters, and its second derivative in each pair of them.
    """

    at_events: Callable[[Targets, Any], list[Float[Array, "blocks source slots"]]]
    exposure: list[Float[Array, "#target source"]]
    by_chunk: Any = None  # arrays of which `at_events` gets the row for its chunk


class LinkSums(NamedTuple):
    """What the collapsed sampler needs to evaluate one link at a time."""

    function: KernelSums
    targets: TargetEvents
    data: Any  # the arrays that the function takes


@dataclass(frozen=True)
class Evaluator(ABC):
    """One way to compute Σ_j weight_j·kernel(t − t_j), and its integral over t.

    Attributes:
        is_markov: Whether the sums at one time decide all later ones, as for one exponential. The
            fastest simulators and the branching sampler rest on that.
        is_linear: Whether the sums of the kernel's components depend on no parameter.
        has_recursion: Whether the sums are those of exponentials. Each pass then reads the
            events' weights, so they may vary. Otherwise `index` builds them into its arrays.
    """

    kernel: Kernel

    is_markov: ClassVar[bool] = False
    is_linear: ClassVar[bool] = False
    has_recursion: ClassVar[bool]

    @abstractmethod
    def index(self, table: EventTable) -> EventIndex:
        """Index the events, with the arrays that `features` needs."""

    def fastest_index(self, table: EventTable, shared: bool) -> EventIndex:
        """Return `index`, with whatever speeds up a pass that only adds up over all events.

        `shared` says whether all links have one kernel.
        """
        return self.index(table)

    @abstractmethod
    def features(self, params: Params, index: EventIndex, order: int) -> Features:
        """Return the sums at the events, with their derivatives up to `order`. It is traced.

        The parameters are those of `LinearProcess.by_component`.
        """

    @abstractmethod
    def link_sums(self, table: EventTable) -> LinkSums:
        """Return the function that evaluates one link of each target, with its arrays."""

    @abstractmethod
    def excitation_at(
        self, process: LinearProcess, table: EventTable, at: Float[np.ndarray, " at"]
    ) -> Float[np.ndarray, "at target"]:
        """Return the left limit of each type's excitation in one sequence."""

    @abstractmethod
    def integrated_excitation(
        self, process: LinearProcess, table: EventTable
    ) -> Float[np.ndarray, " events"]:
        """Integrate the excitation of each event's type from the start, with no history."""

    def bytes_per_event(self, num_sources: int) -> float | None:
        """Return the memory that a pass needs, unless it is that of a recursion."""
        return None

    def inaccuracies(self, params: Params, table: Callable[[], EventTable]) -> list[str]:
        """Warn if the sums are too coarse at these parameters."""
        return []
