"""The `Model` protocol, and a folder for each family of models."""

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.blocks import (
    ConjugateBlock,
    DirichletBlock,
    GaussianBlock,
    Imputed,
    Imputer,
    LatentBlock,
    MeanField,
    ScalingBlock,
    Scheme,
)
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.filtering import Filtered
from hawkes_ppl.models.graph.model import GraphHawkes
from hawkes_ppl.models.hawkes.baselines import LogLinear, Periodic, Piecewise
from hawkes_ppl.models.hawkes.model import Hawkes
from hawkes_ppl.models.marked.model import MarkedHawkes
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.paths import Paths
from hawkes_ppl.models.pooled.model import PooledHawkes
from hawkes_ppl.models.protocol import Derivatives, Model
from hawkes_ppl.models.state_dependent.model import StateDependentHawkes
from hawkes_ppl.models.switching.basis import BetaBasis
from hawkes_ppl.models.switching.model import SwitchingHawkes

__all__ = [
    "BetaBasis",
    "Causes",
    "ConjugateBlock",
    "Derivatives",
    "DirichletBlock",
    "Filtered",
    "GaussianBlock",
    "GraphHawkes",
    "Hawkes",
    "Imputed",
    "Imputer",
    "LatentBlock",
    "LogLinear",
    "MarkedHawkes",
    "MeanField",
    "Model",
    "Parameter",
    "Params",
    "Paths",
    "Periodic",
    "Piecewise",
    "PooledHawkes",
    "ScalingBlock",
    "Scheme",
    "Sequences",
    "StateDependentHawkes",
    "SwitchingHawkes",
]
