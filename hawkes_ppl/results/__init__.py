"""`fit`, and the `Fit` that it returns."""

from hawkes_ppl.results.comparison import compare
from hawkes_ppl.results.fitting import estimate_memory, fit
from hawkes_ppl.results.imputation import Imputation, impute
from hawkes_ppl.results.loading import load
from hawkes_ppl.results.result import Fit

__all__ = ["Fit", "Imputation", "compare", "estimate_memory", "fit", "impute", "load"]
