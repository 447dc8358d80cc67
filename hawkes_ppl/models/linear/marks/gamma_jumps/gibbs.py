"""The conditionals of the marked process: those of the paper's appendix C, and some to mix faster.

With latent jumps, the paper's draws of the shape and the rate mix slowly, since they condition on
thousands of jumps. Given the parents the jumps can be integrated out, since an event's children
are then negative binomial, and three further blocks move without them.
"""

from dataclasses import replace
from typing import NamedTuple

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
from hawkes_ppl.models.linear.kernels.exponential import Exponential
from hawkes_ppl.models.linear.marks.gamma_jumps import likelihood
from hawkes_ppl.models.linear.marks.gamma_jumps.likelihood import ByRow, JumpSums, Pairs, by_row
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.edge_correction import Tails, sum_tails
from hawkes_ppl.numerics.event_index import EventIndex, EventTable
from hawkes_ppl.numerics.segments import segment_sum
from hawkes_ppl.numerics.variates.gamma import log_gamma

_RANKS = 32  # offspring counts up to this are summed from a histogram
_CHILDREN_PER_INFORMATION = 30  # about the spread of latent jumps, which sets only a step size


class _ByOrigin(NamedTuple):
    """A quantity of each link, for its source's events and for its initial excitation."""

    of_events: Pairs
    of_initial: Pairs

    @property
    def total(self) -> Pairs:
        """The sum of both."""
        return self.of_events + self.of_initial


def _with_current_jumps(latent: Latent, data: Data) -> Data:
    """Return the data with the current jumps, once the sweep has drawn and summed them."""
    return latent.get("known", data)


def _by_origin(values: Float[Array, "target sources"]) -> _ByOrigin:
    """Split the sources into those of the events and those of the initial excitation."""
    return _ByOrigin(values[:, : len(values)], values[:, len(values) :])


def _exposures(params: Params, data: Data) -> _ByOrigin:
    """Return the expected children of the events' jumps, and of a unit of initial excitation."""
    decay = jnp.tile(params["decay"], 2)
    return _by_origin(plain.exposure(decay, data) / decay)


def _draw_parents(key: PRNGKeyArray, params: Params, latent: Latent, data: Data) -> Latent:
    """Draw each event's parent, in proportion to what each cause adds to its intensity.

    An earlier event adds jump·exp(−decay·lag). For latent jumps the statistics also have each
    event's number of children of each type, as "families", and their `_ranks`.
    """
    if "log_jumps" in latent:
        data = likelihood.with_jumps(data, latent["log_jumps"])
    process = likelihood.process_of(Exponential(), params, data.marks, data.events.covariates)
    statistics, parents = plain.attribute(key, process, data)
    if "log_jumps" not in latent:
        return statistics
    families = jnp.zeros(latent["log_jumps"].shape, jnp.int32)
    families = families.at[data.events.targets.type[..., None], parents.row].add(1)
    families = jnp.where(likelihood.is_event(data.events), families, 0)
    return statistics | {"families": families, "ranks": _ranks(families, data.events)}


def _ranks(
    families: Int[Array, "target rows"], index: EventIndex
) -> Int[Array, "target source rank"]:
    """Count the events that have more than 0, 1, 2, ... children."""
    num_types = len(families)
    place = (
        jnp.arange(num_types)[:, None],
        index.sources.type % num_types,
        jnp.minimum(families, _RANKS),
    )
    sizes = jnp.zeros((num_types, num_types, _RANKS + 1), jnp.int32).at[place].add(1)
    return lax.cumsum(sizes, axis=2, reverse=True)[..., 1:]


def _jump_conditional(params: Params, latent: Latent, data: Data) -> tuple[ByRow, ByRow]:
    """Return the gamma parameters: shape + children, rate + (1 − exp(−decay·remaining))/decay."""
    shape = by_row(params["jump_shape"], data.events)
    rate = by_row(params["jump_rate"], data.events)
    decay = by_row(params["decay"], data.events)
    links = by_row(data.marks.links, data.events)
    return shape + latent["families"], rate - links * jnp.expm1(-decay * data.remaining) / decay


def _draw_jumps(key: PRNGKeyArray, params: Params, latent: Latent, data: Data) -> Latent:
    """Draw each jump from Gamma(shape + children, rate + (1 − exp(−decay·remaining))/decay)."""
    shape, rate = _jump_conditional(params, latent, data)
    return {"log_jumps": log_gamma(key, shape) - jnp.log(rate)}


def _log_jumps_density(params: Params, latent: Latent, data: Data) -> ByRow:
    """Return the conditional log-density of the jumps' logarithms, up to a constant."""
    shape, rate = _jump_conditional(params, latent, data)
    return shape * latent["log_jumps"] - rate * jnp.exp(latent["log_jumps"])


def _initial_statistics(params: Params, latent: Latent, data: Data) -> tuple[Pairs, Pairs]:
    """Return the statistics of Gamma(a + its children, b + (1 − exp(−decay·duration))/decay)."""
    exposures = _exposures(params, _with_current_jumps(latent, data))
    return _by_origin(latent["children"]).of_initial, exposures.of_initial


def _rate_statistics(params: Params, latent: Latent, data: Data) -> tuple[Pairs, Pairs]:
    """Return the statistics of the conditional Gamma(a + events·shape, b + Σ jumps)."""
    marks = _with_current_jumps(latent, data).marks
    return marks.count * params["jump_shape"], marks.total


def _decay_log_likelihood(params: Params, latent: Latent, data: Data) -> Pairs:
    """Return −decay·lags − compensator, which is concave: (1 − exp(−decay·s))/decay is convex."""
    exposures = _exposures(params, _with_current_jumps(latent, data))
    expected = data.marks.links * exposures.of_events
    expected += params["initial_excitation"] * exposures.of_initial
    return -params["decay"] * _by_origin(latent["lags"]).total - expected


def _jump_log_likelihood(params: Params, latent: Latent, data: Data) -> Pairs:
    """Return the jumps' log-density, which is concave in the shape since log Γ is convex."""
    return likelihood.log_jump_density(params, _with_current_jumps(latent, data).marks)


def _collapsed_log_likelihood(params: Params, latent: Latent, data: Data) -> Pairs:
    """Return the log-likelihood of the children and their lags, with the jumps integrated out.

    An event with n children and the exposure g = (1 − exp(−decay·remaining))/decay contributes
    Γ(shape + n)/Γ(shape)·rate^shape/(rate + g)^(shape + n). Far from the end g is 1/decay.
    """
    shape = params["jump_shape"]
    rate = params["jump_rate"]
    decay = params["decay"]
    families = latent["families"]
    num_types = len(shape)

    def near_the_end(chunk: Tails, left: Float[Array, "target chunk"]) -> Array:
        """Return what the mass `left` after the window changes in each row's term."""
        source = chunk.type % num_types
        power = shape[:, source] + families[:, chunk.row]
        of_event = power * jnp.log1p(-left / (1 + (rate * decay)[:, source]))
        return chunk.sign * jnp.where(chunk.type < num_types, of_event, left)

    def large_families() -> Pairs:
        """Return the part of log Γ(shape + n)/Γ(shape) that lies beyond the histogram."""
        top = by_row(shape, data.events) + _RANKS
        beyond = gammaln(top + jnp.maximum(families - _RANKS, 0)) - gammaln(top)
        return segment_sum(beyond.T, data.events.sources.type % num_types, num_types).T

    by_source = sum_tails(near_the_end, jnp.tile(decay, 2), data.tails, (num_types, 2 * num_types))
    tails = _by_origin(by_source)
    # Γ(shape + n)/Γ(shape) is the product of shape + k over k < n.
    rising = jnp.sum(latent["ranks"] * jnp.log(shape[..., None] + jnp.arange(_RANKS)), axis=2)
    rising += lax.cond(latent["ranks"][..., -1].any(), large_families, lambda: 0 * shape)
    far_from_end = data.marks.count * shape * jnp.log1p(1 / (rate * decay))
    far_from_end += _by_origin(latent["children"]).of_events * jnp.log(rate + 1 / decay)
    initial = params["initial_excitation"] * tails.of_initial / decay
    lags = decay * _by_origin(latent["lags"]).total
    return rising - far_from_end + data.marks.links * tails.of_events - initial - lags


def _children(params: Params, latent: Latent, data: Data) -> Pairs:
    return _by_origin(latent["children"]).total


def _decay_information(params: Params, latent: Latent, data: Data) -> Pairs:
    return 2 * _children(params, latent, data)


def _shape_information(params: Params, latent: Latent, data: Data) -> Pairs:
    marks = _with_current_jumps(latent, data).marks
    return params["jump_rate"] * marks.total + marks.count / 2


def _spread_information(params: Params, latent: Latent, data: Data) -> Pairs:
    if "log_jumps" in latent:
        return _children(params, latent, data) / _CHILDREN_PER_INFORMATION
    return data.marks.count / 2


def _sum_jumps(key: PRNGKeyArray, params: Params, latent: Latent, data: Data) -> Latent:
    return {"known": likelihood.with_jumps(data, latent["log_jumps"])}


def _mean_jumps(params: Params, data: Data) -> Latent:
    return {"log_jumps": by_row(jnp.log(params["jump_shape"] / params["jump_rate"]), data.events)}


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
        ScalingBlock(
            name, _collapsed_log_likelihood, information, powers, collapses="jumps", extra=True
        )
        for name, information, powers in (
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
