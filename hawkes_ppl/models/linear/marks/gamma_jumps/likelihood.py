"""The marked process as a plain one with weights, so that both share one likelihood.

An event's jumps are its weights. The initial excitation becomes M further source types, each with
one event of weight 1 at the origin of every sequence. So sources have twice the targets' length.

A jump adds jump·kernel(lag)/height to the intensity, where the height is `Kernel._height`.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Bool, Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.capabilities.engines import Derivatives
from hawkes_ppl.models.linear.baselines.base import cell_rates
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.likelihood.chain_rule import own_rows
from hawkes_ppl.models.linear.part import LinearData
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.event_index import EventIndex, EventTable
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.segments import segment_sum

Pairs = Float[Any, "target source"]
ByRow = Float[Array, "target rows"]


class JumpSums(NamedTuple):
    """The sufficient statistics of the jumps. The sums are None until the jumps are known."""

    links: Pairs  # 1, or 0 where the mask removes a link
    count: Pairs
    total: Pairs | None
    log_total: Pairs | None
    inside: Float[np.ndarray | Array, " rows"] | None = (
        None  # 1 if it starts to excite in its window
    )


def with_origins(table: EventTable, sequences: Sequences, kernel: Kernel) -> EventTable:
    """Add the jumps as weights, and the events that stand for the initial excitation."""
    origins = sequences.origins - table.latency  # so that they excite from the start
    if table.latency and kernel._decreasing:
        origins = np.nextafter(origins, -np.inf)  # and, as with no latency, at the start too
    num_types = len(sequences.labels)
    jumps = sequences.jumps
    cells = table.cells
    places = np.repeat(np.searchsorted(table.sequence, np.arange(len(sequences))), num_types)
    return table._replace(
        times=np.insert(table.times, places, np.repeat(origins, num_types)),
        types=np.insert(
            table.types, places, np.tile(num_types + np.arange(num_types), len(sequences))
        ),
        sequence=np.insert(table.sequence, places, np.repeat(np.arange(len(sequences)), num_types)),
        scored=np.insert(table.scored, places, False),
        weights=None if jumps is None else np.insert(jumps, places, 1.0, axis=0),
        num_types=2 * num_types,
        min_events=table.min_events + len(places),
        cells=cells and cells._replace(of_event=np.insert(cells.of_event, places, 0)),
    )


def jump_sums(sequences: Sequences, links: Bool[np.ndarray, "target source"]) -> JumpSums:
    """Sum the jumps of the events that are included in the likelihood, in NumPy."""
    marks = JumpSums(links.astype(float), links * sequences.counts.astype(float), None, None)
    if sequences.jumps is None:
        return marks
    jumps = sequences.jumps[sequences.scored]
    types = sequences.types[sequences.scored]
    with np.errstate(divide="ignore"):
        total, log_total = (
            np.where(links, [np.bincount(types, column, len(links)) for column in values.T], 0)
            for values in (jumps, np.log(jumps))
        )
    return marks._replace(total=total, log_total=log_total)


def is_event(index: EventIndex) -> Bool[Array, " rows"]:
    """Return which rows are neither padding nor origins."""
    return (index.sources.event >= 0) & (index.sources.type < len(index.observed))


def by_row(values: Pairs, index: EventIndex) -> ByRow:
    """Return each row's column of a [target, source] matrix."""
    return take(values, slice(None), index.sources.type % len(values))


def with_jumps(data: Any, log_jumps: ByRow) -> Any:
    """Return the data as if latent jumps were observed. Origins and padding ignore theirs."""
    sources = data.events.sources
    real = is_event(data.events)
    weight = jnp.where(real, jnp.exp(log_jumps), sources.event >= 0)
    counts, logs = (
        segment_sum(jnp.where(real, values, 0).T, sources.type, 2 * len(weight)).T
        for values in (weight, log_jumps)
    )
    total, log_total = (sums[:, : len(weight)] * data.marks.links for sums in (counts, logs))
    if data.marks.inside is not None:
        counts = segment_sum((weight * data.marks.inside).T, sources.type, 2 * len(weight)).T
    return data._replace(
        events=data.events._replace(sources=sources._replace(weight=weight), counts=counts),
        marks=data.marks._replace(total=total, log_total=log_total),
    )


def links_of(
    kernel: Kernel, params: Params, marks: JumpSums, xp: ModuleType = jnp
) -> tuple[Float[Any, "target sources"], Params]:
    """Return the process's matrices. Latent jumps get their means, which only starts a sampler."""
    initial = params["initial_excitation"]
    jump = xp.broadcast_to(marks.links, initial.shape)
    if marks.total is None:
        jump = jump * params["jump_shape"] / params["jump_rate"]
    kernel_params = {
        name: xp.concatenate([value, value], axis=-1)
        for name, value in kernel._scalars(params).items()
    }
    return xp.concatenate([jump, initial], -1) / kernel._height(kernel_params, xp), kernel_params


def process_of(
    kernel: Kernel,
    params: Params,
    marks: JumpSums,
    covariates: Float[Any, "cell covariate"] | None,
    xp: ModuleType = jnp,
) -> LinearProcess:
    """Return the linear process whose matrices are those of `links_of`."""
    baseline = cell_rates(params, covariates, xp)
    branching, kernel_params = links_of(kernel, params, marks, xp)
    return LinearProcess(kernel, baseline, branching, kernel_params)


def log_jump_density(params: Params, marks: JumpSums) -> Pairs:
    """Return Σ log Gamma(jump | shape, rate) for each pair, or 0 if the jumps are unknown."""
    shape = params["jump_shape"]
    rate = params["jump_rate"]
    if marks.total is None or marks.log_total is None:
        return jnp.zeros_like(shape)
    constant = marks.count * (shape * jnp.log(rate) - gammaln(shape))
    return constant + (shape - 1) * marks.log_total - rate * marks.total


def _standardised(params: Params, index: EventIndex) -> tuple[ByRow, ByRow]:
    """Return log(rate·jump), and the log-density of its non-centred value `standard_jumps`.

    One event says little about its own jumps, so a sampler moves best where they have about
    the same distribution under all parameters. Any smooth location and scale would be exact.
    """
    shape = params["jump_shape"]
    spread = jnp.sqrt(1 + shape) / shape
    unit = by_row(digamma(shape), index) + by_row(spread, index) * params["standard_jumps"]
    constant = by_row(jnp.log(spread) - gammaln(shape), index)
    return unit, by_row(shape, index) * unit - jnp.exp(unit) + constant


def with_standard_jumps(params: Params, data: LinearData) -> LinearData:
    """Return the data with the jumps that NUTS's standard normal variables stand for."""
    unit, _ = _standardised(params, data.events)
    return with_jumps(data, unit - by_row(jnp.log(params["jump_rate"]), data.events))


def log_probability(params: Params, data: LinearData) -> Float[Array, " target"]:
    """Return the jumps' log-density; for latent ones, less their standard normal log-density."""
    if "standard_jumps" not in params:
        return log_jump_density(params, data.marks).sum(axis=1)
    _, density = _standardised(params, data.events)
    ratio = density - jax.scipy.stats.norm.logpdf(params["standard_jumps"])
    used = is_event(data.events) & (by_row(data.marks.links, data.events) > 0)
    return jnp.where(used, ratio, 0).sum(axis=1)


def chain_rule(
    kernel: Kernel, of_process: Derivatives, params: Params, marks: JumpSums
) -> Derivatives:
    """Carry derivatives from the process's matrices to the parameters, and add the jumps' own.

    The log-likelihood's quadratic expansion in those matrices has the same two derivatives.
    """
    names = (*kernel.names, "jump_shape", "jump_rate", "initial_excitation")
    baseline = own_rows(params)

    def of_target(point: Array, marks: JumpSums, gradient: Array, hessian: Array) -> Derivatives:
        def expansion(vector: Array) -> Array:
            of_baseline, rest = jnp.split(vector, [baseline.shape[1]])
            row = dict(zip(names, rest.reshape(len(names), -1), strict=True))
            branching, kernel_params = links_of(kernel, row, marks)
            values = jnp.hstack([of_baseline, branching, *kernel_params.values()])
            change = values - jax.lax.stop_gradient(values)
            return change @ (gradient + hessian @ change / 2) + log_jump_density(row, marks).sum()

        value, first_derivative = jax.value_and_grad(expansion)(point)
        return Derivatives(value, first_derivative, jax.hessian(expansion)(point))

    rows = jnp.hstack([baseline, *(params[name] for name in names)])
    carried = jax.vmap(of_target)(
        rows, marks._replace(inside=None), of_process.gradient, of_process.hessian
    )
    return carried._replace(value=carried.value + of_process.value)
