"""The `Model` protocol, and a folder for each family of models."""

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.gibbs_blocks import ConjugateBlock, LatentBlock, ScalingBlock, Scheme
from hawkes_ppl.models.graph.model import GraphHawkes
from hawkes_ppl.models.hawkes.baselines import LogLinear, Periodic, Piecewise
from hawkes_ppl.models.hawkes.model import Hawkes
from hawkes_ppl.models.hawkes.pooled.model import PooledHawkes
from hawkes_ppl.models.marked.model import MarkedHawkes
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.state_dependent.model import StateDependentHawkes
from hawkes_ppl.models.switching.basis import BetaBasis
from hawkes_ppl.models.switching.model import SwitchingHawkes

__all__ = [
    "BetaBasis",
    "ConjugateBlock",
    "GraphHawkes",
    "Hawkes",
    "LatentBlock",
    "LogLinear",
    "MarkedHawkes",
    "Model",
    "Parameter",
    "Params",
    "Periodic",
    "Piecewise",
    "PooledHawkes",
    "ScalingBlock",
    "Scheme",
    "Sequences",
    "StateDependentHawkes",
    "SwitchingHawkes",
]
