"""The priors of the flat vector of parameters, and the coordinates that free it of their bounds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro.distributions import Distribution
from scipy.special import gammaln

from hawkes_ppl.inference.prior_dict import PriorDict
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.layout import Layout
from hawkes_ppl.models.parameters import gamma_form, support_of
from hawkes_ppl.numerics.arrays import EitherArray
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.variates.gamma import gamma

Entries = Float[Any, "*entries"]
Pair = tuple[EitherArray, EitherArray]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bounds:
    """The supports of some entries. Their coordinates are those of NumPyro's `biject_to`.

    Attributes:
        plain: Whether every entry has a lower bound and no upper one, which is the usual case and
            takes fewer operations.
    """

    lower: Entries
    upper: Entries
    plain: bool = field(metadata={"static": True})

    def at(self, places: Any) -> "Bounds":
        """Select some entries."""
        if isinstance(self.lower, np.ndarray):
            return Bounds(self.lower[places], self.upper[places], self.plain)
        return Bounds(take(self.lower, places), take(self.upper, places), self.plain)

    def constrain(self, coordinates: Entries, xp: Any = jnp) -> Entries:
        """Map coordinates to values."""
        growth = xp.exp(coordinates)
        if self.plain:
            return self.lower + growth
        below = xp.isfinite(self.lower)
        above = xp.isfinite(self.upper)
        between = (self.upper - self.lower) / (1 + 1 / growth)
        open_below = xp.where(above, self.upper - growth, coordinates)
        return xp.where(below, self.lower + xp.where(above, between, growth), open_below)

    def _log_margins(self, values: Entries, xp: Any) -> tuple[Entries, Entries]:
        margins = (values - self.lower, self.lower), (self.upper - values, self.upper)
        low, high = (xp.log(xp.where(xp.isfinite(bound), x, 1)) for x, bound in margins)
        return low, high

    def unconstrain(self, values: Entries, xp: Any = jnp) -> Entries:
        """Map values to coordinates, which are not finite on a bound or beyond it."""
        if self.plain:
            return xp.log(values - self.lower)
        low, high = self._log_margins(values, xp)
        open_below = xp.where(xp.isfinite(self.upper), high, values)
        return xp.where(xp.isfinite(self.lower), low - high, open_below)

    def log_jacobian(self, values: Entries) -> Entries:
        """Return the logarithm of each value's derivative in its coordinate."""
        if self.plain:
            return jnp.log(values - self.lower)
        width = self.upper - self.lower
        low, high = self._log_margins(values, jnp)
        return low + high - jnp.log(jnp.where(jnp.isfinite(width), width, 1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Priors:
    """Each entry's prior. Gamma priors are kept as arrays, which is quicker to trace and compile.

    The arrays have one more entry than the flat vector. It is fixed, and stands for no parameter.

    Attributes:
        others: The priors that are not gamma distributions.
        shape, rate: Of a gamma prior, or else 1 and 0.
        constant: The logarithm of a gamma prior's normalising constant.
        fixed: The value of an entry that is not free.
    """

    layout: Layout = field(metadata={"static": True})
    others: PriorDict
    shape: Float[EitherArray, " flat+1"]
    rate: Float[EitherArray, " flat+1"]
    constant: Float[EitherArray, " flat+1"]
    is_free: Bool[EitherArray, " flat+1"]
    fixed: Float[EitherArray, " flat+1"]
    bounds: Bounds

    @classmethod
    def of(cls, problem: Problem, moved: Iterable[str]) -> "Priors":
        """Gather a problem's priors. Only the parameters that are `moved` need coordinates."""
        priors = {name: prior for name, prior in problem.priors.items() if not prior.event_shape}
        forms = {name: gamma_form(prior) for name, prior in priors.items()}
        supports = {name: support_of(priors[name]) for name in moved}

        def flattened(known: Mapping[str, Pair | None], usual: Pair, place: int) -> np.ndarray:
            by_name = {
                name: np.asarray((known.get(name) or usual)[place], float)
                for name in problem.parameters
            }
            return np.append(problem.layout.flatten(by_name), usual[place])

        lower, upper = (flattened(supports, (0.0, np.inf), place) for place in range(2))
        shape, rate = (flattened(forms, (1.0, 0.0), place) for place in range(2))
        plain = bool(np.isfinite(lower).all() and np.isinf(upper).all())
        return cls(
            layout=problem.layout,
            others=PriorDict({name: priors[name] for name in priors if forms[name] is None}),
            shape=shape,
            rate=rate,
            constant=shape * np.log(np.where(rate > 0, rate, 1)) - gammaln(shape),
            is_free=np.append(problem.free, False),
            fixed=np.append(np.where(problem.free, 1.0, problem.fixed), 1.0),
            bounds=Bounds(lower, upper, plain),
        )

    @property
    def nowhere(self) -> int:
        """The index that stands for no parameter."""
        return len(self.is_free) - 1

    @property
    def free(self) -> Bool[Array, " flat"]:
        """Which entries of the flat vector are free."""
        return self.is_free[:-1]

    def log_prob(
        self, names: Iterable[str], index: Int[EitherArray, "*entries"], values: Entries
    ) -> Entries:
        """Return the log prior density of some distinct entries, and 0 for a fixed one.

        They belong to the parameters that have these `names`.
        """
        densities = gamma_log_density(values, take(self.shape, index), take(self.rate, index))
        densities += take(self.constant, index)
        places = self.layout.unflatten(np.arange(self.nowhere))
        for name in [name for name in self.others if name in names]:
            within = index - places[name].flat[0]
            belongs = (within >= 0) & (within < places[name].size)
            within = jnp.where(belongs, within, places[name].size)
            of_name = _log_prob_at(self.others[name], places[name].shape, within, values)
            densities = jnp.where(belongs, of_name, densities)
        return jnp.where(take(self.is_free, index), densities, 0).astype(values.dtype)

    def draw(self, key: PRNGKeyArray, name: str) -> Array:
        """Draw all entries of a parameter from its prior."""
        at = self.layout.unflatten(np.arange(self.nowhere))[name]
        if name in self.others:
            return self.others[name].expand(at.shape).sample(key)
        return gamma(key, take(self.shape, at)) / take(self.rate, at)


def _log_prob_at(
    prior: Distribution, shape: tuple[int, ...], index: Int[Array, "*entries"], values: Entries
) -> Entries:
    """Return a prior's log-density at some entries of a parameter."""

    def log_prob(value: Array) -> Array:
        return jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)

    if not prior.batch_shape:
        return log_prob(values)
    whole = jnp.ones(prod(shape), values.dtype).at[index].set(values, mode="drop")
    return log_prob(whole.reshape(shape)).ravel().at[index].get(mode="fill", fill_value=0)


def gamma_log_density(value: Entries, shape: Entries, rate: Entries) -> Entries:
    """Return the log-density without its normalising constant."""
    return jnp.where(value > 0, (shape - 1) * jnp.log(value) - rate * value, -jnp.inf)
