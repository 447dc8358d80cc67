"""The ways to update one block of a Gibbs sweep, each under the parameter's prior."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.models.gibbs_blocks import (
    ConjugateBlock,
    DirichletBlock,
    Latent,
    LatentBlock,
    MoveBlock,
    ScalingBlock,
    SpikeAndSlabBlock,
)
from hawkes_ppl.models.parameters import Params, gamma_form
from hawkes_ppl.numerics.variates.adaptive_rejection import adaptive_rejection
from hawkes_ppl.numerics.variates.gamma import gamma, log_gamma
from hawkes_ppl.numerics.variates.slice import metropolis_shift, slice_shift

Stats = dict[str, Array]
KernelFactory = Callable[[Callable[[Array], Array]], Any]


class Given(NamedTuple):
    """What a block is conditioned on."""

    params: Params
    latent: Latent
    data: Any
    priors: dict[str, dist.Distribution]
    scales: Params  # of the real parameters
    floors: dict[str, float]
    free: Bool[Array, "*entries"]  # the entries that the block moves
    places: Int[Array, " free"]  # their flat positions


def powers_of(block: ConjugateBlock | ScalingBlock | DirichletBlock) -> dict[str, int]:
    """Return the parameters that a block moves."""
    return dict(getattr(block, "powers", ())) or {block.name: 1}


def shifted(
    block: Any, params: Params, data: Any, floors: dict[str, float], shift: Array
) -> Params:
    """Return the parameters that a block changes, after a shift along its move."""
    if isinstance(block, MoveBlock):
        return block.move(params, shift, data)
    return {
        name: floors[name] + (params[name] - floors[name]) * jnp.exp(power * shift)
        for name, power in powers_of(block).items()
    }


def _mean(values: Array, given: Given) -> Float[Array, ""]:
    return jnp.sum(values * given.free) / len(given.places)


def conjugate(key: PRNGKeyArray, block: ConjugateBlock, given: Given) -> tuple[Params, Stats]:
    """Draw a rate from its conditional, Gamma(a + count, b + exposure)."""
    old = given.params[block.name]
    count, exposure = block.statistics(*given[:3])
    shape, rate = gamma_form(given.priors[block.name])  # type: ignore[misc]
    drawn = gamma(key, jnp.broadcast_to(shape + count, old.shape)) / (rate + exposure)
    return {block.name: jnp.where(given.free, drawn, old).astype(old.dtype)}, {}


def spike_and_slab(
    key: PRNGKeyArray, block: SpikeAndSlabBlock, given: Given
) -> tuple[Params, Stats]:
    """Draw whether each entry is above 0, with its value integrated out, and then that value."""
    (first, second) = jax.random.split(key)
    (count, exposure) = block.statistics(*given[:3])
    shape, rate = gamma_form(given.priors[block.name])  # type: ignore[misc]
    log_odds = logit(given.params[block.density]) - shape * jnp.log1p(exposure / rate)
    present = (count > 0) | (jax.random.logistic(first, given.free.shape) < log_odds) | ~given.free
    return {block.name: conjugate(second, block, given)[0][block.name] * present}, {}


def log_prior(given: Given, name: str, value: Array) -> Array:
    """Return each entry's log prior density, which is −∞ outside the parameter's support."""
    prior = given.priors[name]
    floor = given.floors[name]
    inside = prior.support(value) & ((value > floor) | (name in given.scales))
    return jnp.where(inside, prior.log_prob(value), -jnp.inf)


def dirichlet(key: PRNGKeyArray, block: DirichletBlock, given: Given) -> tuple[Params, Stats]:
    """Draw each row from its conditional, Dirichlet(concentration + counts)."""
    shape = given.priors[block.name].concentration + block.counts(*given[:3])
    rows = jax.nn.softmax(log_gamma(key, shape))
    return {block.name: rows.astype(given.params[block.name].dtype)}, {}


def ars(key: PRNGKeyArray, block: ScalingBlock, given: Given) -> tuple[Params, Stats]:
    """Draw exactly from a log-concave conditional, by adaptive rejection sampling."""
    old, (shape, rate) = given.params[block.name], gamma_form(given.priors[block.name])  # type: ignore[misc]

    def log_density(value: Array) -> Array:
        likelihood = block.log_likelihood(given.params | {block.name: value}, *given[1:3])
        return likelihood + (shape - 1) * jnp.log(value) - rate * value

    scale = 1.5 * old / jnp.sqrt(block.information(*given[:3]) + shape + 2)
    drawn, info = adaptive_rejection(key, log_density, old, lower=0, scale=scale, active=given.free)
    failed = info.not_concave | info.exhausted
    stats = {"ars_evaluations": _mean(info.evaluations, given), "ars_failures": failed.sum()}
    return {block.name: jnp.where(failed, old, drawn)}, stats


class _Line:
    """A block's conditional along its move, as a density of the shift."""

    def __init__(self, block: ConjugateBlock | ScalingBlock | MoveBlock, given: Given) -> None:
        self.block = block
        self.given = given
        dtype = next(iter(given.params.values())).dtype
        self.moved = partial(shifted, block, given.params, given.data, given.floors)
        if isinstance(block, ConjugateBlock):
            self.statistics = block.statistics(*given[:3])
            information = self.statistics[0]
        else:
            information = block.information(*given[:3])
        self.start = jnp.ones(given.free.shape, dtype)  # whose logarithm a user's kernel moves
        if not isinstance(block, MoveBlock):
            first = next(iter(powers_of(block)))
            self.start = given.params[first] - given.floors[first]
        self.scale = lax.rsqrt(information + jnp.ones_like(self.start)).astype(dtype)

    def log_density(self, shift: Array) -> Array:
        block = self.block
        given = self.given
        moved = self.moved(shift)
        if isinstance(block, ConjugateBlock):
            count, exposure = self.statistics
            density = count * jnp.log(moved[block.name]) - exposure * moved[block.name]
        else:
            density = block.log_likelihood(given.params | moved, *given[1:3])
        for name, value in moved.items():
            prior = log_prior(given, name, value)
            old = given.params[name]
            if not isinstance(block, MoveBlock):
                density = jnp.where(
                    prior > -jnp.inf, density + prior + powers_of(block)[name] * shift, prior
                )
                continue
            log_jacobian = 0 if name in given.scales else jnp.log(value / old)
            prior += log_jacobian - log_prior(given, name, old)
            others = tuple(set(range(value.ndim)) - set(dict(block.axes)[name]))
            density += jnp.where(value != old, prior, 0).sum(axis=others)
        return density.astype(shift.dtype)


def slice_step(key: PRNGKeyArray, block: Any, given: Given) -> tuple[Params, Stats]:
    """Take a slice-sampling step on the log scale, which is exact under any prior."""
    line = _Line(block, given)
    shift, evaluations = slice_shift(key, line.log_density, 8 * line.scale, given.free)
    return line.moved(shift), {"slice_evaluations": _mean(evaluations, given)}


def metropolis(key: PRNGKeyArray, block: Any, given: Given) -> tuple[Params, Stats]:
    """Take a random-walk Metropolis step on the log scale, scaled to the conditional's width."""
    line = _Line(block, given)
    shift, accepted = metropolis_shift(key, line.log_density, 2.4 * line.scale, given.free)
    return line.moved(shift), {"metropolis_acceptance": _mean(accepted.astype(shift.dtype), given)}


def kernel_step(
    key: PRNGKeyArray, factory: KernelFactory, log_density: Callable[[Array], Array], start: Array
) -> tuple[Array, Stats]:
    """Take one step of a BlackJAX algorithm, built anew since its target changes each sweep."""
    algorithm = factory(log_density)
    init_key, step_key = jax.random.split(key)
    state, info = algorithm.step(step_key, algorithm.init(start, init_key))
    fields = info._asdict() if hasattr(info, "_asdict") else {}
    scalars = {n: v for n, v in fields.items() if isinstance(v, jax.Array) and v.ndim == 0}
    return state.position, scalars


def kernel(
    factory: KernelFactory, key: PRNGKeyArray, block: Any, given: Given
) -> tuple[Params, Stats]:
    """Apply a user's kernel to the logarithms of the block's free entries, as one vector."""
    line = _Line(block, given)
    start = jnp.log(line.start.ravel()[given.places])

    def spread(position: Array) -> Array:
        shift = jnp.zeros(line.start.size, start.dtype).at[given.places].set(position - start)
        return shift.reshape(line.start.shape)

    def log_density(position: Array) -> Array:
        # Conditionals may hold loops of no fixed length, which only forward mode differentiates.
        # Entries are independent, so one forward pass gives the gradient, for reverse mode to find.
        shift = spread(position)
        fixed = lax.stop_gradient(shift)
        value, gradient = jax.jvp(line.log_density, (fixed,), (jnp.ones_like(fixed),))
        gradient = jnp.where(given.free & jnp.isfinite(value), gradient, 0)
        return jnp.sum(jnp.where(given.free, value, 0) + gradient * (shift - fixed))

    position, stats = kernel_step(key, factory, log_density, start)
    return line.moved(spread(position)), stats


def latent_kernel(
    factory: KernelFactory, key: PRNGKeyArray, block: LatentBlock, given: Given
) -> tuple[Latent, Stats]:
    """Apply a user's kernel to a continuous latent array, as one vector."""
    name = block.variable
    density = block.log_density
    assert name is not None
    assert density is not None
    start = given.latent[name]

    def log_density(position: Array) -> Array:
        latent = given.latent | {name: position.reshape(start.shape)}
        return density(given.params, latent, given.data).sum()

    position, stats = kernel_step(key, factory, log_density, start.ravel())
    return {name: position.reshape(start.shape)}, stats
