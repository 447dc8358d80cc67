"""Plots of earthquakes: magnitudes over time, transformed time, and maps."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from hawkes_ppl.analysis.catalogue_forecast import CatalogueForecast
from hawkes_ppl.events.events import Events
from hawkes_ppl.events.marks import coordinate_names
from hawkes_ppl.events.region import Region
from hawkes_ppl.plot import style
from hawkes_ppl.plot.style import Axes
from hawkes_ppl.results.fitted_model import FittedModel

_GRID = 150  # cells along each side of the background's map
# The 95% quantiles of the largest absolute value on [0, 1].
_BRIDGE_BOUND = 1.36  # of a Brownian bridge
_MOTION_BOUND = 2.24  # of a Brownian motion


def _sizes(magnitudes: np.ndarray) -> np.ndarray:
    """Return the markers' areas, which grow from the smallest magnitude to the largest."""
    excess = np.nan_to_num(magnitudes - np.nanmin(magnitudes))
    return 3 * 50 ** (excess / max(excess.max(), 1e-9))


def magnitudes(
    events: Events, *, start: Any = None, end: Any = None, ax: Axes | None = None
) -> Axes:
    """Plot each event's magnitude at its time. Missing small events leave gaps at the bottom."""
    events = style.one_sequence(events)
    if events.magnitudes is None or not len(events):
        raise ValueError("These events have no magnitudes. Read them with magnitude=.")
    ax = style.axes(ax)
    places = style.positions(events, events.times)
    sizes = _sizes(events.magnitudes)
    ax.scatter(
        places, events.magnitudes, sizes, color=style.colour(0), alpha=0.5, lw=0, clip_on=True
    )
    ax.set_ylabel("magnitude")
    style.time_axis(ax, events, *style.window(events, start, end))
    return ax


def transformed_time(
    fit: FittedModel, events: Events | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot the count of events, less the compensator, against that compensator (Ogata, 1988).

    Under the model the curve stays in the grey band with a probability of about 95%. Where it rises
    there are more events than expected, and where it falls there is a quiescence.
    """
    sequence = style.one_sequence(fit.events if events is None else events)
    if len(fit.labels) > 1:
        raise ValueError("Transformed time is for one type of event. Use hp.plot.residuals.")
    expected = np.append(0, fit.residuals(sequence).rescaled.cumsum())
    ax = style.axes(ax)
    count = len(expected) - 1
    # A fit matches the total count, which leaves a Brownian bridge in place of a Brownian motion.
    half_width = (_BRIDGE_BOUND if events is None else _MOTION_BOUND) * np.sqrt(count)
    ax.axhspan(-half_width, half_width, color=style.LIGHT_GREY, lw=0)
    ax.axhline(0, color=style.GREY, lw=0.8)
    ax.plot(expected, np.arange(count + 1) - expected, color=style.colour(0), lw=1)
    ax.set(xlabel="transformed time: the expected count", ylabel="observed − expected count")
    ax.margins(x=0)
    return ax


def _seismicity(fit: FittedModel) -> tuple[Region, Callable[[np.ndarray], np.ndarray]]:
    describe = fit._capabilities.analyses.seismicity
    seismicity = describe() if describe else None
    if not (seismicity and seismicity.region and seismicity.background):
        raise ValueError("This fit has no locations to map. Fit hp.ETAS(space=True).")
    return seismicity.region, seismicity.background


def _map(ax: Axes | None, region: Region) -> Axes:
    """Return axes that show the region's border, with distances true at its centre."""
    ax = style.axes(ax, (6, 5.4))
    x_name, y_name = coordinate_names(region.geographic)
    ax.fill(*region.vertices.T, fill=False, color=style.GREY, lw=0.8, zorder=3)
    squeeze = np.cos(np.radians(region.bounds[:, 1].mean())) if region.geographic else 1
    ax.set(xlabel=x_name, ylabel=y_name, aspect=1 / squeeze)
    ax.locator_params(nbins=5)
    return ax


def _cells(
    ax: Axes, x: ArrayLike, y: ArrayLike, values: Float[np.ndarray, "y x"], label: str
) -> None:
    """Colour a grid on a logarithmic scale. Cells of 0 stay white."""
    from matplotlib.colors import LogNorm

    positive = np.ma.masked_less_equal(values, 0)
    low = positive.min() if positive.count() else 1
    high = positive.max() if positive.count() else 1
    mesh = ax.pcolormesh(
        x, y, positive, cmap="YlOrRd", norm=LogNorm(low / 2, high), shading="nearest"
    )
    ax.figure.colorbar(mesh, ax=ax, label=label, shrink=0.8)


def epicentres(fit: FittedModel, *, ax: Axes | None = None) -> Axes:
    """Map the fitted events by magnitude, coloured by their probability of being background."""
    region, _ = _seismicity(fit)
    table = fit.attribution(num_parents=1, num_draws=5).to_frame()
    table = table.sort_values("background")
    places = region.unwrapped(table[list(coordinate_names(region.geographic))].to_numpy())
    ax = _map(ax, region)
    sizes = _sizes(table["magnitude"].to_numpy())
    points = ax.scatter(
        places[:, 0],
        places[:, 1],
        sizes,
        table["background"],
        cmap="viridis_r",
        vmin=0,
        vmax=1,
        lw=0,
        alpha=0.8,
    )
    ax.figure.colorbar(points, ax=ax, label="probability of being background", shrink=0.8)
    return ax


def _mean_background_rate(fit: FittedModel) -> float:
    """Return the background's rate in the whole region, averaged over the fitted windows."""
    background = fit._capabilities.checks.background
    if not (background and background.varies and background.rates):
        return fit.params["mu"]
    steps = (background.rates(fit.params, events) for events in fit._sequences)
    expected = sum(rates[0] @ np.diff(borders) for borders, rates in steps)
    return expected / fit._sequences.duration


def background(fit: FittedModel, *, ax: Axes | None = None) -> Axes:
    """Map the rate of background events, for each unit of area; its mean, if it varies in time."""
    region, density = _seismicity(fit)
    events = fit._sequences.items[0]
    x, y = np.linspace(region.bounds[0], region.bounds[1], 2 * _GRID + 1)[1::2].T
    grid = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    rates = _mean_background_rate(fit) * density(grid) * region.contains(grid)
    ax = _map(ax, region)
    area = "km²" if region.geographic else "unit of area"
    _cells(ax, x, y, rates.reshape(_GRID, _GRID), f"background {style.per(events)} and {area}")
    return ax


def rate_map(
    forecast: CatalogueForecast,
    *,
    cell: float | None = None,
    magnitude: float | None = None,
    events: Events | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map a forecast's expected counts, as `forecast.rate_map` gives them, under any `events`."""
    if not isinstance(forecast, CatalogueForecast):
        raise TypeError("A rate map needs the forecast of a fit of hp.ETAS(space=True).")
    table = forecast.rate_map(cell=cell, magnitude=magnitude)
    region = forecast._region
    assert region is not None
    ax = _map(ax, region)
    _cells(ax, table.columns, table.index, table.to_numpy(), "expected events in the cell")
    if events is not None and events.locations is not None:
        ax.plot(*region.unwrapped(events.locations).T, ".", color="black", ms=1.5)
    return ax
