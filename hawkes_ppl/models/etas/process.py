"""The process at given parameters: its intensity, its compensator and its branching ratio."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hawkes_ppl.events.events import Events
from hawkes_ppl.models.etas import likelihood
from hawkes_ppl.models.etas.data import Builder, Catalogue
from hawkes_ppl.models.etas.joined import Parts
from hawkes_ppl.models.linear.baselines.base import StepFunction
from hawkes_ppl.models.parameters import Params


def intensity(
    builder: Builder, params: Params, events: Events, at: Float[np.ndarray, " times"]
) -> Float[np.ndarray, "times 1"]:
    """Return the rate of recorded events in the whole region. The builder's window covers `at`."""
    data = builder.catalogue(sums=False)
    steps, places = builder.steps(True, at)
    span = (at.min(), at.max()) if len(at) else ()
    mu = np.zeros(steps.gap.size)
    mu[places] = builder.parts.background_rate.step_function(params, events, *span).at(at)[:, 0]
    return np.asarray(likelihood.intensity_at_steps(params, data, steps, mu))[places, None]


def _compensator_at_constant_mu(
    builder: Builder, params: Params, data: Catalogue
) -> Float[np.ndarray, " events"]:
    steps, _ = builder.steps(True)
    running = np.cumsum(np.asarray(likelihood.compensator_in_gaps(params, data, steps)))
    before = running[np.isinf(steps.gap).ravel()][builder.sequences.sequence]
    return running[steps.at[builder.row_of]] - before


def _background_compensator(
    builder: Builder, params: Params, data: Catalogue
) -> Float[np.ndarray, " events"]:
    """Return ∫ μ(t)·detected(t) dt from each window's start to each of its events."""
    integrals = []
    for events, spans in zip(builder.sequences, builder.spans(), strict=True):
        rates = builder.parts.background_rate.in_cells(params, spans.cell)
        if builder.parts.magnitudes.incompleteness:
            detected = likelihood.detected(params, data, jnp.asarray(spans.deficit))
            rates = rates * np.asarray(detected)
        integrals.append(StepFunction(spans.borders, rates).until(events.times, events.types))
    return np.concatenate(integrals)


def compensator(builder: Builder, params: Params) -> Float[np.ndarray, " events"]:
    """Integrate that rate from each window's start to each of its events."""
    data = builder.catalogue(sums=False)
    if not builder.parts.background_rate.varies:
        return _compensator_at_constant_mu(builder, params, data)
    triggered = _compensator_at_constant_mu(builder, params | {"mu": 0.0}, data)
    return triggered + _background_compensator(builder, params, data)


def branching_ratio(parts: Parts, params: Params) -> Float[np.ndarray, "*draws"]:
    """Return K·∫ (lag + c)^−p d lag times the mean of exp(alpha·(m − m₀)). It may be infinite."""
    mean_factor = parts.magnitudes.distribution.mean_productivity(params["alpha"], params["b"])
    for_unit_k = parts.time.total(params) * mean_factor
    return params["K"] * np.where(params["K"] > 0, for_unit_k, 0)
