"""Coordinates in which an objective is maximised: for the likelihood, and for the posterior."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions.transforms import biject_to

from hawkes_ppl.inference.likelihood import LogLikelihood
from hawkes_ppl.inference.prior_dict import PriorDict
from hawkes_ppl.inference.problem import Flat, Problem
from hawkes_ppl.models.capabilities.structure import Data
from hawkes_ppl.models.layout import Layout
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.sharding import any_shard

Entries = Float[Array, " flat"]


class Taylor2(NamedTuple):
    """An entrywise function, with its first and second derivatives."""

    value: Flat
    first: Flat
    second: Flat


class Transform(Protocol):
    """An entrywise change of variables, with a penalty and a box."""

    lower: Flat
    upper: Flat
    logarithmic: Bool[np.ndarray, " flat"]

    def coordinates(self, flat: Flat) -> Flat:
        """Map parameters to coordinates."""

    def expand(self, coordinates: Flat) -> tuple[Taylor2, Taylor2]:
        """Return the parameters and the penalty that is added, each with two derivatives."""


def _lower_limit(parameter: Parameter) -> float:
    lower, _ = parameter.limits
    return lower if parameter.support == "real" else max(lower, 0)


@jax.tree_util.register_pytree_node_class
class LikelihoodTransform:
    """Logarithms of positive parameters. Nonnegative ones stay linear, if they may reach 0.

    What it adds to the log-likelihood is minus the problem's L1 penalty.
    """

    def __init__(self, problem: Problem, *, reach_zero: bool) -> None:
        logged = ("positive",) if reach_zero else ("positive", "nonnegative")
        self.logarithmic = (
            problem.each(lambda parameter: parameter.support in logged) & problem.free
        )
        self.scale = np.where(problem.free, problem.each(lambda parameter: parameter.scale), 1)
        self.weights = problem.penalty * problem.penalised
        self.floor = np.where(self.logarithmic, problem.each(lambda parameter: parameter.floor), 0)
        lower = problem.each(_lower_limit)
        upper = problem.each(lambda parameter: parameter.limits[1])
        self.lower = np.where(problem.free, self._forward(lower), -np.inf)
        self.upper = np.where(problem.free, self._forward(upper), np.inf)

    def tree_flatten(self) -> tuple[Any, None]:
        return (vars(self),), None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: Any) -> "LikelihoodTransform":
        transform = object.__new__(cls)
        vars(transform).update(*arrays)
        return transform

    def _forward(self, flat: Flat) -> Flat:
        logarithms = np.log(np.maximum(flat - self.floor, 1e-300))
        return np.where(self.logarithmic, logarithms, flat / self.scale)

    def coordinates(self, flat: Flat) -> Flat:
        return np.clip(self._forward(flat), self.lower, self.upper)

    def parameters(self, coordinates: Any, xp: ModuleType = np) -> Any:
        """Map coordinates to raw values."""
        growth = xp.exp(xp.minimum(xp.where(self.logarithmic, coordinates, 0), 700))
        return self.floor + xp.where(self.logarithmic, growth, coordinates * self.scale)

    def expand(self, coordinates: Flat) -> tuple[Taylor2, Taylor2]:
        flat = self.parameters(coordinates)
        first = np.where(self.logarithmic, flat - self.floor, self.scale)
        parameters = Taylor2(flat, first, first * self.logarithmic)
        return parameters, Taylor2(*(-self.weights * part for part in parameters))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Posterior:
    """The log posterior density of the free entries, mapped to the real line.

    Without the `jacobian` it is the density of the parameters themselves, and has their mode.
    A position includes the `shifts` of a `Surrogate`, if there are any.
    """

    likelihood: LogLikelihood = field(metadata={"static": True})
    centre: Callable[..., Any] | None = field(metadata={"static": True})  # of a `Hierarchy`
    data: Data
    priors: dict[str, dist.Distribution]
    fixed: Float[Array, " flat"]  # NaN where free
    free: Int[Array, " free"]
    jacobian: bool = field(default=True, metadata={"static": True})
    shifts: Callable[[Params, Any], Params] | None = field(default=None, metadata={"static": True})

    @classmethod
    def of(cls, problem: Problem, jacobian: bool = True) -> "Posterior":
        """Build the posterior of a problem."""
        # Rows of probabilities are always fixed here, so any univariate distribution will do.
        priors = PriorDict(
            {
                name: dist.Normal() if prior.event_shape else prior
                for name, prior in problem.priors.items()
            }
        )
        priors = jax.device_put(priors)
        fixed = jax.device_put(problem.fixed)
        free = jax.device_put(np.flatnonzero(problem.free))
        data = None if problem.likelihood_is_intractable else problem.data
        hierarchy = problem.capabilities.hierarchy
        centre = hierarchy.centre if hierarchy else None
        return cls(problem.likelihood, centre, data, priors, fixed, free, jacobian)

    @property
    def layout(self) -> Layout:
        """The order of the parameters in the flat vector."""
        return self.likelihood.layout

    def constrain_all(self, coordinates: Entries) -> tuple[Entries, Entries]:
        """Return the parameters, and each entry's log prior density in its coordinate."""
        params = {}
        densities = {}
        for name, value in self.layout.unflatten(coordinates).items():
            bijection = biject_to(self.priors[name].support)
            params[name] = bijection(value)
            densities[name] = self.priors[name].log_prob(params[name])
            if self.jacobian:
                densities[name] += bijection.log_abs_det_jacobian(value, params[name])
        flat = self.layout.flatten(params, jnp)
        density = self.layout.flatten(densities, jnp)
        free = jnp.isnan(self.fixed)
        return jnp.where(free, flat, self.fixed), jnp.where(free, density, 0)

    @persistent_jit
    def unconstrain_all(self, flat: Entries) -> Entries:
        """Map parameters to coordinates; 0 for one that is fixed or outside its prior's support."""
        params = self.layout.unflatten(flat)
        parts = {name: biject_to(self.priors[name].support).inv(params[name]) for name in params}
        coordinates = self.layout.flatten(parts, jnp)
        return jnp.where(jnp.isfinite(coordinates) & jnp.isnan(self.fixed), coordinates, 0)

    def scattered(self, position: Float[Array, " free"]) -> Entries:
        """Return the coordinates of all entries, with 0 for those that are fixed."""
        return jnp.zeros_like(self.fixed).at[self.free].set(position)

    def shift(self, position: Float[Array, " free"]) -> Float[Array, " free"]:
        """Return the `shifts` of the free entries, which are the same before and after shifting."""
        layout = self.layout
        raw, _ = self.constrain_all(self.scattered(position))
        params = layout.unflatten(layout.from_raw(raw, jnp.isnan(self.fixed)))
        shifts = self.shifts(params, self.data) if self.shifts else {}
        return layout.flatten({name: shifts.get(name, 0.0) for name in params}, jnp)[self.free]

    def constrain(self, position: Float[Array, " free"]) -> tuple[Array, Array]:
        """Return the parameters at a position, and its log prior density."""
        position = position - self.shift(position) if self.shifts else position
        flat, density = self.constrain_all(self.scattered(position))
        layout = self.layout
        free = jnp.isnan(self.fixed)
        flat = layout.from_raw(flat, free)
        if self.centre is None:
            return flat, density.sum()
        raw = layout.unflatten(flat)
        moving = layout.unflatten(free)
        params, log_hierarchical_prior = self.centre(raw, moving, any_shard(self.data))
        return layout.flatten(params, jnp), density.sum() + log_hierarchical_prior

    def log_density(self, position: Float[Array, " free"], latents: Params) -> Float[Array, ""]:
        """Return the unnormalised log posterior density of a position and the latent variables."""
        flat, log_prior = self.constrain(position)
        log_prior -= sum(jnp.square(latent).sum() for latent in latents.values()) / 2
        return log_prior + self.likelihood.terms(flat, self.data, latents).sum()


@persistent_jit
def _expand_prior(posterior: Posterior, coordinates: Array) -> list[tuple[Array, Array, Array]]:
    ones = jnp.ones_like(coordinates)

    def with_derivative(coordinates: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        return jax.jvp(posterior.constrain_all, (coordinates,), (ones,))

    (value, first), (_, second) = jax.jvp(with_derivative, (coordinates,), (ones,))
    return list(zip(value, first, second, strict=True))


class PosteriorTransform:
    """The coordinates that NUTS moves in, with the prior as the penalty."""

    def __init__(self, problem: Problem, posterior: Posterior) -> None:
        self.posterior = posterior
        self.logarithmic = problem.each(lambda parameter: parameter.support != "real")
        self.lower = np.full(len(problem.free), -np.inf)
        self.upper = np.full(len(problem.free), np.inf)

    def coordinates(self, flat: Flat) -> Flat:
        return np.array(self.posterior.unconstrain_all(flat))

    def expand(self, coordinates: Flat) -> tuple[Taylor2, Taylor2]:
        parameters, penalty = jax.device_get(_expand_prior(self.posterior, coordinates))
        return Taylor2(*parameters), Taylor2(*penalty)
