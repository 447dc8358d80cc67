"""The conditionals of the exponential Hawkes process, given the branching structure.

Given the parents, the immigrants of each type and the children of each event are independent
Poisson processes, and the likelihood needs only their counts and lags.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_ppl.models.gibbs_blocks import (
    Block,
    ConjugateBlock,
    Latent,
    LatentBlock,
    ScalingBlock,
    Scheme,
)
from hawkes_ppl.models.linear.kernels.exponential import Exponential
from hawkes_ppl.models.linear.parents import Parents, Rows, draw_parents, search_rows
from hawkes_ppl.models.linear.process import LinearProcess, by_shared
from hawkes_ppl.models.parameters import Params, as_pairs
from hawkes_ppl.numerics import decayed_sums
from hawkes_ppl.numerics.edge_correction import Tails, sort_tails, sum_tails
from hawkes_ppl.numerics.event_index import EventIndex, EventTable, build_index
from hawkes_ppl.numerics.segments import add_at


class Data(NamedTuple):
    """The likelihood's arrays, and those that only a Gibbs sampler needs."""

    events: EventIndex
    rows: Rows
    tails: Tails
    marks: Any = None
    remaining: Any = None  # the time from each row to its window's end, where marks need it

    @property
    def cells(self) -> tuple[Any, Any]:
        """The duration and the covariates of each cell, for the baseline's blocks."""
        return self.events.duration, self.events.covariates


def prepare(table: EventTable) -> Data:
    """Build `Data` in NumPy."""
    index = build_index(table)
    return Data(index, search_rows(table, index.sources), sort_tails(table, index.sources))


def attribute(key: PRNGKeyArray, process: LinearProcess, data: Data) -> tuple[Latent, Parents]:
    """Draw the parents, and count the immigrants, and the children and lags of each pair."""
    parents = draw_parents(key, process, data.events, data.rows)
    targets, sources = process.branching.shape
    # Each target has a column for the padding, one for the baseline, and one for each source.
    cell = data.events.targets.type[..., None] * (sources + 2) + parents.source + 2
    zeros = jnp.zeros(targets * (sources + 2), parents.lag.dtype)
    counts = add_at(zeros, (cell,), 1, mode="promise_in_bounds").reshape(targets, -1)
    lags = add_at(zeros, (cell,), parents.lag, mode="promise_in_bounds").reshape(targets, -1)
    immigrants = counts[:, 1]
    slots = data.events.targets
    if slots.cell is not None:
        immigrants = jnp.zeros_like(process.baseline)
        immigrants = add_at(immigrants, (slots.type[..., None], slots.cell), parents.source == -1)
    return {"immigrants": immigrants, "children": counts[:, 2:], "lags": lags[:, 2:]}, parents


def exposure(decay: decayed_sums.Decay, data: Data) -> Float[Array, "#target source"]:
    """Sum over the source events their weight times their kernel's mass inside the window."""
    weight = data.events.sources.weight
    counts = data.events.counts

    def cut_off(chunk: Tails, left: Array) -> Array:
        return chunk.sign * left * (1 if weight is None else weight[:, chunk.row])

    shape = (max(len(decay), len(counts)), counts.shape[1])
    return counts + sum_tails(cut_off, decay, data.tails, shape)


def _draw_parents(key: PRNGKeyArray, params: Params, latent: Latent, data: Data) -> Latent:
    process = LinearProcess.of(Exponential(), params, data.events.covariates)
    statistics, _ = attribute(key, process, data)
    return statistics


def _branching_statistics(params: Params, latent: Latent, data: Data) -> tuple[Array, Array]:
    """Return the statistics of the conditional Gamma(a + children, b + exposure)."""
    return latent["children"], exposure(as_pairs(params["decay"]), data)


def _decay_log_likelihood(params: Params, latent: Latent, data: Data) -> Array:
    """Return children·log decay − lags·decay − branching·exposure, which is not concave."""
    branching = params["branching"]
    decay = as_pairs(params["decay"])
    lags = latent["children"] * jnp.log(decay) - latent["lags"] * decay
    return by_shared(lags - branching * exposure(decay, data), params["decay"])


def _decay_information(params: Params, latent: Latent, data: Data) -> Array:
    return by_shared(latent["children"], params["decay"])


def scheme(baseline_blocks: tuple[Block, ...], table: EventTable) -> Scheme:
    """Return the sweep: the parents, the baseline, the branching matrix and the decays."""
    branching = ConjugateBlock("branching", _branching_statistics, penalised=True)
    decay = ScalingBlock("decay", _decay_log_likelihood, _decay_information)
    blocks = (LatentBlock("parents", _draw_parents), *baseline_blocks, branching, decay)
    return Scheme(blocks, prepare(table))
