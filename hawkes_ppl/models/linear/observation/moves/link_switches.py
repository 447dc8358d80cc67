"""Links that come and go under the spike-and-slab prior, with the parents summed out.

Given the parents, a link can go only once it has no child, and then comes back only with a value
so small that it needs none. Here the parents are summed out over a few candidates. A link is born
or dies in each target, and the baseline or another link compensates, so that the expected count
stays.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, PRNGKeyArray

from hawkes_ppl.models.gibbs_blocks import Latent
from hawkes_ppl.models.linear.observation.complete_data import sufficient
from hawkes_ppl.models.linear.observation.complete_data.structure import by_target
from hawkes_ppl.models.linear.observation.moves.candidates import (
    draw_candidates,
    draw_parents,
    shares,
)
from hawkes_ppl.models.linear.observation.moves.latent_times import LatentTimes
from hawkes_ppl.models.links import DENSITY
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.indices import take

_PROPOSALS = (4, 16)  # the fewest and the most for each target


@dataclass(frozen=True)
class LinkSwitches:
    """The update of a `JointBlock`, which also draws the parents again."""

    steps: LatentTimes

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
        candidates = draw_candidates(key, forest, data.rounded)
        targets = np.arange(size)
        present = params | {"branching": jnp.ones_like(params["branching"])}
        background, sums = shares(self.steps, present, forest, candidates, data.rounded)
        process = self.steps.process(params, data.rounded)
        kind = forest.group % size
        exposure = sufficient.exposure(
            process, sufficient.statistics(process, data.observed, forest)
        )
        exposure = jnp.broadcast_to(exposure, (size, size)) + 1e-30
        expected = self.steps.immigrants(params, data.rounded) + 1e-30
        counts = by_target(forest.scored * 1.0, forest.group, size) + 1
        compensates = free["baseline"].reshape(size, -1).all(axis=1)

        def log_priors(factor: Array, branching: Array) -> Array:
            cells = jnp.where(free["baseline"], log_prior("baseline", (baseline.T * factor).T), 0)
            links = log_prior("branching", branching) + logit(params[DENSITY])
            links = jnp.where(free["branching"] & (branching > 0), links, 0).sum(axis=1)
            return links + cells.reshape(size, -1).sum(1) + (baseline[0].size - 1) * jnp.log(factor)

        def step(old: tuple[Array, ...], uniform: Array) -> tuple[tuple[Array, ...], Array]:
            (factor, branching, rates) = old
            source = (uniform[0] * size).astype(jnp.int32)
            value = branching[targets, source]
            cost = exposure[targets, source]
            scale = jnp.minimum(counts / cost, 2) * counts ** (-0.6 * uniform[1])
            born = -scale * jnp.log1p(-uniform[2])
            change = jnp.where(value > 0, -value, born) * free["branching"][targets, source]
            # The partner is one of the other links that are present, which the move leaves so.
            others = (branching > 0) & free["branching"] & (targets != source[:, None])
            ranks = jnp.cumsum(others, axis=1)
            pick = uniform[4] * (others.sum(axis=1) + 1)
            by_link = pick < others.sum(axis=1)
            partner = jnp.argmax(ranks > pick[:, None], axis=1).astype(jnp.int32)
            of_link = jnp.where(by_link, -change * cost / exposure[targets, partner], 0)
            of_baseline = jnp.where(compensates & ~by_link, -change * cost / expected, 0)
            links = branching.at[targets, source].add(change).at[targets, partner].add(of_link)
            gain = jnp.sum(sums * take(links - branching, kind, candidates.source), axis=0)
            new = factor + of_baseline, links, rates + gain + take(of_baseline, kind) * background
            logs = fast_math.log(jnp.where(forest.scored, new[2] / rates, 1))
            log_ratio = by_target(logs, forest.group, size) - change * cost * ~(
                compensates | by_link
            )
            log_ratio += log_priors(*new[:2]) - log_priors(factor, branching)
            log_ratio += jnp.sign(change) * jnp.log(scale) + change / scale  # of the proposal
            accepted = (uniform[3] < jnp.exp(log_ratio)) & (change != 0)
            accepted &= ~by_link | (links[targets, partner] > 0)
            masks = accepted, accepted[:, None], take(accepted, kind)
            return jax.tree.map(jnp.where, masks, new, old), accepted

        def added(branching: Array) -> Array:
            return sums * take(branching, kind, candidates.source)

        rates = background + added(params["branching"]).sum(axis=0)
        start: Any = jnp.ones(size, baseline.dtype), params["branching"], rates
        uniforms = fast_math.uniform_stream(key, 1, (int(np.clip(size // 4, *_PROPOSALS)), 5, size))
        (factor, branching, _), accepted = lax.scan(step, start, uniforms)
        uniform = fast_math.uniform_stream(key, 2, forest.time.shape)
        given = background * take(factor, kind), added(branching), candidates.row
        forest = forest._replace(parent=draw_parents(uniform, *given))
        changed = {"baseline": (baseline.T * factor).T, "branching": branching}
        return changed, {"forest": forest}, {"acceptance": accepted.mean()}
