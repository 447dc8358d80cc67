"""Checks of the samplers themselves: against each other, and against the prior."""

from hawkes_ppl.studies.calibration import Calibration, calibrate
from hawkes_ppl.studies.comparison import SamplerComparison, compare_samplers

__all__ = ["Calibration", "SamplerComparison", "calibrate", "compare_samplers"]
