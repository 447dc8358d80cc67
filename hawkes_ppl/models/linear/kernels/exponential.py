"""The exponential kernel, decay·exp(−decay·lag)."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.default_priors import decay_limits, decay_prior
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.part import Priors
from hawkes_ppl.models.parameters import Parameter, Params


@dataclass(frozen=True)
class Exponential(Kernel):
    """The density decay·exp(−decay·lag)."""

    names = ("decay",)
    _decreasing = True
    _support = None

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        return {"decay": Parameter((), (), limits=decay_limits(sequences))}

    def default_priors(self, sequences: Sequences) -> Priors:
        return {"decay": decay_prior(sequences)}

    def from_time_scale(self, decay: float) -> Params:
        return {"decay": decay}

    def log_density(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        return xp.log(params["decay"]) - params["decay"] * lag

    def log_survival(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        return -params["decay"] * lag

    def inverse_log_survival(self, params: Params, level: Any, xp: ModuleType = jnp) -> Any:
        return -level / params["decay"]

    def _density(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        return params["decay"] * xp.exp(-params["decay"] * lag)  # which takes no logarithm

    def _height(self, params: Params, xp: ModuleType) -> Float[np.ndarray | Array, "..."]:
        return params["decay"]

    def _as_exponentials(self, params: Params, horizon: Any) -> tuple[Array, Array]:
        return params["decay"][None], jnp.ones_like(params["decay"][None])

    def _em_update(self, params: Params, gradient: Params, children: Array, free: Params) -> Params:
        lags = children / params["decay"] - gradient["decay"]
        return {"decay": jnp.where((children > 0) & (lags > 0), children / lags, params["decay"])}
