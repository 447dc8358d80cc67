"""A fit as one self-contained HTML page."""

from hawkes_ppl.report.sections import write_report

__all__ = ["write_report"]
