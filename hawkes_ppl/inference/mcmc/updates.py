"""The ways to update one block of a Gibbs sweep, each under the parameter's prior."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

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
ShiftedBlock = ConjugateBlock | ScalingBlock | MoveBlock
Result = TypeVar("Result")

# Both are in units of the conditional's standard deviation.
SLICE_WIDTH = 8
_RANDOM_WALK_SCALE = 2.4  # the best for a normal distribution in one dimension


class Conditioning(NamedTuple):
    """What a block is conditioned on."""

    params: Params
    latent: Latent
    data: Any
    priors: dict[str, dist.Distribution]
    scales: Params  # of the real parameters
    floors: dict[str, float]
    free: Bool[Array, "*entries"]  # the entries that the block moves
    free_indices: Int[Array, " free"]  # their flat positions

    def evaluate(self, function: Callable[[Params, Latent, Any], Result]) -> Result:
        """Call one of a block's functions at the present parameters and latent variables."""
        return function(self.params, self.latent, self.data)

    def gamma_prior(self, name: str) -> tuple[Array, Array]:
        """Return the shape and the rate of a prior that is known to be a gamma distribution."""
        form = gamma_form(self.priors[name])
        assert form is not None
        return form


def powers_of(block: ConjugateBlock | ScalingBlock | DirichletBlock) -> dict[str, int]:
    """Return the parameters that a block moves."""
    return dict(getattr(block, "powers", ())) or {block.name: 1}


def shifted(
    block: ShiftedBlock, params: Params, data: Any, floors: dict[str, float], shift: Array
) -> Params:
    """Return the parameters that a block changes, after a shift along its move."""
    if isinstance(block, MoveBlock):
        return block.move(params, shift, data)
    return {
        name: floors[name] + (params[name] - floors[name]) * jnp.exp(power * shift)
        for name, power in powers_of(block).items()
    }


def _mean(values: Array, conditioning: Conditioning) -> Float[Array, ""]:
    return jnp.sum(values * conditioning.free) / len(conditioning.free_indices)


def conjugate(
    key: PRNGKeyArray, block: ConjugateBlock, conditioning: Conditioning
) -> tuple[Params, Stats]:
    """Draw a rate from its conditional, Gamma(a + count, b + exposure)."""
    old = conditioning.params[block.name]
    count, exposure = conditioning.evaluate(block.statistics)
    shape, rate = conditioning.gamma_prior(block.name)
    drawn = gamma(key, jnp.broadcast_to(shape + count, old.shape)) / (rate + exposure)
    return {block.name: jnp.where(conditioning.free, drawn, old).astype(old.dtype)}, {}


def spike_and_slab(
    key: PRNGKeyArray, block: SpikeAndSlabBlock, conditioning: Conditioning
) -> tuple[Params, Stats]:
    """Draw whether each entry is above 0, with its value integrated out, and then that value.

    An entry with a positive count is present. Under the slab Gamma(a, b), any other has the odds
    density/(1 − density)·(1 + exposure/b)^(−a). A present one is Gamma(a + count, b + exposure).
    """
    presence_key, value_key = jax.random.split(key)
    count, exposure = conditioning.evaluate(block.statistics)
    shape, rate = conditioning.gamma_prior(block.name)
    log_odds = logit(conditioning.params[block.density]) - shape * jnp.log1p(exposure / rate)
    logistic = jax.random.logistic(presence_key, conditioning.free.shape)
    present = (count > 0) | (logistic < log_odds) | ~conditioning.free
    slab, _ = conjugate(value_key, block, conditioning)
    return {block.name: slab[block.name] * present}, {}


def log_prior(conditioning: Conditioning, name: str, value: Array) -> Array:
    """Return each entry's log prior density, which is −∞ outside the parameter's support."""
    prior = conditioning.priors[name]
    floor = conditioning.floors[name]
    inside = prior.support(value) & ((value > floor) | (name in conditioning.scales))
    return jnp.where(inside, prior.log_prob(value), -jnp.inf)


def dirichlet(
    key: PRNGKeyArray, block: DirichletBlock, conditioning: Conditioning
) -> tuple[Params, Stats]:
    """Draw each row from its conditional, Dirichlet(concentration + counts)."""
    shape = conditioning.priors[block.name].concentration + conditioning.evaluate(block.counts)
    rows = jax.nn.softmax(log_gamma(key, shape))
    return {block.name: rows.astype(conditioning.params[block.name].dtype)}, {}


def ars(key: PRNGKeyArray, block: ScalingBlock, conditioning: Conditioning) -> tuple[Params, Stats]:
    """Draw exactly from a log-concave conditional, by adaptive rejection sampling.

    Under the prior Gamma(a, b), it is proportional to likelihood(x)·x^(a − 1)·exp(−b·x).
    """
    old = conditioning.params[block.name]
    shape, rate = conditioning.gamma_prior(block.name)

    def log_density(value: Array) -> Array:
        params = conditioning.params | {block.name: value}
        likelihood = block.log_likelihood(params, conditioning.latent, conditioning.data)
        return likelihood + (shape - 1) * jnp.log(value) - rate * value

    scale = 1.5 * old / jnp.sqrt(conditioning.evaluate(block.information) + shape + 2)
    drawn, info = adaptive_rejection(
        key, log_density, old, lower=0, scale=scale, active=conditioning.free
    )
    failed = info.not_concave | info.exhausted
    stats = {"ars_evaluations": _mean(info.evaluations, conditioning), "ars_failures": failed.sum()}
    return {block.name: jnp.where(failed, old, drawn)}, stats


class _Line:
    """A block's conditional along its move, as a density of the shift s.

    A scaling multiplies each parameter's excess over its floor by exp(power·s), so the density is
    likelihood·Π prior·exp(power·s). A `MoveBlock` has its Jacobian in its likelihood, and its
    priors are those of the logarithms of the parameters that are not real.
    """

    def __init__(self, block: ShiftedBlock, conditioning: Conditioning) -> None:
        self.block = block
        self.conditioning = conditioning
        dtype = next(iter(conditioning.params.values())).dtype
        self.moved = partial(
            shifted, block, conditioning.params, conditioning.data, conditioning.floors
        )
        if isinstance(block, ConjugateBlock):
            self.count, self.exposure = conditioning.evaluate(block.statistics)
            information = self.count
        else:
            information = conditioning.evaluate(block.information)
        self.start = jnp.ones(
            conditioning.free.shape, dtype
        )  # whose logarithm a user's kernel moves
        if not isinstance(block, MoveBlock):
            first = next(iter(powers_of(block)))
            self.start = conditioning.params[first] - conditioning.floors[first]
        self.scale = lax.rsqrt(information + jnp.ones_like(self.start)).astype(dtype)

    def log_density(self, shift: Array) -> Array:
        block = self.block
        conditioning = self.conditioning
        moved = self.moved(shift)
        if isinstance(block, ConjugateBlock):
            density = self.count * jnp.log(moved[block.name]) - self.exposure * moved[block.name]
        else:
            params = conditioning.params | moved
            density = block.log_likelihood(params, conditioning.latent, conditioning.data)
        for name, value in moved.items():
            prior = log_prior(conditioning, name, value)
            old = conditioning.params[name]
            if not isinstance(block, MoveBlock):
                density = jnp.where(
                    prior > -jnp.inf, density + prior + powers_of(block)[name] * shift, prior
                )
                continue
            log_jacobian = 0 if name in conditioning.scales else jnp.log(value / old)
            prior += log_jacobian - log_prior(conditioning, name, old)
            other_axes = tuple(set(range(value.ndim)) - set(dict(block.axes)[name]))
            density += jnp.where(value != old, prior, 0).sum(axis=other_axes)
        return density.astype(shift.dtype)


def slice_step(
    key: PRNGKeyArray, block: ShiftedBlock, conditioning: Conditioning
) -> tuple[Params, Stats]:
    """Take a slice-sampling step on the log scale, which is exact under any prior."""
    line = _Line(block, conditioning)
    shift, evaluations = slice_shift(
        key, line.log_density, SLICE_WIDTH * line.scale, conditioning.free
    )
    return line.moved(shift), {"slice_evaluations": _mean(evaluations, conditioning)}


def metropolis(
    key: PRNGKeyArray, block: ShiftedBlock, conditioning: Conditioning
) -> tuple[Params, Stats]:
    """Take a random-walk Metropolis step on the log scale, scaled to the conditional's width.

    The shift s is symmetric, and its scale does not change along the move. The acceptance ratio
    is therefore p(s)/p(0), where p is the density of `_Line`, which includes the Jacobian.
    """
    line = _Line(block, conditioning)
    shift, accepted = metropolis_shift(
        key, line.log_density, _RANDOM_WALK_SCALE * line.scale, conditioning.free
    )
    return line.moved(shift), {
        "metropolis_acceptance": _mean(accepted.astype(shift.dtype), conditioning)
    }


def kernel_step(
    key: PRNGKeyArray, factory: KernelFactory, log_density: Callable[[Array], Array], start: Array
) -> tuple[Array, Stats]:
    """Take one step of a BlackJAX algorithm, built anew since its target changes each sweep."""
    algorithm = factory(log_density)
    init_key, step_key = jax.random.split(key)
    state, info = algorithm.step(step_key, algorithm.init(start, init_key))
    fields = info._asdict() if hasattr(info, "_asdict") else {}
    scalars = {
        name: value
        for name, value in fields.items()
        if isinstance(value, jax.Array) and value.ndim == 0
    }
    return state.position, scalars


def kernel(
    factory: KernelFactory, key: PRNGKeyArray, block: ShiftedBlock, conditioning: Conditioning
) -> tuple[Params, Stats]:
    """Apply a user's kernel to the logarithms of the block's free entries, as one vector."""
    line = _Line(block, conditioning)
    start = jnp.log(line.start.ravel()[conditioning.free_indices])

    def spread(position: Array) -> Array:
        shift = (
            jnp.zeros(line.start.size, start.dtype)
            .at[conditioning.free_indices]
            .set(position - start)
        )
        return shift.reshape(line.start.shape)

    def log_density(position: Array) -> Array:
        # Conditionals may hold loops of no fixed length, which only forward mode differentiates.
        # Entries are independent, so one forward pass gives the gradient, for reverse mode to find.
        shift = spread(position)
        fixed = lax.stop_gradient(shift)
        value, gradient = jax.jvp(line.log_density, (fixed,), (jnp.ones_like(fixed),))
        gradient = jnp.where(conditioning.free & jnp.isfinite(value), gradient, 0)
        return jnp.sum(jnp.where(conditioning.free, value, 0) + gradient * (shift - fixed))

    position, stats = kernel_step(key, factory, log_density, start)
    return line.moved(spread(position)), stats


def latent_kernel(
    factory: KernelFactory, key: PRNGKeyArray, block: LatentBlock, conditioning: Conditioning
) -> tuple[Latent, Stats]:
    """Apply a user's kernel to a continuous latent array, as one vector."""
    name = block.variable
    density = block.log_density
    assert name is not None
    assert density is not None
    start = conditioning.latent[name]

    def log_density(position: Array) -> Array:
        latent = conditioning.latent | {name: position.reshape(start.shape)}
        return density(conditioning.params, latent, conditioning.data).sum()

    position, stats = kernel_step(key, factory, log_density, start.ravel())
    return {name: position.reshape(start.shape)}, stats
