"""The log-likelihood of a linear process under any kernel, with exact derivatives.

Target m has the intensity baseline[m] + Σ_i branching[m, i]·K[m, i], where K is the kernel summed
over the earlier events of source i. It contributes Σ log intensity over its events, less the
compensator baseline[m]·duration + Σ_i branching[m, i]·exposure[m, i].
"""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_ppl.models.linear.evaluators.choice import evaluator_of
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics import chunks, decayed_sums
from hawkes_ppl.numerics.event_index import EventIndex, Targets


class Expansion(NamedTuple):
    """Each target's log-likelihood, with its derivatives as far as they were asked for.

    Attributes:
        gradient: A `LinearProcess`, each of whose arrays holds the derivatives in that array.
        hessian: Under a baseline that varies, a pair: the Hessian that treats the cells as one,
            and each cell's part of its first row.
    """

    value: Float[Array, " target"]
    gradient: Any = None
    hessian: Any = None


class Totals(NamedTuple):
    """Sums over each target's events. The scores are the intensity's gradient ÷ the intensity."""

    logs: Float[Array, " target"]
    inverses: Any = None  # of the intensity, [target, *cell]
    weighted: Any = None  # each feature of K ÷ the intensity, [target, source]
    gram: Any = None  # of the scores
    cross: Any = None  # its first row, by cell


def _pooled(values: Array, process: LinearProcess) -> Array:
    """Add derivatives up over the sources that share a kernel."""
    return values.sum(axis=1, keepdims=True) if process.kernel_values[0].shape[1] == 1 else values


def value_and_derivatives(process: LinearProcess, index: EventIndex, order: int) -> Expansion:
    """Return each target's log-likelihood and, up to `order`, its gradient and Hessian.

    A baseline may have a value for each cell of time. The Hessian then treats them as one, and
    comes with each cell's part of its first row.
    """
    baseline = process.baseline
    branching = process.branching
    count = len(process.kernel.names)
    features = evaluator_of(process.kernel).features(process.kernel_params, index, order)
    varies = index.targets.cell is not None

    def summarise(chunk: Targets, chunk_arrays: Any) -> Totals:
        sums = features.at_events(chunk, chunk_arrays)
        links = decayed_sums.by_block(branching, chunk)
        real = chunk.event >= 0
        excitation = decayed_sums.contract("bi,bis->bs", links, sums[0])
        intensity = jnp.where(real, decayed_sums.by_slot(baseline, chunk) + excitation, 1)
        inverse = jnp.where(real, 1 / intensity, 0)
        gram = None
        cross = None
        if order == 2:
            in_kernel = [
                _pooled(links[..., None] * feature, process) for feature in sums[1 : 1 + count]
            ]
            scores = jnp.concatenate([jnp.ones_like(inverse)[:, None], sums[0], *in_kernel], axis=1)
            scores *= inverse[:, None]
            gram = decayed_sums.contract("bis,bjs->bij", scores, scores)
            cross = chunks.ByCell(-scores.mT * inverse[..., None]) if varies else None
        weighted = [
            decayed_sums.contract("bis,bs->bi", feature, inverse) for feature in sums if order
        ]
        inverses = chunks.ByCell(inverse) if varies else inverse.sum(axis=1)
        return Totals(jnp.log(intensity).sum(axis=1), inverses, weighted, gram, cross)

    totals = chunks.sum_by_target(summarise, index, features.by_chunk)
    return subtract_compensator(process, totals, features.exposure, index)


def subtract_compensator(
    process: LinearProcess, totals: Totals, exposure: list[Array], index: EventIndex
) -> Expansion:
    """Complete the log-likelihood and its derivatives, given the sums over the events."""
    baseline = process.baseline
    branching = process.branching
    names = process.kernel.names
    count = len(names)
    duration = chunks.if_owned(index.duration[None], index)
    exposure = [chunks.if_owned(feature, index) for feature in exposure]
    immigrants = (baseline * duration).reshape(len(baseline), -1).sum(axis=1)
    value = totals.logs - immigrants - jnp.sum(branching * exposure[0], axis=1)
    if not totals.weighted:
        return Expansion(value)

    net = [gain - cost for gain, cost in zip(totals.weighted, exposure, strict=True)]
    in_kernel = tuple(_pooled(branching * mixed, process) for mixed in net[1 : 1 + count])
    by_name = dict(zip(names, in_kernel, strict=True))
    gradient = LinearProcess(process.kernel, totals.inverses - duration, net[0], by_name)
    if totals.gram is None:
        return Expansion(value, gradient)

    size = branching.shape[1]
    width = in_kernel[0].shape[1] if names else 1
    links = slice(1, 1 + size)
    kernel_of_link = jnp.ones((size, 1)) if width == 1 else jnp.eye(size)
    spans = [slice(1 + size + k * width, 1 + size + (k + 1) * width) for k in range(count)]
    half = -totals.gram / 2
    for span, mixed in zip(spans, net[1:], strict=False):
        half = half.at[:, links, span].add(mixed[:, :, None] * kernel_of_link)
    pairs = combinations_with_replacement(spans, 2)
    for (first, second), twice in zip(pairs, net[1 + count :], strict=True):
        corner = _pooled(branching * twice, process)[:, :, None] * jnp.eye(width)
        half = half.at[:, first, second].add(corner / 2 if first is second else corner)
    hessian = half + half.mT
    return Expansion(value, gradient, hessian if totals.cross is None else (hessian, totals.cross))
