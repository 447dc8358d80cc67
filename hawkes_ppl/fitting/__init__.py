"""`fit`, the `Fit` that it returns, `load` and `backtest`."""

from hawkes_ppl.fitting.backtesting import Backtest, backtest
from hawkes_ppl.fitting.loading import load
from hawkes_ppl.fitting.result import Fit
from hawkes_ppl.fitting.run import estimate_memory, fit

__all__ = ["Backtest", "Fit", "backtest", "estimate_memory", "fit", "load"]
