"""The joint sampler of the missing events and the parameters, for any kernel.

Given all events and their parents, the immigrants of each type and the children of each event are
independent Poisson processes. Without gaps this is the Gibbs sampler for kernels other than the
exponential.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from hawkes_ppl.models.gibbs_blocks import (
    Block,
    ConjugateBlock,
    Latent,
    LatentBlock,
    ScalingBlock,
    Scheme,
)
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.complete_data.observed import ObservedData
from hawkes_ppl.models.linear.observation.complete_data.sufficient import exposure, statistics
from hawkes_ppl.models.linear.observation.moves.clusters import resample_clusters
from hawkes_ppl.models.linear.observation.moves.parents import ancestors, draw_structure
from hawkes_ppl.models.linear.process import LinearProcess, by_shared
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.segments import segment_sum


class Data(NamedTuple):
    """The observed data, and the buffer that a chain starts with."""

    observed: ObservedData
    buffer: Buffer

    @property
    def cells(self) -> tuple[Any, Any]:
        """The duration and the covariates of each cell, for the baseline's blocks."""
        return self.observed.cells


def _draw_missing(
    kernel: Kernel, key: PRNGKeyArray, params: Params, latent: Latent, data: Data
) -> Latent:
    process = LinearProcess.of(kernel, params, data.cells[1])
    drawn = resample_clusters(key, process, data.observed, latent["missing"], prune=True)
    return {"missing": drawn, "count": drawn.count}


def _draw_parents(
    kernel: Kernel, key: PRNGKeyArray, params: Params, latent: Latent, data: Data
) -> Latent:
    process = LinearProcess.of(kernel, params, data.cells[1])
    structure = draw_structure(key, process, data.observed, latent["missing"])
    kept = {"missing": ancestors(structure, latent["missing"]), "overflow": structure.overflow}
    return kept | statistics(process, data.observed, structure)


def _branching_statistics(
    kernel: Kernel, params: Params, latent: Latent, data: Data
) -> tuple[Array, Array]:
    """Return the statistics of the conditional Gamma(a + children, b + exposure)."""
    return latent["children"], exposure(LinearProcess.of(kernel, params, data.cells[1]), latent)


def _kernel_log_likelihood(kernel: Kernel, params: Params, latent: Latent, data: Data) -> Array:
    process = LinearProcess.of(kernel, params, data.cells[1])
    _, cell, caused, lag = latent["rows"]
    logs = kernel.log_density(process.kernel_at(*jnp.divmod(cell, len(process.baseline))), lag)
    lags = segment_sum(jnp.where(caused, logs, 0), cell, process.branching.size)
    terms = lags.reshape(process.branching.shape) - process.branching * exposure(process, latent)
    return by_shared(terms, params[kernel.names[0]])


@cache
def blocks(kernel: Kernel) -> tuple[Block, ...]:
    """Return the blocks for the missing events, the parents, the branching and the kernel."""

    def information(params: Params, latent: Latent, data: Any) -> Array:
        return by_shared(latent["children"], params[kernel.names[0]])

    log_likelihood = partial(_kernel_log_likelihood, kernel)
    return (
        LatentBlock("missing_events", partial(_draw_missing, kernel), reports=("count",)),
        LatentBlock("parents", partial(_draw_parents, kernel), reports=("overflow",)),
        ConjugateBlock("branching", partial(_branching_statistics, kernel), penalised=True),
        *(ScalingBlock(name, log_likelihood, information) for name in kernel.names),
    )


def _init(params: Params, data: Data) -> Latent:
    return {"missing": data.buffer}


def scheme(kernel: Kernel, baseline_blocks: tuple[Block, ...], data: Data) -> Scheme:
    """Return the sweep. Only the ancestors of observed events persist between sweeps."""
    missing, parents, *links = blocks(kernel)
    first = (missing,) if data.observed.first_gap[-1] else ()
    return Scheme((*first, parents, *baseline_blocks, *links), data, _init)
