"""A kernel of your own: the log-logistic distribution, which has a delay and a heavy tail."""

from typing import Any

import jax.numpy as jnp

import hawkes_ppl as hp


class LogLogistic(hp.models.Kernel):
    """The survival function is 1/(1 + (lag/median)^shape)."""

    names = ("median", "shape")

    def from_time_scale(self, decay: float) -> dict[str, Any]:
        return {"median": 1 / decay, "shape": 2.0}

    def log_survival(self, params: dict[str, Any], lag: Any, xp: Any = jnp) -> Any:
        return -xp.log1p((lag / params["median"]) ** params["shape"])

    def log_density(self, params: dict[str, Any], lag: Any, xp: Any = jnp) -> Any:
        median = params["median"]
        shape = params["shape"]
        rise = xp.log(shape / median) + (shape - 1) * xp.log(lag / median)
        return rise + 2 * self.log_survival(params, lag, xp)
