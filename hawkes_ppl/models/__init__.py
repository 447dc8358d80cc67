"""The `Model` protocol, and a folder for each family of models."""

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.blocks import ConjugateBlock, LatentBlock, ScalingBlock, Scheme
from hawkes_ppl.models.graph.model import GraphHawkes
from hawkes_ppl.models.hawkes.model import Hawkes
from hawkes_ppl.models.marked.model import MarkedHawkes
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.protocol import Derivatives, Model

__all__ = [
    "ConjugateBlock",
    "Derivatives",
    "GraphHawkes",
    "Hawkes",
    "LatentBlock",
    "MarkedHawkes",
    "Model",
    "Parameter",
    "Params",
    "ScalingBlock",
    "Scheme",
    "Sequences",
]
