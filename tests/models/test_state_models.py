import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.analysis.residuals import residuals
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.switching import simulate
from tests.oracles import states as oracle
from tests.oracles.states import BASIS, PAPER, TRUTH

SWITCHING = hp.SwitchingHawkes(BASIS, resolution=2)
MODELS = pytest.mark.parametrize("model", [SWITCHING, hp.StateDependentHawkes()], ids=["sw", "sd"])
SEQUENCES = oracle.awkward_sequences()


def test_basis_functions_are_scipys_cut_to_the_support():
    shapes = [(1, 100, 0), (50, 50, -5), (50, 50, 5), (0.5, 3, 0), (3, 4000, 0), (2.2, 0.7, 1)]
    lags = np.r_[-1, np.geomspace(1e-4, 10, 60), 10.01]
    a, b, shift = np.array(shapes).T
    expected = stats.beta.pdf(lags[:, None], a, b, shift, 10) * (np.abs(lags - 5) <= 5)[:, None]
    assert_allclose(hp.BetaBasis(10, shapes)(lags), expected, rtol=1e-9, atol=1e-200)


@MODELS
def test_the_log_likelihood_is_the_definitions(model):
    params = oracle.random_params(model)
    times, marks = oracle.log_likelihood(params, SEQUENCES)
    assert hp.log_likelihood(model, params, SEQUENCES) == pytest.approx(times, rel=1e-7)
    both = hp.log_likelihood(model, params, SEQUENCES, marks=True)
    assert both == pytest.approx(times + marks, rel=1e-7)


@MODELS
def test_intensities_and_residuals_are_the_definitions(model):
    params = oracle.random_params(model)
    events = SEQUENCES[2]
    at = np.r_[events.times, 6.0, 8.06, 12.4, 40.0]
    expected = [oracle.intensity(params, events, time) for time in at]
    assert_allclose(hp.intensity(model, params, events, at), expected, rtol=1e-9)
    times, types, _ = oracle.columns(events)
    last = [times[:k][types[:k] == types[k]].max(initial=6) for k in range(len(times))]
    waits = list(zip(last, times, types, strict=True))[-len(events) :]
    expected = [oracle.integral(params, events, a, b)[kind] for a, b, kind in waits]
    found = residuals(model, params, Sequences(SEQUENCES[:3])).rescaled[-len(events) :]
    assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


@MODELS
@pytest.mark.usefixtures("float64")
def test_derivatives_match_finite_differences(model):
    problem = Problem.of(model, Sequences(SEQUENCES))
    layout = problem.layout
    slots = problem.slots[:, :-9]
    flat = layout.flatten(oracle.random_params(model))
    direction = np.zeros(len(problem.free))
    direction[slots] = np.random.default_rng(0).normal(size=slots.shape)
    here, above, below = (
        problem.likelihood.derivatives(flat + step * direction, problem.free, problem.data)
        for step in (0, 1e-6, -1e-6)
    )
    along = direction[problem.slots]
    assert_allclose((here.gradient * along).sum(1), (above.value - below.value) / 2e-6, rtol=1e-6)
    change = (above.gradient - below.gradient) / 2e-6
    assert_allclose(np.einsum("tij,tj->ti", here.hessian, along), change, rtol=1e-5, atol=1e-6)
    automatic = jax.jit(jax.grad(lambda x, data: problem.likelihood.terms(x, data).sum()))(
        flat, problem.data
    )
    assert_allclose(automatic[slots], here.gradient[:, :-9], rtol=1e-9)


def test_the_simulated_data_have_the_reference_log_likelihood(switching_data):
    train = switching_data[0]
    times = hp.log_likelihood(PAPER, TRUTH, train)
    assert times == pytest.approx(-3199.001842, rel=1e-6)
    marks = hp.log_likelihood(PAPER, TRUTH, train, marks=True) - times
    assert marks == pytest.approx(-327.293449, abs=1e-6)


def test_empty_stretches_cost_no_nodes():
    shapes = [
        PAPER.prepare(Sequences(hp.Events(np.arange(50) * spacing))).nodes.features.shape
        for spacing in (10, 1e9)
    ]
    assert shapes[0] == shapes[1]


def test_a_coarse_quadrature_warns_and_the_remedy_works():
    events = hp.Events(np.arange(40.0))
    basis = hp.BetaBasis(1, [(50, 50, 0)])
    params = {"max_rate": 200, "base_activation": -30, "weights": 9}
    with pytest.warns(hp.FitWarning, match="too coarse.*resolution=2"):
        hp.log_likelihood(hp.SwitchingHawkes(basis), params, events)
    lags = np.linspace(0, 1, 200_001)
    rates = 200 / (1 + np.exp(30 - 9 * stats.beta.pdf(lags, 50, 50)))
    expected = 40 * np.log(rates[0]) - 39 * np.trapezoid(rates, lags)
    found = hp.log_likelihood(hp.SwitchingHawkes(basis, resolution=16), params, events)
    assert found == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("model", "method"),
    [(SWITCHING, None), *((hp.StateDependentHawkes(), m) for m in (None, "exact", "inversion"))],
)
def test_simulations_pass_time_rescaling_and_follow_the_transitions(model, method):
    params = oracle.random_params(model)
    names = {"state_labels": ["a", "b", "c"]}
    events = hp.simulate(model, params, end=1500, method=method, initial_state="b", **names)
    assert (events.initial_state, events.state_labels) == (1, ("a", "b", "c"))
    assert residuals(model, params, Sequences(events)).summary()["ks_p_value"].min() > 0.001
    counts = model._capabilities(Sequences(events)).engines.dirichlet_counts()["transition"]
    expected = counts.sum(axis=2, keepdims=True) * params["transition"]
    assert stats.chi2.sf(np.sum((counts - expected) ** 2 / expected), 12) > 0.001


@MODELS
def test_the_first_event_after_a_history_has_the_right_law(model):
    params = oracle.random_params(model)
    history = SEQUENCES[0]
    runs = [hp.simulate(model, params, history=history, end=4.1, seed=k) for k in range(300)]
    chance = np.exp(-oracle.integral(params, history, 4, 4.1).sum())
    assert stats.binomtest(sum(not len(run) for run in runs), 300, chance).pvalue > 0.001


def test_a_buffer_that_overflows_replays_the_same_candidates(monkeypatch):
    params = {"max_rate": 150, "base_activation": 0.0, "weights": -0.01}
    small = hp.simulate(SWITCHING, params, end=10)
    assert np.diff(np.searchsorted(small.times, [4, 6])) > 64
    with_room = simulate._Now.with_room
    monkeypatch.setattr(simulate._Now, "with_room", lambda now, room: with_room(now, 256))
    assert_array_equal(hp.simulate(SWITCHING, params, end=10).times, small.times)


def test_numbered_states_index_the_parameters_even_if_some_never_occur():
    params = oracle.random_params(SWITCHING)
    few, named = (
        hp.Events([0, 1], [0, 1], states=[2, 2], state_labels=s) for s in (None, range(3))
    )
    assert hp.log_likelihood(SWITCHING, params, few) == hp.log_likelihood(SWITCHING, params, named)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hp.BetaBasis(1, [(50, 50, 1)]), "no mass inside its support"),
        (lambda: hp.BetaBasis(1, [(50, 50, -0.9)]), "no mass inside its support"),
        (lambda: hp.BetaBasis(0, [(1, 1, 0)]), "support must be positive"),
        (lambda: hp.BetaBasis(1, [(0, 1, 0)]), "a and b must be"),
        (lambda: hp.BetaBasis(1, [(1, 1)]), r"rows \(a, b, shift\)"),
        (lambda: hp.simulate(hp.SwitchingHawkes(), TRUTH, end=1), "without their basis"),
        (lambda: hp.simulate(PAPER, TRUTH | {"transition": 0.3}, end=1), "add up to 1"),
        (lambda: hp.simulate(PAPER, TRUTH, end=1, initial_state=5), "not among 0, 1"),
        (lambda: hp.simulate(PAPER, TRUTH, end=1e12), "max_events"),
        (lambda: hp.log_likelihood(PAPER, TRUTH, hp.Events([1, 2], [0, 1])), "state_labels="),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
