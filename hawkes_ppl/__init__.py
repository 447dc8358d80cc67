"""Bayesian Hawkes processes in NumPyro and JAX."""

from hawkes_ppl import inference, models
from hawkes_ppl.analysis.residuals import Residuals
from hawkes_ppl.errors import FitWarning
from hawkes_ppl.events import Events, read_events
from hawkes_ppl.models import Hawkes
from hawkes_ppl.models.functions import (
    intensity,
    log_likelihood,
    simulate,
    spectral_radius,
    stationary_rate,
)
from hawkes_ppl.results import Fit, fit

__version__ = "0.1.0"

__all__ = [
    "Events",
    "Fit",
    "FitWarning",
    "Hawkes",
    "Residuals",
    "fit",
    "inference",
    "intensity",
    "log_likelihood",
    "models",
    "read_events",
    "simulate",
    "spectral_radius",
    "stationary_rate",
]
