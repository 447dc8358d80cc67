import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hawkes_ppl as hp
from tests.zoo import CASES, LINEAR, events_of, fit_at, true_fit

POISSON = hp.Hawkes(fixed={"branching": 0, "decay": 1})


def test_a_poisson_model_fails_on_burstiness_and_independence():
    events = hp.simulate(hp.Hawkes(), {"baseline": 0.3, "branching": 0.7, "decay": 1}, end=3000)
    fit = hp.fit(POISSON, events, method="mle")
    table = fit.predictive_check().summary()
    waits = np.diff(events.times)
    assert table.loc["count", "p_value"] > 0.5
    assert table.loc[["burstiness", "dispersion", "wait[50%]"], "p_value"].max() < 0.01
    assert_allclose(table.loc["wait[90%]", "observed"], np.percentile(waits, 90))
    assert_allclose(table.loc[["burstiness", "dispersion"], "median"], [0, 1], atol=0.15)
    assert fit.residuals().independence_p_value < 1e-6


def test_the_tests_of_residuals_have_uniform_p_values_under_the_model():
    tables = [true_fit("exponential", 200.0, seed).residuals().summary() for seed in range(100)]
    for column in ("ks_p_value", "independence_p_value"):
        assert stats.kstest(np.concatenate([t[column] for t in tables]), "uniform").pvalue > 0.001


@pytest.mark.parametrize("name", ["exponential", "marked"])
def test_many_short_sequences_do_not_reject_the_true_model(name):
    data = [hp.simulate(*CASES[name], end=4, seed=seed) for seed in range(800)]
    fit = fit_at(*CASES[name], data)
    assert stats.kstest(fit.residuals().p_values, "uniform").pvalue < 1e-9  # waits are cut short
    assert fit.residuals().ks_p_value > 0.001
    assert fit.residuals([events.split(0.5)[1] for events in data]).ks_p_value > 0.001


def test_a_long_silence_counts_in_every_block():
    silent = hp.Events([], start=0, end=100)
    table = hp.compare(
        {"busy": fit_at(POISSON, {"baseline": 3}, hp.Events([1, 2, 3], start=0))}, silent
    )
    assert_allclose(table.loc["busy", ["difference", "difference_se"]], [-200, 0], atol=1e-9)


def test_compare_averages_likelihoods_and_has_a_poisson_row():
    held = [hp.Events(np.linspace(0.1, 0.9, k % 4), start=0, end=1) for k in range(24)]
    fit = fit_at(POISSON, [{"baseline": 1}, {"baseline": 3}], hp.Events([1, 2, 3], start=0, end=6))
    counts = np.array(list(map(len, held)))
    table = hp.compare({"mixed": fit}, held)
    mixed = np.log((np.exp(-1) + 3.0**counts * np.exp(-3)) / 2)
    constant = counts * np.log(0.5) - 0.5
    assert_allclose(table["log_likelihood"], [mixed.sum(), constant.sum()])
    assert_allclose(table["difference_se"], [0, 24 * stats.sem(constant - mixed)])


@pytest.mark.slow
def test_the_standard_error_is_the_spread_of_the_difference_over_data_sets():
    params = {"baseline": 0.3, "branching": 0.7, "decay": 2}
    rows = []
    fit = fit_at(hp.Hawkes(), params, hp.Events([1, 2], start=0, end=2))
    for seed in range(60):
        rows.append(
            hp.compare({"true": fit}, hp.simulate(hp.Hawkes(), params, end=500, seed=seed)).iloc[1]
        )
    differences, errors = np.array(rows)[:, 2:4].T
    assert abs(np.log(differences.std() / np.sqrt(np.mean(errors**2)))) < 3.3 / np.sqrt(2 * 59)


def test_the_earthquakes_prefer_the_power_law_and_reject_the_exponential(earthquakes):
    train, test = earthquakes.split(0.8)
    with pytest.warns(hp.FitWarning, match="not stationary"):
        fits = {k: hp.fit(hp.Hawkes(k), train, method="mle") for k in ("exponential", "power-law")}
    table = hp.compare(fits, test)
    assert_allclose(table.loc[["power-law", "exponential"], "log_likelihood"], [-485, -523], atol=1)
    assert table.index[0] == "power-law"
    found = hp.fit(hp.Hawkes(), earthquakes, method="mle").residuals()
    assert found.ks == pytest.approx(0.0708, abs=1e-4)
    assert found.ks_p_value < 1e-9


def test_compare_refuses_what_does_not_compare():
    train, test = events_of("exponential").split(0.5)
    fit = fit_at(hp.Hawkes(), LINEAR, train)
    with pytest.raises(ValueError, match="'b' and 'a' were fitted to different data"):
        hp.compare({"a": fit, "b": true_fit("exponential")}, test)
    with pytest.raises(ValueError, match="the label 7"):
        hp.compare({"a": fit}, hp.Events([1, 2], [0, 7]))
    with pytest.raises(TypeError, match="dict of fits"):
        hp.compare([fit], test)
    with pytest.warns(hp.FitWarning, match="the fitted events"):
        hp.compare({"a": fit}, train)
    graph = true_fit("graph")
    with pytest.raises(ValueError, match="graph models with each other"):
        hp.compare({"a": graph, "b": fit_at(POISSON, {"baseline": 1}, graph.events)}, graph.events)


def test_a_daily_rhythm_fails_the_check_unless_the_model_has_it():
    truth = {"baseline": [[1.0, 9.0]], "branching": 0.3, "decay": 30.0}
    periodic = hp.Hawkes(baseline=hp.Periodic("day", 2))
    events = hp.simulate(periodic, truth, start="2024-01-01", end="2024-04-01")
    right = fit_at(periodic, truth, events).predictive_check().summary()
    with pytest.warns(hp.FitWarning, match="follows the day"):
        wrong = hp.fit(hp.Hawkes(), events, method="mle").predictive_check().summary()
    assert wrong.loc["daily_rhythm", "p_value"] < 0.01 < right["p_value"].min()
    # The first harmonic of that square wave, which so fast an excitation hardly damps.
    assert_allclose(right.loc["daily_rhythm", "median"], 0.8 * 2 / np.pi, atol=0.02)
    dates = hp.Events(events.calendar().floor("D"))
    rounded = fit_at(POISSON, {"baseline": 7}, dates).predictive_check(num_samples=5)
    assert [name for name in rounded.observed if "rhythm" in name] == ["weekly_rhythm"]


@pytest.mark.parametrize(("edges", "size"), [(1, 100), (60, 60), (1000, 12)])
def test_independent_residuals_are_rejected_at_the_stated_level_however_many_edges(edges, size):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(edges), size)
    rejected = 0
    for _ in range(400):
        waits = rng.exponential(size=len(groups))
        found = hp.Residuals(waits, groups >= 0, None, groups, pd.RangeIndex(edges), waits)
        rejected += found.independence_p_value < 0.05
    assert abs(rejected - 20) < 3.3 * np.sqrt(400 * 0.05 * 0.95)


@pytest.mark.parametrize(("size", "rate"), [(50, 3.0), (2000, 1.15), (20_000, 1.05)])
def test_the_quick_tail_of_the_ks_test_is_the_exact_one(size, rate):
    events = hp.Events(np.random.default_rng(0).uniform(0, size, size), start=0, end=size)
    wrong = {"baseline": rate, "branching": 0.0, "decay": 1.0}
    residuals = fit_at(hp.Hawkes(), wrong, events).residuals()
    assert 0 < residuals.ks_p_value < 0.01
    assert residuals._ks_tail_bound == pytest.approx(residuals.ks_p_value, rel=0.01)
