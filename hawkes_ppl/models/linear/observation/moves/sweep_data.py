"""`SweepData`: what the blocks of the collapsed sweep are handed as their data."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.complete_data.observed import BaselineCells, ObservedData
from hawkes_ppl.models.linear.observation.complete_data.structure import CensoredData

LogPrior = Callable[[str, Array], Array]  # maps a name and values to each entry's log-density


class SweepData(NamedTuple):
    """The observed data, and the missing events and the times that a chain starts with."""

    censored: CensoredData
    buffer: Buffer
    time: Float[Any, " observed"]
    free_links: Bool[Any, "target source"]

    @property
    def observed(self) -> ObservedData:
        """The events, each at the start of its interval if it is rounded."""
        return self.censored.observed

    @property
    def cells(self) -> BaselineCells:
        """The duration and the covariates of each cell, for the baseline's blocks."""
        return self.observed.cells
