"""The marked process link by link, for observed jumps.

A link's strength is in its jumps, which are data. What is left to sample is its decay and its
initial excitation, so those are the parameters of its kernel.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.models.gibbs_blocks import Scheme
from hawkes_ppl.models.links import Links
from hawkes_ppl.models.marked.gibbs import JUMP_BLOCKS
from hawkes_ppl.models.marked.likelihood import Data, Marks, Pairs
from hawkes_ppl.models.parameters import as_pairs
from hawkes_ppl.numerics.event_index import EventTable
from hawkes_ppl.numerics.source_sums import (
    AtEvents,
    Source,
    SourceEvents,
    TargetEvents,
    exponential_sums,
    index_by_source,
    of_source,
)


def _kernel_sums(
    targets: TargetEvents,
    data: tuple[SourceEvents, Pairs],
    source: Source,
    kernel: Float[Array, "2 target"],
) -> tuple[AtEvents, Float[Array, " target"]]:
    (sources, allowed), (decay, initial) = data, kernel
    jumps, origin = (exponential_sums(targets, sources, source + k, decay) for k in (0, len(decay)))
    one, other = of_source(allowed.T, source) / decay, initial / decay
    at_events = targets.spread(one) * jumps[0] + targets.spread(other) * origin[0]
    return at_events, one * jumps[1] + other * origin[1]


def links_of(stream: EventTable, marks: Marks) -> Links:
    """Describe a stream that has the events for the initial excitation."""
    targets, sources = index_by_source(stream, shared=False)
    only_marks: Any = (None, marks)
    return Links(
        _kernel_sums,
        ("decay", "initial_excitation"),
        as_pairs,
        targets,
        (sources, marks.links),
        stream.num_targets,
        np.sum(stream.ends - stream.starts, keepdims=True),
        others=Scheme(JUMP_BLOCKS, Data(*only_marks)),
    )
