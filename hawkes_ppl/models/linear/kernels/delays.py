"""Kernels with a delay before their peak: the gamma, log-normal and Weibull distributions."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import special as jax_special
from scipy import special

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.default_priors import decay_limits, decay_prior
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.kernels.functions import at_lags
from hawkes_ppl.models.linear.part import Priors
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.numerics.incomplete_gamma import gamma_cdf


def _special(xp: ModuleType) -> ModuleType:
    return special if xp is np else jax_special


def _scale(sequences: Sequences) -> Parameter:
    slowest, fastest = decay_limits(sequences)
    return Parameter((), (), limits=(1 / fastest, 1 / slowest))


def _scale_prior(sequences: Sequences, factor: float = 1.0) -> dist.LogNormal:
    decay = decay_prior(sequences)
    return dist.LogNormal(np.log(factor) - decay.loc, decay.scale)


@dataclass(frozen=True)
class Gamma(Kernel):
    """The density lag^(shape − 1)·exp(−lag/scale)/(Γ(shape)·scale^shape)."""

    names = ("scale", "shape")

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        return {"scale": _scale(sequences), "shape": Parameter((), (), limits=(0.02, 200.0))}

    def default_priors(self, sequences: Sequences) -> Priors:
        return {"scale": _scale_prior(sequences, 0.5), "shape": dist.LogNormal(np.log(2), 1.0)}

    def from_time_scale(self, decay: float) -> Params:
        return {"scale": 0.5 / decay, "shape": 2.0}

    def log_density(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        shape = params["shape"]
        scale = params["scale"]
        functions = _special(xp)
        constant = shape * xp.log(scale) + functions.gammaln(shape)
        return functions.xlogy(shape - 1, lag) - lag / scale - constant

    def log_survival(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        if xp is np:
            return np.log(special.gammaincc(params["shape"], lag / params["scale"]) + 1e-120)
        return jnp.log(jnp.maximum(1 - at_lags(self._distribution, params, lag), 1e-30))

    def _distribution(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        function = special.gammainc if xp is np else gamma_cdf
        return function(xp.asarray(params["shape"]), lag / params["scale"])

    def inverse_log_survival(self, params: Params, level: Any, xp: ModuleType = np) -> Any:
        return params["scale"] * special.gammainccinv(params["shape"], np.exp(level))

    def _mean(self, params: Params) -> Any:
        return params["shape"] * params["scale"]


@dataclass(frozen=True)
class LogNormal(Kernel):
    """The logarithm of the lag is normal, with the mean `mu` and the standard deviation `sigma`."""

    names = ("mu", "sigma")

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        low, high = np.log(_scale(sequences).limits)
        mu = Parameter((), (), "real", limits=(low, high))
        return {"mu": mu, "sigma": Parameter((), (), limits=(0.07, 30.0))}

    def default_priors(self, sequences: Sequences) -> Priors:
        median = _scale_prior(sequences)
        return {"mu": dist.Normal(median.loc, median.scale), "sigma": dist.LogNormal(-0.3, 0.6)}

    def from_time_scale(self, decay: float) -> Params:
        return {"mu": -np.log(decay), "sigma": 1.0}

    def _score(self, params: Params, lag: Any, xp: ModuleType) -> Any:
        return (xp.log(xp.maximum(lag, 1e-37)) - params["mu"]) / params["sigma"]

    def log_density(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        score = self._score(params, lag, xp)
        sigma = params["sigma"]
        return -score * (score / 2 + sigma) - params["mu"] - xp.log(sigma * np.sqrt(2 * np.pi))

    def log_survival(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        return xp.where(lag > 0, _special(xp).log_ndtr(-self._score(params, lag, xp)), 0)

    def inverse_log_survival(self, params: Params, level: Any, xp: ModuleType = np) -> Any:
        return np.exp(params["mu"] - params["sigma"] * special.ndtri_exp(level))

    def _mean(self, params: Params) -> Any:
        return np.exp(params["mu"] + params["sigma"] ** 2 / 2)


@dataclass(frozen=True)
class Weibull(Kernel):
    """The survival function is exp(−(lag/scale)^shape)."""

    names = ("scale", "shape")

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        scale = _scale(sequences)
        return {"scale": scale, "shape": replace(scale, limits=(0.05, 15.0))}

    def default_priors(self, sequences: Sequences) -> Priors:
        return {"scale": _scale_prior(sequences), "shape": dist.LogNormal(np.log(1.3), 0.6)}

    def from_time_scale(self, decay: float) -> Params:
        return {"scale": 1 / decay, "shape": 1.3}

    def _log_hazard(self, params: Params, lag: Any, xp: ModuleType) -> tuple[Any, Any]:
        """Return log(lag), and the logarithm of the cumulative hazard, which is kept finite."""
        log_lag = xp.log(xp.maximum(lag, 1e-37))
        return log_lag, xp.minimum(params["shape"] * (log_lag - xp.log(params["scale"])), 30)

    def log_density(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        log_lag, log_hazard = self._log_hazard(params, lag, xp)
        return xp.log(params["shape"]) - log_lag + log_hazard - xp.exp(log_hazard)

    def log_survival(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        _, log_hazard = self._log_hazard(params, lag, xp)
        return xp.where(lag > 0, -xp.exp(log_hazard), 0)

    def inverse_log_survival(self, params: Params, level: Any, xp: ModuleType = np) -> Any:
        return params["scale"] * (-level) ** (1 / params["shape"])

    def _mean(self, params: Params) -> Any:
        return params["scale"] * special.gamma(1 + 1 / params["shape"])
