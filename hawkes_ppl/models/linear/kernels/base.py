"""`Kernel`: what a linear model needs to know about the distribution of a child's lag."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.capabilities.structure import Mixture
from hawkes_ppl.models.linear.default_priors import decay_prior
from hawkes_ppl.models.linear.kernels.functions import at_lags
from hawkes_ppl.models.linear.part import Priors, Support
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.raw_values import Smoothed
from hawkes_ppl.numerics.lag_quadrature import doubling_borders

_GENERAL = ("collapsed", "nuts", "imh", "mle", "adam")
OTHER_KERNEL = Support(
    "gamma, log-normal, Weibull or own kernel",
    "kernel",
    _GENERAL,
    ("observation",),
    needs="Missing events find their parents through a sum of exponentials, which this kernel is "
    "not",
)


@dataclass(frozen=True)
class Kernel(ABC):
    """The distribution of the lag from an event to its child.

    A new kernel sets `names`, and writes `from_time_scale`, `log_density` and `log_survival`. Their
    `params` are a dict of arrays that broadcast against the lags. `xp` is NumPy or `jax.numpy`, and
    under the latter they must have two derivatives in the parameters. Any further structure goes
    in the fields of a frozen dataclass.

    Attributes:
        names: The parameters of one link. The first sets the time scale.
    """

    names: ClassVar[tuple[str, ...]]

    @abstractmethod
    def from_time_scale(self, decay: float) -> Params:
        """Return typical parameters under which the lags are about 1/decay."""

    @abstractmethod
    def log_density(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        """Return the log-density at a lag of 0 or more."""

    @abstractmethod
    def log_survival(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        """Return the log-probability of a longer lag."""

    def inverse_log_survival(self, params: Params, level: Any, xp: ModuleType = np) -> Any:
        """Return the lag at which `log_survival` has a value; by default from a bisection."""
        shape = np.broadcast_shapes(np.shape(level), *map(np.shape, params.values()))
        log_lag = np.zeros(shape)
        step = 32.0
        with np.errstate(all="ignore"):
            for _ in range(50):
                log_lag += np.where(
                    self.log_survival(params, np.exp(log_lag), np) > level, step, -step
                )
                step /= 2
        return np.exp(log_lag)

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        """Declare the parameters of one link. By default each is a positive scalar."""
        return dict.fromkeys(self.names, Parameter((), ()))

    def default_priors(self, sequences: Sequences) -> Priors:
        """Return wide priors. By default they are log-normal, and span the data's time scales."""
        decay = decay_prior(sequences)
        here = self.from_time_scale(np.exp(decay.loc))
        there = self.from_time_scale(np.exp(decay.loc + decay.scale))
        spreads = {name: max(abs(np.log(there[name] / here[name])), 1.0) for name in self.names}
        return {name: dist.LogNormal(np.log(here[name]), spreads[name]) for name in self.names}

    # What the package's own kernels may change.

    _support: ClassVar[Support | None] = OTHER_KERNEL
    _decreasing: ClassVar[bool] = False  # from a finite density at a lag of 0
    _vectors: ClassVar[tuple[str, ...]] = ()  # the parameters that have a last axis of components
    _target_accept: ClassVar[float] = 0.8  # of NUTS

    def _bind(self, sequences: Sequences) -> "Kernel":
        """Return the kernel with whatever it leaves to the fitted data filled in."""
        return self

    def _mixture(self) -> Mixture | None:
        """Return the capability `Mixture`, if the kernel's components can swap their places."""
        return None

    def _methods(self, methods: tuple[str, ...], one_link: bool) -> tuple[str, ...]:
        """Return the methods that all parts allow, with the best for this kernel first."""
        return methods

    def _influence(self, params: Params, lags: np.ndarray) -> np.ndarray:
        """Return the density at any lags. A pole at 0 would spoil a plot, and is left out."""
        if self._decreasing:
            return self._density(params, np.maximum(lags, 0), np) * (lags >= 0)
        return at_lags(partial(self._density, xp=np), params, lags, np)

    def _check(self) -> None:
        """Refuse a density that does not integrate to 1, or that has another survival function."""
        if type(self).__module__.startswith("hawkes_ppl."):
            return
        params = {name: np.float64(value) for name, value in self.from_time_scale(1.0).items()}
        log_lags = np.linspace(-40, 40, 80_001)
        with np.errstate(all="ignore"):
            density = np.nan_to_num(
                np.exp(self.log_density(params, np.exp(log_lags), np) + log_lags)
            )
            survival = np.exp(self.log_survival(params, np.exp(log_lags), np))
        mass = np.cumsum(density) * (log_lags[1] - log_lags[0])
        name = type(self).__name__
        if not abs(mass[-1] - 1) < 0.01:
            raise ValueError(
                f"The density of {name} integrates to {mass[-1]:.3g}, and not to 1. Normalise "
                "log_density: a link's size is its branching ratio, and no part of the kernel."
            )
        if not np.all(np.abs(1 - mass - survival) < 0.02):
            raise ValueError(
                f"log_survival of {name} is not the logarithm of its density's integral from the "
                "lag onward. Check the two formulas against each other."
            )

    def _initial_values(self, decays: Float[np.ndarray, " grid"]) -> list[Params]:
        """Return the points to optimise from, given decays that span the data's time scales."""
        return [self.from_time_scale(decay) for decay in decays]

    def _smoothing(self, sequences: Sequences) -> Smoothed | None:
        """Return the smoothing prior of a mixture's weights, if it has one."""
        return None

    def _restarts(self, params: Params) -> list[Params]:
        """Return parameters from which an optimiser may pass the local maximum `params`."""
        return []

    def _scalars(self, params: Params) -> Params:
        """Return an entry for each of `names`, from the parameters as they were declared."""
        return {name: params[name] for name in self.names}

    def _components(self, branching: Any, params: Params) -> tuple["Kernel", Any, Params]:
        """Split each source into the components of a mixture, in which the intensity is linear."""
        return self, branching, params

    def _time_scales(self, params: Params) -> tuple[Any, Any]:
        """Return the decay of an exponential kernel as fast as this, and a lag that few pass."""
        median = self.inverse_log_survival(params, -np.log(2), np)
        far = self.inverse_log_survival(params, -5.0, np)
        return np.log(2) / median, far

    def _mean(self, params: Params) -> Any:
        """Return the mean lag, if the summary should show it."""
        return None

    def _density(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        return xp.exp(self.log_density(params, lag, xp))

    def _height(self, params: Params, xp: ModuleType) -> Float[np.ndarray | Array, "..."]:
        """Return the jump that has one child: the density at 0 if it decreases from there, or 1."""
        if self._decreasing:
            return self._density(params, 0.0, xp)
        return xp.ones_like(params[self.names[0]])

    def _distribution(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        return -xp.expm1(self.log_survival(params, lag, xp))

    def _borders(self, shortest: float, longest: float) -> Float[np.ndarray, " intervals+1"]:
        """Return the intervals of lags on which polynomials approximate the kernel well."""
        return doubling_borders(shortest, longest)

    def _as_exponentials(self, params: Params, horizon: Any) -> tuple[Array, Array]:
        """Of a mixture of exponentials: the decays and weights, [terms, ...], up to `horizon`."""
        raise NotImplementedError

    def _em_update(self, params: Params, gradient: Params, children: Array, free: Params) -> Params:
        """If it supports EM, make the M-step from the gradient and the expected children."""
        raise NotImplementedError
