"""The move of one link of each target: its birth, its death, or a new kernel and branching ratio.

It costs one pass over the events of the link's two types.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.inference.mcmc.network.collapsed.columns import (
    Accepted,
    BaselineColumn,
    Columns,
    Link,
)
from hawkes_ppl.inference.mcmc.network.collapsed.link_prior import LinkPrior
from hawkes_ppl.inference.mcmc.network.collapsed.proposals import (
    KernelProposal,
    LogLogistic,
    RateProposal,
    choose,
)
from hawkes_ppl.inference.mcmc.network.collapsed.state import EMPTY, in_slot
from hawkes_ppl.inference.mcmc.network.collapsed.tuning import NO_PARTNER, LinkTuning
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.source_sums import Source
from hawkes_ppl.numerics.target_blocks import AtEvents, ByTarget

_RIVALS = 0.4  # how often a link that comes and goes takes any other link as its partner
_WIDE_SCALE = 0.6  # of a weak link's log branching ratio, in the wide part of its proposal
_KEPT_BY_PARTNER = 0.3  # of its weight at least, where Newton's step begins


class Uniforms(NamedTuple):
    """The random numbers of one move."""

    acceptance: ByTarget
    death: ByTarget
    partner: ByTarget
    rivalry: ByTarget
    rival: ByTarget
    branching: Float[Array, "2 target"]
    kernel: Float[Array, "target parameter+1"]

    @staticmethod
    def count(num_parameters: int) -> int:
        """Return how many each target needs."""
        return 8 + num_parameters

    @classmethod
    def of(cls, rows: Float[Array, "count target"]) -> "Uniforms":
        """Name the rows of an array."""
        return cls._make([*rows[:5], rows[5:7], rows[7:].T])


class Partner(NamedTuple):
    """The column that makes up for a link's change: another link, or else the baseline.

    Attributes:
        exists: False where the link moves alone.
        source: Empty for the baseline.
    """

    exists: Bool[Array, " target"]
    slot: Int[Array, " target"]
    source: Source
    weight: ByTarget
    at_events: AtEvents
    integral: ByTarget


def _partner(
    baseline: BaselineColumn,
    tuning: LinkTuning,
    columns: Columns,
    source: Source,
    uniform: Uniforms,
) -> Partner:
    """Choose a partner. Nothing that the move changes enters, so its reverse chooses alike."""
    prior = baseline.prior
    posterior = prior.posterior
    targets = posterior.targets
    slots = columns.slots
    usable = prior.is_free(slots.source) & (columns.sums.integral > 0) & (slots.branching > 0)
    usable &= slots.source != source[:, None]
    row = posterior.of_links(tuning.row, source)
    choice = (uniform.partner * tuning.partners.shape[-1]).astype(jnp.int32)
    learned = take(tuning.partners, posterior.target_numbers, row, choice)
    candidates = usable & (slots.source == learned[:, None])
    if posterior.form.has_spike:
        comes_and_goes = posterior.of_links(tuning.death, source) > 0.5
        has_rivals = comes_and_goes & (uniform.rivalry < _RIVALS)
        candidates = jnp.where(has_rivals[:, None], usable, candidates)
    is_link = candidates.any(axis=1)
    slot = choose(candidates.astype(slots.branching.dtype), uniform.rival)
    link = columns.link(targets, slot, is_link)
    return Partner(
        exists=is_link | ((baseline.integral > 0) & (learned != NO_PARTNER)),
        slot=slot,
        source=link.source,
        weight=jnp.where(is_link, link.branching, columns.baseline_weight),
        at_events=jnp.where(targets.spread(is_link), link.at_events, baseline.at_events),
        integral=jnp.where(is_link, link.integral, baseline.integral),
    )


def kernel_proposal(prior: LinkPrior, tuning: LinkTuning, source: Source) -> KernelProposal:
    """Return the proposal of one link's kernel for each target."""
    posterior = prior.posterior
    network = posterior.network
    learned = tuning.kernels.at(posterior.target_numbers, posterior.of_links(tuning.row, source))
    mean, std = (posterior.of_links(moment, source) for moment in posterior.kernel_moments)
    if network is None:
        return KernelProposal.of(learned, mean, std, mean, std, tuning.walk)
    values = prior.chain.learned
    centre = jnp.where(np.array(network.pooled), values.centre, mean)
    spread = jnp.where(np.array(network.pooled), jnp.exp(values.log_spread), std)
    return KernelProposal.of(learned, mean, std, centre, spread, tuning.walk)


class _KernelChange(NamedTuple):
    """A proposed kernel, with a branching ratio that suits it and the old one; 0 where unknown."""

    kernel: Float[Array, "target parameter"]
    log_ratio: ByTarget  # of the priors and the proposals
    new_start: ByTarget
    old_start: ByTarget


def _propose_kernel(
    prior: LinkPrior, tuning: LinkTuning, source: Source, old: Link, will_be: Array, uniform: Array
) -> _KernelChange:
    posterior = prior.posterior
    priors = posterior.priors
    index = posterior.kernel_index(source)
    is_free = take(priors.is_free, index)
    kernel = jnp.where(is_free | (source[:, None] == EMPTY), old.kernel, take(priors.fixed, index))
    row = posterior.of_links(tuning.row, source)
    starts = take(tuning.starts, posterior.target_numbers, row)
    if not posterior.form.own_kernels:
        return _KernelChange(kernel, jnp.zeros_like(old.branching), starts[:, 0], starts[:, 0])
    was = old.source != EMPTY
    bounds = priors.bounds.at(index)
    proposal = kernel_proposal(prior, tuning, source)
    before = jnp.where(is_free & was[:, None], bounds.unconstrain(kernel), 0)
    after, log_forward, log_backward = proposal.propose(uniform, before, is_free, was & will_be)
    proposed = jnp.where(is_free & will_be[:, None], bounds.constrain(after), kernel)
    log_ratio = jnp.where(will_be, prior.of_kernels(source, proposed) - log_forward, 0)
    log_ratio -= jnp.where(was, prior.of_kernels(source, kernel) - log_backward, 0)
    is_sound = ~jnp.isnan(log_ratio) & jnp.isfinite(proposed).all(axis=1)
    return _KernelChange(
        kernel=jnp.where(is_sound[:, None], proposed, kernel),
        log_ratio=jnp.where(is_sound, log_ratio, -jnp.inf),
        new_start=in_slot(starts, proposal.nearest(after, is_free)),
        old_start=in_slot(starts, proposal.nearest(before, is_free)),
    )


class _Shear(NamedTuple):
    """At one kernel: how the intensity changes with a link's weight, if its partner compensates."""

    exchange: ByTarget  # what the partner's weight loses for each unit
    slope: AtEvents
    integral: ByTarget
    cost: ByTarget  # what the compensator gains for each unit; 0 with a partner

    @classmethod
    def of(cls, prior: LinkPrior, link: Link, partner: Partner) -> "_Shear":
        exchange = jnp.where(partner.exists, link.integral / partner.integral, 0)
        slope = link.at_events - prior.posterior.targets.spread(exchange) * partner.at_events
        return cls(exchange, slope, link.integral, jnp.where(partner.exists, 0, link.integral))


def _branching_proposal(
    baseline: BaselineColumn,
    tuning: LinkTuning,
    source: Source,
    partner: Partner,
    without: AtEvents,
    shear: _Shear,
    start: ByTarget,
) -> RateProposal:
    """Approximate a branching ratio's conditional, by one Newton step from a start.

    The partner's weight and the intensity `without` are those at a branching ratio of 0.
    """
    prior = baseline.prior
    posterior = prior.posterior
    targets = posterior.targets
    bounds = posterior.priors.bounds.at(posterior.branching_index(source))
    most = jnp.where(shear.exchange > 0, partner.weight / shear.exchange, jnp.inf)
    upper = jnp.minimum(bounds.upper, most)
    start = jnp.minimum(start, 0.1 * bounds.lower + 0.9 * bounds.upper)
    score = shear.slope / (without + targets.spread(start) * shear.slope)
    gradient, information = targets.total(score, jnp.square(score))

    left = partner.weight - shear.exchange * start
    is_link = partner.source != EMPTY
    partner_shape, partner_rate = prior.branching_form(partner.source, left)
    partner_rate = jnp.where(is_link, partner_rate, baseline.rate)
    power = jnp.maximum(jnp.where(is_link, partner_shape, baseline.shape) - 1, 0)
    relative_loss = shear.exchange / left
    shape, rate = prior.branching_form(source, start)
    gradient += partner_rate * shear.exchange - power * relative_loss - shear.cost - rate
    information += power * relative_loss**2
    wide = LogLogistic(
        jnp.log(start), _WIDE_SCALE / jnp.sqrt(1 + start * shear.integral / 4), tuning.wide_share
    )
    return RateProposal.by_newton(start, gradient, information, shape, (bounds.lower, upper), wide)


def _log_prior_of_pair(
    baseline: BaselineColumn, link: Link, partner: Partner, partner_weight: ByTarget
) -> ByTarget:
    """Return the log prior of a link's presence and weight, and of its partner's weight."""
    prior = baseline.prior
    sources = jnp.stack([link.source, partner.source], axis=1)
    weights = jnp.stack([link.branching, partner_weight], axis=1)
    of_baseline = jnp.where(partner.source == EMPTY, baseline.log_prob(partner_weight), 0)
    return (
        prior.of_branching(sources, weights).sum(axis=1) + of_baseline + prior.log_odds(link.source)
    )


def move_link(
    baseline: BaselineColumn,
    tuning: LinkTuning,
    columns: Columns,
    source: Source,
    uniform: Uniforms,
) -> tuple[Columns, Accepted, Bool[Array, ""]]:
    """Move the link from one source into each target. Return too whether a birth found no slot.

    An absent link is born. A present one dies with the probability `death`, and otherwise gets a
    new kernel and branching ratio. A partner compensates, so that the target's expected count
    stays the same. That is a shear of the two weights, whose Jacobian is 1.

    With the kernel k, the link's weight w, its partner's weight v, the intensity λ at the events
    and its integral Λ, the acceptance ratio is

        Π(λ′/λ)·exp(Λ − Λ′) × prior(w′, v′, k′)/prior(w, v, k)
        × q(k | k′)/q(k′ | k) × r(w | k, w′)/r(w′ | k′, w) × switch

    Here q is the `KernelProposal`, and r the `RateProposal`. For an absent link both are 1, and the
    prior is that of its partner alone. For a present one the prior includes its odds of presence.
    `switch` is death/birth for a birth, its inverse for a death, and otherwise 1. The caller tries
    an absent link with the probability `birth`, and a present one always.
    """
    prior = baseline.prior
    posterior = prior.posterior
    form = posterior.form
    targets = posterior.targets
    is_tried = source != EMPTY
    is_free = prior.is_free(source)
    slot, was = columns.slots.find(source)
    old = columns.link(targets, slot, was)
    will_be = is_tried
    log_ratio = jnp.zeros_like(old.branching)
    if form.has_spike:
        death = posterior.of_links(tuning.death, source)
        will_be &= ~(was & is_free & (uniform.death < death))
        log_switch = jnp.log(death / posterior.of_links(tuning.birth, source))
        log_ratio = jnp.where(was == will_be, 0, jnp.where(will_be, log_switch, -log_switch))

    change = _propose_kernel(prior, tuning, source, old, will_be, uniform.kernel)
    log_ratio += change.log_ratio
    new = old._replace(source=jnp.where(will_be, source, EMPTY), kernel=change.kernel)
    if form.own_kernels:
        at_events, integral = posterior.link(new.source, new.kernel)
        new = new._replace(at_events=at_events, integral=integral)
    elif form.has_spike:
        at_events, integral = posterior.link(jnp.where(was, EMPTY, source), new.kernel)
        new = new._replace(
            at_events=jnp.where(targets.spread(was), old.at_events, at_events),
            integral=jnp.where(was, old.integral, integral),
        )

    partner = _partner(baseline, tuning, columns, source, uniform)
    old_shear = _Shear.of(prior, old, partner)
    new_shear = _Shear.of(prior, new, partner)
    alone = partner._replace(weight=partner.weight + old.branching * old_shear.exchange)
    without = columns.intensity - targets.spread(old.branching) * old_shear.slope

    if form.free_branching:

        def proposal(
            shear: _Shear,
            at: Link,
            learned: ByTarget,
            other: Link,
            other_learned: ByTarget,
            kept: ByTarget,
        ) -> RateProposal:
            """Propose the weight `at` one kernel, coming from the `other` state of the link.

            Newton's step starts at that state's expected count, scaled by what the warm-up has
            learned of the two kernels. It does not read the weight that it is to propose, so the
            same function gives the reverse move's density.
            """
            at_birth = jnp.where(
                learned > 0, learned, posterior.of_links(tuning.birth_start, source)
            )
            same_count = other.branching * other.integral / at.integral
            moved = same_count * jnp.where(learned * other_learned > 0, learned / other_learned, 1)
            start = jnp.where((moved > 0) & (moved < jnp.inf), moved, at_birth)
            most = (alone.weight - _KEPT_BY_PARTNER * kept) / shear.exchange
            start = jnp.where(shear.exchange > 0, jnp.minimum(start, most), start)
            return _branching_proposal(baseline, tuning, source, alone, without, shear, start)

        forward = proposal(new_shear, new, change.new_start, old, change.old_start, partner.weight)
        drawn = forward.sample(uniform.branching)
        is_drawn = is_free & will_be
        new = new._replace(
            branching=jnp.where(is_free, jnp.where(will_be, drawn, 0), old.branching)
        )
        left = alone.weight - new.branching * new_shear.exchange
        backward = proposal(old_shear, old, change.old_start, new, change.new_start, left)
        log_ratio += jnp.where(is_free & was, backward.log_prob(old.branching), 0)
        log_ratio -= jnp.where(is_drawn, forward.log_prob(drawn), 0)
        log_ratio = jnp.where(is_drawn & ~(drawn > 0), -jnp.inf, log_ratio)

    left = alone.weight - new.branching * new_shear.exchange
    intensity = without + targets.spread(new.branching) * new_shear.slope
    log_ratio += targets.total_log(intensity / columns.intensity)
    log_ratio -= new.branching * new_shear.cost - old.branching * old_shear.cost
    log_ratio += _log_prior_of_pair(baseline, new, partner, left)
    log_ratio -= _log_prior_of_pair(baseline, old, partner, partner.weight)
    accepted = is_tried & (left > 0) & (jnp.log(uniform.acceptance) < log_ratio)

    overflow = jnp.any(accepted & ~was & columns.slots.is_filled.all(axis=1))
    columns = columns.with_link(targets, slot, new, accepted)
    columns = columns.with_intensity(targets, intensity, accepted)
    return _with_partner(columns, partner, left, accepted), accepted, overflow


def _with_partner(
    columns: Columns, partner: Partner, weight: ByTarget, accepted: Accepted
) -> Columns:
    is_link = partner.source != EMPTY
    changes = (np.arange(columns.slots.capacity) == partner.slot[:, None]) & (accepted & is_link)[
        :, None
    ]
    branching = jnp.where(changes, weight[:, None], columns.slots.branching)
    return columns._replace(
        slots=columns.slots._replace(branching=branching),
        baseline_weight=jnp.where(accepted & ~is_link, weight, columns.baseline_weight),
    )
