"""`ModelParts`: what this package reads of a linear model's `Parts`.

`Parts` holds an `Observation`, so it imports this package and cannot be imported by it.
"""

from types import ModuleType
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.linear.baselines.base import Baseline
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.link_priors import DenseLinks
from hawkes_ppl.models.linear.marks.base import Marks
from hawkes_ppl.models.linear.modulation import Modulation
from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.complete_data.observed import ObservedData
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.linear.simulate.base import Simulation
from hawkes_ppl.models.parameters import Params


class ObservationPart(Protocol):
    """What the samplers read of an `Observation`, which itself imports them."""

    @property
    def hidden(self) -> int:
        """The number of hidden types."""

    def widen(self, sequences: Sequences) -> Sequences:
        """Return the sequences with the hidden types too."""

    def first_buffer(
        self, sequences: Sequences, observed: ObservedData, start: Params | None
    ) -> Buffer:
        """Return the missing events that a chain starts with."""


class ModelParts(Protocol):
    """The parts of a linear model."""

    @property
    def baseline(self) -> Baseline: ...

    @property
    def kernel(self) -> Kernel: ...

    @property
    def marks(self) -> Marks: ...

    @property
    def links(self) -> DenseLinks: ...

    @property
    def observation(self) -> ObservationPart: ...

    @property
    def latency(self) -> float: ...

    @property
    def modulation(self) -> Modulation: ...

    def process(
        self,
        params: Params,
        covariates: Float[Any, "cell covariate"] | None,
        statistics: Any,
        xp: ModuleType,
        /,
    ) -> LinearProcess:
        """Return the process that all sequences share."""

    def causes(self, sequences: Sequences, /) -> Causes:
        """Return the possible parents of the events."""

    def simulation(self, draws: Params, window: Events, rng: np.random.Generator, /) -> Simulation:
        """Describe what follows a window's history, under each of some draws."""
