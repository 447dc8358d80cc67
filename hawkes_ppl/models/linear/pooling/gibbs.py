"""The factors and spreads of pooled sequences, as further blocks of the collapsed sampler.

The sampler moves the shared parameters given the factors, which it sees as data: they scale the
baseline at each event, and weight each event as a source. Each event is then attributed to the
baseline or to a source type. Given those counts, the factors are Poisson rates with a log-normal
prior. The spread moves both with the factors fixed (centred) and with their standard scores fixed
(non-centred), so it mixes whether the sequences say much or little (Yu and Meng, 2011).
"""

import functools
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_ppl.models.gibbs_blocks import Block, Latent, LatentBlock, MoveBlock, ScalingBlock
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.likelihood.by_sequence import SequenceIndex, expected_counts
from hawkes_ppl.models.linear.part import LinearData
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.event_index import Sources
from hawkes_ppl.numerics.fast_math import uniform_stream
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.segments import add_at, segment_sum


class Data(NamedTuple):
    """The arrays of the pooled blocks."""

    sources: Sources
    sequences: SequenceIndex
    covariates: Any
    durations: Float[Any, " cell"]
    free: Params  # of the factors
    counts: Float[Any, "sequence source"]  # of the events that begin to excite in the windows
    weighted: Any  # for each source event's weight, 1 + its place in [sequence, source]; or None


def factors(params: Params, targets: Any, sources: Any, data: LinearData) -> tuple[Any, ...]:
    """Return the baseline's factor at each event, each target's durations, and weighted sources."""
    pooled = data.pooling
    spans = data.pooling.sequences.spans
    factor = params["baseline_factor"]
    at_events = take(factor, targets.sequence, targets.target[:, None]) * targets.real
    lengths = factor[spans.sequence] * spans.length[:, None]
    if spans.cell is None:
        durations = lengths.sum(axis=0, keepdims=True)
    else:
        durations = segment_sum(lengths, spans.cell, len(pooled.durations))
    if pooled.weighted is not None:
        by_target = jnp.moveaxis(params["branching_factor"], 1, 0)
        weights = jnp.pad(by_target.reshape(len(by_target), -1), [(0, 0), (1, 0)])
        counts = jnp.sum(by_target * pooled.counts, axis=1).T
        sources = sources._replace(
            weight=take(weights, slice(None), pooled.weighted), counts=counts
        )
    return at_events, durations.T, sources


def _attribute(
    kernel: Kernel, key: PRNGKeyArray, params: Params, latent: Latent, data: Any
) -> Latent:
    """Count each sequence's immigrants and children. Their expected numbers lack the factors."""
    pooled = data.pooling
    targets = latent["targets"]
    target = targets.target[:, None]
    intensity = latent["intensity"]
    excess = uniform_stream(key, 0, intensity.shape) * intensity - latent["baseline"]
    process = LinearProcess.of(kernel, params, pooled.covariates)
    immigrants, children = expected_counts(process, pooled.sources, pooled.sequences)
    is_immigrant = targets.real & (excess < 0)
    counts = add_at(jnp.zeros_like(immigrants), (targets.sequence, target), is_immigrant)
    if "branching_factor" not in params:
        return {"baseline_counts": (counts, immigrants)}
    running = jnp.cumsum(latent["excitation"], axis=0)
    last_slot = jnp.sum(running < running[-1], axis=0)
    slot = jnp.minimum(jnp.sum(running <= excess, axis=0), last_slot)
    source = jnp.maximum(take(latent["sources"], target, slot), 0)
    is_child = targets.real & ~is_immigrant
    by_link = add_at(jnp.zeros_like(children), (targets.sequence, target, source), is_child)
    return {"baseline_counts": (counts, immigrants), "branching_counts": (by_link, children)}


def log_prior_ratio(name: str, params: Params, data: LinearData) -> Float[Array, "sequence ..."]:
    """Return the factors' log prior density, less the standard log-normal one that engines add."""
    logs = jnp.log(params[f"{name}_factor"])
    ratio = norm.logpdf(logs, 0, params[f"{name}_spread"]) - norm.logpdf(logs)
    return jnp.where(data.pooling.free[f"{name}_factor"], ratio, 0)


def _blocks_of(name: str) -> tuple[Block, ...]:
    """Return the four blocks of a shared parameter θ, its factors f and their spread σ.

    The factors have the conditional Π f^count·exp(−expected·f)·LogNormal(f; 0, σ). With a shift s:

    - each factor is scaled by itself;
    - (σ, f) becomes (σ·eˢ, f^(eˢ)), whose Jacobian in the logarithms is eˢ for each free factor;
    - σ is scaled alone, under Π LogNormal(f; 0, σ);
    - (θ, f) becomes (θ·eˢ, f/eˢ), which changes only the priors.
    """
    factor = f"{name}_factor"
    spread = f"{name}_spread"
    links = (0,) if name == "baseline" else (0, 1)  # the axes of the shared parameter's entries

    def total(values: Array) -> Array:
        return values.sum(axis=0 if name == "baseline" else None)  # into the spread's shape

    def of_factors(params: Params, latent: Latent, data: LinearData) -> Array:
        count, expected = latent[f"{name}_counts"]
        poisson = count * jnp.log(params[factor]) - expected * params[factor]
        return poisson + log_prior_ratio(name, params, data)

    def factor_information(params: Params, latent: Latent, data: LinearData) -> Array:
        count, _ = latent[f"{name}_counts"]
        return count + params[spread] ** -2

    def centred(params: Params, latent: Latent, data: LinearData) -> Array:
        return total(log_prior_ratio(name, params, data))

    def num_free(params: Params, latent: Latent, data: LinearData) -> Array:
        return total(data.pooling.free[factor].astype(params[factor].dtype))

    def noncentred(params: Params, latent: Latent, data: LinearData) -> Array:
        jacobian = num_free(params, latent, data) * jnp.log(params[spread])
        return total(of_factors(params, latent, data)) + jacobian

    def rescale(params: Params, shift: Array, data: LinearData) -> Params:
        free = data.pooling.free[factor]
        values = params[factor]
        moved = jnp.where(free, values ** jnp.exp(shift), values)
        return {spread: params[spread] * jnp.exp(shift), factor: moved}

    def exchange(params: Params, shift: Array, data: LinearData) -> Params:
        """Multiply the shared parameter and divide its factors, which keeps the likelihood."""
        shared = (params[name].T * jnp.exp(shift).T).T
        return {name: shared, factor: params[factor] / jnp.exp(shift)}

    def all_free(masks: Params) -> Any:
        shared = masks[name].reshape(*masks[factor].shape[1:], -1)
        return shared.all(axis=-1) & masks[factor].all(axis=0)

    def noncentred_information(params: Params, latent: Latent, data: LinearData) -> Array:
        return num_free(params, latent, data) / 4

    def exchanged(params: Params, latent: Latent, data: LinearData) -> Array:
        of_factors = log_prior_ratio(name, params, data).sum(axis=0)
        if name == "branching" and "log_slab_ratio" in latent:
            return of_factors + latent["log_slab_ratio"](params[name])
        return of_factors

    def exchange_information(params: Params, latent: Latent, data: LinearData) -> Array:
        return jnp.sum(0 * params[factor] + params[spread] ** -2, axis=0)

    spread_axes = (0,) if name == "baseline" else ()
    return (
        ScalingBlock(factor, of_factors, factor_information),
        MoveBlock(
            f"{spread}_noncentred",
            rescale,
            ((spread, spread_axes), (factor, tuple(k + 1 for k in spread_axes))),
            lambda masks: masks[spread],
            noncentred,
            noncentred_information,
        ),
        ScalingBlock(spread, centred, num_free),
        MoveBlock(
            f"{name}_shared",
            exchange,
            ((name, links), (factor, tuple(k + 1 for k in links))),
            all_free,
            exchanged,
            exchange_information,
        ),
    )


@functools.cache
def blocks(kernel: Kernel, names: tuple[str, ...]) -> tuple[Block, ...]:
    """Return the blocks for the shared parameters that have factors."""
    attribution = LatentBlock("attribution", partial(_attribute, kernel))
    return attribution, *(block for name in names for block in _blocks_of(name))
