"""The process at given parameters, in the forms that the plain model's functions take."""

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.hawkes.kernels import KERNELS
from hawkes_ppl.models.hawkes.mixture import Linear
from hawkes_ppl.models.hawkes.pointwise import Pointwise
from hawkes_ppl.models.hawkes.process import Process
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.state_dependent.likelihood import rates_of, stream_of


def process_of(params: Params) -> Process:
    """For intensities, compensators and parents."""
    baseline, branching, decay = rates_of(params)
    return Process(baseline, branching * decay, decay)


def pointwise_of(sequences: Sequences) -> Pointwise:
    """For causes, and for each sequence's likelihood."""

    def linear(params: Params) -> Linear:
        baseline, branching, decay = rates_of(params)
        return Linear(baseline, branching, (decay,))

    return Pointwise(KERNELS["exponential"], stream_of(sequences), linear)
