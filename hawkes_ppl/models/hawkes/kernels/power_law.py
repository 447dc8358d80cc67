"""(exponent − 1)/scale·(1 + lag/scale)^−exponent: the Omori law of aftershocks.

It is the exponential kernel with a decay drawn from Gamma(exponent − 1, rate=scale). The trapezoid
rule in the logarithm of that decay converges geometrically. Toward slow decays the steps grow
exponentially, so that a heavy tail costs only a few more terms (McLean, 2018).
"""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import digamma, gammaln, polygamma
from jaxtyping import Array

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.hawkes.kernels.kernel import Kernel
from hawkes_ppl.models.hawkes.scales import decay_limits, decay_prior
from hawkes_ppl.models.parameters import Params

_TERMS = 48
_NEGLIGIBLE = 30.0  # the kernel is followed until it has fallen by this logarithm


class PowerLaw(Kernel):
    """The Lomax density."""

    names = ("scale", "exponent")

    def details(self, sequences: Sequences) -> dict[str, dict[str, Any]]:
        slowest, fastest = decay_limits(sequences)
        exponent = {"floor": 1.0, "limits": (1.001, 1000.0)}
        return {"scale": {"limits": (1 / fastest, 1 / slowest)}, "exponent": exponent}

    def priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        decay = decay_prior(sequences)
        return {"scale": dist.LogNormal(-decay.loc, decay.scale), "exponent": dist.Pareto(1.0, 1.0)}

    def like(self, decay: float) -> Params:
        return {"scale": 1 / decay, "exponent": 2.0}

    def log_density(self, shape: Params, lag: Any, xp: Any = jnp) -> Any:
        scale, exponent = shape["scale"], shape["exponent"]
        return xp.log((exponent - 1) / scale) - exponent * xp.log(1 + lag / scale)

    def log_survival(self, shape: Params, lag: Any, xp: Any = jnp) -> Any:
        return (1 - shape["exponent"]) * xp.log1p(lag / shape["scale"])

    def lag(self, shape: Params, log_survival: Any, xp: Any = jnp) -> Any:
        return shape["scale"] * xp.expm1(xp.minimum(log_survival / (1 - shape["exponent"]), 80))

    def decays(self, shape: Params, horizon: Any) -> tuple[Array, Array]:
        scale, exponent = shape["scale"], shape["exponent"]
        # At a lag, decay·(scale + lag) has the law Gamma(exponent). The terms span its two tails.
        width = jnp.minimum(1.5 / jnp.sqrt(exponent), 1)
        reach = jnp.minimum(jnp.log1p(horizon / scale), _NEGLIGIBLE / exponent)
        knee = jnp.log(exponent) - 2 * width - reach
        top = jnp.log(exponent + 6 * jnp.sqrt(exponent) + 14)
        first = -jnp.log(3 + 17 / (exponent * width))
        step = ((top - knee) / width - first) / (_TERMS - 1)
        places = first + step * jnp.arange(_TERMS).reshape(-1, *[1] * step.ndim)
        decays = jnp.exp(knee + width * (places - jnp.exp(-places))) / scale
        return decays, width * step * (1 + jnp.exp(-places))

    def mixing(self, shape: Params, decay: Array) -> Array:
        power, rate = shape["exponent"] - 1, shape["scale"] * decay
        return jnp.exp(power * jnp.log(rate) - rate - gammaln(power))

    def em_update(self, shape: Params, slopes: Params, children: Array, free: Params) -> Params:
        """Each child's decay is missing too. The slopes give their mean and mean logarithm."""
        scale, power, count = shape["scale"], shape["exponent"] - 1, jnp.maximum(children, 1e-300)
        mean = power - scale * slopes["scale"] / count  # both in units of 1/scale
        mean_log = digamma(power) + slopes["exponent"] / count
        new = power
        for _ in range(8):  # Newton's method for the gamma law's shape, on its logarithm
            excess = digamma(new) - mean_log - jnp.where(free["scale"], jnp.log(new / mean), 0)
            new *= jnp.exp(jnp.clip(-excess / (new * polygamma(1, new) - free["scale"]), -1, 1))
        new = jnp.where(free["exponent"], new, power)
        sound = (children > 1e-12) & (mean > 0) & jnp.isfinite(new)
        found = {"scale": scale * new / mean, "exponent": 1 + new}
        return {name: jnp.where(sound, found[name], shape[name]) for name in found}
