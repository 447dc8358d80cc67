"""The parts of a report that only a model of earthquakes has."""

from collections.abc import Iterator
from functools import partial

from hawkes_ppl import plot
from hawkes_ppl.analysis.catalogue_forecast import CatalogueForecast
from hawkes_ppl.analysis.forecast import Forecast
from hawkes_ppl.report import page
from hawkes_ppl.results.fitted_model import FittedModel

_MAP = (6, 5.4)


def section(fit: FittedModel) -> Iterator[str]:
    """Yield the plots of the busiest sequence, and the maps."""
    if fit._capabilities.analyses.seismicity is None:
        return
    busiest = max(fit._sequences, key=len)
    yield page.figure(partial(plot.magnitudes, busiest), "The magnitudes over time.")
    caption = "Transformed time. Under the model the curve stays in the grey band."
    yield page.figure(
        partial(plot.transformed_time, fit, busiest if fit._sequences.items[1:] else None), caption
    )
    if fit._capabilities.analyses.seismicity().region:
        caption = "The epicentres, by magnitude. Dark ones are probably not aftershocks."
        yield page.figure(partial(plot.epicentres, fit), caption, _MAP)
        yield page.figure(partial(plot.background, fit), "The rate of background events.", _MAP)


def forecast(forecast: Forecast) -> Iterator[str]:
    """Yield the counts by magnitude, and the map of rates."""
    if not isinstance(forecast, CatalogueForecast):
        return
    table = forecast.by_magnitude()
    yield page.table(
        table.set_axis([f"magnitude {magnitude:g} or more" for magnitude in table.index])
    )
    if forecast._region:
        yield page.figure(partial(plot.rate_map, forecast), "Where the events are expected.", _MAP)
