import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.analysis.residuals import residuals
from hawkes_ppl.events import Sequences
from tests.oracles.linear import TWO_TYPES

METHODS = ["cluster", "exact", "inversion", "thinning"]


@pytest.fixture(scope="module", params=METHODS)
def long_run(request):
    return hp.simulate(hp.Hawkes(), TWO_TYPES, end=20_000, seed=0, method=request.param)


def test_rescaled_times_are_uniform_only_under_the_true_parameters(long_run):
    faster = TWO_TYPES | {"decay": 2 * TWO_TYPES["decay"]}
    assert residuals(hp.Hawkes(), TWO_TYPES, Sequences(long_run)).ks_p_value > 0.001
    assert residuals(hp.Hawkes(), faster, Sequences(long_run)).ks_p_value < 0.001


def test_counts_match_the_stationary_rate(long_run):
    total = np.linalg.inv(np.eye(2) - TWO_TYPES["branching"])
    rate = total @ TWO_TYPES["baseline"]
    error = np.sqrt(np.diag(total @ np.diag(rate) @ total.T) * 20_000)
    assert np.all(np.abs(np.bincount(long_run.types) - rate * 20_000) < 4 * error)


def test_parents_follow_the_branching_and_the_kernels(long_run):
    child = np.flatnonzero(long_run.parents >= 0)
    parent = long_run.parents[child]
    types = long_run.types
    lag = long_run.times[child] - long_run.times[parent]
    scaled = lag * TWO_TYPES["decay"][types[child], types[parent]]
    assert stats.kstest(scaled, "expon").pvalue > 0.001
    found = np.bincount(2 * types[child] + types[parent]).reshape(2, 2)
    expected = TWO_TYPES["branching"] * np.bincount(types)
    assert np.all(np.abs(found - expected) < 4 * np.sqrt(expected))


@pytest.mark.parametrize("method", METHODS)
def test_a_history_raises_the_mean_count_as_the_closed_form_says(method):
    baseline = 0.5
    branching = 0.6
    decay = 0.4
    length = 2.0
    params = {"baseline": baseline, "branching": branching, "decay": decay}
    history = hp.Events(np.linspace(0, 3, 30))
    now = baseline + np.sum(branching * decay * np.exp(-decay * (3 - history.times)))
    rate = baseline / (1 - branching)
    pace = decay * (1 - branching)
    expected = rate * length + (now - rate) * (1 - np.exp(-pace * length)) / pace
    counts = [
        len(hp.simulate(hp.Hawkes(), params, end=5, seed=seed, history=history, method=method))
        for seed in range(600)
    ]
    assert abs(np.mean(counts) - expected) < 4 * stats.sem(counts)


@pytest.mark.parametrize("method", METHODS)
def test_without_a_baseline_a_simulation_ends(method):
    params = {"baseline": 0.0, "branching": 0.5, "decay": 1.0}
    assert len(hp.simulate(hp.Hawkes(), params, end=1e6, method=method)) == 0
    history = hp.Events(np.linspace(0, 1, 100))
    events = hp.simulate(hp.Hawkes(), params, end=1e6, history=history, method=method)
    assert 0 < events.times.max() < 100


def test_a_seed_or_its_key_decides_the_draw():
    seeds = (7, jax.random.key(7), jax.random.PRNGKey(7), 8)
    first, *same, other = (hp.simulate(hp.Hawkes(), TWO_TYPES, end=50, seed=s) for s in seeds)
    for events in same:
        assert_array_equal(events.times, first.times)
    assert other.times[0] != first.times[0]


@pytest.mark.parametrize("method", METHODS)
def test_one_type_passes_time_rescaling_with_the_right_parents(method):
    params = {"baseline": 0.5, "branching": 0.7, "decay": 0.5}
    events = hp.simulate(hp.Hawkes(), params, end=20_000, method=method)
    assert (
        residuals(
            hp.Hawkes(),
            hp.Hawkes()._parameter_space(Sequences(events)).resolve(params),
            Sequences(events),
        ).ks_p_value
        > 0.001
    )
    child = events.parents >= 0
    lag = events.times[child] - events.times[events.parents[child]]
    assert stats.kstest(lag * 0.5, "expon").pvalue > 0.001


def test_a_simulation_may_run_in_calendar_time():
    events = hp.simulate(hp.Hawkes(), TWO_TYPES, start="2024-01-01", end="2024-01-02", unit="hour")
    assert_allclose([events.start, events.end], [0, 24])
    assert set(events.calendar().strftime("%F")) == {"2024-01-01"}


@pytest.mark.parametrize("method", METHODS)
def test_an_explosion_runs_until_max_events_and_names_the_radius(method):
    params = {"baseline": 1.0, "branching": 1.5, "decay": 1.0}
    assert hp.simulate(hp.Hawkes(), params, end=3, method=method).end == 3
    with pytest.raises(ValueError, match=r"max_events=10,000\. The spectral radius is 1\.5"):
        hp.simulate(hp.Hawkes(), params, end=1000, max_events=10_000, method=method)
