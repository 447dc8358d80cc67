"""Large counts are forecast as counts, and a forecast beyond the limits is refused at once."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hawkes_ppl as hp
from tests.oracles.etas import TIME
from tests.zoo import LINEAR, fit_at, true_fit


def daily(counts):
    table = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=len(counts)), "n": counts})
    return hp.read_events(table, time="day", count="n")


@pytest.mark.parametrize(("branching", "decay"), [(0.5, 0.3), (0.8, 2.0), (0.6, 200.0)])
def test_counts_have_the_mean_and_the_variance_of_the_stationary_process(branching, decay):
    """Over a time T the variance is Λ·(T·κ² + (1 − κ²)·(1 − exp(−γT))/γ) (Hawkes, 1971)."""
    rate = 200
    paths = 1000
    params = {"baseline": rate * (1 - branching), "branching": branching, "decay": decay}
    binned = fit_at(hp.Hawkes(), params, daily([rate] * 60)).forecast(64).binned[:, :, 0]
    last_week = binned[:, -7:].sum(axis=1)
    cluster = 1 / (1 - branching)
    relaxation = decay * (1 - branching)
    memory = (1 - np.exp(-7 * relaxation)) / relaxation
    variance = rate * (7 * cluster**2 + (1 - cluster**2) * memory)
    for total, days in ((last_week, 7), (binned[:, 0], 1)):
        assert total.mean() == pytest.approx(rate * days, abs=4 * total.std() / np.sqrt(paths))
    assert last_week.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / paths))


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (hp.Hawkes(), LINEAR),
        (hp.Hawkes("gamma", latency=0.2), {"shape": 3.0, "scale": 0.5}),
        (hp.Hawkes("power-law"), {"scale": 0.5, "exponent": 1.6}),
    ],
)
def test_counts_after_a_burst_are_those_of_simulated_events(model, params):
    params = params | {"baseline": [40, 20], "branching": LINEAR["branching"]}
    rng = np.random.default_rng(0)
    days = np.repeat(np.arange(40), [150] * 39 + [900])
    types = rng.integers(2, size=len(days))
    counted = hp.Events(days, types, start=0, end=40, resolution=1)
    forecast = fit_at(model, params, counted).forecast(3, num_samples=2000)
    simulated = []
    for seed in range(200):
        past = hp.Events(days + rng.random(len(days)), types, start=0, end=40)
        later = hp.simulate(model, params, history=past, end=43, seed=seed)
        simulated.append(np.histogram2d(later.times, later.types, [range(40, 44), range(3)])[0])
    p_values = stats.ttest_ind(forecast.binned, simulated, equal_var=False).pvalue
    assert p_values.min() > 0.001 / p_values.size


def test_a_forecast_of_large_counts_draws_no_event(monkeypatch):
    params = {"baseline": 500, "branching": 0.5, "decay": 0.3}
    fit = fit_at(hp.Hawkes(), params, daily([1000] * 100))
    monkeypatch.setattr(hp.Hawkes, "_simulate_paths", None)
    assert fit.forecast("7D").counts.mean() == pytest.approx(7000, rel=0.01)


def quakes():
    return fit_at(hp.ETAS(3.0), TIME, hp.simulate(hp.ETAS(3.0), TIME, end=200))


def counts():
    return fit_at(hp.Hawkes(), {"baseline": 100, "branching": 0.5, "decay": 1}, daily([200] * 60))


def plain():
    return true_fit("exponential")


@pytest.mark.parametrize(
    ("fit", "arguments", "message"),
    [
        (plain, {"horizon": 1e9}, r"about 1,\d{3},\d{3},\d{3} events"),
        (plain, {"horizon": 1e6}, r"num_samples=\d+ or fewer"),
        (plain, {"horizon": 10, "bins": 10**8}, "100,000,000 bins"),
        (quakes, {"horizon": 1e6}, r"num_samples=\d+ or fewer"),
        (counts, {"horizon": 1e9}, "about 200,000,000,000 events"),
        (counts, {"horizon": 1e9, "bins": 10}, "about 200,000,000,000 events"),
    ],
)
def test_a_forecast_beyond_the_limits_is_refused_before_it_takes_memory(fit, arguments, message):
    fitted = fit()
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            fitted.forecast(**arguments)
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()
