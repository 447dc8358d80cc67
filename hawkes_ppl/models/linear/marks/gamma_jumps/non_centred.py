"""Latent jumps as standardised values, under which the parameters are almost as free as without.

Given the times, a jump over its mean is about gamma distributed. With A expected children where m
are usual, its mean is (shape + A)/(shape + m), and its shape κ is (shape + A)²/(shape + 2A). Its
signed root of the likelihood ratio, η, is then close to normal (Temme, 1979), and that is what is
standardised. The approximations only affect the speed: the density has the exact Jacobian.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.models.base import Model
from hawkes_ppl.models.gibbs_blocks import Latent
from hawkes_ppl.models.linear.marks.gamma_jumps import likelihood
from hawkes_ppl.models.linear.marks.gamma_jumps.likelihood import ByRow, Pairs, by_row
from hawkes_ppl.models.linear.part import LinearData
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.decayed_sums import contract

_LEAST_ROOT = -20  # the range of the first guess of η
_LARGEST_ROOT = 10
_LONGEST_STEP = 2  # of Newton's method
_MOST_STEPS = 100
_SOFTENING = 0.07  # is added to κ, so that the moments of η stay moderate at a small shape


class JumpData(NamedTuple):
    """The likelihood's arrays, with those of the standardisation."""

    linear: LinearData
    of_source: Float[Array, "source rows"]  # 1 for the rows of its events
    children: ByRow  # expected, given the times, at typical parameters
    usual: ByRow  # the same without the times
    precision: Pairs  # about the root of the information in 1/shape
    standard: ByRow | None = None


class _Moments(NamedTuple):
    """The approximate distribution of each jump given the times."""

    shape: ByRow  # of its prior
    log_mean: ByRow  # log(its mean ÷ the usual one)
    centre: ByRow  # the mean of its η
    spread: ByRow  # the standard deviation of its η


class _RelativeJumps(NamedTuple):
    """The jumps that the standardised values stand for."""

    shape: ByRow  # of their prior
    log_ratio: ByRow  # log(jump ÷ the usual one)
    derivative: ByRow  # of that, in the standardised value


class _Newton(NamedTuple):
    """An iterate of Newton's method for all the rows."""

    root: ByRow
    largest_step: Float[Array, ""]
    num_steps: Int[Array, ""]


def _log_ratio(root: ByRow) -> tuple[ByRow, ByRow]:
    """Return the series of y in η, where η²/2 = exp(y) − 1 − y, and its positive derivative."""
    value = 1 + root * (-1 / 6 + root * (1 / 36 + root * (-1 / 270 + root * (1 / 4320))))
    return root * value, 1 + root * (-1 / 3 + root * (1 / 12 + root * (-2 / 135 + root / 864)))


def _root(log_ratio: ByRow) -> ByRow:
    """Invert the series of `_log_ratio` by Newton's method."""
    tolerance = jnp.finfo(log_ratio.dtype).eps ** 0.5

    def improve(state: _Newton) -> _Newton:
        value, derivative = _log_ratio(state.root)
        step = jnp.clip((log_ratio - value) / derivative, -_LONGEST_STEP, _LONGEST_STEP)
        return _Newton(state.root + step, jnp.abs(step).max(), state.num_steps + 1)

    def goes_on(state: _Newton) -> Bool[Array, ""]:
        return (state.largest_step > tolerance) & (state.num_steps < _MOST_STEPS)

    exact = jnp.sign(log_ratio) * jnp.sqrt(2 * jnp.abs(jnp.expm1(log_ratio) - log_ratio))
    guess = jnp.clip(exact, _LEAST_ROOT, _LARGEST_ROOT)
    start = _Newton(guess, jnp.ones((), guess.dtype), jnp.int32(0))
    return lax.while_loop(goes_on, improve, start).root


def _by_row(values: Pairs, data: JumpData) -> ByRow:
    """Return each row's column, or 1. A product's gradient is far cheaper than a gather's."""
    return 1 + contract("mi,ir->mr", values - 1, data.of_source)


def _moments(params: Params, data: JumpData) -> _Moments:
    """Return the moments, in which η has about the mean −1/(3κ) and the variance 1/κ."""
    shape = _by_row(params["jump_shape"], data)
    log_mean = fast_math.differentiable_log((shape + data.children) / (shape + data.usual))
    kappa = jnp.square(shape + data.children) / (shape + 2 * data.children)
    inverse_root = lax.rsqrt(kappa)
    softened = lax.rsqrt(kappa + _SOFTENING)
    centre = inverse_root * softened / -3
    spread = inverse_root * (1 + jnp.square(softened) / 36)
    return _Moments(shape, log_mean, centre, spread)


def _log_usual(params: Params, data: JumpData) -> ByRow:
    return _by_row(jnp.log(params["jump_shape"] / params["jump_rate"]), data)


def _used(data: JumpData) -> Bool[Array, "target rows"]:
    """Return which jumps are an event's, on a link that the mask allows."""
    return contract("mi,ir->mr", data.linear.marks.links, data.of_source) > 0


def _relative(params: Params, data: JumpData) -> _RelativeJumps:
    """Map the data's standardised values to jumps."""
    assert data.standard is not None
    moments = _moments(params, data)
    log_ratio, derivative = _log_ratio(moments.centre + moments.spread * data.standard)
    return _RelativeJumps(moments.shape, moments.log_mean + log_ratio, derivative * moments.spread)


@dataclass(frozen=True)
class NonCentredJumps:
    """The `NonCentring` of a marked model."""

    model: Model

    def prepare(self, params: Params, data: LinearData) -> JumpData:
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
        return JumpData(data, of_source, jnp.maximum(usual + excess, 0), usual, precision)

    def coordinates(
        self, values: Params, free: Params, data: JumpData, inverse: bool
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
            new = jnp.log(data.precision / jax.nn.softplus(old))
            shift = new
        log_jacobian = jnp.sum(jnp.where(moves, jax.nn.log_sigmoid(old) + new, 0))
        rate = values["jump_rate"] + jnp.where(moves & free["jump_rate"], shift, 0)
        return values | {"jump_shape": jnp.where(moves, new, old), "jump_rate": rate}, log_jacobian

    def standardise(self, params: Params, latent: Latent, data: JumpData) -> JumpData:
        """Return the data with the standardised values of the latent jumps."""
        moments = _moments(params, data)
        log_ratio = latent["log_jumps"] - _log_usual(params, data) - moments.log_mean
        root = _root(jnp.where(_used(data), log_ratio, 0))
        return data._replace(standard=(root - moments.centre) / moments.spread)

    def log_density(self, params: Params, data: JumpData) -> Float[Array, " target"]:
        """Return the log-density of the times and the standardised values.

        With r a jump over its prior mean and a its shape, log r has the log-density
        a·(log r − r + 1) + a·(log a − 1) − log Γ(a). The Jacobian is the derivative of log r.
        """
        jumps = _relative(params, data)
        index = data.linear.events
        marks = data.linear.marks
        shape = params["jump_shape"]
        ratio = jnp.exp(jumps.log_ratio)
        by_jump = jumps.shape * (jumps.log_ratio - ratio + 1)
        by_jump += fast_math.differentiable_log(jumps.derivative)
        by_pair = marks.links * contract("mr,ir->mi", by_jump, data.of_source)
        by_pair += marks.count * (shape * (jnp.log(shape) - 1) - gammaln(shape))

        # The mean jump is left to the links, as if the jumps were unknown.
        of_events = contract("mr,ir->mi", ratio, data.of_source)
        of_origins = jnp.broadcast_to(index.counts[:, len(shape) :], shape.shape)
        weight = jnp.where(likelihood.is_event(index), ratio, index.sources.event >= 0)
        weighted = index._replace(
            sources=index.sources._replace(weight=weight),
            counts=jnp.hstack([of_events, of_origins]),
        )
        of_times = self.model.log_likelihood(params, data.linear._replace(events=weighted))
        return of_times + by_pair.sum(axis=1)

    def restore(self, params: Params, latent: Latent, data: JumpData) -> Latent:
        """Return the jumps at these parameters."""
        moved = _log_usual(params, data) + _relative(params, data).log_ratio
        return {"log_jumps": jnp.where(_used(data), moved, latent["log_jumps"])}
