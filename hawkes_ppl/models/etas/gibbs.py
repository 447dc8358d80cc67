"""The conditionals of ETAS given the branching structure (Ross, 2021).

An exact draw of a parent would cost a pass over all earlier events. So each parent takes a few
Metropolis steps instead, with proposals from its event's strata. A sweep has linear cost.
"""

import functools
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_ppl.models.etas import likelihood, triggering
from hawkes_ppl.models.etas.data import Builder, Catalogue
from hawkes_ppl.models.etas.omori import ScaledK
from hawkes_ppl.models.gibbs_blocks import (
    Block,
    ConjugateBlock,
    Latent,
    LatentBlock,
    MoveBlock,
    ScalingBlock,
    Scheme,
)
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.indices import count_below
from hawkes_ppl.numerics.padding import pad

_STRATA = 48
_IMMIGRANT = 0.3  # the probability of proposing no parent
_PROPOSALS = 4  # in each sweep
_FIRST_PROPOSALS = 100


class Proposals(NamedTuple):
    """A stratum is proposed by its score, and then a member by its rough productivity."""

    cumulative: Float[Any, "rows strata"]  # of the strata's probabilities
    first: Int[Any, "rows strata"]  # of each one's members, in the tree's order
    stop: Int[Any, "rows strata"]
    running: Float[Any, " rows+1"]  # of the productivities, in that order
    order: Int[Any, " rows"]

    @classmethod
    def of(cls, builder: Builder) -> "Proposals":
        """Build the arrays in NumPy."""
        count = len(builder.times)
        size = builder.capacity
        if not count:
            nothing = np.zeros((size, _STRATA), np.int32)
            return cls(0.0 * nothing, nothing, nothing, np.zeros(size + 1), nothing[:, 0])
        tree = builder.tree
        strata = tree.strata(np.arange(count), builder.first, builder.before, _STRATA)
        nodes, scores = (pad(np.concatenate(x), size) for x in zip(*strata, strict=True))
        sums = np.cumsum(scores**0.8, axis=1)  # tempered, since they may be far from the truth
        sums *= (1 - _IMMIGRANT) / np.maximum(sums[:, -1:], 1e-300)
        first, stop = (x[nodes].astype(np.int32) for x in (tree.first, tree.stop))
        order = pad(tree.order, size).astype(np.int32)
        return cls(sums, first, stop, pad(tree.running, size + 1), order)


class Data(NamedTuple):
    """The likelihood's arrays, and the proposals of parents."""

    catalogue: Catalogue
    proposals: Proposals


def _propose(key: PRNGKeyArray, own: Proposals) -> tuple[Int[Array, " rows"], Array, Array]:
    """Return a parent for each row or −1, the log of its probability, and a uniform variate."""
    rows = jnp.arange(len(own.order))
    uniform = fast_math.uniform(key, (3, len(rows)), own.running.dtype)
    stratum = jnp.sum(own.cumulative <= uniform[0][:, None], axis=1)
    immigrant = stratum == _STRATA
    stratum = jnp.minimum(stratum, _STRATA - 1)
    first = own.first[rows, stratum]
    stop = own.stop[rows, stratum]
    below = jnp.where(stratum > 0, own.cumulative[rows, stratum - 1], 0)
    total = own.running[stop] - own.running[first]
    level = own.running[first] + uniform[1] * total
    place = count_below(own.running, level, first + 1, jnp.maximum(stop, first + 1)) - 1
    within = (own.running[place + 1] - own.running[place]) / total
    probability = (own.cumulative[rows, stratum] - below) * within
    probability = jnp.where(immigrant, 1 - own.cumulative[:, -1], probability)
    return jnp.where(immigrant, -1, own.order[place]), jnp.log(probability), uniform[2]


@dataclass(frozen=True)
class Conditionals:
    """The blocks' functions. Where K is `scaled`, the sweep moves its raw value."""

    scaled: ScaledK | None

    def _params(self, params: Params) -> Params:
        return params | self.scaled.from_raw(params, {}, jnp) if self.scaled else params

    def _log_rates(self, params: Params, parent: Array, data: Catalogue) -> Array:
        """Return the log of each parent's part of its child's intensity."""
        rows = data.rows
        params = self._params(params)
        pair = triggering.log_pair(params, rows, triggering.at_rows(rows, parent))
        possible = (parent >= rows.first) & (parent < rows.before)
        immigrant = jnp.log(params["mu"] * likelihood.background_density(data))
        return jnp.where(
            parent < 0, immigrant, jnp.where(possible, jnp.log(params["K"]) + pair, -jnp.inf)
        )

    def draw_parents(
        self, key: PRNGKeyArray, params: Params, latent: Latent, data: Data, count: int = _PROPOSALS
    ) -> Latent:
        """Take some independence Metropolis steps for every event's parent."""

        def step(state: tuple[Array, ...], key: PRNGKeyArray) -> tuple[tuple[Array, ...], None]:
            parent, log_proposal, uniform = _propose(key, data.proposals)
            weight = self._log_rates(params, parent, data.catalogue) - log_proposal
            accepted = uniform < jnp.exp(weight - state[2])
            new = parent, log_proposal, weight
            return jax.tree.map(partial(jnp.where, accepted), new, state), None

        state: tuple[Array, ...] = latent["parent"], latent["log_proposal"]
        state += (self._log_rates(params, state[0], data.catalogue) - state[1],)
        parent, log_proposal, _ = lax.scan(step, state, jax.random.split(key, count))[0]
        return {"parent": parent, "log_proposal": log_proposal}

    def init(self, params: Params, data: Data) -> Latent:
        """Return parents that suit the parameters."""
        none = jnp.full_like(data.proposals.order, -1)
        latent = {"parent": none, "log_proposal": jnp.log(1 - data.proposals.cumulative[:, -1])}
        return self.draw_parents(jax.random.key(0), params, latent, data, _FIRST_PROPOSALS)

    def children(self, params: Params, latent: Latent, data: Data) -> Array:
        """Count the events that have a parent."""
        return jnp.sum((latent["parent"] >= 0) & data.catalogue.scored, dtype=params["K"].dtype)

    def count(self, params: Params, latent: Latent, data: Data) -> Array:
        """Count the events."""
        return data.catalogue.scored.sum(dtype=params["K"].dtype)

    def of_mu(self, params: Params, latent: Latent, data: Data) -> tuple[Array, Array]:
        """Return the statistics of the conditional Gamma(a + immigrants, b + duration)."""
        immigrants = self.count(params, latent, data) - self.children(params, latent, data)
        return immigrants, likelihood.exposures(params, data.catalogue)[0]

    def of_k(self, params: Params, latent: Latent, data: Data) -> tuple[Array, Array]:
        """Return the statistics of the conditional Gamma(a + children, b + exposure)."""
        return self.children(params, latent, data), self._exposure(params, data)

    def _exposure(self, params: Params, data: Data) -> Array:
        unit = self._params(params | {"K": jnp.ones_like(params["K"])})["K"]
        return unit * likelihood.exposures(params, data.catalogue)[1]

    def move(self, name: str, params: Params, shift: Array, data: Data) -> Params:
        """Scale a parameter, and K with it so that the expected number of children stays."""
        moved = {name: params[name] * jnp.exp(shift)}
        before, after = (self._exposure(own, data) for own in (params, params | moved))
        return moved | {"K": params["K"] * jnp.where(before > 0, before / after, 1)}

    def log_likelihood(self, params: Params, latent: Latent, data: Data) -> Array:
        """Return the log-density of the catalogue together with its parents."""
        own = self._log_rates(params, latent["parent"], data.catalogue)
        rest = likelihood.without_intensities(self._params(params), data.catalogue)
        return jnp.where(data.catalogue.scored, own, 0).sum() + rest

    def of_b(self, params: Params, latent: Latent, data: Data) -> Array:
        """Return the terms that depend on b."""
        if data.catalogue.rows.deficit is None:
            return likelihood.log_magnitudes(params, data.catalogue)
        return self.log_likelihood(params, latent, data)


@functools.cache
def _blocks(scaled: ScaledK | None, names: tuple[str, ...], k_moves: bool) -> tuple[Any, Any]:
    """Return the blocks and their `init`, as the same objects for every fit that can share code."""
    own = Conditionals(scaled)

    def block(name: str) -> Block:
        if not k_moves:
            return ScalingBlock(name, own.log_likelihood, own.children)
        move = partial(own.move, name)
        axes = ((name, ()), ("K", ()))
        return MoveBlock(name, move, axes, itemgetter(name), own.log_likelihood, own.children)

    rates = ConjugateBlock("mu", own.of_mu), ConjugateBlock("K", own.of_k)
    kernels = (block(x) for x in names if x != "b")
    last = ScalingBlock("b", own.of_b, own.count)
    return (LatentBlock("parents", own.draw_parents), *rates, *kernels, last), own.init


def scheme(builder: Builder, scaled: ScaledK | None, k_moves: bool) -> Scheme:
    """Return the sweep: the parents, μ, K, each parameter of the kernels, and b."""
    blocks, init = _blocks(scaled, triggering.names_of(builder.rows), k_moves)
    return Scheme(blocks, Data(builder.catalogue(sums=False), Proposals.of(builder)), init)
