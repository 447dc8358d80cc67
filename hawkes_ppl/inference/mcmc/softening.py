"""Coordinates without walls, for rates that add to a mean and that the data allow to be near 0.

In its logarithm x such a rate has a wide plateau, which ends where the likelihood falls as
exp(−e^x) or faster. A step that suits the plateau diverges at that wall. With

    x = knee + power·log softplus(y/power),

y is about x below the knee. Above it y is about a root of the rate, and the wall becomes a slope.

Where the mean is linear in the rates, their ridges are straight, and so the power is 1. Under a
modulation some ridges are straight in the logarithms instead, and it is 2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.numerics.arrays import EitherArray

_FAR_BELOW = -30.0  # where log softplus(y) is y


class Softening(NamedTuple):
    """A change of some of the free entries' coordinates."""

    is_softened: Bool[EitherArray, " free"]
    knees: Float[EitherArray, " free"]
    power: Float[EitherArray, ""]

    @classmethod
    def of(
        cls,
        problem: Problem,
        mode: Float[np.ndarray, " free"],
        covariance: Float[np.ndarray, "free *free"],
    ) -> "Softening":
        """Put the knee of each nonnegative parameter a standard deviation above its mode.

        With the power 1 it lies below the mode of a rate that the data determine.
        """
        is_rate = problem.each(lambda parameter: parameter.support == "nonnegative")
        variances = covariance if covariance.ndim == 1 else np.diag(covariance)
        stds = np.sqrt(variances)
        if problem.capabilities.engines.is_additive:
            return cls(is_rate[problem.free], mode + np.log(stds) + variances / 2, np.float64(1))
        return cls(is_rate[problem.free], mode + stds, np.float64(2))

    def position(
        self, soft: Float[Array, " free"]
    ) -> tuple[Float[Array, " free"], Float[Array, ""]]:
        """Return the usual coordinates, and the logarithm of the map's Jacobian."""
        scaled = soft / self.power
        clipped = jnp.maximum(scaled, _FAR_BELOW)
        softplus = jax.nn.softplus(clipped)
        log_softplus = jnp.log(softplus)
        position = self.knees + self.power * (log_softplus + scaled - clipped)
        log_slopes = clipped - softplus - log_softplus
        return jnp.where(self.is_softened, position, soft), jnp.sum(log_slopes * self.is_softened)

    def soft(self, position: Float[np.ndarray, "... free"]) -> Float[np.ndarray, "... free"]:
        """Invert `position`, in NumPy."""
        softplus = np.exp(np.where(self.is_softened, position - self.knees, 0) / self.power)
        return np.where(
            self.is_softened, self.power * (softplus + np.log(-np.expm1(-softplus))), position
        )

    def covariance(
        self, mode: Float[np.ndarray, " free"], covariance: Float[np.ndarray, "free *free"]
    ) -> Float[np.ndarray, "free *free"]:
        """Carry a covariance at the mode to the new coordinates."""
        softplus = np.exp((mode - self.knees) / self.power)
        stretch = np.where(self.is_softened, softplus / -np.expm1(-softplus), 1)
        return covariance * (stretch**2 if covariance.ndim == 1 else np.outer(stretch, stretch))
