"""Plots of who excites whom."""

from collections.abc import Hashable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from hawkes_ppl.analysis.effects import branchings
from hawkes_ppl.models.parameters import stack
from hawkes_ppl.plot import style
from hawkes_ppl.plot.style import Axes
from hawkes_ppl.results import Fit

_MOST_NAMES = 40
_MOST_NUMBERS = 10
_MOST_ARROWS = 300


def kernels(
    fit: Fit,
    *,
    pairs: Iterable[tuple[Hashable, ...]] | None = None,
    lags: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """What an event adds at each lag, with bands.

    `pairs` lists (target, source), after the state if there is one; by default the seven strongest.
    Kernels that span many time scales get logarithmic axes.
    """
    table = fit.influence(lags, level=level)
    lag = table.index.get_level_values("lag").unique().to_numpy()
    values, names = table.to_numpy().reshape(-1, len(lag), table.shape[1]), table.index[:: len(lag)]
    names = names.droplevel("lag")
    strengths = np.abs(values[..., 0]) @ np.diff(lag, prepend=0)
    shown = [
        k for k in style.choose(names, strengths, pairs, style.MOST_LINES) if pairs or strengths[k]
    ]
    ax, several = style.axes(ax, (7, 3.6)), len(fit._sequences.state_labels) > 1
    for line, place in enumerate(shown):
        *state, target, source = names[place]
        label = style.text((source, target), 40)
        label += f", state {style.text(state[0])}" if state and several else ""
        ax.plot(lag, values[place, :, 0], color=style.colour(line), label=label)
        if values.shape[2] > 1:
            ax.fill_between(lag, *values[place, :, 1:].T, color=style.colour(line), alpha=0.2, lw=0)
    curves, unit = values[shown, :, 0], fit._sequences.unit
    if (
        curves.size
        and curves.min() >= 0
        and np.ptp(np.log(curves.max(axis=1) + 1e-300)) > np.log(50)
    ):
        ax.loglog()
        ax.set_ylim(curves.max(axis=1).min() / 100, curves.max() * 2)
    else:
        ax.axhline(0, color=style.GREY, lw=0.6)
    ax.set_xlabel(f"lag ({unit}s)" if unit else "lag")
    ax.set_ylabel(f"added {fit.model._influence_on}")
    style.note_rest(ax, len(shown), len(names), "links")
    style.legend(ax, "source → target")
    return ax


def branching(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The branching matrix at `fit.params`: a row for each target, and a column for each source."""
    matrix, size = branchings(fit.model, stack([fit.params]))[0], len(fit.labels)
    ax = style.axes(ax, (5.6, 4.5) if size <= _MOST_NUMBERS else (8, 7))
    highest = matrix.max() or 1.0
    image = ax.imshow(matrix, cmap="Blues", vmin=0, vmax=highest, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="events caused by one event", shrink=0.85)
    named = range(0, size, -(-size // _MOST_NAMES))
    names, font = (
        [style.text(fit.labels[k], 20) for k in named],
        "medium" if size < 20 else "x-small",
    )
    slanted: Any = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(named, names, fontsize=font, **slanted if len("".join(names)) > 30 else {})
    ax.set_yticks(named, names, fontsize=font)
    ax.set(xlabel="source", ylabel="target")
    for (row, column), value in np.ndenumerate(matrix) if size <= _MOST_NUMBERS else ():
        shade = "w" if value > 0.6 * highest else "k"
        ax.text(
            column, row, f"{value:.2f}", ha="center", va="center", color=shade, fontsize="small"
        )
    return ax


def _joined(graph: Any) -> Any:
    """Undirected, and with its parts tied together, so that a layout keeps them all in view."""
    import networkx as nx

    joined = graph.to_undirected()
    parts = sorted(nx.connected_components(joined), key=len, reverse=True)
    joined.add_edges_from(pairwise(min(part, key=joined.degree) for part in parts))
    return joined


def network(fit: Fit, *, threshold: float = 0.01, seed: int = 0, ax: Axes | None = None) -> Axes:
    """Arrows from source to target, as wide as their branching; at most the 300 strongest.

    Colours are communities, squares are hidden types, and a node's ring is its self-excitation.
    """
    import networkx as nx

    graph, ax = fit.network(threshold=threshold, seed=seed), style.axes(ax, (7, 5.5))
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
    area, scale = (
        500 if len(graph) <= 12 else 120,
        4 / max([*loops.values(), *(w for *_, w in links), 1e-9]),
    )
    widths = [0.4 + scale * weight for *_, weight in graph.edges(data="weight")]
    bent = {"connectionstyle": "arc3,rad=0.12", "node_size": 1.4 * area, "edge_color": "#999999"}
    nx.draw_networkx_edges(graph, places, width=widths, ax=ax, **bent)
    for node, facts in graph.nodes(data=True):
        look: Any = {"marker": "s" if facts["hidden"] else "o", "edgecolors": "k", "zorder": 3}
        look |= {
            "c": style.colour(facts["community"] % 6),
            "linewidths": scale * loops.get(node, 0),
        }
        ax.scatter(places[node][0], places[node][1], area, **look)
        beside: Any = {"textcoords": "offset points", "ha": "center", "zorder": 4}
        beside["fontsize"] = "medium" if len(graph) <= 12 else "x-small"
        ax.annotate(style.text(node), places[node], (0, area**0.5 / 2 + 5), **beside)
    style.note_rest(ax, graph.number_of_edges(), len(links), "links")
    ax.margins(0.12)
    ax.axis("off")
    return ax
