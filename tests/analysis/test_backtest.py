"""Backtests: their scores against a library's, their coverage, and that no future leaks in."""

import numpy as np
import pandas as pd
import pytest
import scoringrules
from numpy.testing import assert_allclose
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.analysis.count_scores import crps, log_score
from hawkes_ppl.fitting import origins as rolling
from hawkes_ppl.results.backtest import _standard_error
from tests import zoo

ONE = {"baseline": 1.0, "branching": 0.5, "decay": 2.0}
POISSON = hp.Hawkes(fixed={"branching": 0, "decay": 1})
FORECAST = ["mean", "median", "lower", "upper"]
quietly = pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")


@pytest.fixture(scope="module")
def events():
    return hp.simulate(hp.Hawkes(), ONE, end=600)


@pytest.fixture(scope="module")
def result(events):
    models = {"Hawkes": hp.Hawkes(), "Poisson": POISSON}
    return hp.backtest(models, events, horizon=10, origins=12, bins=2, method="mle")


def test_the_crps_is_that_of_scoringrules():
    rng = np.random.default_rng(0)
    paths = rng.poisson([0.2, 3, 500], (400, 3))
    observed = np.array([1.0, 0.0, 530.0])
    assert_allclose(
        crps(paths, observed), scoringrules.crps_ensemble(observed, paths.T, estimator="fair")
    )


@pytest.mark.parametrize("mean", [0.05, 2.0, 40.0, 20_000.0])
def test_the_mean_log_score_of_simulated_counts_is_that_of_their_distribution(mean):
    rng = np.random.default_rng(0)
    law = stats.nbinom(5, 5 / (5 + mean))
    observed = law.rvs(1500, random_state=rng).astype(float)
    scores = log_score(law.rvs((1000, 1500), random_state=rng), observed)
    exact = scoringrules.logs_negbinom(observed, 5, 5 / (5 + mean))
    assert abs(np.mean(scores - exact)) < 0.015


def test_the_log_score_is_of_a_distribution_with_no_impossible_count():
    counts = np.arange(20_000.0)
    paths = np.random.default_rng(0).poisson(6, (50, 1))
    scores = log_score(np.tile(paths, len(counts)), counts)
    assert np.isfinite(scores).all()
    assert np.exp(-scores).sum() == pytest.approx(1, abs=1e-6)


def test_the_standard_error_allows_for_horizons_that_overlap():
    noise = np.random.default_rng(0).standard_normal((2000, 203))
    sums = sum(noise[:, lag : 200 + lag] for lag in range(4))
    errors = [_standard_error(series, 3) for series in sums]
    assert np.mean(errors) == pytest.approx(sums.mean(axis=1).std(), rel=0.08)


def test_the_summary_has_the_means_of_the_scores(result, events):
    summary = result.summary()
    assert summary.index.tolist() == ["Hawkes", "Poisson", "naive"]
    cells = result.scores[result.scores["model"] == "Hawkes"]
    ends = cells["origin"] + cells["horizon"]
    counts = events.times.searchsorted(ends, "right") - events.times.searchsorted(ends - 5, "right")
    assert cells["observed"].tolist() == counts.tolist()
    assert summary.loc["Hawkes", "mae"] == pytest.approx(np.abs(cells["median"] - counts).mean())
    assert_allclose(
        summary["crps_difference"], summary["crps"] - summary.loc["naive", "crps"], atol=1e-12
    )
    assert summary.loc["Hawkes", "coverage"] > summary.loc["Poisson", "coverage"]
    assert result.summary(["horizon", "type"]).index[:2].tolist() == [
        ("Hawkes", 5, 0),
        ("Hawkes", 10, 0),
    ]
    assert len(result.summary("origin")) == 36
    assert "12 origins" in repr(result)


def test_the_naive_forecast_repeats_the_last_horizon(result, events):
    cells = result.scores[result.scores["model"] == "naive"]
    ends = cells["origin"] + cells["horizon"] - 10
    counts = events.times.searchsorted(ends, "right") - events.times.searchsorted(ends - 5, "right")
    assert cells["median"].tolist() == counts.tolist()


@quietly
def test_on_italy_the_naive_forecast_has_the_known_error(data_folder):
    from hawkes_ppl.analysis.naive_forecast import counts_between, naive_paths

    table = pd.read_csv(data_folder / "italy-covid.csv")
    cases = hp.read_events(table, time=table.columns[0], count=table.columns[1])
    errors = []
    for origin in range(39, 117, 7):
        edges = origin + np.arange(15.0)
        paths = naive_paths(cases.split(at=origin)[0], edges, 1001)
        errors.append(np.abs(np.median(paths, axis=0) - counts_between(cases, edges)))
    assert np.mean(errors) == pytest.approx(634, abs=0.5)


def test_the_plots_and_the_page_show_each_model(result, tmp_path):
    from matplotlib.figure import Figure

    ax = hp.plot.backtest(result, model="Poisson", ax=Figure().subplots())
    assert ax.lines[-1].get_ydata().tolist() == result.scores["observed"][:24].tolist()
    ax = hp.plot.calibration(result, ax=Figure().subplots())
    assert [line.get_label() for line in ax.lines[1:]] == ["Hawkes", "Poisson", "naive"]
    assert all(line.get_ydata()[[0, -1]] == pytest.approx([0, 1], abs=1e-3) for line in ax.lines)
    result.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert page.count("<img") == 3
    assert "&#x27;Poisson&#x27;" in page


def differs_with_the_future(events, **options):
    """Whether forecasts from two origins change with what happens after the later one."""
    past, _ = events.split(at=320)
    burst = hp.Events(np.append(past.times, np.linspace(321, 600, 4000)), start=0, end=600)
    first, second = (
        hp.backtest(hp.Hawkes(), x, horizon=10, origins=[300, 320], **options).scores[FORECAST]
        for x in (events, burst)
    )
    return not first.equals(second)


@pytest.mark.slow
@quietly
def test_no_forecast_depends_on_the_future_unless_the_priors_are_made_to(events, monkeypatch):
    assert not differs_with_the_future(events)
    origins_of = rolling.origins_of
    default_priors = hp.Hawkes.default_priors

    def with_priors_from_all_events(origins, items, horizon):
        leaked = default_priors(hp.Hawkes(), hp.models.Sequences(items))
        monkeypatch.setattr(hp.Hawkes, "default_priors", lambda self, sequences: leaked)
        return origins_of(origins, items, horizon)

    monkeypatch.setattr(rolling, "origins_of", with_priors_from_all_events)
    assert differs_with_the_future(events)


def test_the_guard_catches_a_planted_leak_of_events(events, monkeypatch):
    known_at = rolling.known_at
    monkeypatch.setattr(rolling, "known_at", lambda items, origin: known_at(items, origin + 1))
    with pytest.raises(ValueError, match=r"from 300\.0 would know the events until 301\.0"):
        hp.backtest(hp.Hawkes(), events, horizon=10, origins=[300], method="mle")


def test_a_fit_serves_only_after_its_own_window(events):
    fit = hp.fit(hp.Hawkes(), events.split(at=400)[0], method="mle")
    assert len(hp.backtest(fit, events, horizon=10, origins=[400, 450]).scores) == 4
    with pytest.raises(ValueError, match="would know the events until 400"):
        hp.backtest(fit, events, horizon=10, origins=[390, 450])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": [1.0, 300]}, "too little before it"),
        ({"origins": [-5]}, "too little before it"),
        ({"origins": [300, 595]}, "past the data's end at 600.*origins up to 590"),
        ({"horizon": 600}, "shorter horizon"),
        ({"horizon": -1}, "positive length"),
        ({"origins": 300.5}, r"pass \[300.5\]"),
        ({"origins": []}, "no origin"),
        ({"origins": 0}, "at least 1"),
        ({"level": 90}, "between 0 and 1"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(events, options, message):
    with pytest.raises(ValueError, match=message):
        hp.backtest(hp.Hawkes(), events, **{"horizon": 10} | options)


@quietly
def test_sequences_are_scored_where_their_windows_hold_the_horizon():
    windows = {"long": (0, 300), "ended": (0, 205), "late": (220, 300)}
    sequences = [
        hp.simulate(hp.Hawkes(), ONE, start=start, end=end, seed=start + end)._replace(name=name)
        for name, (start, end) in windows.items()
    ]
    result = hp.backtest(hp.Hawkes(), sequences, horizon=10, origins=[150, 200, 250], method="mle")
    cells = result.scores[result.scores["model"] == "model"]
    scored = list(zip(cells["origin"], cells["sequence"], strict=True))
    assert scored == [(150, "long"), (150, "ended"), (200, "long"), (250, "long"), (250, "late")]
    fit = hp.fit(hp.Hawkes(), sequences, method="mle")
    starts = {name: x.bin_edges[0] for name, x in fit.forecasts(5, num_samples=20).items()}
    assert starts == {"long": 300, "ended": 205, "late": 300}


@pytest.mark.slow
@quietly
def test_daily_counts_are_scored_day_by_day_but_not_in_a_gap():
    days = pd.date_range("2024-02-01", periods=90, tz="Europe/Berlin")
    table = pd.DataFrame({"day": days, "n": np.random.default_rng(0).poisson(6, 90)})
    counts = hp.read_events(table, time="day", count="n").hide([(days[72], days[73])])
    options = {"num_samples": 50, "num_paths": 100}
    scores = hp.backtest(
        hp.Hawkes(), counts, horizon="3D", origins=days[[60, 70]], **options
    ).scores
    naive = scores[scores["model"] == "naive"]
    scored = np.array([60, 61, 62, 70, 71])
    assert naive["observed"].tolist() == table["n"][scored].tolist()
    assert naive["median"].tolist() == table["n"][scored - 7].tolist()


@pytest.mark.slow
@quietly
def test_earthquakes_below_the_threshold_are_not_counted():
    quakes = {"mu": 2.0, "K": 0.02, "alpha": 1.0, "c": 0.02, "p": 1.2, "b": 1.0}
    events = hp.simulate(hp.ETAS(3.0), quakes, end=300)
    options = {"horizon": 50, "origins": [250], "method": "mle"}
    scores = hp.backtest(hp.ETAS(3.4), events, **options).scores
    assert scores["observed"][0] == np.sum((events.times > 250) & (events.magnitudes >= 3.4))
    with pytest.raises(ValueError, match="leave out different events"):
        hp.backtest({"low": hp.ETAS(3.0), "high": hp.ETAS(3.4)}, events, **options)


@pytest.mark.slow
def test_on_the_true_model_the_intervals_cover_at_their_rate():
    events = zoo.events_of("exponential", 12_000.0)
    origins = np.arange(2000, 12_000, 25)
    result = hp.backtest(hp.Hawkes(), events, horizon=25, origins=origins, num_paths=400)
    row = result.summary().loc["model"]
    assert 0.9 <= row["expected_coverage"] < 0.925
    # The two types of one origin are correlated, so they count as one.
    assert abs(row["coverage"] - row["expected_coverage"]) < 3 * np.sqrt(0.09 / len(origins))
    assert row["crps_difference"] < -3 * row["crps_difference_se"]


@pytest.mark.long
@quietly
@pytest.mark.parametrize("name", zoo.MODELS)
def test_every_model_can_be_backtested(name):
    short = {"num_chains": 2, "num_warmup": 40, "num_samples": 40, "num_paths": 50}
    result = hp.backtest(zoo.MODELS[name], zoo.data_of(name), horizon=8, origins=2, **short)
    assert np.isfinite(result.summary()).all(axis=None)
    assert result.summary().loc["model", "coverage"] >= 0.5


@quietly
def test_origins_among_dates_are_whole_dates_and_months_lose_none():
    events = hp.simulate(hp.Hawkes(), ONE, start="2023-01-01", end="2024-02-10")
    with pytest.raises(ValueError, match="'2023' is not a whole one"):
        hp.backtest(POISSON, events, horizon="1D", origins=["2023"])
    scores = hp.backtest(POISSON, events, horizon="1 month", origins=3, method="mle").scores
    assert scores["origin"].nunique() == 3


def test_the_guard_compares_dates_whatever_the_clocks():
    def year(number):
        window = {"start": f"{number}-01-01", "end": f"{number}-04-01"}
        return hp.simulate(hp.Hawkes(), ONE, **window)._replace(name=number)

    options = {"horizon": "5D", "origins": ["2024-03-01"]}
    with pytest.raises(ValueError, match="would know the events until 2025-04-01"):
        hp.backtest(hp.fit(hp.Hawkes(), year(2025), method="mle"), year(2024), **options)
    result = hp.backtest(hp.fit(hp.Hawkes(), year(2023), method="mle"), year(2024), **options)
    assert result.scores["origin"][0] == pd.Timestamp("2024-03-01")


@quietly
def test_a_fit_with_another_order_of_labels_keeps_the_types_apart():
    events = hp.Events(np.arange(200.0), np.where(np.arange(200) % 10, "buy", "sell"))
    earlier = hp.Events(events.times[:100], events.to_frame()["type"][:100], labels=["sell", "buy"])
    scores = hp.backtest(
        hp.fit(POISSON, earlier, method="mle"), events, horizon=50, origins=[120]
    ).scores
    assert dict(zip(scores["type"], scores["observed"], strict=True)) == {"buy": 45, "sell": 5}


@pytest.mark.parametrize(
    ("resolution", "bins", "message"), [(1, 2, "cut through"), (None, "2D", "no whole number")]
)
def test_bins_that_cannot_be_scored_are_refused_before_any_fit(resolution, bins, message):
    events = hp.Events(np.arange(60.0), resolution=resolution, unit="day")
    with pytest.raises(ValueError, match=message):
        hp.backtest(hp.Hawkes(), events, horizon=3, bins=bins, method="no such method")


@pytest.mark.slow
def test_after_a_large_shock_the_forecast_is_of_the_recorded_earthquakes():
    quakes = {"mu": 1.0, "K": 0.02, "alpha": 1.6, "c": 0.01, "p": 1.2, "b": 1.0}
    model = hp.ETAS(3.0, magnitude_step=0, max_magnitude=7.5, completeness=(3.5, 0.75))
    past = hp.Events(np.arange(30.0), magnitudes=[3.5] * 29 + [7.4])
    fit = zoo.fit_at(model, quakes, past)
    events = hp.Events(past.times, magnitudes=past.magnitudes, end=30)
    scores = hp.backtest(fit, events, horizon=0.5, origins=[29]).scores
    assert scores["median"][0] < 0.2 * np.median(fit.forecast(0.5).counts)
