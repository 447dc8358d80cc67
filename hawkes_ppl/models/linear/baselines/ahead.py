"""What a baseline and a modulation do to the hazard of the next event."""

from collections.abc import Callable, Iterator

import numpy as np

from hawkes_ppl.errors import UncoveredTimeError
from hawkes_ppl.events import Events
from hawkes_ppl.models.hazards import Batches, Integrals, Waits
from hawkes_ppl.models.linear.baselines.base import StepFunction


def _as_far_as_known(
    step_function: Callable[[float, float], StepFunction], events: Events, waits: Waits
) -> StepFunction:
    """Return the steps through all the waits. Past its covariates' end they keep their value."""
    try:
        return step_function(waits.origins[0], waits.origins[-1] + waits.lags[-1])
    except UncoveredTimeError as error:
        return step_function(waits.origins[0], max(error.covered_until, events.end))


def with_modulation(
    excitation: Batches,
    step_function: Callable[[float, float], StepFunction],
    events: Events,
    waits: Waits,
) -> Batches:
    """Multiply each cell's excitation by each draw's factor at the cell's middle."""
    steps = _as_far_as_known(step_function, events, waits)
    middles = (waits.lags[1:] + waits.lags[:-1]) / 2

    def factors(rows: slice) -> Iterator[Integrals]:
        interval = steps.locate(waits.origins[rows, None] + middles)
        return (rates[:, interval] for rates in steps.rates)

    for rows, by_draw in excitation:
        yield rows, map(np.multiply, by_draw, factors(rows))


def with_baseline(
    excitation: Batches,
    step_function: Callable[[float, float], StepFunction],
    events: Events,
    waits: Waits,
) -> Batches:
    """Add each draw's baseline between two times."""
    steps = _as_far_as_known(step_function, events, waits)
    until_borders = steps.integrals()

    def of_baseline(rows: slice) -> Iterator[Integrals]:
        if steps.rates.shape[-1] == 1:
            yield from steps.rates[..., None] * np.diff(waits.lags)
            return
        origins = waits.origins[rows, None]
        interval = steps.locate(origins + waits.lags)
        since_border = origins - steps.borders[interval] + waits.lags
        for rates, until in zip(steps.rates, until_borders, strict=True):
            since_origin = until[:, interval] - until[:, interval[:, :1]]
            yield np.maximum(np.diff(since_origin + rates[:, interval] * since_border), 0)

    for rows, by_draw in excitation:
        yield rows, map(np.add, by_draw, of_baseline(rows))
