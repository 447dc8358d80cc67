"""The process at given parameters: its intensity, its compensator and its branching ratio."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.events.events import Events
from hawkes_ppl.models.etas import likelihood, triggering
from hawkes_ppl.models.etas.data import Builder, Catalogue
from hawkes_ppl.models.etas.joined import Parts
from hawkes_ppl.models.hazards import (
    Batches,
    Excitations,
    ExcitingEvents,
    Waits,
    exponential_hazards,
)
from hawkes_ppl.models.linear.baselines.ahead import with_baseline
from hawkes_ppl.models.linear.baselines.base import StepFunction
from hawkes_ppl.models.parameters import Params, each_draw
from hawkes_ppl.numerics.compilation.persistent import persistent_jit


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


@persistent_jit
def _as_exponentials(params: Params, data: Catalogue, horizon: Array) -> tuple[Array, Array, Array]:
    """Return the Omori law's jumps and decays, and each row's children in the region."""
    decays, widths = data.kernel.time.decays(params, horizon)
    jumps = params["K"] * widths * data.kernel.time.mixing(params, decays)
    return jumps, decays, triggering.children_in_region(params, data)


def hazards(builder: Builder, draws: Params, events: Events, waits: Waits) -> Batches:
    """Return the hazard of the next event in the whole region, where every event is recorded."""
    data = jax.device_put(builder.catalogue(sums=False))
    horizon = np.float64(events.end - events.start + waits.lags[-1])
    by_draw = jax.device_get(
        [_as_exponentials(params, data, horizon) for params in each_draw(draws)]
    )
    jumps, decays, children = map(np.stack, zip(*by_draw, strict=True))
    terms = Excitations(jumps[:, None], decays[:, None], np.zeros_like(jumps[:, None], int))
    times = builder.times
    weights = children.T[: len(times), :, None]
    past = ExcitingEvents(times, np.zeros(len(times), int), weights, waits.num_known(times))
    baseline = partial(builder.parts.background_rate.step_function, draws, events)
    return with_baseline(exponential_hazards(terms, past, waits), baseline, events, waits)
