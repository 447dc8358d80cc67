"""A mixture of t distributions, fitted to a posterior by adaptive importance sampling.

Each round draws from the current mixture. The draws of all rounds are weighted against the average
of all proposals (Cornuet, Marin, Mira and Robert, 2012), and EM fits the next mixture to them.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

Points = Float[np.ndarray, "points free"]

_DEGREES = 12  # of freedom
_WIDE = 0.1  # the weight of one component that is twice as wide as the posterior
_ROUNDS = 8
_PILOT = 200  # draws in the first round
_DRAWS = 150  # in a later round, for each dimension
_EFFICIENT = 0.45  # the effective share of a round's draws, at which the adaptation ends
_EM_STEPS = 25
_PILOT_MARGIN = 0.15  # by which the first round must exceed `_EFFICIENT`, since it is small
_LEAST_EFFECTIVE = 15  # points for each dimension, up to which the weights are tempered
_TEMPERING = 0.85  # the power of the weights in one step of that


class MixtureProposal(NamedTuple):
    """The components' weights, means and Cholesky factors, and the inverses of those."""

    weights: Float[Any, " component"]
    means: Float[Any, "component free"]
    factors: Float[Any, "component free free"]
    inverses: Float[Any, "component free free"]

    @classmethod
    def of(cls, weights: Any, means: Any, covariances: Any) -> "MixtureProposal":
        """Build the mixture from its components' scale matrices."""
        factors = np.linalg.cholesky(covariances)
        return cls(np.asarray(weights), np.asarray(means), factors, np.linalg.inv(factors))

    def log_components(self, at: Any, xp: ModuleType = np) -> Float[Any, "... component"]:
        """Return the log of each component's weighted density, up to a common constant."""
        white = xp.einsum("kij,...kj->...ki", self.inverses, at[..., None, :] - self.means)
        heights = xp.log(self.weights * xp.diagonal(self.inverses, 0, 1, 2).prod(axis=1) + 1e-300)
        return heights - (_DEGREES + at.shape[-1]) / 2 * xp.log1p((white**2).sum(-1) / _DEGREES)

    def _placed(self, uniform: Any, normal: Any, xp: ModuleType) -> Any:
        """Turn a uniform number into a component, and normal ones into a t variate from it."""
        chosen = xp.sum(xp.cumsum(self.weights)[:-1] < uniform[..., None], axis=-1)
        direction = normal[..., :-_DEGREES]
        chi_normals = normal[..., -_DEGREES:]
        white = direction / xp.sqrt(xp.mean(chi_normals**2, axis=-1, keepdims=True))
        return self.means[chosen] + xp.sum(self.factors[chosen] * white[..., None, :], axis=-1)

    def sample(self, key: PRNGKeyArray) -> Float[Array, " free"]:
        """Draw one point. This method is traced."""
        component_key, normal_key = jax.random.split(key)
        normal = jax.random.normal(normal_key, (self.means.shape[1] + _DEGREES,))
        return self._placed(jax.random.uniform(component_key), normal, jnp)

    def draws(self, rng: np.random.Generator, count: int) -> Points:
        """Draw many points, in NumPy."""
        normal = rng.standard_normal((count, self.means.shape[1] + _DEGREES))
        return self._placed(rng.random(count), normal, np)


def around(mode: np.ndarray, covariance: np.ndarray, count: int) -> MixtureProposal:
    """Return the Laplace approximation, as `count` equal components and the wide one."""
    weights = np.append(np.full(count, (1 - _WIDE) / count), _WIDE)
    return MixtureProposal.of(
        weights, [mode] * (count + 1), [covariance] * count + [4 * covariance]
    )


def _effective_size(log_weights: np.ndarray) -> float:
    return float(1 / np.square(special.softmax(log_weights)).sum())


def _moments(points: Points, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ points / weights.sum()
    return mean, (weights * (points - mean).T) @ (points - mean) / weights.sum()


def _fitted(
    points: Points, log_weights: np.ndarray, count: int, rng: np.random.Generator
) -> MixtureProposal:
    """Fit the mixture by EM. Weights that rest on a few points are tempered first."""
    size = points.shape[1]
    while _effective_size(log_weights) < min(
        _LEAST_EFFECTIVE * size, np.isfinite(log_weights).sum() / 3
    ):
        log_weights = _TEMPERING * log_weights
    weights = special.softmax(log_weights) * _effective_size(log_weights)
    mean, covariance = _moments(points, weights)
    means = points[rng.choice(len(points), count, p=weights / weights.sum())]
    shares = np.ones(count)
    covariances = np.stack([covariance] * count)
    for _ in range(_EM_STEPS):
        log_components = MixtureProposal.of(shares, means, covariances).log_components(points)
        responsibilities = weights * special.softmax(log_components, axis=1).T + 1e-12
        moments = [_moments(points, row) for row in responsibilities]
        means = np.array([component_mean for component_mean, _ in moments])
        covariances = np.array([component_covariance for _, component_covariance in moments])
        shares = responsibilities.sum(axis=1)
        trust = (shares / (shares + 2 * size))[:, None, None]
        covariances = trust * covariances + (1 - trust) * covariance
    shares = np.append((1 - _WIDE) * shares / shares.sum(), _WIDE)
    return MixtureProposal.of(shares, [*means, mean], [*covariances, 4 * covariance])


def adapt(
    log_density: Callable[[Points], np.ndarray], proposal: MixtureProposal, rng: np.random.Generator
) -> tuple[MixtureProposal, float]:
    """Return a proposal that suits a density, and the effective share of the draws from it."""
    size = proposal.means.shape[1]
    count = len(proposal.weights) - 1
    points = np.zeros((0, size))
    log_densities = np.zeros(0)
    used = []
    for step in range(_ROUNDS + 1):
        new = proposal.draws(rng, _DRAWS * size if step else _PILOT)
        new_log_densities = np.nan_to_num(log_density(new), nan=-np.inf, neginf=-np.inf)
        log_weights = new_log_densities - special.logsumexp(proposal.log_components(new), axis=1)
        efficiency = _effective_size(log_weights) / len(new)
        enough = _EFFICIENT if step else _EFFICIENT + _PILOT_MARGIN
        if efficiency > enough or step == _ROUNDS:
            break
        points = np.vstack([points, new])
        log_densities = np.append(log_densities, new_log_densities)
        used.append((len(new), proposal))
        log_proposals = np.hstack(
            [np.log(num_draws) + earlier.log_components(points) for num_draws, earlier in used]
        )
        proposal = _fitted(
            points, log_densities - special.logsumexp(log_proposals, axis=1), count, rng
        )
    return proposal, efficiency
