"""The process given its jumps, in the forms that the plain model's functions take."""

import numpy as np
from jaxtyping import Bool, Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.hawkes.kernels import KERNELS
from hawkes_ppl.models.hawkes.mixture import Linear
from hawkes_ppl.models.hawkes.pointwise import Pointwise
from hawkes_ppl.models.marked.likelihood import Marks, marks_of, process_of, stream_with_origins
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.event_index import EventTable, SortedEvents

Allowed = Bool[np.ndarray, "target source"]


def known_marks(sequences: Sequences, allowed: Allowed, what: str) -> Marks:
    """Marks under which no mean stands in for a jump. `what` needs them, for the error."""
    if sequences.jumps is None and len(sequences.times):
        raise ValueError(f"{what} depends on the events' jumps. Give the events jumps=.")
    marks = marks_of(sequences, allowed)
    return marks._replace(total=marks.count)


def pointwise_of(stream: EventTable, marks: Marks) -> Pointwise:
    """For causes, and for each sequence's likelihood."""

    def linear(params: Params) -> Linear:
        baseline, jump, decay = process_of(params, marks, np)
        return Linear(baseline, jump / decay, (decay,))

    return Pointwise(KERNELS["exponential"], stream, linear)


def causes_given(
    log_jumps: Float[np.ndarray, "target rows"], sequences: Sequences, marks: Marks
) -> Causes:
    """Under one draw of the latent jumps."""
    stream = stream_with_origins(sequences)
    jumps = np.exp(log_jumps).T[1 + np.argsort(SortedEvents(stream).order)]
    weights = np.where((stream.types < stream.num_targets)[:, None], jumps, 1.0)
    return pointwise_of(
        stream._replace(weights=weights), marks._replace(total=marks.count)
    ).causes()
