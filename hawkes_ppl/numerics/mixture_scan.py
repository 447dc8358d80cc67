"""Sums over the past under a mixture of exponentials, for events in order of time.

Each decay has the recursion

    sum[i] = (sum[i − 1] + arrivals[i])·exp(−decay·gap[i])

and one step takes dozens of decays side by side, which keeps a CPU's vector units busy. Their sums
are mixed block by block, so no table of all steps and decays is stored.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Real

from hawkes_ppl.numerics.decayed_sums import contract
from hawkes_ppl.numerics.platform import is_parallel
from hawkes_ppl.numerics.recurrence import linear_recurrence

Sums = Float[Array, "column decay"]
Table = Float[Array, "step column decay"]
Factors = Float[Array, "step 1 decay"]
Arrivals = Real[Array, "step column 1"]


class MixedSums(NamedTuple):
    """The mixtures at each step, and each decay's sum at the last."""

    by_step: Float[Array, "steps column mixture"]
    final: Sums


def _step_by_step(carried: Sums, factors: Factors, arrivals: Arrivals) -> tuple[Sums, Table]:
    """Return one block's last sums, and all of them. On a CPU this is up to 3 times as fast."""

    def step(sums: Sums, row: tuple[Array, Array]) -> tuple[Sums, Sums]:
        factor, arrived = row
        sums = (sums + arrived) * factor
        return sums, sums

    return lax.scan(step, carried, (factors, arrivals))


def _in_parallel(carried: Sums, factors: Factors, arrivals: Arrivals) -> tuple[Sums, Table]:
    """Return the same by an associative scan, whose first step takes over the carried sums."""
    is_first = (jnp.arange(len(factors)) == 0)[:, None, None]
    increments = factors * (arrivals + jnp.where(is_first, carried, 0))
    multipliers = jnp.broadcast_to(jnp.where(is_first, 0, factors), increments.shape)
    flat = (len(factors), -1)
    sums = linear_recurrence(multipliers.reshape(flat), increments.reshape(flat), -2)
    sums = sums.reshape(increments.shape)
    return sums[-1], sums


def scan_mixture(
    gaps: Float[Array, "block step"],
    arrivals: Real[Array, "block step column"],
    decays: Float[Array, " decay"],
    weights: Float[Array, "decay mixture"],
    integrate: bool = False,
) -> MixedSums:
    """Return Σ weight·sum over the decays at each step, or its integral over the step's gap.

    Args:
        gaps: The time since the step before. An infinite one begins a new sequence.
        arrivals: What begins to excite at the gap's start: counts, or the events' weights.
    """
    solve = _in_parallel if is_parallel() else _step_by_step

    @jax.checkpoint
    def scan_block(carried: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        block_gaps, block_arrivals = block
        exponents = -block_gaps[:, None, None] * decays
        arrived = block_arrivals[..., None]
        last, sums = solve(carried, jnp.exp(exponents), arrived)
        by_decay = sums
        if integrate:
            at_gap_start = jnp.vstack([carried[None], sums[:-1]]) + arrived
            by_decay = at_gap_start * -jnp.expm1(exponents) / decays
        return last, contract("rk,km->rm", by_decay.reshape(-1, len(decays)), weights)

    num_columns = arrivals.shape[-1]
    zeros = jnp.zeros((num_columns, len(decays)), decays.dtype)
    final, mixed = lax.scan(scan_block, zeros, (gaps, arrivals))
    return MixedSums(mixed.reshape(gaps.size, num_columns, -1), final)
