"""The joint sampler of the missing events and the parameters, for any kernel.

Given all events and their parents, the immigrants of each type and the children of each event are
independent Poisson processes. Without gaps this is the Gibbs sampler for kernels other than the
exponential.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_ppl.models.gibbs_blocks import (
    Block,
    ConjugateBlock,
    Latent,
    LatentBlock,
    ScalingBlock,
    Scheme,
)
from hawkes_ppl.models.hawkes.gibbs import by_shared
from hawkes_ppl.models.hawkes.kernels import Kernel
from hawkes_ppl.models.hawkes.missing.buffer import Buffer
from hawkes_ppl.models.hawkes.missing.family import ancestors, draw_family
from hawkes_ppl.models.hawkes.missing.regrow import regrow
from hawkes_ppl.models.hawkes.missing.scene import Law, Scene
from hawkes_ppl.models.parameters import Params


class Data(NamedTuple):
    """The scene, and the buffer that a chain starts with."""

    scene: Scene
    buffer: Buffer


def _draw_missing(
    kernel: Kernel, key: PRNGKeyArray, params: Params, latent: Latent, data: Data
) -> Latent:
    drawn = regrow(key, Law.of(kernel, params), data.scene, latent["missing"], prune=True)
    return {"missing": drawn, "count": drawn.count}


def _draw_parents(
    kernel: Kernel, key: PRNGKeyArray, params: Params, latent: Latent, data: Data
) -> Latent:
    scene, size = data.scene, data.scene.num_types
    family = draw_family(key, Law.of(kernel, params), scene, latent["missing"])
    kind, parent = family.group % size, jnp.maximum(family.parent, 0)
    caused, real = family.scored & (family.parent >= 0), family.group < scene.none
    cell, zero = kind * size + kind[parent], jnp.zeros((), family.time.dtype)
    sequence = jnp.minimum(family.group // size, len(scene.end) - 1)
    borders = jnp.stack([scene.start[sequence], scene.end[sequence]])
    return {
        "missing": ancestors(family, latent["missing"]),
        "overflow": family.overflow,
        "immigrants": jax.ops.segment_sum(zero + (family.scored & ~caused), kind, size),
        "children": jax.ops.segment_sum(zero + caused, cell, size**2).reshape(size, size),
        "rows": (kind, cell, caused, jnp.where(caused, family.time - family.time[parent], 0)),
        "ages": jnp.where(real, borders - family.time, 0),
    }


def _baseline_statistics(params: Params, latent: Latent, data: Data) -> tuple[Array, Array]:
    """Gamma(a + immigrants, b + duration)."""
    return latent["immigrants"], jnp.sum(data.scene.end - data.scene.start)


def _exposure(law: Law, latent: Latent) -> Float[Array, "#target source"]:
    """The share of each source event's kernel that lies inside the window."""
    kind, lanes = latent["rows"][0], max(len(value) for value in law.shape.values())
    inside = law.mass(jnp.arange(lanes), kind[:, None], *latent["ages"][..., None])
    return jax.ops.segment_sum(inside, kind, len(law.baseline)).T


def _branching_statistics(
    kernel: Kernel, params: Params, latent: Latent, data: Data
) -> tuple[Array, Array]:
    """Gamma(a + children, b + exposure)."""
    return latent["children"], _exposure(Law.of(kernel, params), latent)


def _shape_log_likelihood(kernel: Kernel, params: Params, latent: Latent, data: Data) -> Array:
    law, (_, cell, caused, lag) = Law.of(kernel, params), latent["rows"]
    logs = kernel.log_density(law.at(*jnp.divmod(cell, len(law.baseline))), lag)
    lags = jax.ops.segment_sum(jnp.where(caused, logs, 0), cell, law.branching.size)
    terms = lags.reshape(law.branching.shape) - law.branching * _exposure(law, latent)
    return by_shared(terms, params[kernel.names[0]])


@cache
def _blocks(kernel: Kernel) -> tuple[Block, ...]:
    def information(params: Params, latent: Latent, data: Any) -> Array:
        return by_shared(latent["children"], params[kernel.names[0]])

    return (
        LatentBlock("missing_events", partial(_draw_missing, kernel), reports=("count",)),
        LatentBlock("parents", partial(_draw_parents, kernel), reports=("overflow",)),
        ConjugateBlock("baseline", _baseline_statistics),
        ConjugateBlock("branching", partial(_branching_statistics, kernel), penalised=True),
        *(
            ScalingBlock(n, partial(_shape_log_likelihood, kernel), information)
            for n in kernel.names
        ),
    )


def _init(params: Params, data: Data) -> Latent:
    return {"missing": data.buffer}


def scheme(kernel: Kernel, scene: Scene, buffer: Buffer) -> Scheme:
    """The sweep. Only the ancestors of observed events last from one to the next."""
    return Scheme(_blocks(kernel)[0 if scene.first_gap[-1] else 1 :], Data(scene, buffer), _init)
