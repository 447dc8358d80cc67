"""The sweep for gaps and hidden types, with sparse links or rounded times if the model has them.

In the plain sweep a missing event moves only by giving its children away, which it hardly ever
does. Here it moves by itself too, and `links` moves the parameters of hidden types.
"""

from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.gibbs_blocks import (
    Block,
    JointBlock,
    Latent,
    LatentBlock,
    Scheme,
    SpikeAndSlabBlock,
)
from hawkes_ppl.models.linear.observation.complete_data import structure as rounded
from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.complete_data.observed import ObservedData
from hawkes_ppl.models.linear.observation.model_parts import ModelParts
from hawkes_ppl.models.linear.observation.moves import event_times as moves
from hawkes_ppl.models.linear.observation.moves import hidden_links as links
from hawkes_ppl.models.linear.observation.moves import link_switches as switches
from hawkes_ppl.models.linear.observation.moves.clusters import resample_clusters
from hawkes_ppl.models.linear.observation.moves.latent_times import LatentTimes
from hawkes_ppl.models.linear.observation.samplers import completion
from hawkes_ppl.models.linear.observation.samplers import plain_sweep as gibbs
from hawkes_ppl.models.links import DENSITY
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import fast_math

_RATES = ("baseline", "branching")
SWEEPS = 4  # for each draw, with hidden types


class Data(NamedTuple):
    """The observed data, and the latent variables that a chain starts with."""

    rounded: rounded.RoundedData
    buffer: Buffer
    time: Float[Any, " observed"]
    free_links: Any

    @property
    def observed(self) -> ObservedData:
        """The events, each at the start of its interval if it is rounded."""
        return self.rounded.observed

    @property
    def cells(self) -> tuple[Any, Any]:
        """The duration and the covariates of each cell, for the baseline's blocks."""
        return self.observed.cells


def _draw_missing(
    steps: LatentTimes, key: PRNGKeyArray, params: Params, latent: Latent, data: Data
) -> Latent:
    process = steps.process(params, data.rounded)
    now = data.observed._replace(time=latent["time"])
    drawn = resample_clusters(key, process, now, latent["missing"], prune=True)
    return {"missing": drawn, "count": drawn.count}


def _draw_parents(
    steps: LatentTimes, key: PRNGKeyArray, params: Params, latent: Latent, data: Data
) -> Latent:
    given = rounded.Latent(latent["time"], None, latent["missing"])
    return {"forest": steps.with_parents(key, params, given, data.rounded)}


def _move_times(
    steps: LatentTimes, key: PRNGKeyArray, params: Params, latent: Latent, data: Data
) -> Latent:
    """Propose a rounded time anywhere in its interval, and a missing one about a lag away."""
    forest = latent["forest"]
    observed = data.observed
    place, choice, level = (fast_math.uniform_stream(key, k, forest.time.shape) for k in range(3))
    size = observed.num_types
    missing = jnp.arange(len(forest.time)) >= len(data.time)
    target, share = jnp.divmod(choice * size, 1)
    kernel = steps.process(params, data.rounded).kernel_at(target.astype(int), forest.group % size)
    near = forest.time + (place - 0.5) * steps.kernel.inverse_log_survival(kernel, -3 * share)
    near = jnp.where(observed.in_gap(forest.group, near), near, forest.time)
    moved: Array = jnp.where(missing, near, forest.low + forest.length * place)
    length = jnp.where(missing & forest.scored, observed.end_of(forest.group), forest.length)
    free = forest._replace(length=length)
    time = moves.shift_to(moved, level, steps, params, free, data.rounded).time
    buffer = replace(forest.missing, time=time[len(data.time) :])
    return {"forest": forest._replace(time=time, missing=buffer)}


def _summarise(
    steps: LatentTimes, key: PRNGKeyArray, params: Params, latent: Latent, data: Data
) -> Latent:
    kept, overflow = steps.keep(latent["forest"], data.rounded)
    found = gibbs.statistics(steps.process(params, data.rounded), data.observed, latent["forest"])
    return found | {"missing": kept.missing, "time": kept.time, "overflow": overflow}


@cache
def _blocks(steps: LatentTimes, hidden: int, sparse: bool) -> tuple[tuple[Block, ...], ...]:
    """Return the blocks before the baseline's, and those after them."""
    plain: Any = gibbs.blocks(steps.kernel)
    branching, *kernel = plain[2:]
    latent: Any = (
        LatentBlock("missing_events", partial(_draw_missing, steps), reports=("count",)),
        LatentBlock("parents", partial(_draw_parents, steps)),
        LatentBlock("event_times", partial(_move_times, steps)),
        *[JointBlock("link_switches", _RATES, switches.LinkSwitches(steps))] * sparse,
        LatentBlock("", partial(_summarise, steps), reports=("overflow",)),
    )
    branching = SpikeAndSlabBlock(**vars(branching), density=DENSITY) if sparse else branching
    move = JointBlock("hidden_links", _RATES, links.HiddenLinks(steps, hidden))
    return latent, (branching, *kernel, *[move] * (hidden > 0))


def _init(params: Params, data: Data) -> Latent:
    return {"missing": data.buffer, "time": data.time}


def scheme(
    parts: ModelParts,
    sequences: Sequences,
    free_links: np.ndarray,
    start: Params | None,
    plain: bool,
) -> Scheme:
    """Return the sweep. The `plain` one has only the blocks that the model cannot do without."""
    wide = parts.observation.widen(sequences)
    hidden = 0 if plain else parts.observation.hidden
    arrays = completion.prepare(parts, wide)
    time = arrays.observed.time + arrays.length * np.random.default_rng(0).random(
        len(arrays.length)
    )
    buffer = parts.observation.first_buffer(sequences, arrays.observed._replace(time=time), start)
    steps = LatentTimes(parts.kernel, parts.marks, parts.latency)
    latent, own = _blocks(steps, hidden, parts.links.spike_and_slab)
    blocks = *latent, *parts.baseline._gibbs_blocks(), *own, *parts.links.blocks
    return Scheme(blocks, Data(arrays, buffer, time, free_links), _init)
