"""Latent jumps as standardised values, under which the parameters are almost as free as without.

Given the times, a jump over its mean is about gamma distributed. With A expected children where m
are usual, its mean is (shape + A)/(shape + m), and its shape κ is (shape + A)²/(shape + 2A). Its
signed root of the likelihood ratio, η, is then close to normal (Temme, 1979), and that is what is
standardised. The approximations only affect the speed: the density has the exact Jacobian.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from hawkes_ppl.models.gibbs_blocks import Latent
from hawkes_ppl.models.linear.marks.gamma_jumps import likelihood
from hawkes_ppl.models.linear.marks.gamma_jumps.likelihood import ByRow, Pairs, by_row
from hawkes_ppl.models.linear.part import LinearData
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.decayed_sums import contract


class Data(NamedTuple):
    """The likelihood's arrays, with those of the standardisation."""

    linear: LinearData
    of_source: Float[Array, "source rows"]  # 1 for the rows of its events
    children: ByRow  # expected, given the times, at typical parameters
    usual: ByRow  # the same without the times
    precision: Pairs  # about the root of the information in 1/shape
    standard: Any = None


def _log_ratio(root: ByRow) -> tuple[ByRow, ByRow]:
    """Return the series of y in η, where η²/2 = exp(y) − 1 − y, and its positive derivative."""
    value = 1 + root * (-1 / 6 + root * (1 / 36 + root * (-1 / 270 + root * (1 / 4320))))
    return root * value, 1 + root * (-1 / 3 + root * (1 / 12 + root * (-2 / 135 + root / 864)))


def _root(log_ratio: ByRow) -> ByRow:
    """Invert that series by Newton's method."""

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        value, derivative = _log_ratio(state[0])
        step = jnp.clip((log_ratio - value) / derivative, -2, 2)
        return state[0] + step, jnp.abs(step).max(), state[2] + 1

    limit = jnp.finfo(log_ratio.dtype).eps ** 0.5
    start = jnp.sign(log_ratio) * jnp.sqrt(2 * jnp.abs(jnp.expm1(log_ratio) - log_ratio))
    state: Any = jnp.clip(start, -20, 10), jnp.ones((), start.dtype), jnp.int32(0)
    return lax.while_loop(lambda state: (state[1] > limit) & (state[2] < 100), improve, state)[0]


def _by_row(values: Pairs, data: Data) -> ByRow:
    """Return each row's column, or 1. A product's gradient is far cheaper than a gather's."""
    return 1 + contract("mi,ir->mr", values - 1, data.of_source)


def _moments(params: Params, data: Data) -> tuple[ByRow, ByRow, ByRow, ByRow]:
    """Return each jump's shape, log(its mean ÷ the usual one), and the mean and spread of its η."""
    shape = _by_row(params["jump_shape"], data)
    log_mean = fast_math.differentiable_log((shape + data.children) / (shape + data.usual))
    kappa = jnp.square(shape + data.children) / (shape + 2 * data.children)
    inverse = lax.rsqrt(kappa)
    softened = lax.rsqrt(kappa + 0.07)
    return shape, log_mean, inverse * softened / -3, inverse * (1 + jnp.square(softened) / 36)


def _log_usual(params: Params, data: Data) -> ByRow:
    return _by_row(jnp.log(params["jump_shape"] / params["jump_rate"]), data)


def _used(data: Data) -> Array:
    return contract("mi,ir->mr", data.linear.marks.links, data.of_source) > 0


def _relative(params: Params, data: Data) -> tuple[ByRow, ByRow, ByRow]:
    """Return the shapes, log(jump ÷ the usual one), and its derivative in the standardised one."""
    shape, log_mean, centre, spread = _moments(params, data)
    log_ratio, derivative = _log_ratio(centre + spread * data.standard)
    return shape, log_mean + log_ratio, derivative * spread


@dataclass(frozen=True)
class NonCentredJumps:
    """The `NonCentring` of a marked model."""

    model: Any

    def prepare(self, params: Params, data: LinearData) -> Data:
        """Find each event's expected children from the gradient in its jumps, at their means."""
        mean = params["jump_shape"] / params["jump_rate"]

        def log_likelihood(log_jumps: ByRow) -> Array:
            return self.model.log_likelihood(params, likelihood.with_jumps(data, log_jumps)).sum()

        usual = by_row(mean / params["decay"], data.events)
        excess = jax.grad(log_likelihood)(by_row(jnp.log(mean), data.events))
        of_source = (np.arange(len(mean))[:, None] == data.events.sources.type) * 1.0
        of_source *= likelihood.is_event(data.events)
        squares = contract("mr,ir->mi", jnp.square(excess), of_source)
        precision = 0.8 * squares * lax.rsqrt(data.marks.count + 1) + 0.01
        return Data(data, of_source, jnp.maximum(usual + excess, 0), usual, precision)

    def coordinates(
        self, values: Params, free: Params, data: Data, inverse: bool
    ) -> tuple[Params, Array]:
        """Map coordinates to the logarithms of the shape and the rate, or back.

        The information is even in 1/shape where the data say more than the prior, and in its
        logarithm elsewhere. The rate's coordinate is that of the mean jump.
        """
        old = values["jump_shape"]
        moves = free["jump_shape"]
        if inverse:
            scaled = data.precision * jnp.exp(-old)
            new = scaled + jnp.log(-jnp.expm1(-scaled))
            shift = -old
        else:
            new = shift = jnp.log(data.precision / jax.nn.softplus(old))
        log_jacobian = jnp.sum(jnp.where(moves, jax.nn.log_sigmoid(old) + new, 0))
        rate = values["jump_rate"] + jnp.where(moves & free["jump_rate"], shift, 0)
        return values | {"jump_shape": jnp.where(moves, new, old), "jump_rate": rate}, log_jacobian

    def standardise(self, params: Params, latent: Latent, data: Data) -> Data:
        """Return the data with the standardised values of the latent jumps."""
        _, log_mean, centre, spread = _moments(params, data)
        log_ratio = latent["log_jumps"] - _log_usual(params, data) - log_mean
        root = _root(jnp.where(_used(data), log_ratio, 0))
        return data._replace(standard=(root - centre) / spread)

    def log_density(self, params: Params, data: Data) -> Float[Array, " target"]:
        """Return the log-density of the times and the standardised values."""
        (shape, log_ratio, derivative) = _relative(params, data)
        (index, marks, *_) = data.linear
        ratio = jnp.exp(log_ratio)
        own = params["jump_shape"]
        each = shape * (log_ratio - ratio + 1) + fast_math.differentiable_log(derivative)
        by_pair = marks.links * contract("mr,ir->mi", each, data.of_source)
        by_pair += marks.count * (own * (jnp.log(own) - 1) - gammaln(own))
        # The mean jump is left to the links, as if the jumps were unknown.
        real = likelihood.is_event(index)
        counts = contract("mr,ir->mi", ratio, data.of_source)
        counts = jnp.hstack([counts, jnp.broadcast_to(index.counts[:, len(own) :], own.shape)])
        sources = index.sources._replace(weight=jnp.where(real, ratio, index.sources.event >= 0))
        known = data.linear._replace(events=index._replace(sources=sources, counts=counts))
        return self.model.log_likelihood(params, known) + by_pair.sum(axis=1)

    def restore(self, params: Params, latent: Latent, data: Data) -> Latent:
        """Return the jumps at these parameters."""
        moved = _log_usual(params, data) + _relative(params, data)[1]
        return {"log_jumps": jnp.where(_used(data), moved, latent["log_jumps"])}
