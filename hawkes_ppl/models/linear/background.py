"""What a linear model tells the checks for false excitation."""

from functools import partial

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities.checks import Background
from hawkes_ppl.models.linear.parts import Parts
from hawkes_ppl.models.linear.remedies import remedies
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.timeline import Steps


def background(model: Model, parts: Parts, sequences: Sequences) -> Background:
    """Return the capability, whose rates are those of the recorded types."""

    def rates(params: Params, events: Events) -> Steps:
        sequence_params = parts.pooling.for_sequence(params, events)
        borders, values = parts.baseline._step_function(sequence_params, events)
        return borders, values[..., : len(sequences.labels), :]

    varies = bool(parts.baseline._axis_labels() or parts.pooling.names)
    running = parts.pooling.running or parts.marks.excited_at_start
    unobserved = partial(parts.baseline._unobserved, sequences)
    return Background(
        partial(remedies, model, parts, sequences), rates, varies, running, unobserved=unobserved
    )
