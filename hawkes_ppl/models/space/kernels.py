"""Kernels in space: the density of a child's location around its parent's.

A kernel is isotropic, and has a range σ, which is a squared distance. A model may give each parent
its own range. The area within a distance r is π·r², in the plane and on the Earth, so a kernel is
a distribution of r², whose density is π times that of the location.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpy.random import Generator

from hawkes_ppl.events.region import Region
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.numerics.derivatives import Expansion
from hawkes_ppl.numerics.elementary import Values, fast_log

_FARTHEST = 200.0  # the logarithm of a squared distance in units of σ, at most


@dataclass(frozen=True)
class SpatialKernel(ABC):
    """A new kernel writes `log_density`, `mass_within` and `sample`.

    Their `params` hold `log_range`, which is log σ, and an entry for each of `shape_names`. All
    broadcast against the squared distances. A kernel with a shape also extends the declarations.
    """

    shape_names: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def log_density(self, params: Params, squared: Values, xp: ModuleType = jnp) -> Values:
        """Return the log-density, for each unit of area, at some squared distances."""

    @abstractmethod
    def mass_within(self, params: Params, squared: Float[Array, "*points"]) -> Values:
        """Return the probability of a smaller squared distance. It must have two derivatives."""

    @abstractmethod
    def sample(self, rng: Generator, params: Params) -> Float[np.ndarray, " children"]:
        """Draw a squared distance for each entry of `log_range`."""

    def log_expansion(self, params: Params, squared: Float[Array, "*pairs"]) -> Expansion:
        """Return `log_density` with its derivatives; by default automatic ones."""
        return Expansion.of(self.log_density, params, squared)

    def parameters(self, region: Region) -> dict[str, Parameter]:
        """Declare `range`, which is σ, and then the shape."""
        return {"range": Parameter((), (), limits=(region.area * 1e-14, region.area))}

    def default_priors(self, squared_spacing: float) -> dict[str, dist.Distribution]:
        """Return wide priors, given the typical squared distance between neighbouring events."""
        return {"range": dist.LogNormal(np.log(squared_spacing), 2.5)}

    def initial_values(self, squared_spacing: float) -> Params:
        """Return the point to optimise from."""
        return {"range": squared_spacing}


@dataclass(frozen=True)
class SpatialPowerLaw(SpatialKernel):
    """(exponent − 1)/(π·σ)·(1 + r²/σ)^−exponent, under which r²/σ has the Lomax distribution."""

    shape_names = ("exponent",)

    def log_density(self, params: Params, squared: Values, xp: ModuleType = jnp) -> Values:
        exponent = params["exponent"]
        log_range = params["log_range"]
        log_constant = xp.log((exponent - 1) / np.pi) + (exponent - 1) * log_range
        return log_constant - exponent * fast_log(squared + xp.exp(log_range), xp)

    def mass_within(self, params: Params, squared: Float[Array, "*points"]) -> Values:
        ratio = squared * jnp.exp(-params["log_range"])
        # Not `fast_log`: the edge correction takes second derivatives inside a loop.
        return 1 - jnp.exp((1 - params["exponent"]) * jnp.log(1 + ratio))

    def sample(self, rng: Generator, params: Params) -> Float[np.ndarray, " children"]:
        log_range = params["log_range"]
        log_base = rng.standard_exponential(len(log_range)) / (params["exponent"] - 1)
        return np.exp(log_range) * np.expm1(np.minimum(log_base, _FARTHEST))

    def log_expansion(self, params: Params, squared: Float[Array, "*pairs"]) -> Expansion:
        """Automatic derivatives take eight times as long, since XLA repeats the logarithms."""
        exponent = params["exponent"]
        log_range = params["log_range"]
        base = 1 + squared * jnp.exp(-log_range)
        log_base = fast_log(base)
        inverse = 1 / base
        value = jnp.log((exponent - 1) / np.pi) - log_range - exponent * log_base
        gradient = {
            "log_range": exponent - 1 - exponent * inverse,
            "exponent": 1 / (exponent - 1) - log_base,
        }
        return Expansion(
            value,
            gradient,
            hessian={
                ("log_range", "log_range"): exponent * inverse * (inverse - 1),
                ("log_range", "exponent"): 1 - inverse,
                ("exponent", "exponent"): -1 / (exponent - 1) ** 2,
            },
        )

    def parameters(self, region: Region) -> dict[str, Parameter]:
        exponent = Parameter((), (), limits=(1.001, 30.0), floor=1.0)
        return super().parameters(region) | {"exponent": exponent}

    def default_priors(self, squared_spacing: float) -> dict[str, dist.Distribution]:
        return super().default_priors(squared_spacing) | {"exponent": dist.Pareto(1.0, 1.5)}

    def initial_values(self, squared_spacing: float) -> Params:
        return super().initial_values(squared_spacing) | {"exponent": 1.6}
