"""A test of the evidence for excitation, against Poisson processes.

Without excitation the kernel has no effect, so the likelihood ratio has no χ² distribution. This
test counts the pairs of events within each of several lags instead. Their first three cumulants
under a Poisson process give a p-value, which is corrected for the number of lags and links.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammainc, gammaincc

from hawkes_ppl.models.timeline import Timeline

_LAG_RATIO = 4.0
_LEAST_LAGS_IN_DATA = 30  # of the longest lag, in all windows together
_MOST_TYPES = 12  # whose links are tested one by one
DECISIVE = 1e-12  # a p-value at which the search stops


class _Stream(NamedTuple):
    """Some events, with the compensator of a Poisson process that was fitted to them."""

    times: Float[np.ndarray, " events"]
    borders: Float[np.ndarray, " intervals+1"]
    integrals: Float[np.ndarray, " intervals+1"]

    def compensator(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.borders, self.integrals)


def _stream(line: Timeline, times: np.ndarray, kind: int) -> _Stream:
    """Fit one type's rate as a constant plus a multiple of the baseline, where it was observed."""
    own = line.gaps.type == kind
    borders = np.sort(np.r_[line.borders, line.gaps.low[own], line.gaps.high[own]], kind="stable")
    middles = (borders[1:] + borders[:-1]) / 2
    lengths = np.diff(borders)
    lengths *= middles < line.ends[line.starts.searchsorted(middles, "right") - 1]
    lengths *= ~line.gaps.cover(np.full(len(middles), kind), middles)
    shape = line.rates[kind % len(line.rates)][line.borders[1:-1].searchsorted(middles, "right")]
    total = lengths.sum() or 1.0
    shape = shape - (mean := lengths @ shape / total)
    variance = lengths @ shape**2
    slope = shape[borders[1:-1].searchsorted(times)].sum() / (
        variance + 1e-9 * total * mean**2 or 1
    )
    integrals = np.append(0, np.cumsum(lengths * np.maximum(len(times) / total + slope * shape, 0)))
    return _Stream(times, borders, integrals * len(times) / (integrals[-1] or 1))


def _superposed(streams: list[_Stream]) -> _Stream:
    borders = np.unique(np.concatenate([stream.borders for stream in streams]))
    times = np.sort(np.concatenate([stream.times for stream in streams]))
    return _Stream(times, borders, np.sum([stream.compensator(borders) for stream in streams], 0))


def _p_value(source: _Stream, target: _Stream, lag: float, two_sided: bool) -> float:
    """Compare the pairs within a lag with a scaled and shifted Poisson count."""
    causes = source.times
    effects = target.times
    pairs = np.sum(causes.searchsorted(effects) - causes.searchsorted(effects - lag))
    expected = np.sum(target.compensator(causes + lag) - target.compensator(causes))
    expected *= 1 - (source is target) / len(effects)
    if not expected > 0:
        return 1.0
    near = source.compensator(effects) - source.compensator(effects - lag)
    variance = expected + len(effects) * near.var()
    # The third cumulant counts the triangles, which only one stream's own pairs form.
    scale = 1 + 3 * near.mean() if source is target else variance / expected
    mean = variance / scale**2
    count = max(mean + (pairs - expected) / scale, 0)
    above = gammainc(count, mean) if count else 1.0
    return float(min(2 * min(above, gammaincc(count + 1, mean)), 1) if two_sided else above)


def _lags(line: Timeline, num_pairs: float) -> Float[np.ndarray, " lags"]:
    """Return lags from the longest that can be tested down to one that holds about one pair."""
    durations = line.ends - line.starts
    longest = min(durations.max() / 2, durations.sum() / _LEAST_LAGS_IN_DATA)
    shortest = durations.sum() / num_pairs
    if line.lengths is not None:
        shortest = max(shortest, line.lengths.min() / 2)
    return longest / _LAG_RATIO ** np.arange(
        max(np.log(longest / shortest) / np.log(_LAG_RATIO), 1)
    )


def _p_values(line: Timeline, two_sided: bool) -> Iterator[float]:
    """Yield the p-values after Šidák's correction. All events together get half the level."""
    times = line.times
    if line.lengths is not None:  # which makes a Poisson process of a rounded one
        times = times + line.lengths * np.random.default_rng(0).random(len(times))
    order = np.lexsort((times, line.types))
    groups = np.split(times[order], np.cumsum(np.bincount(line.types))[:-1])
    streams = [_stream(line, own, kind) for kind, own in enumerate(groups) if len(own)]
    families = [[(streams[0],) * 2]]
    if len(streams) > 1:
        busiest = sorted(streams, key=lambda stream: -len(stream.times))[:_MOST_TYPES]
        families = [[(_superposed(streams),) * 2], list(product(busiest, busiest))]
    for links in families:
        for source, target in links:
            lags = _lags(line, len(source.times) * len(target.times))
            tests = len(families) * len(links) * len(lags)
            usual = np.sum(line.ends - line.starts) / len(times)  # near which most kernels lie
            for lag in lags[np.argsort(np.abs(np.log(lags / usual)))]:
                own = min(_p_value(source, target, lag, two_sided), 1 - 1e-12)
                yield float(-np.expm1(tests * np.log1p(-own)))


def poisson_p_value(line: Timeline, two_sided: bool, enough: float = DECISIVE) -> float:
    """Return the p-value of independent Poisson processes, whose rates have the baseline's shape.

    Too few pairs count against them too if the test is `two_sided`. The search stops at a p-value
    below `enough`, which is then an upper bound.
    """
    least = 1.0
    for found in _p_values(line, two_sided) if len(line.times) > 1 else ():
        if (least := min(least, found)) < enough:
            break
    return least
