"""A branching matrix as a network."""

from collections.abc import Callable, Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from hawkes_ppl.analysis.link_selection import Matrix, select_links
from hawkes_ppl.events import Sequences
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.functions import linear_parts

if TYPE_CHECKING:
    from networkx import DiGraph


class _DefaultThreshold(float):
    """A threshold that the caller did not pass, and that a sparse fit therefore does not apply."""


THRESHOLD: float = _DefaultThreshold(0.01)


def network(
    model: Model,
    params: Params,
    *,
    labels: Iterable[Hashable] | None = None,
    threshold: float = 0.01,
    seed: int = 0,
) -> "DiGraph":
    """Return the links whose branching ratio is above a threshold, as a networkx graph.

    An edge runs from source to target, and its `weight` is the branching ratio. A node has its
    `baseline`, whether it is `hidden`, and its Louvain `community`, numbered from the largest.

    Args:
        labels: Of the observed types; by default 0, 1, ...
        seed: For the search for communities.

    >>> params = {"baseline": 1.0, "branching": [[0.001, 0.5], [0.0, 0.0]], "decay": 1.0}
    >>> list(network(hp.Hawkes(hidden=1), params, labels=["alarm"]).edges(data="weight"))
    [('hidden 1', 'alarm', 0.5)]
    """
    return dense_network(model, params, labels, None, threshold, seed)


def dense_network(
    model: Model,
    params: Params,
    labels: Iterable[Hashable] | None,
    supported: Bool[np.ndarray, "target source"] | None,
    threshold: float,
    seed: int,
) -> "DiGraph":
    """Return the graph of the links above a threshold, among the `supported` ones if given."""
    _check_threshold(threshold)
    params, branching, sequences = linear_parts(model, params, labels)
    selected = branching > threshold
    if supported is not None:
        selected = selected & supported
    return _graph(model, params, sequences, selected, {"weight": branching}, seed)


def sparse_network(
    model: Model,
    params: Params,
    labels: Iterable[Hashable],
    probabilities: Matrix,
    usually_eligible: Bool[np.ndarray, "..."],
    threshold: float,
    false_discovery_rate: float | None,
    seed: int,
) -> "DiGraph":
    """Return the graph of the links that their probabilities select. See `Fit.network`."""
    _check_threshold(threshold)
    params, branching, sequences = linear_parts(model, params, labels)
    # The threshold comes first: dropping weak but certain links afterwards would raise the rate.
    eligible = usually_eligible if threshold is THRESHOLD else branching > threshold
    selected = select_links(probabilities * eligible, branching, false_discovery_rate)
    attributes = {"weight": branching, "probability": probabilities}
    return _graph(model, params, sequences, selected, attributes, seed)


def add_intervals(
    graph: "DiGraph",
    draws_of: Callable[[Bool[np.ndarray, "target source"]], Float[np.ndarray, "chain draw link"]],
) -> None:
    """Give each edge the `lower` and the `upper` end of its branching ratio's 95% interval."""
    names = list(graph)
    number = {name: place for place, name in enumerate(names)}
    is_edge = np.zeros((len(names), len(names)), bool)
    for source, target in graph.edges:
        is_edge[number[target], number[source]] = True
    if not is_edge.any():
        return
    ends = np.quantile(draws_of(is_edge), [0.025, 0.975], axis=(0, 1))
    for (target, source), lower, upper in zip(np.argwhere(is_edge), *ends, strict=True):
        graph.edges[names[source], names[target]].update(lower=float(lower), upper=float(upper))


def _check_threshold(threshold: float) -> None:
    if not threshold >= 0:
        raise ValueError(f"threshold must be 0 or more, not {threshold!r}.")


def _graph(
    model: Model,
    params: Params,
    sequences: Sequences,
    selected: Bool[np.ndarray, "target source"],
    attributes: dict[str, Matrix],
    seed: int,
) -> "DiGraph":
    import networkx as nx

    names = model.axis_labels(sequences)["type"]
    graph = nx.DiGraph()
    baselines = np.atleast_1d(params[model._baseline_name]).tolist()
    if model.parameters(sequences)[model._baseline_name].dims == ("piece",):
        baselines = [baselines]  # of the only type
    for index, (name, baseline) in enumerate(zip(names, baselines, strict=True)):
        graph.add_node(name, baseline=baseline, hidden=index >= len(sequences.labels))
    for target, source in np.argwhere(selected):
        link_attributes = {
            name: float(matrix[target, source]) for name, matrix in attributes.items()
        }
        graph.add_edge(names[source], names[target], **link_attributes)
    # Self-excitation says nothing about who belongs together.
    between = nx.restricted_view(graph, [], list(nx.selfloop_edges(graph))).copy()
    communities = nx.community.louvain_communities(between, seed=seed)
    for number, members in enumerate(sorted(communities, key=len, reverse=True)):
        nx.set_node_attributes(graph, dict.fromkeys(members, number), "community")
    return graph
