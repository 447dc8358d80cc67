"""Fits of ETAS meet the reference maxima, recover a simulation, and explain bad input."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from tests.oracles import etas as oracle
from tests.oracles.etas import SPACE, TIME
from tests.zoo import fit_at

LANDERS = {"mu": 0.01981922, "K": 0.02314835, "c": 0.0397351, "alpha": 1.683940, "p": 1.216142}
IN_SPACE = {"mu": 0.01393085, "K": 0.03544256, "c": 0.01195803, "alpha": 1.245348, "p": 1.120780}
IN_SPACE |= {"D": 0.1641578, "q": 1.604383, "gamma": 1.225453}
BOX = (0, 100, 0, 100)


@pytest.fixture
def landers(data_folder):
    return hp.datasets.earthquakes()


def assert_recovered(fit, truth):
    assert fit.converged
    for name, value in truth.items():
        draws = np.log(fit.draws[name])
        assert np.log(value) == pytest.approx(draws.mean(), abs=3.5 * draws.std()), name


@pytest.mark.parametrize(
    "method",
    [pytest.param("mle", marks=pytest.mark.slow), pytest.param("em", marks=pytest.mark.long)],
)
def test_the_temporal_maximum_of_landers_is_found(landers, method):
    fit = hp.fit(hp.ETAS(), landers, method=method)
    assert fit.log_likelihood() == pytest.approx(1444.888570, abs=1e-5)
    for name, value in (LANDERS | {"b": 0.98513, "branching_ratio": 0.83474}).items():
        assert fit.summary().loc[name, "estimate"] == pytest.approx(value, rel=1e-3)
    assert "completeness='varying'" in " ".join(fit.notes)


@pytest.mark.long
def test_the_maximum_of_landers_in_space_is_found(landers):
    places = np.radians(landers.locations) * 6371 * [np.cos(np.radians(34.3)), 1]
    planar = hp.Events(landers.times, magnitudes=landers.magnitudes, locations=places)
    with pytest.warns(hp.FitWarning, match="not stationary"):
        fit = hp.fit(hp.ETAS(space=True, background="uniform"), planar, method="mle")
    assert fit.log_likelihood() == pytest.approx(-15828.04734, abs=1e-4)
    for name, value in IN_SPACE.items():
        assert fit.params[name] == pytest.approx(value, rel=1e-3)


@pytest.mark.long
def test_gibbs_agrees_with_the_default_on_landers(landers):
    usual, gibbs = (hp.fit(hp.ETAS(), landers, method=x).summary() for x in (None, "gibbs"))
    error = np.hypot(*(x["sd"] / np.sqrt(x["ess_bulk"]) for x in (usual, gibbs)))
    assert np.all(abs(usual["mean"] - gibbs["mean"]) < 4 * error)


@pytest.mark.long
@pytest.mark.parametrize("completeness", ["constant", "varying"])
def test_the_default_recovers_a_catalogue_with_a_large_shock(completeness):
    model = hp.ETAS(3.0, completeness=completeness)
    shock = hp.Events([0.0], magnitudes=[8.0])
    truth = TIME | {"K": 0.01, "alpha": 1.8, "c": 0.005}
    events = hp.simulate(model, truth, history=shock, end=3000)
    assert_recovered(hp.fit(model, events), truth)
    if completeness == "varying":
        with pytest.warns(hp.FitWarning, match="not stationary|network's completeness"):
            ignored = hp.fit(hp.ETAS(3.0), events, method="mle")
        assert "not stationary" in " ".join(ignored.warnings)
        # The large shock seems to have few aftershocks, and small events make up for it.
        assert ignored.params["alpha"] < 0.75 * truth["alpha"]
        assert ignored.params["K"] > 2 * truth["K"]
        assert "completeness='varying'" in " ".join(ignored.notes)


@pytest.mark.long
def test_the_default_recovers_a_catalogue_in_space_and_its_background():
    mixture = np.array([[0.8, 10, -20, 60, 30, 40]])
    truth = hp.ETAS(3.0, True, BOX, background_mixture=mixture)
    fit = hp.fit(hp.ETAS(3.0, True, BOX), hp.simulate(truth, SPACE, end=1500))
    assert_recovered(fit, SPACE)
    test = hp.simulate(truth, SPACE, end=1500, seed=1)
    best, uniform = (hp.log_likelihood(x, SPACE, test) for x in (truth, hp.ETAS(3.0, True, BOX)))
    assert best - fit.log_likelihood(test) < 0.05 * (best - uniform)


@pytest.mark.long
def test_the_default_recovers_a_swarm_in_space_and_its_background():
    swarm = hp.Piecewise([400.0, 500.0])
    mixture = np.array([[0.8, 10, -20, 60, 30, 40]])
    truth = hp.ETAS(3.0, True, BOX, background_mixture=mixture, baseline=swarm)
    params = SPACE | {"mu": [0.15, 1.5, 0.25], "K": 0.02}
    fit = hp.fit(hp.ETAS(3.0, True, BOX, baseline=swarm), hp.simulate(truth, params, end=800))
    assert fit.converged
    for name, value in params.items():
        draws = np.log(fit.draws[name]).reshape(-1, np.size(value))
        assert np.all(abs(np.log(value) - draws.mean(axis=0)) < 3.5 * draws.std(axis=0)), name
    test = hp.simulate(truth, params, end=800, seed=1)
    best = hp.log_likelihood(truth, params, test)
    uniform = hp.log_likelihood(hp.ETAS(3.0, True, BOX, baseline=swarm), params, test)
    assert best - fit.log_likelihood(test) < 0.1 * (best - uniform)


@pytest.mark.long
@pytest.mark.parametrize("space", [False, True])
def test_the_default_converges_without_any_aftershock(space):
    rng = np.random.default_rng(0)
    marks = {
        "magnitudes": (2.95 + rng.exponential(0.43, 500)).round(1),
        "locations": rng.random((500, 2)),
    }
    with pytest.warns(hp.FitWarning, match="no evidence of excitation"):
        fit = hp.fit(hp.ETAS(space=space), hp.Events(rng.uniform(0, 1000, 500), **marks))
    assert fit.converged
    assert fit.attribution().background.mean() > 0.85


@pytest.mark.long
def test_rescaling_time_and_space_changes_only_the_units():
    events = hp.simulate(hp.ETAS(3.0, True, BOX), SPACE, end=500)
    other = hp.Events(
        events.times * 24, magnitudes=events.magnitudes, locations=events.locations * 1e3
    )
    one, two = (
        hp.fit(hp.ETAS(space=True), x, method="mle").params
        for x in (events._replace(start=events.times[0], end=events.times[-1]), other)
    )
    factors = {"mu": 1 / 24, "c": 24, "D": 1e6, "K": 24 ** (one["p"] - 1)}
    for name, value in one.items():
        assert_allclose(two[name], value * factors.get(name, 1), rtol=1e-3)


def test_dropped_events_are_counted_in_notes():
    events = oracle.scattered(100, BOX)
    sizes = np.r_[np.nan, np.nan, 2.0, events.magnitudes[3:]]
    notes = " ".join(
        fit_at(hp.ETAS(3.0), TIME | {"p": 0.9}, events._replace(magnitudes=sizes)).notes
    )
    assert "2 of the events have no magnitude" in notes
    assert "1 of the events are below min_magnitude=3" in notes
    assert "branching ratio is infinite: p = 0.9" in notes


def test_a_threshold_below_the_completeness_gives_a_warning():
    rng = np.random.default_rng(0)
    sizes = (1 + rng.exponential(0.43, 20_000)).round(1)
    sizes = sizes[rng.random(20_000) < np.minimum(10 ** (2 * (sizes - 2)), 1)]
    events = hp.Events(np.arange(len(sizes)), magnitudes=sizes)
    assert hp.magnitude_of_completeness(events) == pytest.approx(2, abs=0.11)
    assert "complete only from magnitude" in " ".join(fit_at(hp.ETAS(), TIME, events).warnings)


def quakes(**marks):
    return hp.Events([1, 2, 4], **{"magnitudes": [3, 4, 3.5]} | marks)


SWAPPED = {"longitude": [34.1, 34.2, 34.3], "latitude": [-116.1, -116.4, -116.2]}
PLACES = [[0, 0], [1, 2], [2, 1]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hp.fit(hp.ETAS(), hp.Events([1, 2])), "needs every event's magnitude"),
        (lambda: hp.fit(hp.ETAS(), quakes(magnitudes=[np.nan] * 3)), "no magnitude"),
        (lambda: hp.fit(hp.ETAS(), quakes(magnitudes=[3] * 3)), "All magnitudes are equal"),
        (lambda: hp.fit(hp.ETAS(5.0), quakes()), "3 of the events are below"),
        (lambda: hp.fit(hp.ETAS(max_magnitude=3.9), quakes()), "at least 4"),
        (lambda: hp.fit(hp.ETAS(), quakes(types=list("aba"))), "one type"),
        (lambda: hp.fit(hp.ETAS(space=True), quakes()), "needs every event's location"),
        (lambda: hp.fit(hp.ETAS(space=True), quakes(locations=[[1, 1]] * 3)), "at one place"),
        (
            lambda: hp.fit(hp.ETAS(3, True, (5, 6, 5, 6)), quakes(locations=PLACES)),
            "outside the region",
        ),
        (
            lambda: hp.fit(
                hp.ETAS(3, True, [(0, 0), (2, 2), (2, 0), (0, 2)]), quakes(locations=PLACES)
            ),
            "no simple polygon",
        ),
        (lambda: hp.fit(hp.ETAS(start=9), quakes()), "not before the events' end"),
        (lambda: hp.ETAS(region=BOX), "needs space=True"),
        (lambda: hp.ETAS(3, True, (1, 2, 3)), "must be a box"),
        (lambda: quakes(locations=SWAPPED), "may be swapped"),
        (lambda: quakes(locations=[[0, np.nan], *PLACES[1:]]), "coordinate is missing"),
        (lambda: quakes(magnitudes=[3, "big", 4]), "magnitude is no number"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
