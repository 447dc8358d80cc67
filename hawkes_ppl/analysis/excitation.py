"""A test of the evidence for excitation, against Poisson processes.

Without excitation the kernel has no effect, so the likelihood ratio has no χ² distribution. This
test counts the pairs of events within each of several lags instead. Their first three cumulants
under a Poisson process give a p-value, which is corrected for the number of lags and links.
Large counts are tested by their dispersion instead, which needs no single events.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammainc, gammaincc

from hawkes_ppl.analysis.dispersion import dispersion_p_value, has_large_counts
from hawkes_ppl.events.rows import expand
from hawkes_ppl.models.timeline import Timeline

_LAG_RATIO = 4.0
_LEAST_LAGS_IN_DATA = 30  # of the longest lag, in all windows together
_MOST_TYPES = 12  # whose links are tested one by one
DECISIVE = 1e-12  # a p-value at which the search stops
_BELOW_ONE = 1 - 1e-12  # keeps the logarithm in Šidák's correction finite
_FLAT = 1e-9  # the relative variance below which a baseline has no shape


class _Stream(NamedTuple):
    """Some events, with the compensator of a Poisson process that was fitted to them."""

    times: Float[np.ndarray, " events"]
    borders: Float[np.ndarray, " intervals+1"]
    integrals: Float[np.ndarray, " intervals+1"]

    def compensator(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        return np.interp(times, self.borders, self.integrals)


def _stream(line: Timeline, times: Float[np.ndarray, " events"], event_type: int) -> _Stream:
    """Fit one type's rate as a constant plus a multiple of the baseline, where it was observed."""
    borders, lengths, shape = line.observed_shape(event_type)
    total = lengths.sum() or 1.0
    mean = lengths @ shape / total
    shape = shape - mean
    variance = lengths @ shape**2
    # The least-squares slope of the rate on the centred shape.
    shape_at_events = shape[borders[1:-1].searchsorted(times)]
    slope = shape_at_events.sum() / (variance + _FLAT * total * mean**2 or 1)
    integrals = np.append(0, np.cumsum(lengths * np.maximum(len(times) / total + slope * shape, 0)))
    return _Stream(times, borders, integrals * len(times) / (integrals[-1] or 1))


def _superposed(streams: list[_Stream]) -> _Stream:
    borders = np.unique(np.concatenate([stream.borders for stream in streams]))
    times = np.sort(np.concatenate([stream.times for stream in streams]))
    return _Stream(times, borders, np.sum([stream.compensator(borders) for stream in streams], 0))


def _p_value(source: _Stream, target: _Stream, lag: float, two_sided: bool) -> float:
    """Compare the pairs within a lag with a scaled and shifted Poisson count.

    Under independence, the number of pairs is taken to be expected + scale·(N − mean), where N is
    Poisson(mean). Its variance is scale²·mean, and its third cumulant scale³·mean.
    """
    causes = source.times
    effects = target.times
    pairs = np.sum(causes.searchsorted(effects) - causes.searchsorted(effects - lag))
    expected = np.sum(target.compensator(causes + lag) - target.compensator(causes))
    if source is target:  # an event makes no pair with itself
        expected *= 1 - 1 / len(effects)
    if not expected > 0:
        return 1.0
    near = source.compensator(effects) - source.compensator(effects - lag)
    variance = expected + len(effects) * near.var()
    # The third cumulant counts the triangles, which only one stream's own pairs form.
    scale = 1 + 3 * near.mean() if source is target else variance / expected
    mean = variance / scale**2
    count = max(mean + (pairs - expected) / scale, 0)
    upper_tail = gammainc(count, mean) if count else 1.0
    if not two_sided:
        return float(upper_tail)
    lower_tail = gammaincc(count + 1, mean)
    return float(min(2 * min(upper_tail, lower_tail), 1))


def _lags(line: Timeline, num_pairs: float) -> Float[np.ndarray, " lags"]:
    """Return lags from the longest that can be tested down to one that holds about one pair."""
    durations = line.ends - line.starts
    longest = min(durations.max() / 2, durations.sum() / _LEAST_LAGS_IN_DATA)
    shortest = durations.sum() / num_pairs
    if line.lengths is not None:
        shortest = max(shortest, line.lengths.min() / 2)
    num_lags = max(np.log(longest / shortest) / np.log(_LAG_RATIO), 1)
    return longest / _LAG_RATIO ** np.arange(num_lags)


def _p_values(line: Timeline, two_sided: bool) -> Iterator[float]:
    """Yield the p-values after Šidák's correction, 1 − (1 − p)^tests.

    With several types, all events together get half the level, and the links share the rest.
    """
    times = expand(line.times, line.multiplicity)
    types = expand(line.types, line.multiplicity)
    if line.lengths is not None:  # which makes a Poisson process of a rounded one
        lengths = expand(line.lengths, line.multiplicity)
        times = times + lengths * np.random.default_rng(0).random(len(times))
    order = np.lexsort((times, types))
    groups = np.split(times[order], np.cumsum(np.bincount(types))[:-1])
    streams = [_stream(line, group, kind) for kind, group in enumerate(groups) if len(group)]
    if len(streams) > 1:
        together = _superposed(streams)
        busiest = sorted(streams, key=lambda stream: -len(stream.times))[:_MOST_TYPES]
        families = [[(together, together)], list(product(busiest, busiest))]
    else:
        families = [[(streams[0], streams[0])]]
    for links in families:
        for source, target in links:
            lags = _lags(line, len(source.times) * len(target.times))
            num_tests = len(families) * len(links) * len(lags)
            mean_wait = np.sum(line.ends - line.starts) / len(times)  # near which most kernels lie
            for lag in lags[np.argsort(np.abs(np.log(lags / mean_wait)))]:
                p_value = min(_p_value(source, target, lag, two_sided), _BELOW_ONE)
                yield float(-np.expm1(num_tests * np.log1p(-p_value)))


def poisson_p_value(line: Timeline, two_sided: bool, enough: float = DECISIVE) -> float:
    """Return the p-value of independent Poisson processes, whose rates have the baseline's shape.

    Too few pairs count against them too if the test is `two_sided`. The search stops at a p-value
    below `enough`, which is then an upper bound.
    """
    least = 1.0
    if line.num_events < 2:
        return least
    if has_large_counts(line):
        return dispersion_p_value(line, two_sided)
    for p_value in _p_values(line, two_sided):
        least = min(least, p_value)
        if least < enough:
            break
    return least
