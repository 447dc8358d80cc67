"""The default priors, limits and starting points, which follow the data's own time scales."""

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from hawkes_ppl.events import Sequences


def mean_rates(sequences: Sequences) -> Float[np.ndarray, " type"]:
    """Return each type's mean rate, as if every type had occurred at least once.

    A type with gaps is shrunk toward the mean rate of all types, with the weight of one event.
    Unobserved types may be common causes, so together they get at least half the total rate.
    """
    counts = sequences.counts
    duration = sequences.duration or 1.0
    if not sequences.has_gaps:
        return np.maximum(counts, 1) / duration
    usual = max(counts.sum(), 1) / max(sequences.exposures.sum(), duration / 1000)
    rates = (counts + 1) / (np.maximum(sequences.exposures, 0) + 1 / usual)
    unseen = sequences.unseen
    return np.maximum(rates, unseen * rates[~unseen].sum() / (2 * max(unseen.sum(), 1)))


def decay_limits(sequences: Sequences) -> tuple[float, float]:
    """Bound the decay: slower kernels are flat over the window, and faster ones reach no event."""
    return sequences.scales.slowest / 100, sequences.scales.fastest * 100


def decay_prior(sequences: Sequences) -> dist.LogNormal:
    """Return a log-normal prior on the decay that spans the data's time scales.

    Twenty mean inter-event times of one type, and a short inter-event time, lie 1.5 standard
    deviations to either side.
    """
    scales = sequences.scales
    rate = scales.mean
    # Where several events share an interval, its length takes the place of the inter-event time.
    if sequences._is_rounded:
        rate = 1 / max(1 / rate, sequences._interval_lengths.mean())
    slow = np.log(rate / (20 * len(sequences.labels)))
    fast = np.log(max(scales.fast, 20 * rate))
    return dist.LogNormal((slow + fast) / 2, (fast - slow) / 3)


def baseline_prior(sequences: Sequences) -> dist.Gamma:
    """Return an exponential distribution whose mean is each type's mean rate."""
    return dist.Gamma(1.0, 1 / mean_rates(sequences))


def branching_prior(sequences: Sequences) -> dist.Gamma:
    """Return exponential priors whose means are 1 on the diagonal, and add up to 1 beside it.

    No data constrain the excitation of a type that is never observed, so its mean is small.
    """
    size = len(sequences.labels)
    unseen = sequences.unseen
    rate = np.where(np.eye(size), 1.0, size - 1.0)
    return dist.Gamma(1.0, np.where(unseen[:, None], 10.0 * size, rate))


def slab_prior(sequences: Sequences) -> dist.Gamma:
    """Return the prior of a link that is present, under the spike-and-slab prior.

    In a stationary process a target's links add up to about 1 at most. The mean is the geometric
    mean of 1, as if there were one link, and 1/types, as if all were present. Links into a type
    that is never observed are weak, as in `branching_prior`.
    """
    size = len(sequences.labels)
    unseen = sequences.unseen
    if not unseen.any():
        return dist.Gamma(2.0, 2 * size**0.5)
    return dist.Gamma(2.0, np.where(unseen[:, None], 10.0 * size, np.full(size, 2 * size**0.5)))


def with_hidden_types(sequences: Sequences, spike_and_slab: bool) -> dist.Gamma:
    """Return the prior of the branching where some types are never observed.

    Stationarity does not limit a common cause's links, so their mean is 1. A dense prior has the
    shape ½ on the others: with 1, many weak direct links would outweigh a hidden type by their
    volume alone.
    """
    usual = slab_prior(sequences) if spike_and_slab else branching_prior(sequences)
    outward = np.outer(~sequences.unseen, sequences.unseen)
    shape = np.full(outward.shape, 2.0) if spike_and_slab else np.where(outward, 1.0, 0.5)
    return dist.Gamma(shape, shape / np.where(outward, 1.0, np.asarray(usual.mean)))


def initial_branching(sequences: Sequences) -> Float[np.ndarray, "target source"]:
    """Return a branching matrix under which all events together cause half of each type's."""
    rates = mean_rates(sequences)
    return np.outer(rates / (2 * rates.sum()), sequences.counts > 0)


def decay_grid(slow: float, fast: float, ratio: float) -> Float[np.ndarray, " grid"]:
    """Return a geometric grid of decays from slow to fast, at most `ratio` apart."""
    fast = max(fast, slow * ratio)
    # The allowance keeps a change of unit, with its rounding, from adding a point.
    return np.geomspace(slow, fast, 1 + int(np.ceil(np.log(fast / slow) / np.log(ratio) - 1e-6)))
