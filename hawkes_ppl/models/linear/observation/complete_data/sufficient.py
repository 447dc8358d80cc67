"""The sufficient statistics of the complete data, from which the parameters are drawn."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_ppl.models.gibbs_blocks import Latent
from hawkes_ppl.models.linear.observation.complete_data.observed import ObservedData
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics.segments import add_at, segment_sum


def statistics(process: LinearProcess, observed: ObservedData, rows: Any) -> Latent:
    """Return what the parameters' blocks need of all events' times, groups and parents."""
    size = observed.num_types
    kind = rows.group % size
    parent = jnp.maximum(rows.parent, 0)
    caused = rows.scored & (rows.parent >= 0)
    real = rows.group < observed.none
    cell = kind * size + kind[parent]
    zero = jnp.zeros((), rows.time.dtype)
    sequence = jnp.minimum(rows.group // size, len(observed.end) - 1)
    entry = observed.cell_of(rows.group, rows.time)
    borders = jnp.stack([observed.start[sequence], observed.end[sequence]])
    return {
        "immigrants": add_at(jnp.zeros_like(process.baseline), entry, rows.scored & ~caused),
        "children": segment_sum(zero + caused, cell, size**2).reshape(size, size),
        "rows": (kind, cell, caused, jnp.where(caused, rows.time - rows.time[parent], 0)),
        "ages": jnp.where(real, borders - rows.time, 0),
    }


def exposure(process: LinearProcess, latent: Latent) -> Float[Array, "#target source"]:
    """Sum over the source events their kernel's mass inside the window."""
    kind = latent["rows"][0]
    targets = max(len(value) for value in process.kernel_values)
    inside = process.mass(jnp.arange(targets), kind[:, None], *latent["ages"][..., None])
    return segment_sum(inside, kind, len(process.baseline)).T
