"""Bayesian Hawkes processes in NumPyro and JAX.

A name is imported when it is first used, so that reading a file or `--help` does not wait for JAX.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from hawkes_ppl.compat import pickles as _old_pickles  # noqa: F401

if TYPE_CHECKING:
    from hawkes_ppl import datasets, inference, models, plot, random
    from hawkes_ppl.analysis.attribution import Attribution
    from hawkes_ppl.analysis.catalogue_forecast import CatalogueForecast
    from hawkes_ppl.analysis.forecast import Forecast
    from hawkes_ppl.analysis.network import network
    from hawkes_ppl.analysis.predictive import PredictiveCheck
    from hawkes_ppl.analysis.residuals import Residuals
    from hawkes_ppl.errors import FitWarning, TooManyEventsError
    from hawkes_ppl.events import Events, bin_states, read_events
    from hawkes_ppl.fitting import Backtest, Fit, backtest, estimate_memory, fit, load
    from hawkes_ppl.inference.runtime.distributed import join_cluster
    from hawkes_ppl.models import (
        ETAS,
        BetaBasis,
        DiscreteHawkes,
        GraphHawkes,
        Hawkes,
        LogLinear,
        MarkedHawkes,
        Nonparametric,
        Periodic,
        Piecewise,
        PooledHawkes,
        Productivity,
        Smooth,
        StateDependentHawkes,
        SumOfExponentials,
        SwitchingHawkes,
    )
    from hawkes_ppl.models.etas.completeness import magnitude_of_completeness
    from hawkes_ppl.models.functions import (
        intensity,
        log_likelihood,
        sample_parents,
        simulate,
        spectral_radius,
        stationary_rate,
    )
    from hawkes_ppl.numerics.platform import recursions
    from hawkes_ppl.results.comparison import compare
    from hawkes_ppl.results.diagnosis.findings import Diagnosis, Finding
    from hawkes_ppl.results.imputation import Imputation, impute
    from hawkes_ppl.studies import Calibration, SamplerComparison, calibrate, compare_samplers

__version__ = "0.2.0"

__all__ = [
    "ETAS", "Attribution", "Backtest", "BetaBasis", "Calibration", "CatalogueForecast", "Diagnosis",
    "DiscreteHawkes", "Events", "Finding", "Fit", "FitWarning", "Forecast", "GraphHawkes", "Hawkes",
    "Imputation", "LogLinear", "MarkedHawkes", "Nonparametric", "Periodic", "Piecewise",
    "PooledHawkes", "PredictiveCheck", "Productivity", "Residuals", "SamplerComparison", "Smooth",
    "StateDependentHawkes", "SumOfExponentials", "SwitchingHawkes", "TooManyEventsError",
    "backtest", "bin_states", "calibrate", "compare", "compare_samplers", "datasets",
    "estimate_memory", "fit", "impute", "inference", "intensity", "join_cluster", "load",
    "log_likelihood", "magnitude_of_completeness", "models", "network", "plot", "random",
    "read_events", "recursions", "sample_parents", "simulate", "spectral_radius", "stationary_rate",
]  # fmt: skip

_MODULES = ("datasets", "inference", "models", "plot", "random")
_DEFINED_IN = {
    "analysis.attribution": "Attribution",
    "analysis.forecast": "Forecast",
    "analysis.network": "network",
    "analysis.predictive": "PredictiveCheck",
    "analysis.residuals": "Residuals",
    "errors": "FitWarning TooManyEventsError",
    "events": "Events bin_states read_events",
    "inference.runtime.distributed": "join_cluster",
    "models": "BetaBasis GraphHawkes Hawkes LogLinear MarkedHawkes Periodic Piecewise PooledHawkes "
    "StateDependentHawkes SwitchingHawkes Nonparametric SumOfExponentials ETAS Productivity Smooth",
    "models.discrete.model": "DiscreteHawkes",
    "models.etas.completeness": "magnitude_of_completeness",
    "analysis.catalogue_forecast": "CatalogueForecast",
    "models.functions": "intensity log_likelihood sample_parents simulate spectral_radius "
    "stationary_rate",
    "numerics.platform": "recursions",
    "fitting": "Backtest Fit backtest estimate_memory fit load",
    "results.comparison": "compare",
    "results.diagnosis.findings": "Diagnosis Finding",
    "results.imputation": "Imputation impute",
    "studies": "Calibration SamplerComparison calibrate compare_samplers",
}


def __getattr__(name: str) -> Any:
    # ArviZ 1.x leaves NumPyro half imported, and importing a part of it then breaks it.
    if name in __all__:
        getattr(sys.modules.get("numpyro"), "__version__", None)
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    for module, names in _DEFINED_IN.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
