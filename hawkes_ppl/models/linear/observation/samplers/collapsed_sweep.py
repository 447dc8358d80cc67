"""The sweep for gaps and hidden types, with sparse links or rounded times if the model has them.

In the plain sweep a missing event moves only by giving its children away, which it hardly ever
does. Here it moves by itself too, and `HiddenLinks` moves the parameters of hidden types. The
latent variable "forest" is the `BranchingStructure`.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.gibbs_blocks import (
    Block,
    JointBlock,
    Latent,
    LatentBlock,
    Scheme,
    SpikeAndSlabBlock,
)
from hawkes_ppl.models.linear.observation.complete_data.sufficient import statistics
from hawkes_ppl.models.linear.observation.model_parts import ModelParts
from hawkes_ppl.models.linear.observation.moves.event_times import shift_missing_and_rounded
from hawkes_ppl.models.linear.observation.moves.hidden_links import HiddenLinks
from hawkes_ppl.models.linear.observation.moves.latent_times import LatentTimes
from hawkes_ppl.models.linear.observation.moves.link_switches import LinkSwitches
from hawkes_ppl.models.linear.observation.moves.sweep_data import SweepData
from hawkes_ppl.models.linear.observation.samplers import completion, plain_sweep
from hawkes_ppl.models.links import DENSITY
from hawkes_ppl.models.parameters import Params

_RATES = ("baseline", "branching")
SWEEPS = 4  # for each draw, with hidden types


def _draw_missing(
    steps: LatentTimes, key: PRNGKeyArray, params: Params, latent: Latent, data: SweepData
) -> Latent:
    missing = steps.with_clusters(key, params, latent["time"], latent["missing"], data.censored)
    return {"missing": missing, "count": missing.count}


def _draw_parents(
    steps: LatentTimes, key: PRNGKeyArray, params: Params, latent: Latent, data: SweepData
) -> Latent:
    structure = steps.with_parents(key, params, latent["time"], latent["missing"], data.censored)
    return {"forest": structure}


def _move_times(
    steps: LatentTimes, key: PRNGKeyArray, params: Params, latent: Latent, data: SweepData
) -> Latent:
    structure = latent["forest"]
    time = shift_missing_and_rounded(key, steps, params, structure, data.censored)
    missing = replace(structure.missing, time=time[len(data.time) :])
    return {"forest": structure._replace(time=time, missing=missing)}


def _summarise(
    steps: LatentTimes, key: PRNGKeyArray, params: Params, latent: Latent, data: SweepData
) -> Latent:
    """Return the statistics for the parameters' blocks, and what the next sweep starts from."""
    structure = latent["forest"]
    kept, overflow = steps.to_state(structure, data.censored)
    sufficient = statistics(steps.process(params, data.censored), data.observed, structure)
    return sufficient | {"missing": kept.missing, "time": kept.time, "overflow": overflow}


# The blocks are static, so the same objects must come back for a compilation to be used again.
@cache
def _latent_blocks(steps: LatentTimes, sparse: bool) -> tuple[Block, ...]:
    """Return the blocks that come before the baseline's."""
    blocks: list[Block] = [
        LatentBlock("missing_events", partial(_draw_missing, steps), reports=("count",)),
        LatentBlock("parents", partial(_draw_parents, steps)),
        LatentBlock("event_times", partial(_move_times, steps)),
    ]
    if sparse:
        blocks.append(JointBlock("link_switches", _RATES, LinkSwitches(steps)))
    blocks.append(LatentBlock("", partial(_summarise, steps), reports=("overflow",)))
    return tuple(blocks)


@cache
def _link_blocks(steps: LatentTimes, num_hidden: int, sparse: bool) -> tuple[Block, ...]:
    """Return the blocks that come after the baseline's."""
    plain = plain_sweep.blocks(steps.kernel)
    branching = plain.branching
    if sparse:
        branching = SpikeAndSlabBlock(**vars(branching), density=DENSITY)
    blocks: list[Block] = [branching, *plain.kernel]
    if num_hidden:
        blocks.append(JointBlock("hidden_links", _RATES, HiddenLinks(steps, num_hidden)))
    return tuple(blocks)


def _init(params: Params, data: SweepData) -> Latent:
    return {"missing": data.buffer, "time": data.time}


def scheme(
    parts: ModelParts,
    sequences: Sequences,
    free_links: Bool[np.ndarray, "target source"],
    start: Params | None,
    plain: bool,
    with_spike: bool,
) -> Scheme:
    """Return the sweep. The `plain` one has only the blocks that the model cannot do without.

    `with_spike` lets links come and go even if their density is no parameter of the model.
    """
    censored = completion.prepare(parts, parts.observation.widen(sequences))
    time = censored.uniform_times(np.random.default_rng(0))
    buffer = parts.observation.first_buffer(sequences, censored.observed._replace(time=time), start)
    steps = LatentTimes(parts.kernel, parts.marks, parts.latency)
    sparse = with_spike or parts.links.spike_and_slab
    blocks = (
        *_latent_blocks(steps, sparse),
        *parts.baseline._gibbs_blocks(),
        *_link_blocks(steps, 0 if plain else parts.observation.hidden, sparse),
        *parts.links.blocks,
    )
    return Scheme(blocks, SweepData(censored, buffer, time, free_links), _init)
