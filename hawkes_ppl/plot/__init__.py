"""Plots. Each takes `ax=` and returns it, and shows the user's own labels and times."""

from hawkes_ppl.plot.backtests import backtest, calibration
from hawkes_ppl.plot.checks import residuals
from hawkes_ppl.plot.epidemics import nowcast, reproduction_number
from hawkes_ppl.plot.future import forecast
from hawkes_ppl.plot.links import branching, kernels, link_probabilities, network
from hawkes_ppl.plot.seismicity import (
    background,
    epicentres,
    magnitudes,
    rate_map,
    transformed_time,
)
from hawkes_ppl.plot.timeline import baseline, events, imputation, intensity, states

__all__ = [
    "background",
    "backtest",
    "baseline",
    "branching",
    "calibration",
    "epicentres",
    "events",
    "forecast",
    "imputation",
    "intensity",
    "kernels",
    "link_probabilities",
    "magnitudes",
    "network",
    "nowcast",
    "rate_map",
    "reproduction_number",
    "residuals",
    "states",
    "transformed_time",
]
