import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.inference.problem import Problem
from tests.zoo import LINEAR, fit_at

TABLE = pd.DataFrame({"a": [0.0, 1, -1, 2], "b": [1.0, 0, 0, 3]}, [0, 3.0, 11, 17])
PIECES = np.array([[0.2, 1.0, 0.5], [0.7, 0.1, 0.4]])
SLOPES = np.array([[0.3, -0.2], [0.1, 0.4]])


def log_linear(t):
    row = TABLE.to_numpy()[np.searchsorted(TABLE.index, t, "right") - 1] - TABLE.mean().to_numpy()
    return LINEAR["baseline"] * np.exp(SLOPES @ row)


SHAPES = {
    "piecewise": (
        hp.Piecewise([4, 15]),
        {"baseline": PIECES},
        lambda t: PIECES[:, int(t >= 4) + (t >= 15)],
    ),
    "periodic": (hp.Periodic(6, 3), {"baseline": PIECES}, lambda t: PIECES[:, int(t % 6 // 2)]),
    "log-linear": (hp.LogLinear(TABLE), {"coefficients": SLOPES}, log_linear),
}
RNG = np.random.default_rng(0)
EVENTS = hp.Events(RNG.uniform(0, 20, 40).round(1), RNG.integers(2, size=40), start=0, end=20)


def by_definition(rate, events):
    """Each event's intensity and compensator, and the whole integral."""
    links = np.array(LINEAR["branching"])
    decay = np.array(LINEAR["decay"])

    def at(t):
        lags = t - events.times[events.times < t]
        kinds = events.types[events.times < t]
        left = np.exp(-decay[:, kinds] * lags)
        steps = sum(rate(s + 0.5) * min(t - s, 1) for s in np.arange(t))  # borders are whole
        jumps = (links * decay)[:, kinds] * left
        return rate(t) + jumps.sum(axis=1), steps + (links[:, kinds] * (1 - left)).sum(axis=1)

    found = np.array(
        [np.array(at(t))[:, k] for t, k in zip(events.times, events.types, strict=True)]
    )
    return *found.T, at(events.end)[1].sum()


@pytest.mark.parametrize("name", SHAPES)
def test_likelihood_intensity_and_residuals_match_the_definition(name):
    baseline, own, rate = SHAPES[name]
    model = hp.Hawkes(baseline=baseline)
    params = LINEAR | own
    rates, spent, total = by_definition(rate, EVENTS)
    assert_allclose(hp.log_likelihood(model, params, EVENTS), np.log(rates).sum() - total)
    parts = [hp.log_likelihood(model, params, part) for part in EVENTS.split(at=9.35)]
    assert_allclose(sum(parts), np.log(rates).sum() - total)
    assert_allclose(
        hp.intensity(model, params, EVENTS, EVENTS.times)[range(40), EVENTS.types], rates
    )
    sequences = hp.models.Sequences(EVENTS)
    with jax.enable_x64(True):
        assert_allclose(
            model.compensator(model._parameter_space(sequences).resolve(params), sequences), spent
        )


@pytest.mark.parametrize(("name", "decay"), [("periodic", "pair"), ("log-linear", "shared")])
def test_hand_written_derivatives_match_finite_differences(name, decay):
    baseline, own, _ = SHAPES[name]
    problem = Problem.of(hp.Hawkes(decay=decay, baseline=baseline), hp.models.Sequences(EVENTS))
    flat = problem.layout.flatten(LINEAR | own | {"decay": 1.5})
    with jax.enable_x64(True):
        _, gradient, hessian = problem.likelihood.derivatives(flat, problem.free, problem.data)
        for k in range(problem.slots.shape[1]):
            step = 1e-6 * np.isin(np.arange(len(flat)), problem.slots[:, k])
            up, down = (
                problem.likelihood.derivatives(flat + s, problem.free, problem.data)
                for s in (step, -step)
            )
            assert_allclose((up[0] - down[0]) / 2e-6, gradient[:, k], rtol=1e-5, atol=1e-7)
            assert_allclose((up[1] - down[1]) / 2e-6, hessian[:, k], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("period", "pieces", "piece_of"),
    [
        ("day", 24, lambda t: t.hour),
        ("day", 3, lambda t: t.hour // 8),
        ("day", 36, lambda t: (t.hour * 60 + t.minute) // 40),
        ("week", 7, lambda t: t.day_of_week),
        ("week", 168, lambda t: 24 * t.day_of_week + t.hour),
        ("year", 4, lambda t: t.quarter - 1),
        ("hour", 4, lambda t: t.minute // 15),
    ],
)
@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "Australia/Lord_Howe"])
def test_pieces_follow_the_wall_clock_through_summer_time(period, pieces, piece_of, zone):
    times = pd.date_range("2023-12-20", "2024-11-05", freq="5min", tz=zone)
    events = hp.Events(times)
    stretches = hp.Periodic(period, pieces)._intervals(events, events.start, events.end)
    assert np.array_equal(stretches.cell_at(events.times), piece_of(times))


@pytest.mark.parametrize("name", SHAPES)
def test_simulated_immigrants_have_the_baseline_as_their_rate(name):
    baseline, own, rate = SHAPES[name]
    params = LINEAR | own | {"branching": 0.0}
    params["baseline"] = 500 * np.array(params["baseline"])
    events = hp.simulate(hp.Hawkes(baseline=baseline), params, end=20)
    counts = np.histogram2d(events.times, events.types, [np.arange(21), [0, 1, 2]])[0]
    expected = 500 * np.array([rate(t) for t in range(20)])
    assert stats.chi2.sf(np.sum((counts - expected) ** 2 / expected), 40) > 0.001


@pytest.fixture(scope="module")
def rhythm():
    """A Poisson process, thinned by hand, that is nine times as busy at noon as at midnight."""
    rng = np.random.default_rng(0)
    days = np.sort(rng.uniform(0, 100, 9000))
    days = days[rng.random(9000) < (1 - 0.8 * np.cos(2 * np.pi * days)) / 1.8]
    return hp.Events(pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D"))


@pytest.mark.filterwarnings("ignore:The data show no evidence")
def test_a_rhythm_looks_like_excitation_only_under_a_constant_baseline(rhythm):
    with pytest.warns(hp.FitWarning, match="follows the day, by ±80%"):
        constant = hp.fit(hp.Hawkes(), rhythm, method="mle")
    periodic = hp.fit(hp.Hawkes(baseline=hp.Periodic("day")), rhythm, method="mle")
    assert constant.params["branching"].item() > 0.5
    assert periodic.params["branching"].item() < 0.05
    assert periodic.residuals().ks_p_value > 0.01
    assert periodic.summary().index[12] == "baseline[target=0, piece=12:00]"


RHYTHM = {"baseline": [[0.3, 1.2]], "branching": [[0.4]], "decay": [[3.0]]}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A baseline that varies slowly")  # 100 seeds give false alarms
def test_errors_of_a_periodic_fit_are_standard_normal_in_units_of_its_standard_errors():
    model = hp.Hawkes(baseline=hp.Periodic(10, 2))
    runs = 100
    scores = []
    for seed in range(runs):
        fit = hp.fit(model, hp.simulate(model, RHYTHM, end=1000, seed=seed), method="mle")
        errors = [(fit.params[n] - RHYTHM[n]) / fit.standard_errors[n] for n in RHYTHM]
        scores.append(np.concatenate(errors, axis=None))
    assert np.all(abs(np.mean(scores, 0)) < 4 / np.sqrt(runs))
    assert np.all(abs(np.std(scores, 0) - 1) < 4 / np.sqrt(2 * runs))


@pytest.mark.long
def test_every_method_finds_the_same_periodic_model():
    model = hp.Hawkes(baseline=hp.Periodic(10, 2))
    events = hp.simulate(model, RHYTHM, end=1000)
    best = hp.fit(model, events, method="mle")
    for method in ("em", "adam"):
        found = hp.fit(model, events, method=method).log_likelihood()
        assert found == pytest.approx(best.log_likelihood(), abs=1e-3)
    assert hp.compare_samplers(model, events, ["nuts", "gibbs"]).summary()["agrees"].all()


def test_coefficients_are_recovered_in_any_unit_and_newer_rows_serve_a_forecast(tmp_path):
    days = pd.date_range("2024-01-01", periods=1010)
    table = pd.DataFrame({"pressure": 1e5 + 500 * np.sin(np.arange(1010) / 3)}, days)
    model = hp.Hawkes(baseline=hp.LogLinear(table[:1000]))
    truth = {"baseline": 2.0, "coefficients": 0.002, "branching": 0.4, "decay": 9.0}
    fit = hp.fit(model, hp.simulate(model, truth, start=days[0], end=days[1000]), method="mle")
    assert all(abs(fit.params[n] - truth[n]) < 4 * fit.standard_errors[n] for n in truth)
    fit.save(tmp_path / "fit.nc")
    loaded = hp.load(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match=r"cover \[2024-01-01.*with_covariates"):
        loaded.forecast("5D")
    newer = loaded.with_covariates(table[1000:])
    assert newer.log_likelihood() == pytest.approx(fit.log_likelihood(), rel=1e-12)
    assert newer.forecast("5D").counts.mean() > 0


@pytest.mark.parametrize("zone", ["Europe/Berlin", "+05:30"])
def test_a_fit_keeps_the_clock_of_its_rhythm(zone):
    stamps = pd.date_range("2024-03-01", periods=90, freq="17h", tz=zone)
    params = {"baseline": [[0.1, 3]], "branching": 0, "decay": 1}
    fit = fit_at(hp.Hawkes(baseline=hp.Periodic("day", 2)), params, hp.Events(stamps))
    assert_allclose(fit.log_likelihood(hp.Events(stamps.tz_convert("UTC"))), fit.log_likelihood())


def test_newer_covariates_replace_only_the_time_that_they_cover():
    old = hp.LogLinear(TABLE, centre={"b": 5, "a": 0})
    new = old._continued(pd.DataFrame({"b": [7], "a": [8]}, [5]), 12)
    assert new.covariates["a"].to_dict() == {0: 0, 3: 1, 5: 8, 12: -1, 17: 2}
    assert (new.end, new.centre.tolist()) == (23, [0, 5])


def test_a_number_of_pieces_divides_the_fitted_window():
    events = hp.Events([1, 2, 3, 7], start=0, end=8)
    model = hp.Hawkes(baseline=hp.Piecewise(2), fixed={"branching": 0, "decay": 1})
    fit = hp.fit(model, events, method="mle")
    assert fit.model.baseline.breaks == (4.0,)
    assert_allclose(fit.params["baseline"], [[0.75, 0.25]], rtol=1e-4)


def fit_with(baseline, events=EVENTS, **options):
    return hp.fit(hp.Hawkes(baseline=baseline), events, **{"method": "mle"} | options)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hp.Piecewise([3, 1]), "must increase strictly"),
        (lambda: hp.stationary_rate(hp.Hawkes(baseline=hp.Periodic(7)), LINEAR), "no stationary"),
        (lambda: hp.Periodic("month"), "Unknown period"),
        (lambda: hp.Periodic(-1), "positive number"),
        (lambda: hp.Periodic("year", 5), "whole months"),
        (lambda: hp.LogLinear(TABLE.assign(b=[1, None, 2, 3])), "'b' is .*nan.* at 3"),
        (lambda: hp.LogLinear(TABLE.assign(b=list("wxyz"))), "get_dummies"),
        (lambda: fit_with(hp.LogLinear(TABLE[1:])), r"cover \[3.0, 23.0\].*\[0.0, 20.0\]"),
        (lambda: fit_with(hp.LogLinear(TABLE, end=19)), "later end"),
        (lambda: fit_with(hp.LogLinear(TABLE), method="em"), "Use method='collapsed' or 'nuts'"),
        (lambda: fit_with(hp.Periodic("day")), "number in their unit"),
        (lambda: fit_with(hp.Periodic(1e-9)), "events' unit"),
        (lambda: fit_with(hp.Piecewise([2]), hp.Events([0, 1, 2])), "later end"),
        (lambda: hp.simulate(hp.Hawkes(baseline=hp.Piecewise(3)), LINEAR, end=1), "from a fit"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_a_fit_prints_where_the_covariates_do_not_cover_its_history():
    _, later = hp.simulate(hp.Hawkes(), LINEAR, end=60).split(at=20)
    rain = pd.DataFrame({"rain": np.sin(np.arange(20.0, 61))}, np.arange(20.0, 61))
    model = hp.Hawkes(baseline=hp.LogLinear(rain))
    fit = fit_at(model, LINEAR | {"coefficients": 0.1}, later)
    assert "coefficients" in repr(fit)
    assert any("The residuals were not checked" in x.message for x in fit.diagnose())
