"""The log-likelihood of a linear Hawkes process, with exact derivatives.

Target m has the intensity baseline[m] + Σ_i branching[m, i]·K[m, i], where K is the kernel added up
over the earlier events of type i. It contributes Σ log intensity over its events, less the
compensator baseline[m]·duration + Σ_i branching[m, i]·exposure[m, i]. For the exponential kernel,
K and its derivatives follow from the moments of `numerics.decayed`.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_ppl.models.parameters import Params, as_pairs
from hawkes_ppl.numerics import chunks, decayed_sums
from hawkes_ppl.numerics.event_index import EventIndex, Targets


class Rates(NamedTuple):
    """The parameters, with a decay that broadcasts to [target, source]."""

    baseline: Float[Array, "target *cell"]
    branching: Float[Array, "target source"]
    decay: Float[Array, "#target #source"]


def rates_of(params: Params) -> Rates:
    """From the model's parameters, however the decay is shared."""
    return Rates(params["baseline"], params["branching"], as_pairs(params["decay"]))


class Jets(NamedTuple):
    """K and the exposure, each as a list: the value, and then as far as wanted its slope in each
    of the kernel's parameters, and its second derivative in each pair of them."""

    at_events: Callable[[Targets, Any], list[Float[Array, "blocks source slots"]]]
    exposure: list[Float[Array, "#target source"]]
    by_chunk: Any = None  # whose rows `at_events` gets with their chunks


class Totals(NamedTuple):
    """Sums over each target's events. The scores are the intensity's slopes ÷ the intensity."""

    logs: Float[Array, " target"]
    inverses: Any = None  # of the intensity, [target, *cell]
    weighted: Any = None  # each jet of K ÷ the intensity, [target, source]
    gram: Any = None  # of the scores
    cross: Any = None  # its first row, by cell


def kernel_jets(sums: list[Array], decay: Array) -> list[Array]:
    """K is decay·S₀, and the slope of S_p in the decay is −S_(p+1)."""
    later = [(-1) ** p * (decay * sums[p] - p * sums[p - 1]) for p in range(1, len(sums))]
    return [decay * sums[0], *later]


def exposure_jets(borders: list[Array], index: EventIndex) -> list[Array]:
    """From the moments at the windows' starts less those at their ends."""
    return [index.counts + borders[0], *(-b for b in borders[1:2]), *borders[2:]]


def exponential_jets(decay: decayed_sums.Decay, index: EventIndex, order: int) -> Jets:
    """From one table of moments."""
    table = decayed_sums.tabulate(index.sources, decay, order)

    def at_events(chunk: Targets, _: None) -> list[Array]:
        sums = decayed_sums.at_targets(table, decay, chunk)
        return kernel_jets(sums, decayed_sums.by_block(decay, chunk)[..., None])

    return Jets(at_events, exposure_jets(decayed_sums.across_windows(table, decay, index), index))


def _pooled(values: Array, shape: tuple[Array, ...]) -> Array:
    """Add derivatives up over the sources that share a kernel."""
    return values.sum(axis=1, keepdims=True) if shape[0].shape[1] == 1 else values


def assemble(
    baseline: Array, branching: Array, shape: tuple[Array, ...], jets: Jets, index: EventIndex
) -> tuple[Float[Array, " target"], Any, Any]:
    """Each target's log-likelihood and, as far as the jets go, its gradient and Hessian.

    A baseline may have a value for each cell of time. The Hessian then treats them as one, and
    comes with each cell's part of its first row.
    """
    varies, count = index.targets.cell is not None, len(shape)
    order = (len(jets.exposure) > 1) + (len(jets.exposure) > 1 + count)

    def summarise(chunk: Targets, own: Any) -> Totals:
        sums, links = jets.at_events(chunk, own), decayed_sums.by_block(branching, chunk)
        real, excitation = chunk.event >= 0, decayed_sums.contract("bi,bis->bs", links, sums[0])
        intensity = jnp.where(real, decayed_sums.by_slot(baseline, chunk) + excitation, 1)
        inverse, gram, cross = jnp.where(real, 1 / intensity, 0), None, None
        if order == 2:
            by_shape = [_pooled(links[..., None] * slope, shape) for slope in sums[1 : 1 + count]]
            scores = jnp.concatenate([jnp.ones_like(inverse)[:, None], sums[0], *by_shape], axis=1)
            scores *= inverse[:, None]
            gram = decayed_sums.contract("bis,bjs->bij", scores, scores)
            cross = chunks.ByCell(-scores.mT * inverse[..., None]) if varies else None
        weighted = [decayed_sums.contract("bis,bs->bi", jet, inverse) for jet in sums if order]
        inverses = chunks.ByCell(inverse) if varies else inverse.sum(axis=1)
        return Totals(jnp.log(intensity).sum(axis=1), inverses, weighted, gram, cross)

    totals = chunks.sum_by_target(summarise, index, jets.by_chunk)
    return conclude(baseline, branching, shape, totals, jets.exposure, index)


def conclude(
    baseline: Array,
    branching: Array,
    shape: tuple[Array, ...],
    totals: Totals,
    exposure: list[Array],
    index: EventIndex,
) -> tuple[Float[Array, " target"], Any, Any]:
    """The same, from the sums over the events."""
    (logs, inverses, weighted, gram, cross), count = totals, len(shape)
    duration, *exposure = (chunks.if_owned(x, index) for x in (index.duration[None], *exposure))
    immigrants = (baseline * duration).reshape(len(baseline), -1).sum(axis=1)
    value = logs - immigrants - jnp.sum(branching * exposure[0], axis=1)
    if len(exposure) == 1:
        return value, None, None

    net = [gain - cost for gain, cost in zip(weighted, exposure, strict=True)]
    slopes = tuple(_pooled(branching * mixed, shape) for mixed in net[1 : 1 + count])
    gradient = (inverses - duration, net[0], slopes)
    if gram is None:
        return value, gradient, None

    size, width = branching.shape[1], slopes[0].shape[1]
    links, own = slice(1, 1 + size), jnp.ones((size, 1)) if width == 1 else jnp.eye(size)
    places = [slice(1 + size + k * width, 1 + size + (k + 1) * width) for k in range(count)]
    half = -gram / 2
    for place, mixed in zip(places, net[1:], strict=False):
        half = half.at[:, links, place].add(mixed[:, :, None] * own)
    for (one, other), twice in zip(
        combinations_with_replacement(places, 2), net[1 + count :], strict=True
    ):
        corner = _pooled(branching * twice, shape)[:, :, None] * jnp.eye(width)
        half = half.at[:, one, other].add(corner / 2 if one is other else corner)
    return value, gradient, half + half.mT if cross is None else (half + half.mT, cross)


def expand(
    rates: Rates, index: EventIndex, order: int
) -> tuple[Float[Array, " target"], Rates | None, Float[Array, "target size size"] | None]:
    """Under the exponential kernel: the value and, up to `order`, its derivatives."""

    def of_targets(rates: Rates, index: EventIndex) -> Any:
        jets = exponential_jets(rates.decay, index, order)
        return assemble(*rates[:2], (rates.decay,), jets, index)

    value, gradient, hessian = chunks.target_by_target(of_targets, rates, index, len(rates.decay))
    return value, None if gradient is None else Rates(*gradient[:2], *gradient[2]), hessian


def with_gradient(
    expand: Callable[..., Any],
) -> Callable[[Any, EventIndex], Float[Array, " target"]]:
    """Each target's log-likelihood, whose gradient takes one forward pass, and stores nothing."""
    function = jax.custom_jvp(lambda params, index: expand(params, index, 0)[0])

    @function.defjvp
    def _(primals: tuple[Any, EventIndex], tangents: tuple[Any, EventIndex]) -> tuple[Array, Array]:
        value, gradient, _ = expand(*primals, 1)
        parts = jax.tree.leaves(jax.tree.map(jnp.multiply, gradient, tangents[0]))
        return value, sum(part.reshape(len(value), -1).sum(axis=1) for part in parts)  # type: ignore[return-value]

    return function


log_likelihood = with_gradient(expand)
