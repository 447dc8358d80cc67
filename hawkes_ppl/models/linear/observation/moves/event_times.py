"""Metropolis-Hastings moves of the latent times, given the parents.

With the parents fixed, the likelihood is Π_i rate_i·exp(−expected children of i), and rate_i
depends only on the times of event i and its parent. So a move of some events has the ratio

    L′/L = Π_{i moved, or a child of one} rate′_i/rate_i
           · Π_{i moved} exp(expected children of i − the same at its new time),

which is 0 if a time leaves its interval. Groups of events that share no factor move at once.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.models.linear.observation.complete_data.likelihood import CompleteLikelihood
from hawkes_ppl.models.linear.observation.complete_data.structure import (
    NUM_PREVIOUS,
    BranchingStructure,
    CensoredData,
)
from hawkes_ppl.models.linear.observation.moves.candidates import Shares, draw_parents
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.segments import segment_sum

_ANYWHERE = 0.7  # the share of an event's proposals that are uniform on its interval
_LOG_WIDTH_RANGE = 5  # the others are steps in a window of exp(−5) to 1 times the interval
_LOG_SURVIVAL_RANGE = 3  # a missing event's window is a lag with a survival of exp(−3) to 1


class _Paths(NamedTuple):
    """Pointer jumping along the edges from children to parents."""

    root: Int[Array, " rows"]  # the highest row reached
    total: Array  # of the values on the edges up to it
    changed: Bool[Array, ""]


class _Placement(NamedTuple):
    """Times, with their factors of the likelihood and perhaps a draw of the parents there."""

    time: Float[Array, " rows"]
    rate: Float[Array, " rows"]
    expected_children: Float[Array, " rows"]
    parent: Int[Array, " rows"] | None = None


def _along_paths(
    parent: Int[Array, " rows"], follows: Bool[Array, " rows"], values: Array
) -> _Paths:
    """Follow some of the edges upward. Return each row's root, and the sum of the edges' values."""

    def jump(paths: _Paths) -> _Paths:
        further = take(paths.root, paths.root)
        total = paths.total + take(paths.total, paths.root)
        return _Paths(further, total, changed=jnp.any(further != paths.root))

    start = _Paths(
        root=jnp.where(follows, parent, jnp.arange(len(parent), dtype=parent.dtype)),
        total=jnp.where(follows, values, 0),
        changed=jnp.array(True),
    )
    return lax.while_loop(lambda paths: paths.changed, jump, start)


def _beside_parent(structure: BranchingStructure) -> Bool[Array, " rows"]:
    """Return which rows share their interval with their parent."""
    parent = structure.parent_row
    parent_low = take(structure.low, parent)
    parent_length = take(structure.length, parent)
    has_rounded_parent = (structure.parent >= 0) & (parent_length > 0)
    return has_rounded_parent & (parent_low == structure.low) & (parent_length == structure.length)


def _metropolis(
    structure: BranchingStructure,
    root: Int[Array, " rows"],
    is_moved: Bool[Array, " rows"],
    accept_uniform: Float[Array, " rows"],
    current: _Placement,
    proposed: _Placement,
) -> _Placement:
    """Accept the move of each group of rows, which share a `root`, with the probability L′/L."""
    inside = (proposed.time >= structure.low) & (proposed.time < structure.low + structure.length)
    log_ratio = (
        fast_math.log(proposed.rate / current.rate)
        + current.expected_children
        - proposed.expected_children
    )
    log_ratio = jnp.where(is_moved & ~inside, -jnp.inf, log_ratio)
    # The rate of a row that stays changes with its parent, so it counts for the parent's group.
    owner = jnp.where(is_moved | (structure.parent < 0), root, take(root, structure.parent_row))
    accepted = take(accept_uniform < jnp.exp(segment_sum(log_ratio, owner, len(root))), owner)
    return jax.tree.map(partial(jnp.where, accepted), proposed, current)


def _accept_each_time(
    proposed_time: Float[Array, " rows"],
    accept_uniform: Float[Array, " rows"],
    likelihood: CompleteLikelihood,
    params: Params,
    structure: BranchingStructure,
    data: CensoredData,
) -> Float[Array, " rows"]:
    """Accept a symmetric proposal of each event's time with the probability min(1, L′/L).

    Only a parent and its child interact, so all that lie at an even depth move at once, and then
    all the others.
    """
    rows = jnp.arange(len(structure.time), dtype=jnp.int32)
    depth = _along_paths(structure.parent_row, structure.parent >= 0, jnp.ones_like(rows)).total

    def placed_at(time: Float[Array, " rows"]) -> _Placement:
        terms = likelihood.by_row(params, structure._replace(time=time), data)
        return _Placement(time, terms.rate, terms.expected_children)

    def move_half(parity: Int[Array, ""], current: _Placement) -> _Placement:
        is_moved = depth % 2 == parity
        proposed = placed_at(jnp.where(is_moved, proposed_time, current.time))
        return _metropolis(structure, rows, is_moved, accept_uniform, current, proposed)

    return lax.fori_loop(0, 2, move_half, placed_at(structure.time)).time


def shift_events(
    key: PRNGKeyArray,
    likelihood: CompleteLikelihood,
    params: Params,
    structure: BranchingStructure,
    data: CensoredData,
) -> BranchingStructure:
    """Take a Metropolis step for each time that is known only to an interval.

    The proposal is uniform on the interval with the probability `_ANYWHERE`. Otherwise it is
    uniform in a window around the time, whose width is log-uniform. Both are symmetric, so the
    acceptance ratio is L′/L: the event's rate, its children's rates, and exp(−expected children).
    """
    kind_uniform, place_uniform, accept_uniform = (
        fast_math.uniform_stream(key, stream, structure.time.shape) for stream in range(3)
    )
    anywhere = structure.low + structure.length * place_uniform
    # Beyond `_ANYWHERE` the first uniform is uniform still, and so it gives the width too.
    log_width = -_LOG_WIDTH_RANGE * (kind_uniform - _ANYWHERE) / (1 - _ANYWHERE)
    nearby = structure.time + structure.length * (place_uniform - 0.5) * jnp.exp(log_width)
    proposed = jnp.where(kind_uniform < _ANYWHERE, anywhere, nearby)
    time = _accept_each_time(proposed, accept_uniform, likelihood, params, structure, data)
    return structure._replace(time=time)


def shift_missing_and_rounded(
    key: PRNGKeyArray,
    likelihood: CompleteLikelihood,
    params: Params,
    structure: BranchingStructure,
    data: CensoredData,
) -> Float[Array, " rows"]:
    """Take a Metropolis step for the time of each missing event, and for each rounded time.

    A rounded time is proposed uniformly on its interval. A missing one is proposed uniformly in a
    window around it, whose width is a random lag of its kernel to a random target, and stays if
    that leaves its type's gaps. Both are symmetric, so the acceptance ratio is L′/L: the event's
    rate, its children's rates, and exp(−expected children).
    """
    observed = data.observed
    place_uniform, width_uniform, accept_uniform = (
        fast_math.uniform_stream(key, stream, structure.time.shape) for stream in range(3)
    )
    # The whole part and the fraction of a scaled uniform are independent.
    target, lag_uniform = jnp.divmod(width_uniform * observed.num_types, 1)
    source = structure.group % observed.num_types
    kernel_params = likelihood.process(params, data).kernel_at(target.astype(int), source)
    width = likelihood.kernel.inverse_log_survival(
        kernel_params, -_LOG_SURVIVAL_RANGE * lag_uniform
    )
    nearby = structure.time + (place_uniform - 0.5) * width
    nearby = jnp.where(observed.in_gap(structure.group, nearby), nearby, structure.time)
    is_missing = jnp.arange(len(structure.time)) >= len(observed.time)
    proposed = jnp.where(is_missing, nearby, structure.low + structure.length * place_uniform)
    # A missing event has its whole window as its interval.
    window_end = observed.end_of(structure.group)
    length = jnp.where(is_missing & structure.scored, window_end, structure.length)
    movable = structure._replace(length=length)
    return _accept_each_time(proposed, accept_uniform, likelihood, params, movable, data)


def shift_clusters(
    key: PRNGKeyArray,
    likelihood: CompleteLikelihood,
    params: Params,
    structure: BranchingStructure,
    data: CensoredData,
    parity: Int[Array, ""],
) -> BranchingStructure:
    """Move each cluster within every other interval as a whole, and draw its root's parent anew.

    A cluster is an event with its descendants in the same interval. It moves if its root's parent
    is none, or one of the last events of the interval before. That parent is summed out, so the
    root's rate is the baseline plus the excitation from those events.

    The root's new time is uniform on the interval, or with equal probability an exponential wait
    after its start, so links across that border come and go even under a very short kernel:

        q(t) ∝ 1 + length/wait·exp(−(t − low)/wait),

    where the mean wait is the mean lag inside clusters, which the move keeps. The acceptance ratio
    is L′/L·q(t)/q(t′). The parent is then drawn in proportion to its share of the root's rate.
    """
    parent = structure.parent_row
    in_cluster = _beside_parent(structure)
    root = _along_paths(parent, in_cluster, parent).root
    num_rows = len(root)
    first_previous, stop_previous, interval_parity = (
        jnp.pad(row, (0, num_rows - len(row))) for row in data.previous
    )
    is_offered = (structure.parent < 0) | ((parent >= first_previous) & (parent < stop_previous))
    leads = is_offered & ~in_cluster & (interval_parity == parity) & (structure.length > 0)

    offered = first_previous + np.arange(NUM_PREVIOUS, dtype=np.int32)[:, None]
    exists = offered < stop_previous
    offered = jnp.minimum(offered, num_rows - 1)
    offered_time = take(structure.time, offered)
    offered_weight = exists * likelihood.productivity(params, data, offered)
    event_type = structure.group % data.observed.num_types
    process = likelihood.process(params, data)

    lags = jnp.where(in_cluster, structure.time - take(structure.time, parent), 0)
    mean_wait = (lags.sum() + structure.length.max()) / (in_cluster.sum() + 1)
    kind_uniform, place_uniform, accept_uniform, parent_uniform = (
        fast_math.uniform_stream(key, stream, root.shape) for stream in range(4)
    )
    anywhere = structure.length * place_uniform
    after_border = -mean_wait * fast_math.log(1 - place_uniform)
    root_time = structure.low + jnp.where(kind_uniform < 0.5, anywhere, after_border)
    shift = take(jnp.where(leads, root_time - structure.time, 0), root)

    def placed_at(time: Float[Array, " rows"]) -> _Placement:
        """Return the factors at some times, with each moving root's rate divided by q."""
        moved = structure._replace(time=time)
        terms = likelihood.by_row(params, moved, data)
        excitation = likelihood.excitation(
            process, event_type, take(event_type, offered), time - offered_time
        )
        excitation = likelihood.modulated(excitation, params, moved, data)
        shares = Shares(likelihood.baseline(process, moved, data), offered_weight * excitation)
        proposal = 1 + structure.length / mean_wait * jnp.exp((structure.low - time) / mean_wait)
        rate = jnp.where(leads, shares.intensity / proposal, terms.rate)
        new_parent = draw_parents(parent_uniform, shares, offered)
        return _Placement(time, rate, terms.expected_children, new_parent)

    current = placed_at(structure.time)
    proposed = placed_at(structure.time + shift)
    kept = _metropolis(structure, root, take(leads, root), accept_uniform, current, proposed)
    assert kept.parent is not None
    return structure._replace(
        time=kept.time, parent=jnp.where(leads, kept.parent, structure.parent)
    )


def across_borders(structure: BranchingStructure) -> Bool[Array, " rows"]:
    """Return which rows have a parent outside their interval."""
    return (structure.parent >= 0) & ~_beside_parent(structure)


def scale_lags(
    structure: BranchingStructure, shift: Float[Array, " rows"]
) -> tuple[BranchingStructure, Float[Array, ""]]:
    """Shorten the lags inside each interval by about exp(shift), and return the log Jacobian.

    A lag is a share s of what its parent leaves of the interval, and its log-odds fall by `shift`.
    With c = log((1 − s′)/(1 − s)), what an event leaves grows by exp(C), where C adds up c along
    its path. The Jacobian is triangular, with exp(C − c)·ds′/ds = exp(C + c − shift) for each lag.
    """
    parent = structure.parent_row
    in_cluster = _beside_parent(structure)
    left = jnp.where(structure.length > 0, structure.low + structure.length - structure.time, 1)
    share = jnp.where(in_cluster, 1 - left / take(left, parent), 0)
    change = -fast_math.log1p(share * jnp.expm1(-shift))
    path_change = _along_paths(parent, in_cluster, change).total
    log_jacobian = jnp.sum(jnp.where(in_cluster, path_change + change - shift, 0))
    return structure._replace(time=structure.time - left * jnp.expm1(path_change)), log_jacobian
