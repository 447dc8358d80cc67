"""The Omori law (lag + c)^−p, for any positive p. It has a finite integral only where p > 1."""

from dataclasses import dataclass
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.kernels.power_law import PowerLaw
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.raw_values import RawValues
from hawkes_ppl.numerics.elementary import Values, exprel

_DECADES = 5.0  # of lags beyond c, over which `ScaledK` counts the children


def integral(params: Params, lag: Values, xp: ModuleType = jnp) -> Values:
    """Integrate the kernel from 0 to a lag."""
    c = params["c"]
    p = params["p"]
    span = xp.log1p(lag / c)
    return c ** (1 - p) * span * exprel((1 - p) * span, xp)


def decays(params: Params, horizon: Values) -> tuple[Float[Array, " terms"], Array]:
    """Return the decays of exponentials that add up to the kernel, and the rule's widths."""
    as_power_law = {"scale": params["c"], "exponent": params["p"]}
    return lax.stop_gradient(PowerLaw().decays(as_power_law, horizon))


def mixing(params: Params, decay: Array) -> Array:
    """Return the weight of exp(−decay·lag) in the kernel, for each unit of a decay's width."""
    return jnp.exp(params["p"] * jnp.log(decay) - params["c"] * decay - gammaln(params["p"]))


@dataclass(frozen=True)
class ScaledK(RawValues):
    """K as the expected children, within 100,000·c, of an event one magnitude above m₀.

    K's own unit depends on p, so no prior on it alone could be the same in every unit of time.
    """

    in_gibbs = True

    def factor(self, params: Params, xp: ModuleType) -> Values:
        """Return the raw value for each unit of K."""
        return xp.exp(params["alpha"]) * integral(params, params["c"] * 10**_DECADES, xp)

    def from_raw(self, raw: Params, free: Params, xp: ModuleType) -> Params:
        return {self.name: raw[self.name] / self.factor(raw, xp)}

    def to_raw(self, params: Params, free: Params, xp: ModuleType) -> Params:
        return {self.name: params[self.name] * self.factor(params, xp)}


@dataclass(frozen=True)
class TruncatedOmori(Kernel):
    """The kernel as a density on the lags up to `horizon`, as a simulation sees it."""

    names = ("c", "p", "horizon")
    _decreasing = True

    def from_time_scale(self, decay: float) -> Params:
        return {"c": 1 / decay, "p": 1.2, "horizon": 1e4 / decay}

    def log_density(self, params: Params, lag: Values, xp: ModuleType = jnp) -> Values:
        total = integral(params, params["horizon"], xp)
        return -params["p"] * xp.log(lag + params["c"]) - xp.log(total)

    def log_survival(self, params: Params, lag: Values, xp: ModuleType = jnp) -> Values:
        left = integral(params | {"c": params["c"] + lag}, params["horizon"] - lag, xp)
        return xp.log(left / integral(params, params["horizon"], xp))

    def inverse_log_survival(self, params: Params, level: Values, xp: ModuleType = np) -> Values:
        c = params["c"]
        power = np.where(params["p"] == 1, 1e-12, params["p"] - 1)
        span = np.log1p(params["horizon"] / c)
        back = np.log1p(np.exp(level) * np.expm1(power * span)) / power
        return np.maximum(c * np.expm1(span - back), 0)
