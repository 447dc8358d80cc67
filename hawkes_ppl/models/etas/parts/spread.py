"""Where children fall: a kernel in space, whose range σ = D·exp(gamma·(m − m₀)) is the parent's."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpy.random import Generator

from hawkes_ppl.events.region import Locations, Region
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.linear.part import Part, Priors
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.space.distances import scatter, squared_spacing
from hawkes_ppl.models.space.edge_correction import BorderRule, share_inside
from hawkes_ppl.models.space.kernels import SpatialKernel
from hawkes_ppl.numerics.derivatives import Expansion
from hawkes_ppl.numerics.elementary import Values

Entry = TypeVar("Entry")

_NAME_IN_ETAS = {"range": "D", "exponent": "q"}


def _renamed(by_name: Mapping[str, Entry]) -> dict[str, Entry]:
    return {_NAME_IN_ETAS[name]: entry for name, entry in by_name.items()}


@dataclass(frozen=True)
class ScaledKernel:
    """A kernel in space under the names of ETAS. Its methods take each parent's excess m − m₀."""

    kernel: SpatialKernel

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the model's order."""
        return ("D", *(_NAME_IN_ETAS[name] for name in self.kernel.shape_names), "gamma")

    def _of_parents(self, params: Params, excess: Values, xp: ModuleType) -> Params:
        """Return the parameters as the kernel takes them."""
        shape = {name: params[_NAME_IN_ETAS[name]] for name in self.kernel.shape_names}
        return {"log_range": xp.log(params["D"]) + params["gamma"] * excess} | shape

    def log_density(
        self, params: Params, excess: Values, squared: Values, xp: ModuleType = jnp
    ) -> Values:
        """Return the log-density of a child's location, at a squared distance from its parent."""
        return self.kernel.log_density(self._of_parents(params, excess, xp), squared, xp)

    def log_expansion(self, params: Params, excess: Values, squared: Values) -> Expansion:
        """Return `log_density` with its derivatives, by the chain rule through log σ.

        That has the derivatives 1/D and m − m₀, and the one second derivative −1/D².
        """
        inner = self.kernel.log_expansion(self._of_parents(params, excess, jnp), squared)
        first = inner.gradient["log_range"]
        second = inner.second("log_range", "log_range")
        at_minimum = params["D"]
        gradient = {"D": first / at_minimum, "gamma": first * excess}
        hessian: dict[tuple[str, ...], Values] = {
            ("D", "D"): (second - first) / at_minimum**2,
            ("D", "gamma"): second * excess / at_minimum,
            ("gamma", "gamma"): second * excess**2,
        }
        for shape in self.kernel.shape_names:
            name = _NAME_IN_ETAS[shape]
            mixed = inner.second("log_range", shape)
            gradient[name] = inner.gradient[shape]
            hessian["D", name] = mixed / at_minimum
            hessian[name, "gamma"] = mixed * excess
            for other in self.kernel.shape_names:
                hessian[name, _NAME_IN_ETAS[other]] = inner.second(shape, other)
        return Expansion(inner.value, gradient, hessian)

    def share_inside(
        self, params: Params, excess: Float[Array, " rows"], rule: BorderRule
    ) -> Float[Array, " rows"]:
        """Return the share of each row's children that fall inside the region."""

        def of_block(block_excess: Float[Array, "block 1"]) -> Params:
            return self._of_parents(params, block_excess, jnp)

        return share_inside(self.kernel, of_block, excess, rule)

    def sample(
        self, rng: Generator, params: Params, excess: Float[np.ndarray, " children"]
    ) -> Float[np.ndarray, " children"]:
        """Draw each child's squared distance from its parent."""
        return self.kernel.sample(rng, self._of_parents(params, excess, np))


@dataclass(frozen=True)
class Spread(Part):
    """That kernel in a region, which gives its parameters their scale."""

    scaled: ScaledKernel
    region: Region

    def parameters(self, declared: dict[str, Parameter], sequences: Sequences) -> Params:
        of_kernel = _renamed(self.scaled.kernel.parameters(self.region))
        gamma = Parameter((), (), "nonnegative", limits=(0.0, 6.0))
        return declared | of_kernel | {"gamma": gamma}

    def default_priors(self, priors: Priors, sequences: Sequences) -> Priors:
        spacing = squared_spacing(self.region, sequences.locations)
        of_kernel = _renamed(self.scaled.kernel.default_priors(spacing))
        return priors | of_kernel | {"gamma": dist.Gamma(3.0, 2.5)}

    def initial_values(self, starts: list[Params], sequences: Sequences) -> list[Params]:
        spacing = squared_spacing(self.region, sequences.locations)
        of_kernel = _renamed(self.scaled.kernel.initial_values(spacing))
        return [start | of_kernel | {"gamma": 1.0} for start in starts]

    def sample(
        self,
        rng: Generator,
        params: Params,
        excess: Float[np.ndarray, " children"],
        origins: Locations,
    ) -> Locations:
        """Draw each child's location, given its parent's excess and location."""
        return scatter(rng, self.region, origins, self.scaled.sample(rng, params, excess))
