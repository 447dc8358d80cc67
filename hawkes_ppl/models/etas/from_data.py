"""The thresholds that a fit takes from its catalogue, where the user has left them out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hawkes_ppl.events.region import box_around
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.etas.magnitude_grids import ROUNDING, grids_of

# A shift of the mean magnitude is negligible if it moves b by less than both of these.
_NEGLIGIBLE_ERRORS = 0.5  # standard errors
_NEGLIGIBLE_SHARE = 0.01  # of b


class Rounding(NamedTuple):
    """The fields of `ETAS` that have these names."""

    magnitude_step: float
    magnitude_grid: tuple[float, float]


def _magnitudes(sequences: Sequences) -> Float[np.ndarray, " events"]:
    return np.zeros(0) if sequences.magnitudes is None else sequences.magnitudes


def _is_fitted(sequences: Sequences, minimum: float) -> Bool[np.ndarray, " events"]:
    return _magnitudes(sequences) >= minimum - ROUNDING


def min_magnitude(sequences: Sequences, minimum: float | None, maximum: float | None) -> float:
    """Return m₀, which by default is the smallest magnitude. Refuse a maximum that is too low."""
    magnitudes = _magnitudes(sequences)
    if minimum is None:
        if np.isnan(magnitudes).all():
            raise ValueError("There is no magnitude to take m₀ from. Pass min_magnitude.")
        minimum = float(np.nanmin(magnitudes))
    largest = magnitudes[_is_fitted(sequences, minimum)].max(initial=minimum)
    if maximum is not None and largest > maximum:
        raise ValueError(f"max_magnitude must be at least {largest:g}. Raise it.")
    return minimum


def rounding(sequences: Sequences, minimum: float, step: float | None) -> Rounding:
    """Return how the magnitudes are rounded. A step that no grid has is taken as given.

    Where the other grids hardly matter they are left out, so that the b-value is the usual one for
    a single step, which other software gives too.
    """
    magnitudes = _magnitudes(sequences)[_is_fitted(sequences, minimum)]
    mixture = grids_of(magnitudes, step)
    grid = mixture.main
    if step is not None:
        steps = np.array([each.step for each in mixture.grids])
        matches = np.isclose(steps, step, rtol=0.02, atol=0)
        if not (step and matches.any()):
            return Rounding(step, (0.0, 0.0))
        grid = mixture.grids[int(np.argmax(matches * (1 + mixture.shares)))]
    shift = mixture.shift(grid, minimum)
    negligible = min(_NEGLIGIBLE_SHARE, _NEGLIGIBLE_ERRORS / np.sqrt(len(magnitudes) or 1))
    if abs(shift) * mixture.rate < negligible:
        shift = 0.0
    return Rounding(grid.step, (grid.anchor, shift))


def region(sequences: Sequences, minimum: float, geographic: bool) -> tuple[float, ...]:
    """Return the smallest box that holds the events from m₀ on."""
    is_fitted = _is_fitted(sequences, minimum)
    if not is_fitted.any():
        raise ValueError("There is no event to take the region from. Pass region.")
    assert sequences.locations is not None
    return box_around(sequences.locations[is_fitted], geographic)
