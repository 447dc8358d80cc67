"""A few candidates for each event's parent, over which the parent can be summed out.

Back from an event, the earlier ones fall into strata: first single events, and then ever larger
blocks. Each stratum gives one candidate, at random, except that the parent stands for its own.
Given the candidates, the baseline plus their weighted kernels takes the place of the intensity.
The candidates are auxiliary variables, so a sampler stays exact, for any kernel and at linear cost.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_ppl.models.linear.observation.complete_data.likelihood import CompleteLikelihood
from hawkes_ppl.models.linear.observation.complete_data.structure import (
    BranchingStructure,
    CensoredData,
)
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.indices import take

_MOST_SINGLES = 24  # strata of one event
_BLOCK_SIZES = (2, 3, 5, 9, 20, 60, 300, 2**30)


class Candidates(NamedTuple):
    """Each row's candidates, by stratum."""

    row: Int[Array, "stratum rows"]
    source: Int[Array, "stratum rows"]
    lag: Float[Array, "stratum rows"]
    weight: Float[Array, "stratum rows"]  # the size of the stratum


class Shares(NamedTuple):
    """The parts of the intensity at each row, given the candidates."""

    baseline: Float[Array, " rows"]  # 1 for a row that is not scored
    by_candidate: Float[Array, "stratum rows"]  # its excitation times the size of its stratum

    @property
    def intensity(self) -> Float[Array, " rows"]:
        """Their sum."""
        return self.baseline + self.by_candidate.sum(axis=0)


def _argsort(values: Float[Array, " rows"]) -> Int[Array, " rows"]:
    """Sort numbers from 0 to 1, to about 12 digits, as integers: XLA is far faster at those."""
    bits = max(len(values).bit_length(), 16)
    keys = (values * 2.0 ** (62 - bits)).astype(jnp.int64) << bits | jnp.arange(len(values))
    return (lax.sort(keys, is_stable=False) & (1 << bits) - 1).astype(jnp.int32)


def draw_candidates(
    key: PRNGKeyArray, structure: BranchingStructure, data: CensoredData
) -> Candidates:
    """Draw the candidates given the parents: uniformly in each stratum but the parent's.

    An earlier event's rank is 1 for the latest. More types need more strata of single events.
    """
    num_types = data.observed.num_types
    num_sequences = len(data.observed.end)
    num_singles = min(2 + 2 * num_types, _MOST_SINGLES)
    widths = np.array([1] * num_singles + list(_BLOCK_SIZES), np.int32)[:, None]
    nearest_rank = np.cumsum(widths, dtype=np.int32)[:, None] - widths + 1

    rows = jnp.arange(len(structure.time), dtype=jnp.int32)
    sequence = structure.group // num_types
    sort_key = sequence + structure.time / (2 * data.observed.end.max())
    order = _argsort(sort_key / (num_sequences + 1))
    place = jnp.zeros_like(rows).at[order].set(rows, unique_indices=True, mode="promise_in_bounds")
    if num_sequences > 1:
        sizes = jnp.bincount(sequence, length=num_sequences + 1)
    else:
        sizes = jnp.zeros(2, int)
    first_place = (jnp.cumsum(sizes) - sizes).astype(jnp.int32)
    num_earlier = (place - take(first_place, sequence)) * structure.scored
    members = jnp.clip(num_earlier - nearest_rank + 1, 0, widths)

    uniform = fast_math.uniform(key, (len(rows), len(widths)), structure.time.dtype).T
    drawn_rank = nearest_rank + (uniform * members).astype(jnp.int32)
    parent_rank = jnp.where(structure.parent < 0, 0, place - take(place, structure.parent_row))
    holds_parent = (parent_rank >= nearest_rank) & (parent_rank - nearest_rank < widths)
    rank = jnp.where(holds_parent, parent_rank, drawn_rank)
    # Computed once: inside a gather, XLA would not vectorise the random numbers.
    chosen = fast_math.once(jnp.maximum(place - rank, 0).astype(uniform.dtype)).astype(jnp.int32)

    def of_candidates(column: Array) -> Array:
        return take(take(column, order), chosen)

    return Candidates(
        row=of_candidates(rows),
        source=of_candidates(structure.group % num_types),
        lag=structure.time - of_candidates(structure.time),
        weight=members.astype(structure.time.dtype),
    )


def shares(
    likelihood: CompleteLikelihood,
    params: Params,
    structure: BranchingStructure,
    candidates: Candidates,
    data: CensoredData,
) -> Shares:
    """Return the baseline at each row, and what each of its candidates adds."""
    process = likelihood.process(params, data)
    target = structure.group % data.observed.num_types
    by_candidate = likelihood.excitation(process, target, candidates.source, candidates.lag)
    by_candidate *= candidates.weight * likelihood.productivity(params, data, candidates.row)
    by_candidate = likelihood.modulated(by_candidate, params, structure, data)
    baseline = jnp.where(structure.scored, likelihood.baseline(process, structure, data), 1)
    return Shares(baseline, by_candidate)


def draw_parents(
    uniform: Float[Array, " rows"], shares: Shares, candidate_rows: Int[Array, "stratum rows"]
) -> Int[Array, " rows"]:
    """Draw each row's parent among its candidates, or −1, in proportion to their shares."""
    parent = jnp.full_like(candidate_rows[0], -1)
    point = uniform * shares.intensity - shares.baseline
    for row, share in zip(candidate_rows, shares.by_candidate, strict=True):
        parent = jnp.where((point >= 0) & (share > 0), row, parent)
        point = point - share
    return parent
