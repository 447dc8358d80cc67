"""The `Model` protocol, and a folder for each family of models."""

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.discrete.model import DiscreteHawkes
from hawkes_ppl.models.etas.model import ETAS
from hawkes_ppl.models.gibbs_blocks import ConjugateBlock, LatentBlock, ScalingBlock, Scheme
from hawkes_ppl.models.graph.model import GraphHawkes
from hawkes_ppl.models.linear.baselines.log_linear import LogLinear
from hawkes_ppl.models.linear.baselines.periodic import Periodic
from hawkes_ppl.models.linear.baselines.piecewise import Piecewise
from hawkes_ppl.models.linear.baselines.smooth import Smooth
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.kernels.nonparametric import Nonparametric
from hawkes_ppl.models.linear.kernels.sum_of_exponentials import SumOfExponentials
from hawkes_ppl.models.linear.marks.productivity import Productivity
from hawkes_ppl.models.linear.presets import (
    Hawkes,
    MarkedHawkes,
    PooledHawkes,
    StateDependentHawkes,
)
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.switching.basis import BetaBasis
from hawkes_ppl.models.switching.model import SwitchingHawkes

__all__ = [
    "ETAS",
    "BetaBasis",
    "ConjugateBlock",
    "DiscreteHawkes",
    "GraphHawkes",
    "Hawkes",
    "Kernel",
    "LatentBlock",
    "LogLinear",
    "MarkedHawkes",
    "Model",
    "Nonparametric",
    "Parameter",
    "Params",
    "Periodic",
    "Piecewise",
    "PooledHawkes",
    "Productivity",
    "ScalingBlock",
    "Scheme",
    "Sequences",
    "Smooth",
    "StateDependentHawkes",
    "SumOfExponentials",
    "SwitchingHawkes",
]
