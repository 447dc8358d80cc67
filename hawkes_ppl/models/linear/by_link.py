"""A linear model's intensity link by link, as the collapsed sampler takes it."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.gibbs_blocks import Scheme
from hawkes_ppl.models.linear.part import LinearData
from hawkes_ppl.models.linear.parts import Parts
from hawkes_ppl.models.links import Links
from hawkes_ppl.models.parameter_space import ParameterSpace
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.event_index import EventTable


def by_link(
    parts: Parts,
    sequences: Sequences,
    table: EventTable,
    statistics: object,
    space: ParameterSpace,
    log_others: Callable[[Params, LinearData], Float[Array, ""]],
) -> Links:
    """Return the capability `links`, from the events' table and their marks' statistics."""
    free = space.free("branching") if parts.links.blocks else None
    data = LinearData(None, statistics, None, free)
    others = Scheme(parts.marks.blocks + parts.links.blocks, data)
    if table.cells:
        durations = table.cells.lengths
        covariates = table.cells.covariates
    else:
        durations = np.sum(table.ends - table.starts, keepdims=True)
        covariates = None

    def links(table: EventTable) -> Links:
        sums = parts.marks.link_sums(parts.kernel, table)
        kernel_sums, kernel_params, as_matrix, targets, arrays, num_sources = sums
        return Links(
            kernel_sums=kernel_sums,
            kernel_params=kernel_params,
            as_matrix=as_matrix,
            targets=targets,
            data=arrays,
            num_sources=num_sources,
            durations=durations,
            covariates=covariates,
            others=others,
            log_others=log_others,
            factors=None,
        )

    return parts.pooling.by_link(links, table, sequences, parts.kernel, space)
