"""Fits of `DiscreteHawkes` beside published figures and known truths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from benchmarks.epidemics import ITALY_INTERVAL, basic_model
from tests.oracles.discrete import SERIAL, as_events, epidemic, step_and_wave

DELAY = [0.2, 0.3, 0.5]
CONSTANT = {"modulation": None, "weekdays": False}
STEADY = {"baseline": 100, "branching": 0.8, "overdispersion": 0.002, "earlier": 500}
EPIESTIM = {
    "2020-03-08": 2.24,
    "2020-03-22": 1.61,
    "2020-04-05": 0.88,
    "2020-05-03": 0.79,
    "2020-06-07": 0.73,
}

any_warning = pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")


def steady(**arguments):
    model = hp.DiscreteHawkes([0.5, 0.5], **CONSTANT, **arguments)
    return model, hp.simulate(model, STEADY, end=120)


@any_warning
def test_the_measles_maximum_is_that_of_hhh4(data_folder):
    _, later = hp.datasets.measles().split(at="2001-01-08")
    fit = hp.fit(basic_model(hp.datasets.measles_districts()), later, method="mle")
    assert fit.log_likelihood() == pytest.approx(-971.7209, abs=1e-4)
    assert_allclose(fit.params["within"], 0.6454, atol=1e-4)
    assert_allclose(fit.params["from_neighbours"], 0.0158, atol=1e-4)
    assert_allclose(fit.params["overdispersion"], 2.014, atol=1e-3)


@pytest.mark.slow
@any_warning
def test_italys_reproduction_number_follows_epiestims(data_folder):
    fit = hp.fit(hp.DiscreteHawkes(ITALY_INTERVAL), hp.datasets.italy())
    weekly = fit.reproduction_number().rolling(7).mean().loc[list(EPIESTIM)]
    published = list(EPIESTIM.values())
    assert fit.converged
    assert np.all((weekly["lower"] < published) & (weekly["upper"] > published))
    assert np.all((weekly["lower"] > 1) | (weekly["upper"] < 1))  # so the band is not just wide


@pytest.mark.long
@any_warning
def test_italys_backtest_is_calibrated_and_beats_the_prototype(data_folder):
    model = hp.DiscreteHawkes(ITALY_INTERVAL)
    scores = hp.backtest(model, hp.datasets.italy(), horizon=14, origins=range(39, 117, 7)).scores
    scores = scores[scores["model"] == "model"]
    assert 0.82 <= scores["covered"].mean() <= 0.97
    assert scores["crps"].mean() < 217


@pytest.mark.long
@any_warning
def test_the_measles_forecasts_beat_hhh4s(data_folder):
    districts = hp.datasets.measles_districts()
    model = hp.DiscreteHawkes(population=districts["population_share"], neighbours=districts)
    origins = 7 * np.arange(65, 78)
    backtest = hp.backtest(model, hp.datasets.measles(), horizon=7, origins=origins, num_paths=4000)
    assert backtest.summary().loc["model", "log_score"] < 1.1025


@pytest.mark.slow
@any_warning
@pytest.mark.parametrize("how", [{}, {"first": 4, "size": 5}, {"noise": 0.2, "size": 1e4}], ids=str)
def test_the_band_covers_a_step_and_a_wave(how):
    truth = step_and_wave()
    covered = []
    errors = []
    for seed in range(4):
        fit = hp.fit(hp.DiscreteHawkes(SERIAL), as_events(epidemic(truth, seed, **how)))
        band = fit.reproduction_number()
        covered.append((band["lower"] < truth) & (truth < band["upper"]))
        errors.append(np.abs(band["mean"] - truth))
    assert np.mean(covered) >= 0.88
    assert np.mean(errors) < np.abs(truth - np.median(truth)).mean()  # that of the best constant


@pytest.mark.slow
@any_warning
def test_late_reports_pull_the_latest_number_down_unless_their_delay_is_given():
    whole = epidemic(np.full(120, 1.05), 0, first=500, size=300)
    counts = whole.copy()
    counts[-2:] = np.random.default_rng(0).binomial(whole[-2:].astype(int), [0.5, 0.2])
    fit = hp.fit(hp.DiscreteHawkes(SERIAL, reporting_delay=DELAY), as_events(counts))
    naive = hp.fit(hp.DiscreteHawkes(SERIAL), as_events(counts))
    latest = fit.reproduction_number().iloc[-1]
    assert latest["lower"] < 1.05 < latest["upper"]
    assert naive.reproduction_number()["upper"].iloc[-1] < 1
    nowcast = fit.nowcast(level=0.99)
    assert np.all((nowcast["lower"] < whole[-2:]) & (whole[-2:] < nowcast["upper"]))


@pytest.mark.slow
def test_an_outbreak_far_above_1_is_fitted_and_draws_no_warning():
    fit = hp.fit(hp.DiscreteHawkes(SERIAL), as_events(epidemic(np.full(25, 6.0), 0, first=2)))
    latest = fit.reproduction_number().iloc[-1]
    assert latest["lower"] < 6 < latest["upper"] < 9
    assert "stationary" not in str(fit) + str(fit.diagnose())


@pytest.mark.slow
@any_warning
def test_a_backlog_a_late_start_and_runs_of_zeros_leave_the_number_sound():
    truth = step_and_wave()
    clean = epidemic(truth, 0, first=1000)

    def numbers(counts):
        fit = hp.fit(hp.DiscreteHawkes(SERIAL), as_events(counts))
        assert fit.converged
        return fit.reproduction_number()["mean"].to_numpy()

    expected = numbers(clean)
    backlog = clean.copy()
    backlog[60] *= 10
    assert_allclose(numbers(backlog), expected, rtol=0.1)
    assert_allclose(numbers(clean[42:])[:14], truth[42:56], rtol=0.25)
    outbreak = epidemic(np.repeat([2.0, 0.4], [20, 60]), 1, first=1)
    amid_zeros = numbers(np.r_[np.zeros(63), outbreak, np.zeros(100)])
    assert amid_zeros[68:80].min() > 1 > amid_zeros[90:110].max()


@pytest.mark.slow
@any_warning
def test_a_forecast_of_the_number_widens_and_a_fit_goes_on_and_is_saved(tmp_path):
    earlier, later = as_events(epidemic(step_and_wave(), 0)).split(at=110)
    fit = hp.fit(hp.DiscreteHawkes(SERIAL), earlier)
    band = fit.reproduction_number([109, 120, 150])
    assert np.all(np.diff(np.log(band["upper"] / band["lower"])) > 0)
    fit.save(tmp_path / "fit.npz")
    loaded = hp.load(tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(loaded.reproduction_number(), fit.reproduction_number())
    longer = loaded.extend(100)
    assert_allclose(longer.draws["branching"][:, :-100], fit.draws["branching"])
    anew = hp.fit(hp.DiscreteHawkes(SERIAL), later._with_history()).reproduction_number()
    assert_allclose(loaded.update(later).reproduction_number()["mean"], anew["mean"], rtol=0.05)
    fit.report(tmp_path / "fit.html")
    assert "inter-event" not in (tmp_path / "fit.html").read_text()


@any_warning
def test_a_part_of_a_table_has_the_reports_until_the_tables_end():
    model, events = steady(reporting_delay=DELAY)
    assert_allclose(events._counts()[-3:, 0] / 500, [1, 0.5, 0.2], rtol=0.2)
    earlier, later = events.split(0.8)
    by_parts = sum(hp.log_likelihood(model, STEADY, part) for part in (earlier, later))
    assert by_parts == pytest.approx(hp.log_likelihood(model, STEADY, events))
    fit = hp.fit(model, earlier, method="mle")
    complete = hp.fit(steady()[0], earlier, method="mle")
    assert fit.log_likelihood() == pytest.approx(complete.log_likelihood())


@any_warning
def test_a_backtest_scores_no_count_that_is_incomplete():
    model, events = steady(reporting_delay=DELAY)
    scores = hp.backtest(model, events, horizon=4, origins=2, method="mle", num_paths=50).scores
    assert (scores["origin"] + scores["horizon"]).max() == 118


@any_warning
def test_the_intensity_after_late_reports_is_the_forecasts_mean():
    model, events = steady(reporting_delay=DELAY)
    fit = hp.fit(model, events, method="mle")
    (rate,) = hp.intensity(fit.model, fit.params, events, [120.5]).ravel()
    assert rate == pytest.approx(fit.forecast(1, num_samples=4000).binned.mean(), rel=0.01)


@any_warning
def test_the_criteria_count_every_parameter_and_each_bin_once():
    counts = steady()[1]._counts()[:, 0]
    earlier, later = as_events(counts).split(at=96)
    fit = hp.fit(hp.DiscreteHawkes([0.5, 0.5], modulation=None), earlier, method="mle")
    row = hp.compare({"fit": fit}, later).loc["fit"]
    size = 5 + 6  # the latter for the weekdays
    assert row["aic"] == pytest.approx(2 * size - 2 * fit.log_likelihood())
    assert row["bic"] == pytest.approx(np.log(96) * size - 2 * fit.log_likelihood())


@any_warning
def test_a_zero_is_set_aside_in_its_own_sequence_alone():
    large = steady()[1]._counts()[:60, 0]
    large[30] = 0
    small = np.arange(60) % 4 == 0
    tables = [as_events(large), as_events(small.astype(int))]
    fit = hp.fit(hp.DiscreteHawkes([0.5, 0.5], **CONSTANT), tables, method="mle")
    assert fit._capabilities.counts.num_scored() == 119
