"""Moves that rescale a hidden type against its branching, and that hand links to it and back.

They are Metropolis steps under the likelihood of `marginal`. Each scales some parameters of one
hidden type, while the direct links and the baseline of each recorded type compensate, so that its
expected count stays. Then each event's ancestry is drawn again.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.models.gibbs_blocks import Latent
from hawkes_ppl.models.linear.observation.moves.marginal import (
    PROPOSAL_STREAM,
    Marginal,
    Rates,
    ReducedData,
)
from hawkes_ppl.models.linear.observation.moves.sweep_data import LogPrior, SweepData
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math

_NUM_PROPOSALS = 12
_LONGEST_SHIFT = 1.5  # in a logarithm

# The cumulative probabilities of the three moves. The rest is a move of one inward rate.
_UP_TO_RESCALING = 1 / 2
_UP_TO_OUTWARD_LINK = 5 / 6
_INWARD_IS_LINK = 0.5  # the probability that this rate is a link, and not the baseline

# A rescaling's power is uniform from −0.4 to 2.2. At 1 the hidden type keeps its expected number of
# children, and at 2 its expected number of pairs of siblings.
_LEAST_POWER = -0.4
_POWER_RANGE = 2.6


class _Uniforms(NamedTuple):
    """The random numbers of one proposal, each named for what it decides."""

    hidden_type: Float[Array, ""]
    target: Float[Array, ""]
    source: Float[Array, ""]
    sign: Float[Array, ""]
    size: Float[Array, ""]
    inward_rate: Float[Array, ""]
    move: Float[Array, ""]
    power: Float[Array, ""]
    share_of_links: Float[Array, ""]
    acceptance: Float[Array, ""]


class _Free(NamedTuple):
    """Which of the `Rates` may move."""

    factor: Bool[Array, " type"]
    branching: Bool[Array, "target source"]


class _Scaling(NamedTuple):
    """The changes in the logarithms of a hidden type's rates, and the links that may compensate."""

    log_factor: Float[Array, " type"]
    log_branching: Float[Array, "target source"]
    partners: Bool[Array, "target source"]


class _Point(NamedTuple):
    """Some rates, with their log posterior density."""

    rates: Rates
    log_density: Float[Array, ""]


@dataclass(frozen=True)
class HiddenLinks(Marginal):
    """The update of a `JointBlock`."""

    def _is_recorded(self, num_types: int) -> Bool[np.ndarray, " type"]:
        return np.arange(num_types) < num_types - self.num_hidden

    def _draw_scaling(
        self, uniforms: _Uniforms, rates: Rates, free: _Free, num_observed: int
    ) -> _Scaling:
        """Choose a hidden type, a shift s and one of three moves, whatever the rates are.

        - A rescaling multiplies the type's baseline and its links from recorded types by
          exp(power·s), and its links to recorded types by exp(−s).
        - An outward move multiplies its link to one recorded type by exp(s).
        - An inward move multiplies its baseline, or its link from one recorded type, by exp(s).

        The shift has either sign, and a size that is log-uniform over a range of √events.
        """
        num_types = len(rates.factor)
        types = np.arange(num_types)
        recorded = self._is_recorded(num_types)
        hidden = types == num_types - 1 - (uniforms.hidden_type * self.num_hidden).astype(int)
        target = types == (uniforms.target * recorded.sum()).astype(int)
        source = types == (uniforms.source * recorded.sum()).astype(int)
        source &= uniforms.inward_rate < _INWARD_IS_LINK  # with none, the baseline is the source
        shortest = 1 / np.sqrt(num_observed)
        shift = jnp.sign(uniforms.sign - 0.5) * _LONGEST_SHIFT * shortest**uniforms.size
        is_rescaling = uniforms.move < _UP_TO_RESCALING
        is_inward = uniforms.move >= _UP_TO_OUTWARD_LINK
        power = _POWER_RANGE * uniforms.power + _LEAST_POWER

        inward_powers = jnp.where(is_rescaling, power * recorded, is_inward & source)
        outward_powers = jnp.where(is_rescaling, -1.0 * recorded, ~is_inward & target)
        baseline_power = jnp.where(is_rescaling, power, is_inward & ~source.any())
        link_powers = jnp.outer(hidden, inward_powers) + jnp.outer(outward_powers, hidden)
        present = free.branching & (rates.branching > 0)
        return _Scaling(
            log_factor=shift * hidden * baseline_power * free.factor,
            log_branching=shift * link_powers * present,
            partners=jnp.where(is_inward, source, recorded) & present & recorded[:, None],
        )

    def _propose(
        self, uniforms: _Uniforms, rates: Rates, free: _Free, reduced: ReducedData, num_cells: int
    ) -> tuple[Rates, Float[Array, ""]]:
        """Return the next rates, and the log Jacobian. The opposite shift leads back.

        After the scaling, each recorded type expects some excess of events from hidden parents.
        Its n partner links take a random share of that off, by one common factor g, and its
        baseline's cells take off the rest, by one common factor h. Each of these subtracts a
        constant from a weighted sum and keeps the proportions within it, so

            log Jacobian = Σ_{scaled entries} their shifts
                           + Σ_types ((n − 1)·log g + (cells − 1)·log h).
        """
        scaling = self._draw_scaling(uniforms, rates, free, len(reduced.options.has_choice))
        scaled = Rates(
            rates.factor * jnp.exp(scaling.log_factor),
            rates.branching * jnp.exp(scaling.log_branching),
        )
        recorded = self._is_recorded(len(rates.factor))
        immigrants = reduced.expected_immigrants
        counts = reduced.exposure.mean(axis=0) * recorded

        def children_of_hidden(rates: Rates) -> Float[Array, " type"]:
            hidden_counts = (rates.factor * immigrants + rates.branching @ counts) * ~recorded
            return rates.branching @ hidden_counts * recorded

        excess = children_of_hidden(scaled) - children_of_hidden(rates)
        direct = jnp.sum(scaling.partners * rates.branching * counts, axis=1)
        # The links take nothing in a quarter of the proposals, and everything in another.
        share_of_links = jnp.clip(2 * uniforms.share_of_links - 0.5, 0, 1)
        off_links = excess * jnp.where(direct > 0, share_of_links, 0)
        link_factor = 1 - off_links / jnp.where(direct > 0, direct, 1)
        off_baseline = (excess - off_links) * (free.factor & (immigrants > 0))
        factor = scaled.factor - off_baseline / jnp.where(immigrants > 0, immigrants, 1)
        compensated = scaled.branching * link_factor[:, None]
        branching = jnp.where(scaling.partners, compensated, scaled.branching)

        log_jacobian = scaling.log_branching.sum() + num_cells * scaling.log_factor.sum()
        log_jacobian += (num_cells - 1) * jnp.log(factor / scaled.factor).sum()
        log_jacobian += jnp.sum((scaling.partners.sum(axis=1) - 1) * jnp.log(link_factor))
        return Rates(factor, branching), log_jacobian

    def __call__(
        self,
        key: PRNGKeyArray,
        params: Params,
        latent: Latent,
        data: SweepData,
        free: Params,
        log_prior: LogPrior,
    ) -> tuple[Params, Latent, dict[str, Array]]:
        """Sum hidden events out, make some proposals of `_propose`, and draw the events again.

        A proposal is a bijection whose inverse is as likely, so its acceptance ratio is

            prior(new)·marginal likelihood(new) / (prior(old)·marginal likelihood(old)) · Jacobian.

        A rate that the compensation makes negative has no prior density, and is rejected.
        """
        structure = latent["forest"]
        baseline = params["baseline"]
        num_types = len(baseline)
        num_cells = baseline[0].size
        reduced, is_summed_out = self.reduce(key, params, structure, data.censored)
        movable = _Free(free["baseline"].reshape(num_types, -1).all(axis=1), free["branching"])

        def as_params(rates: Rates) -> Params:
            return {"baseline": (baseline.T * rates.factor).T, "branching": rates.branching}

        def evaluate(rates: Rates) -> _Point:
            log_priors = (
                jnp.where(free[name] & (params[name] > 0), log_prior(name, value), 0).sum()
                for name, value in as_params(rates).items()
            )
            return _Point(rates, self.log_likelihood(rates, reduced) + sum(log_priors))

        def step(current: _Point, row: Float[Array, " uniforms"]) -> tuple[_Point, Bool[Array, ""]]:
            uniforms = _Uniforms._make(row)
            rates, log_jacobian = self._propose(
                uniforms, current.rates, movable, reduced, num_cells
            )
            proposed = evaluate(rates)
            log_ratio = proposed.log_density - current.log_density + log_jacobian
            accepted = uniforms.acceptance < jnp.exp(log_ratio)
            return jax.tree.map(partial(jnp.where, accepted), proposed, current), accepted

        start = evaluate(Rates(jnp.ones(num_types, baseline.dtype), params["branching"]))
        shape = (_NUM_PROPOSALS, len(_Uniforms._fields))
        end, accepted = lax.scan(step, start, fast_math.uniform_stream(key, PROPOSAL_STREAM, shape))
        missing = self.restore(key, end.rates, reduced, structure, is_summed_out, data.censored)
        stats = {"acceptance": accepted.mean(), "overflow": missing.overflow}
        return as_params(end.rates), {"missing": missing}, stats
