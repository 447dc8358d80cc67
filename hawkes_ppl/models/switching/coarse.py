"""A cheap surrogate of the likelihood: a sample of the quadrature's nodes, with a correction.

The correction is the second-order expansion, at the posterior's mode, of what the sample misses of
the integral. A Metropolis step then makes the draws those of the whole quadrature.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import expit

from hawkes_ppl.models import transitions
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.switching import likelihood
from hawkes_ppl.models.switching.layout import Data, Points
from hawkes_ppl.models.switching.likelihood import Coefficients, pack
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.quadrature import systematic_sample

_SHARE = 8  # one block of nodes is kept for so many
_LEAST_KEPT = 8192  # nodes


class Coarse(NamedTuple):
    """The data with fewer nodes, and the integral's value, gradient and Hessian that they miss."""

    data: Data
    centre: Coefficients
    missed: list[Any]


@persistent_jit
def _integral(nodes: Points, coefficients: Coefficients) -> list[Array]:
    return likelihood.integrate(likelihood.at_nodes, 2, nodes, coefficients)


def build(params: Params, data: Data) -> Coarse:
    """Keep each node about in proportion to its expected events, and to its leverage."""
    centre, nodes, blocks = pack(params, np), jax.device_get(data.nodes), []
    slots, whole = nodes.weight.shape[1], _integral(data.nodes, centre)
    share = np.clip(_LEAST_KEPT / nodes.weight.size, 1 / _SHARE, 1)
    for state in np.unique(nodes.state[nodes.weight.any(axis=1)]):
        own = nodes.state == state
        features, weight = np.hstack(list(nodes.features[own])), nodes.weight[own].ravel()
        on = expit(centre[state] @ features)
        expected = weight * (params["max_rate"] @ on)
        scaled = features * np.sqrt(weight * (params["max_rate"] @ (on * (1 - on) ** 2)))
        leverage = np.square(np.linalg.qr(scaled.T)[0]).sum(axis=1)
        count = -(-int(share * len(weight)) // slots) * slots
        sizes = (
            expected / expected.sum() + leverage / leverage.sum() + 0.3 * (weight > 0) / len(weight)
        )
        kept, probability = systematic_sample(sizes, count - 1)
        for part in np.array_split(np.arange(count), count // slots):
            at = np.minimum(part, len(kept) - 1)
            weights = weight[kept[at]] / probability[at] * (part < len(kept))
            blocks.append(Points(state, nodes.target[0], features[:, kept[at]], weights))
    few = jax.device_put(jax.tree.map(lambda *x: np.stack(x), *blocks))
    missed = [x - y for x, y in zip(whole, _integral(few, centre), strict=True)]
    return Coarse(data._replace(nodes=few), centre, missed)


def log_likelihood(params: Params, coarse: Coarse) -> Float[Array, " target"]:
    """Return the surrogate of each target's log-likelihood, with that of the transitions."""
    rate, coefficients, (value, gradient, hessian) = params["max_rate"], pack(params), coarse.missed
    step = coefficients - coarse.centre
    half_way = gradient + jnp.sum(hessian * step[..., None, :], axis=3) / 2
    missed = rate * jnp.sum(value + jnp.sum(half_way * step, axis=2), axis=0)
    marks = transitions.log_probability(params, coarse.data.transitions)
    return likelihood.log_likelihood(rate, coefficients, coarse.data) - missed + marks
