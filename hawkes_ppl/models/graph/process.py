"""Intensities and compensators of single edges, from the likelihood's rows."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.graph import likelihood
from hawkes_ppl.models.graph.layout import Ends, Graph, GraphData, at_first_row, running_total
from hawkes_ppl.models.graph.likelihood import Excitation, Form
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.compilation.persistent import persistent_jit


@persistent_jit(static_argnums=0)
def _excitations(form: Form, params: Params, data: GraphData) -> dict[str, Excitation]:
    return likelihood.excitations(form, likelihood.kernels(form, params, data.ends), data)


def _excite(form: Form, params: Params, graph: Graph) -> dict[str, Excitation]:
    """Return the excitations in NumPy, without the padding."""
    return {
        kind: Excitation(*(np.asarray(part)[: len(graph.rows[kind].owner)] for part in padded))
        for kind, padded in _excitations(form, params, graph.data()).items()
    }


def at_events(
    form: Form, params: Params, graph: Graph
) -> tuple[Float[np.ndarray, " events"], Float[np.ndarray, " events"]]:
    """Return each event's intensity and its edge's compensator. There must be no history."""
    excited = _excite(form, params, graph)
    rows = graph.rows
    baseline = likelihood.edge_baselines(form, params, graph.ends)[graph.pairs.owner]
    before = {kind: each.before for kind, each in excited.items()}
    integrated = {k: running_total(x.integrated, rows[k].continues) for k, x in excited.items()}
    rates = baseline + likelihood.on_pairs(form, before, graph.node_rows)
    total = baseline * (graph.grouping.time - graph.starts[graph.row_window])
    total += likelihood.on_pairs(form, integrated, graph.node_rows)
    if form.rules.edge_start == "first-event":
        total -= at_first_row(total, graph.pairs.continues)
    return rates[graph.grouping.row], total[graph.grouping.row]


def intensity(
    form: Form, params: Params, graph: Graph, ends: Ends, at: Float[np.ndarray, " at"]
) -> Float[np.ndarray, "at edge"]:
    """Return the left limit of some edges' intensities, in one sequence without a history."""
    excited = _excite(form, params, graph)
    kernels = likelihood.kernels(form, params, graph.ends)
    owners = {kind: rows.owner for kind, rows in graph.rows.items()}
    times = graph.node_times | {"pair": graph.grouping.time}
    listed = {edge: k for k, edge in enumerate(zip(*graph.ends, strict=True))}
    rates = np.tile(likelihood.edge_baselines(form, params, ends), (len(at), 1))
    for column, edge in enumerate(zip(*ends, strict=True)):
        nodes = zip(form.rules.roles, edge, strict=True)
        for kind, owner in (*nodes, ("pair", listed.get(edge, -1))):
            low, high = np.searchsorted(owners[kind], [owner, owner + 1])
            last = low + np.searchsorted(times[kind][low:high], at, side="left") - 1
            if kind in excited and high > low:
                past = last >= low
                lag = (at - times[kind][last])[past, None]
                left = excited[kind].after[last[past]] * np.exp(-kernels[kind].decay[owner] * lag)
                rates[past, column] += left.sum(axis=1)
            if kind == "pair" and form.rules.edge_start == "first-event":
                rates[:, column] *= at >= (times[kind][low] if high > low else np.inf)
    return rates


def causes(form: Form, sequences: Sequences) -> Causes:
    """Return the possible parents, which share their child's edge or a node in the same role."""
    graph = Graph(Sequences(sequences.wholes, sequences.labels), form.rules)
    rows = graph.rows
    times = sequences.times
    scored = sequences.scored
    memories = form.memories()
    edge_row = graph.grouping.row
    node_rows = zip(form.rules.roles, (at[edge_row] for at in graph.node_rows), strict=True)
    event_rows = [(kind, row) for kind, row in (*node_rows, ("pair", edge_row)) if kind in memories]

    def rates(params: Params) -> tuple[np.ndarray, ...]:
        baselines = likelihood.edge_baselines(form, params, graph.ends)[graph.pairs.owner[edge_row]]
        intensities, _ = at_events(form, params, graph)
        return baselines[scored], intensities[scored]

    def excitation(params: Params, child: np.ndarray, parent: np.ndarray) -> np.ndarray:
        kernels = likelihood.kernels(form, params, graph.ends)
        total = np.zeros(len(child))
        lags = (times[child] - times[parent])[:, None]
        for kind, row in event_rows:
            of_child = row[child]
            owner = rows[kind].owner
            count = rows[kind].count
            of_parent = np.array([at[parent] for other, at in event_rows if other == kind])
            share = owner[of_parent] == owner[of_child]
            if memories[kind] == "markov":  # the events of the latest time share one jump
                share = (share & (of_parent == of_child - 1)) / count[of_parent]
            jump, decay = (values[owner[of_child]] for values in kernels[kind])
            total += share.max(axis=0) * np.sum(jump * np.exp(-decay * lags), axis=1)
        return total

    owners = [(kind, rows[kind].owner[row]) for kind, row in event_rows]
    lines = [(parent, child) for kind, child in owners for other, parent in owners if other == kind]
    return Causes(lines, rates, excitation)


def edge_probabilities(
    sources: np.ndarray, destinations: np.ndarray, size: int, directed: bool
) -> Float[np.ndarray, " edges"]:
    """Return each edge's probability given the degrees among those before it (Chung and Lu)."""
    ends = np.column_stack([sources, destinations + size * directed])
    degrees = pd.Series(ends.ravel()).groupby(ends.ravel()).cumcount().to_numpy().reshape(-1, 2)
    expected = (degrees + 1).prod(axis=1) / ((2 - directed) * np.arange(len(ends)) + size)
    return -np.expm1(-expected)
