"""The arrays of a graph's likelihood, built in NumPy. None is nodes × nodes or edges × events.

A counting process here is the events of one node in one role, or of one edge. Its rows are its
distinct times. Between two rows its excitation decays freely, so one exponential for each row
gives both the intensities and their integral.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkes_ppl.errors import listing
from hawkes_ppl.events import Sequences
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.numerics.indices import first_of_runs
from hawkes_ppl.numerics.padding import bucket, pad
from hawkes_ppl.numerics.sharding import cut_rows, first_only

Ends = tuple[Int[Any, " edges"], Int[Any, " edges"]]  # the source and the destination of each


class Rules(NamedTuple):
    """Which edges exist, and from when."""

    edge_start: str
    directed: bool
    bipartite: bool
    self_loops: bool

    @property
    def roles(self) -> tuple[str, str]:
        """Whose parameters and memory each end of an edge uses."""
        return ("source", "destination" if self.directed else "source")


class ProcessRows(NamedTuple):
    """The rows of all counting processes of one kind, sorted by process and time."""

    owner: Int[Any, " rows"]  # a node, or an edge
    count: Float[Any, " rows"]  # events at this time
    continues: Bool[Any, " rows"]  # the row before is of the same process
    span: Float[Any, " rows"]  # until the next row, or the window's end
    edges: Float[Any, " rows"]  # how many edges the excitation acts on meanwhile


class GraphData(NamedTuple):
    """All that the likelihood needs."""

    ends: Ends
    pairs: ProcessRows
    scored: Float[Any, " rows"]  # events of each row of `pairs` that are not history
    nodes: dict[str, ProcessRows]  # by role
    node_rows: tuple[Int[Any, " rows"], Int[Any, " rows"]]  # each end's row, by row of `pairs`
    edge_time: Float[Any, " edges"]  # how long each listed edge is active
    node_time: dict[str, Float[Any, " node"]]  # the same, added up over a node's edges
    # With edge_start="zero" all edges are active for `all_time`, and none has an `edge_time`.
    all_time: Float[Any, ""]
    sides: tuple[Float[Any, " node"], Float[Any, " node"]]  # 1 for a node that can be at that end


class Grouping(NamedTuple):
    """The map between events and their `ProcessRows`, before padding."""

    row: Int[np.ndarray, " entries"]  # of each entry that was grouped
    first: Int[np.ndarray, " rows"]  # an entry of each row
    time: Float[np.ndarray, " rows"]


def oriented(sequences: Sequences, rules: Rules) -> Ends:
    """Return both ends of every event, checked against the rules; in order, if undirected."""
    sources = sequences.types
    destinations = sequences.destinations
    if destinations is None and len(sources):
        raise ValueError(
            "A graph model needs events on edges, and these have none. Give Events sources= and "
            "destinations=, or read_events source= and destination=."
        )
    destinations = sources if destinations is None else destinations
    return orient(sources, destinations, sequences.labels, rules)


def orient(sources: np.ndarray, destinations: np.ndarray, labels: Labels, rules: Rules) -> Ends:
    """Check some edges against the rules, and put the ends of undirected ones in order."""
    if rules.bipartite:
        present = [np.bincount(end, minlength=len(labels)) > 0 for end in (sources, destinations)]
        if len(both := np.flatnonzero(present[0] & present[1])):
            raise ValueError(
                f"The graph is bipartite, but the node {listing(labels[k] for k in both)} is both "
                "a source and a destination. Rename it on one side, or pass bipartite=False."
            )
    loops = sources[sources == destinations]
    if len(loops) and not rules.self_loops:
        raise ValueError(
            f"{len(loops)} of the rows go from a node to itself (the first at "
            f"{labels[loops[0]]!r}). Allow them with self_loops=True, or remove them."
        )
    if rules.directed:
        return sources, destinations
    return np.minimum(sources, destinations), np.maximum(sources, destinations)


def _group(
    owner: np.ndarray, times: np.ndarray, window: np.ndarray, stops: np.ndarray
) -> tuple[ProcessRows, Grouping]:
    """Group entries, sorted by window and time, into rows. `edges` is left to the caller."""
    order = np.argsort(owner, kind="stable")
    owner = owner[order]
    times = times[order]
    window = window[order]
    same = np.zeros(len(order), bool)
    same[1:] = (owner[1:] == owner[:-1]) & (window[1:] == window[:-1])
    is_new = ~same | (times != np.roll(times, 1))
    row = np.empty(len(order), np.int32)
    row[order] = np.cumsum(is_new) - 1
    time = times[is_new]
    continues = same[is_new]
    span = np.where(np.roll(continues, -1), np.roll(time, -1), stops[window[is_new]]) - time
    count = np.bincount(row).astype(float)
    rows = ProcessRows(owner[is_new].astype(np.int32), count, continues, span, None)
    return rows, Grouping(row, order[is_new], time)


def at_first_row(values: np.ndarray, continues: Bool[np.ndarray, " rows"]) -> np.ndarray:
    """Return, for each row, the value at the first row of its counting process."""
    return values[first_of_runs(continues)]


def running_total(values: np.ndarray, continues: Bool[np.ndarray, " rows"]) -> np.ndarray:
    """Sum the values over the earlier rows of each row's counting process."""
    before = np.cumsum(values) - values
    return before - at_first_row(before, continues)


class Graph:
    """The events on their edges, grouped into the counting processes of nodes and edges.

    A history appears twice: with the events that follow it, and again by itself with the sign −1.
    The integral over a held-out window is thus that over all the data less that over the history,
    so an edge that is new in the window counts its earlier compensator too, and the parts add up.
    """

    def __init__(self, sequences: Sequences, rules: Rules) -> None:
        self.rules = rules
        self.size = len(sequences.labels)
        early = np.flatnonzero(~sequences.scored)
        entries = np.r_[np.arange(len(sequences.times)), early]
        origins = sequences.origins
        self.starts = np.tile(origins, 2)
        self.stops = np.r_[sequences.ends, sequences.starts]
        self.signs = np.repeat([1.0, -1.0], len(sequences))
        self.window = np.r_[sequences.sequence, sequences.sequence[early] + len(sequences)]
        self.times = sequences.times[entries]
        sources, destinations = (end[entries] for end in oriented(sequences, rules))
        keys, edge = np.unique(sources * self.size + destinations, return_inverse=True)
        self.ends = np.divmod(keys, self.size)
        pairs, self.grouping = _group(edge, self.times, self.window, self.stops)
        self.row_window = self.window[self.grouping.first]
        self.pairs = pairs._replace(edges=self.signs[self.row_window])
        scored = np.r_[sequences.scored, np.zeros(len(early), bool)]
        self.scored = np.bincount(self.grouping.row, scored, len(pairs.owner)).astype(float)

        present = [np.bincount(end, minlength=self.size) > 0 for end in self.ends]
        self.sides = [side * 1.0 if rules.bipartite else np.ones(self.size) for side in present]
        self.nodes: dict[str, ProcessRows] = {}
        self.node_times: dict[str, np.ndarray] = {}
        self.node_rows: list[np.ndarray] = []
        if rules.directed:
            self._add_role("source", [sources])
            self._add_role("destination", [destinations])
        else:
            self._add_role("source", [sources, destinations])

    @property
    def rows(self) -> dict[str, ProcessRows]:
        """The rows of each kind of counting process."""
        return self.nodes | {"pair": self.pairs}

    def _degrees(self, role: str) -> Float[np.ndarray, " node"]:
        """Return the degrees in the complete graph, in which an undirected loop counts twice."""
        this_side, other_side = self.sides if role == "source" else self.sides[::-1]
        loops = self.rules.self_loops * (1 if self.rules.directed else 2)
        return this_side * (other_side.sum() + other_side * (loops - 1))

    def _add_role(self, role: str, ends: list[np.ndarray]) -> None:
        """Group the events by their nodes in one role, which both ends of an edge may have."""
        owner = np.column_stack(ends).ravel()
        times = np.repeat(self.times, len(ends))
        window = np.repeat(self.window, len(ends))
        rows, grouping = _group(owner, times, window, self.stops)
        pointers = list(grouping.row.reshape(-1, len(ends)).T)
        count = rows.count
        if len(ends) == 2:  # a loop is one event of its node
            count = count - np.bincount(pointers[0][ends[0] == ends[1]], minlength=len(count))
        pointers = [pointer[self.grouping.first] for pointer in pointers]
        # Each edge opens at its first row, which is also a row of both its nodes.
        opens = np.concatenate([pointer[~self.pairs.continues] for pointer in pointers])
        opened = np.bincount(opens, minlength=len(count))
        if self.rules.edge_start == "zero":
            edges = self._degrees(role)[rows.owner]
        elif self.rules.edge_start == "first-event":
            edges = running_total(opened, rows.continues) + opened
        else:
            process = np.cumsum(~rows.continues) - 1
            edges = np.bincount(process, opened)[process]
        signs = self.signs[window[grouping.first]]
        self.nodes[role] = rows._replace(count=count, edges=edges * signs)
        self.node_times[role] = grouping.time
        self.node_rows += pointers

    def data(self) -> GraphData:
        """Return the padded arrays."""
        rules = self.rules
        first = ~self.pairs.continues
        window = self.row_window[first]
        from_first = rules.edge_start == "first-event"
        opening = self.grouping.time[first] if from_first else self.starts[window]
        lengths = self.signs[window] * (self.stops[window] - opening) * (rules.edge_start != "zero")
        edge_time = np.bincount(self.pairs.owner[first], lengths, len(self.ends[0])).astype(float)
        all_time = np.sum(self.signs * (self.stops - self.starts)) * (rules.edge_start == "zero")
        node_time = {role: all_time * self._degrees(role) for role in rules.roles}
        for role, end in zip(rules.roles, self.ends, strict=True):
            node_time[role] += np.bincount(end, edge_time, self.size)

        def padded(column: np.ndarray) -> np.ndarray:
            return pad(column, bucket(len(column), 64))

        sources, destinations = self.ends
        source_rows, destination_rows = self.node_rows
        source_side, destination_side = self.sides
        return GraphData(
            ends=(padded(sources.astype(np.int32)), padded(destinations.astype(np.int32))),
            pairs=ProcessRows._make(map(padded, self.pairs)),
            scored=padded(self.scored),
            nodes={role: ProcessRows._make(map(padded, rows)) for role, rows in self.nodes.items()},
            node_rows=(padded(source_rows), padded(destination_rows)),
            edge_time=padded(edge_time),
            node_time=node_time,
            all_time=all_time,
            sides=(source_side, destination_side),
        )


def divide(data: GraphData, count: int) -> list[GraphData]:
    """Shard the data by edge. Every shard has the nodes' rows; the first has their compensator."""
    used = np.count_nonzero(data.pairs.count)
    openings = np.append(np.flatnonzero(~data.pairs.continues[:used]), used)
    borders = openings[np.searchsorted(openings, used * np.arange(1, count + 1) / count)]
    parts = cut_rows((data.pairs, data.scored, data.node_rows), borders.tolist())[:-1]

    shards = []
    for index, (pairs, scored, node_rows) in enumerate(parts):
        nodes = {
            role: rows._replace(edges=first_only(rows.edges, index))
            for role, rows in data.nodes.items()
        }
        shard = data._replace(
            pairs=pairs,
            scored=scored,
            nodes=nodes,
            node_rows=node_rows,
            edge_time=first_only(data.edge_time, index),
            node_time=first_only(data.node_time, index),
            all_time=first_only(data.all_time, index),
        )
        shards.append(shard)
    return shards
