"""The blocks that change one link of each target, or its rates, at the cost of one pass.

They treat the free part of the baseline as one more link, whose kernel sums are the baseline at
the events, and whose weight starts at 1. The intensity is then a weighted sum of columns.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.inference.mcmc.network.collapsed import coefficients
from hawkes_ppl.inference.mcmc.network.collapsed.posterior import (
    ByTarget,
    Flat,
    LinkPosterior,
    Position,
    Sums,
)
from hawkes_ppl.inference.mcmc.network.collapsed.priors import gamma_log_density
from hawkes_ppl.inference.mcmc.network.collapsed.proposals import (
    LogLogistic,
    RateProposal,
    Tuning,
    Uniforms,
    logistic_density,
    logit,
)
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.segments import add_at
from hawkes_ppl.numerics.source_sums import AtEvents, Source, of_source

Weights = Float[Array, "sources+1 target"]
Acceptance = dict[str, Float[Array, ""]]


class _Columns(NamedTuple):
    """The intensity as a weighted sum."""

    weights: Weights
    sums: Sums
    intensity: AtEvents


class _WeightPrior(NamedTuple):
    """The prior of the weights. That of the baseline's has the Jacobian of scaling its cells."""

    posterior: LinkPosterior
    flat: Flat  # where the baseline's weight is 1
    free: Bool[Array, "sources+1 target"]
    cells: ByTarget  # how many of the baseline's are free
    shape: Weights  # of a gamma distribution, which is exact under gamma priors
    rate: Weights
    constant: Weights

    @classmethod
    def of(cls, posterior: LinkPosterior, tuning: Tuning, flat: Flat) -> "_WeightPrior":
        places = posterior.places
        priors = posterior.priors
        shape, rate = tuning.guide.prior_forms
        free = take(priors.free, places.baseline)

        def joined(of_links: Array, of_cells: Array) -> Weights:
            links = jnp.zeros((posterior.form.num_sources, len(free)), of_links.dtype)
            links = links if places.branching is None else take(of_links, places.branching.T)
            return jnp.vstack([links, jnp.sum(take(of_cells, places.baseline) * free, axis=1)])

        is_free = priors.free.astype(flat.dtype)
        counts = joined(is_free, is_free)
        return cls(
            posterior,
            flat,
            free=counts > 0,
            cells=counts[-1],
            shape=joined(shape, shape),
            rate=joined(rate, rate * flat),
            constant=joined(priors.constant, 0 * flat),
        )

    def flatten(self, weights: Weights) -> Flat:
        """Return the parameters that have these weights."""
        places = self.posterior.places
        free = self.posterior.priors.free
        flat = self.flat.at[places.baseline].multiply(weights[-1][:, None])
        flat = flat if places.branching is None else flat.at[places.branching].set(weights[:-1].T)
        return jnp.where(free, flat, self.flat)

    def log_prob(self, weights: Weights) -> ByTarget:
        """Return the log-density of the weights that are not 0."""
        priors = self.posterior.priors
        places = self.posterior.places
        if {"baseline", "branching"}.isdisjoint(priors.others):
            densities = gamma_log_density(weights, self.shape, self.rate) + self.constant
        else:
            entries = priors.log_prob(self.flatten(weights))
            baseline = take(entries, places.baseline).sum(axis=1)
            baseline += (self.cells - 1) * jnp.log(weights[-1])
            densities = jnp.vstack([0 * weights[:-1], baseline])
            if places.branching is not None:
                densities = densities.at[:-1].set(take(entries, places.branching.T))
        return jnp.sum(jnp.where(self.free & (weights != 0), densities, 0), axis=0)


class _Plan(NamedTuple):
    """What can be proposed for all links at once, since it does not depend on the other links."""

    kernel: Float[Array, "source parameter target"] | None
    log_ratio: Float[Array, "source target"]  # of the priors and proposals of all but the weights
    tried: Bool[Array, "source target"]
    will_be: Bool[Array, "source target"]  # present
    starts: Float[Array, "source 2 target"]  # of Newton's step, at the old and the new kernel
    bounds: Float[Array, "source 2 target"]
    wide: LogLogistic
    partner: Int[Array, "source target"]
    uniform: Float[Array, "source 4 target"]
    rivals: Float[Array, "source target"] | None  # a random ranking of the links that come and go


def _kernel_log_prior(posterior: LinkPosterior, flat: Flat, kernel: Array) -> Array:
    """Return each kernel's log prior density in its coordinates."""
    at = posterior.places.kernel
    priors = posterior.priors
    densities = take(priors.log_prob(flat.at[at].set(kernel)), at)
    densities += jnp.where(take(priors.free, at), priors.bounds.at(at).log_jacobian(kernel), 0)
    return densities.sum(axis=0)


def _propose_kernels(
    posterior: LinkPosterior, tuning: Tuning, uniform: Array, flat: Flat, was: Any, will_be: Any
) -> tuple[Array, Array]:
    """Return new kernels, and the log ratio of their priors and proposals."""
    at = posterior.places.kernel
    old = take(flat, at)
    free = take(posterior.priors.free, at)
    bounds = posterior.priors.bounds.at(at)
    new, log_ratio = tuning.kernels.propose(uniform, bounds.unconstrain(old), free, was, will_be)
    new = jnp.where(free, bounds.constrain(new), old)
    log_prior = partial(_kernel_log_prior, posterior, flat)
    log_ratio += log_prior(new) - log_prior(old)
    sound = jnp.isfinite(log_ratio)
    return jnp.where(sound, new, old), jnp.where(sound, log_ratio, -jnp.inf)


def _absent_kernels(posterior: LinkPosterior, tuning: Tuning, uniform: Array, flat: Flat) -> Flat:
    """Move the kernels of absent links under their prior. Their sums have the weight 0.

    The proposal q is the mixture's last component. The acceptance ratio is
    prior(k′)·q(k) / (prior(k)·q(k′)), in the kernel's coordinates.
    """
    at = posterior.places.kernel
    new, log_ratio = _propose_kernels(posterior, tuning, uniform[1:], flat, False, False)
    accepted = (jnp.log(uniform[0]) < log_ratio) & ~posterior.present(flat).T
    return flat.at[at].set(jnp.where(accepted, new, take(flat, at)))


def _plan(posterior: LinkPosterior, tuning: Tuning, uniform: Array, flat: Flat) -> _Plan:
    places = posterior.places
    priors = posterior.priors
    was = tried = will_be = posterior.present(flat).T
    log_ratio = jnp.zeros(was.shape, flat.dtype)
    if places.density is not None:
        switches = uniform[3] < jnp.where(was, tuning.death, tuning.birth)
        tried = was | switches
        will_be = ~(was & take(priors.free, places.branching) & switches)
        odds = logit(flat[places.density]) + jnp.log(tuning.death / tuning.birth)
        log_ratio = jnp.where(was == will_be, 0, jnp.where(will_be, odds, -odds))
    old = new = take(flat, places.kernel)
    if posterior.form.own_kernels:
        new, more = _propose_kernels(posterior, tuning, uniform[7:], flat, was, will_be)
        log_ratio += more
    pairs = jnp.indices(was.shape, sparse=True)
    bounds = priors.bounds.at(places.kernel)
    free = take(priors.free, places.kernel)
    nearest = (tuning.kernels.nearest(bounds.unconstrain(x), free) for x in (old, new))
    starts = jnp.stack([take(tuning.branching.start, x, *pairs) for x in nearest])
    at = jnp.zeros_like(was, int) if places.branching is None else places.branching
    limits = priors.bounds.at(at)
    choice = (uniform[4] * len(tuning.partners)).astype(jnp.int32)
    plan = _Plan(
        new if posterior.form.own_kernels else None,
        jnp.where(tried, log_ratio, -jnp.inf),
        tried,
        will_be,
        starts,
        jnp.stack([limits.lower, limits.upper]),
        tuning.branching.wide,
        take(tuning.partners, choice, *pairs),
        uniform[np.array([0, 1, 2, 5])],
        None if places.density is None else uniform[6] * (tuning.death > 0.5),
    )
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), plan)


class _Progress(NamedTuple):
    columns: _Columns
    log_prior: ByTarget
    accepted: Bool[Array, "source target"]


def _move_link(prior: _WeightPrior, plans: _Plan, source: Source, done: _Progress) -> _Progress:
    """Propose a kernel and a branching ratio for one link of each target.

    A partner, which is the baseline or another link, compensates, so that the target's expected
    count stays the same. That is a shear of the two weights, whose Jacobian is 1. With no partner
    that is free, the link moves alone. The choice of a partner does not depend on the link's own
    state, so it is the same for the reverse move.

    With the kernel k, the weights w, the intensity λ at the events, its integral Λ and the density
    of links π, the acceptance ratio is

        Π(λ′/λ)·exp(Λ − Λ′) × prior(w′, k′)/prior(w, k)
        × q(k | k′)/q(k′ | k) × r(w_link | k)/r(w′_link | k′) × switch

    Here q is the `KernelProposal`, and r the `RateProposal`, which counts as 1 for an absent link.
    `switch` is π/(1 − π)·death/birth for a birth, its inverse for a death, and otherwise 1.
    """
    weights = done.columns.weights
    sums = done.columns.sums
    intensity = done.columns.intensity
    log_prior = done.log_prior
    plan = jax.tree.map(lambda x: of_source(x, source), plans._replace(rivals=None))
    posterior = prior.posterior
    last = len(weights) - 1
    all_targets = np.arange(weights.shape[1])
    targets = posterior.targets
    rows = np.arange(last + 1)[:, None]
    old_sums = targets.of_source(sums.at_events, source)
    old_integral = of_source(sums.integral, source)
    if plan.kernel is None:
        new_sums = old_sums
        new_integral = old_integral
    else:
        new_sums, new_integral = posterior.link(source, plan.kernel)
    weight = of_source(weights, source)
    free = of_source(prior.free, source)

    usable = prior.free & (weights > 0) & (sums.integral > 0)
    partner = jnp.where(take(usable, plan.partner, all_targets), plan.partner, last)
    if plans.rivals is not None:
        rivals = jnp.where(usable[:-1] & (rows[:-1] != source), plans.rivals, 0)
        chosen = (rivals.max(axis=0) > 0) & (plan.uniform[3] < 0.5)
        partner = jnp.where(chosen, rivals.argmax(axis=0), partner)
    paired = take(usable, partner, all_targets)
    share = take(weights, partner, all_targets)
    integral = take(sums.integral, partner, all_targets)
    column = targets.of_source(sums.at_events, partner)

    # Along the move, at the old kernel and at the new one, all is linear in the link's weight.
    integrals = jnp.stack([old_integral, new_integral])
    ratios = jnp.where(paired, integrals / integral, 0)  # what the partner loses for each unit
    whole = share + weight * ratios[0]  # the partner's weight without the link
    gradients = [
        link_sums - targets.spread(ratio) * column
        for link_sums, ratio in zip((old_sums, new_sums), ratios, strict=True)
    ]
    without = intensity - targets.spread(weight) * gradients[0]
    costs = jnp.where(paired, 0, integrals)  # of the compensator

    proposed = weight
    log_ratio = plan.log_ratio
    if posterior.form.free_branching:
        upper = jnp.minimum(plan.bounds[1], jnp.where(ratios > 0, whole / ratios, jnp.inf))
        starts = jnp.minimum(plan.starts, 0.1 * plan.bounds[0] + 0.9 * upper)
        scores = [
            slope / (without + targets.spread(start) * slope)
            for slope, start in zip(gradients, starts, strict=True)
        ]
        scores = scores[1:] if plan.kernel is None else scores
        gradient, information = jnp.split(targets.total(*scores, *map(jnp.square, scores)), 2)
        shape = take(prior.shape, partner, all_targets)
        rate = take(prior.rate, partner, all_targets)
        power = jnp.maximum(shape - 1, 0)
        share = ratios / (whole - ratios * starts)
        gradient += rate * ratios - power * share - costs - of_source(prior.rate, source)
        information += power * share**2
        limits = jnp.broadcast_to(plan.bounds[0], upper.shape), upper
        shape = of_source(prior.shape, source)
        both = RateProposal.by_newton(starts, gradient, information, shape, limits, plan.wide)
        drawn = both.sample(plan.uniform[1:3, None])[1]
        proposed = jnp.where(free, jnp.where(plan.will_be, drawn, 0), weight)
        moved = jnp.stack([weight, proposed])
        densities = jnp.where(free & (moved != 0), both.log_prob(moved), 0)
        log_ratio += densities[0] - densities[1]
        log_ratio = jnp.where(free & plan.will_be & ~(drawn > 0), -jnp.inf, log_ratio)

    left = whole - proposed * ratios[1]
    changed = jnp.where(rows == source, proposed, jnp.where(rows == partner, left, weights))
    changed_prior = prior.log_prob(changed)
    after = without + targets.spread(proposed) * gradients[1]
    log_ratio += targets.total_log(after / intensity) + changed_prior - log_prior
    log_ratio -= proposed * costs[1] - weight * costs[0]
    accepted = (jnp.log(plan.uniform[0]) < log_ratio) & (left > 0)

    at_events = targets.spread(accepted)
    if plan.kernel is not None:
        kept_sums = jnp.where(at_events, new_sums, old_sums)
        kept_integral = jnp.where(accepted, new_integral, old_integral)
        sums = posterior.with_source(sums, source, kept_sums, kept_integral)
    columns = _Columns(
        jnp.where(accepted, changed, weights), sums, jnp.where(at_events, after, intensity)
    )
    log_prior = jnp.where(accepted, changed_prior, log_prior)
    return _Progress(columns, log_prior, done.accepted | (accepted & (rows[:-1] == source)))


def _move_scale(
    prior: _WeightPrior,
    uniform: Float[Array, "2 target"],
    columns: _Columns,
    fixed: AtEvents | None,
) -> tuple[_Columns, Bool[Array, " target"]]:
    """Multiply all of a target's free weights by one factor, which changes its expected count.

    Under gamma priors and with no `fixed` part of the intensity, the factor's conditional is a
    gamma distribution. The proposal is a logistic approximation to that of its logarithm.

    For the factor eˢ on n weights whose expected count is E, the acceptance ratio is

        Π(λ′/λ)·exp(−(eˢ − 1)·E) × prior(w′)/prior(w) × e^(n·s) × q(−s | w′)/q(s | w)
    """
    weights = columns.weights
    sums = columns.sums
    intensity = columns.intensity
    targets = prior.posterior.targets
    moving = prior.free & (weights > 0)
    count, shape, rate, expected = (
        jnp.sum(jnp.where(moving, x, 0), axis=0)
        for x in (1, prior.shape, prior.rate * weights, sums.integral * weights)
    )

    def proposal(intensity: AtEvents, factor: Any) -> tuple[ByTarget, ByTarget]:
        events = shape + (
            targets.counts if fixed is None else targets.total(1 - fixed / intensity)[0]
        )
        spread = 0.55 / jnp.sqrt(events) + 0.4 / events
        return jnp.log(events / (factor * (rate + expected))), spread

    location, spread = proposal(intensity, 1)
    shift = location + spread * logit(uniform[1])
    factor = jnp.exp(shift)
    changed = jnp.where(moving, weights * factor, weights)
    rest = ~targets.real if fixed is None else fixed
    after = rest + targets.spread(factor) * (intensity - rest)
    gain = targets.counts * shift if fixed is None else targets.total_log(after / intensity)
    log_ratio = gain - (factor - 1) * expected
    log_ratio += prior.log_prob(changed) - prior.log_prob(weights) + count * shift
    backward = logistic_density(-shift, *proposal(after, factor))
    forward = logistic_density(shift, location, spread)
    accepted = jnp.log(uniform[0] * forward / backward) < log_ratio
    intensity = jnp.where(targets.spread(accepted), after, intensity)
    return _Columns(jnp.where(accepted, changed, weights), sums, intensity), accepted


def _move_cells(
    posterior: LinkPosterior, tuning: Tuning, draw: Uniforms, flat: Flat, intensity: AtEvents
) -> tuple[Flat, AtEvents, Bool[Array, "target cell"]]:
    """Propose each cell's baseline. Given the links, the cells are independent.

    With the `RateProposal` r, which does not depend on the cell's rate μ, the acceptance ratio is

        Π(λ′/λ)·exp(−(μ′ − μ)·duration) × prior(μ′)/prior(μ) × r(μ)/r(μ′)
    """
    at = posterior.places.baseline
    priors = posterior.priors
    targets = posterior.targets
    uniform = draw(2, (3, *at.shape))
    cell = (targets.target[:, None], jnp.asarray(targets.cell))

    def shifted(change: Array) -> AtEvents:
        return intensity + take(change, *cell) * posterior.factors

    def by_cell(*values: AtEvents) -> Array:
        stacked = jnp.stack(values, axis=-1) * targets.real[..., None]
        totals = add_at(jnp.zeros((*at.shape, len(values)), flat.dtype), cell, stacked)
        return jnp.moveaxis(totals, -1, 0)

    old = take(flat, at)
    start = tuning.cells.start
    bounds = priors.bounds.at(at)
    shape, rate = (take(x, at) for x in tuning.guide.prior_forms)
    score = posterior.factors / shifted(start - old)
    gradient, information = by_cell(score, jnp.square(score))
    gradient = gradient - rate - posterior.durations
    limits = bounds.lower, bounds.upper
    proposal = RateProposal.by_newton(
        start, gradient, information, shape, limits, tuning.cells.wide
    )
    new = proposal.sample(uniform[1:])
    log_ratio = by_cell(jnp.log(shifted(new - old) / intensity))[0]
    log_ratio += take(priors.log_prob(flat.at[at].set(new)) - priors.log_prob(flat), at)
    log_ratio += proposal.log_prob(old) - proposal.log_prob(new) - (new - old) * posterior.durations
    accepted = (jnp.log(uniform[0]) < log_ratio) & take(priors.free, at)
    new = jnp.where(accepted, new, old)
    return flat.at[at].set(new), shifted(new - old), accepted


def names(posterior: LinkPosterior) -> tuple[str, ...]:
    """Return the blocks that have something to move."""
    form = posterior.form
    varies = posterior.places.baseline.shape[1] > 1
    useful = {
        "links": form.free_branching or form.own_kernels,
        "scale": form.free_branching or form.free_baseline,
        "baseline": form.free_baseline and varies,
        "coefficients": posterior.metric is not None,
    }
    return tuple(name for name in useful if useful[name])


def _mean(accepted: Array, among: Array) -> Float[Array, ""]:
    return jnp.sum(accepted & among, dtype=float) / among.sum()


def sweep(
    posterior: LinkPosterior, tuning: Tuning, draw: Uniforms, position: Position
) -> tuple[Position, Acceptance]:
    """Run the blocks of `names` in order, and return the acceptance rate of each."""
    flat = position.flat
    sums = position.sums
    places = posterior.places
    free = posterior.priors.free
    targets = posterior.targets
    blocks = names(posterior)
    acceptance = {}
    size = len(places.kernel)
    sources = posterior.form.num_sources
    births = places.density is not None and posterior.form.own_kernels
    num_for_absent = size + 2 if births else 0
    shape = (10 + size + num_for_absent, posterior.num_targets, sources)
    uniform = draw(1, shape)
    if births:
        flat = _absent_kernels(posterior, tuning, uniform[10 + size :], flat)

    prior = _WeightPrior.of(posterior, tuning, flat)
    free_cells = take(free, places.baseline)
    weights = jnp.vstack([posterior.branching(flat), jnp.ones(posterior.num_targets, flat.dtype)])
    sums = posterior.with_source(sums, sources, *posterior.baseline(flat, free_cells))
    columns = _Columns(weights, sums, posterior.intensity(flat, sums))
    if "links" in blocks:
        plan = _plan(posterior, tuning, uniform[2 : 10 + size], flat)
        done = _Progress(columns, prior.log_prob(weights), jnp.zeros_like(plan.tried))
        move = partial(_move_link, prior, plan)
        done = posterior.each_link(move, done, plan.tried)
        columns = done.columns
        accepted = done.accepted
        movable = prior.free[:-1] | take(free, places.kernel).any(0).T
        acceptance["links"] = _mean(accepted, movable & plan.tried)
        if plan.kernel is not None:
            kernel = jnp.where(
                accepted.T, jnp.moveaxis(plan.kernel, 0, -1), take(flat, places.kernel)
            )
            prior = prior._replace(flat=flat.at[places.kernel].set(kernel))
    if "scale" in blocks:
        rest = jnp.where(free & places.is_rate, 0, flat)
        fixed = posterior.intensity(rest, columns.sums) if posterior.form.fixed_rates else None
        columns, accepted = _move_scale(prior, uniform[:2, :, 0], columns, fixed)
        acceptance["scale"] = _mean(accepted, prior.free.any(axis=0))
    flat = prior.flatten(columns.weights)
    sums = columns.sums
    intensity = columns.intensity
    if "baseline" in blocks:
        flat, intensity, accepted = _move_cells(posterior, tuning, draw, flat, intensity)
        acceptance["baseline"] = _mean(accepted, free_cells)
    if "coefficients" in blocks:  # which no model has beside "baseline", so they share a stream
        uniform = draw(2, (posterior.num_targets, 3 + places.coefficients.shape[1]))
        integrals = sums.integral[:-1]
        flat, intensity, accepted = coefficients.move(
            posterior, uniform, flat, intensity, integrals
        )
        acceptance["coefficients"] = jnp.mean(accepted, dtype=float)
    log_likelihood = targets.total_log(intensity) - posterior.compensator(flat, sums)
    return Position(flat, log_likelihood, sums), acceptance
