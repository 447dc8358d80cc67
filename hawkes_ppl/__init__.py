"""Bayesian Hawkes processes in NumPyro and JAX."""

from hawkes_ppl import datasets, inference, models, plot, random
from hawkes_ppl.analysis.attribution import Attribution
from hawkes_ppl.analysis.forecast import Forecast
from hawkes_ppl.analysis.network import network
from hawkes_ppl.analysis.predictive import PredictiveCheck
from hawkes_ppl.analysis.residuals import Residuals
from hawkes_ppl.errors import FitWarning
from hawkes_ppl.events import Events, bin_states, read_events
from hawkes_ppl.models import (
    BetaBasis,
    GraphHawkes,
    Hawkes,
    LogLinear,
    MarkedHawkes,
    Periodic,
    Piecewise,
    PooledHawkes,
    StateDependentHawkes,
    SwitchingHawkes,
)
from hawkes_ppl.models.functions import (
    intensity,
    log_likelihood,
    sample_parents,
    simulate,
    spectral_radius,
    stationary_rate,
)
from hawkes_ppl.results import Fit, Imputation, compare, estimate_memory, fit, impute, load
from hawkes_ppl.studies import Calibration, SamplerComparison, calibrate, compare_samplers

__version__ = "0.1.0"

__all__ = [
    "Attribution",
    "BetaBasis",
    "Calibration",
    "Events",
    "Fit",
    "FitWarning",
    "Forecast",
    "GraphHawkes",
    "Hawkes",
    "Imputation",
    "LogLinear",
    "MarkedHawkes",
    "Periodic",
    "Piecewise",
    "PooledHawkes",
    "PredictiveCheck",
    "Residuals",
    "SamplerComparison",
    "StateDependentHawkes",
    "SwitchingHawkes",
    "bin_states",
    "calibrate",
    "compare",
    "compare_samplers",
    "datasets",
    "estimate_memory",
    "fit",
    "impute",
    "inference",
    "intensity",
    "load",
    "log_likelihood",
    "models",
    "network",
    "plot",
    "random",
    "read_events",
    "sample_parents",
    "simulate",
    "spectral_radius",
    "stationary_rate",
]
