"""The arrays of events whose times are latent, and their likelihood given those times."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.models.linear.baselines.base import cell_rates
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.marks.base import Marks
from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.complete_data.observed import ObservedData
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.segments import segment_sum

PREVIOUS = 4  # events of the interval before, that a cluster is offered as parents


class RoundedData(NamedTuple):
    """The observed events, each at the start of its interval."""

    observed: ObservedData
    length: Float[Any, " observed"]  # of the interval; 0 for an exact time
    previous: Int[Any, "3 observed"]  # those events' first row and stop, and the interval's parity
    covariate: Float[Any, " observed"] | None  # of the productivity
    marks: Any
    start: Float[Any, " sequences"] | None  # of the windows, if any has a history


class Latent(NamedTuple):
    """What is kept between two sweeps. With gaps the parents are drawn afresh in each."""

    time: Float[Any, " observed"]
    parent: Int[Any, " observed"] | None
    missing: Buffer | None


class Forest(NamedTuple):
    """The observed events and then any missing ones, with their parents."""

    time: Float[Array, " rows"]
    parent: Int[Array, " rows"]  # a row, or −1
    group: Int[Array, " rows"]
    scored: Bool[Array, " rows"]
    low: Float[Array, " rows"]
    length: Float[Array, " rows"]
    missing: Buffer | None


@dataclass(frozen=True)
class Terms:
    """The pieces of the likelihood, for any kernel."""

    kernel: Kernel
    marks: Marks
    latency: float

    def process(self, params: Params, data: RoundedData) -> LinearProcess:
        """Return the process, without the events' productivities."""
        links = self.marks.links(self.kernel, params, data.marks, jnp)
        return LinearProcess(self.kernel, cell_rates(params, data.observed.cells[1]), *links)

    def productivity(self, params: Params, data: RoundedData, row: Any = ...) -> Any:
        """Return the factor of some rows' children."""
        return 1 if data.covariate is None else take(jnp.exp(params["alpha"] * data.covariate), row)

    def excitation(self, process: LinearProcess, target: Array, source: Array, lag: Array) -> Array:
        """Return what an event adds to an intensity, at a lag of either sign."""
        own = process.kernel_at(target, source)
        after = lag > self.latency
        density = self.kernel._density(own, jnp.where(after, lag - self.latency, 1))
        one = process.branching.size == 1
        branching = process.branching[0, 0] if one else take(process.branching, target, source)
        return jnp.where(after, branching * density, 0)

    def baseline(self, process: LinearProcess, forest: Forest, data: RoundedData) -> Array:
        """Return the baseline at each row."""
        return take(process.baseline, *data.observed.cell_of(forest.group, forest.time))

    def children(
        self, params: Params, forest: Forest, data: RoundedData
    ) -> Float[Array, "target rows"]:
        """Return each row's expected children inside its window."""
        process = self.process(params, data)
        observed = data.observed
        sequence, source = jnp.divmod(
            jnp.minimum(forest.group, observed.none - 1), observed.num_types
        )
        own = process.kernel_at(jnp.arange(process.num_tables)[:, None], source)

        def mass(border: Array) -> Array:
            age = take(border, sequence) - forest.time - self.latency
            return jnp.where(age > 0, self.kernel._distribution(own, jnp.where(age > 0, age, 1)), 0)

        inside = mass(observed.end) - (0 if data.start is None else mass(data.start))
        branching = process.branching if observed.num_types == 1 else process.branching[:, source]
        return branching * inside * (forest.group < observed.none) * self.productivity(params, data)

    def immigrants(self, params: Params, data: RoundedData) -> Float[Array, " target"]:
        """Return the integral of each baseline over the windows."""
        expected = self.process(params, data).baseline * data.observed.cells[0]
        return expected.reshape(len(expected), -1).sum(axis=1)

    def by_row(self, params: Params, forest: Forest, data: RoundedData) -> tuple[Array, Array]:
        """Return each row's part of the intensity from its parent, and its expected children."""
        process = self.process(params, data)
        parent = jnp.maximum(forest.parent, 0)
        kind = forest.group % data.observed.num_types
        lag = forest.time - take(forest.time, parent)
        caused = self.excitation(process, kind, take(kind, parent), lag)
        caused *= self.productivity(params, data, parent)
        rate = jnp.where(forest.parent < 0, self.baseline(process, forest, data), caused)
        return jnp.where(forest.scored, rate, 1), self.children(params, forest, data).sum(axis=0)


def by_target(values: Array, group: Array, size: int) -> Float[Array, " target"]:
    """Add up the rows' values by their type."""
    return values.sum()[None] if size == 1 else segment_sum(values, group % size, size)
