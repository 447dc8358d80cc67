"""The log-likelihood of the exponential Hawkes process, with exact derivatives.

Target m has the intensity baseline[m] + Σ_i branching[m, i]·decay[m, i]·S₀[m, i], where S_p are
the moments of `numerics.decayed`. It contributes Σ log intensity over its events, less the
compensator baseline[m]·duration + Σ_i branching[m, i]·exposure[m, i].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import decayed
from hawkes_ppl.numerics.layout import Layout, Targets


class Rates(NamedTuple):
    """The parameters, with a decay that broadcasts to [target, source]."""

    baseline: Float[Array, " target"]
    branching: Float[Array, "target source"]
    decay: Float[Array, "#target #source"]


def rates_of(params: Params) -> Rates:
    """From the model's parameters, however the decay is shared."""
    decay = params["decay"]
    decay = decay.reshape(decay.shape + (1,) * (2 - decay.ndim))
    return Rates(params["baseline"], params["branching"], decay)


class _Sums(NamedTuple):
    """Sums over each target's events."""

    log_intensity: Float[Array, " target"]
    inverse: Float[Array, " target"]  # Σ 1/intensity
    moments: list[Float[Array, "target source"]]  # Σ S_p/intensity
    gram: Float[Array, "target size size"] | None  # Σ of outer products of ∇ log intensity


def _sum_over_events(rates: Rates, table: decayed.Table, layout: Layout) -> _Sums:
    order = len(table) - 1

    def summarise(chunk: Targets) -> _Sums:
        moments = decayed.at_targets(table, rates.decay, chunk)
        jump = decayed.by_block(rates.branching * rates.decay, chunk)
        excitation = decayed.contract("bi,bis->bs", jump, moments[0])
        real = chunk.event >= 0
        intensity = jnp.where(real, rates.baseline[chunk.type][:, None] + excitation, 1)
        inverse = jnp.where(real, 1 / intensity, 0)
        gram = None
        if order == 2:
            branching = decayed.by_block(rates.branching, chunk)[..., None]
            decay = decayed.by_block(rates.decay, chunk)[..., None]
            by_decay = _like_decay(branching * (moments[0] - decay * moments[1]), rates)
            slopes = [jnp.ones_like(inverse)[:, None], decay * moments[0], by_decay]
            scores = jnp.concatenate(slopes, axis=1) * inverse[:, None]
            gram = decayed.contract("bis,bjs->bij", scores, scores)
        weighted = [decayed.contract("bis,bs->bi", moment, inverse) for moment in moments]
        return _Sums(jnp.log(intensity).sum(axis=1), inverse.sum(axis=1), weighted, gram)

    return decayed.sum_by_target(summarise, layout)


def _like_decay(values: Array, rates: Rates) -> Array:
    """Add derivatives up over the sources that share a decay."""
    return values.sum(axis=1, keepdims=True) if rates.decay.shape[1] == 1 else values


def expand(
    rates: Rates, layout: Layout, order: int
) -> tuple[Float[Array, " target"], Rates | None, Float[Array, "target size size"] | None]:
    """Each target's log-likelihood and, up to `order`, its derivatives in its own parameters."""
    baseline, branching, decay = rates
    table = decayed.tabulate(layout.sources, decay, order)
    sums = _sum_over_events(rates, table, layout)
    borders = decayed.across_windows(table, decay, layout)
    exposure = layout.counts + borders[0]
    value = sums.log_intensity - baseline * layout.duration - jnp.sum(branching * exposure, axis=1)
    if order == 0:
        return value, None, None

    mixed = sums.moments[0] - decay * sums.moments[1] + borders[1]  # ∂²/∂branching ∂decay
    gradient = Rates(
        sums.inverse - layout.duration,
        decay * sums.moments[0] - exposure,
        _like_decay(branching * mixed, rates),
    )
    if sums.gram is None:
        return value, gradient, None

    twice = branching * (decay * sums.moments[2] - 2 * sums.moments[1] - borders[2])
    size = branching.shape[1]
    own = jnp.ones((size, 1)) if decay.shape[1] == 1 else jnp.eye(size)
    cross = mixed[:, :, None] * own
    corner = _like_decay(twice, rates)[:, :, None] * jnp.eye(own.shape[1])
    links, decays = slice(1, 1 + size), slice(1 + size, None)
    hessian = (-sums.gram).at[:, links, decays].add(cross).at[:, decays, links].add(cross.mT)
    return value, gradient, hessian.at[:, decays, decays].add(corner)


@jax.custom_jvp
def log_likelihood(rates: Rates, layout: Layout) -> Float[Array, " target"]:
    """Each target's log-likelihood. Its gradient takes one forward pass, and stores nothing."""
    return expand(rates, layout, 0)[0]


@log_likelihood.defjvp
def _log_likelihood_jvp(
    primals: tuple[Rates, Layout], tangents: tuple[Rates, Layout]
) -> tuple[Array, Array]:
    value, gradient, _ = expand(*primals, 1)
    assert gradient is not None
    change = tangents[0]
    return value, (
        gradient.baseline * change.baseline
        + jnp.sum(gradient.branching * change.branching, axis=1)
        + jnp.sum(gradient.decay * change.decay, axis=1)
    )
