"""Moves that rescale a hidden type against its branching, and that hand links to it and back.

They are Metropolis steps under the likelihood of `marginal`. Each scales some parameters of one
hidden type, while the direct links and the baseline of each recorded type compensate, so that its
expected count stays. Then each event's route is drawn again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from hawkes_ppl.models.gibbs_blocks import Latent
from hawkes_ppl.models.linear.observation.moves.marginal import Given, Marginal, Rates
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math

_PROPOSALS = 12
_LONGEST = 1.5  # step in a logarithm


@dataclass(frozen=True)
class HiddenLinks(Marginal):
    """The update of a `JointBlock`."""

    def _propose(
        self, uniform: Array, rates: Rates, free: Rates, given: Given, cells: int
    ) -> tuple[Rates, Array]:
        """Return the next parameters, and the log Jacobian. The opposite shift leads back."""
        size = len(rates.factor)
        index = np.arange(len(rates.factor))
        recorded = index < size - self.hidden
        own = index == size - 1 - (uniform[0] * self.hidden).astype(int)
        target, source = (index == (x * recorded.sum()).astype(int) for x in uniform[1:3])
        shortest = 1 / np.sqrt(len(given.routes.open))
        shift = jnp.sign(uniform[3] - 0.5) * _LONGEST * shortest ** uniform[4]
        source &= uniform[5] < 0.5  # or else the baseline is the source
        rescales = uniform[6] < 1 / 2
        outward = uniform[6] < 5 / 6
        power = 2.6 * uniform[7] - 0.4  # at 1 the hidden type's children stay, and at 2 their pairs
        inward = jnp.where(rescales, power * recorded, ~outward * source)
        onward = jnp.where(rescales, -1.0 * recorded, outward * target)
        of_baseline = jnp.where(rescales, power, ~outward * ~source.any())
        present = free.branching & (rates.branching > 0)
        logs = shift * (jnp.outer(own, inward) + jnp.outer(onward, own)) * present
        log_factor = shift * own * of_baseline * free.factor
        new = Rates(rates.factor * jnp.exp(log_factor), rates.branching * jnp.exp(logs))

        counts = given.exposure.mean(axis=0) * recorded

        def flow(rates: Rates) -> Array:
            hidden = (rates.factor * given.expected + rates.branching @ counts) * ~recorded
            return rates.branching @ hidden * recorded

        excess = flow(new) - flow(rates)
        partners = jnp.where(outward, recorded, source)
        partners &= present & recorded[:, None]
        direct = jnp.sum(partners * rates.branching * counts, axis=1)
        by_links = excess * jnp.where(direct > 0, jnp.clip(2 * uniform[8] - 0.5, 0, 1), 0)
        of_links = 1 - by_links / jnp.where(direct > 0, direct, 1)
        by_baseline = (excess - by_links) * (free.factor & (given.expected > 0))
        factor = new.factor - by_baseline / jnp.where(given.expected > 0, given.expected, 1)
        log_jacobian = logs.sum() + cells * log_factor.sum()
        log_jacobian += (cells - 1) * jnp.log(factor / new.factor).sum()
        log_jacobian += jnp.sum((partners.sum(axis=1) - 1) * jnp.log(of_links))
        links = jnp.where(partners, new.branching * of_links[:, None], new.branching)
        return Rates(factor, links), log_jacobian

    def __call__(
        self,
        key: PRNGKeyArray,
        params: Params,
        latent: Latent,
        data: Any,
        free: Params,
        log_prior: Callable[[str, Array], Array],
    ) -> tuple[Params, Latent, dict[str, Array]]:
        forest = latent["forest"]
        baseline = params["baseline"]
        size = len(params["baseline"])
        given, only = self.reduce(key, params, forest, data.rounded)
        movable = Rates(free["baseline"].reshape(size, -1).all(axis=1), free["branching"])

        def as_params(rates: Rates) -> Params:
            return {"baseline": (baseline.T * rates.factor).T, "branching": rates.branching}

        def log_density(rates: Rates) -> Array:
            priors = (
                jnp.where(free[name] & (params[name] > 0), log_prior(name, value), 0).sum()
                for name, value in as_params(rates).items()
            )
            return self.log_likelihood(rates, given) + sum(priors)

        def step(old: tuple[Rates, Array], uniform: Array) -> tuple[tuple[Rates, Array], Array]:
            new, log_jacobian = self._propose(uniform, old[0], movable, given, baseline[0].size)
            value = log_density(new)
            accepted = uniform[-1] < jnp.exp(value - old[1] + log_jacobian)
            return jax.tree.map(lambda x, y: jnp.where(accepted, x, y), (new, value), old), accepted

        start = Rates(jnp.ones(size, baseline.dtype), params["branching"])
        uniforms = fast_math.uniform_stream(key, 2, (_PROPOSALS, 10))
        (rates, _), accepted = lax.scan(step, (start, log_density(start)), uniforms)
        missing = self.restore(key, rates, given, forest, only, data.rounded)
        stats = {"acceptance": accepted.mean(), "overflow": missing.overflow}
        return as_params(rates), {"missing": missing}, stats
