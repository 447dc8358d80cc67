"""`LatentTimes`: the steps that a sampler of the true times is made of."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_ppl.models.linear.observation.complete_data.structure import (
    Forest,
    Latent,
    RoundedData,
    Terms,
    by_target,
)
from hawkes_ppl.models.linear.observation.moves import event_times as moves
from hawkes_ppl.models.linear.observation.moves.candidates import (
    Candidates,
    draw_candidates,
    draw_parents,
    shares,
)
from hawkes_ppl.models.linear.observation.moves.clusters import resample_clusters
from hawkes_ppl.models.linear.observation.moves.parents import (
    BranchingStructure,
    ancestors,
    draw_structure,
)
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.indices import take

Given = tuple[Forest, Candidates]


@dataclass(frozen=True)
class LatentTimes(Terms):
    """The `AugmentationSteps` of a linear model. They are all traced."""

    def _forest(
        self, key: PRNGKeyArray, params: Params, latent: Latent, data: RoundedData
    ) -> Forest:
        """Return the events with their parents. With gaps, the missing events are drawn first."""
        seen: Any = data.observed
        if latent.missing is None:
            own = latent.time, latent.parent, seen.group, seen.scored, seen.time, data.length
            return Forest._make((*own, None))
        (first, second) = jax.random.split(key)
        process = self.process(params, data)
        missing = resample_clusters(
            first, process, seen._replace(time=latent.time), latent.missing, prune=True
        )
        return self.with_parents(second, params, latent._replace(missing=missing), data)

    def with_parents(
        self, key: PRNGKeyArray, params: Params, latent: Any, data: RoundedData
    ) -> Forest:
        """Return the observed events and all the missing ones, with a draw of their parents."""
        seen = data.observed
        missing = latent.missing
        now = seen._replace(time=latent.time)
        process = self.process(params, data)
        found = draw_structure(key, process, now, missing)
        parent = jnp.where(found.parent < 0, -1, found.order[found.parent])
        columns = found.time, parent, found.group, found.scored
        time, parent, group, scored = (x.at[found.order].set(x) for x in columns)
        low, length = (jnp.pad(x, (0, len(missing.time))) for x in (seen.time, data.length))
        missing = replace(missing, overflow=found.overflow)
        return Forest(time, parent, group, scored, low, length, missing)

    def augment(
        self, key: PRNGKeyArray, params: Params, latent: Latent, data: RoundedData
    ) -> Given:
        """Draw all that `log_likelihood` is conditional on."""
        first, second = jax.random.split(key)
        forest = self._forest(first, params, latent, data)
        return forest, draw_candidates(second, forest, data)

    def log_likelihood(
        self, params: Params, given: Given, data: RoundedData
    ) -> Float[Array, " target"]:
        """Return the log-likelihood given the times and the candidates for parents."""
        baseline, added = shares(self, params, *given, data)
        logs = by_target(
            fast_math.differentiable_log(baseline + added.sum(axis=0)),
            given[0].group,
            data.observed.num_types,
        )
        return (
            logs - self.immigrants(params, data) - self.children(params, given[0], data).sum(axis=1)
        )

    def update(self, key: PRNGKeyArray, params: Params, given: Given, data: RoundedData) -> Forest:
        """Draw the parents, and then move each event."""
        uniform = fast_math.uniform_stream(key, 3, given[0].time.shape)
        parent = draw_parents(uniform, *shares(self, params, *given, data), given[1].row)
        return moves.shift_events(key, self, params, given[0]._replace(parent=parent), data)

    def regraft(
        self, key: PRNGKeyArray, params: Params, forest: Forest, data: RoundedData, turn: Any
    ) -> Forest:
        """Move the clusters of the even intervals, or of the odd ones."""
        return moves.shift_clusters(key, self, params, forest, data, turn % 2)

    def _of_edges(self, values: Array, forest: Forest, data: RoundedData) -> Array:
        kind = forest.group % data.observed.num_types
        return take(values, kind, take(kind, jnp.maximum(forest.parent, 0)))

    def crossings(self, links: Array, forest: Forest, data: RoundedData) -> Array:
        """Count the children of some links that lie in a later interval than their parent."""
        return jnp.sum(self._of_edges(links, forest, data) & moves.across_borders(forest))

    def log_joint(self, params: Params, forest: Forest, data: RoundedData) -> Float[Array, ""]:
        """Return the log-density of the times together with the parents."""
        rates, children = self.by_row(params, forest, data)
        return jnp.sum(fast_math.log(rates) - children) - self.immigrants(params, data).sum()

    def rescale(
        self, shift: Float[Array, "target source"], forest: Forest, data: RoundedData
    ) -> tuple[Forest, Array]:
        """Make each link faster by exp(shift), and return the log Jacobian of that."""
        return moves.scale_lags(forest, self._of_edges(shift, forest, data))

    def keep(self, forest: Forest, data: RoundedData) -> tuple[Latent, Any]:
        """Return what the next sweep starts from, and whether a buffer has overflowed."""
        if forest.missing is None:
            return Latent(forest.time, forest.parent, None), False
        count = len(data.length)
        rows = jnp.arange(len(forest.time))
        own = forest.scored, forest.scored & (rows >= count), rows, forest.parent, rows[0]
        structure = BranchingStructure(forest.time, forest.group, *own, forest.missing.overflow)
        missing = ancestors(structure, forest.missing)
        return Latent(forest.time[:count], None, missing), missing.overflow
