"""Windows that are cut from a running process."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import hawkes_ppl as hp
from tests import traps
from tests.zoo import LINEAR, fit_at

MODEL = hp.Hawkes(equilibrium=True)
TIMES = np.array([0.2, 0.5, 0.6, 2.0, 4.5])


def by_integration(times, end, baseline, branching, decay):
    """Integrate the likelihood over the gamma distribution of the initial excitation."""
    mean = branching * baseline / (1 - branching)
    shape = 2 * baseline / decay
    lags = times[:, None] - times
    own = baseline + np.sum((lags > 0) * branching * decay * np.exp(-decay * abs(lags)), axis=1)
    spent = baseline * end + branching * np.sum(1 - np.exp(-decay * (end - times)))

    def given(x):
        rates = own + x * np.exp(-decay * times)
        more = x * (1 - np.exp(-decay * end)) / decay
        return rates.prod() * np.exp(-spent - more) * stats.gamma.pdf(x, shape, scale=mean / shape)

    return np.log(integrate.quad(given, 0, np.inf, epsabs=0)[0])


def test_the_likelihood_integrates_the_initial_excitation_out():
    events = [hp.Events(TIMES, start=0, end=6), hp.Events([], start=5, end=8)]
    expected = by_integration(TIMES, 6, **traps.RUNNING) + by_integration(
        TIMES[:0], 3, **traps.RUNNING
    )
    assert hp.log_likelihood(MODEL, traps.RUNNING, events) == pytest.approx(expected, rel=1e-6)
    assert hp.log_likelihood(MODEL, traps.RUNNING | {"branching": 1.2}, events) == -np.inf


def test_the_intensity_and_the_compensator_give_that_likelihood():
    events = hp.Events(TIMES, start=0, end=TIMES[-1])
    rates = hp.intensity(MODEL, traps.RUNNING, events, TIMES)
    found = np.log(rates).sum() - fit_at(MODEL, traps.RUNNING, events).residuals().rescaled.sum()
    assert found == pytest.approx(by_integration(TIMES, TIMES[-1], **traps.RUNNING), abs=1e-4)


def test_windows_start_at_the_stationary_rate():
    rates = hp.stationary_rate(hp.Hawkes(), LINEAR)
    events = hp.Events([], start=0, end=0.5, labels=[0, 1])
    assert_allclose(hp.intensity(MODEL, LINEAR, events, 0)[0], rates)
    counts = fit_at(MODEL, LINEAR, events).predictive_check(num_samples=2000).replicated["count"]
    assert np.all(abs(counts.mean(axis=0) - rates / 2) < 4 * stats.sem(counts))
    sizes = [len(hp.simulate(MODEL, LINEAR, end=0.5, seed=k)) for k in range(300)]
    assert abs(np.mean(sizes) - rates.sum() / 2) < 4 * stats.sem(sizes)


@pytest.mark.parametrize(
    "method",
    [pytest.param("mle", marks=pytest.mark.slow), pytest.param(None, marks=pytest.mark.long)],
)
def test_the_baseline_of_a_running_process_is_recovered(method):
    table = hp.fit(MODEL, traps.cut_from_a_run(), method=method).summary()
    assert np.all(abs(table.iloc[:, 0] - list(traps.RUNNING.values())) < 2.5 * table.iloc[:, 1])
    assert table.iloc[0, 1] < 0.025


STEPS = {"baseline": [[0.4, 1.5]], "branching": 0.6, "decay": 0.9}
IN_STEPS = hp.Hawkes(equilibrium=True, baseline=hp.Piecewise([10.0]))


def in_piece(piece):
    return STEPS | {"baseline": STEPS["baseline"][0][piece]}


def test_each_window_has_the_past_of_the_baseline_at_its_start():
    events = [hp.Events(TIMES + start, start=start, end=start + 6) for start in (0, 20)]
    expected = sum(by_integration(TIMES, 6, **in_piece(piece)) for piece in (0, 1))
    assert hp.log_likelihood(IN_STEPS, STEPS, events) == pytest.approx(expected, rel=1e-6)
    rescaled = fit_at(IN_STEPS, STEPS, events).residuals().rescaled
    alone = [fit_at(MODEL, in_piece(k), events[k]).residuals().rescaled for k in (0, 1)]
    assert_allclose(rescaled, np.concatenate(alone))


def test_a_step_within_the_window_leaves_the_past_as_it_was():
    """After the last event, a higher baseline adds only its integral."""
    events = hp.Events(TIMES, start=0, end=12)
    expected = by_integration(TIMES, 12, **in_piece(0)) - 2 * (1.5 - 0.4)
    assert hp.log_likelihood(IN_STEPS, STEPS, events) == pytest.approx(expected, rel=1e-6)


def test_a_simulation_holds_the_baseline_before_the_window():
    """The covariate has no earlier rows, and the rate starts at baseline/(1 − branching)."""
    rain = pd.DataFrame({"rain": [1.0, 0.0, 0.0]}, [0.0, 0.5, 1.0])
    model = hp.Hawkes(equilibrium=True, baseline=hp.LogLinear(rain, centre=0))
    params = {"baseline": 2.0, "coefficients": 0.7, "branching": 0.6, "decay": 0.9}
    rate = 2 * np.exp(0.7) / (1 - 0.6)
    window = hp.Events([], start=0, end=0.5, labels=[0])
    assert_allclose(hp.intensity(model, params, window, 0), rate)
    counts = fit_at(model, params, window).predictive_check(num_samples=2000).replicated["count"]
    assert abs(counts.mean() - rate / 2) < 4 * stats.sem(counts.ravel())
    sizes = [len(hp.simulate(model, params, end=0.5, seed=k)) for k in range(300)]
    assert abs(np.mean(sizes) - rate / 2) < 4 * stats.sem(sizes)


@pytest.mark.long
def test_the_default_fit_recovers_a_running_process_whose_baseline_varies():
    starts = np.tile([0.0, 20.0], 150)
    events = [
        hp.simulate(IN_STEPS, STEPS, start=x, end=x + 8, seed=k) for k, x in enumerate(starts)
    ]
    fit = hp.fit(IN_STEPS, events)
    table = fit.summary()
    assert fit.converged
    assert np.all(abs(table["mean"] - [0.4, 1.5, 0.6, 0.9]) < 3 * table["sd"])


@pytest.mark.parametrize("part", [{"kernel": "power-law"}, {"latency": 1.0}, {"hidden": 1}])
def test_other_parts_are_refused(part):
    with pytest.raises(ValueError, match="With equilibrium=True you can use: piecewise"):
        hp.fit(hp.Hawkes(equilibrium=True, **part), hp.Events(TIMES))
