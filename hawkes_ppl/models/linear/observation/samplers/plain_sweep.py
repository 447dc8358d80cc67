"""The joint sampler of the missing events and the parameters, for any kernel.

Given all events and their parents, the immigrants of each type and the children of each event are
independent Poisson processes. Without gaps this is the Gibbs sampler for kernels other than the
exponential.
"""

from functools import cache, partial
from typing import NamedTuple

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
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.complete_data.observed import BaselineCells, ObservedData
from hawkes_ppl.models.linear.observation.complete_data.sufficient import exposure, statistics
from hawkes_ppl.models.linear.observation.moves.clusters import resample_clusters
from hawkes_ppl.models.linear.observation.moves.parents import ancestors, draw_structure
from hawkes_ppl.models.linear.process import LinearProcess, by_shared
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.segments import segment_sum


class PlainSweepData(NamedTuple):
    """The observed data, and the buffer that a chain starts with. No time moves in this sweep."""

    observed: ObservedData
    buffer: Buffer

    @property
    def cells(self) -> BaselineCells:
        """The duration and the covariates of each cell, for the baseline's blocks."""
        return self.observed.cells


class Blocks(NamedTuple):
    """The sweep's blocks, apart from the baseline's."""

    missing_events: LatentBlock
    parents: LatentBlock
    branching: ConjugateBlock
    kernel: tuple[ScalingBlock, ...]


def _draw_missing(
    kernel: Kernel, key: PRNGKeyArray, params: Params, latent: Latent, data: PlainSweepData
) -> Latent:
    """Draw the clusters of which nothing is seen, given the observed events and their ancestors."""
    process = LinearProcess.of(kernel, params, data.cells.covariates)
    missing = resample_clusters(key, process, data.observed, latent["missing"], prune=True)
    return {"missing": missing, "count": missing.count}


def _draw_parents(
    kernel: Kernel, key: PRNGKeyArray, params: Params, latent: Latent, data: PlainSweepData
) -> Latent:
    """Draw all parents. Return their statistics, and the missing ancestors of observed events."""
    process = LinearProcess.of(kernel, params, data.cells.covariates)
    structure = draw_structure(key, process, data.observed, latent["missing"])
    missing = ancestors(structure, structure.is_missing, latent["missing"], structure.overflow)
    kept = {"missing": missing, "overflow": structure.overflow}
    return kept | statistics(process, data.observed, structure)


def _branching_statistics(
    kernel: Kernel, params: Params, latent: Latent, data: PlainSweepData
) -> tuple[Float[Array, "target source"], Float[Array, "#target source"]]:
    """Return the statistics of the conditional Gamma(a + children, b + exposure)."""
    process = LinearProcess.of(kernel, params, data.cells.covariates)
    return latent["children"], exposure(process, latent)


def _kernel_log_likelihood(
    kernel: Kernel, params: Params, latent: Latent, data: PlainSweepData
) -> Float[Array, "*shared"]:
    """Return Σ_children log kernel(lag) − branching·exposure, for each kernel that links share."""
    process = LinearProcess.of(kernel, params, data.cells.covariates)
    rows = latent["rows"]
    target, source = jnp.divmod(rows.link, len(process.baseline))
    log_density = kernel.log_density(process.kernel_at(target, source), rows.lag)
    by_row = jnp.where(rows.has_parent, log_density, 0)
    of_lags = segment_sum(by_row, rows.link, process.branching.size)
    by_link = of_lags.reshape(process.branching.shape) - process.branching * exposure(
        process, latent
    )
    return by_shared(by_link, params[kernel.names[0]])


@cache
def blocks(kernel: Kernel) -> Blocks:
    """Return the blocks for the missing events, the parents, the branching and the kernel."""

    def information(params: Params, latent: Latent, data: PlainSweepData) -> Array:
        return by_shared(latent["children"], params[kernel.names[0]])

    log_likelihood = partial(_kernel_log_likelihood, kernel)
    return Blocks(
        LatentBlock("missing_events", partial(_draw_missing, kernel), reports=("count",)),
        LatentBlock("parents", partial(_draw_parents, kernel), reports=("overflow",)),
        ConjugateBlock("branching", partial(_branching_statistics, kernel), penalised=True),
        tuple(ScalingBlock(name, log_likelihood, information) for name in kernel.names),
    )


def _init(params: Params, data: PlainSweepData) -> Latent:
    return {"missing": data.buffer}


def scheme(kernel: Kernel, baseline_blocks: tuple[Block, ...], data: PlainSweepData) -> Scheme:
    """Return the sweep. Only the ancestors of observed events persist between sweeps."""
    plain = blocks(kernel)
    in_order = (plain.parents, *baseline_blocks, plain.branching, *plain.kernel)
    if data.observed.num_gaps:
        in_order = (plain.missing_events, *in_order)
    return Scheme(in_order, data, _init)
