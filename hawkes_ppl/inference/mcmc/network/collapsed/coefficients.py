"""Hamiltonian Monte Carlo for the coefficients of a log-linear or smooth baseline, given the links.

Each target moves the logarithm of its baseline with its coefficients, and accepts by itself. The
mass matrix is the prior's precision plus the information of a Poisson regression, of which less
remains the more of the events the links explain.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from hawkes_ppl.inference.mcmc.network.collapsed.link_prior import LinkPrior
from hawkes_ppl.inference.mcmc.network.collapsed.state import Chain
from hawkes_ppl.numerics.target_blocks import AtEvents, ByTarget

Rows = Float[Array, "target 1+covariate"]

_LEAPFROGS = 4
_STEP = 0.45  # at most; so a trajectory is about a quarter turn


def move(
    prior: LinkPrior, intensity: AtEvents, uniform: Float[Array, "target 3+covariate"]
) -> tuple[Chain, AtEvents, Bool[Array, " target"]]:
    """Return the prior's chain and the intensity after one trajectory, and which targets accepted.

    The momentum p is standard normal. With the energy H = p·p/2 − log posterior, in the logarithm
    of the baseline, the acceptance ratio is exp(H_start − H_end).

    Args:
        uniform: For each target: the step size's jitter, the acceptance, and then the momentum.
    """
    posterior = prior.posterior
    chain = prior.chain
    targets = posterior.targets
    metric = posterior.metric
    assert metric is not None
    baseline, _ = posterior.baseline(chain)
    excitation = intensity - baseline

    def shifted(shift: Rows) -> Chain:
        return chain._replace(
            baseline=chain.baseline * jnp.exp(shift[:, :1]),
            coefficients=chain.coefficients + shift[:, 1:],
        )

    def log_density(shift: Rows) -> tuple[Array, ByTarget]:
        moved = shifted(shift)
        rates, expected = posterior.baseline(moved)
        rest = prior.of_baselines(moved) - expected + shift[:, 0]
        # The fast sum of logarithms has no derivative, so a linear term carries the gradient.
        whole = lax.stop_gradient(excitation + rates)
        return rest.sum() + jnp.sum(rates / whole), rest + targets.total_log(whole)

    # This share depends on the links alone, so it is the same for the reverse trajectory.
    children = posterior.children(chain).sum(axis=1)
    share = jnp.maximum(1 - children / (targets.counts + 1), 0.05) ** 1.3
    factor = metric.vectors / jnp.sqrt(1 + share[:, None] * metric.values)[:, None]
    size = _STEP * (0.3 + 0.7 * jnp.sqrt(uniform[:, :1]))

    def leapfrog(turn: Array, carried: Any) -> Any:
        shift, momentum, _, before = carried
        gradient, value = jax.grad(log_density, has_aux=True)(shift)
        kick = size * jnp.einsum("tij,ti->tj", factor, jnp.nan_to_num(gradient)) / 2
        momentum += kick * (turn > 0)
        energy = jnp.square(momentum).sum(axis=1) / 2 - value
        momentum += kick
        shift += size * (turn < _LEAPFROGS) * jnp.einsum("tij,tj->ti", factor, momentum)
        return shift, momentum, energy, jnp.where(turn == 0, energy, before)

    momentum = np.sqrt(2).item() * lax.erf_inv(2 * uniform[:, 2:] - 1)
    zeros = 0 * uniform[:, 0]
    start = 0 * momentum, momentum, zeros, zeros
    shift, _, energy, before = lax.fori_loop(0, _LEAPFROGS + 1, leapfrog, start)
    accepted = jnp.log(uniform[:, 1]) < before - energy
    moved = shifted(jnp.where(accepted[:, None], shift, 0))
    baseline, _ = posterior.baseline(moved)
    return moved, excitation + baseline, accepted
