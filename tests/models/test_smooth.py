"""A smooth trend in the baseline."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from tests import traps
from tests.traps import quietly, warned

GIVEN = hp.Smooth(30, amplitude=0.5, terms=2, span=(0, 128))


def test_the_rate_is_the_exponential_of_the_cosines_and_stays_beyond_the_span():
    model = hp.Hawkes(baseline=GIVEN + hp.Periodic(10, 2))
    params = {"baseline": 2.0, "coefficients": [[0.3, -0.2, 0.5]], "branching": 0, "decay": 1}
    at = np.array([1.0, 37.0, 63.0, 506.0])
    middles = np.array([1, 37, 63, 127]) / 128
    trend = np.sqrt(2) * (0.3 * np.cos(np.pi * middles) - 0.2 * np.cos(2 * np.pi * middles))
    found = hp.intensity(model, params, hp.Events([], start=0, end=1, labels=[0]), at)
    assert_allclose(found[:, 0], 2 * np.exp(trend + 0.5 * np.where(at % 10 < 5, 1, -1)))


def test_a_season_adds_from_either_side_and_nothing_else_does():
    assert repr(hp.Periodic("day") + hp.Smooth()) == repr(hp.Smooth() + hp.Periodic("day"))
    with pytest.raises(TypeError, match=r"Only an hp\.Periodic"):
        hp.Smooth() + hp.Piecewise(3)
    with pytest.raises(ValueError, match=r"Use fit\.model"):
        hp.simulate(hp.Hawkes(baseline=hp.Smooth()), {"baseline": 1}, end=1)


def learned(events):
    return hp.Hawkes(baseline=hp.Smooth())._bind(hp.models.Sequences(events)).baseline


def test_the_smoothness_follows_the_data_and_not_the_unit():
    steady = learned(
        hp.simulate(hp.Hawkes(), {"baseline": 1, "branching": 0.5, "decay": 2}, end=1825)
    )
    days = learned(events := traps.year())
    assert steady.amplitude < 0.15
    assert steady.terms < 10
    assert days.amplitude > 0.4
    assert days.terms > 10
    hours = learned(hp.Events(24 * events.times + 7, start=7, end=24 * 1825 + 7))
    assert_allclose([hours.length / 24, hours.amplitude], [days.length, days.amplitude], rtol=1e-4)


def test_a_fit_of_dates_shows_its_trend_and_is_saved_whole(tmp_path):
    first = pd.Timestamp("2020-01-01", tz="Europe/Berlin")
    events = hp.Events(first + pd.to_timedelta(traps.on_a_trend().times, "D"), start=first)
    fit = quietly(hp.Hawkes(baseline=hp.Smooth() + hp.Periodic("week", 2)), events, method="mle")
    found = fit.baseline(days := np.arange(20.0, 990, 20))["estimate"]
    assert np.abs(found - 1 - 0.7 * np.sin(days / 80)).mean() < 0.2
    assert not fit.warnings
    fit.save(tmp_path / "fit.nc")
    assert hp.load(tmp_path / "fit.nc").log_likelihood() == fit.log_likelihood()
    assert_allclose(hp.plot.baseline(fit).lines[0].get_ydata()[0], fit.baseline().iloc[0, 0])


@pytest.mark.parametrize(
    ("case", "truth"),
    [
        pytest.param(traps.step, 0.0, marks=pytest.mark.slow),
        pytest.param(traps.year, 0.0, marks=pytest.mark.long),
        pytest.param(traps.on_a_trend, 0.5, marks=pytest.mark.long),
    ],
)
def test_the_default_fit_converges_and_tells_a_trend_from_excitation(case, truth):
    fit = quietly(hp.Hawkes(baseline=hp.Smooth()), case())
    low, high = fit.summary().loc["branching", ["2.5%", "97.5%"]]
    assert fit.converged
    assert not warned(fit, "baseline")
    assert low < truth < high if truth else low < 0.1
