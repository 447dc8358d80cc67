"""The sums of any kernel, from its density alone. See `numerics.lag_quadrature`.

Each event's nearest parents are summed one by one. Older ones enter through a polynomial in the
lag, whose weights depend only on the events, so a pass evaluates the kernel at a few fixed nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.models.linear.evaluators.base import Evaluator, Features, LinkSums
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.kernels.functions import Function, at_lags
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.links import LinkParams, Sums
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.chunks import of_visited
from hawkes_ppl.numerics.decayed_sums import by_block
from hawkes_ppl.numerics.derivatives import derivatives
from hawkes_ppl.numerics.event_index import (
    EventIndex,
    EventTable,
    SortedEvents,
    Targets,
    build_index,
)
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.lag_quadrature import (
    LagRule,
    Queries,
    WindowRule,
    event_rules,
    lag_rule,
)
from hawkes_ppl.numerics.source_sums import Source
from hawkes_ppl.numerics.target_blocks import TargetEvents, target_events

_NEGLIGIBLE = 1e-4  # of the kernel's mass
_MOST_MASS_ERROR = 0.01  # beyond which a fit warns
_GRID_LAGS = 64  # the multiples of the clock's step at which a narrow peak is looked for
_BATCH = 1 << 16  # queries × sources whose rules are in memory together
_BY_SOURCE = ("count", "near", "sign", "far")  # the fields of a `WindowRule` with that first axis


def capped(density: Function, step: Array) -> Function:
    """Keep a density below 1/step, and unchanged up to 0.8 of that.

    Rounded times cannot tell apart kernels that lie within one step. Under the cap those have one
    likelihood at one branching ratio.
    """

    def function(params: Params, lag: Any) -> Array:
        value = density(params, lag)
        excess = jnp.maximum(value * step - 0.8, 0)
        return value * jnp.where(excess > 0, (0.8 + 0.2 * jnp.tanh(5 * excess)) / (0.8 + excess), 1)

    return function


def _with_last_axis(params: Params) -> Params:
    return {name: value[..., None] for name, value in params.items()}


def mass_error(
    density: Function,
    distribution: Function,
    params: Params,
    windows: WindowRule,
    xp: ModuleType = jnp,
) -> Any:
    """Return how much more mass the rule's polynomials have than the kernel itself."""
    params = _with_last_axis(params)
    by_rule = at_lags(density, params, windows.nodes, xp) @ windows.weights
    ends = at_lags(distribution, params, windows.span, xp)
    return by_rule - (ends[..., 1] - ends[..., 0])


def exposure(
    density: list[Function], distribution: list[Function], params: Params, windows: WindowRule
) -> list[Array]:
    """Add up distribution functions across the windows. The parameters broadcast to [source].

    A narrow peak counts for more than its mass if it lies on a node of the rule, or on a lag that
    rounded times repeat. That excess is charged here, or else a fit would seek such peaks out.
    """
    by_lag = _with_last_axis(params)
    totals = [
        jnp.sum(windows.sign * at_lags(function, by_lag, windows.near), axis=-1)
        + jnp.sum(windows.far * at_lags(function, by_lag, windows.nodes), axis=-1)
        for function in distribution
    ]
    grid = windows._replace(
        nodes=windows.step * np.arange(1, _GRID_LAGS + 1),
        weights=jnp.full(_GRID_LAGS, windows.step),
        span=windows.step * np.array([0, _GRID_LAGS + 0.5]),
    )
    for rule in (windows, grid):
        error, *its_derivatives = (
            mass_error(of_density, of_distribution, params, rule)
            for of_density, of_distribution in zip(density, distribution, strict=True)
        )
        charge = jnp.where(error > _NEGLIGIBLE, windows.count, 0)
        excess = [error - _NEGLIGIBLE, *its_derivatives]
        totals = [total + charge * more for total, more in zip(totals, excess, strict=True)]
    return totals


def over_the_past(
    function: Callable[..., Any],
    process: LinearProcess,
    table: EventTable,
    queries: Queries,
    target: int,
) -> Float[np.ndarray, " queries"]:
    """Add up branching × a function of the lag over the past, for one target."""
    params = process.kernel_at(np.array([[[target]]]), np.arange(table.num_types)[:, None, None])
    params = jax.tree.map(lambda value: np.reshape(value, (-1, 1, 1)), params)
    values = partial(at_lags, partial(function, xp=np), params, xp=np)
    size = max(_BATCH // table.num_types, 1)
    batches = [np.zeros(0)]
    for first in range(0, len(queries.times), size):
        batch = Queries._make(column[first : first + size] for column in queries)
        rule, nodes = lag_rule(table, batch, process.kernel._borders)
        sums = values(rule.near).sum(axis=1) + (values(nodes) @ rule.far)[:, 0]
        batches.append(process.branching[target] @ np.maximum(sums, 0))
    return np.concatenate(batches)


@dataclass(frozen=True)
class LagQuadrature(Evaluator):
    """The way for a kernel that has no recursion."""

    has_recursion = False

    def index(self, table: EventTable) -> EventIndex:
        index = build_index(table)
        rule, windows = event_rules(table, index.targets.event)
        by_slot = tuple(np.ascontiguousarray(weights.transpose(2, 3, 0, 1, 4)) for weights in rule)
        return index._replace(
            targets=index.targets._replace(kernel_data=by_slot), kernel_data=windows
        )

    def features(self, params: Params, index: EventIndex, order: int) -> Features:
        windows = index.kernel_data
        if windows.count.ndim == 2:  # by target
            count = of_visited(windows.count, index)
            windows = windows._replace(count=count, far=of_visited(windows.far, index))
        names = self.kernel.names
        density = derivatives(capped(self.kernel._density, windows.step), names, order)
        distribution = derivatives(self.kernel._distribution, names, order)
        by_lag = _with_last_axis(params)
        at_nodes = jnp.stack(
            [at_lags(function, by_lag, windows.nodes) for function in density], axis=2
        )

        def of_older(targets: Targets) -> Float[Array, "... blocks source feature slots"]:
            _, far = targets.kernel_data
            values = at_nodes[targets.type] if len(at_nodes) > 1 else at_nodes[0]
            values = jnp.broadcast_to(values, (*far.shape[:-2], *at_nodes.shape[2:]))
            return jnp.matmul(values, far, precision="highest")

        def at_events(chunk: Targets, older: Array | None) -> list[Array]:
            near, _ = chunk.kernel_data
            older = of_older(chunk) if older is None else older
            by_slot = {name: by_block(x, chunk)[..., None, None] for name, x in params.items()}
            return [
                at_lags(function, by_slot, near).sum(axis=2) + older[:, :, feature]
                for feature, function in enumerate(density)
            ]

        # Taking a chunk out of the large weights copies it, which costs as much as the product.
        # With runs, though, a pass visits only one target's chunks.
        all_older = of_older(index.targets) if index.runs is None else None
        return Features(at_events, exposure(density, distribution, params, windows), all_older)

    def link_sums(self, table: EventTable) -> LinkSums:
        targets, event = target_events(SortedEvents(table))
        rule, windows = event_rules(table, event)
        in_blocks = LagRule._make(np.ascontiguousarray(weights.swapaxes(1, 2)) for weights in rule)
        return LinkSums(QuadratureSums(self.kernel), targets, (in_blocks, windows))

    def excitation_at(
        self, process: LinearProcess, table: EventTable, at: Float[np.ndarray, " at"]
    ) -> Float[np.ndarray, "at target"]:
        def of_target(target: int) -> Float[np.ndarray, " at"]:
            queries = Queries.at(table, at, np.zeros(len(at), int), target)
            return over_the_past(self.kernel._density, process, table, queries, target)

        return np.column_stack([of_target(target) for target in range(table.num_targets)])

    def integrated_excitation(
        self, process: LinearProcess, table: EventTable
    ) -> Float[np.ndarray, " events"]:
        children = np.zeros(len(table.times))
        for target in range(table.num_targets):
            events = np.flatnonzero(table.targets == target)
            queries = Queries.at_events(table, events)
            children[events] = over_the_past(
                self.kernel._distribution, process, table, queries, target
            )
        return children[table.targets < table.num_targets]

    def bytes_per_event(self, num_sources: int) -> float:
        return 200.0 + 3600 * num_sources  # 150 weights, in three copies

    def inaccuracies(self, params: Params, table: Callable[[], EventTable]) -> list[str]:
        density = partial(self.kernel._density, xp=np)
        distribution = partial(self.kernel._distribution, xp=np)
        _, windows = event_rules(table(), np.zeros(0, int))
        with np.errstate(all="ignore"):
            error = np.abs(mass_error(density, distribution, params, windows, np)).max()
        if not error > _MOST_MASS_ERROR:
            return []
        return [
            "A kernel's peak is so narrow, behind so many events, that the likelihood is "
            f"inaccurate: its mass is off by {error:.0%}. Pass most of the delay as latency=."
        ]


@dataclass(frozen=True)
class QuadratureSums:
    """The `KernelSums` of a kernel that has no recursion. See `numerics.lag_quadrature`."""

    kernel: Kernel

    def __call__(
        self,
        targets: TargetEvents,
        data: tuple[LagRule, WindowRule],
        source: Source,
        kernel: LinkParams,
    ) -> Sums:
        rule, windows = data
        params = dict(zip(self.kernel.names, kernel, strict=True))
        density = capped(self.kernel._density, windows.step)
        is_wanted = source >= 0
        source = jnp.maximum(source, 0)
        near = take(rule.near, *targets.index_of(source))
        far = take(rule.far, *targets.index_of(source))
        by_slot = {name: targets.spread(value)[..., None] for name, value in params.items()}
        at_nodes = at_lags(density, by_slot, windows.nodes[:, None])
        sums = at_lags(density, by_slot, near).sum(axis=1) + jnp.sum(at_nodes * far, axis=1)
        ends = windows._replace(
            **{name: take(getattr(windows, name), source) for name in _BY_SOURCE}
        )
        (integral,) = exposure([density], [self.kernel._distribution], params, ends)
        at_events = jnp.where(targets.spread(is_wanted), jnp.maximum(sums, 0), 0)
        return at_events, jnp.where(is_wanted, integral.reshape(-1), 0)
