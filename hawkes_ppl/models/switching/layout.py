"""The points at which the likelihood evaluates the intensity: the events, and quadrature nodes.

The intensity is smooth between events and the kinks of their influences, and constant where no
event is within the basis's support. So panels end at those times, and all the time that a state
spends at that constant intensity (its quiet time) is one node.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.events import Sequences
from hawkes_ppl.models import transitions
from hawkes_ppl.models.switching.basis import BetaBasis
from hawkes_ppl.models.switching.windows import Past, Spans, tabulate
from hawkes_ppl.numerics.padding import bucket, deal
from hawkes_ppl.numerics.platform import chunk_size
from hawkes_ppl.numerics.precision import eagerly
from hawkes_ppl.numerics.quadrature import Nodes, gauss_nodes, panels, ranges
from hawkes_ppl.numerics.sharding import cut_rows, first_only

_PANEL = 2.0  # the longest, in widths of the narrowest function that matters there
_LEAST_ORDER = 2.0  # nodes of a panel
_ORDER_PER_WIDTH = 5.0  # further nodes, for each width of its length
_BLOCK_ELEMENTS = 1 << 16
_NODES_AN_EVENT = 16  # the capacity kept where data sets are to share a compilation


class Points(NamedTuple):
    """Weighted times, in blocks that each have one state and one list of targets."""

    state: Int[Any, "*blocks"]
    target: Int[Any, "*blocks targets"]
    features: Float[Any, "*blocks features slots"]
    weight: Float[Any, "*blocks slots"]  # 0 for padding


class SwitchingData(NamedTuple):
    """All that the likelihood needs to know about the data."""

    events: Points  # each for its own target
    nodes: Points  # each for all targets
    counts: Float[Any, " target"]
    duration: Float[Any, ""]
    transitions: Float[Any, "type from to"]


@cache
def _knots(basis: BetaBasis) -> tuple[Float[np.ndarray, " knots"], Float[np.ndarray, " knots"]]:
    """Return the lags at which panels begin, and the narrowest relevant width at each."""
    ends = basis._quantiles(1e-5)
    knots = [0.0]
    narrowest = []
    while knots[-1] < basis._reach:
        matter = ends > knots[-1]
        widths = basis._widths(knots[-1])
        narrowest.append(widths[matter].min() if matter.any() else widths[ends.argmax()])
        knots.append(knots[-1] + _PANEL * narrowest[-1] if matter.any() else basis._reach)
    return np.array(knots[:-1]), np.array(narrowest)


def place_nodes(spans: Spans, basis: BetaBasis, resolution: int) -> Nodes:
    """Place quadrature nodes in the parts of the windows that an event influences."""
    knots, widths = _knots(basis)
    sequences = spans.sequences
    active = np.flatnonzero(spans.middle > spans.low)
    owner, rank = ranges(np.searchsorted(knots, spans.middle[active]))
    cuts = [(active[owner], knots[rank]), (active, spans.middle[active])]
    cuts += [spans.locate(sequences.sequence, sequences.times + lag) for lag in basis._corners]
    span, offset = (np.concatenate(column) for column in zip(*cuts, strict=True))
    span, start, length = panels(span, np.clip(offset, spans.low[span], spans.middle[span]))
    share = np.minimum(length / widths[np.searchsorted(knots, start, "right") - 1], _PANEL)
    order = np.ceil(_LEAST_ORDER + _ORDER_PER_WIDTH * share - 0.5).astype(int)
    return gauss_nodes(span, start, length, order, resolution)


def blocked_points(
    basis: BetaBasis,
    past: Past,
    nodes: Nodes,
    group: Int[np.ndarray, " nodes"],
    num_groups: int,
    num_targets: int,
    min_capacity: int = 0,
) -> tuple[Int[np.ndarray, "blocks slots"], Points]:
    """Return each slot's node (−1 for padding), and points with their block's group as `state`."""
    num_features = 1 + len(past.row) * len(basis)
    capacity = bucket(max(len(group), min_capacity), 64)
    most = chunk_size(min(max(_BLOCK_ELEMENTS // (num_targets * num_features), 256), 4096))
    slots = min(capacity // (2 * num_groups), most)
    slots = 1 << (max(slots, 8).bit_length() - 1)
    counts = np.bincount(group, minlength=num_groups)
    blocks = -(-capacity // slots) + num_groups - 1
    node, owner = deal(np.argsort(group, kind="stable"), counts, blocks, slots)
    fills = zip(nodes, (0, np.inf, 0.0), strict=True)
    span, offset, weight = (np.append(column, fill)[node] for column, fill in fills)
    features = eagerly(lambda: np.asarray(tabulate(basis, past, span, offset)))
    return node, Points(owner, np.tile(np.arange(num_targets), (blocks, 1)), features, weight)


def event_points(spans: Spans, past: Past, basis: BetaBasis) -> Points:
    """Return the events in the likelihood. Ties all use the state and past before their time."""
    sequences = spans.sequences
    num_types = len(spans.sequences.labels)
    scored = sequences.scored
    span, offset = spans.locate(sequences.sequence[scored], sequences.times[scored])
    group = spans.state[span] * num_types + sequences.types[scored]
    num_groups = sequences.num_states * num_types
    events = Nodes(span, offset, np.ones(len(span)))
    _, points = blocked_points(basis, past, events, group, num_groups, 1, sequences._min_events)
    return points._replace(
        state=points.state // num_types, target=points.state[:, None] % num_types
    )


def quiet_times(spans: Spans) -> Float[np.ndarray, " state"]:
    """Return the time within the windows, by state, that no event influences."""
    return np.bincount(spans.state, spans.quiet, spans.sequences.num_states)


def prepare(sequences: Sequences, basis: BetaBasis, resolution: int) -> SwitchingData:
    """Build `SwitchingData`, in time linear in the nodes times the events within their reach."""
    spans = Spans(sequences, basis._reach)
    states = np.arange(sequences.num_states)
    past = spans.past()
    nodes = place_nodes(spans, basis, resolution)
    group = np.append(spans.state[nodes.interval], states)
    quiet = Nodes(0 * states, np.full(len(states), np.inf), quiet_times(spans))
    nodes = Nodes(*map(np.append, nodes, quiet))
    min_capacity = sequences._min_events * _NODES_AN_EVENT * resolution
    num_targets = len(sequences.labels)
    _, node_points = blocked_points(
        basis, past, nodes, group, len(states), num_targets, min_capacity
    )
    return SwitchingData(
        event_points(spans, past, basis),
        node_points,
        sequences.counts.astype(float),
        np.float64(sequences.duration),
        transitions.count(sequences),
    )


def divide(data: SwitchingData, count: int) -> list[SwitchingData]:
    """Shard the data into equal runs of the blocks, which are sorted by state and target."""

    def cut(points: Points) -> list[Points]:
        used = int(points.weight.any(axis=1).sum())
        real = jax.tree.map(lambda x: x[points.weight.any(axis=1)], points) if used else points
        return cut_rows(real, [-(-used * k // count) for k in range(1, count)])

    pairs = enumerate(zip(cut(data.events), cut(data.nodes), strict=True))
    totals = data._replace(events=None, nodes=None)  # type: ignore[arg-type]
    return [
        first_only(totals, k)._replace(events=events, nodes=nodes) for k, (events, nodes) in pairs
    ]
