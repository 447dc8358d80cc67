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
from hawkes_ppl.models.switching.layout import Points, SwitchingData
from hawkes_ppl.models.switching.likelihood import Coefficients, pack
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.quadrature import systematic_sample

_SHARE = 8  # one block of nodes is kept for so many
_LEAST_KEPT = 8192  # nodes
_FEWEST = 256  # nodes of each state, for the shifts
_EVEN_SHARE = 0.3  # of importance that all nodes have alike, beside 1 each for events and leverage


class Coarse(NamedTuple):
    """The data with fewer nodes, and what corrects them.

    Attributes:
        missed: The integral's value, gradient and Hessian that the nodes miss at `centre`.
        second_moments: Of the features, over each state's time.
        fewest: A far smaller sample of the nodes.
    """

    data: SwitchingData
    centre: Float[Any, "state target features"]
    missed: list[Array]
    second_moments: Float[Any, "state 1 features features"]
    fewest: Points


@persistent_jit
def _integral(nodes: Points, coefficients: Coefficients) -> list[Array]:
    return likelihood.integrate(likelihood.at_nodes, 2, nodes, coefficients)


def _calibrated(
    features: Float[np.ndarray, "features kept"],
    weight: Float[np.ndarray, " kept"],
    probability: Float[np.ndarray, " kept"],
    totals: Float[np.ndarray, " features"],
) -> Float[np.ndarray, " kept"]:
    """Return weights under which a sample has the features' totals: the regression estimator's.

    A weak influence is then integrated rightly at every base activation, however far from the mode.
    """
    weight = weight / probability
    spread = weight * np.sqrt(1 - probability)
    design = features * spread
    norms = np.linalg.norm(design, axis=1)
    norms[norms == 0] = np.inf
    change = np.linalg.lstsq(design / norms[:, None], (totals - features @ weight) / norms, 1e-6)[0]
    return np.clip(weight + spread * change, weight / 2, 2 * weight)


def _importance(
    rate: Float[np.ndarray, " target"],
    activations: Float[np.ndarray, "target nodes"],
    features: Float[np.ndarray, "features nodes"],
    weight: Float[np.ndarray, " nodes"],
) -> Float[np.ndarray, " nodes"]:
    """Weigh each node by its expected events and by its leverage."""
    on = expit(activations)
    expected = weight * (rate @ on)
    scaled = features * np.sqrt(weight * (rate @ (on * (1 - on) ** 2)))
    leverage = np.square(np.linalg.qr(scaled.T)[0]).sum(axis=1)
    return (
        expected / expected.sum()
        + leverage / leverage.sum()
        + _EVEN_SHARE * (weight > 0) / len(weight)
    )


def _sample(
    features: Float[np.ndarray, "features nodes"],
    weight: Float[np.ndarray, " nodes"],
    importance: Float[np.ndarray, " nodes"],
    count: int,
) -> tuple[Float[np.ndarray, "features count"], Float[np.ndarray, " count"]]:
    """Return the features and weights of some nodes, with padding."""
    kept, probability = systematic_sample(importance, count - 1)
    sampled = _calibrated(features[:, kept], weight[kept], probability, features @ weight)
    padding = (0, count - len(kept))
    return features[:, np.pad(kept, padding, "edge")], np.pad(sampled, padding)


def build(params: Params, data: SwitchingData) -> Coarse:
    """Sample the nodes, and expand what the sample misses around these parameters."""
    centre = np.asarray(pack(params, np))
    nodes = jax.device_get(data.nodes)
    slots = nodes.weight.shape[1]
    share = np.clip(_LEAST_KEPT / nodes.weight.size, 1 / _SHARE, 1)
    blocks = list[Points]()
    small = list[Points]()
    targets = nodes.target[0]
    moments = np.zeros((len(centre), 1, centre.shape[2], centre.shape[2]))
    for state in np.unique(nodes.state[nodes.weight.any(axis=1)]):
        in_state = nodes.state == state
        features = np.hstack(list(nodes.features[in_state]))
        weight = nodes.weight[in_state].ravel()
        importance = _importance(params["max_rate"], centre[state] @ features, features, weight)
        count = -(-max(int(share * len(weight)), 1) // slots)
        sample = _sample(features, weight, importance, count * slots)
        parts = zip(*(np.split(x, count, axis=-1) for x in sample), strict=True)
        blocks += [Points(state, targets, *part) for part in parts]
        small.append(Points(state, targets, *_sample(features, weight, importance, _FEWEST)))
        moments[state] = (features * weight) @ features.T / weight.sum()
    few, fewest = (jax.tree.map(lambda *x: np.stack(x), *each) for each in (blocks, small))
    both = zip(_integral(data.nodes, centre), _integral(few, centre), strict=True)
    missed = [whole - part for whole, part in both]
    return jax.device_put(Coarse(data._replace(nodes=few), centre, missed, moments, fewest))


def shifts(params: Params, coarse: Coarse) -> Params:
    """Return the logarithm of each target's mean of σ(h) over time.

    The data fix the mean rate, which is `max_rate` times that mean. Where influences are weak they
    fix little else, so the posterior of `max_rate` and the base activation is a thin, curved ridge.
    """
    nodes = coarse.fewest
    activations = jnp.einsum("btf,bfs->bts", pack(params)[nodes.state], nodes.features)
    integral = jnp.sum(jax.nn.sigmoid(activations) * nodes.weight[:, None], axis=(0, 2))
    return {"max_rate": jnp.log(integral / coarse.data.duration)}


def log_likelihood(params: Params, coarse: Coarse) -> Float[Array, " target"]:
    """Return the surrogate of each target's log-likelihood, with that of the transitions."""
    rate = params["max_rate"]
    coefficients = pack(params)
    value, gradient, hessian = coarse.missed
    step = coefficients - coarse.centre
    half_way = gradient + jnp.sum(hessian * step[..., None, :], axis=3) / 2
    # The sigmoid is bounded and its expansion is not. So the expansion is damped once the mean
    # squared change of the activation nears 1.
    change = jnp.sum(jnp.sum(coarse.second_moments * step[..., None, :], axis=3) * step, axis=2)
    missed = rate * jnp.sum(value + jnp.sum(half_way * step, axis=2) / (1 + change**2), axis=0)
    marks = transitions.log_probability(params, coarse.data.transitions)
    return likelihood.log_likelihood(rate, coefficients, coarse.data) - missed + marks
