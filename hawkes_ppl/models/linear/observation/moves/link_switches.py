"""Links that come and go under the spike-and-slab prior, with the parents summed out.

Given the parents, a link can go only once it has no child, and then comes back only with a value
so small that it needs none. Here the parents are summed out over a few candidates. A link is born
or dies in each target, and the baseline or another link compensates, so that the expected count
stays.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.models.gibbs_blocks import Latent
from hawkes_ppl.models.linear.observation.complete_data import sufficient
from hawkes_ppl.models.linear.observation.complete_data.likelihood import CompleteLikelihood
from hawkes_ppl.models.linear.observation.complete_data.structure import (
    BranchingStructure,
    by_target,
)
from hawkes_ppl.models.linear.observation.moves.candidates import (
    Shares,
    draw_candidates,
    draw_parents,
    shares,
)
from hawkes_ppl.models.linear.observation.moves.sweep_data import LogPrior, SweepData
from hawkes_ppl.models.links import DENSITY
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.indices import take

_FEWEST_PROPOSALS = 4  # for each target
_MOST_PROPOSALS = 16
_TYPES_PER_PROPOSAL = 4
_LARGEST_MEAN = 2  # of a new link
_MEAN_RANGE = 0.6  # a new link's mean is log-uniform over a range of (the target's events)^0.6
_TINY = 1e-30  # keeps a type with no events from dividing by 0

# The candidates are drawn from the key itself, and the rest from its numbered streams.
_PROPOSAL_STREAM = 1
_PARENT_STREAM = 2


class _Uniforms(NamedTuple):
    """The random numbers of one proposal in each target, each named for what it decides."""

    source: Float[Array, " target"]
    mean: Float[Array, " target"]
    value: Float[Array, " target"]
    acceptance: Float[Array, " target"]
    partner: Float[Array, " target"]


class _Totals(NamedTuple):
    """What the proposals need of the events, which stay in place."""

    exposure: Float[Array, "target source"]  # the expected children, at a branching ratio of 1
    expected_immigrants: Float[Array, " target"]  # at a factor of 1
    counts: Float[Array, " target"]  # of events, plus 1


class _Point(NamedTuple):
    """A factor on each baseline and the branching, with the intensities that they give."""

    factor: Float[Array, " target"]
    branching: Float[Array, "target source"]
    intensity: Float[Array, " rows"]


class _Switch(NamedTuple):
    """A birth or a death in each target, with its compensation."""

    factor_change: Float[Array, " target"]
    branching: Float[Array, "target source"]
    count_change: Float[Array, " target"]  # in the expected events; 0 unless nothing compensates
    log_proposal_ratio: Float[Array, " target"]
    is_valid: Bool[Array, " target"]


def _propose(
    uniforms: _Uniforms,
    branching: Float[Array, "target source"],
    totals: _Totals,
    free_links: Bool[Array, "target source"],
    free_baseline: Bool[Array, " target"],
) -> _Switch:
    """Propose to switch the link from a uniformly chosen source, in each target.

    A link that is present dies. One that is absent is born with an exponential value v, of the
    density q(v) = exp(−v/mean)/mean, where the mean is random but does not depend on the links.
    A partner compensates, chosen uniformly among the baseline and the other links that are present.
    """
    num_types = len(branching)
    targets = np.arange(num_types)
    source = (uniforms.source * num_types).astype(jnp.int32)
    value = branching[targets, source]
    exposure = totals.exposure[targets, source]
    largest_mean = jnp.minimum(totals.counts / exposure, _LARGEST_MEAN)
    mean = largest_mean * totals.counts ** (-_MEAN_RANGE * uniforms.mean)
    born = -mean * jnp.log1p(-uniforms.value)
    change = jnp.where(value > 0, -value, born) * free_links[targets, source]

    others = (branching > 0) & free_links & (targets != source[:, None])
    num_others = others.sum(axis=1)
    point = uniforms.partner * (num_others + 1)
    partner_is_link = point < num_others
    partner = jnp.argmax(jnp.cumsum(others, axis=1) > point[:, None], axis=1).astype(jnp.int32)
    lost_events = -change * exposure
    partner_change = jnp.where(partner_is_link, lost_events / totals.exposure[targets, partner], 0)
    by_baseline = free_baseline & ~partner_is_link
    switched = branching.at[targets, source].add(change).at[targets, partner].add(partner_change)
    return _Switch(
        factor_change=jnp.where(by_baseline, lost_events / totals.expected_immigrants, 0),
        branching=switched,
        count_change=change * exposure * ~(free_baseline | partner_is_link),
        log_proposal_ratio=jnp.sign(change) * jnp.log(mean) + change / mean,
        # The partner must stay present, or the reverse move could not choose it.
        is_valid=(change != 0) & (~partner_is_link | (switched[targets, partner] > 0)),
    )


@dataclass(frozen=True)
class LinkSwitches:
    """The update of a `JointBlock`, which also draws the parents again."""

    likelihood: CompleteLikelihood

    def _totals(self, params: Params, structure: BranchingStructure, data: SweepData) -> _Totals:
        num_types = data.observed.num_types
        process = self.likelihood.process(params, data.censored)
        statistics = sufficient.statistics(process, data.observed, structure)
        exposure = sufficient.exposure(process, statistics)
        return _Totals(
            exposure=jnp.broadcast_to(exposure, (num_types, num_types)) + _TINY,
            expected_immigrants=self.likelihood.expected_immigrants(params, data.censored) + _TINY,
            counts=by_target(structure.scored * 1.0, structure.group, num_types) + 1,
        )

    def __call__(
        self,
        key: PRNGKeyArray,
        params: Params,
        latent: Latent,
        data: SweepData,
        free: Params,
        log_prior: LogPrior,
    ) -> tuple[Params, Latent, dict[str, Array]]:
        """Make some reversible jumps of `_propose` in every target, and draw the parents.

        The targets are independent given the candidates. The birth of a link v has the ratio

            Π_{the target's events} intensity′/intensity · exp(−change in its expected count)
            · density/(1 − density)·slab(v) · prior(partner′)/prior(partner) · Jacobian / q(v),

        and a death has the inverse. The Jacobian is 1 if the partner is a link. If it is the
        baseline, whose cells all change by one factor h, it is h^(cells − 1).
        """
        structure = latent["forest"]
        baseline = params["baseline"]
        num_types = len(baseline)
        num_cells = baseline[0].size
        event_type = structure.group % num_types
        candidates = draw_candidates(key, structure, data.censored)
        unit_links = params | {"branching": jnp.ones_like(params["branching"])}
        unit_shares = shares(self.likelihood, unit_links, structure, candidates, data.censored)
        totals = self._totals(params, structure, data)
        free_baseline = free["baseline"].reshape(num_types, -1).all(axis=1)

        def by_candidate(branching: Float[Array, "target source"]) -> Float[Array, "stratum rows"]:
            return unit_shares.by_candidate * take(branching, event_type, candidates.source)

        def log_prior_and_jacobian(point: _Point) -> Float[Array, " target"]:
            of_cells = log_prior("baseline", (baseline.T * point.factor).T)
            of_cells = jnp.where(free["baseline"], of_cells, 0).reshape(num_types, -1).sum(axis=1)
            of_links = log_prior("branching", point.branching) + logit(params[DENSITY])
            of_links = jnp.where(free["branching"] & (point.branching > 0), of_links, 0).sum(axis=1)
            return of_links + of_cells + (num_cells - 1) * jnp.log(point.factor)

        def step(
            current: _Point, rows: Float[Array, "uniforms target"]
        ) -> tuple[_Point, Bool[Array, " target"]]:
            uniforms = _Uniforms._make(rows)
            switch = _propose(uniforms, current.branching, totals, free["branching"], free_baseline)
            from_links = by_candidate(switch.branching - current.branching).sum(axis=0)
            from_baseline = take(switch.factor_change, event_type) * unit_shares.baseline
            proposed = _Point(
                factor=current.factor + switch.factor_change,
                branching=switch.branching,
                intensity=current.intensity + from_links + from_baseline,
            )
            by_event = jnp.where(structure.scored, proposed.intensity / current.intensity, 1)
            log_ratio = by_target(fast_math.log(by_event), structure.group, num_types)
            log_ratio -= switch.count_change
            log_ratio += log_prior_and_jacobian(proposed) - log_prior_and_jacobian(current)
            log_ratio += switch.log_proposal_ratio
            accepted = (uniforms.acceptance < jnp.exp(log_ratio)) & switch.is_valid
            kept = _Point(
                jnp.where(accepted, proposed.factor, current.factor),
                jnp.where(accepted[:, None], proposed.branching, current.branching),
                jnp.where(take(accepted, event_type), proposed.intensity, current.intensity),
            )
            return kept, accepted

        intensity = Shares(unit_shares.baseline, by_candidate(params["branching"])).intensity
        start = _Point(jnp.ones(num_types, baseline.dtype), params["branching"], intensity)
        num_proposals = np.clip(
            num_types // _TYPES_PER_PROPOSAL, _FEWEST_PROPOSALS, _MOST_PROPOSALS
        )
        shape = (int(num_proposals), len(_Uniforms._fields), num_types)
        end, accepted = lax.scan(
            step, start, fast_math.uniform_stream(key, _PROPOSAL_STREAM, shape)
        )

        parent_uniform = fast_math.uniform_stream(key, _PARENT_STREAM, structure.time.shape)
        end_baseline = unit_shares.baseline * take(end.factor, event_type)
        end_shares = Shares(end_baseline, by_candidate(end.branching))
        parent = draw_parents(parent_uniform, end_shares, candidates.row)
        changed = {"baseline": (baseline.T * end.factor).T, "branching": end.branching}
        stats = {"acceptance": accepted.mean()}
        return changed, {"forest": structure._replace(parent=parent)}, stats
