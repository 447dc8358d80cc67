"""The sufficient statistics of the complete data, from which the parameters are drawn."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.models.gibbs_blocks import Latent
from hawkes_ppl.models.linear.observation.complete_data.observed import ObservedData
from hawkes_ppl.models.linear.observation.complete_data.structure import EventsWithParents
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics.segments import add_at, segment_sum


class ParentLinks(NamedTuple):
    """How each row descends from its parent."""

    event_type: Int[Array, " rows"]
    link: Int[Array, " rows"]  # target × types + source
    has_parent: Bool[Array, " rows"]
    lag: Float[Array, " rows"]


def statistics(process: LinearProcess, observed: ObservedData, events: EventsWithParents) -> Latent:
    """Return what the parameters' blocks need of all events' times, groups and parents.

    That is the "immigrants" in each cell, the "children" of each link, the `ParentLinks` of the
    "rows", and the events' "ages" at the start and at the end of their windows.
    """
    num_types = observed.num_types
    event_type = events.group % num_types
    parent = jnp.maximum(events.parent, 0)
    has_parent = events.scored & (events.parent >= 0)
    is_event = events.group < observed.num_groups
    link = event_type * num_types + event_type[parent]
    sequence = jnp.minimum(events.group // num_types, len(observed.end) - 1)
    cell = observed.cell_of(events.group, events.time)
    borders = jnp.stack([observed.start[sequence], observed.end[sequence]])
    children = segment_sum(has_parent.astype(events.time.dtype), link, num_types**2)
    lag = jnp.where(has_parent, events.time - events.time[parent], 0)
    return {
        "immigrants": add_at(jnp.zeros_like(process.baseline), cell, events.scored & ~has_parent),
        "children": children.reshape(num_types, num_types),
        "rows": ParentLinks(event_type, link, has_parent, lag),
        "ages": jnp.where(is_event, borders - events.time, 0),
    }


def exposure(process: LinearProcess, latent: Latent) -> Float[Array, "#target source"]:
    """Sum over each source's events their kernel's mass inside the window, from `statistics`."""
    source = latent["rows"].event_type
    age_at_start, age_at_end = latent["ages"][..., None]
    targets = jnp.arange(max(len(value) for value in process.kernel_values))
    inside = process.mass(targets, source[:, None], age_at_start, age_at_end)
    return segment_sum(inside, source, len(process.baseline)).T
