"""Related sequences, each of which is cut from a process that was already running."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.part import LinearData, Support
from hawkes_ppl.models.linear.pooling import equilibrium
from hawkes_ppl.models.linear.pooling.equilibrium import EQUILIBRIUM, Equilibrium
from hawkes_ppl.models.linear.pooling.partial import POOLING, Data, PartialPooling
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.event_index import EventIndex, EventTable


@dataclass(frozen=True)
class PooledEquilibrium(PartialPooling, Equilibrium):
    """A sequence's past has the stationary rates of its own baselines, factors included."""

    shard = Equilibrium.shard

    def __post_init__(self) -> None:
        if "branching" in self.shared:
            raise ValueError(
                "With own_branching=True the log-normal factors make some sequences explode, and "
                "those have no equilibrium. Leave own_branching or equilibrium out."
            )

    def supports(self, sequences: Sequences) -> list[Support | None]:
        return [POOLING, EQUILIBRIUM]

    def prepare(  # type: ignore[override]
        self, kernel: Kernel, table: EventTable, sequences: Sequences, shared: bool
    ) -> tuple[EventIndex, Data]:
        index, ages = equilibrium.index_with_ages(kernel, table, sequences)
        return index, Data(ages.sequences, self._rows(sequences), self._centring(sequences), ages)

    def log_likelihood(self, process: LinearProcess, params: Params, data: LinearData) -> Array:
        process = self._applied(process, params, data.pooling.rows, jnp, None)
        return equilibrium.log_likelihoods(process, data.events, data.pooling.ages).sum()
