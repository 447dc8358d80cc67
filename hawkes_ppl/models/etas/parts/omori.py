"""The Omori law (lag + c)^−p, for any positive p. It has a finite integral only where p > 1."""

from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.linear.default_priors import decay_limits
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.kernels.power_law import PowerLaw
from hawkes_ppl.models.linear.part import Part, Priors
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.numerics.derivatives import Expansion
from hawkes_ppl.numerics.elementary import Values, exprel, fast_log

_TYPICAL_P = 1.15


def _typical_c(sequences: Sequences) -> float:
    """Return a lag between a short inter-event time and a tenth of the mean one."""
    return float(np.sqrt(0.1 / (sequences.scales.fast * sequences.scales.mean)))


@dataclass(frozen=True)
class Omori(Part):
    """The kernel in time. It is `PowerLaw` without its normalising constant, which needs p > 1."""

    names: ClassVar[tuple[str, ...]] = ("c", "p")

    def parameters(self, declared: dict[str, Parameter], sequences: Sequences) -> Params:
        slowest, fastest = decay_limits(sequences)
        return declared | {
            "c": Parameter((), (), limits=(1 / fastest, 0.01 / slowest)),
            "p": Parameter((), (), limits=(0.2, 10.0)),
        }

    def default_priors(self, priors: Priors, sequences: Sequences) -> Priors:
        return priors | {
            "c": dist.LogNormal(np.log(_typical_c(sequences)), 2.5),
            "p": dist.LogNormal(np.log(_TYPICAL_P), 0.3),
        }

    def initial_values(self, starts: list[Params], sequences: Sequences) -> list[Params]:
        return [start | {"c": _typical_c(sequences), "p": _TYPICAL_P} for start in starts]

    def log_rate(self, params: Params, lag: Values, xp: ModuleType = jnp) -> Values:
        """Return −p·log(lag + c)."""
        return -params["p"] * fast_log(lag + params["c"], xp)

    def log_expansion(self, params: Params, lag: Float[Array, "*pairs"]) -> Expansion:
        """Return `log_rate` with its derivatives, which share one logarithm."""
        p = params["p"]
        shifted = lag + params["c"]
        log_shifted = fast_log(shifted)
        inverse = 1 / shifted
        return Expansion(
            value=-p * log_shifted,
            gradient={"c": -p * inverse, "p": -log_shifted},
            hessian={("c", "c"): p * inverse**2, ("c", "p"): -inverse},
        )

    def integral(self, params: Params, lag: Values, xp: ModuleType = jnp) -> Values:
        """Integrate the kernel from 0 to a lag."""
        c = params["c"]
        p = params["p"]
        span = xp.log1p(lag / c)
        return c ** (1 - p) * span * exprel((1 - p) * span, xp)

    def total(self, params: Params) -> Float[np.ndarray, "*draws"]:
        """Return the integral over all lags: c^(1 − p)/(p − 1), or infinity."""
        c = params["c"]
        p = params["p"]
        return np.where(p > 1, c ** (1 - p) / np.where(p > 1, p - 1, 1), np.inf)

    def decays(
        self, params: Params, horizon: Values
    ) -> tuple[Float[Array, " terms"], Float[Array, " terms"]]:
        """Return the decays of exponentials that add up to the kernel, and the rule's widths."""
        as_power_law = {"scale": params["c"], "exponent": params["p"]}
        return lax.stop_gradient(PowerLaw().decays(as_power_law, horizon))

    def mixing(self, params: Params, decay: Float[Array, " terms"]) -> Float[Array, " terms"]:
        """Return decay^p·exp(−c·decay)/Γ(p): the weight of exp(−decay·lag) for a unit of width."""
        return jnp.exp(params["p"] * jnp.log(decay) - params["c"] * decay - gammaln(params["p"]))

    def truncated(self, draws: Params, horizon: float) -> tuple[Kernel, Params]:
        """Return the density of the lags up to a horizon, with its parameters, to draw from."""
        horizons = np.full_like(draws["c"], horizon)
        return _TruncatedOmori(), {"c": draws["c"], "p": draws["p"], "horizon": horizons}


@dataclass(frozen=True)
class _TruncatedOmori(Kernel):
    """The kernel as a density on the lags up to `horizon`, as a simulation sees it."""

    names = ("c", "p", "horizon")
    _decreasing = True

    def from_time_scale(self, decay: float) -> Params:
        return {"c": 1 / decay, "p": 1.2, "horizon": 1e4 / decay}

    def log_density(self, params: Params, lag: Values, xp: ModuleType = jnp) -> Values:
        total = Omori().integral(params, params["horizon"], xp)
        return -params["p"] * xp.log(lag + params["c"]) - xp.log(total)

    def log_survival(self, params: Params, lag: Values, xp: ModuleType = jnp) -> Values:
        left = Omori().integral(params | {"c": params["c"] + lag}, params["horizon"] - lag, xp)
        return xp.log(left / Omori().integral(params, params["horizon"], xp))

    def inverse_log_survival(self, params: Params, level: Values, xp: ModuleType = np) -> Values:
        c = params["c"]
        power = np.where(params["p"] == 1, 1e-12, params["p"] - 1)
        span = np.log1p(params["horizon"] / c)
        back = np.log1p(np.exp(level) * np.expm1(power * span)) / power
        return np.maximum(c * np.expm1(span - back), 0)
