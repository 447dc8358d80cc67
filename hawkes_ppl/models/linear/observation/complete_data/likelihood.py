"""The likelihood of all events together with their parents, for any kernel.

    Π_i rate_i · exp(−expected immigrants − Σ_j expected children of j),

where rate_i is the baseline at an immigrant, and what the parent adds to the intensity at any
other event.
"""

from dataclasses import dataclass
from types import EllipsisType
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hawkes_ppl.models.linear.baselines.base import cell_rates
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.marks.base import Marks
from hawkes_ppl.models.linear.observation.complete_data.structure import (
    BranchingStructure,
    CensoredData,
)
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.indices import take


class RowTerms(NamedTuple):
    """Each row's factor of the likelihood, which is rate·exp(−expected_children)."""

    rate: Float[Array, " rows"]  # 1 for a row that is not scored
    expected_children: Float[Array, " rows"]


@dataclass(frozen=True)
class CompleteLikelihood:
    """The pieces of the complete data's likelihood. The object is static, and they are traced."""

    kernel: Kernel
    marks: Marks
    latency: float

    def process(self, params: Params, data: CensoredData) -> LinearProcess:
        """Return the process, without the events' productivities."""
        branching, kernel_params = self.marks.links(self.kernel, params, data.marks, jnp)
        baseline = cell_rates(params, data.observed.cells.covariates)
        return LinearProcess(self.kernel, baseline, branching, kernel_params)

    def productivity(
        self, params: Params, data: CensoredData, row: Int[Array, "*rows"] | EllipsisType = ...
    ) -> Float[Array, "*rows"] | int:
        """Return the factor on the children of some rows, by default of all."""
        if data.covariate is None:
            return 1
        return take(jnp.exp(params["alpha"] * data.covariate), row)

    def excitation(
        self,
        process: LinearProcess,
        target: Int[Array, "*#pairs"],
        source: Int[Array, "*#pairs"],
        lag: Float[Array, "*#pairs"],
    ) -> Float[Array, "*pairs"]:
        """Return what an event adds to an intensity, at a lag of either sign."""
        kernel_params = process.kernel_at(target, source)
        excites = lag > self.latency
        density = self.kernel._density(kernel_params, jnp.where(excites, lag - self.latency, 1))
        if process.branching.size == 1:
            branching = process.branching[0, 0]
        else:
            branching = take(process.branching, target, source)
        return jnp.where(excites, branching * density, 0)

    def modulated(
        self,
        excitation: Float[Array, "... rows"],
        params: Params,
        structure: BranchingStructure,
        data: CensoredData,
    ) -> Float[Array, "... rows"]:
        """Multiply what is added to each row's intensity by any modulation at its time."""
        if data.modulation is None:
            return excitation
        observed = data.observed
        sequence = jnp.minimum(structure.group // observed.num_types, len(observed.end) - 1)
        return excitation * data.modulation.at(params, sequence, structure.time)

    def baseline(
        self, process: LinearProcess, structure: BranchingStructure, data: CensoredData
    ) -> Float[Array, " rows"]:
        """Return the baseline at each row."""
        return take(process.baseline, *data.observed.cell_of(structure.group, structure.time))

    def expected_children(
        self, params: Params, structure: BranchingStructure, data: CensoredData
    ) -> Float[Array, "target rows"]:
        """Return each row's expected children inside its window."""
        process = self.process(params, data)
        observed = data.observed
        valid_group = jnp.minimum(structure.group, observed.num_groups - 1)
        sequence, source = jnp.divmod(valid_group, observed.num_types)
        kernel_params = process.kernel_at(jnp.arange(process.num_tables)[:, None], source)

        def mass_before(border: Float[Array, "... rows"]) -> Float[Array, "... #target rows"]:
            age = border - structure.time - self.latency
            mass = self.kernel._distribution(kernel_params, jnp.where(age > 0, age, 1))
            return jnp.where(age > 0, mass, 0)

        if data.modulation is not None:
            onset = structure.time + self.latency
            inside = data.modulation.integral(params, sequence, onset, mass_before)
        elif data.start is None:
            inside = mass_before(take(observed.end, sequence))
        else:
            inside = mass_before(take(observed.end, sequence)) - mass_before(
                take(data.start, sequence)
            )
        branching = process.branching if observed.num_types == 1 else process.branching[:, source]
        is_event = structure.group < observed.num_groups
        return branching * inside * is_event * self.productivity(params, data)

    def expected_immigrants(self, params: Params, data: CensoredData) -> Float[Array, " target"]:
        """Return the integral of each baseline over the windows."""
        by_cell = self.process(params, data).baseline * data.observed.cells.durations
        return by_cell.reshape(len(by_cell), -1).sum(axis=1)

    def by_row(self, params: Params, structure: BranchingStructure, data: CensoredData) -> RowTerms:
        """Return each row's part of the intensity from its parent, and its expected children."""
        process = self.process(params, data)
        parent = structure.parent_row
        event_type = structure.group % data.observed.num_types
        lag = structure.time - take(structure.time, parent)
        from_parent = self.excitation(process, event_type, take(event_type, parent), lag)
        from_parent *= self.productivity(params, data, parent)
        from_parent = self.modulated(from_parent, params, structure, data)
        is_immigrant = structure.parent < 0
        rate = jnp.where(is_immigrant, self.baseline(process, structure, data), from_parent)
        return RowTerms(
            jnp.where(structure.scored, rate, 1),
            self.expected_children(params, structure, data).sum(axis=0),
        )
