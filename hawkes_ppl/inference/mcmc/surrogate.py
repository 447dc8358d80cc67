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
from hawkes_ppl.inference.mcmc.metropolis import acceptance_probability, choose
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
        coefficients = self.coefficients(params)
        step = coefficients - data.centre
        half_way = data.gradient + jnp.sum(data.hessian * step[:, None], axis=2) / 2
        kept = jnp.log(jnp.sum(data.rows * coefficients[:, None], axis=2) + data.padding)
        drop = -jnp.sum(half_way * step, axis=1) - kept.sum(axis=1)
        # Heavy tails bound the ratio. They also keep the integrator stable where a coefficient
        # grows exponentially in the coordinates that it moves.
        far = data.tails * (1 + jnp.log(jnp.maximum(drop / data.tails, 1)))
        return -jnp.minimum(drop, far)


@persistent_jit(static_argnums=0)
def _coefficients(
    function: Callable[[Params], Array], posterior: Posterior, position: Array
) -> Array:
    flat, _ = posterior.constrain(position)
    return function(posterior.layout.unflatten(flat))


def expand(design: Design, centre: np.ndarray, shifts: np.ndarray, count: int = 0) -> Expansion:
    """Expand around some coefficients, [target, size], given typical `shifts` of them.

    Each target's `count` events of the highest leverage stay exact; by default as many as needed.
    """
    rows = [
        design_rows / (design_rows @ target_centre)[:, None]
        for design_rows, target_centre in zip(design.rows, centre, strict=True)
    ]
    leverages = [
        np.square(target_rows @ shifts[:, target].T).mean(axis=1)
        for target, target_rows in enumerate(rows)
    ]
    if not count:
        errors = [np.cumsum(np.sort(leverage) ** 2) for leverage in leverages]
        count = bucket(max(int(np.sum(error > _TOLERANCE / len(rows))) for error in errors), 8)
    by_target = []
    for target_centre, target_rows, leverage in zip(centre, rows, leverages, strict=True):
        exact, expanded = np.split(target_rows[np.argsort(-leverage)], [count])
        expansion = Expansion(
            centre=target_centre,
            gradient=expanded.sum(axis=0) - design.exposure,
            hessian=-expanded.T @ expanded,
            rows=pad(exact, count),
            padding=(np.arange(count) >= len(target_rows)).astype(float),
            tails=min(leverage.sum(), target_rows.shape[1]) + _MARGIN,
        )
        by_target.append(expansion)
    return jax.tree.map(lambda *targets: np.stack(targets), *by_target)


def with_expansion(posterior: Posterior, linear: LinearIntensity, data: Expansion) -> Posterior:
    """Return the posterior with the surrogate in the place of its likelihood."""
    likelihood = LogLikelihood(posterior.layout, _Terms(linear.coefficients), None)
    return replace(posterior, likelihood=likelihood, data=jax.device_put(data))


def surrogate_of(
    posterior: Posterior, linear: LinearIntensity, mode: np.ndarray, factor: np.ndarray
) -> Posterior:
    """Return the surrogate at the posterior's mode, where `factor` is that of its covariance."""
    coefficients_at = partial(_coefficients, linear.coefficients, replace(posterior, data=None))
    noise = np.random.default_rng(0).standard_normal((_DIRECTIONS, len(mode)))
    small = 1e-2
    centre = np.asarray(coefficients_at(mode), float)
    nearby = [coefficients_at(mode + small * unwhiten(factor, white)) for white in noise]
    shifts = (np.array(nearby) - centre) / small
    return with_expansion(posterior, linear, expand(linear.design(posterior.data), centre, shifts))


def with_model_surrogate(posterior: Posterior, surrogate: Surrogate, mode: np.ndarray) -> Posterior:
    """Return the posterior under a surrogate that the model builds at the mode."""
    params = posterior.layout.unflatten(constrained(posterior, mode[None])[0])
    likelihood = LogLikelihood(posterior.layout, surrogate.terms, None)
    data = surrogate.build(params, posterior.data)
    return replace(posterior, likelihood=likelihood, data=data, shifts=surrogate.shifts)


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
        surrogate = self.inner.posterior
        exact_terms = self.exact.likelihood.terms(flat, self.exact.data)
        surrogate_terms = surrogate.likelihood.terms(flat, surrogate.data)
        return exact_terms.sum() - surrogate_terms.sum()

    def step(
        self, key: PRNGKeyArray, state: SurrogateState, adapting: Bool[Array, ""]
    ) -> tuple[SurrogateState, Draw]:
        """Propose x′ by a transition of NUTS under the surrogate, and accept or reject it.

        That transition is reversible, and the priors cancel. With the likelihood L and its
        surrogate S, the acceptance ratio is (L(x′)/S(x′)) / (L(x)/S(x)).
        """
        inner_key, uniform_key = jax.random.split(key)
        inner, draw = self.inner.step(inner_key, state.inner, adapting)
        new = SurrogateState(inner, draw.flat, draw.position, self.log_ratio(draw.flat))
        old = state._replace(inner=inner._replace(point=state.inner.point))
        probability = acceptance_probability(new.log_ratio - old.log_ratio)
        accepted = jax.random.uniform(uniform_key) < probability
        state = choose(accepted, new, old)
        stats = {
            "lp": state.inner.point.logdensity + state.log_ratio,
            "surrogate_acceptance_rate": probability,
        }
        return state, Draw(state.flat, draw.stats | stats, state.position)

    def adapt(self, states: list[SurrogateState], window: Draw, last: bool) -> list[SurrogateState]:
        """Adapt NUTS."""
        adapted = self.inner.adapt([state.inner for state in states], window, last)
        return [state._replace(inner=inner) for state, inner in zip(states, adapted, strict=True)]
