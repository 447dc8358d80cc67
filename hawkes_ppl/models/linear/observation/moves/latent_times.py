"""`LatentTimes`: the steps that a sampler of the true times is made of."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.models.capabilities.rounding import LinkTerms
from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.complete_data.likelihood import CompleteLikelihood
from hawkes_ppl.models.linear.observation.complete_data.structure import (
    BranchingStructure,
    CensoredData,
    LatentEvents,
    by_target,
)
from hawkes_ppl.models.linear.observation.moves import event_times
from hawkes_ppl.models.linear.observation.moves.candidates import (
    Candidates,
    draw_candidates,
    draw_parents,
    shares,
)
from hawkes_ppl.models.linear.observation.moves.clusters import resample_clusters
from hawkes_ppl.models.linear.observation.moves.parents import ancestors, draw_structure
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.segments import segment_sum

_PARENT_STREAM = 3  # `shift_events` takes the streams before it from the same key


class WithCandidates(NamedTuple):
    """All the events, with the candidates over which their parents are summed out."""

    structure: BranchingStructure
    candidates: Candidates


def _of_parent_links(values: Array, structure: BranchingStructure, data: CensoredData) -> Array:
    """Return, of some values [target, source], that of the link from each row's parent."""
    event_type = structure.group % data.observed.num_types
    return take(values, event_type, take(event_type, structure.parent_row))


def missing_ancestors(structure: BranchingStructure, data: CensoredData) -> Buffer:
    """Return the missing events of a structure from which an observed one descends."""
    assert structure.missing is not None
    is_missing = structure.scored & (jnp.arange(len(structure.time)) >= len(data.length))
    return ancestors(structure, is_missing, structure.missing, structure.missing.overflow)


@dataclass(frozen=True)
class LatentTimes(CompleteLikelihood):
    """The `AugmentationSteps` of a linear model. They are all traced."""

    def _structure(
        self, key: PRNGKeyArray, params: Params, latent: LatentEvents, data: CensoredData
    ) -> BranchingStructure:
        """Return the events with their parents. With gaps, the missing events are drawn first."""
        observed = data.observed
        if latent.missing is None:
            assert latent.parent is not None
            return BranchingStructure(
                time=latent.time,
                parent=latent.parent,
                group=observed.group,
                scored=observed.scored,
                low=observed.time,
                length=data.length,
                missing=None,
            )
        cluster_key, parent_key = jax.random.split(key)
        missing = self.with_clusters(cluster_key, params, latent.time, latent.missing, data)
        return self.with_parents(parent_key, params, latent.time, missing, data)

    def with_clusters(
        self,
        key: PRNGKeyArray,
        params: Params,
        time: Float[Array, " observed"],
        ancestors: Buffer,
        data: CensoredData,
    ) -> Buffer:
        """Return the observed events' missing ancestors, with a draw of all other missing ones."""
        process = self.process(params, data)
        at_times = data.observed._replace(time=time)
        return resample_clusters(key, process, at_times, ancestors, prune=True)

    def with_parents(
        self,
        key: PRNGKeyArray,
        params: Params,
        time: Float[Array, " observed"],
        missing: Buffer,
        data: CensoredData,
    ) -> BranchingStructure:
        """Return the observed events and all the missing ones, with a draw of their parents."""
        at_times = data.observed._replace(time=time)
        drawn = draw_structure(key, self.process(params, data), at_times, missing)

        def unsorted(column: Array) -> Array:
            return column.at[drawn.order].set(column)

        return BranchingStructure(
            time=unsorted(drawn.time),
            parent=unsorted(jnp.where(drawn.parent < 0, -1, drawn.order[drawn.parent])),
            group=unsorted(drawn.group),
            scored=unsorted(drawn.scored),
            low=jnp.pad(data.observed.time, (0, len(missing.time))),
            length=jnp.pad(data.length, (0, len(missing.time))),
            missing=replace(missing, overflow=drawn.overflow),
        )

    def augment(
        self, key: PRNGKeyArray, params: Params, latent: LatentEvents, data: CensoredData
    ) -> WithCandidates:
        """Draw all that `log_likelihood` is conditional on."""
        structure_key, candidate_key = jax.random.split(key)
        structure = self._structure(structure_key, params, latent, data)
        return WithCandidates(structure, draw_candidates(candidate_key, structure, data))

    def log_likelihood(
        self, params: Params, auxiliary: WithCandidates, data: CensoredData, /
    ) -> Float[Array, " target"]:
        """Return the log-likelihood given the times and the candidates for parents."""
        structure = auxiliary.structure
        intensity = shares(self, params, structure, auxiliary.candidates, data).intensity
        log_intensity = fast_math.differentiable_log(intensity)
        return (
            by_target(log_intensity, structure.group, data.observed.num_types)
            - self.expected_immigrants(params, data)
            - self.expected_children(params, structure, data).sum(axis=1)
        )

    def link_terms(
        self, params: Params, auxiliary: WithCandidates, data: CensoredData, /
    ) -> LinkTerms:
        """Return the parts of `log_likelihood`."""
        structure, candidates = auxiliary
        num_types = data.observed.num_types
        event_type = structure.group % num_types
        by_cause = shares(self, params, structure, candidates, data)
        is_from = candidates.source == jnp.arange(num_types)[:, None, None]
        children = self.expected_children(params, structure, data)
        return LinkTerms(
            target=event_type,
            scored=structure.scored,
            baseline=by_cause.baseline,
            by_source=jnp.sum(is_from * by_cause.by_candidate, axis=1),
            expected_immigrants=self.expected_immigrants(params, data),
            expected_children=segment_sum(children.T, event_type, num_types).T,
        )

    def update(
        self, key: PRNGKeyArray, params: Params, auxiliary: WithCandidates, data: CensoredData, /
    ) -> BranchingStructure:
        """Draw the parents in proportion to the candidates' shares, and then move each event."""
        structure = auxiliary.structure
        candidates = auxiliary.candidates
        uniform = fast_math.uniform_stream(key, _PARENT_STREAM, structure.time.shape)
        by_cause = shares(self, params, structure, candidates, data)
        structure = structure._replace(parent=draw_parents(uniform, by_cause, candidates.row))
        return event_times.shift_events(key, self, params, structure, data)

    def move_clusters(
        self,
        key: PRNGKeyArray,
        params: Params,
        structure: BranchingStructure,
        data: CensoredData,
        turn: Int[Array, ""],
    ) -> BranchingStructure:
        """Move the clusters of the even intervals, or of the odd ones."""
        return event_times.shift_clusters(key, self, params, structure, data, turn % 2)

    def count_offspring_across_bins(
        self, links: Bool[Array, "target source"], structure: BranchingStructure, data: CensoredData
    ) -> Int[Array, ""]:
        """Count the children of some links that lie in a later interval than their parent."""
        by_those_links = _of_parent_links(links, structure, data)
        return jnp.sum(by_those_links & event_times.across_borders(structure))

    def log_joint(
        self, params: Params, structure: BranchingStructure, data: CensoredData
    ) -> Float[Array, ""]:
        """Return the log-density of the times together with the parents."""
        terms = self.by_row(params, structure, data)
        of_events = jnp.sum(fast_math.log(terms.rate) - terms.expected_children)
        return of_events - self.expected_immigrants(params, data).sum()

    def rescale(
        self,
        shift: Float[Array, "target source"],
        structure: BranchingStructure,
        data: CensoredData,
    ) -> tuple[BranchingStructure, Float[Array, ""]]:
        """Make each link faster by exp(shift), and return the log Jacobian of that."""
        return event_times.scale_lags(structure, _of_parent_links(shift, structure, data))

    def to_state(
        self, structure: BranchingStructure, data: CensoredData
    ) -> tuple[LatentEvents, Bool[Array, ""] | bool]:
        """Return what the next sweep starts from, and whether a buffer has overflowed."""
        if structure.missing is None:
            return LatentEvents(structure.time, structure.parent, None), False
        missing = missing_ancestors(structure, data)
        return LatentEvents(structure.time[: len(data.length)], None, missing), missing.overflow
