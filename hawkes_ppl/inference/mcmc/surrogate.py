"""Surrogate transitions (Liu, 2001, section 9.4.3), for an intensity that is linear.

The log-likelihood Σ log(design·coefficients) − exposure·coefficients is then close to quadratic in
the coefficients, and its second-order expansion costs nothing for each event. NUTS moves under that
surrogate. Its transition is reversible, so a Metropolis step on the ratio of the true likelihood to
the surrogate makes the draws exact, for one pass over the events and no gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.inference.likelihood import LogLikelihood
from hawkes_ppl.inference.mcmc.driver import Draw, Sampler
from hawkes_ppl.inference.optimise.laplace import constrained, unwhiten
from hawkes_ppl.inference.transforms import Posterior
from hawkes_ppl.models.capabilities.engines import Design, LinearIntensity, Surrogate
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.padding import bucket, pad

_TOLERANCE = 0.05  # of Σ leverage² over the expanded events: about the log-ratio's variance
_DIRECTIONS = 32  # from which the leverages are estimated
_MARGIN = 8.0  # of the log-likelihood beyond the bulk of the posterior, where the tails begin


class Expansion(NamedTuple):
    """Each target's log-likelihood around `centre`. Events of high leverage stay exact."""

    centre: Float[Any, "target size"]
    gradient: Float[Any, "target size"]
    hessian: Float[Any, "target size size"]
    rows: Float[Any, "target kept size"]  # of the design, over the intensity at the centre
    padding: Float[Any, "target kept"]
    tails: Float[Any, " target"]


@dataclass(frozen=True)
class _Terms:
    coefficients: Callable[[Params], Array]

    def __call__(self, params: Params, data: Expansion) -> Float[Array, " target"]:
        own = self.coefficients(params)
        step = own - data.centre
        half_way = data.gradient + jnp.sum(data.hessian * step[:, None], axis=2) / 2
        kept = jnp.log(jnp.sum(data.rows * own[:, None], axis=2) + data.padding)
        drop = -jnp.sum(half_way * step, axis=1) - kept.sum(axis=1)
        # Heavy tails bound the ratio. They also keep the integrator stable where a coefficient
        # grows exponentially in the coordinates that it moves.
        far = data.tails * (1 + jnp.log(jnp.maximum(drop / data.tails, 1)))
        return -jnp.minimum(drop, far)


@persistent_jit(static_argnums=0)
def _coefficients(function: Any, posterior: Posterior, position: Array) -> Array:
    return function(posterior.layout.unflatten(posterior.constrain(position)[0]))


def expand(design: Design, centre: np.ndarray, shifts: np.ndarray, count: int = 0) -> Expansion:
    """Expand around some coefficients, [target, size], given typical `shifts` of them.

    Each target's `count` events of the highest leverage stay exact; by default as many as needed.
    """
    rows = [own / (own @ at)[:, None] for own, at in zip(design.rows, centre, strict=True)]
    leverages = [np.square(own @ shifts[:, k].T).mean(axis=1) for k, own in enumerate(rows)]
    left = [np.cumsum(np.sort(each) ** 2) for each in leverages]
    count = count or bucket(max(int(np.sum(each > _TOLERANCE / len(rows))) for each in left), 8)
    columns = []
    for own, leverage in zip(rows, leverages, strict=True):
        kept, rest = np.split(own[np.argsort(-leverage)], [count])
        gradient = rest.sum(axis=0) - design.exposure
        padding = 1.0 * (np.arange(count) >= len(own))
        tails = min(leverage.sum(), own.shape[1]) + _MARGIN
        columns.append((gradient, -rest.T @ rest, pad(kept, count), padding, tails))
    return Expansion(centre, *map(np.stack, zip(*columns, strict=True)))


def with_expansion(posterior: Posterior, linear: LinearIntensity, data: Expansion) -> Posterior:
    """Return the posterior with the surrogate in the place of its likelihood."""
    likelihood = LogLikelihood(posterior.layout, _Terms(linear.coefficients), None)
    return replace(posterior, likelihood=likelihood, data=jax.device_put(data))


def surrogate_of(
    posterior: Posterior, linear: LinearIntensity, mode: np.ndarray, factor: np.ndarray
) -> Posterior:
    """Return the surrogate at the posterior's mode, where `factor` is that of its covariance."""
    at = partial(_coefficients, linear.coefficients, replace(posterior, data=None))
    noise = np.random.default_rng(0).standard_normal((_DIRECTIONS, len(mode)))
    small = 1e-2
    centre = np.asarray(at(mode), float)
    shifts = (np.array([at(mode + small * unwhiten(factor, x)) for x in noise]) - centre) / small
    return with_expansion(posterior, linear, expand(linear.design(posterior.data), centre, shifts))


def models_own(posterior: Posterior, own: Surrogate, mode: np.ndarray) -> Posterior:
    """Return the posterior under a surrogate that the model builds at the mode."""
    params = posterior.layout.unflatten(constrained(posterior, mode[None])[0])
    likelihood = LogLikelihood(posterior.layout, own.terms, None)
    data = own.build(params, posterior.data)
    return replace(posterior, likelihood=likelihood, data=data, shifts=own.shifts)


@persistent_jit
def shifted(posterior: Posterior, mode: Array, covariance: Array) -> tuple[Array, Array]:
    """Return the Laplace approximation in shifted coordinates. Mere variances stay as they are."""
    if covariance.ndim == 2:
        jacobian = jnp.eye(len(mode)) + jax.jacfwd(posterior.shift)(mode)
        covariance = jacobian @ covariance @ jacobian.T
    return mode + posterior.shift(mode), covariance


class SurrogateState(NamedTuple):
    """The state of NUTS, with what the Metropolis step needs of its point."""

    inner: Any
    flat: Float[Any, " flat"]
    position: Float[Any, " free"]
    log_ratio: Float[Any, ""]  # of the likelihood to the surrogate; −∞ before the first step


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SurrogateTransitions(Sampler):
    """A `Sampler` of the `exact` posterior, around NUTS on its surrogate."""

    inner: Any
    exact: Posterior

    def init(self, inner: Any) -> SurrogateState:
        """Return a state that accepts the first transition."""
        flat = np.zeros(self.exact.fixed.shape)
        position = np.zeros(self.exact.free.shape)
        return SurrogateState(inner, flat, position, np.float64(-np.inf))

    def log_ratio(self, flat: Float[Array, " flat"]) -> Float[Array, ""]:
        """Return the log-likelihood less its surrogate."""
        exact, near = (x.likelihood.terms(flat, x.data) for x in (self.exact, self.inner.posterior))
        return exact.sum() - near.sum()

    def step(
        self, key: PRNGKeyArray, state: SurrogateState, adapting: Bool[Array, ""]
    ) -> tuple[SurrogateState, Draw]:
        """Make a transition of NUTS, and accept or reject it."""
        inner_key, uniform_key = jax.random.split(key)
        inner, draw = self.inner.step(inner_key, state.inner, adapting)
        new = SurrogateState(inner, draw.flat, draw.position, self.log_ratio(draw.flat))
        old = state._replace(inner=inner._replace(point=state.inner.point))
        probability = jnp.nan_to_num(jnp.exp(jnp.minimum(new.log_ratio - old.log_ratio, 0)))
        accepted = jax.random.uniform(uniform_key) < probability
        state = jax.tree.map(partial(jnp.where, accepted), new, old)
        own = {"lp": state.inner.point.logdensity + state.log_ratio}
        own["surrogate_acceptance_rate"] = probability
        return state, Draw(state.flat, draw.stats | own, state.position)

    def adapt(self, states: list[SurrogateState], window: Draw, last: bool) -> list[SurrogateState]:
        """Adapt NUTS."""
        adapted = self.inner.adapt([state.inner for state in states], window, last)
        return [state._replace(inner=own) for state, own in zip(states, adapted, strict=True)]
