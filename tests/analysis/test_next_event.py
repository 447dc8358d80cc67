"""Predictions of the next event, against the intensity integrated on a fine grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.integrate import cumulative_trapezoid

import hawkes_ppl as hp
from tests import parts, zoo

ONE = {"baseline": 0.5, "branching": 0.6, "decay": 2.0}
QUAKES = {"mu": 0.4, "K": 0.03, "alpha": 1.0, "c": 0.02, "p": 1.2, "b": 1.0}
IN_SPACE = QUAKES | {"D": 0.5, "q": 1.8, "gamma": 0.5}
COLUMNS = ["lower", "wait", "upper"]


def by_integration(model, params, events, index):
    """The wait's quantiles and the types' probabilities, from the intensity after the past."""
    (modelled,) = model._select(hp.models.Sequences(events))
    origin = modelled.times[index - 1] if index else events.start
    past, _ = events.split(at=origin)
    lags = np.geomspace(1e-7, 200, 6000)
    rates = hp.intensity(model, params, past, origin + lags)
    if events.destinations is not None:
        sources, _ = np.unique([past.sources, past.destinations], axis=1)
        rates = rates @ np.eye(len(events.labels))[sources]
    hazard = cumulative_trapezoid(rates.sum(axis=1), lags, initial=0)
    odds = np.trapezoid(rates * np.exp(-hazard)[:, None], lags, axis=0)
    return np.interp(-np.log([0.95, 0.5, 0.05]), hazard, lags), odds / odds.sum()


def check_rows(model, params, events, table, rows):
    for index in rows:
        quantiles, probabilities = by_integration(model, params, events, index)
        assert_allclose(table.loc[index, COLUMNS].astype(float), quantiles, rtol=0.015)
        assert_allclose(table.filter(like="probability[").loc[index], probabilities, atol=3e-3)


def test_one_exponential_has_the_closed_form_median():
    events = hp.Events([1.0, 1.2, 4.0], start=0, end=5)
    table = zoo.fit_at(hp.Hawkes(), ONE, events).predict_next()
    left = 0.6 * (1 + np.exp(-2 * 0.2))  # the children that are still to come
    median = optimize.brentq(lambda t: 0.5 * t - left * np.expm1(-2 * t) - np.log(2), 0, 9)
    assert_allclose(table["wait"][[0, 2]], [2 * np.log(2), median], rtol=5e-3)
    assert_allclose(table["observed_wait"], [1.0, 0.2, 2.8])


@pytest.mark.parametrize("name", zoo.slow_but(["exponential", "periodic"], zoo.CLOSED))
def test_each_model_agrees_with_its_intensity(name):
    model, params = zoo.CASES[name]
    events = zoo.events_of(name, 30.0)
    table = zoo.fit_at(model, params, events).predict_next()
    first = (
        [] if events.sources is not None else [0, 1]
    )  # an edge is unknown before its first event
    check_rows(model, params, events, table, [*first, len(events) // 2, len(events) - 1])


@pytest.mark.long
@pytest.mark.parametrize("case", parts.CLOSED)
def test_each_pair_of_parts_agrees_with_its_intensity(case):
    params, sequences = next(x for x in parts.draws(case, 12.0) if min(map(len, x[1])) > 3)
    fit = zoo.fit_at(parts.MODELS[case], params, sequences)
    events = sequences[-1]
    check_rows(fit.model, params, events, fit.predict_next(events), [0, len(events) - 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "params"),
    [
        (hp.ETAS(3.0), QUAKES),
        (hp.ETAS(3.0, completeness=(0.5, 0.75)), QUAKES),
        (hp.ETAS(3.0, space=True, region=(0, 5, 0, 5)), IN_SPACE),
        (hp.ETAS(3.0, space=True, region=(0, 5, 0, 5), completeness=(0.5, 0.75)), IN_SPACE),
        (
            hp.Hawkes("gamma", latency=0.4),
            {"baseline": 0.5, "branching": 0.6, "scale": 0.2, "shape": 6.0},
        ),
    ],
    ids=["etas", "incomplete", "space", "both", "delays"],
)
def test_earthquakes_and_delays_agree_with_their_intensities(model, params):
    events = hp.simulate(model, params, end=40, seed=3)
    fit = zoo.fit_at(model, params, events)
    table = fit.predict_next()
    check_rows(fit.model, params, events, table, table.index)


def test_on_the_true_model_the_intervals_and_probabilities_are_calibrated():
    events = zoo.events_of("exponential", 6000.0)
    table = zoo.fit_at(*zoo.CASES["exponential"], events).predict_next(level=0.8)
    is_inside = table["observed_wait"].between(table["lower"], table["upper"])
    assert stats.binomtest(is_inside.sum(), len(table), 0.8).pvalue > 0.001
    likely = table[table["probability[0]"] > table["probability[0]"].median()]
    surplus = (likely["observed_type"] == 0) - likely["probability[0]"]
    assert abs(surplus.mean()) < 3.3 * surplus.sem()


def test_a_posterior_averages_its_draws_survival():
    poisson = [ONE | {"baseline": rate, "branching": 0.0} for rate in (0.2, 3.0)]
    table = zoo.fit_at(hp.Hawkes(), poisson, hp.Events([1, 4], start=0, end=9)).predict_next()
    median = optimize.brentq(lambda t: np.exp(-0.2 * t) + np.exp(-3 * t) - 1, 0.01, 9)
    assert_allclose(table["wait"], median, rtol=0.01)


def test_a_row_depends_on_neither_its_own_event_nor_later_ones():
    earlier, later = zoo.events_of("exponential").split(0.5)
    fit = zoo.fit_at(*zoo.CASES["exponential"], earlier)
    times = np.append(later.times[:20], later.times[20:] + 1.5)
    types = np.append(later.types[:20], 1 - later.types[20:])
    changed = hp.Events(times, types, history=earlier, end=300)
    columns = [*COLUMNS, "probability[0]"]
    first, second = (fit.predict_next(events)[columns] for events in (later, changed))
    assert_allclose(first[:21], second[:21], rtol=1e-12)
    assert not np.allclose(first[21:22], second[21:22])


def test_a_history_gives_what_the_whole_sequence_does():
    events = zoo.events_of("exponential", 1500.0)
    fit = zoo.fit_at(*zoo.CASES["exponential"], events)
    _, later = events.split(at=events.times[1500])
    assert_allclose(fit.predict_next(later)[COLUMNS], fit.predict_next()[COLUMNS][1501:], rtol=1e-9)


def test_a_batch_that_was_made_by_itself_follows_the_fitted_events():
    earlier, later = zoo.events_of("exponential").split(0.5)
    fit = zoo.fit_at(*zoo.CASES["exponential"], earlier)
    alone = hp.Events(later.times, later.types)
    assert fit.predict_next(alone).equals(fit.predict_next(later))
    assert fit.predict_next(hp.Events(later.times + 500, later.types))["observed_wait"][0] == 0


def test_tied_events_know_nothing_of_each_other():
    events = hp.Events([0, 0, 1, 1, 2], [0, 1, 1, 0, 0], start=0)
    table = zoo.fit_at(*zoo.CASES["exponential"], events).predict_next()
    assert_allclose(table["wait"][:2], np.log(2) / 0.8)
    assert table["wait"][2] == table["wait"][3] < table["wait"][0]
    assert table["observed_wait"].tolist() == [0, 0, 1, 1, 1]


def test_dates_give_durations_and_sequences_their_names():
    dates = pd.to_datetime(["2024-03-01", "2024-03-02", "2024-03-04"])
    sequences = [hp.Events(dates, ["a", "b", "a"], name=name) for name in "xy"]
    sequences.append(hp.Events([], start=dates[0], end=dates[2], name="quiet"))
    table = zoo.fit_at(*zoo.CASES["exponential"], sequences).predict_next()
    assert table["sequence"].tolist() == list("xxxyyy")
    assert table["observed_wait"][5] == pd.Timedelta("2D")
    assert table["wait"][0] / pd.Timedelta("1D") == pytest.approx(np.log(2) / 0.8)
    assert set(table["type"]) <= {"a", "b"}


def test_a_cascade_that_has_probably_ended_has_an_endless_wait():
    model = hp.Hawkes(fixed={"baseline": 0})
    events = hp.Events([0, 0.01, 0.02, 9], end=20)
    table = zoo.fit_at(model, ONE | {"baseline": 0}, events).predict_next()
    assert np.isfinite(table["wait"]).tolist() == [False, True, True]  # exp(−0.6) is over a half


def test_no_events_give_no_rows_and_counts_are_refused():
    fit = zoo.true_fit("exponential")
    assert fit.predict_next(hp.Events([], history=fit.events, end=300)).shape == (0, 11)
    with pytest.raises(ValueError, match=r"rounded.*hp\.backtest"):
        fit.predict_next(hp.Events([0, 1, 2], [0, 1, 0], resolution=1))


@pytest.mark.slow
def test_with_a_hidden_type_that_excites_nothing_simulation_gives_the_formula():
    params = {"baseline": 0.5, "branching": [[0.6, 0.0], [0.2, 0.0]], "decay": 2.0}
    events = hp.Events([1.0, 1.1, 1.2, 5.0], start=0, end=6)
    simulated = zoo.fit_at(hp.Hawkes(hidden=1), params, events).predict_next()
    exact = zoo.fit_at(hp.Hawkes(), ONE, events).predict_next()
    # The median of 400 such waits has a relative standard error of about 0.09.
    assert_allclose(np.log(simulated["wait"]), np.log(exact["wait"]), atol=0.3)


def test_covariates_count_as_far_as_they_go_wherever_the_last_event_lies():
    table = pd.DataFrame({"rain": [0.0, 2.0, 2.0]}, [0, 10.2, 15])
    model = hp.Hawkes(baseline=hp.LogLinear(table, end=20))
    past = hp.Events([1, 5, 9], start=0, end=10)
    fit = zoo.fit_at(model, ONE | {"coefficients": 1.0}, past)
    short, long = (fit.predict_next(hp.Events(x, history=past)) for x in ([10.1], [10.1, 12]))
    assert short["wait"][0] == long["wait"][0]


@pytest.mark.slow
def test_where_all_edges_are_active_an_unseen_one_counts_too():
    model = hp.GraphHawkes("poisson", None, edge_start="zero")
    events = hp.Events([1, 2], sources=[0, 2], destinations=[1, 3], start=0)
    fit = zoo.fit_at(model, {"source_baseline": 0.5, "destination_baseline": 0.5}, events)
    table = fit.predict_next()
    assert_allclose(table["wait"], np.log(2) / 12)
    assert_allclose(table["observed_probability"], 0.25)
