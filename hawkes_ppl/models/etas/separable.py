"""What one event adds to a later one's intensity: a product of the parts' factors."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from hawkes_ppl.models.etas.parts.omori import Omori
from hawkes_ppl.models.etas.parts.productivity import MagnitudeProductivity
from hawkes_ppl.models.etas.parts.spread import ScaledKernel
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.space.distances import squared_distance
from hawkes_ppl.numerics.derivatives import Expansion
from hawkes_ppl.numerics.elementary import Values


class EventRows(NamedTuple):
    """Every event that excites, sequence after sequence and in order of time."""

    time: Float[Any, "2 rows"]  # since the sequence began: to float32's precision, and the rest
    magnitude: Float[Any, " rows"]  # less m₀
    deficit: Float[Any, " rows"] | None  # of the completeness just before it, if that varies
    position: Float[Any, "3 rows"] | None
    first: Int[Any, " rows"]  # its parents lie from this row on
    before: Int[Any, " rows"]  # and before this one

    def at(self, index: Int[Any, "..."] | slice) -> "EventRows":
        """Select some rows."""
        return jax.tree.map(lambda column: column[..., index], self)


def _lag(child: EventRows, parent: EventRows, xp: ModuleType) -> Values:
    coarse = child.time[0] - parent.time[0]
    rest = child.time[1] - parent.time[1]
    return xp.maximum(coarse + rest, 0)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Separable:
    """productivity(magnitude)·time(lag)·space(distance | magnitude), for each unit of K.

    It holds no arrays, so it passes into traced code as structure.
    """

    productivity: MagnitudeProductivity
    time: Omori
    space: ScaledKernel | None

    def names(self, rows: EventRows) -> tuple[str, ...]:
        """Return the parameters that the product depends on, in the model's order."""
        of_missed_events = () if rows.deficit is None else ("b",)
        in_space = () if self.space is None else self.space.names
        return ("alpha", *self.time.names, *of_missed_events, *in_space)

    def log_pair(
        self, params: Params, child: EventRows, parent: EventRows, xp: ModuleType = jnp
    ) -> Values:
        """Return the product's logarithm."""
        log_factor = self.productivity.log_factor(params, parent.magnitude, parent.deficit)
        in_time = log_factor + self.time.log_rate(params, _lag(child, parent, xp), xp)
        if self.space is None:
            return in_time
        squared = squared_distance(child.position, parent.position)
        return in_time + self.space.log_density(params, parent.magnitude, squared, xp)

    def log_expansion(self, params: Params, child: EventRows, parent: EventRows) -> Expansion:
        """Return `log_pair` in space, with its derivatives."""
        assert self.space is not None
        squared = squared_distance(child.position, parent.position)
        of_parent = self.productivity.log_expansion(params, parent.magnitude, parent.deficit)
        in_space = self.space.log_expansion(params, parent.magnitude, squared)
        in_time = self.time.log_expansion(params, _lag(child, parent, jnp))
        return of_parent.plus(in_space).plus(in_time)
