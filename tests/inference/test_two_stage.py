"""`mle` on large data, where the search for other maxima is on a subsample."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.optimise.newton import Objective
from hawkes_ppl.inference.optimise.subsets import subsample
from tests.oracles import linear as oracles
from tests.oracles import states as state_oracles

FAR_APART = {
    "baseline": [0.3, 0.3],
    "branching": [[0.4, 0.05], [0.3, 0.0]],
    "decay": [[0.05, 500.0], [300.0, 1.0]],
}


@pytest.fixture
def small_is_large(monkeypatch):
    monkeypatch.setattr("hawkes_ppl.inference.optimise.two_stage._LARGE", 0)
    monkeypatch.setattr("hawkes_ppl.inference.optimise.two_stage._LEAST_SAMPLE", 500)


@pytest.fixture
def passes(monkeypatch):
    """The number of events in each pass with a Hessian."""
    sizes = []
    evaluate = Objective.evaluate

    def counted(self, coordinates):
        sizes.append(self.problem.sequences.num_events)
        return evaluate(self, coordinates)

    monkeypatch.setattr(Objective, "evaluate", counted)
    return sizes


def test_the_order_books_maximum_is_reached_from_a_tenth_of_it(orders, small_is_large, passes):
    fit = hp.fit(hp.Hawkes(), orders, method="mle")
    assert min(passes) < 600
    assert fit.log_likelihood() == pytest.approx(4394.57706, abs=1e-5)


# The slow self-link is weak, so one of its local maxima is a trend with a branching above 1.
@pytest.mark.filterwarnings("ignore:The estimate is not stationary", "ignore:The time scale of")
@pytest.mark.parametrize("penalty", [0, 30])
def test_the_estimate_is_a_maximum_on_all_the_events(small_is_large, penalty, float64):
    events = hp.simulate(hp.Hawkes(), FAR_APART, end=1500, seed=0)
    fit = hp.fit(hp.Hawkes(), events, method="mle", penalty=penalty)
    oracles.assert_local_maximum(fit, lambda p: oracles.log_likelihood(p, [events]), penalty)
    at_truth = hp.log_likelihood(hp.Hawkes(), FAR_APART, events) - penalty * 0.75
    assert fit.log_likelihood() - penalty * fit.params["branching"].sum() > at_truth


@pytest.mark.slow
def test_a_type_and_a_link_that_the_subsample_lacks_are_found(small_is_large):
    common = hp.simulate(hp.Hawkes(), oracles.TWO_TYPES, end=3000, seed=0)
    rng = np.random.default_rng(0)
    causes = common.times[(common.types == 0) & (np.abs(common.times - 400) < 100)]
    rare = np.r_[causes + rng.exponential(1e-3, len(causes)), 350.0]
    events = hp.Events(np.r_[common.times, rare], np.r_[common.types, np.full(len(rare), 2)])
    assert not subsample(Sequences(events), len(events) // 10).counts[2]
    fit = hp.fit(hp.Hawkes(), events, method="mle")
    assert fit.converged
    assert_allclose(np.log(fit.params["decay"][2, 0]), np.log(1000), atol=4 / np.sqrt(len(causes)))


@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")
@pytest.mark.parametrize("num_steps", [2, 12])
def test_num_steps_bounds_the_passes_over_all_events(orders, small_is_large, passes, num_steps):
    fit = hp.fit(hp.Hawkes(), orders, method="mle", num_steps=num_steps)
    # Besides the steps, there are the first start and three rounds of four restarts.
    assert passes.count(len(orders)) <= num_steps + 2 + 12
    assert num_steps > 2 or not fit.converged


@pytest.mark.slow
def test_a_sparse_network_takes_few_passes_and_loses_only_noise(passes):
    branching = 0.3 * (np.eye(6) + np.eye(6, k=1))
    decay = 10 ** np.random.default_rng(0).uniform(-1, 2, (6, 6))
    truth = {"baseline": np.full(6, 0.1), "branching": branching, "decay": decay}
    events = hp.simulate(hp.Hawkes(), truth, end=300_000, seed=0)
    fit = hp.fit(hp.Hawkes(), events, method="mle")
    assert fit.converged
    assert 0 < passes.count(len(events)) < 60
    assert fit.log_likelihood() > hp.log_likelihood(hp.Hawkes(), truth, events)
    errors = np.abs(fit.params["decay"] - decay) / fit.standard_errors["decay"]
    assert errors[branching > 0].max() < 4


def test_a_subsample_holds_runs_of_the_events_with_their_states():
    sequences = Sequences(state_oracles.awkward_sequences() * 5)
    sample = subsample(sequences, 30)
    assert 30 <= sample.num_events < sequences.num_events / 2
    for run in sample:
        assert any(
            np.array_equal(own.times[inside], run.times)
            and np.array_equal(own.states[inside], run.states)
            and run.initial_state == np.r_[own.initial_state, own.states][np.sum(before)]
            for own in sequences
            for before in [own.times < run.start]
            for inside in [~before & (own.times <= run.end)]
        )
