"""The sums of a mixture of fixed splines, which are computed once, when the events are indexed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hawkes_ppl.models.linear.evaluators.base import Features
from hawkes_ppl.models.linear.evaluators.quadrature import LagQuadrature
from hawkes_ppl.models.linear.kernels.nonparametric import MOST_KNOTS, Nonparametric
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.chunks import of_visited
from hawkes_ppl.numerics.event_index import (
    EventIndex,
    EventTable,
    build_index,
)
from hawkes_ppl.numerics.lag_quadrature import (
    Queries,
    across_windows,
    lag_rule,
)


@dataclass(frozen=True)
class FixedBasis(LagQuadrature):
    """The splines are polynomials between their knots, so the quadrature is exact."""

    kernel: Nonparametric

    is_linear = True

    def index(self, table: EventTable) -> EventIndex:
        index = build_index(table)
        density = partial(self.kernel._basis, derivative=1)
        distribution = partial(self.kernel._basis, derivative=0)
        at_events = Queries.at_events(table, index.targets.event)
        rule, _ = lag_rule(table, at_events, lambda *_: self.kernel._knots, density)
        sums = rule.far if table.weights is not None else np.maximum(rule.far, 0)
        sums = sums.reshape(-1, *index.targets.event.shape)
        targets = index.targets._replace(kernel_data=np.moveaxis(sums, 0, 2).copy())
        rule, _ = lag_rule(table, Queries.at_borders(table), self.kernel._borders, distribution)
        exposure = across_windows(rule.far, table)
        return index._replace(targets=targets, kernel_data=exposure.reshape(len(exposure), -1))

    def features(self, params: Params, index: EventIndex, order: int) -> Features:
        return Features(
            lambda chunk, _: [chunk.kernel_data], [of_visited(index.kernel_data, index)]
        )

    def bytes_per_event(self, num_sources: int) -> float:
        num_knots = len(self.kernel.knots) if self.kernel.knots else MOST_KNOTS
        return 200.0 + 40 * num_knots * num_sources

    def inaccuracies(self, params: Params, table: Callable[[], EventTable]) -> list[str]:
        return []
