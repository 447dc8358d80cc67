"""The intensity and the compensator of the switching model, at given parameters."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.hazards import Batches, Integrals, Waits, midpoint_hazards
from hawkes_ppl.models.parameters import Params, each_draw
from hawkes_ppl.models.switching.basis import BetaBasis
from hawkes_ppl.models.switching.layout import blocked_points, place_nodes
from hawkes_ppl.models.switching.likelihood import pack
from hawkes_ppl.models.switching.windows import Spans, tabulate
from hawkes_ppl.numerics.padding import bucket, pad
from hawkes_ppl.numerics.quadrature import Nodes


def _rates(
    params: Params, basis: BetaBasis, spans: Spans, nodes: Nodes
) -> Float[np.ndarray, "nodes target"]:
    state = spans.state[nodes.interval]
    num_targets = len(params["max_rate"])
    node, points = blocked_points(
        basis, spans.past(), nodes, state, spans.sequences.num_states, num_targets
    )
    activations = (pack(params, np)[points.state] @ points.features).mT
    rates = np.empty((len(nodes.place), activations.shape[2]))
    rates[node[node >= 0]] = params["max_rate"] * expit(activations[node >= 0])
    return rates


def intensity(
    params: Params, basis: BetaBasis, sequences: Sequences, at: Float[np.ndarray, " at"]
) -> Float[np.ndarray, "at target"]:
    """Return the left limit of each type's intensity, in one sequence."""
    spans = Spans(sequences, basis._reach)
    return _rates(params, basis, spans, Nodes(*spans.locate(0, at), np.ones(len(at))))


def hazards(basis: BetaBasis, draws: Params, events: Events, waits: Waits) -> Batches:
    """Return the hazard of the next event. A span's past and state hold on beyond its end."""
    spans = Spans(Sequences(events), basis._reach)
    past = spans.past()
    span, _ = spans.locate(0, waits.ends)
    offset = waits.origins - spans.begin[span]

    def rates(rows: slice, lags: Float[np.ndarray, " cell"]) -> Iterator[Integrals]:
        capacity = bucket(rows.stop - rows.start, 16)
        in_reach = lags[: lags.searchsorted(basis._reach) + 1]  # later lags are like the last
        offsets = pad(offset[rows], capacity, np.inf)[:, None] + in_reach
        of_origin = np.broadcast_to(pad(span[rows], capacity)[:, None], offsets.shape)
        features = np.asarray(tabulate(basis, past, of_origin, offsets))[: len(span[rows])]
        cell = np.minimum(np.arange(len(lags)), len(in_reach) - 1)
        for params in each_draw(draws):
            activations = pack(params, np)[spans.state[span[rows]]] @ features
            yield (params["max_rate"][:, None] * expit(activations)).swapaxes(0, 1)[..., cell]

    return midpoint_hazards(rates, waits, 1 + len(events.labels) * len(basis))


def _integrals(
    params: Params, basis: BetaBasis, spans: Spans, resolution: int
) -> Float[np.ndarray, "spans target"]:
    """Integrate each type's intensity over the part of each span that lies in the window."""
    nodes = place_nodes(spans, basis, resolution)
    parts = nodes.weight * _rates(params, basis, spans, nodes).T
    active = np.column_stack(
        [np.bincount(nodes.interval, part, len(spans.begin)) for part in parts]
    )
    quiet_rates = params["max_rate"] * expit(params["base_activation"])
    return active + spans.quiet[:, None] * quiet_rates[spans.state]


def compensator(
    params: Params, basis: BetaBasis, sequences: Sequences, resolution: int
) -> Float[np.ndarray, " events"]:
    """Integrate each event's type's intensity from the start up to the event."""
    spans = Spans(sequences, basis._reach)
    integrals = _integrals(params, basis, spans, resolution)
    cumulative = np.pad(np.cumsum(integrals, axis=0), [(1, 0), (0, 0)])
    span_after = np.arange(len(sequences.times)) + sequences.sequence + 1
    first = spans.first[sequences.sequence]
    return cumulative[span_after, sequences.types] - cumulative[first, sequences.types]


def quadrature_error(
    params: Params, basis: BetaBasis, sequences: Sequences, resolution: int
) -> float:
    """Return how much the log-likelihood changes when every panel is halved."""
    spans = Spans(sequences, basis._reach)
    coarse, fine = (_integrals(params, basis, spans, k * resolution).sum(axis=0) for k in (1, 2))
    return float(np.abs(fine - coarse).sum())
