"""The moves of a target's rates, which need no kernel sum to be computed anew."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hawkes_ppl.inference.mcmc.network.collapsed.columns import Accepted, BaselineColumn, Columns
from hawkes_ppl.inference.mcmc.network.collapsed.link_prior import LinkPrior
from hawkes_ppl.inference.mcmc.network.collapsed.proposals import (
    RateProposal,
    logistic_density,
    logit,
)
from hawkes_ppl.inference.mcmc.network.collapsed.state import Chain
from hawkes_ppl.inference.mcmc.network.collapsed.tuning import CellTuning
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.segments import add_at
from hawkes_ppl.numerics.target_blocks import AtEvents, ByTarget


def _fixed_intensity(baseline: BaselineColumn, columns: Columns) -> AtEvents:
    """Return the part of the intensity that has no free factor."""
    prior = baseline.prior
    slots = columns.slots
    fixed_links = slots._replace(
        branching=jnp.where(prior.is_free(slots.source), 0, slots.branching)
    )
    chain = baseline.scaled(jnp.zeros_like(baseline.integral))
    return prior.posterior.intensity(chain._replace(slots=fixed_links, sums=columns.sums))


def move_scale(
    baseline: BaselineColumn, columns: Columns, uniform: Float[Array, "2 target"]
) -> tuple[Columns, Accepted, Accepted]:
    """Multiply all of a target's free weights by one factor, which changes its expected count.

    Under gamma priors and with no fixed part of the intensity, the factor's conditional is a
    gamma distribution. The proposal q is a logistic approximation to that of its logarithm.

    For the factor eˢ on n weights whose expected count is E, the acceptance ratio is

        Π(λ′/λ)·exp(−(eˢ − 1)·E) × prior(w′)/prior(w) × e^(n·s) × q(−s | w′)/q(s | w)

    Returns:
        The columns, which targets accepted, and which have a free weight.
    """
    prior = baseline.prior
    targets = prior.posterior.targets
    slots = columns.slots
    acceptance_uniform, shift_uniform = uniform
    fixed = _fixed_intensity(baseline, columns) if prior.posterior.form.fixed_rates else None
    link_moves = prior.is_free(slots.source)
    baseline_moves = baseline.is_free.any(axis=1)
    count = link_moves.sum(axis=1) + baseline_moves

    def total(of_links: Array, of_baseline: ByTarget) -> ByTarget:
        return jnp.where(link_moves, of_links, 0).sum(axis=1) + of_baseline

    def expected(state: Columns) -> ByTarget:
        children = state.slots.branching * state.sums.integral
        return total(children, state.baseline_weight * baseline.integral)

    def log_prior(state: Columns) -> ByTarget:
        of_links = prior.of_branching(slots.source, state.slots.branching)
        return total(of_links, baseline.log_prob(state.baseline_weight))

    def proposal(state: Columns) -> tuple[ByTarget, ByTarget]:
        shapes, rates = prior.branching_form(slots.source, state.slots.branching)
        events = targets.counts if fixed is None else targets.total(1 - fixed / state.intensity)[0]
        shape = events + total(shapes, baseline.shape)
        rate = total(rates * state.slots.branching, baseline.rate * state.baseline_weight)
        return jnp.log(shape / (rate + expected(state))), 0.55 / jnp.sqrt(shape) + 0.4 / shape

    location, spread = proposal(columns)
    shift = location + spread * logit(shift_uniform)
    factor = jnp.exp(shift)
    rest = ~targets.real if fixed is None else fixed

    def scaled(factor: ByTarget) -> Columns:
        return columns._replace(
            slots=slots._replace(
                branching=slots.branching * jnp.where(link_moves, factor[:, None], 1)
            ),
            baseline_weight=columns.baseline_weight * jnp.where(baseline_moves, factor, 1),
            intensity=rest + targets.spread(factor) * (columns.intensity - rest),
        )

    new = scaled(factor)
    if fixed is None:
        log_ratio = targets.counts * shift
    else:
        log_ratio = targets.total_log(new.intensity / columns.intensity)
    log_ratio += log_prior(new) - log_prior(columns) - (factor - 1) * expected(columns)
    log_ratio += count * shift
    backward = logistic_density(-shift, *proposal(new))
    forward = logistic_density(shift, location, spread)
    accepted = (count > 0) & (jnp.log(acceptance_uniform * forward / backward) < log_ratio)
    return scaled(jnp.where(accepted, factor, 1)), accepted, count > 0


def move_cells(
    prior: LinkPrior,
    tuning: CellTuning,
    intensity: AtEvents,
    uniform: Float[Array, "3 target cell"],
) -> tuple[Chain, AtEvents, Bool[Array, "target cell"]]:
    """Propose each cell's baseline in the prior's chain. Given the links they are independent.

    With the `RateProposal` r, which does not depend on the cell's rate μ, the acceptance ratio is

        Π(λ′/λ)·exp(−(μ′ − μ)·duration) × prior(μ′)/prior(μ) × r(μ)/r(μ′)
    """
    posterior = prior.posterior
    at = posterior.places.baseline
    priors = posterior.priors
    targets = posterior.targets
    cell = (targets.target[:, None], np.int32(0) if targets.cell is None else targets.cell)
    old = prior.chain.baseline

    def shifted(change: Array) -> AtEvents:
        return intensity + take(change, *cell) * posterior.factors

    def by_cell(*values: AtEvents) -> Array:
        if targets.cell is None:
            return targets.total(*values)[..., None]
        stacked = jnp.stack(values, axis=-1) * targets.real[..., None]
        totals = add_at(jnp.zeros((*at.shape, len(values)), old.dtype), cell, stacked)
        return jnp.moveaxis(totals, -1, 0)

    start, wide = tuning.at(posterior.target_numbers)
    bounds = priors.bounds.at(at)
    shape, rate = prior.gamma_form(at)
    score = posterior.factors / shifted(start - old)
    gradient, information = by_cell(score, jnp.square(score))
    gradient = gradient - rate - posterior.durations
    limits = bounds.lower, bounds.upper
    proposal = RateProposal.by_newton(start, gradient, information, shape, limits, wide)
    new = proposal.sample(uniform[1:])
    ratios = shifted(new - old) / intensity
    log_ratio = (
        targets.total_log(ratios)[:, None] if targets.cell is None else by_cell(jnp.log(ratios))[0]
    )
    log_ratio += priors.log_prob(["baseline"], at, new) - priors.log_prob(["baseline"], at, old)
    log_ratio += proposal.log_prob(old) - proposal.log_prob(new) - (new - old) * posterior.durations
    accepted = (jnp.log(uniform[0]) < log_ratio) & take(priors.is_free, at)
    new = jnp.where(accepted, new, old)
    return prior.chain._replace(baseline=new), shifted(new - old), accepted
