"""The conditionals of ETAS given the branching structure (Ross, 2021).

An exact draw of a parent would cost a pass over all earlier events. So each parent takes a few
Metropolis steps instead, with proposals from its event's strata. A sweep has linear cost.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_ppl.models.etas import likelihood
from hawkes_ppl.models.etas.data import Builder, Catalogue
from hawkes_ppl.models.etas.parts.productivity import ScaledK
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
_TEMPERING = 0.8  # the power of the strata's scores, which may be far from the truth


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
        sums = np.cumsum(scores**_TEMPERING, axis=1)
        sums *= (1 - _IMMIGRANT) / np.maximum(sums[:, -1:], 1e-300)
        first, stop = (x[nodes].astype(np.int32) for x in (tree.first, tree.stop))
        order = pad(tree.order, size).astype(np.int32)
        return cls(sums, first, stop, pad(tree.running, size + 1), order)


class SweepData(NamedTuple):
    """The likelihood's arrays, and the proposals of parents."""

    catalogue: Catalogue
    proposals: Proposals


class _Parents(NamedTuple):
    """Each row's parent, or −1, with what the acceptance ratio needs of it."""

    parent: Int[Array, " rows"]
    log_proposal: Float[Array, " rows"]
    log_weight: Float[Array, " rows"]  # log(its part of the intensity ÷ its proposal probability)


def _propose(
    proposals: Proposals,
    stratum_uniform: Float[Array, " rows"],
    member_uniform: Float[Array, " rows"],
) -> tuple[Int[Array, " rows"], Float[Array, " rows"]]:
    """Return a parent for each row or −1, and the log of its probability.

    That is the stratum's probability times the member's share of its rough productivity. What the
    strata leave of 1 is the probability of no parent.
    """
    cumulative = proposals.cumulative
    running = proposals.running
    rows = jnp.arange(len(proposals.order))
    stratum = jnp.sum(cumulative <= stratum_uniform[:, None], axis=1)
    is_immigrant = stratum == _STRATA
    stratum = jnp.minimum(stratum, _STRATA - 1)
    of_stratum = cumulative[rows, stratum] - jnp.where(
        stratum > 0, cumulative[rows, stratum - 1], 0
    )

    first = proposals.first[rows, stratum]
    stop = proposals.stop[rows, stratum]
    total = running[stop] - running[first]
    point = running[first] + member_uniform * total
    member = count_below(running, point, first + 1, jnp.maximum(stop, first + 1)) - 1
    of_member = (running[member + 1] - running[member]) / total
    probability = jnp.where(is_immigrant, 1 - cumulative[:, -1], of_stratum * of_member)
    return jnp.where(is_immigrant, -1, proposals.order[member]), jnp.log(probability)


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
        pair = data.kernel.log_pair(params, rows, rows.at(parent))
        possible = (parent >= rows.first) & (parent < rows.before)
        immigrant = jnp.log(params["mu"] * likelihood.background_density(data))
        triggered = jnp.where(possible, jnp.log(params["K"]) + pair, -jnp.inf)
        return jnp.where(parent < 0, immigrant, triggered)

    def draw_parents(
        self,
        key: PRNGKeyArray,
        params: Params,
        latent: Latent,
        data: SweepData,
        count: int = _PROPOSALS,
    ) -> Latent:
        """Take some independence Metropolis steps for every event's parent.

        A parent j has a conditional probability ∝ r(j): μ·background for none, and otherwise what j
        adds to the intensity. With the probability q of `_propose`, which no parameter changes, a
        step from j to j′ has the acceptance ratio r(j′)·q(j) / (r(j)·q(j′)).
        """
        proposals = data.proposals

        def weighted(parent: Int[Array, " rows"], log_proposal: Float[Array, " rows"]) -> _Parents:
            log_rate = self._log_rates(params, parent, data.catalogue)
            return _Parents(parent, log_proposal, log_rate - log_proposal)

        def step(current: _Parents, key: PRNGKeyArray) -> tuple[_Parents, None]:
            stratum_uniform, member_uniform, accept_uniform = fast_math.uniform(
                key, (3, len(proposals.order)), proposals.running.dtype
            )
            parent, log_proposal = _propose(proposals, stratum_uniform, member_uniform)
            proposed = weighted(parent, log_proposal)
            accepted = accept_uniform < jnp.exp(proposed.log_weight - current.log_weight)
            return jax.tree.map(partial(jnp.where, accepted), proposed, current), None

        start = weighted(latent["parent"], latent["log_proposal"])
        end, _ = lax.scan(step, start, jax.random.split(key, count))
        return {"parent": end.parent, "log_proposal": end.log_proposal}

    def init(self, params: Params, data: SweepData) -> Latent:
        """Return parents that suit the parameters."""
        none = jnp.full_like(data.proposals.order, -1)
        latent = {"parent": none, "log_proposal": jnp.log(1 - data.proposals.cumulative[:, -1])}
        return self.draw_parents(jax.random.key(0), params, latent, data, _FIRST_PROPOSALS)

    def children(self, params: Params, latent: Latent, data: SweepData) -> Array:
        """Count the events that have a parent."""
        return jnp.sum((latent["parent"] >= 0) & data.catalogue.scored, dtype=params["K"].dtype)

    def count(self, params: Params, latent: Latent, data: SweepData) -> Array:
        """Count the events."""
        return data.catalogue.scored.sum(dtype=params["K"].dtype)

    def of_mu(self, params: Params, latent: Latent, data: SweepData) -> tuple[Array, Array]:
        """Return the statistics of the conditional Gamma(a + immigrants, b + duration)."""
        immigrants = self.count(params, latent, data) - self.children(params, latent, data)
        return immigrants, likelihood.exposures(params, data.catalogue).of_mu

    def of_k(self, params: Params, latent: Latent, data: SweepData) -> tuple[Array, Array]:
        """Return the statistics of the conditional Gamma(a + children, b + exposure)."""
        return self.children(params, latent, data), self._exposure(params, data)

    def _exposure(self, params: Params, data: SweepData) -> Array:
        unit = self._params(params | {"K": jnp.ones_like(params["K"])})["K"]
        return unit * likelihood.exposures(params, data.catalogue).of_k

    def move(self, name: str, params: Params, shift: Array, data: SweepData) -> Params:
        """Scale a parameter, and K with it so that the expected number of children stays.

        In logarithms this is a translation of the parameter and a shear of K, so its Jacobian is 1
        and shifts add up. The shift's conditional is ∝ the posterior density of the logarithms.
        """
        moved = {name: params[name] * jnp.exp(shift)}
        before = self._exposure(params, data)
        after = self._exposure(params | moved, data)
        return moved | {"K": params["K"] * jnp.where(before > 0, before / after, 1)}

    def log_likelihood(self, params: Params, latent: Latent, data: SweepData) -> Array:
        """Return the log-density of the catalogue together with its parents."""
        log_rates = self._log_rates(params, latent["parent"], data.catalogue)
        rest = likelihood.without_intensities(self._params(params), data.catalogue)
        return jnp.where(data.catalogue.scored, log_rates, 0).sum() + rest

    def of_b(self, params: Params, latent: Latent, data: SweepData) -> Array:
        """Return the terms that depend on b."""
        if data.catalogue.rows.deficit is None:
            return likelihood.log_magnitudes(params, data.catalogue)
        return self.log_likelihood(params, latent, data)


@functools.cache
def _blocks(
    scaled: ScaledK | None, names: tuple[str, ...], k_moves: bool
) -> tuple[tuple[Block, ...], Callable[[Params, SweepData], Latent]]:
    """Return the blocks and their `init`, as the same objects for every fit that can share code."""
    conditionals = Conditionals(scaled)

    def block(name: str) -> Block:
        if not k_moves:
            return ScalingBlock(name, conditionals.log_likelihood, conditionals.children)
        move = partial(conditionals.move, name)
        axes = ((name, ()), ("K", ()))
        return MoveBlock(
            name, move, axes, itemgetter(name), conditionals.log_likelihood, conditionals.children
        )

    rates = ConjugateBlock("mu", conditionals.of_mu), ConjugateBlock("K", conditionals.of_k)
    kernels = (block(x) for x in names if x != "b")
    last = ScalingBlock("b", conditionals.of_b, conditionals.count)
    return (
        LatentBlock("parents", conditionals.draw_parents),
        *rates,
        *kernels,
        last,
    ), conditionals.init


def scheme(builder: Builder, scaled: ScaledK | None, k_moves: bool) -> Scheme:
    """Return the sweep: the parents, μ, K, each parameter of the kernels, and b."""
    blocks, init = _blocks(scaled, builder.parts.kernel.names(builder.rows), k_moves)
    return Scheme(blocks, SweepData(builder.catalogue(sums=False), Proposals.of(builder)), init)
