"""The conditionals of the exponential Hawkes process, given who caused whom.

Given the parents, the immigrants of each type and the children of each event are independent
Poisson processes, and the likelihood needs only their counts and lags.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_ppl.models.gibbs_blocks import ConjugateBlock, Latent, LatentBlock, ScalingBlock
from hawkes_ppl.models.hawkes.likelihood import rates_of
from hawkes_ppl.models.hawkes.process import Process
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import decayed_sums
from hawkes_ppl.numerics.edge_correction import Tails, sort_tails, sum_tails
from hawkes_ppl.numerics.event_index import EventIndex, EventTable, build_index
from hawkes_ppl.numerics.parents import Parents, Rows, draw_parents, search_rows


class Data(NamedTuple):
    """The likelihood's arrays, and those that only a Gibbs sampler needs."""

    index: EventIndex
    rows: Rows
    tails: Tails


def prepare(stream: EventTable) -> Data:
    """Build `Data` on the host."""
    index = build_index(stream)
    return Data(index, search_rows(stream, index.sources), sort_tails(stream, index.sources))


def attribute(key: PRNGKeyArray, process: Process, data: Data) -> tuple[Latent, Parents]:
    """Draw the parents, and count the immigrants, and the children and lags of each pair."""
    parents = draw_parents(key, *process, data.index, data.rows)
    targets, sources = process.jump.shape
    cell = data.index.targets.type[..., None] * (sources + 2) + parents.source + 2
    zeros = jnp.zeros(targets * (sources + 2), parents.lag.dtype)
    counts, lags = (
        zeros.at[cell].add(values, mode="promise_in_bounds").reshape(targets, -1)
        for values in (1, parents.lag)
    )
    immigrants, slots = counts[:, 1], data.index.targets
    if slots.cell is not None:
        immigrants = jnp.zeros_like(process.baseline)
        immigrants = immigrants.at[slots.type[..., None], slots.cell].add(parents.source == -1)
    return {"immigrants": immigrants, "children": counts[:, 2:], "lags": lags[:, 2:]}, parents


def exposure(decay: decayed_sums.Decay, data: Data) -> Float[Array, "#target source"]:
    """The share of each source event's kernel that lies inside the window, times its weight."""
    weight, counts = data.index.sources.weight, data.index.counts

    def cut_off(chunk: Tails, left: Array) -> Array:
        return chunk.sign * left * (1 if weight is None else weight[:, chunk.row])

    shape = (max(len(decay), len(counts)), counts.shape[1])
    return counts + sum_tails(cut_off, decay, data.tails, shape)


def baseline_statistics(params: Params, latent: Latent, data: Any) -> tuple[Array, Array]:
    """Gamma(a + immigrants, b + duration)."""
    return latent["immigrants"], data.index.duration


def _draw_parents(key: PRNGKeyArray, params: Params, latent: Latent, data: Data) -> Latent:
    baseline, branching, decay = rates_of(params)
    return attribute(key, Process(baseline, branching * decay, decay), data)[0]


def _branching_statistics(params: Params, latent: Latent, data: Data) -> tuple[Array, Array]:
    """Gamma(a + children, b + exposure)."""
    return latent["children"], exposure(rates_of(params).decay, data)


def by_shared(values: Float[Array, "target #source"], like: Array) -> Array:
    """Add up over the pairs that share an entry of a kernel's parameter."""
    return values.sum(axis=tuple(range(like.ndim, 2)))


def _decay_log_likelihood(params: Params, latent: Latent, data: Data) -> Array:
    """Not concave: −branching·exposure is convex in the decay."""
    _, branching, decay = rates_of(params)
    lags = latent["children"] * jnp.log(decay) - latent["lags"] * decay
    return by_shared(lags - branching * exposure(decay, data), params["decay"])


def _decay_information(params: Params, latent: Latent, data: Data) -> Array:
    return by_shared(latent["children"], params["decay"])


BLOCKS = (
    LatentBlock("parents", _draw_parents),
    ConjugateBlock("baseline", baseline_statistics),
    ConjugateBlock("branching", _branching_statistics, penalised=True),
    ScalingBlock("decay", _decay_log_likelihood, _decay_information),
)
