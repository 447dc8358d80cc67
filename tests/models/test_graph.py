import json
from itertools import product

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.analysis.residuals import residuals
from hawkes_ppl.events import Sequences
from tests.oracles import graph as oracle

MEMORIES = [pair for pair in product([None, "poisson", "markov", "hawkes"], repeat=2) if any(pair)]
STARTS = ["adjacency", "zero", "first-event"]
KINDS = {
    "directed": {},
    "loops": {"self_loops": True},
    "undirected": {"directed": False},
    "undirected loops": {"directed": False, "self_loops": True},
    "bipartite": {"bipartite": True},
}
SIDES = ([0, 1], [2, 3])


def small_graph(model, seed=0):
    """Ties, duplicate rows, an event at each border, and a node that never occurs."""
    rng = np.random.default_rng(seed)
    times = np.r_[0, rng.uniform(0, 5, 22).round(1), 5]
    ends = rng.integers(4, size=(2, 24))
    if model.bipartite:
        ends = ends % 2 + [[0], [2]]
    elif not model.self_loops:
        ends[1] = (ends[0] + 1 + ends[1] % 3) % 4
    times = np.r_[times, times[5]]
    ends = np.column_stack([ends, ends[:, 5]])
    return hp.Events(times, sources=ends[0], destinations=ends[1], labels=range(5))


def check_against_the_definition(model):
    params = oracle.random_params(model, 5)
    sequences = [small_graph(model), small_graph(model, 1).split(at=1.0)[1]]
    expected = sum(oracle.log_likelihood(model, params, events, SIDES) for events in sequences)
    assert_allclose(hp.log_likelihood(model, params, sequences), expected, rtol=1e-11)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "start"), list(product(KINDS, STARTS)))
def test_every_combination_matches_the_definition(kind, start):
    for main, pair in MEMORIES:
        check_against_the_definition(hp.GraphHawkes(main, pair, 2, start, **KINDS[kind]))


@pytest.mark.parametrize("case", range(15))
def test_each_memory_and_each_kind_with_each_start_match_the_definition(case):
    kind, start = list(product(KINDS, STARTS))[case]
    check_against_the_definition(hp.GraphHawkes(*MEMORIES[case], 2, start, **KINDS[kind]))
    check_against_the_definition(hp.GraphHawkes("hawkes", "markov", 2, start, **KINDS[kind]))


@pytest.mark.parametrize(
    ("main", "pair", "expected"),
    [
        ("markov", "markov", -476475.250565),
        ("markov", "hawkes", -473652.292467),
        ("hawkes", "markov", -476860.587647),
        ("hawkes", "hawkes", -474922.726294),
    ],
)
def test_enrons_reference_values(main, pair, expected, emails, data_folder):
    params = json.loads((data_folder / "enron-params.json").read_text())
    found = hp.log_likelihood(
        hp.GraphHawkes(main, pair, 2), params, emails.split(at=1_007_159_655)[0]
    )
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        hp.GraphHawkes("markov", "hawkes", 2, "first-event"),
        hp.GraphHawkes(rank=2, directed=False, self_loops=True),
    ],
)
def test_intensities_and_residuals_match_the_definition(model):
    params = oracle.random_params(model, 5)
    events = small_graph(model).split(at=1.0)[1]
    rows = oracle.rows_of(model, events)
    opened = oracle.openings(model, rows, 0, 5, SIDES)
    at = [0.0, 1.25, *events.times, 6]
    edges = [(0, 1), (2, 3), (1, 4)]
    begins = [opened.get(e, np.inf) if model.edge_start == "first-event" else 0 for e in edges]
    expected = [
        [
            oracle.on_edge(model, params, rows, e, t, t)[0] * (t >= b)
            for e, b in zip(edges, begins, strict=True)
        ]
        for t in at
    ]
    assert_allclose(hp.intensity(model, params, events, at, edges=edges), expected, rtol=1e-12)

    waits = []
    for time, edge in rows:
        waits.append(oracle.on_edge(model, params, rows, edge, opened[edge], time)[1])
        opened[edge] = time
    found = residuals(model, params, Sequences(events))
    assert_allclose(found.rescaled, waits[-len(events) :], atol=1e-12)


def test_a_huge_complete_graph_needs_no_array_of_all_pairs():
    size = 200_000
    model = hp.GraphHawkes("poisson", "poisson", 1, "zero")
    events = hp.Events([1, 2], sources=[0, 5], destinations=[1, 9], labels=range(size), start=0)
    assert max(np.size(x) for x in jax.tree.leaves(model.prepare(Sequences(events)))) == size
    params = dict.fromkeys(["source_baseline", "destination_baseline"], 1e-9)
    params |= dict.fromkeys(["pair_source_baseline", "pair_destination_baseline"], 1e-4)
    expected = 2 * np.log(1.2e-8) - 2 * 1.2e-8 * size * (size - 1)
    assert hp.log_likelihood(model, params, events) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("method", ["queue", "thinning"])
@pytest.mark.parametrize(
    "model",
    [
        hp.GraphHawkes(rank=2),
        hp.GraphHawkes("markov", "hawkes", 2, directed=False, self_loops=True),
        hp.GraphHawkes(None, "poisson", 1),
    ],
)
def test_p_values_on_the_busy_edges_of_a_simulation_are_uniform(model, method):
    params = oracle.random_params(model, 3)
    events = hp.simulate(model, params, num_events=15_000, method=method)
    assert (len(events), events.end) == (15_000, events.times[-1])
    table = residuals(model, params, Sequences(events)).summary()
    assert len(table) == 6
    assert table["ks_p_value"].min() > 0.001 / 6
    faster = {name: value * (1.3 if "baseline" in name else 1) for name, value in params.items()}
    assert residuals(model, faster, Sequences(events)).ks_p_value < 0.001


@pytest.mark.parametrize("method", ["queue", "thinning"])
def test_after_a_history_the_first_wait_has_the_right_law(method):
    model = hp.GraphHawkes(rank=2, directed=False, self_loops=True)
    params = oracle.random_params(model, 5)
    history = small_graph(model)
    params = {name: value / (30 if "baseline" in name else 1) for name, value in params.items()}
    rows = oracle.rows_of(model, history)
    waits = []
    for seed in range(300):
        time = hp.simulate(
            model, params, num_events=1, history=history, seed=seed, method=method
        ).end
        waits.append(
            sum(oracle.on_edge(model, params, rows, e, 5, time)[1] for e in {e for _, e in rows})
        )
    assert stats.kstest(waits, "expon").pvalue > 0.001


def test_a_simulation_keeps_to_its_edges_and_takes_their_labels():
    model = hp.GraphHawkes(rank=1, bipartite=True)
    edges = [("pc", "mail"), ("pc", "web")]
    events = hp.simulate(model, oracle.random_params(model, 3), end=50, edges=edges)
    assert set(events.to_frame()[["source", "destination"]].itertuples(False, None)) == set(edges)


EDGE = {"sources": ["a", "b"], "destinations": ["b", "c"]}
RATES = {"source_baseline": 1.0, "destination_baseline": 1.0}
POISSON = hp.GraphHawkes("poisson", None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hp.fit(hp.GraphHawkes(), hp.Events([1, 2])), "needs events on edges"),
        (lambda: hp.fit(hp.GraphHawkes(bipartite=True), hp.Events([1, 2], **EDGE)), "'b' is both"),
        (
            lambda: hp.fit(
                hp.GraphHawkes(), hp.Events([1, 2], sources=[0, 1], destinations=[1, 1])
            ),
            "1 of the rows go from a node to itself.*self_loops=True",
        ),
        (lambda: hp.GraphHawkes(None, None), "no intensity"),
        (lambda: hp.GraphHawkes(pair="gauss"), "Unknown pair 'gauss'"),
        (lambda: hp.GraphHawkes(rank=0), "rank must be"),
        (lambda: hp.simulate(POISSON, RATES, end=1), "Pass edges="),
        (lambda: hp.simulate(POISSON, RATES, edges=[(0, 1)]), "when to stop"),
        (
            lambda: hp.simulate(POISSON, RATES, end=1e3, edges=[(0, 1)], max_events=9),
            "max_events=9",
        ),
        (lambda: hp.simulate(hp.Hawkes(), {}, edges=[]), "Hawkes has no option 'edges'"),
        (lambda: hp.intensity(POISSON, RATES, hp.Events([1, 2], **EDGE), 1, edges=["ab"]), "pairs"),
        (
            lambda: hp.intensity(POISSON, RATES, hp.Events([1, 2], **EDGE), 1, edges=[("a", "z")]),
            "edges names 'z'",
        ),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
