"""The conditionals of the marked process: those of the paper's appendix C, and some to mix faster.

With latent jumps, the paper's draws of the shape and the rate mix slowly, since they condition on
thousands of jumps. Given the parents the jumps can be integrated out, since an event's children
are then negative binomial, and three further blocks move without them.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_ppl.models.gibbs_blocks import (
    Block,
    ConjugateBlock,
    Latent,
    LatentBlock,
    ScalingBlock,
    Scheme,
)
from hawkes_ppl.models.linear import gibbs as plain
from hawkes_ppl.models.linear.gibbs import Data
from hawkes_ppl.models.linear.marks.gamma_jumps import likelihood
from hawkes_ppl.models.linear.marks.gamma_jumps.likelihood import ByRow, JumpSums, Pairs, by_row
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.edge_correction import Tails, sum_tails
from hawkes_ppl.numerics.event_index import EventIndex, EventTable
from hawkes_ppl.numerics.segments import segment_sum
from hawkes_ppl.numerics.variates.gamma import log_gamma

_RANKS = 32  # offspring counts up to this are summed from a histogram


def _known(latent: Latent, data: Data) -> Data:
    """Return the data with the current jumps, once the sweep has drawn and summed them."""
    return latent.get("known", data)


def _halves(values: Float[Array, "target sources"]) -> tuple[Pairs, Pairs]:
    """Split the sources into those of the events and those of the initial excitation."""
    return values[:, : len(values)], values[:, len(values) :]


def _exposures(params: Params, data: Data) -> tuple[Pairs, Pairs]:
    """Return the expected children of the events' jumps, and of a unit of initial excitation."""
    decay = jnp.tile(params["decay"], 2)
    return _halves(plain.exposure(decay, data) / decay)


def _draw_parents(key: PRNGKeyArray, params: Params, latent: Latent, data: Data) -> Latent:
    if "log_jumps" in latent:
        data = likelihood.with_jumps(data, latent["log_jumps"])
    process = likelihood.process_of(params, data.marks, data.events.covariates)
    found, parents = plain.attribute(key, process, data)
    if "log_jumps" not in latent:
        return found
    families = jnp.zeros(latent["log_jumps"].shape, jnp.int32)
    families = families.at[data.events.targets.type[..., None], parents.row].add(1)
    families = jnp.where(likelihood.is_event(data.events), families, 0)
    return found | {"families": families, "ranks": _ranks(families, data.events)}


def _ranks(
    families: Int[Array, "target rows"], index: EventIndex
) -> Int[Array, "target source rank"]:
    """Count the events that have more than 0, 1, 2, ... children."""
    size = len(families)
    place = (jnp.arange(size)[:, None], index.sources.type % size, jnp.minimum(families, _RANKS))
    sizes = jnp.zeros((size, size, _RANKS + 1), jnp.int32).at[place].add(1)
    return lax.cumsum(sizes, axis=2, reverse=True)[..., 1:]


def _jump_conditional(params: Params, latent: Latent, data: Data) -> tuple[ByRow, ByRow]:
    """Return the gamma parameters: shape + children, rate + (1 − exp(−decay·remaining))/decay."""
    shape, rate, decay = (by_row(params[name], data.events) for name in _JUMP_PARAMETERS)
    links = by_row(data.marks.links, data.events)
    return shape + latent["families"], rate - links * jnp.expm1(-decay * data.remaining) / decay


def _draw_jumps(key: PRNGKeyArray, params: Params, latent: Latent, data: Data) -> Latent:
    shape, rate = _jump_conditional(params, latent, data)
    return {"log_jumps": log_gamma(key, shape) - jnp.log(rate)}


def _log_jumps_density(params: Params, latent: Latent, data: Data) -> ByRow:
    shape, rate = _jump_conditional(params, latent, data)
    return shape * latent["log_jumps"] - rate * jnp.exp(latent["log_jumps"])


def _initial_statistics(params: Params, latent: Latent, data: Data) -> tuple[Pairs, Pairs]:
    """Return the statistics of Gamma(a + its children, b + (1 − exp(−decay·duration))/decay)."""
    return _halves(latent["children"])[1], _exposures(params, _known(latent, data))[1]


def _rate_statistics(params: Params, latent: Latent, data: Data) -> tuple[Pairs, Pairs]:
    """Return the statistics of the conditional Gamma(a + events·shape, b + Σ jumps)."""
    marks = _known(latent, data).marks
    return marks.count * params["jump_shape"], marks.total


def _decay_log_likelihood(params: Params, latent: Latent, data: Data) -> Pairs:
    """Return −decay·lags − compensator, which is concave: (1 − exp(−decay·s))/decay is convex."""
    of_events, of_origin = _exposures(params, _known(latent, data))
    expected = data.marks.links * of_events + params["initial_excitation"] * of_origin
    return -params["decay"] * sum(_halves(latent["lags"])) - expected


def _jump_log_likelihood(params: Params, latent: Latent, data: Data) -> Pairs:
    """Return the jumps' log-density, which is concave in the shape since log Γ is convex."""
    return likelihood.log_jump_density(params, _known(latent, data).marks)


def _collapsed_log_likelihood(params: Params, latent: Latent, data: Data) -> Pairs:
    """Return the log-likelihood of the children and their lags, with the jumps integrated out.

    An event with n children and the exposure g = (1 − exp(−decay·remaining))/decay contributes
    Γ(shape + n)/Γ(shape)·rate^shape/(rate + g)^(shape + n). Far from the end g is 1/decay.
    """
    shape, rate, decay = (params[name] for name in _JUMP_PARAMETERS)
    families = latent["families"]
    size = len(shape)

    def near_the_end(chunk: Tails, left: Array) -> Array:
        source = chunk.type % size
        weight = shape[:, source] + families[:, chunk.row]
        of_event = weight * jnp.log1p(-left / (1 + (rate * decay)[:, source]))
        return chunk.sign * jnp.where(chunk.type < size, of_event, left)

    def large_families() -> Pairs:
        top = by_row(shape, data.events) + _RANKS
        more = gammaln(top + jnp.maximum(families - _RANKS, 0)) - gammaln(top)
        return segment_sum(more.T, data.events.sources.type % size, size).T

    tails = sum_tails(near_the_end, jnp.tile(decay, 2), data.tails, (size, 2 * size))
    correction, of_origin = _halves(tails)
    rising = jnp.sum(latent["ranks"] * jnp.log(shape[..., None] + jnp.arange(_RANKS)), axis=2)
    rising += lax.cond(latent["ranks"][..., -1].any(), large_families, lambda: 0 * shape)
    children = _halves(latent["children"])[0]
    bulk = data.marks.count * shape * jnp.log1p(1 / (rate * decay))
    bulk += children * jnp.log(rate + 1 / decay)
    initial = params["initial_excitation"] * of_origin / decay
    lags = decay * sum(_halves(latent["lags"]))
    return rising - bulk + data.marks.links * correction - initial - lags


def _children(params: Params, latent: Latent, data: Data) -> Pairs:
    return sum(_halves(latent["children"]))


def _decay_information(params: Params, latent: Latent, data: Data) -> Pairs:
    return 2 * _children(params, latent, data)


def _shape_information(params: Params, latent: Latent, data: Data) -> Pairs:
    marks = _known(latent, data).marks
    return params["jump_rate"] * marks.total + marks.count / 2


def _spread_information(params: Params, latent: Latent, data: Data) -> Pairs:
    return _children(params, latent, data) / 30 if "log_jumps" in latent else data.marks.count / 2


def _sum_jumps(key: PRNGKeyArray, params: Params, latent: Latent, data: Data) -> Latent:
    return {"known": likelihood.with_jumps(data, latent["log_jumps"])}


def _mean_jumps(params: Params, data: Data) -> Latent:
    return {"log_jumps": by_row(jnp.log(params["jump_shape"] / params["jump_rate"]), data.events)}


_JUMP_PARAMETERS = ("jump_shape", "jump_rate", "decay")
_SPREAD = (("jump_shape", 1), ("jump_rate", 1))  # keeps the mean jump

_SHAPE = ScalingBlock("jump_shape", _jump_log_likelihood, _shape_information, concave=True)
_RATE = ConjugateBlock("jump_rate", _rate_statistics)
_SAME_MEAN = ScalingBlock(
    "jump_spread", _jump_log_likelihood, _spread_information, _SPREAD, extra=True
)
JUMP_BLOCKS: tuple[Block, ...] = (_SAME_MEAN, replace(_SHAPE, concave=False), _RATE)
"""The blocks for the distribution of observed jumps. Of the data they need only the marks."""

_PARENTS = LatentBlock("parents", _draw_parents)
_PAPER: tuple[Block, ...] = (
    ConjugateBlock("initial_excitation", _initial_statistics),
    ScalingBlock("decay", _decay_log_likelihood, _decay_information, concave=True),
    _SHAPE,
    _RATE,
)
_LATENT: tuple[Block, ...] = (
    _PARENTS,
    *(
        ScalingBlock(name, _collapsed_log_likelihood, size, powers, collapses="jumps", extra=True)
        for name, size, powers in (
            ("jump_mean", _children, (("jump_rate", 1),)),
            ("time_scale", _children, (("decay", 1), ("jump_rate", -1))),  # keeps the branching
            ("jump_spread", _spread_information, _SPREAD),
        )
    ),
    LatentBlock("jumps", _draw_jumps, "log_jumps", _log_jumps_density),
    LatentBlock("", _sum_jumps),
)


def scheme(baseline_blocks: tuple[Block, ...], table: EventTable, marks: JumpSums) -> Scheme:
    """Return the sampler for observed or for latent jumps."""
    data = plain.prepare(table)
    event = data.events.sources.event
    remaining = (table.ends[table.sequence] - table.times)[event] * (event >= 0)
    data = data._replace(marks=marks, remaining=remaining)
    if marks.total is None:
        return Scheme((*_LATENT, *baseline_blocks, *_PAPER), data, _mean_jumps)
    return Scheme((_PARENTS, *baseline_blocks, *_PAPER, _SAME_MEAN), data)
