"""The sums of one exponential, or of a few, with their derivatives in the decays.

Those follow from the moments S_p = Σ lagᵖ·exp(−decay·lag) of `numerics.decayed_sums`.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_ppl.models.linear.evaluators.base import Features
from hawkes_ppl.models.linear.evaluators.recursion import Recursion
from hawkes_ppl.models.linear.kernels.sum_of_exponentials import SumOfExponentials
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import decayed_sums
from hawkes_ppl.numerics.event_index import (
    EventIndex,
    EventTable,
    Targets,
    with_scan_blocks,
)


def sums_from_moments(moments: list[Array], decay: Array) -> list[Array]:
    """Return the kernel sum decay·S₀ and its derivatives. That of S_p in the decay is −S_(p+1)."""
    later = [(-1) ** p * (decay * moments[p] - p * moments[p - 1]) for p in range(1, len(moments))]
    return [decay * moments[0], *later]


def exposure_from_moments(borders: list[Array], index: EventIndex) -> list[Array]:
    """Return the exposure and its derivatives, from the moments across the windows."""
    return [index.counts + borders[0], *(-b for b in borders[1:2]), *borders[2:]]


def _features_of_one(
    decay: Float[Array, "#target #source"], index: EventIndex, order: int
) -> Features:
    table = decayed_sums.tabulate(index.sources, decay, order)

    def at_events(chunk: Targets, _: None) -> list[Array]:
        moments = decayed_sums.at_targets(table, decay, chunk)
        return sums_from_moments(moments, decayed_sums.by_block(decay, chunk)[..., None])

    borders = decayed_sums.across_windows(table, decay, index)
    return Features(at_events, exposure_from_moments(borders, index))


@dataclass(frozen=True)
class OneExponential(Recursion):
    """The sums of decay·exp(−decay·lag)."""

    is_markov = True

    def fastest_index(self, table: EventTable, shared: bool) -> EventIndex:
        index = self.index(table)
        return with_scan_blocks(index, table, True) if table.num_types == 1 else index

    def features(self, params: Params, index: EventIndex, order: int) -> Features:
        return _features_of_one(params["decay"], index, order)


def _side_by_side(by_component: Iterable[list[Array]]) -> list[Array]:
    """Join the components' features, so that each component of each source is a source itself."""
    stacks = (jnp.stack(arrays, axis=2) for arrays in zip(*by_component, strict=True))
    return [stack.reshape(len(stack), -1, *stack.shape[3:]) for stack in stacks]


@dataclass(frozen=True)
class SeveralExponentials(Recursion):
    """The sums of each component of a `SumOfExponentials`."""

    kernel: SumOfExponentials

    def features(self, params: Params, index: EventIndex, order: int) -> Features:
        size = self.kernel._size
        if self.kernel.decays:
            decays = [jnp.full((1, 1), decay) for decay in self.kernel.decays]
            order = 0
        else:
            decays = [params["decay"][:, component::size] for component in range(size)]
        components = [_features_of_one(decay, index, order) for decay in decays]

        def at_events(chunk: Targets, _: None) -> list[Array]:
            return _side_by_side(component.at_events(chunk, None) for component in components)

        return Features(at_events, _side_by_side(component.exposure for component in components))
