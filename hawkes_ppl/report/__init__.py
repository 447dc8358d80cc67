"""A fit as one self-contained HTML page."""

from hawkes_ppl.report.backtests import write_backtest
from hawkes_ppl.report.sections import write_report

__all__ = ["write_backtest", "write_report"]
