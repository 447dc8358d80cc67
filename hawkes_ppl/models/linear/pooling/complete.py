"""`Pooling`, whose defaults give all sequences the same parameters."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.random import Generator

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.models.linear.baselines.base import Baseline
from hawkes_ppl.models.linear.evaluators.choice import evaluator_of
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.likelihood import backends, by_sequence
from hawkes_ppl.models.linear.part import LinearData, Part
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.links import Links
from hawkes_ppl.models.parameter_space import ParameterSpace
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.event_index import EventIndex, EventTable
from hawkes_ppl.numerics.sharding import shard_index


@dataclass(frozen=True)
class Pooling(Part):
    """How the parameters differ between sequences.

    Attributes:
        names: The parameters that have an entry for each sequence.
        alike: Whether all sequences have one intensity function, so that their terms add up.
        running: Whether it allows for unobserved events before the windows.
    """

    names: ClassVar[tuple[str, ...]] = ()
    alike: ClassVar[bool] = True
    running: ClassVar[bool] = False

    @property
    def weighs_events(self) -> bool:
        """Whether the collapsed sampler takes a sequence's factors as weights of its events."""
        return False

    def check(self, priors: Mapping[str, Any]) -> None:
        """Refuse priors that this pooling cannot take."""

    def bind(self, sequences: Sequences) -> dict[str, Any]:
        """Return the model's fields that the fitted data change."""
        return {}

    def axis_labels(self, sequences: Sequences) -> dict[str, Labels]:
        """Return the labels along the part's own axes."""
        return {}

    def prepare(
        self, kernel: Kernel, table: EventTable, sequences: Sequences, shared: bool
    ) -> tuple[EventIndex, Any]:
        """Index the events, and return the part's own arrays too."""
        return evaluator_of(kernel).fastest_index(table, shared), None

    def shard(
        self, kernel: Kernel, table: EventTable, sequences: Sequences, count: int
    ) -> list[tuple[Any, Any]]:
        """Return the index of the events and the part's own arrays, for each of some shards."""
        return [(index, None) for index in shard_index(table, count, evaluator_of(kernel).index)]

    def log_likelihood(self, process: LinearProcess, params: Params, data: LinearData) -> Array:
        """Return the terms of the log-likelihood, given the process that the sequences share."""
        return backends.log_likelihood(process.by_component(), data.events)

    def with_factors(
        self, sequences: Sequences, rng: Generator | None = None
    ) -> Callable[..., Any]:
        """Return the map from the shared process and the parameters to that of the sequences."""
        return lambda process, params: process

    def for_sequence(self, params: Params, events: Events, rng: Generator | None = None) -> Params:
        """Return the parameters of one sequence alone. They may have leading axes."""
        return params

    def groups(self, params: Params, sequences: Sequences) -> Iterator[tuple[Params, Sequences]]:
        """Yield the runs of sequences that have the same parameters, with those."""
        yield params, sequences

    def by_link(
        self,
        links: Callable[..., Links],
        table: EventTable,
        sequences: Sequences,
        kernel: Kernel,
        space: ParameterSpace,
    ) -> Links:
        """Return `links(table)`, with what the collapsed sampler needs to know of the pooling."""
        return links(table)

    def log_prior_ratio(self, params: Params, data: LinearData) -> Any:
        """Return what the hierarchy adds to the log prior density, in the collapsed sampler."""
        return 0.0

    def sequence_log_likelihoods(
        self, kernel: Kernel, table: EventTable, sequences: Sequences
    ) -> Callable[[LinearProcess, Params], Float[Array, " sequence"]]:
        """Return the map from the shared process and the parameters to each sequence's term."""
        index, sequence_index = jax.device_put(by_sequence.prepare(kernel, table))
        with_factors = self.with_factors(sequences, np.random.default_rng(0))
        return lambda process, params: by_sequence.log_likelihoods(
            with_factors(process, params), index, sequence_index, 0
        )

    def with_burn_in(
        self, baseline: Baseline, branching: np.ndarray, mean_lag: np.ndarray, window: Events
    ) -> tuple[Baseline, Events]:
        """Return the baseline and the window to simulate in, which may start earlier."""
        return baseline, window

    def earlier_intensity(
        self, process: LinearProcess, table: EventTable, sequences: Sequences, at: Any = None
    ) -> Any:
        """Return what unobserved events before the windows add to the scored events' intensities.

        Given times `at` in one sequence, it is what they add to each type's there.
        """
        return 0.0

    def earlier_compensator(
        self, process: LinearProcess, table: EventTable, sequences: Sequences
    ) -> Any:
        """Return what unobserved earlier events add to the compensator of each event's type."""
        return 0.0
