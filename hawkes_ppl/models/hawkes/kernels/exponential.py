"""decay·exp(−decay·lag)."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.hawkes.kernels.kernel import Kernel
from hawkes_ppl.models.hawkes.scales import decay_limits, decay_prior
from hawkes_ppl.models.parameters import Params


class Exponential(Kernel):
    """A mixture of one. Complete data have faster paths of their own for it."""

    names = ("decay",)

    def details(self, sequences: Sequences) -> dict[str, dict[str, Any]]:
        return {"decay": {"limits": decay_limits(sequences)}}

    def priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        return {"decay": decay_prior(sequences)}

    def like(self, decay: float) -> Params:
        return {"decay": decay}

    def log_density(self, shape: Params, lag: Any, xp: Any = jnp) -> Any:
        return xp.log(shape["decay"]) - shape["decay"] * lag

    def log_survival(self, shape: Params, lag: Any, xp: Any = jnp) -> Any:
        return -shape["decay"] * lag

    def lag(self, shape: Params, log_survival: Any, xp: Any = jnp) -> Any:
        return -log_survival / shape["decay"]

    def decays(self, shape: Params, horizon: Any) -> tuple[Array, Array]:
        return shape["decay"][None], jnp.ones_like(shape["decay"][None])

    def mixing(self, shape: Params, decay: Array) -> Array:
        return jnp.ones_like(decay)

    def em_update(self, shape: Params, slopes: Params, children: Array, free: Params) -> Params:
        lags = children / shape["decay"] - slopes["decay"]
        return {"decay": jnp.where((children > 0) & (lags > 0), children / lags, shape["decay"])}
