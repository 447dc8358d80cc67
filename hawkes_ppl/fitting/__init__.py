"""`fit`, the `Fit` that it returns, and `load`."""

from hawkes_ppl.fitting.loading import load
from hawkes_ppl.fitting.result import Fit
from hawkes_ppl.fitting.run import estimate_memory, fit

__all__ = ["Fit", "estimate_memory", "fit", "load"]
