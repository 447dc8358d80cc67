"""The weight of missing events that were simulated in the gaps alone (likelihood weighting)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.complete_data.observed import ObservedData
from hawkes_ppl.models.linear.process import LinearProcess

_ELEMENTS = 1 << 16  # of events × events that a weight holds at once


def log_weight(process: LinearProcess, observed: ObservedData, missing: Buffer) -> Float[Array, ""]:
    """Return Σ log intensity at the observed events, less its integral outside the gaps."""
    time = jnp.append(observed.time, missing.time)
    sequence, source = jnp.divmod(observed.groups_with(missing), observed.num_types)

    def density(target: Int[Array, ""], lag: Float[Array, " rows"]) -> Float[Array, " rows"]:
        return jnp.where(lag > 0, process.density(target, source, jnp.maximum(lag, 0)), 0)

    def mass(
        target: Int[Array, ""], low: Float[Array, " rows"], high: Float[Array, " rows"]
    ) -> Float[Array, " rows"]:
        return process.mass(target, source, low, high)

    def over_all_events(
        of_lags: Callable[..., Float[Array, " rows"]],
        groups: Int[Array, " points"],
        *times: Float[Array, " points"],
    ) -> Float[Array, " points"]:
        """Add up branching × a function of the lags from each event of a group's sequence."""

        def at_point(point: tuple[Array, ...]) -> Float[Array, ""]:
            group, *point_times = point
            point_sequence, target = jnp.divmod(group, observed.num_types)
            lags = (point_time - time for point_time in point_times)
            by_event = process.branching[target][source] * of_lags(target, *lags)
            return jnp.sum(jnp.where(sequence == point_sequence, by_event, 0))

        return lax.map(at_point, (groups, *times), batch_size=max(_ELEMENTS // len(time), 1))

    intensity = process.baseline[observed.cell_of(observed.group, observed.time)]
    intensity += over_all_events(density, observed.group, observed.time)
    groups = jnp.arange(observed.num_groups)
    origins = jnp.zeros(observed.num_groups)
    children = over_all_events(mass, groups, origins, observed.end_of(groups)).sum()
    children -= over_all_events(mass, observed.gap_group, observed.gap_low, observed.gap_high).sum()
    immigrants = jnp.sum(process.baseline * observed.cells.durations)
    immigrants -= observed.immigrants_in_gaps(process).sum()
    return jnp.sum(jnp.where(observed.scored, jnp.log(intensity), 0)) - (children + immigrants)
