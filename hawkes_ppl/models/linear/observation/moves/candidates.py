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

from hawkes_ppl.models.linear.observation.complete_data.structure import Forest, RoundedData, Terms
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.indices import take

_BLOCKS = (2, 3, 5, 9, 20, 60, 300, 2**30)


class Candidates(NamedTuple):
    """Each row's candidates, by stratum."""

    row: Int[Array, "stratum rows"]
    source: Int[Array, "stratum rows"]
    lag: Float[Array, "stratum rows"]
    weight: Float[Array, "stratum rows"]  # the size of the stratum


def _order(values: Float[Array, " rows"]) -> Int[Array, " rows"]:
    """Sort numbers from 0 to 1, to about 12 digits, as integers: XLA is far faster at those."""
    bits = max(len(values).bit_length(), 16)
    keys = (values * 2.0 ** (62 - bits)).astype(jnp.int64) << bits | jnp.arange(len(values))
    return (lax.sort(keys, is_stable=False) & (1 << bits) - 1).astype(jnp.int32)


def draw_candidates(key: PRNGKeyArray, forest: Forest, data: RoundedData) -> Candidates:
    """Draw the candidates given the parents. More types need more of the single events."""
    size = data.observed.num_types
    rows = jnp.arange(len(forest.time), dtype=jnp.int32)
    widths = np.array([1] * min(2 + 2 * size, 24) + list(_BLOCKS), np.int32)[:, None]
    nearest = np.cumsum(widths, dtype=np.int32)[:, None] - widths + 1
    sequence = forest.group // size
    count = len(data.observed.end)
    order = _order((sequence + forest.time / (2 * data.observed.end.max())) / (count + 1))
    place = jnp.zeros_like(rows).at[order].set(rows, unique_indices=True, mode="promise_in_bounds")
    sizes = jnp.bincount(sequence, length=count + 1) if count > 1 else jnp.zeros(2, int)
    earlier = (
        place - take((jnp.cumsum(sizes) - sizes).astype(jnp.int32), sequence)
    ) * forest.scored
    members = jnp.clip(earlier - nearest + 1, 0, widths)
    uniform = fast_math.uniform(key, (len(rows), len(widths)), forest.time.dtype).T
    own = jnp.where(forest.parent < 0, 0, place - take(place, jnp.maximum(forest.parent, 0)))
    drawn = nearest + (uniform * members).astype(jnp.int32)
    rank = jnp.where((own >= nearest) & (own - nearest < widths), own, drawn)
    # Computed once: inside a gather, XLA would not vectorise the random numbers.
    at = fast_math.once(jnp.maximum(place - rank, 0).astype(uniform.dtype)).astype(jnp.int32)
    row, source, time = (take(take(x, order), at) for x in (rows, forest.group % size, forest.time))
    return Candidates(row, source, forest.time - time, members.astype(time.dtype))


def shares(
    terms: Terms, params: Params, forest: Forest, candidates: Candidates, data: RoundedData
) -> tuple[Float[Array, " rows"], Float[Array, "stratum rows"]]:
    """Return the baseline at each row, or 1 if it is not scored, and what each candidate adds."""
    process = terms.process(params, data)
    kind = forest.group % data.observed.num_types
    added = terms.excitation(process, kind, candidates.source, candidates.lag)
    added *= candidates.weight * terms.productivity(params, data, candidates.row)
    return jnp.where(forest.scored, terms.baseline(process, forest, data), 1), added


def draw_parents(uniform: Array, baseline: Array, added: Array, rows: Array) -> Array:
    """Draw each row's parent among some candidate `rows`, or −1."""
    parent = jnp.full_like(rows[0], -1)
    level = uniform * (baseline + added.sum(axis=0)) - baseline
    for row, share in zip(rows, added, strict=True):
        parent = jnp.where((level >= 0) & (share > 0), row, parent)
        level = level - share
    return parent
