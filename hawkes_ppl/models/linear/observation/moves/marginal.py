"""The likelihood of the rates, with the hidden events that would hold them in place summed out.

The data hardly tell an event with a hidden parent from one without, if that parent has no other
child, and they say nothing of hidden events with no child at all. Given those events the
parameters cannot move, so both kinds are summed out:

- Of the childless hidden events of type k, those that would have no child after the window either
  are a Poisson process, at exp(−Σ_m branching[m, k]) times the type's intensity.
- An observed event's parent may be an only-child hidden event whose own parent is observed or
  none. One candidate of each hidden type, a lag of the kernel earlier, is an auxiliary variable
  that stands for the integral over its time.
- The first event of a cluster, its head, may have a hidden parent with further children. Those,
  and its own, are its sibling group. Each member is the child of either, which is summed out as
  well. So a common cause and a cascade of direct links are two options for the same cluster.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.models.linear.observation.complete_data import sufficient
from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.complete_data.likelihood import CompleteLikelihood
from hawkes_ppl.models.linear.observation.complete_data.structure import (
    BranchingStructure,
    CensoredData,
)
from hawkes_ppl.models.linear.observation.moves.latent_times import missing_ancestors
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.segments import segment_sum

# One key serves the whole move, with a stream of uniforms for each purpose.
_CHILDLESS_STREAM = 0
_CANDIDATE_STREAM = 1
PROPOSAL_STREAM = 2
_OPTION_STREAM = 3


class Rates(NamedTuple):
    """The parameters that move: a factor on each type's baseline, and the branching."""

    factor: Float[Array, " type"]
    branching: Float[Array, "target source"]


class AncestryOptions(NamedTuple):
    """The ways in which each observed event may descend from its nearest ancestor that is kept.

    It does so directly, or via its candidate of one hidden type. The rates leave out the factor and
    the branching ratios, which move.
    """

    has_choice: Bool[Array, " observed"]
    target: Int[Array, " observed"]  # the event's type
    source: Int[Array, " observed"]  # the ancestor's type; −1 for the baseline
    direct: Float[Array, " observed"]  # the ancestor's rate at the event
    via: Float[Array, "hidden observed"]  # the ancestor's rate at the candidates
    candidate_time: Float[Array, "hidden observed"]
    candidate_mass: Float[Array, "#target hidden observed"]  # of their kernels in the window


class SiblingGroups(NamedTuple):
    """Each member's kernels from the head of its group, and from that head's candidates."""

    head: Int[Array, " rows"]  # past the observed events for a row that is no member
    target: Int[Array, " rows"]  # the member's type
    source: Int[Array, " rows"]  # the head's type
    direct: Float[Array, " rows"]
    via: Float[Array, "hidden rows"]


class ReducedData(NamedTuple):
    """What the likelihood needs of the events that are not summed out."""

    options: AncestryOptions
    siblings: SiblingGroups
    immigrants: Float[Array, " type"]  # among the events whose parent is not summed out
    children: Float[Array, "target source"]  # among those events too
    expected_immigrants: Float[Array, " type"]  # at a factor of 1
    exposure: Float[Array, "#target source"]
    is_childless: Bool[Array, " missing"]  # hidden and kept, but with no child that is kept
    missing_type: Int[Array, " missing"]
    missing_mass: Float[Array, "#target missing"]  # of their kernels in the window


class _Roles(NamedTuple):
    """The part that each row plays in the sum over parents."""

    is_head: Bool[Array, " rows"]
    is_member: Bool[Array, " rows"]
    head: Int[Array, " rows"]  # a member's; past the observed events for any other row
    is_optional: Bool[Array, " rows"]  # a hidden parent that becomes its first child's candidate
    num_children: Int[Array, " rows"]  # that are kept


class _Weights(NamedTuple):
    """What the likelihood and the draw of the options share, at some rates."""

    kept_share: Float[Array, " type"]  # of each type's events, that are not summed out
    by_option: Float[Array, "1+hidden observed"]  # the direct one first


def _expected_children(
    branching: Float[Array, "target source"],
    mass: Float[Array, "#target *events"],
    source: Int[Array | np.ndarray, "*#events"],
) -> Float[Array, "*events"]:
    """Return some events' expected children in the window, from their kernels' masses there."""
    by_table = branching.sum(axis=0, keepdims=True) if len(mass) == 1 else branching
    return jnp.sum(by_table[:, source] * mass, axis=0)


def _mass_in_window(
    process: LinearProcess,
    data: CensoredData,
    group: Int[Array, "*events"],
    time: Float[Array, "*events"],
) -> Float[Array, "#target *events"]:
    """Return the mass of some events' kernels before the end of their window."""
    tables = jnp.arange(process.num_tables).reshape(-1, *[1] * time.ndim)
    time_left = data.observed.end_of(group) - time
    inside = process.mass(tables, group % data.observed.num_types, 0, time_left)
    return jnp.broadcast_to(inside, (len(tables), *time.shape))


def _count_children(
    structure: BranchingStructure, among: Bool[Array, " rows"]
) -> Int[Array, " rows"]:
    """Count each row's children among some of the rows."""
    num_rows = len(structure.time)
    parent = jnp.where(among & (structure.parent >= 0), structure.parent, num_rows)
    return jnp.zeros(num_rows, jnp.int32).at[parent].add(1, mode="drop")


def _first_children(
    structure: BranchingStructure, parent: Int[Array, " rows"]
) -> Int[Array, " rows"]:
    """Return each row's earliest child. In `parent` and the result, past the last row is none."""
    num_rows = len(structure.time)
    rows = jnp.arange(num_rows, dtype=jnp.int32)
    never = jnp.full(num_rows, jnp.inf, structure.time.dtype)
    earliest_time = never.at[parent].min(structure.time, mode="drop")
    is_earliest = structure.time == take(earliest_time, structure.parent_row)
    earliest_row = jnp.where(is_earliest, rows, num_rows)
    return jnp.full_like(rows, num_rows).at[parent].min(earliest_row, mode="drop")


def _assign_roles(
    structure: BranchingStructure,
    is_kept: Bool[Array, " rows"],
    is_hidden: Bool[Array, " rows"],
    num_observed: int,
) -> _Roles:
    """Find the heads of clusters, their sibling groups, and the hidden parents to sum out."""
    num_rows = len(structure.time)
    rows = jnp.arange(num_rows, dtype=jnp.int32)
    is_observed = rows < num_observed
    parent_row = structure.parent_row
    parent = jnp.where(is_kept & (structure.parent >= 0), structure.parent, num_rows)
    has_parent = parent < num_rows
    first_child = _first_children(structure, parent)
    first_sibling = take(first_child, parent_row)

    is_common_cause = is_hidden & (structure.parent < 0) & (first_child < num_observed)
    has_common_cause = has_parent & take(is_common_cause, parent_row)
    begins_cluster = ~has_parent | (has_common_cause & (first_sibling == rows))
    is_head = is_kept & is_observed & begins_cluster
    is_member = has_parent & ~is_head & (has_common_cause | take(is_head, parent_row))
    head = jnp.where(is_member, jnp.where(has_common_cause, first_sibling, parent), num_observed)

    num_children = _count_children(structure, is_kept)
    num_observed_children = _count_children(structure, is_kept & is_observed)
    has_only_child = is_hidden & (num_children == 1) & (num_observed_children == 1)
    is_intermediary = has_only_child & (parent < num_observed) & ~is_member
    return _Roles(is_head, is_member, head, is_common_cause | is_intermediary, num_children)


@dataclass(frozen=True)
class Marginal:
    """The traced steps. The last `num_hidden` types are never observed."""

    likelihood: CompleteLikelihood
    num_hidden: int

    def _hidden_types(self, num_types: int) -> Int[np.ndarray, "hidden 1"]:
        return np.arange(num_types - self.num_hidden, num_types)[:, None]

    def _draw_options(
        self,
        key: PRNGKeyArray,
        process: LinearProcess,
        structure: BranchingStructure,
        data: CensoredData,
        roles: _Roles,
    ) -> AncestryOptions:
        """Draw each observed event's candidates, each a lag of its type's kernel earlier.

        A hidden parent that is summed out is the candidate of its own type.
        """
        observed = data.observed
        num_observed = len(data.length)
        num_types = observed.num_types
        hidden_types = self._hidden_types(num_types)
        time = structure.time[:num_observed]
        parent = structure.parent[:num_observed]
        group = structure.group[:num_observed]
        target = group % num_types
        parent_row = jnp.maximum(parent, 0)
        has_optional_parent = (parent >= 0) & take(roles.is_optional, parent_row)
        ancestor = jnp.where(has_optional_parent, take(structure.parent, parent_row), parent)
        ancestor_row = jnp.maximum(ancestor, 0)
        ancestor_time = take(structure.time, ancestor_row)
        ancestor_type = take(structure.group, ancestor_row) % num_types

        lag_uniform = fast_math.uniform_stream(
            key, _CANDIDATE_STREAM, (self.num_hidden, num_observed)
        )
        lag = process.kernel.inverse_log_survival(
            process.kernel_at(target, hidden_types), fast_math.log(1 - lag_uniform)
        )
        parent_type = take(structure.group, parent_row) % num_types
        is_parent = has_optional_parent & (parent_type == hidden_types)
        candidate_time = jnp.where(is_parent, take(structure.time, parent_row), time - lag)
        valid_group = jnp.minimum(group, observed.num_groups - num_types + target)
        candidate_group = valid_group - target + hidden_types

        def ancestor_rate(
            group: Int[Array, "*events"], time: Float[Array, "*events"]
        ) -> Float[Array, "*events"]:
            lag = time - ancestor_time
            kernel = process.density(group % num_types, ancestor_type, jnp.where(lag > 0, lag, 1))
            baseline = take(process.baseline, *observed.cell_of(group, time))
            return jnp.where(ancestor < 0, baseline * (time >= 0), kernel * (lag > 0))

        # The child of a head is a member of its group, and has its choice there.
        has_observed_ancestor = (ancestor >= 0) & (ancestor < num_observed)
        continues_cluster = has_observed_ancestor & ~take(roles.is_head, ancestor_row)
        return AncestryOptions(
            has_choice=roles.is_head[:num_observed] | continues_cluster,
            target=target,
            source=jnp.where(ancestor < 0, -1, ancestor_type),
            direct=ancestor_rate(group, time),
            via=ancestor_rate(candidate_group, candidate_time),
            candidate_time=candidate_time,
            candidate_mass=_mass_in_window(process, data, candidate_group, candidate_time),
        )

    def _sibling_groups(
        self,
        process: LinearProcess,
        structure: BranchingStructure,
        options: AncestryOptions,
        head: Int[Array, " rows"],
    ) -> SiblingGroups:
        num_types = len(process.baseline)
        hidden_types = self._hidden_types(num_types)
        head_row = jnp.minimum(head, len(options.has_choice) - 1)
        target = structure.group % num_types
        head_type = take(options.target, head_row)

        def kernel_from(
            source: Int[Array | np.ndarray, "*#events"], time: Float[Array, "*events"]
        ) -> Float[Array, "*events"]:
            lag = structure.time - time
            return process.density(target, source, jnp.where(lag > 0, lag, 1)) * (lag > 0)

        direct = kernel_from(head_type, take(structure.time, head_row))
        via = kernel_from(hidden_types, options.candidate_time[:, head_row])
        # A constant for each member keeps the products over a group near 1.
        typical = direct * process.branching[target, head_type]
        typical += jnp.mean(via * process.branching[target, hidden_types], axis=0)
        typical = jnp.where(typical > 0, typical, 1)
        return SiblingGroups(head, target, head_type, direct / typical, via / typical)

    def reduce(
        self, key: PRNGKeyArray, params: Params, structure: BranchingStructure, data: CensoredData
    ) -> tuple[ReducedData, Bool[Array, " rows"]]:
        """Return what is left, and the hidden parents that are summed out.

        A hidden event with no child in the window is dropped if it has none after the window
        either, which has the probability exp(−its expected children there).
        """
        process = self.likelihood.process(params, data)
        num_observed = len(data.length)
        num_types = data.observed.num_types
        num_rows = len(structure.time)
        event_type = structure.group % num_types
        mass = _mass_in_window(process, data, structure.group, structure.time)

        is_hidden = structure.scored & (event_type >= num_types - self.num_hidden)
        expected_ever = take(process.branching.sum(axis=0), event_type)
        expected_later = expected_ever - _expected_children(process.branching, mass, event_type)
        later_uniform = fast_math.uniform_stream(key, _CHILDLESS_STREAM, (num_rows,))
        has_none_later = later_uniform < jnp.exp(-expected_later)
        has_none_inside = _count_children(structure, structure.scored) == 0
        is_kept = structure.scored & ~(is_hidden & has_none_inside & has_none_later)

        roles = _assign_roles(structure, is_kept, is_hidden, num_observed)
        options = self._draw_options(key, process, structure, data, roles)
        is_kept &= ~roles.is_optional
        has_choice = jnp.pad(options.has_choice, (0, num_rows - num_observed))
        keeps_parent = is_kept & ~roles.is_member & ~has_choice
        counts = sufficient.statistics(
            process, data.observed, structure._replace(scored=keeps_parent)
        )
        reduced = ReducedData(
            options=options,
            siblings=self._sibling_groups(process, structure, options, roles.head),
            immigrants=counts["immigrants"].reshape(num_types, -1).sum(axis=1),
            children=counts["children"],
            expected_immigrants=self.likelihood.expected_immigrants(params, data),
            exposure=segment_sum((mass * is_kept).T, event_type, num_types).T,
            is_childless=(is_kept & is_hidden & (roles.num_children == 0))[num_observed:],
            missing_type=event_type[num_observed:],
            missing_mass=mass[:, num_observed:],
        )
        return reduced, roles.is_optional

    def _weights(self, rates: Rates, reduced: ReducedData) -> _Weights:
        """Return each type's kept share, and the weights of each observed event's options.

        With B the branching, for an event of type m with an ancestor of type a they are

            direct:  B[m, a]·rate at the event · Π_members B[·, m]·kernel
            via k:   B[k, a]·rate at the candidate·B[m, k] · exp(−its expected kept children)
                         · Π_members (B[·, m]·kernel + B[·, k]·kernel from the candidate),

        with the baseline's factor in the place of B[·, a] if there is no ancestor. The kernel from
        the candidate to the event is absent, since it cancels against the candidate's density.
        """
        branching = rates.branching
        options = reduced.options
        siblings = reduced.siblings
        num_types = len(rates.factor)
        hidden_types = self._hidden_types(num_types)
        is_recorded = np.arange(num_types) < num_types - self.num_hidden
        kept_share = jnp.where(is_recorded, 1, -jnp.expm1(-branching.sum(axis=0)))

        by_cause = jnp.column_stack([rates.factor, branching])
        cause = options.source + 1
        direct = options.direct * take(by_cause, options.target, cause)
        via = (
            options.via
            * take(by_cause, hidden_types, cause)
            * take(branching, options.target, hidden_types)
        )
        from_head = siblings.direct * take(branching, siblings.target, siblings.source)
        from_candidate = siblings.via * take(branching, siblings.target, hidden_types)
        by_member = jnp.vstack([from_head, from_head + from_candidate])
        weights = jnp.vstack([direct, via]).at[:, siblings.head].multiply(by_member, mode="drop")

        kept_branching = branching * kept_share[:, None]
        no_more = jnp.exp(-_expected_children(kept_branching, options.candidate_mass, hidden_types))
        return _Weights(kept_share, jnp.vstack([weights[:1], weights[1:] * no_more]))

    def log_likelihood(self, rates: Rates, reduced: ReducedData) -> Float[Array, ""]:
        """Return the log-likelihood of what is left, up to a constant.

        With B the branching, and s the share of each target's events that are kept, it is

            Σ_{events with a choice} log Σ_options weight
            + Σ immigrants·log factor + Σ children·log B
            − Σ factor·expected immigrants·s − Σ B·s·exposure
            + Σ_{childless hidden events} log(1 − exp(−expected children that are not kept)).

        The last term says that such an event would have been dropped too, unless it has a child
        that was dropped or one after the window.
        """
        weights = self._weights(rates, reduced)
        over_options = sum(weights.by_option)
        total = fast_math.log(jnp.where(reduced.options.has_choice, over_options, 1)).sum()
        for count, rate in (
            (reduced.immigrants, rates.factor),
            (reduced.children, rates.branching),
        ):
            total += jnp.sum(count * fast_math.log(jnp.where(count > 0, rate, 1)))

        kept_branching = rates.branching * weights.kept_share[:, None]
        expected_immigrants = rates.factor * reduced.expected_immigrants * weights.kept_share
        total -= jnp.sum(expected_immigrants) + jnp.sum(kept_branching * reduced.exposure)

        expected_ever = take(rates.branching.sum(axis=0), reduced.missing_type)
        expected_kept = _expected_children(
            kept_branching, reduced.missing_mass, reduced.missing_type
        )
        has_other_child = -jnp.expm1(-(expected_ever - expected_kept))
        return total + fast_math.log(jnp.where(reduced.is_childless, has_other_child, 1)).sum()

    def restore(
        self,
        key: PRNGKeyArray,
        rates: Rates,
        reduced: ReducedData,
        structure: BranchingStructure,
        is_summed_out: Bool[Array, " rows"],
        data: CensoredData,
    ) -> Buffer:
        """Draw each event's option, in proportion to its weight, and return the missing ancestors.

        Those are the ancestors that were kept, and the candidates that are chosen.
        """
        options = reduced.options
        num_observed = len(options.has_choice)
        cumulative = jnp.cumsum(self._weights(rates, reduced).by_option, axis=0)
        point = fast_math.uniform_stream(key, _OPTION_STREAM, (num_observed,)) * cumulative[-1]
        has_hidden_parent = options.has_choice & (point >= cumulative[0])
        chosen = jnp.minimum(jnp.sum(cumulative[1:] <= point, axis=0), self.num_hidden - 1)
        parent_time = jnp.take_along_axis(options.candidate_time, chosen[None], 0)[0]
        first_group = structure.group[:num_observed] - options.target
        parent_group = first_group + len(rates.factor) - self.num_hidden + chosen

        kept_parent = jnp.where(take(is_summed_out, structure.parent_row), -1, structure.parent)
        buffer = missing_ancestors(structure._replace(parent=kept_parent), data)
        is_ancestor = jnp.append(buffer.filled, has_hidden_parent)
        return buffer.refilled(
            jnp.append(buffer.time, parent_time),
            jnp.append(buffer.group, parent_group.astype(jnp.int32)),
            is_ancestor,
            overflow=is_ancestor.sum() > len(buffer.time),
        )
