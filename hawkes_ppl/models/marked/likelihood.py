"""The marked process as a plain one with weights, so that both share one likelihood.

An event's jumps are its weights. The initial excitation becomes M further source types, each with
one event of weight 1 at the origin of every sequence. So sources have twice the targets' length.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Bool, Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.capabilities import Derivatives
from hawkes_ppl.models.hawkes import likelihood as plain
from hawkes_ppl.models.hawkes.process import Process, stream_of
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.event_index import EventIndex, EventTable
from hawkes_ppl.numerics.indices import take

Pairs = Float[Any, "target source"]
ByRow = Float[Array, "target rows"]

NAMES = ("baseline", "decay", "jump_shape", "jump_rate", "initial_excitation")


class Marks(NamedTuple):
    """What the law of the jumps needs. The sums are None until the jumps are known."""

    links: Pairs  # 1, or 0 where the mask removes a link
    count: Pairs
    total: Pairs | None
    log_total: Pairs | None


class Data(NamedTuple):
    """The arrays of a marked likelihood."""

    index: EventIndex
    marks: Marks


def stream_with_origins(sequences: Sequences) -> EventTable:
    """The events, after those that stand for the initial excitation."""
    stream, size = stream_of(sequences), len(sequences.labels)
    places = np.repeat(np.searchsorted(stream.sequence, np.arange(len(sequences))), size)
    origins = np.repeat(sequences.origins, size)
    jumps = sequences.jumps
    return stream._replace(
        times=np.insert(stream.times, places, origins),
        types=np.insert(stream.types, places, np.tile(size + np.arange(size), len(sequences))),
        sequence=np.insert(stream.sequence, places, np.repeat(np.arange(len(sequences)), size)),
        scored=np.insert(stream.scored, places, False),
        weights=None if jumps is None else np.insert(jumps, places, 1.0, axis=0),
        num_types=2 * size,
        room=stream.room + len(places),
    )


def marks_of(sequences: Sequences, links: Bool[np.ndarray, "target source"]) -> Marks:
    """Sums over the scored events, built on the host."""
    marks = Marks(links.astype(float), links * sequences.counts.astype(float), None, None)
    if sequences.jumps is None:
        return marks
    jumps, types = sequences.jumps[sequences.scored], sequences.types[sequences.scored]
    with np.errstate(divide="ignore"):
        total, log_total = (
            np.where(links, [np.bincount(types, column, len(links)) for column in values.T], 0)
            for values in (jumps, np.log(jumps))
        )
    return marks._replace(total=total, log_total=log_total)


def is_event(index: EventIndex) -> Bool[Array, " rows"]:
    """The rows that are neither padding nor origins."""
    return (index.sources.event >= 0) & (index.sources.type < len(index.observed))


def by_row(values: Pairs, index: EventIndex) -> ByRow:
    """Each row's column of a [target, source] matrix."""
    return take(values, slice(None), index.sources.type % len(values))


def with_jumps(data: Any, log_jumps: ByRow) -> Any:
    """The data as if latent jumps had been observed. Origins and padding ignore their entries."""
    sources, real = data.index.sources, is_event(data.index)
    weight = jnp.where(real, jnp.exp(log_jumps), sources.event >= 0)
    counts, logs = (
        jax.ops.segment_sum(jnp.where(real, values, 0).T, sources.type, 2 * len(weight)).T
        for values in (weight, log_jumps)
    )
    total, log_total = (sums[:, : len(weight)] * data.marks.links for sums in (counts, logs))
    return data._replace(
        index=data.index._replace(sources=sources._replace(weight=weight), counts=counts),
        marks=data.marks._replace(total=total, log_total=log_total),
    )


def process_of(params: Params, marks: Marks, xp: Any = jnp) -> Process:
    """With unknown jumps it has their means, which only serves to start a sampler."""
    jump = marks.links
    if marks.total is None:
        jump = jump * params["jump_shape"] / params["jump_rate"]
    decay = xp.concatenate([params["decay"]] * 2, axis=-1)
    return Process(
        params["baseline"], xp.concatenate([jump, params["initial_excitation"]], -1), decay
    )


def _rates(params: Params, marks: Marks) -> plain.Rates:
    baseline, jump, decay = process_of(params, marks)
    return plain.Rates(baseline, jump / decay, decay)


def log_jump_density(params: Params, marks: Marks) -> Pairs:
    """Σ log Gamma(jump | shape, rate) for each pair, or 0 if the jumps are unknown."""
    shape, rate = params["jump_shape"], params["jump_rate"]
    if marks.total is None or marks.log_total is None:
        return jnp.zeros_like(shape)
    constant = marks.count * (shape * jnp.log(rate) - gammaln(shape))
    return constant + (shape - 1) * marks.log_total - rate * marks.total


def _standardised(params: Params, index: EventIndex) -> tuple[ByRow, ByRow]:
    """log(rate·jump), and the log-density of the standard variable z that stands for it.

    One event says little about its own jumps, so a sampler moves best where they have about
    the same law whatever the parameters are. Any smooth location and scale would be exact.
    """
    shape = params["jump_shape"]
    spread = jnp.sqrt(1 + shape) / shape
    unit = by_row(digamma(shape), index) + by_row(spread, index) * params["standard_jumps"]
    constant = by_row(jnp.log(spread) - gammaln(shape), index)
    return unit, by_row(shape, index) * unit - jnp.exp(unit) + constant


def log_likelihood(params: Params, data: Data) -> Float[Array, " target"]:
    """Of the times and types, given the jumps."""
    if "standard_jumps" not in params:
        return plain.log_likelihood(_rates(params, data.marks), data.index)
    unit, _ = _standardised(params, data.index)
    data = with_jumps(data, unit - by_row(jnp.log(params["jump_rate"]), data.index))
    # The hand-written gradient leaves out the weights, so this one is automatic. It cannot go
    # back through a loop over runs.
    return plain.expand(_rates(params, data.marks), data.index._replace(runs=None), 0)[0]


def log_marks(params: Params, data: Data) -> Float[Array, " target"]:
    """Of the jumps; for latent ones, relative to the standard normal law that they are given."""
    if "standard_jumps" not in params:
        return log_jump_density(params, data.marks).sum(axis=1)
    _, density = _standardised(params, data.index)
    ratio = density - jax.scipy.stats.norm.logpdf(params["standard_jumps"])
    used = is_event(data.index) & (by_row(data.marks.links, data.index) > 0)
    return jnp.where(used, ratio, 0).sum(axis=1)


def derivatives(params: Params, data: Data) -> Derivatives:
    """The plain likelihood's derivatives, carried to these parameters by the chain rule."""
    value, gradient, hessian = plain.expand(_rates(params, data.marks), data.index, 2)
    assert gradient is not None
    assert hessian is not None

    def of_target(own: Array, marks: Marks, slope: Array, bend: Array) -> Derivatives:
        def expansion(vector: Array) -> Array:
            row = dict(zip(NAMES, [vector[0], *vector[1:].reshape(4, -1)], strict=True))
            rates = jnp.hstack(_rates(row, marks))
            change = rates - jax.lax.stop_gradient(rates)
            return change @ (slope + bend @ change / 2) + log_jump_density(row, marks).sum()

        return Derivatives(*jax.value_and_grad(expansion)(own), jax.hessian(expansion)(own))

    rows = jnp.column_stack([params[name] for name in NAMES])
    found = jax.vmap(of_target)(rows, data.marks, jnp.column_stack(gradient), hessian)
    return found._replace(value=found.value + value)
