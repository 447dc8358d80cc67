"""(exponent − 1)/scale·(1 + lag/scale)^−exponent: the Omori law of aftershocks.

It is the exponential kernel with a decay drawn from Gamma(exponent − 1, rate=scale). The trapezoid
rule in the logarithm of that decay converges geometrically. Toward slow decays the steps grow
exponentially, so that a heavy tail costs only a few more terms (McLean, 2018).
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import digamma, gammaln, polygamma
from jaxtyping import Array, Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.default_priors import decay_limits, decay_prior
from hawkes_ppl.models.linear.kernels.mixture import ExponentialMixture
from hawkes_ppl.models.linear.part import Priors, Support
from hawkes_ppl.models.parameters import Parameter, Params

_TERMS = 48
_NEGLIGIBLE = 30.0  # the kernel is followed until its logarithm has decreased by this


@dataclass(frozen=True)
class PowerLaw(ExponentialMixture):
    """The Lomax density."""

    names = ("scale", "exponent")
    _support = Support("power-law kernel", "kernel")

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        slowest, fastest = decay_limits(sequences)
        return {
            "scale": Parameter((), (), limits=(1 / fastest, 1 / slowest)),
            "exponent": Parameter((), (), limits=(1.001, 1000.0), floor=1.0),
        }

    def default_priors(self, sequences: Sequences) -> Priors:
        decay = decay_prior(sequences)
        return {"scale": dist.LogNormal(-decay.loc, decay.scale), "exponent": dist.Pareto(1.0, 1.0)}

    def from_time_scale(self, decay: float) -> Params:
        return {"scale": 1 / decay, "exponent": 2.0}

    def _initial_values(self, decays: Float[np.ndarray, " grid"]) -> list[Params]:
        return super()._initial_values(decays[::-2])  # one power law spans several time scales

    def log_density(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        scale = params["scale"]
        exponent = params["exponent"]
        return xp.log((exponent - 1) / scale) - exponent * xp.log(1 + lag / scale)

    def log_survival(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        return (1 - params["exponent"]) * xp.log1p(lag / params["scale"])

    def inverse_log_survival(self, params: Params, level: Any, xp: ModuleType = jnp) -> Any:
        return params["scale"] * xp.expm1(xp.minimum(level / (1 - params["exponent"]), 80))

    def _time_scales(self, params: Params) -> tuple[Any, Any]:
        """Return the time scales of the exponential that starts as high: the tail has none."""
        rate = (params["exponent"] - 1) / params["scale"]
        return rate, 5 / rate

    def decays(self, params: Params, horizon: Any) -> tuple[Array, Array]:
        scale = params["scale"]
        exponent = params["exponent"]
        # At a lag, decay·(scale + lag) follows Gamma(exponent). The terms span its two tails.
        width = jnp.minimum(1.5 / jnp.sqrt(exponent), 1)
        reach = jnp.minimum(jnp.log1p(horizon / scale), _NEGLIGIBLE / exponent)
        knee = jnp.log(exponent) - 2 * width - reach
        top = jnp.log(exponent + 6 * jnp.sqrt(exponent) + 14)
        first = -jnp.log(3 + 17 / (exponent * width))
        step = ((top - knee) / width - first) / (_TERMS - 1)
        nodes = first + step * jnp.arange(_TERMS).reshape(-1, *[1] * step.ndim)
        decays = jnp.exp(knee + width * (nodes - jnp.exp(-nodes))) / scale
        return decays, width * step * (1 + jnp.exp(-nodes))

    def mixing(self, params: Params, decay: Array) -> Array:
        power = params["exponent"] - 1
        rate = params["scale"] * decay
        return jnp.exp(power * jnp.log(rate) - rate - gammaln(power))

    def _em_update(self, params: Params, gradient: Params, children: Array, free: Params) -> Params:
        """Make the M-step with each child's decay missing too, whose moments the gradient gives."""
        scale = params["scale"]
        power = params["exponent"] - 1
        count = jnp.maximum(children, 1e-300)
        mean = power - scale * gradient["scale"] / count  # both in units of 1/scale
        mean_log = digamma(power) + gradient["exponent"] / count
        new = power
        for _ in range(8):  # Newton's method for the gamma shape, on its logarithm
            excess = digamma(new) - mean_log - jnp.where(free["scale"], jnp.log(new / mean), 0)
            new *= jnp.exp(jnp.clip(-excess / (new * polygamma(1, new) - free["scale"]), -1, 1))
        new = jnp.where(free["exponent"], new, power)
        valid = (children > 1e-12) & (mean > 0) & jnp.isfinite(new)
        updated = {"scale": scale * new / mean, "exponent": 1 + new}
        return {name: jnp.where(valid, updated[name], params[name]) for name in updated}
