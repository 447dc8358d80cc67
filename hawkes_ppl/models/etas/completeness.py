"""What the magnitudes say of a catalogue: from which one it is complete, and which are none."""

import numpy as np
from jaxtyping import Bool, Float

from hawkes_ppl.events.sequences import EventData, Sequences
from hawkes_ppl.models.etas.magnitude_grids import Grid, grids_of
from hawkes_ppl.numerics.elementary import Values

_WIDTH = 0.4  # of the magnitudes just above a threshold, whose deficit is tested
_RISE = 0.1  # between two thresholds that are tested
_SIGNIFICANT = 3.0  # standard deviations
_LARGEST_EARTHQUAKE = 9.6
_SMALLEST_EARTHQUAKE = -9.0
_IMPROBABLE = 1e-3  # the expected number of such magnitudes, below which one is a placeholder


def are_placeholders(magnitudes: Float[np.ndarray, " events"]) -> Bool[np.ndarray, " events"]:
    """Return the values such as 99.9 and −9.99, which catalogues write for an unknown magnitude.

    They are beyond any earthquake's, and also beyond what the others' distribution could give, so
    marks on another scale pass.
    """
    if not len(magnitudes):
        return np.zeros(0, bool)
    lower_quartile, median = np.quantile(magnitudes, [0.25, 0.5])
    # Under Gutenberg and Richter those two lie log(1.5)/β apart. Rounding may make them equal.
    rate = np.log(1.5) / max(median - lower_quartile, 0.2)
    expected = len(magnitudes) / 2 * np.exp(-rate * np.abs(magnitudes - median))
    impossible = (magnitudes > _LARGEST_EARTHQUAKE) | (magnitudes <= _SMALLEST_EARTHQUAKE)
    return impossible & (expected < _IMPROBABLE)


def has_lower_b(counts: tuple[Values, Values], exposures: tuple[Values, Values]) -> bool:
    """Return whether the first of two groups has a b-value that is clearly lower.

    A group's estimate is proportional to its count over its summed excess of magnitude.
    """
    if min(*counts, *exposures) <= 0:
        return bool(counts[0] == 0 and counts[1] >= 10 and exposures[0] > 0)
    ratio = np.log(counts[1] / exposures[1] * exposures[0] / counts[0])
    return bool(ratio > max(_SIGNIFICANT * np.sqrt(1 / counts[0] + 1 / counts[1]), 0.1))


def rise_of(step: float) -> float:
    """Return the distance between two thresholds of completeness: about 0.1, in whole steps."""
    return max(np.round(_RISE / step), 1) * step if step else _RISE


def completeness_of(magnitudes: Float[np.ndarray, " events"]) -> float:
    """Return the first threshold, in steps of about 0.1, above which small events are not too few.

    The thresholds lie on the grid of most magnitudes, wherever a stray one may lie.
    """
    mixture = grids_of(magnitudes)
    grid = mixture.main
    rise = rise_of(grid.step)
    width = max(np.round(_WIDTH / rise), 1) * rise
    thresholds = Grid(rise, grid.anchor)
    threshold = grid.first_from(magnitudes.min())
    while True:
        above = magnitudes[magnitudes >= threshold - grid.tolerance]
        excess = above - mixture.lower_border(threshold)
        low = above < threshold + width - grid.tolerance
        exposures = np.where(low, excess, width).sum(), np.sum(excess[~low] - width)
        if not has_lower_b((low.sum(), np.sum(~low)), exposures):
            return float(np.round(threshold, 6))
        threshold = thresholds.first_from(threshold + rise / 2)


def magnitude_of_completeness(events: EventData) -> float:
    """Estimate the magnitude from which a catalogue has all events.

    It is the first threshold at which the b-value of the next 0.4 magnitudes is not below that of
    all larger ones, by both 10% and three standard deviations. Placeholders such as 99.9 are left
    out.

    >>> drawn = 1 + np.random.default_rng(0).exponential(0.43, 50_000)
    >>> seen = drawn[(drawn > 2) | (np.arange(50_000) % 10 == 0)].round(1)
    >>> magnitude_of_completeness(hp.Events(range(len(seen)), magnitudes=seen))
    2.1
    """
    magnitudes = Sequences(events).magnitudes
    if magnitudes is None or np.isnan(magnitudes).all():
        raise ValueError("These events have no magnitudes. Read them with magnitude=.")
    known = magnitudes[~np.isnan(magnitudes)]
    return completeness_of(known[~are_placeholders(known)])
