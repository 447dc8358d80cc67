"""The priors of the flat vector of parameters, and the coordinates that free it of their bounds."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import gammaln

from hawkes_ppl.inference.mixtures import exchangeable
from hawkes_ppl.inference.prior_dict import PriorDict
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.layout import Layout
from hawkes_ppl.models.parameters import gamma_form, support_of

Entries = Float[Any, "*entries"]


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
        return Bounds(self.lower[places], self.upper[places], self.plain)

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
        """Return the logarithm of each value's derivative in its coordinate, up to a constant."""
        if self.plain:
            return jnp.log(values - self.lower)
        return jnp.add(*self._log_margins(values, jnp))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Priors:
    """Each entry's prior. Gamma priors are kept as arrays, which is quicker to trace and compile.

    Attributes:
        others: The priors that are not gamma distributions.
        shape, rate: Of a gamma prior, or else 1 and 0.
        constant: The logarithm of a gamma prior's normalising constant.
        increasing: The parameter by which a mixture's components are kept in order, if any.
    """

    layout: Layout = field(metadata={"static": True})
    others: PriorDict
    shape: Float[Any, " flat"]
    rate: Float[Any, " flat"]
    constant: Float[Any, " flat"]
    free: Bool[Any, " flat"]
    bounds: Bounds
    increasing: str | None = field(metadata={"static": True})

    @classmethod
    def of(cls, problem: Problem, moved: Iterable[str]) -> "Priors":
        """Gather a problem's priors. Only the parameters that are `moved` need coordinates."""
        flatten = problem.layout.flatten
        priors = {n: prior for n, prior in problem.priors.items() if not prior.event_shape}
        forms = {name: gamma_form(prior) for name, prior in priors.items()}
        bounds = {name: support_of(priors[name]) for name in moved}
        lower, upper, shape, rate = (
            flatten({n: np.asarray((known.get(n) or usual)[k], float) for n in problem.parameters})
            for known, usual in ((bounds, (0, np.inf)), (forms, (1, 0)))
            for k in range(2)
        )
        plain = bool(np.isfinite(lower).all() and np.isinf(upper).all())
        constant = shape * np.log(np.where(rate > 0, rate, 1)) - gammaln(shape)
        others = PriorDict({name: prior for name, prior in priors.items() if forms[name] is None})
        arrays = (shape, rate, constant, problem.free)
        increasing = next(iter(exchangeable(problem)), None)
        return cls(problem.layout, others, *arrays, Bounds(lower, upper, plain), increasing)

    @jax.jit(inline=True)
    def log_prob(self, flat: Float[Array, " flat"]) -> Float[Array, " flat"]:
        """Return each entry's log prior density, and 0 for a fixed one."""
        densities = gamma_log_density(flat, self.shape, self.rate) + self.constant
        if self.others:
            values, by_name = (self.layout.unflatten(x) for x in (flat, densities))
            for name, prior in self.others.items():
                value = values[name]
                by_name[name] = jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)
            densities = self.layout.flatten(by_name, jnp)
        if self.increasing:
            # Proposals can then learn one labelling. Any penalty leaves the sorted draws exact.
            at = self.layout.unflatten(np.arange(len(flat)))[self.increasing]
            out_of_order = jnp.any(jnp.diff(flat[at]) < 0, axis=-1, keepdims=True)
            densities = densities.at[at].add(-30.0 * out_of_order)
        return jnp.where(self.free, densities, 0).astype(flat.dtype)


def gamma_log_density(value: Entries, shape: Entries, rate: Entries) -> Entries:
    """Return the log-density without its normalising constant."""
    return jnp.where(value > 0, (shape - 1) * jnp.log(value) - rate * value, -jnp.inf)
