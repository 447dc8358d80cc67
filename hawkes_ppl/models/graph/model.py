"""`GraphHawkes`: events on the edges of a graph, with parameters only for its nodes."""

import dataclasses
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Float
from numpy.random import Generator

from hawkes_ppl.errors import check_choice, check_count, listing
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.labels import Labels, label_index, positions
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities.analyses import ForAnalyses
from hawkes_ppl.models.capabilities.checks import Background, ForChecks, Messages
from hawkes_ppl.models.capabilities.engines import EM, ForEngines
from hawkes_ppl.models.capabilities.record import Capabilities
from hawkes_ppl.models.capabilities.structure import EdgeModel
from hawkes_ppl.models.graph import em, likelihood, process, simulate
from hawkes_ppl.models.graph.layout import Ends, Graph, GraphData, Rules, divide, orient, oriented
from hawkes_ppl.models.graph.likelihood import EXCITING, Form
from hawkes_ppl.models.parameters import Parameter, Params, each_draw
from hawkes_ppl.models.paths import Paths, one_by_one
from hawkes_ppl.models.suggestions import unused_marks

Memory = Literal["poisson", "markov", "hawkes"] | None

_BUSIEST = 100  # edges and nodes whose identified quantities are diagnosed


class _Name(NamedTuple):
    """A parameter's name, and what it is made of."""

    name: str
    paired: bool  # whether it is a factor of the interaction
    role: str
    part: str  # "baseline", "jump" or "decay"


@dataclass(frozen=True, eq=False, repr=False)
class GraphHawkes(Model, EdgeModel):
    """The mutually exciting point process graph of Sanna Passino and Heard.

    The intensity of the edge (i, j) adds three terms, each of the form

        baseline + Σ jump·exp(−decay·(t − s))

    over earlier events at times s: a main effect of i, which its outgoing events excite, one of j,
    which its incoming events excite, and an interaction, which the edge's own events excite.
    The interaction's baseline, jumps and decays are products of factors of i and of j. So an edge
    that was never seen has an intensity too.

    Args:
        main, pair: The memory of the main effects and of the interaction: None (absent), "poisson"
            (constant), "markov" (one jump from the latest earlier time) or "hawkes" (all events).
        rank: The number of factors of each node.
        edge_start: Which edges are active. "adjacency": those that have an event, from the start;
            "first-event": those, from their first event; "zero": all, from the start.
        directed: If False, the two ends of an edge are alike, and both use `source_*`.
        bipartite: If True, sources and destinations are separate sets of nodes.
        self_loops: Whether an edge may join a node to itself.
        priors: NumPyro distributions by name. That of a decay is for its excess over the jump.
        fixed: Values to fix parameters at. NaN in an array leaves that entry free.
        tied: By parameter name, an array of labels in which equal labels mark equal entries, or
            True for all entries.

    >>> events = hp.Events([1, 2], sources=["a", "a"], destinations=["b", "c"], start=0, end=5)
    >>> params = {"source_baseline": 0.75, "destination_baseline": 0.25}
    >>> hp.log_likelihood(GraphHawkes(main="poisson", pair=None), params, events)
    -10.0
    """

    main: Memory = "hawkes"
    pair: Memory = "markov"
    rank: int = 5
    edge_start: Literal["adjacency", "zero", "first-event"] = "adjacency"
    directed: bool = field(default=True, kw_only=True)
    bipartite: bool = field(default=False, kw_only=True)
    self_loops: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("main", "pair"):
            check_choice(name, getattr(self, name), [None, "poisson", *EXCITING])
        for name in ("directed", "bipartite", "self_loops"):
            check_choice(name, getattr(self, name), [True, False])
        check_choice("edge_start", self.edge_start, ["adjacency", "zero", "first-event"])
        object.__setattr__(self, "rank", check_count("rank", self.rank))
        if not (self.main or self.pair):
            raise ValueError(
                "With main=None and pair=None there is no intensity. Keep one of them."
            )
        if self.bipartite and not self.directed:
            raise ValueError(
                "The two sides of a bipartite graph have parameters of their own. Put one side in "
                "sources and the other in destinations, and leave directed out."
            )

    @property
    def _form(self) -> Form:
        rules = Rules(self.edge_start, self.directed, self.bipartite, self.self_loops)
        return Form(self.main, self.pair, rules)

    def _names(self) -> list[_Name]:
        """Return the parameters' names in their order, with what each is made of."""
        names = []
        for paired, memory in ((False, self.main), (True, self.pair)):
            if memory is None:
                continue
            prefix = "pair_" if paired else ""
            parts = ("baseline", "jump", "decay") if memory in EXCITING else ("baseline",)
            for role, part in product(dict.fromkeys(self._form.rules.roles), parts):
                names.append(_Name(f"{prefix}{role}_{part}", paired, role, part))
        return names

    def _counts(self, sequences: Sequences) -> dict[str, np.ndarray]:
        """Count each node's events in each role."""
        ends = oriented(sequences, self._form.rules)
        out, into = (np.bincount(end, minlength=len(sequences.labels)) for end in ends)
        return {"source": out, "destination": into} if self.directed else {"source": out + into}

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        oriented(sequences, self._form.rules)
        num_nodes = len(sequences.labels)
        scales = sequences.scales
        declared = {}
        for name, paired, _, part in self._names():
            # The limits only guard against underflow. Those of a decay lie above its jump's.
            low, high = (1e-25, 1e30) if part == "decay" else (1e-30, 1e25)
            middle = scales.slowest ** (0.5 if paired else 1)
            declared[name] = Parameter(
                ("node", "rank") if paired else ("node",),
                (num_nodes, self.rank) if paired else (num_nodes,),
                "positive" if part == "decay" else "nonnegative",
                limits=(middle * low, middle * high),
                above=name.removesuffix("decay") + "jump" if part == "decay" else None,
            )
        return declared

    def default_priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        scales = sequences.scales
        num_nodes = len(sequences.labels)
        is_complete = self.edge_start == "zero"
        edges = num_nodes**2 if is_complete else len(self._counting_processes(sequences)[1]) or 1
        slow = np.log(scales.mean / edges)
        fast = np.log(max(scales.fast, scales.mean))
        centres = {"baseline": slow - 1, "jump": (slow + fast) / 2 - 2, "decay": (slow + fast) / 2}
        priors = {}
        for name, paired, _, part in self._names():
            spread = 2.0 if part == "baseline" else max(2.0, (fast - slow) / 4)
            centre = centres[part]
            if paired and part != "decay":  # the interaction adds up `rank` products
                centre = centre - np.log(self.rank)
            num_factors = 2 if paired else 1
            priors[name] = dist.LogNormal(centre / num_factors, spread / np.sqrt(num_factors))
        return priors

    def starts(self, sequences: Sequences, rng: Generator) -> list[Params]:
        """Return the paper's initial values. Its 10⁻⁴ for factors is `root` on Enron in seconds."""
        num_nodes = len(sequences.labels)
        start = {}
        counts = self._counts(sequences)
        rates = {
            role: np.maximum(n, 1) / (num_nodes * sequences.duration) for role, n in counts.items()
        }
        root = np.sqrt(sequences.scales.mean) / num_nodes
        for name, paired, role, part in self._names():
            if paired:
                noise = (
                    np.clip(rng.standard_normal((num_nodes, self.rank)), -4, 4)
                    * (self.rank > 1)
                    / 5
                )
                start[name] = root * ((5 if part == "decay" else 1) + noise)
            else:
                start[name] = rates[role] * (3 if part == "decay" else 1)
            if part == "decay":
                start[name] += start[name.removesuffix("decay") + "jump"]
        return [start]

    def methods(self, sequences: Sequences) -> tuple[str, ...]:
        return self._keeping_ties(("svi", "adam", "em", "nuts"))

    def _memory_bytes(self, sequences: Sequences, method: str | None) -> float:
        return len(sequences.times) * (400.0 + 90 * self.rank)

    def prepare(self, sequences: Sequences) -> GraphData:
        return Graph(sequences, self._form.rules).data()

    def _capabilities(self, sequences: Sequences) -> Capabilities:
        return Capabilities(
            engines=ForEngines(
                em=EM(self._static()._em_step),
                shards=lambda count: divide(self.prepare(sequences), count),
                pooled=tuple(entry.name for entry in self._names()),
            ),
            analyses=ForAnalyses(causes=partial(process.causes, self._form, sequences)),
            checks=ForChecks(
                background=Background(self._remedies),
                excites=self.main in EXCITING or self.pair in EXCITING,
            ),
            invariants=partial(self._invariants, sequences),
        )

    def log_likelihood(self, params: Params, data: GraphData) -> Float[Array, ""]:
        return likelihood.log_likelihood(self._form, params, data)

    def _em_step(
        self, params: Params, data: GraphData, free: Params, priors: dict[str, dist.Distribution]
    ) -> tuple[Params, Array]:
        return em.em_step(self._form, params, data, free)

    def _counting_processes(self, sequences: Sequences) -> tuple[np.ndarray, pd.Index]:
        num_nodes = len(sequences.labels)
        sources, destinations = oriented(sequences, self._form.rules)
        keys, edge = np.unique(sources * num_nodes + destinations, return_inverse=True)
        labels = label_index(sequences.labels)
        ends = [labels[end] for end in np.divmod(keys, num_nodes)]
        return edge, pd.MultiIndex.from_arrays(ends, names=["source", "destination"])

    def compensator(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        return process.at_events(self._form, params, Graph(sequences, self._form.rules))[1]

    def _edge_scores(
        self, draws: Params, sequences: Sequences
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        # From its own first event, a new edge's first waiting time would be 0.
        form = dataclasses.replace(self, edge_start="adjacency")._form
        graph = Graph(sequences, form.rules)
        return (process.at_events(form, params, graph) for params in each_draw(draws))

    def _edge_probabilities(self, sequences: Sequences, known: pd.Index) -> np.ndarray:
        if self.edge_start == "zero":
            return np.ones(len(sequences.times))
        edge, names = self._counting_processes(sequences)
        labels = label_index(sequences.labels)
        first = np.unique(edge, return_index=True)[1]
        first = np.sort(first[~names.isin(known)])
        ends = oriented(sequences, self._form.rules)
        sources, destinations = (
            np.r_[labels.get_indexer(known.get_level_values(k)), ends[k][first]] for k in (0, 1)
        )
        by_edge = process.edge_probabilities(sources, destinations, len(labels), self.directed)
        by_event = np.ones(len(edge))
        by_event[first] = by_edge[len(known) :]
        return by_event

    def _simulation_options(self, events: Events) -> dict[str, Any]:
        ends = oriented(Sequences(events), self._form.rules)
        if self.edge_start == "zero" and not self.bipartite:
            return {}
        sides = (map(events.labels.__getitem__, end) for end in ends)
        pairs = product(*map(set, sides)) if self.edge_start == "zero" else zip(*sides, strict=True)
        return {"edges": list(set(pairs))} if len(ends[0]) else {}

    def _active_edges(self, events: Events) -> list[tuple[Hashable, Hashable]]:
        if edges := self._simulation_options(events).get("edges"):
            return edges
        if self.bipartite:  # with no event, neither side has a node
            return []
        labels = events.labels
        return [
            (labels[i], labels[j]) for i, j in zip(*self._complete_graph(len(labels)), strict=True)
        ]

    def _ends(self, edges: Any, labels: Labels) -> Ends:
        pairs = list(edges.itertuples(index=False) if isinstance(edges, pd.DataFrame) else edges)
        is_pair = (isinstance(p, tuple | list | np.ndarray) and len(p) == 2 for p in pairs)
        if not pairs or not all(is_pair):
            raise ValueError("edges must be a list of (source, destination) pairs of labels.")
        names = [node for pair in pairs for node in pair]
        nodes = positions(names, labels)
        if np.any(nodes < 0):
            unknown = listing(dict.fromkeys(n for n, k in zip(names, nodes, strict=True) if k < 0))
            raise ValueError(f"edges names {unknown}, but the nodes are {listing(labels)}.")
        return orient(nodes[::2], nodes[1::2], labels, self._form.rules)

    def intensity(
        self, params: Params, events: Events, at: np.ndarray, *, edges: Any = None
    ) -> np.ndarray:
        graph = Graph(Sequences(events), self._form.rules)
        ends = graph.ends if edges is None else self._ends(edges, events.labels)
        return process.intensity(self._form, params, graph, ends, at)

    def _simulator(self, window: Events, edges: Any) -> simulate.Simulator:
        num_nodes = len(window.labels)
        past = Sequences(window)
        sources, destinations = oriented(past, self._form.rules)
        known = sources * num_nodes + destinations
        if edges is not None:
            ends = self._ends(edges, window.labels)
        elif len(known) and self.edge_start != "zero":
            ends = sources, destinations
        else:
            ends = self._complete_graph(num_nodes)
        keys = np.union1d(ends[0] * num_nodes + ends[1], known)  # the history's edges stay active
        active = np.divmod(keys, num_nodes)
        return simulate.Simulator(self._form, window, active, past.times, keys.searchsorted(known))

    def simulate(
        self,
        params: Params,
        window: Events,
        rng: Generator,
        method: str | None,
        max_events: int,
        *,
        edges: Any = None,
        num_events: int | None = None,
    ) -> Events:
        check_choice("method", method or "queue", simulate.METHODS)
        count = None if num_events is None else check_count("num_events", num_events)
        return self._simulator(window, edges).run(params, rng, max_events, method or "queue", count)

    def _simulate_paths(
        self, draws: Params, window: Events, rng: Generator, max_events: int, **options: Any
    ) -> Paths:
        simulator = self._simulator(window, options.get("edges"))
        return one_by_one(lambda params: simulator.run(params, rng, max_events), draws)

    def _complete_graph(self, num_nodes: int) -> Ends:
        allowed = (
            np.ones((num_nodes, num_nodes), bool)
            if self.directed
            else np.tri(num_nodes, dtype=bool).T
        )
        np.fill_diagonal(allowed, self.self_loops)
        if self.bipartite or not allowed.any():
            raise ValueError("The model alone does not say which edges exist. Pass edges=.")
        return np.nonzero(allowed)  # type: ignore[return-value]

    def _with_new_nodes(self, params: Params, sequences: Sequences, labels: Labels) -> Params:
        """Give each node without events the median of the nodes that have some."""
        counts = self._counts(sequences)
        fixed = self._parameter_space(sequences).fixed
        completed = {}
        for name, _, role, _ in self._names():
            seen = counts[role] > 0
            values = params[name]
            typical = np.median(values[seen] if seen.any() else values, axis=0)
            if self.edge_start != "zero":  # there, having no events is evidence of a low rate
                values = np.where((np.isnan(fixed[name]).T & ~seen).T, typical, values)
            more = np.broadcast_to(typical, (len(labels) - len(values), *values.shape[1:]))
            completed[name] = np.concatenate([values, more])
        return completed

    def _remedies(self) -> dict[str, str]:
        terms = "a higher rank" if self.pair == "hawkes" else "pair='hawkes' or a higher rank"
        return {
            "residuals": f"Try {terms}, and compare the fits with hp.compare. The p-values of "
            "fit.anomalies() do not depend on a good fit."
        }

    def _messages(self, params: Params, sequences: Sequences) -> Messages:
        counts = sum(self._counts(sequences).values())
        silent = [sequences.labels[node] for node in np.flatnonzero(counts == 0)]
        absent = (
            f"The node {listing(silent)} has no event in the fitted period. Its draws come from "
            "the prior, and its estimates are the medians of the other nodes."
        )
        single = (
            "The graph has one edge, so the data cannot tell its terms apart. Their sum is "
            "determined, and the priors divide it. For one edge, Hawkes is simpler."
        )
        notes = []
        if silent and self.edge_start != "zero":
            notes.append(absent)
        notes += unused_marks(sequences, places="", magnitudes="")
        _, edges = self._counting_processes(sequences)
        if len(edges) == 1:
            notes.append(single)
        return Messages(notes=notes)

    def _invariants(self, sequences: Sequences, params: Params) -> dict[str, np.ndarray]:
        labels = sequences.labels
        num_nodes = len(sequences.labels)
        sources, destinations = oriented(sequences, self._form.rules)
        keys, counts = np.unique(sources * num_nodes + destinations, return_counts=True)
        ends = np.divmod(keys[np.argsort(-counts, kind="stable")[:_BUSIEST]], num_nodes)
        edges = [f"source={labels[i]}, destination={labels[j]}" for i, j in zip(*ends, strict=True)]
        draws = {name: np.moveaxis(value, (0, 1), (-2, -1)) for name, value in params.items()}
        identified = {}
        excited_roles = self._counts(sequences) if self.main in EXCITING else {}
        for role, count in excited_roles.items():
            for node in np.argsort(-count, kind="stable")[: min(_BUSIEST, np.count_nonzero(count))]:
                for name in (f"{role}_jump", f"{role}_decay"):
                    identified[f"{name}[node={labels[node]}]"] = draws[name][node]
        by_edge = {"baseline": likelihood.edge_baselines(self._form, draws, ends)}
        if self.pair in EXCITING:
            jump, decay = likelihood.kernels(self._form, draws, ends)["pair"]
            by_edge |= {"pair_jump": jump.sum(axis=1), "pair_ratio": (jump / decay).sum(axis=1)}
        for name, values in by_edge.items():
            identified |= {
                f"{name}[{edge}]": value for edge, value in zip(edges, values, strict=True)
            }
        return identified
