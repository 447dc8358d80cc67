"""Models as the earlier releases completed them from the data."""

from dataclasses import replace

import numpy as np

from hawkes_ppl.events import Sequences
from hawkes_ppl.models import ETAS, Model
from hawkes_ppl.models.parameter_space import ParameterSpace


def _magnitude_step(model: ETAS, sequences: Sequences) -> float:
    """Return the step to which 99% of the fitted magnitudes are rounded, or 0."""
    magnitudes = np.zeros(0) if sequences.magnitudes is None else sequences.magnitudes
    minimum = -np.inf if model.min_magnitude is None else model.min_magnitude
    magnitudes = magnitudes[magnitudes >= minimum - 1e-6]
    if not len(magnitudes):
        return 0.0
    coarse = (0.5, 0.25, 0.2) if len(magnitudes) >= 20 else ()
    for step in (*coarse, 0.1, 0.05, 0.01, 0.001):
        if np.mean(np.abs(magnitudes / step - np.round(magnitudes / step)) < 1e-4) > 0.99:
            return step
    return 0.0


def _with_fixed_ties(model: Model, sequences: Sequences) -> Model:
    """Fix the tied entries that an absent link's arbitrary kernel has fixed in an older run."""
    space = model._bind(sequences)._parameter_space(sequences)
    more_fixed = {}
    for name, labels in (model.tied or {}).items():
        parameter = space.declared[name]
        forced = np.broadcast_to(parameter.forced, parameter.shape)
        unmasked = {name: replace(parameter, forced=np.nan)}
        spread = ParameterSpace(unmasked, {name: forced}, {}, {name: labels}).fixed[name]
        is_free = space.free(name)
        if np.any(is_free & ~np.isnan(spread)):
            values = np.where(is_free, spread, space.fixed[name])
            more_fixed[name] = np.where(np.isnan(forced), values, np.nan)
    return replace(model, fixed={**(model.fixed or {}), **more_fixed}) if more_fixed else model


def as_released(model: Model, sequences: Sequences) -> Model:
    """Return the model of an older run. In those, all magnitudes lay on the multiples of a step."""
    if model.tied and getattr(model, "mask", None) is not None:
        return _with_fixed_ties(model, sequences)
    if not isinstance(model, ETAS) or model.magnitude_grid is not None:
        return model
    step = (
        _magnitude_step(model, sequences) if model.magnitude_step is None else model.magnitude_step
    )
    return replace(model, magnitude_step=step, magnitude_grid=(0.0, 0.0))
