"""`LinearProcess`: a linear Hawkes process at given parameters.

Target m has the intensity

    baseline[m](t) + Σ_j weight[m, j]·branching[m, source_j]·kernel[m, source_j](t − t_j)

over the earlier events j. The marks decide each event's source, by default its type, and its
weight, by default 1. An `EventTable` holds both.
"""

from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.baselines.base import cell_rates
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.parameters import Params, as_pairs
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.event_index import EventIndex, EventTable


class Offspring(NamedTuple):
    """Moments, over the marks of an event, of its expected number n of children."""

    mean: Float[np.ndarray | Array, "target source"]
    dispersion: Float[np.ndarray | Array, "#target #source"]  # E[n²]/E[n]²


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinearProcess:
    """The process's arrays. Sequences may differ by baseline factors or an axis of `branching`.

    Only a process in equilibrium has `offspring`, which is that of the events before its windows.
    """

    kernel: Kernel = field(metadata={"static": True})
    baseline: Float[Any, "target *cell"]
    branching: Float[Any, "*sequence target source"]
    kernel_params: dict[str, Float[Any, "#target #source"]]
    baseline_factors: Float[Any, "sequence target"] | None = None
    offspring: Offspring | None = None

    @classmethod
    def of(
        cls, kernel: Kernel, params: Params, covariates: Any, xp: ModuleType = jnp
    ) -> "LinearProcess":
        """Build the process of unmarked events from a model's parameters."""
        shared = {name: as_pairs(value) for name, value in kernel._scalars(params).items()}
        return cls(kernel, cell_rates(params, covariates, xp), params["branching"], shared)

    @property
    def kernel_values(self) -> list[Any]:
        """The kernel's parameters in their order, which a pytree does not keep."""
        return [self.kernel_params[name] for name in self.kernel.names]

    @property
    def num_tables(self) -> int:
        """How many targets have a kernel of their own, or 1 if they share it."""
        return max(map(len, self.kernel_params.values()), default=1)

    def by_component(self) -> "LinearProcess":
        """Return the same process with each component of a mixture as a source of its own."""
        kernel, branching, params = self.kernel._components(self.branching, self.kernel_params)
        return replace(self, kernel=kernel, branching=branching, kernel_params=params)

    def kernel_at(self, target: Any, source: Any) -> Params:
        """Return the kernel's parameters for pairs of a target and a source."""
        return {
            name: value[target if value.shape[0] > 1 else 0, source if value.shape[1] > 1 else 0]
            for name, value in self.kernel_params.items()
        }

    def density(self, target: Any, source: Any, lag: Any, xp: ModuleType = jnp) -> Any:
        """Return the kernel at a lag, without the branching ratio."""
        return xp.exp(self.kernel.log_density(self.kernel_at(target, source), lag, xp))

    def mass(self, target: Array, source: Array, low: Any, high: Array) -> Array:
        """Return the kernel's integral between two lags, of which negative ones count as 0."""
        params = self.kernel_at(target, source)
        near = self.kernel.log_survival(params, jnp.maximum(low, 0))
        far = self.kernel.log_survival(params, jnp.maximum(high, 0))
        return jnp.exp(near) - jnp.exp(far)

    @persistent_jit
    def as_exponentials(self, horizon: float) -> tuple[Float[Array, "terms target source"], Array]:
        """Return the jumps and decays of exponential excitations that add up to this one."""
        decays, weights = self.kernel._as_exponentials(self.kernel_params, horizon)
        return self.branching * weights * decays, decays


def event_table(sequences: Sequences) -> EventTable:
    """Return the sequences as plain arrays, with each type as one source."""
    size = len(sequences.labels)
    return EventTable(
        sequences.times,
        sequences.types,
        sequences.sequence,
        sequences.scored,
        sequences.starts,
        sequences.ends,
        size,
        size,
        min_events=sequences._min_events,
    )


def by_event(values: Any, index: EventIndex) -> np.ndarray:
    """Rearrange values from the targets' slots to the events in the likelihood, in order."""
    event = np.asarray(index.targets.event)
    return np.asarray(values)[event >= 0][np.argsort(event[event >= 0], kind="stable")]


def by_shared(values: Float[Array, "target #source"], like: Array) -> Array:
    """Add values up over the links that share an entry of a kernel's parameter."""
    return values.sum(axis=tuple(range(like.ndim, 2)))
