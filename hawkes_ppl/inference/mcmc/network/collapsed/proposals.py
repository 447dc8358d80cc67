"""The proposal distributions.

Most are built from logistic distributions. Their tails are heavier than a normal one's, and a
draw takes one logarithm of a uniform variate.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.numerics.arrays import EitherArray
from hawkes_ppl.numerics.indices import take

Entries = Float[Any, "*entries"]
Kernels = Float[Array, "link parameter"]  # in unconstrained coordinates

LOGISTIC_SCALE = 0.6  # of the logistic distribution that covers a standard normal one best
_WALK_SCALES = (0.6, 3.0)  # of the random walks, in standard deviations


def logit(uniform: Entries) -> Entries:
    """Turn uniform variates into standard logistic ones."""
    return jnp.log(uniform / (1 - uniform))


def logistic_density(value: Entries, location: Entries, scale: Entries) -> Entries:
    """Return the density of a logistic distribution."""
    tail = jnp.exp(-jnp.abs(value - location) / scale)
    return tail / (scale * jnp.square(1 + tail))


def _cdf(value: Entries, location: Entries, scale: Entries) -> Entries:
    return 1 / (1 + jnp.exp((location - value) / scale))


def choose(
    weights: Float[Array, "row option"], uniform: Float[Array, " row"]
) -> Int[Array, " row"]:
    """Choose an option in each row, in proportion to its weight."""
    cumulative = jnp.cumsum(weights, axis=1)
    passed = cumulative[:, :-1] <= uniform[:, None] * cumulative[:, -1:]
    return jnp.sum(passed, axis=1, dtype=jnp.int32)


class LearnedKernels(NamedTuple):
    """What the warm-up has seen of some kernels: components, in the order of their time scales."""

    location: Float[EitherArray, "*links component parameter"]
    scale: Float[EitherArray, "*links component parameter"]
    weight: Float[EitherArray, "*links"]  # of all components together
    std: Float[EitherArray, "*links parameter"]  # the posterior's standard deviation

    def at(self, *index: Int[Array, " link"]) -> "LearnedKernels":
        """Select some links."""
        return LearnedKernels(*(take(values, *index) for values in self))


class KernelProposal(NamedTuple):
    """A mixture for each of some kernels.

    Its first components follow the warm-up's draws. One follows the network's other links. One
    follows a link's own prior, and finds the modes that the warm-up has not seen. Two random walks
    join them where a link that is present stays so.
    """

    learned: LearnedKernels
    location: Float[Array, "link component parameter"]
    scale: Float[Array, "link component parameter"]
    weight: Float[Array, "link component"]
    walk: Float[EitherArray, ""]  # the probability of a random walk

    @classmethod
    def of(
        cls,
        learned: LearnedKernels,
        mean: Kernels,
        std: Kernels,
        centre: Kernels,
        spread: Kernels,
        walk: Float[EitherArray, ""],
    ) -> "KernelProposal":
        """Join the learned components with the network's `centre` and the prior's `mean`."""
        num_components = learned.location.shape[1]
        rest = 1 - learned.weight
        like_the_network = rest * (0.8 - 0.4 * learned.weight)
        weights = [learned.weight / num_components] * num_components
        weights += [like_the_network, rest - like_the_network]
        scales = LOGISTIC_SCALE * jnp.stack([spread, 1.1 * std], axis=1)
        return cls(
            learned,
            location=jnp.concatenate([learned.location, centre[:, None], mean[:, None]], axis=1),
            scale=jnp.concatenate([learned.scale, scales], axis=1),
            weight=jnp.stack(weights, axis=1),
            walk=walk,
        )

    def propose(
        self,
        uniform: Float[Array, "link parameter+1"],
        old: Kernels,
        free: Bool[Array, "link parameter"],
        stays: Bool[Array, " link"],
    ) -> tuple[Kernels, Float[Array, " link"], Float[Array, " link"]]:
        """Draw the free parameters. Return them, log q(new | old) and log q(old | new)."""
        walk = (self.walk * stays)[:, None]
        num_walks = len(_WALK_SCALES)
        weight = jnp.hstack([self.weight * (1 - walk), *[walk / num_walks] * num_walks])
        walk_scales = [factor * self.learned.std[:, None] for factor in _WALK_SCALES]
        scale = jnp.concatenate([self.scale, *walk_scales], axis=1)

        def locations(start: Kernels) -> Array:
            return jnp.concatenate([self.location, *[start[:, None]] * num_walks], axis=1)

        def log_density(value: Kernels, start: Kernels) -> Array:
            densities = logistic_density(value[:, None], locations(start), scale)
            return jnp.log(jnp.sum(weight * jnp.where(free[:, None], densities, 1).prod(axis=2), 1))

        chosen = (np.arange(len(old)), choose(weight, uniform[:, 0]))
        drawn = take(locations(old), *chosen) + take(scale, *chosen) * logit(uniform[:, 1:])
        new = jnp.where(free, drawn, old)
        return new, log_density(new, old), log_density(old, new)

    def nearest(self, kernels: Kernels, free: Bool[Array, "link parameter"]) -> Int[Array, " link"]:
        """Return the learned component whose time scale is nearest to each kernel's."""
        location = self.learned.location
        borders = (location[:, :-1] + location[:, 1:]) / 2
        passed = jnp.sum(borders < kernels[:, None], axis=1, dtype=jnp.int32)
        if kernels.shape[1] == 1:
            return passed[:, 0]
        return take(passed, np.arange(len(passed)), free.argmax(axis=1))


class LogLogistic(NamedTuple):
    """A wide distribution of a positive parameter."""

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

    @property
    def never_overflows(self) -> bool:
        """So the driver leaves it as it is, when it enlarges the slots."""
        return True

    def enlarged(self) -> "ModePairs":
        """Add capacity for one more pair, so that a resumed run can take those that were saved."""
        return ModePairs(*(np.zeros((len(x) + 1, *x.shape[1:]), x.dtype) for x in self))
