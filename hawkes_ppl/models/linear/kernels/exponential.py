"""The exponential kernel, decay·exp(−decay·lag).

Its sums over the past, and their derivatives, follow from the moments of `numerics.decayed_sums`.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.default_priors import decay_limits, decay_prior
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.kernels.features import Features
from hawkes_ppl.models.linear.part import Priors
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.numerics import decayed_sums
from hawkes_ppl.numerics.event_index import EventIndex, Targets


def sums_from_moments(moments: list[Array], decay: Array) -> list[Array]:
    """Return the kernel sum decay·S₀ and its derivatives. That of S_p in the decay is −S_(p+1)."""
    later = [(-1) ** p * (decay * moments[p] - p * moments[p - 1]) for p in range(1, len(moments))]
    return [decay * moments[0], *later]


def exposure_from_moments(borders: list[Array], index: EventIndex) -> list[Array]:
    """Return the exposure and its derivatives, from the moments across the windows."""
    return [index.counts + borders[0], *(-b for b in borders[1:2]), *borders[2:]]


@dataclass(frozen=True)
class Exponential(Kernel):
    """The density decay·exp(−decay·lag)."""

    names = ("decay",)
    _markov = _recursive = True
    _support = None

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        return {"decay": Parameter((), (), limits=decay_limits(sequences))}

    def default_priors(self, sequences: Sequences) -> Priors:
        return {"decay": decay_prior(sequences)}

    def from_time_scale(self, decay: float) -> Params:
        return {"decay": decay}

    def log_density(self, params: Params, lag: Any, xp: Any = jnp) -> Any:
        return xp.log(params["decay"]) - params["decay"] * lag

    def log_survival(self, params: Params, lag: Any, xp: Any = jnp) -> Any:
        return -params["decay"] * lag

    def inverse_log_survival(self, params: Params, level: Any, xp: Any = jnp) -> Any:
        return -level / params["decay"]

    def _features(self, params: Params, index: EventIndex, order: int) -> Features:
        decay = params["decay"]
        table = decayed_sums.tabulate(index.sources, decay, order)

        def at_events(chunk: Targets, _: None) -> list[Array]:
            moments = decayed_sums.at_targets(table, decay, chunk)
            return sums_from_moments(moments, decayed_sums.by_block(decay, chunk)[..., None])

        borders = decayed_sums.across_windows(table, decay, index)
        return Features(at_events, exposure_from_moments(borders, index))

    def _as_exponentials(self, params: Params, horizon: Any) -> tuple[Array, Array]:
        return params["decay"][None], jnp.ones_like(params["decay"][None])

    def _em_update(self, params: Params, gradient: Params, children: Array, free: Params) -> Params:
        lags = children / params["decay"] - gradient["decay"]
        return {"decay": jnp.where((children > 0) & (lags > 0), children / lags, params["decay"])}
