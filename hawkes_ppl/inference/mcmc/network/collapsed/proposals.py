"""The proposal distributions, and the record of all that the warm-up adapts.

Most are built from logistic distributions. Their tails are heavier than a normal one's, and a
draw takes one logarithm of a uniform variate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.numerics.indices import take

Entries = Float[Any, "*entries"]
Kernels = Float[Any, "parameter #target #source"]  # in unconstrained coordinates
Uniforms = Callable[[int, tuple[int, ...]], Array]  # from a stream's number and a shape

NUM_STREAMS = 3  # of uniform variates in a sweep
LOGISTIC_SCALE = 0.6  # of the logistic distribution that covers a standard normal one best
_LOCAL_SCALES = np.array([0.6, 3.0])  # of the random walks, in standard deviations


def logit(uniform: Entries) -> Entries:
    """Turn uniform variates into standard logistic ones."""
    return jnp.log(uniform / (1 - uniform))


def logistic_density(value: Entries, location: Entries, scale: Entries) -> Entries:
    """Return the density of a logistic distribution."""
    tail = jnp.exp(-jnp.abs(value - location) / scale)
    return tail / (scale * jnp.square(1 + tail))


def _cdf(value: Entries, location: Entries, scale: Entries) -> Entries:
    return 1 / (1 + jnp.exp((location - value) / scale))


class KernelProposal(NamedTuple):
    """A mixture for each kernel's parameters.

    Its first components follow the warm-up's draws, in the order of their time scales. The last
    follows the prior, and finds the modes that the warm-up has not seen. Two random walks join
    them when a link that is present stays so.
    """

    location: Float[Any, "component parameter #target #source"]
    scale: Float[Any, "component parameter #target #source"]
    weight: Float[Any, "component #target #source"]
    std: Kernels  # the posterior's standard deviation
    local: Float[Any, ""]  # the probability of a random walk

    def _mixture(self, old: Kernels, was: Any, will_be: Any) -> tuple[Array, Array, Array]:
        """Return the components, for a link that was present or not, and will be or not."""
        local = jnp.broadcast_to(self.local * (was & will_be), old.shape[1:])
        prior = (np.arange(len(self.weight)) == len(self.weight) - 1)[:, None, None]
        weight = jnp.where(will_be, self.weight * (1 - local), prior)
        walks = _LOCAL_SCALES[:, None, None, None].astype(old.dtype) * self.std
        return (
            jnp.concatenate([self.location, old[None], old[None]]),
            jnp.concatenate([self.scale, walks]),
            jnp.concatenate([weight, local[None] / 2, local[None] / 2]),
        )

    def propose(
        self,
        uniform: Float[Array, "parameter+1 #target #source"],
        old: Kernels,
        free: Bool[Array, "parameter #target #source"],
        was: Any = True,
        will_be: Any = True,
    ) -> tuple[Kernels, Float[Array, "#target #source"]]:
        """Draw the free parameters. Return them, and log q(old | new) − log q(new | old)."""
        location, scale, weight = self._mixture(old, was, will_be)
        below = np.tri(len(weight) - 1, len(weight), dtype=weight.dtype)
        chosen = jnp.sum(jnp.tensordot(below, weight, 1, precision="highest") <= uniform[0], axis=0)
        at = (chosen, *jnp.indices(old.shape, sparse=True))
        new = jnp.where(free, take(location, *at) + take(scale, *at) * logit(uniform[1:]), old)

        def density(value: Kernels, location: Array, scale: Array, weight: Array) -> Array:
            densities = jnp.where(free, logistic_density(value, location, scale), 1)
            return jnp.sum(weight * densities.prod(axis=1), axis=0)

        backward = density(old, *self._mixture(new, will_be, was))
        return new, jnp.log(backward / density(new, location, scale, weight))

    def nearest(
        self, kernels: Kernels, free: Bool[Array, "parameter #target #source"]
    ) -> Int[Array, "#target #source"]:
        """Return the learned component whose time scale is nearest to each kernel's."""
        borders = (self.location[:-2] + self.location[1:-1]) / 2
        passed = jnp.sum(borders < kernels, axis=0)
        return jnp.take_along_axis(passed, free.argmax(axis=0)[None], 0)[0]


class LogLogistic(NamedTuple):
    """A wide distribution of a positive parameter, which follows the warm-up's draws."""

    location: Entries
    scale: Entries
    weight: Entries  # in a `RateProposal`


class RateProposal(NamedTuple):
    """A proposal for a parameter in which the intensity is linear.

    The log-likelihood is concave in it, so one Newton step gives a normal approximation to its
    conditional distribution. A truncated logistic distribution stands for that. It is mixed with
    a `LogLogistic` one, for priors whose shape it cannot follow, such as those with a pole at 0.
    """

    location: Entries
    scale: Entries
    lower: Entries
    upper: Entries
    wide: LogLogistic

    @classmethod
    def by_newton(
        cls,
        start: Entries,
        gradient: Entries,
        information: Entries,
        shape: Entries,
        bounds: tuple[Entries, Entries],
        wide: LogLogistic,
    ) -> "RateProposal":
        """Build the proposal from the log-density's gradient and negative Hessian at a start.

        Those two leave out the factor x^(`shape` − 1) of a gamma prior. It is far from quadratic,
        so the mode is found with the factor itself.
        """
        lower, upper = bounds
        tiny = jnp.finfo(start.dtype).tiny ** 0.4
        power = jnp.maximum(shape - 1, 0)
        information = jnp.maximum(information, tiny)
        at_zero = gradient + information * start  # the gradient there
        root = jnp.abs(at_zero) + jnp.sqrt(at_zero**2 + 4 * power * information)
        mode = jnp.where(at_zero > 0, root / (2 * information), 2 * power / root)
        # The factor skews the distribution, so the proposal stands halfway to its mean.
        skew = 0.5 * power / jnp.maximum(power + information * mode**2, 1) ** 2
        centre = jnp.where(power > 0, mode * (1 + skew), at_zero / information)
        root = jnp.sqrt(information + jnp.where(power > 0, power / centre**2, 0))
        # With its mode beyond a bound, the distribution is nearly exponential.
        steepness = jnp.maximum(jnp.maximum(lower - centre, centre - upper), 0) * root**2
        rate = jnp.maximum(root / LOGISTIC_SCALE, 0.9 * steepness + 0.7 * root)
        scale = 1 / jnp.maximum(rate, jnp.maximum(1 / (upper - lower), 0.001 / start))
        location = jnp.clip(centre, lower - 4 * scale, upper + 4 * scale)
        return cls(location, scale, lower, upper, wide)

    def _ends(self) -> tuple[Entries, Entries]:
        low = _cdf(self.lower, self.location, self.scale)
        high = _cdf(self.upper, self.location, self.scale)
        return low, high

    def sample(self, uniform: Float[Array, "2 *entries"]) -> Entries:
        """Turn two uniform variates into a draw."""
        low, high = self._ends()
        wide = self.wide
        chosen = uniform[0] < wide.weight
        noise = logit(jnp.where(chosen, uniform[1], low + uniform[1] * (high - low)))
        near = self.location + self.scale * noise
        return jnp.where(chosen, jnp.exp(wide.location + wide.scale * noise), near)

    def log_prob(self, value: Entries) -> Entries:
        """Return the log-density of the mixture."""
        low, high = self._ends()
        wide = self.wide
        near = logistic_density(value, self.location, self.scale) / (high - low)
        near = jnp.where((value >= self.lower) & (value <= self.upper), near, 0)
        far = logistic_density(jnp.log(value), wide.location, wide.scale) / value
        return jnp.log((1 - wide.weight) * near + wide.weight * far)


class RateTuning(NamedTuple):
    """What a `RateProposal` takes from the warm-up, for the branching or for a baseline's cells."""

    start: Float[Any, "*components target columns"]  # for each component of the `KernelProposal`
    wide: LogLogistic


class Gaussian(NamedTuple):
    """For each target, a normal distribution of some of its coordinates given its other ones.

    `whiten @ (features − mean)` is standard normal, and `factor` maps a change in it to a change in
    the coordinates at `places`. A feature is a coordinate, or else the value of a rate that is not
    moved, since the intensity is linear in that. Unused rows of `whiten` and `factor` are 0.
    """

    features: Int[Any, "target feature"]
    linear: Bool[Any, "target feature"]
    mean: Float[Any, "target feature"]
    whiten: Float[Any, "target moved feature"]
    places: Int[Any, "target moved"]
    factor: Float[Any, "target moved moved"]
    correlations: Float[Any, " 2"]  # of a proposal with the present state; one is drawn each time

    def propose(
        self, normal: Float[Array, "target moved"], choice: Array, values: Array, coordinates: Array
    ) -> tuple[Float[Array, " flat"], Float[Array, " target"]]:
        """Make an autoregressive proposal. Return it, and log q(old | new) − log q(new | old)."""
        linear = self.linear
        features = self.features
        current = jnp.where(linear, take(values, features), take(coordinates, features))
        old = jnp.sum(self.whiten * (current - self.mean)[:, None], axis=2)
        kept = jnp.where(choice < 0.5, self.correlations[0], self.correlations[1])
        used = jnp.any(self.factor != 0, axis=1)
        new = kept * old + lax.sqrt(1 - kept**2) * normal * used
        shift = jnp.sum(self.factor * (new - old)[:, None], axis=2)
        return coordinates.at[self.places].add(shift), jnp.sum(new**2 - old**2, axis=1) / 2


class ModePairs(NamedTuple):
    """The mode of most mass, and each other one, in the coordinates in which the two differ."""

    mean: Float[Any, "pair 2 flat"]
    std: Float[Any, "pair 2 flat"]
    differs: Bool[Any, "pair flat"]

    def enlarged(self) -> "ModePairs":
        """Add capacity for one more pair, so that a resumed run can take those that were saved."""
        return ModePairs(*(np.zeros((len(x) + 1, *x.shape[1:]), x.dtype) for x in self))


class Schedule(NamedTuple):
    """How much work a draw gets: its sweeps, and each block's probability of running in one."""

    sweeps: Int[Any, ""]
    links: Float[Any, ""]
    laplace: Float[Any, ""]
    swap: Float[Any, ""]


class PriorSummary(NamedTuple):
    """What the priors and the search for modes say, which the warm-up leaves alone."""

    usual: Float[Any, " flat"]  # a positive value of each rate
    prior_forms: Float[Any, "2 flat"]  # the shape and rate of a gamma distribution near each prior
    kernel_prior: Float[Any, "2 parameter #target #source"]  # its mode and standard deviation
    modes: ModePairs


class Tuning(NamedTuple):
    """All that the proposals depend on. Any values give an exact sampler."""

    schedule: Schedule
    guide: PriorSummary
    kernels: KernelProposal
    branching: RateTuning
    cells: RateTuning
    partners: Int[Any, "choice target source"]  # what offsets each link; the baseline is last
    birth: Float[Any, "target source"]  # the probability of proposing to add an absent link
    death: Float[Any, "target source"]  # the probability of proposing to remove a present one
    regression: Float[Any, "parameter target source"]  # coefficients on a shared kernel
    laplace: Gaussian
