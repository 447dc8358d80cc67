"""Restart points from which an optimiser may find a higher local maximum.

Given the decays the log-likelihood is concave, so local maxima differ only in their decays.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.events.sequences import Scales
from hawkes_ppl.models.capabilities.structure import Data
from hawkes_ppl.models.linear.default_priors import decay_grid
from hawkes_ppl.models.linear.parts import Parts
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.parameter_space import ParameterSpace
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import chunks, decayed_sums
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.event_index import EventIndex, Targets
from hawkes_ppl.numerics.sharding import field_of, sum_over_shards

SIGNIFICANT = 4.5  # standard deviations, for the largest of many score statistics
_LEAST_PAIRS = 10
_SWAPS = 3  # tried for each target in a round


def _of_targets(
    trial: Float[Array, ""], process: LinearProcess, index: EventIndex
) -> tuple[Float[Array, "target source"], ...]:
    """Return the derivatives of the log-likelihood in a further link that has a trial decay.

    They are its gradient, and minus the Hessian's entries for the link, for the link with the
    baseline, and for the baseline.
    """
    trial = trial.reshape(1, 1)
    (decay,) = process.kernel_values
    table = decayed_sums.tabulate(index.sources, decay, 0)
    trial_table = decayed_sums.tabulate(index.sources, trial, 0)

    def summarise(chunk: Targets) -> tuple[Array, ...]:
        jump = decayed_sums.by_block(process.branching * decay, chunk)
        (sums,) = decayed_sums.at_targets(table, decay, chunk)
        intensity = decayed_sums.by_slot(process.baseline, chunk)
        intensity += decayed_sums.contract("bi,bis->bs", jump, sums)
        inverse = jnp.where(chunk.event >= 0, 1 / intensity, 0)[:, None]
        (trial_sums,) = decayed_sums.at_targets(trial_table, trial, chunk)
        ratio = trial * trial_sums * inverse
        return tuple(terms.sum(axis=2) for terms in (ratio, ratio**2, ratio * inverse, inverse**2))

    gradient, *hessian = chunks.sum_by_target(summarise, index)
    (across,) = decayed_sums.across_windows(trial_table, trial, index)
    exposure = index.counts + across
    return gradient - chunks.if_owned(exposure, index), *hessian


@persistent_jit
def _scores(
    process: LinearProcess, index: EventIndex, trial: Float[Array, ""]
) -> tuple[Array, ...]:
    def of_part(process: LinearProcess, trial: Array, part: EventIndex) -> tuple[Array, ...]:
        return chunks.target_by_target(
            partial(_of_targets, trial), process, part, process.num_tables
        )

    return sum_over_shards(of_part, process, trial, data=index)


def propose_restarts(
    process: LinearProcess,
    index: EventIndex,
    scales: Scales,
    movable: np.ndarray,
    penalty: float,
    least_gain: float,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return branching matrices and decays in which links have moved, for `least_gain` or more.

    By concavity, a link can gain from another decay only if adding it with that decay has a
    gradient above the L1 `penalty`. One pass for each trial decay gives that for all links.
    """
    grid = decay_grid(scales.slowest / 100, scales.fastest, 3.0)
    if movable.size == 1 and process.branching > 0:  # the starts have covered the rest
        grid = grid[(grid < 10 * scales.slowest) | (grid > scales.fast)][::2]
    by_trial = [_scores(process, index, trial) for trial in grid]
    gradient, information, mixed, of_baseline = (
        np.stack(column, axis=-1) for column in zip(*by_trial, strict=True)
    )
    gradient = gradient - penalty
    step = np.divide(gradient, information, out=np.zeros_like(gradient), where=gradient > 0)
    gain = step * gradient / 2 * movable[..., None]
    # A slow link mostly takes the baseline's place, so it gains far more once that moves too.
    net = information - mixed * np.divide(
        mixed, of_baseline, out=np.zeros_like(mixed), where=of_baseline > 0
    )
    gain *= gain * information > least_gain * net
    around = np.pad(gain, [(0, 0), (0, 0), (1, 1)])
    gain *= (gain >= around[..., :-2]) & (gain >= around[..., 2:]) & (gain > 1e-4)

    def move(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        target, source, trial = np.nonzero(chosen)
        branching = np.array(process.branching)
        decay = np.array(process.kernel_values[0])
        branching[target, source] = np.maximum(branching[target, source], step[chosen])
        decay[target, source] = grid[trial]
        return branching, decay

    # Links at 0 lose nothing by moving, so they all move at once; the others one at a time.
    unused = (np.asarray(process.branching) == 0)[..., None]
    choices = [unused & (gain > 0) & (gain == gain.max(axis=2, keepdims=True))]
    gain = gain * ~unused
    for _ in range(_SWAPS):
        choices.append((gain > 0) & (gain == gain.max(axis=(1, 2), keepdims=True)))
        gain = gain * ~choices[-1]
    return [move(chosen) for chosen in choices if chosen.any()]


def missing_time_scale(
    process: LinearProcess, index: EventIndex, scales: Scales
) -> tuple[float, float]:
    """Return the largest score statistic for a further exponential on any link, and its decay.

    The statistic is in standard deviations. It is negative where the fitted kernel is too high at
    short lags, as it is before a delayed peak.
    """
    grid = decay_grid(10 * scales.slowest, 10 * scales.fast, 3.0)
    gradient, information = np.stack([_scores(process, index, trial)[:2] for trial in grid], axis=1)
    scores = gradient / np.sqrt(information + 1)
    # Only a link that exists can be too high, and only lags well below its own tell of a delay.
    faster = (grid[:, None, None] > 3 * process.kernel_values[0]) & (process.branching > 0.01)
    # Where hardly a pair is expected, the observed information says nothing of the variance.
    just_after = process.branching * process.kernel_values[0] + scales.mean / len(process.branching)
    faster &= np.asarray(index.counts) * just_after > _LEAST_PAIRS * grid[:, None, None]
    if np.min(scores * faster) < -SIGNIFICANT:
        scores = np.minimum(scores * faster, 0)
    else:
        scores = np.maximum(scores, 0)
    largest = np.unravel_index(np.abs(scores).argmax(), scores.shape)
    return float(scores[largest]), float(grid[largest[0]])


def restarts_of(
    parts: Parts,
    space: ParameterSpace,
    sequences: Sequences,
    params: Params,
    data: Data,
    penalty: float,
    least_gain: float,
) -> list[Params]:
    """Return the capability `restarts`: those proposals as parameters, or else the kernel's own."""
    decay_name = parts.kernel.names[0]
    if not (parts.evaluator.is_markov and parts.marks.restarts):
        return [params | moved for moved in parts.kernel._restarts(params)]
    process = parts.process(params, parts.baseline._covariates(), None, np)
    movable = parts.marks.as_matrix(space.free(decay_name))
    if movable.shape != process.branching.shape or not movable.any():
        return []
    index = field_of(data, "events")
    proposals = propose_restarts(process, index, sequences.scales, movable, penalty, least_gain)
    restarts = []
    for branching, decay in proposals:
        moved = {
            "branching": parts.marks.from_matrix(branching, params["branching"]),
            decay_name: parts.marks.from_matrix(decay, params[decay_name]),
        }
        restarts.append(params | moved)
    return restarts
