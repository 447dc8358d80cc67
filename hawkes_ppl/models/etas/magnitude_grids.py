"""The grids to which a catalogue's magnitudes are rounded.

A b-value is the inverse of the mean magnitude above the lower border of the first bin, so half a
step matters: 0.05 is 11% of that mean. Real catalogues mix precisions, and a conversion between
scales moves a grid off the multiples of its step. So the magnitudes are taken as a mixture, in
which a share of the events is rounded to each of some grids.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Magnitudes = Float[np.ndarray, " events"]

ROUNDING = 1e-6  # by which a magnitude may fall short of a threshold

_COARSE_STEPS = (0.5, 0.25, 0.2)
_STEPS = (0.1, 0.05, 0.01, 0.001)
_LEAST_FOR_COARSE = 20  # events: fewer may be so round by accident
_STORED_ERROR = 1e-5  # of a magnitude that was kept in float32
_TYPICAL_HALF_STEP = 0.03  # for a first b-value
_FULLEST_WIDTH = 0.1  # of the window of magnitudes from which a catalogue seems complete
_REACH = 10.0  # above the threshold, over which a grid's probabilities are added up
_LEAST_COARSE_SHARE = 0.1  # less could come from a bend in the distribution
_LEAST_GAIN = 8.0  # in log-likelihood, for which a grid joins the mixture
_MOST_GRIDS = 5
_EM_STEPS = 50
_RATE_STEPS = 5
_SPECTRUM_STEP = 0.001  # of the histogram whose spectrum shows a converted grid
_SPECTRUM_SIZE = 1 << 17
_CONVERTED_STEPS = (0.03, 0.7)  # the least and the greatest


class Grid(NamedTuple):
    """The magnitudes `anchor` + k·`step`; with a step of 0, all of them.

    Attributes:
        tolerance: How far a recorded magnitude may lie from its grid's.
    """

    step: float
    anchor: float = 0.0
    tolerance: float = _STORED_ERROR

    def holds(self, magnitudes: Magnitudes) -> Bool[np.ndarray, " events"]:
        """Return which magnitudes lie on the grid."""
        if not self.step:
            return np.ones(len(magnitudes), bool)
        places = (magnitudes - self.anchor) / self.step
        return np.abs(places - np.round(places)) * self.step <= self.tolerance

    def first_from(self, threshold: float) -> float:
        """Return the grid's least magnitude that is not below a threshold."""
        if not self.step:
            return threshold
        place = np.ceil((threshold - self.anchor) / self.step - ROUNDING)
        return float(self.anchor + place * self.step)

    def lower_border(self, threshold: float) -> float:
        """Return the least true magnitude that is recorded at or above a threshold."""
        return self.first_from(threshold) - self.step / 2

    def mean_from(self, threshold: float, rate: float) -> float:
        """Return the mean recorded magnitude from a threshold on: first + step/(e^(β·step) − 1)."""
        excess = self.step / np.expm1(rate * self.step) if self.step else 1 / rate
        return self.first_from(threshold) + float(excess)


class GridMixture(NamedTuple):
    """Some grids, with the share of all earthquakes that is rounded to each.

    Attributes:
        rate: A rough β = b·ln 10.
    """

    grids: list[Grid]
    shares: Float[np.ndarray, " grids"]
    rate: float = np.log(10)

    @property
    def main(self) -> Grid:
        """The grid of the most events."""
        return self.grids[int(self.shares.argmax())]

    def lower_border(self, threshold: float) -> float:
        """Return the mean lower border of the events above a threshold.

        A grid with a lower border lets more events pass, by the factor exp(−β·border).
        """
        borders = np.array([grid.lower_border(threshold) for grid in self.grids])
        weights = self.shares * np.exp(-self.rate * (borders - threshold))
        return float(np.average(borders, weights=weights))

    def shift(self, grid: Grid, threshold: float) -> float:
        """Return by how much the mean of all magnitudes exceeds that of one grid's."""
        borders = np.array([each.lower_border(threshold) for each in self.grids])
        weights = self.shares * np.exp(-self.rate * (borders - threshold))
        means = [each.mean_from(threshold, self.rate) for each in self.grids]
        shift = np.average(means, weights=weights) - grid.mean_from(threshold, self.rate)
        return round(float(shift), 6)


def _precision(values: Magnitudes, num_events: int) -> Grid:
    """Return the coarsest usual grid that holds all the magnitudes."""
    steps = _COARSE_STEPS + _STEPS if num_events >= _LEAST_FOR_COARSE else _STEPS
    return next((Grid(step) for step in steps if Grid(step).holds(values).all()), Grid(0.0))


def _converted_grid(
    values: Magnitudes, counts: Int[np.ndarray, " events"], precision: float
) -> Grid | None:
    """Return the grid of any step that the spectrum of some distinct magnitudes suggests."""
    if np.count_nonzero(counts > 1) < 3 or precision > _CONVERTED_STEPS[0]:
        return None
    mode = values[counts.argmax()]
    places = np.round((values - mode) / _SPECTRUM_STEP).astype(np.int64) % _SPECTRUM_SIZE
    spectrum = np.abs(np.fft.rfft(np.bincount(places, counts, _SPECTRUM_SIZE)))
    frequencies = np.fft.rfftfreq(_SPECTRUM_SIZE, _SPECTRUM_STEP)
    finest = max(_CONVERTED_STEPS[0], 4 * precision)
    inner = spectrum[1:-1]
    is_peak = np.r_[False, (inner >= spectrum[:-2]) & (inner >= spectrum[2:]), False]
    is_peak &= (frequencies * finest <= 1) & (frequencies * _CONVERTED_STEPS[1] >= 1)
    if not is_peak.any():
        return None
    # A grid's harmonics are as high as its own peak, which is the first of them.
    step = 1 / frequencies[is_peak & (spectrum >= 0.9 * spectrum[is_peak].max())][0]
    anchor = mode
    # Converted magnitudes may have been rounded again, to the catalogue's precision.
    tolerance = max(0.75 * precision, _STORED_ERROR)
    for reach in (step / 8, step / 16 + tolerance, 2 * tolerance + step / 1000):
        near = Grid(step, anchor, reach).holds(values)
        bins = np.round((values[near] - anchor) / step)
        if len(np.unique(bins)) < 3:
            return None
        step, anchor = np.polyfit(bins, values[near], 1, w=np.sqrt(counts[near]))
    return Grid(round(float(step), 6), round(float(anchor), 6), tolerance)


class _Sample(NamedTuple):
    """The distinct magnitudes from a `threshold` on, above which the catalogue seems complete."""

    values: Magnitudes
    counts: Int[np.ndarray, " events"]
    threshold: float
    precision: Grid
    rate: float

    @classmethod
    def of(cls, magnitudes: Magnitudes) -> "_Sample":
        ordered = np.sort(magnitudes)
        window_ends = ordered.searchsorted(ordered + _FULLEST_WIDTH - _STORED_ERROR)
        first = int(np.argmax(window_ends - np.arange(len(ordered))))
        complete = ordered[first if len(ordered) - first >= _LEAST_FOR_COARSE else 0 :]
        values, counts = np.unique(complete, return_counts=True)
        rate = 1 / (complete.mean() - complete[0] + _TYPICAL_HALF_STEP)
        precision = _precision(values, len(complete))
        return cls(values, counts, complete[0] - _STORED_ERROR, precision, rate)

    def masses(self, grid: Grid) -> Float[np.ndarray, " events"]:
        """Return each value's probability on a grid, without the common factor exp(−β·value)."""
        step = self.precision.step
        if not step:  # any value can be recorded, and a grid's lie within its tolerance
            first = grid.first_from(self.threshold) - self.threshold
            cell = (
                -np.expm1(-self.rate * grid.step) / (2 * grid.tolerance) if grid.step else self.rate
            )
            return grid.holds(self.values) * cell * np.exp(self.rate * first)
        recordable = self.precision.first_from(self.threshold) + np.arange(0, _REACH, step)
        total = grid.holds(recordable) @ np.exp(-self.rate * (recordable - self.threshold))
        return grid.holds(self.values) / (total or np.inf)

    def fitted(self, grids: list[Grid]) -> tuple[Float[np.ndarray, " grids"], float]:
        """Maximise Σ count·log Σ_grid share·mass by EM. Return the shares, and that maximum."""
        masses = np.column_stack([self.masses(grid) for grid in grids])
        patterns, which = np.unique(masses, axis=0, return_inverse=True)
        totals = np.bincount(which.ravel(), self.counts)
        shares = np.full(len(grids), 1 / len(grids))
        for _ in range(_EM_STEPS):
            shares = shares * (totals / (patterns @ shares) @ patterns) / totals.sum()
        return shares, float(totals @ np.log(patterns @ shares))

    def with_rate_of(self, grids: list[Grid], shares: Float[np.ndarray, " grids"]) -> "_Sample":
        """Return the sample with β a step nearer to that which gives a mixture its mean."""
        expected = shares @ [grid.mean_from(self.threshold, self.rate) for grid in grids]
        observed = np.average(self.values, weights=self.counts)
        scale = max(1 / self.rate + observed - expected, _TYPICAL_HALF_STEP)
        return self._replace(rate=float(1 / scale))

    def candidates(self, grids: list[Grid], known_step: float | None) -> dict[Grid, float]:
        """Return the grids that might join some others, and what each must gain beyond the rest."""
        finest = self.precision.step
        usual = [Grid(step) for step in (1.0, *_COARSE_STEPS, *_STEPS) if step > finest]
        if known_step:
            usual.append(Grid(known_step, float(self.values[self.counts.argmax()])))
        costs = dict.fromkeys(usual, 0.0)
        left = np.ones(len(self.values), bool)
        for grid in grids[1:]:
            left &= ~grid.holds(self.values)
        if converted := _converted_grid(self.values[left], self.counts[left], finest):
            # Its step and anchor were chosen to fit.
            costs.setdefault(converted, 2 * np.log(_CONVERTED_STEPS[1] / (finest or _STORED_ERROR)))
        return {grid: cost for grid, cost in costs.items() if grid not in grids}


def grids_of(magnitudes: Magnitudes, known_step: float | None = None) -> GridMixture:
    """Find the grids of some magnitudes, from the finest, by adding the likeliest in turn.

    A step that the user knows is tried too, through the commonest magnitude.
    """
    if not len(magnitudes):
        return GridMixture([Grid(0.0)], np.ones(1))
    sample = _Sample.of(magnitudes)
    grids = [sample.precision]
    shares, highest = sample.fitted(grids)
    while len(grids) < _MOST_GRIDS:
        best = None
        best_score = highest + _LEAST_GAIN
        for grid, cost in sample.candidates(grids, known_step).items():
            trial_shares, value = sample.fitted([*grids, grid])
            is_material = grid.step < min(_COARSE_STEPS) or trial_shares[-1] > _LEAST_COARSE_SHARE
            if is_material and value - cost > best_score:
                best = grid
                best_score = value - cost
        if best is None:
            break
        grids.append(best)
        shares, highest = sample.fitted(grids)
    for _ in range(_RATE_STEPS):
        sample = sample.with_rate_of(grids, shares)
        shares, _ = sample.fitted(grids)
    # Those are shares among the sample, which a grid with a lower border enters more often.
    borders = np.array([grid.lower_border(sample.threshold) for grid in grids])
    shares = shares * np.exp(sample.rate * (borders - sample.threshold))
    return GridMixture(grids, shares / shares.sum(), sample.rate)
