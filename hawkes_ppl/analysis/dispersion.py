"""The evidence for excitation in large counts, at a cost in the bins.

Events that cluster make counts vary more than Poisson counts do. Pearson's χ² measures that in
single bins and in ever longer blocks of them, for each type and for all together.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import chdtr, chdtrc

from hawkes_ppl.events.rows import tally
from hawkes_ppl.models.timeline import Timeline

ByBin = Float[np.ndarray, " bins"]

_LEAST_EVENTS = 100_000  # fewer are cheap to test one by one
_LARGE_COUNT = 10  # of all types in a bin that has events, on average
_LEAST_EXPECTED = 5  # in a block, for its term to be about χ²
_BLOCK_RATIO = 4
_LEAST_BLOCKS = 30
_MOST_TYPES = 12  # that are tested one by one
_LEAST_EXPOSURE = 1e-6  # of a bin that was observed, over the longest


def has_large_counts(line: Timeline) -> bool:
    """Return whether the events are many, and far more than their bins."""
    if not line.on_grid or line.num_events < _LEAST_EVENTS:
        return False
    return line.num_events >= _LARGE_COUNT * len(np.unique(line.times))


def _expected(
    line: Timeline, event_type: int, edges: Float[np.ndarray, " bins+1"], counts: ByBin
) -> ByBin:
    """Fit one type's rate as a constant plus a multiple of the baseline, where it was observed."""
    shape = line.observed_shape(event_type)

    def in_bins(by_interval: Float[np.ndarray, " intervals"]) -> ByBin:
        return np.diff(np.interp(edges, shape.borders, np.append(0, np.cumsum(by_interval))))

    exposures = in_bins(shape.lengths)
    observed = exposures > _LEAST_EXPOSURE * exposures.max()
    baseline = in_bins(shape.lengths * shape.rates)
    baseline *= exposures.sum() / (baseline.sum() or 1)
    design = np.column_stack([exposures, baseline])
    weights = observed / np.sqrt(np.where(observed, exposures, 1))
    coefficients, *_ = np.linalg.lstsq(design * weights[:, None], counts * weights, rcond=1e-6)
    return np.maximum(design @ coefficients, 0)


def _p_value(counts: ByBin, expected: ByBin, block_size: int, two_sided: bool) -> float:
    """Compare Σ (count − expected)²/expected, over blocks of bins, with its χ² distribution."""
    firsts = np.arange(0, len(counts), block_size)
    errors = np.add.reduceat(counts - expected, firsts)
    means = np.add.reduceat(expected, firsts)
    used = means >= _LEAST_EXPECTED
    degrees_of_freedom = np.count_nonzero(used) - 1
    if degrees_of_freedom < 1:
        return 1.0
    statistic = np.sum(errors[used] ** 2 / means[used])
    upper_tail = chdtrc(degrees_of_freedom, statistic)
    if not two_sided:
        return float(upper_tail)
    return float(2 * min(upper_tail, chdtr(degrees_of_freedom, statistic)))


def dispersion_p_value(line: Timeline, two_sided: bool) -> float:
    """Return the p-value of independent Poisson counts, after Bonferroni's correction."""
    assert line.lengths is not None
    middles = line.times + line.lengths / 2
    # A run of empty bins is one bin. Where two bins meet, rounding may leave one of no length.
    edges = np.unique(np.r_[line.starts, line.ends, line.times, line.times + line.lengths])
    edges = edges[np.diff(edges, prepend=-np.inf) > line.lengths.min() / 100]
    bins = edges[1:-1].searchsorted(middles)
    num_bins = len(edges) - 1
    totals = tally(line.types, line.multiplicity)
    busiest_first = np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]
    series = []
    for event_type in busiest_first:
        of_type = line.types == event_type
        multiplicity = None if line.multiplicity is None else line.multiplicity[of_type]
        counts = 1.0 * tally(bins[of_type], multiplicity, num_bins)
        series.append((counts, _expected(line, event_type, edges, counts)))
    if len(series) > 1:
        all_counts, all_expected = np.sum(series, axis=0)
        series = [(all_counts, all_expected), *series[:_MOST_TYPES]]
    block_sizes = [1]
    while _BLOCK_RATIO * block_sizes[-1] * _LEAST_BLOCKS <= num_bins:
        block_sizes.append(_BLOCK_RATIO * block_sizes[-1])
    p_values = [
        _p_value(counts, expected, block_size, two_sided)
        for counts, expected in series
        for block_size in block_sizes
    ]
    return min(len(p_values) * min(p_values), 1.0)
