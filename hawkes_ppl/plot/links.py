"""Plots of who excites whom."""

from collections.abc import Callable, Hashable, Iterable
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from hawkes_ppl.analysis.effects import branchings
from hawkes_ppl.analysis.link_selection import Matrix, describe_rule
from hawkes_ppl.analysis.network import THRESHOLD
from hawkes_ppl.models.parameters import stack
from hawkes_ppl.plot import style
from hawkes_ppl.plot.style import Axes
from hawkes_ppl.results.fitted_model import FittedModel

if TYPE_CHECKING:
    from networkx import DiGraph, Graph

_MOST_NAMES = 40
_MOST_NUMBERS = 10
_MOST_ARROWS = 300
_MOST_LARGE_NODES = 12
_LINEAR_RANGE = 50  # the ratio of the kernels' peaks beyond which the axes are logarithmic
_PROBABILITY = "probability of the link"


def kernels(
    fit: FittedModel,
    *,
    pairs: Iterable[tuple[Hashable, ...]] | None = None,
    lags: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot what an event adds at each lag, with bands.

    `pairs` lists (target, source), after the state if there is one; by default the seven strongest.
    Of a sparse fit, those are among the links of probability over one half. Kernels that span many
    time scales get logarithmic axes.
    """
    table = fit.influence(lags, level=level)
    lag = table.index.get_level_values("lag").unique().to_numpy()
    values = table.to_numpy().reshape(-1, len(lag), table.shape[1])
    names = table.index[:: len(lag)]
    names = names.droplevel("lag")
    strengths = np.abs(values[..., 0]) @ np.diff(lag, prepend=0)
    if fit._has_link_probabilities:
        strengths = strengths * fit._checks.selected_links(None).ravel()
    chosen = style.choose(names, strengths, pairs, style.MOST_LINES)
    shown = [k for k in chosen if pairs or strengths[k]]
    ax = style.axes(ax, (7, 3.6))
    several_states = len(fit._sequences.state_labels) > 1
    for line, place in enumerate(shown):
        *state, target, source = names[place]
        label = style.text((source, target), 40)
        if state and several_states:
            label += f", state {style.text(state[0])}"
        ax.plot(lag, values[place, :, 0], color=style.colour(line), label=label)
        if values.shape[2] > 1:
            ax.fill_between(lag, *values[place, :, 1:].T, color=style.colour(line), alpha=0.2, lw=0)
    curves = values[shown, :, 0]
    unit = fit._sequences.unit
    nonnegative = curves.size and curves.min() >= 0
    if nonnegative and np.ptp(np.log(curves.max(axis=1) + 1e-300)) > np.log(_LINEAR_RANGE):
        ax.loglog()
        ax.set_ylim(curves.max(axis=1).min() / 100, curves.max() * 2)
    else:
        ax.axhline(0, color=style.GREY, lw=0.6)
    ax.set_xlabel(f"lag ({unit}s)" if unit else "lag")
    ax.set_ylabel(f"added {fit.model._influence_on}")
    style.note_rest(ax, len(shown), len(names), "links")
    style.legend(ax, "source → target")
    return ax


def branching(fit: FittedModel, *, ax: Axes | None = None) -> Axes:
    """Plot the branching matrix at `fit.params`, with targets as rows and sources as columns."""
    matrix = branchings(fit.model, stack([fit.params]))[0]
    return _matrix(fit, matrix, matrix.max() or 1.0, "events caused by one event", ax)


def link_probabilities(
    fit: FittedModel, *, false_discovery_rate: float | None = None, ax: Axes | None = None
) -> Axes:
    """Plot `fit.link_probabilities`, and outline the links that `fit.network` selects.

    With states, their matrices stand side by side.
    """
    from matplotlib.collections import PolyCollection

    selected = fit._checks.selected_links(false_discovery_rate)
    probabilities = fit.link_probabilities
    if probabilities.ndim > 2:
        selected = np.hstack(list(selected))
        probabilities = np.hstack(list(probabilities))
    ax = _matrix(fit, probabilities, 1.0, _PROBABILITY, ax)
    corners = 0.44 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    squares = [corners + place[::-1] for place in np.argwhere(selected)]
    width = min(2, 60 / selected.shape[1])
    outlines = PolyCollection(
        squares, linewidths=width, facecolors="none", edgecolors=style.colour(4)
    )
    ax.add_collection(outlines, autolim=False)
    title = f"outlined: {selected.sum():,} selected {describe_rule(false_discovery_rate)}"
    ax.set_title(title, loc="left", fontsize="small", color=style.GREY)
    return ax


def matrix_size(fit: FittedModel) -> tuple[float, float]:
    """Return the size in inches of a figure that shows a matrix of the fit's types."""
    return (5.6, 4.5) if len(fit.labels) <= _MOST_NUMBERS else (8, 7)


def _matrix(
    fit: FittedModel, matrix: Matrix, highest: float, meaning: str, ax: Axes | None
) -> Axes:
    ax = style.axes(ax, matrix_size(fit))
    num_rows, num_columns = matrix.shape
    image = ax.imshow(matrix, cmap="Blues", vmin=0, vmax=highest, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=meaning, shrink=0.85)
    targets = [style.text(label, 20) for label in fit.labels]
    sources = targets
    source_axis = "source"
    if num_columns > num_rows:
        states = [style.text(label, 10) for label in fit._sequences.state_labels]
        sources = [f"{source}, {state}" for state in states for source in targets]
        source_axis = "source, state"
        for border in range(num_rows, num_columns, num_rows):
            ax.axvline(border - 0.5, color="k", lw=1)
    rows = range(0, num_rows, -(-num_rows // _MOST_NAMES))
    columns = range(0, num_columns, -(-num_columns // _MOST_NAMES))
    column_names = [sources[column] for column in columns]
    font = "medium" if num_columns < 20 else "x-small"
    slant: dict[str, Any] = {}
    if len("".join(column_names)) > 30:
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(columns, column_names, fontsize=font, **slant)
    ax.set_yticks(rows, [targets[row] for row in rows], fontsize=font)
    ax.set(xlabel=source_axis, ylabel="target")
    if num_columns <= _MOST_NUMBERS:
        for (row, column), value in np.ndenumerate(matrix):
            shade = "w" if value > 0.6 * highest else "k"
            text = f"{value:.2f}"
            ax.text(column, row, text, ha="center", va="center", color=shade, fontsize="small")
    return ax


def _joined(graph: "DiGraph") -> "Graph":
    """Return the graph undirected and connected, so that a layout keeps all of it in view."""
    import networkx as nx

    joined = graph.to_undirected()
    parts = sorted(nx.connected_components(joined), key=len, reverse=True)
    joined.add_edges_from(pairwise(min(part, key=joined.degree) for part in parts))
    return joined


def _probability_colours(ax: Axes) -> Callable[[float], Any]:
    """Add a colour bar of probabilities, and return its map. Even the lowest shows on white."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LinearSegmentedColormap, Normalize

    colours = LinearSegmentedColormap.from_list("probability", ["#fde0a8", "#e8873a", "#2b1a4a"])
    scale = ScalarMappable(Normalize(0, 1), colours)
    ax.figure.colorbar(scale, ax=ax, label=_PROBABILITY, shrink=0.6)
    return colours


def network(
    fit: FittedModel,
    *,
    threshold: float = THRESHOLD,
    seed: int = 0,
    false_discovery_rate: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the 300 strongest links as arrows from source to target, as wide as their weight.

    Colours are communities, squares are hidden types, and a node's ring is its self-excitation.
    The links are those of `fit.network`. For a sparse fit, arrows and rings are coloured by their
    probability.
    """
    import networkx as nx
    from matplotlib.patheffects import withStroke

    graph = fit.network(threshold=threshold, seed=seed, false_discovery_rate=false_discovery_rate)
    ax = style.axes(ax, (7, 5.5))
    colours = {}
    if fit._has_link_probabilities:
        colour_of = _probability_colours(ax)
        colours = {
            (source, target): colour_of(probability)
            for source, target, probability in graph.edges(data="probability")
        }
        title = f"links selected {describe_rule(false_discovery_rate)}"
        ax.set_title(title, loc="left", fontsize="small", color=style.GREY)
    loops = {node: weight for node, _, weight in nx.selfloop_edges(graph, data="weight")}
    graph.remove_edges_from((node, node) for node in loops)
    links = sorted(graph.edges(data="weight"), key=lambda link: -link[2])
    graph.remove_edges_from(links[_MOST_ARROWS:])
    if len(graph) > _MOST_NAMES and links:
        graph.remove_nodes_from(list(nx.isolates(graph)))
    if len(graph) <= _MOST_NAMES:
        places = nx.circular_layout(sorted(graph, key=lambda node: graph.nodes[node]["community"]))
    else:
        places = nx.kamada_kawai_layout(_joined(graph), weight=None)
    area = 500 if len(graph) <= _MOST_LARGE_NODES else 120
    scale = 4 / max([*loops.values(), *(weight for *_, weight in links), 1e-9])
    widths = [0.4 + scale * weight for *_, weight in graph.edges(data="weight")]
    nx.draw_networkx_edges(
        graph,
        places,
        width=widths,
        ax=ax,
        connectionstyle="arc3,rad=0.12",
        node_size=1.4 * area,
        edge_color=[colours.get(edge, "#999999") for edge in graph.edges],
    )
    for node, facts in graph.nodes(data=True):
        x, y = places[node]
        ax.scatter(
            x,
            y,
            area,
            marker="s" if facts["hidden"] else "o",
            zorder=3,
            edgecolors=colours.get((node, node), "k"),
            c=style.colour(facts["community"] % 6),
            linewidths=scale * loops.get(node, 0),
        )
        beside: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "zorder": 4}
        beside["fontsize"] = "medium" if len(graph) <= _MOST_LARGE_NODES else "x-small"
        height = area**0.5 / 2 + 5
        if colours:  # dark arrows would hide a name, so it has a border and stands outside them
            beside["path_effects"] = [withStroke(linewidth=2.5, foreground="w")]
            if y < -0.1:
                height = -height
                beside["va"] = "top"
        ax.annotate(style.text(node), places[node], (0, height), **beside)
    style.note_rest(ax, graph.number_of_edges(), len(links), "links")
    ax.margins(0.12)
    ax.axis("off")
    return ax
