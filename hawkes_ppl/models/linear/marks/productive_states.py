"""Events that carry both a state and a magnitude."""

from dataclasses import dataclass

from jaxtyping import Array, Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.models import transitions
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.marks.productivity import PRODUCTIVITY, ProductiveMarks, Statistics
from hawkes_ppl.models.linear.marks.states import STATES, States
from hawkes_ppl.models.linear.part import LinearData, Support
from hawkes_ppl.models.parameters import Params


@dataclass(frozen=True)
class ProductiveStates(ProductiveMarks, States):
    """The state decides an event's source, and the magnitude its weight.

    Given the event's type the two are independent, so all states share the factor's mean.
    """

    def supports(self, sequences: Sequences) -> list[Support | None]:
        return [STATES, PRODUCTIVITY]

    def statistics(self, sequences: Sequences, needed_for: str | None = None) -> Statistics:
        of_magnitudes = super().statistics(sequences, needed_for)
        return of_magnitudes._replace(transitions=transitions.count(sequences))

    def log_probability(self, params: Params, data: LinearData) -> Float[Array, " type"]:
        return transitions.log_probability(params, data.marks.transitions)

    def has_chain_rule(self, kernel: Kernel) -> bool:
        return False
