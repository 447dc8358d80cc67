"""Coordinates without walls, for rates that add to a mean and that the data allow to be near 0.

In its logarithm x such a rate has a wide plateau, which ends where the likelihood falls as
exp(−e^x) or faster. A step that suits the plateau diverges at that wall. With

    x = knee + 2·log softplus(y/2),

y is about x below the knee. Above it y is about the rate's root, and the wall becomes a slope.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.numerics.arrays import EitherArray

_POWER = 2.0
_FAR_BELOW = -30.0  # where log softplus(y) is y


class Softening(NamedTuple):
    """A change of some of the free entries' coordinates."""

    is_softened: Bool[EitherArray, " free"]
    knees: Float[EitherArray, " free"]

    @classmethod
    def of(
        cls,
        problem: Problem,
        mode: Float[np.ndarray, " free"],
        covariance: Float[np.ndarray, "free *free"],
    ) -> "Softening":
        """Put the knee of each nonnegative parameter a standard deviation above its mode."""
        is_rate = problem.each(lambda parameter: parameter.support == "nonnegative")
        variances = covariance if covariance.ndim == 1 else np.diag(covariance)
        return cls(is_rate[problem.free], mode + np.sqrt(variances))

    def position(
        self, soft: Float[Array, " free"]
    ) -> tuple[Float[Array, " free"], Float[Array, ""]]:
        """Return the usual coordinates, and the logarithm of the map's Jacobian."""
        scaled = soft / _POWER
        clipped = jnp.maximum(scaled, _FAR_BELOW)
        softplus = jax.nn.softplus(clipped)
        log_softplus = jnp.log(softplus)
        position = self.knees + _POWER * (log_softplus + scaled - clipped)
        log_slopes = clipped - softplus - log_softplus
        return jnp.where(self.is_softened, position, soft), jnp.sum(log_slopes * self.is_softened)

    def soft(self, position: Float[np.ndarray, "... free"]) -> Float[np.ndarray, "... free"]:
        """Invert `position`, in NumPy."""
        softplus = np.exp(np.where(self.is_softened, position - self.knees, 0) / _POWER)
        return np.where(
            self.is_softened, _POWER * (softplus + np.log(-np.expm1(-softplus))), position
        )

    def covariance(
        self, mode: Float[np.ndarray, " free"], covariance: Float[np.ndarray, "free *free"]
    ) -> Float[np.ndarray, "free *free"]:
        """Carry a covariance at the mode to the new coordinates."""
        softplus = np.exp((mode - self.knees) / _POWER)
        stretch = np.where(self.is_softened, softplus / -np.expm1(-softplus), 1)
        return covariance * (stretch**2 if covariance.ndim == 1 else np.outer(stretch, stretch))
