"""The moves that replace several links of a target at once, to pass between modes.

One source can often take the place of another, or one time scale that of two. Moves of single links
pass between such modes only rarely. Here a link is its presence, its kernel's coordinates and the
logarithm of its expected count.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.inference.mcmc.network.collapsed.columns import (
    Accepted,
    BaselineColumn,
    Columns,
    Link,
)
from hawkes_ppl.inference.mcmc.network.collapsed.layout import StaticConfig
from hawkes_ppl.inference.mcmc.network.collapsed.link_prior import LinkPrior
from hawkes_ppl.inference.mcmc.network.collapsed.proposals import choose, logistic_density, logit
from hawkes_ppl.inference.mcmc.network.collapsed.state import EMPTY, in_slot
from hawkes_ppl.inference.mcmc.network.collapsed.tuning import Archive, LinkTuning
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.target_blocks import AtEvents, ByTarget

Sources = Int[Array, "target link"]

_USUAL = 0.1  # the weight of a link at the centre of its prior, beside its squared distance
_SWAPS = 0.2  # of the proposals of a target that has an archive
_INCLUDED = 0.8  # the probability that a jump includes each of the archive's links
_FLIPPED = 0.03  # the probability that a link's presence is not that of the archive's draw


class Uniforms(NamedTuple):
    """The random numbers of one move."""

    acceptance: ByTarget
    kind: ByTarget
    first: ByTarget  # which link a swap starts from, or which draw a jump goes to
    second: ByTarget
    included: Float[Array, "target link"]
    flipped: Float[Array, "target link"]
    offsets: Float[Array, "target link parameter+1"]

    @staticmethod
    def count(archive: Archive) -> int:
        """Return how many each target needs."""
        _, _, num_links, size = np.shape(archive.location)
        return 4 + num_links * (2 + size)

    @classmethod
    def of(cls, rows: Float[Array, "count target"], archive: Archive) -> "Uniforms":
        """Name the rows of an array."""
        by_link = rows[4:].T.reshape(rows.shape[1], np.shape(archive.source)[1], -1)
        return cls._make([*rows[:4], by_link[..., 0], by_link[..., 1], by_link[..., 2:]])


class _Links(NamedTuple):
    """Some links of each target. An empty source stands for none.

    Attributes:
        point: The kernel's coordinates, and then the log of the expected count.
        is_moved: The entries of the point that are the link's own and free.
    """

    source: Sources
    is_present: Bool[Array, "target link"]
    point: Float[Array, "target link parameter+1"]
    is_moved: Bool[Array, "target link parameter+1"]


def possible(form: StaticConfig) -> bool:
    """Return whether these moves could change anything."""
    return form.free_branching and form.num_sources > 1 and (form.own_kernels or form.has_spike)


def _slots_of(columns: Columns, source: Sources) -> tuple[tuple[np.ndarray, Array], Array]:
    """Return the index of some links in the slots, and which of them are there."""
    slots = columns.slots
    holds = (slots.source[:, None] == source[..., None]) & slots.is_filled[:, None]
    return (np.arange(len(source))[:, None], holds.argmax(axis=2)), holds.any(axis=2)


def _read(prior: LinkPrior, columns: Columns, source: Sources) -> _Links:
    """Return where some links stand now."""
    priors = prior.posterior.priors
    at, is_present = _slots_of(columns, source)
    index = prior.posterior.kernel_index(source)
    is_moved = take(priors.is_free, index) & prior.posterior.form.own_kernels
    is_moved = jnp.dstack([is_moved, source != EMPTY])
    coordinates = priors.bounds.at(index).unconstrain(take(columns.slots.kernel, *at))
    count = take(columns.slots.branching * columns.sums.integral, *at)
    point = jnp.dstack([coordinates, jnp.log(count)])
    return _Links(
        source, is_present, jnp.where(is_moved & is_present[..., None], point, 0), is_moved
    )


def _swap_sources(
    prior: LinkPrior, tuning: LinkTuning, columns: Columns, uniform: Uniforms
) -> tuple[Int[Array, "target 2"], ByTarget]:
    """Choose two links that exchange their points and their presence. Return the log ratio too.

    A drift in the rate passes for a slow link from any source that drifts too. So the first link,
    from the source a, is chosen by its expected count and by how unusual its time scale is. The
    swap takes those weights along. The second source b is chosen in proportion to q = birth·visits.
    The proposal's ratio is q(a)/q(b).
    """
    posterior = prior.posterior
    slots = columns.slots
    index = posterior.kernel_index(slots.source)[..., 0]
    centre = posterior.kernel_moments[0, ..., 0].mean()
    if posterior.network is not None and posterior.network.pooled[0]:
        centre = prior.chain.learned.centre[0]
    distance = posterior.priors.bounds.at(index).unconstrain(slots.kernel[..., 0]) - centre
    distance = jnp.where(take(posterior.priors.is_free, index), distance, 0)
    children = slots.branching * columns.sums.integral * prior.is_free(slots.source)
    first = in_slot(slots.source, choose(children * (_USUAL + distance**2), uniform.first))
    interest = take(tuning.birth, posterior.target_numbers) * take(
        tuning.visits, posterior.target_numbers
    )
    second = choose(interest, uniform.second)
    pair = jnp.stack([first, second], axis=1)
    is_sound = prior.is_free(pair).all(axis=1) & (first != second) & (children.sum(axis=1) > 0)
    log_ratio = jnp.log(in_slot(interest, jnp.maximum(first, 0)) / in_slot(interest, second))
    return jnp.where(is_sound[:, None], pair, EMPTY), log_ratio


def _from_archive(
    archive: Archive, old: _Links, uniform: Uniforms, has_spike: bool
) -> tuple[_Links, ByTarget]:
    """Propose some links from a kernel density estimate of the warm-up's draws.

    It takes one draw, whose links were in one mode together, and blurs it. That does not depend on
    where the links are now, so the proposal's ratio is q(old)/q(new), with q the mean over all the
    archive's draws of the product over the links.
    """
    flipped = _FLIPPED if has_spike else 0.0
    draw = (uniform.first * archive.is_present.shape[1]).astype(jnp.int32)
    point = in_slot(archive.location, draw) + in_slot(archive.scale, draw) * logit(uniform.offsets)
    is_present = in_slot(archive.is_present, draw) ^ (uniform.flipped < flipped)
    new = old._replace(is_present=is_present & (old.source != EMPTY), point=point)

    def log_density(links: _Links) -> ByTarget:
        densities = logistic_density(links.point[:, None], archive.location, archive.scale)
        is_counted = links.is_moved & links.is_present[..., None]
        densities = jnp.where(is_counted[:, None], densities, 1).prod(axis=3)
        densities *= jnp.where(
            links.is_present[:, None] == archive.is_present, 1 - flipped, flipped
        )
        densities = jnp.where(links.source[:, None] == EMPTY, 1, densities)
        return jnp.log(densities.prod(axis=2).sum(axis=1))

    log_old, log_new = jax.vmap(log_density)(jax.tree.map(lambda *x: jnp.stack(x), old, new))
    return new, log_old - log_new


def _kernels(
    prior: LinkPrior, columns: Columns, links: _Links
) -> Float[Array, "target link parameter"]:
    """Return the kernels that some points stand for, with what is fixed or shared."""
    priors = prior.posterior.priors
    index = prior.posterior.kernel_index(links.source)
    is_fixed = ~take(priors.is_free, index) & (links.source[..., None] != EMPTY)
    unmoved = jnp.where(is_fixed, take(priors.fixed, index), columns.slots.kernel[:, :1])
    own = priors.bounds.at(index).constrain(links.point[..., :-1])
    return jnp.where(links.is_moved[..., :-1] & links.is_present[..., None], own, unmoved)


class _Evaluated(NamedTuple):
    """Some proposed links with their kernel sums, and the intensity with them."""

    branching: Float[Array, "target link"]
    integral: Float[Array, "target link"]
    at_events: Float[Array, "link blocks slots"]
    intensity: AtEvents


def _evaluate(
    prior: LinkPrior, columns: Columns, new: _Links, kernels: Array, num_links: Array
) -> _Evaluated:
    posterior = prior.posterior
    targets = posterior.targets

    def add(number: Array, done: _Evaluated) -> _Evaluated:
        source = new.source[:, number]
        old = columns.link(targets, *columns.slots.find(source))
        is_present = new.is_present[:, number]
        at_events, integral = posterior.link(
            jnp.where(is_present, source, EMPTY), kernels[:, number]
        )
        branching = jnp.where(is_present, jnp.exp(new.point[:, number, -1]) / integral, 0)
        change = (
            targets.spread(branching) * at_events - targets.spread(old.branching) * old.at_events
        )
        return _Evaluated(
            done.branching.at[:, number].set(branching),
            done.integral.at[:, number].set(integral),
            done.at_events.at[number].set(at_events),
            done.intensity + change,
        )

    by_link = jnp.zeros(new.source.shape, columns.intensity.dtype)
    no_sums = jnp.zeros((by_link.shape[1], *columns.intensity.shape), by_link.dtype)
    return lax.fori_loop(
        0, num_links, add, _Evaluated(by_link, by_link, no_sums, columns.intensity)
    )


def _log_prior(prior: LinkPrior, links: _Links, branching: Array, kernels: Array) -> ByTarget:
    """Return the log prior of some links. In the log of its count, a link has the Jacobian w."""
    source = jnp.where(links.is_present, links.source, EMPTY)
    densities = prior.of_links(source, branching, kernels) + jnp.log(branching)
    return jnp.where(links.is_present, densities, 0).sum(axis=1)


def _count(links: _Links) -> ByTarget:
    return jnp.where(links.is_present, jnp.exp(links.point[..., -1]), 0).sum(axis=1)


class Outcome(NamedTuple):
    """What came of one proposal for each target."""

    accepted: Accepted
    is_tried: Accepted
    is_swap: Accepted
    overflow: Bool[Array, ""]


def jump(
    baseline: BaselineColumn, tuning: LinkTuning, columns: Columns, uniform: Uniforms
) -> tuple[Columns, Outcome]:
    """Swap two links of each target, or draw its hard links from their archive.

    If the links' expected count changes by ΔE, the baseline's weight v follows its regression line,
    to v′ = v·exp(slope·ΔE). With the links' weights w, the intensity λ and its integral Λ, the
    acceptance ratio is

        Π(λ′/λ)·exp(Λ − Λ′) × prior′/prior × Π w′/Π w × v′/v × the proposal's ratio
    """
    prior = baseline.prior
    posterior = prior.posterior
    targets = posterior.targets
    archive = Archive(*(take(values, posterior.target_numbers) for values in tuning.archive))
    pair, swap_log_ratio = _swap_sources(prior, tuning, columns, uniform)
    is_swap = (archive.source[:, 0] == EMPTY) | (uniform.kind < _SWAPS)
    size = archive.source.shape[1]
    pair = jnp.pad(pair, [(0, 0), (0, size - 2)], constant_values=EMPTY)
    source = jnp.where(uniform.included < _INCLUDED, archive.source, EMPTY)
    source = jnp.where(is_swap[:, None], pair, source)
    source = jnp.where(posterior.is_real[:, None] & prior.is_free(source), source, EMPTY)

    old = _read(prior, columns, source)
    drawn, archive_log_ratio = _from_archive(archive, old, uniform, posterior.form.has_spike)
    exchanged = np.array([1, 0, *range(2, size)])
    new = old._replace(
        is_present=jnp.where(is_swap[:, None], old.is_present[:, exchanged], drawn.is_present),
        point=jnp.where(is_swap[:, None, None], old.point[:, exchanged], drawn.point),
    )
    is_tried = jnp.any(source != EMPTY, axis=1)
    is_tried &= ~is_swap | jnp.all(old.is_moved == old.is_moved[:, exchanged], axis=(1, 2))
    log_ratio = jnp.where(is_swap, swap_log_ratio, archive_log_ratio)

    kernels = _kernels(prior, columns, new)
    num_links = jnp.max((source != EMPTY) * np.arange(1, size + 1))
    done = _evaluate(prior, columns, new, kernels, num_links)
    more_children = _count(new) - _count(old)
    log_factor = jnp.where(baseline.integral > 0, archive.slope * more_children, 0)
    weight = columns.baseline_weight * jnp.exp(log_factor)
    more_weight = weight - columns.baseline_weight
    intensity = done.intensity + targets.spread(more_weight) * baseline.at_events

    at, _ = _slots_of(columns, source)
    log_ratio += targets.total_log(intensity / columns.intensity)
    log_ratio -= more_children + more_weight * baseline.integral
    log_ratio += _log_prior(prior, new, done.branching, kernels)
    log_ratio -= _log_prior(
        prior, old, take(columns.slots.branching, *at), take(columns.slots.kernel, *at)
    )
    log_ratio += baseline.log_prob(weight) - baseline.log_prob(columns.baseline_weight) + log_factor
    accepted = is_tried & jnp.isfinite(log_ratio) & (jnp.log(uniform.acceptance) < log_ratio)

    def keep(number: Array, state: tuple[Columns, Array]) -> tuple[Columns, Array]:
        columns, overflow = state
        is_present = new.is_present[:, number]
        slot, was = columns.slots.find(source[:, number])
        link = Link(
            source=jnp.where(is_present, source[:, number], EMPTY),
            branching=done.branching[:, number],
            kernel=kernels[:, number],
            at_events=done.at_events[number],
            integral=done.integral[:, number],
        )
        changes = accepted & (was | is_present)
        overflow |= jnp.any(changes & ~was & columns.slots.is_filled.all(axis=1))
        return columns.with_link(targets, slot, link, changes), overflow

    state = (columns, jnp.array(False))
    columns, overflow = lax.fori_loop(0, num_links * accepted.any(), keep, state)
    columns = columns._replace(baseline_weight=jnp.where(accepted, weight, columns.baseline_weight))
    outcome = Outcome(accepted, is_tried, is_swap, overflow)
    return columns.with_intensity(targets, intensity, accepted), outcome
