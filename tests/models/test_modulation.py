"""A modulation of `Hawkes` at given parameters, and its fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.inference.hyperpriors import evidence
from tests.zoo import fit_at

STEP = hp.Hawkes(modulation=hp.Piecewise([1000]))
PARAMS = {"baseline": 1.0, "branching": 0.8, "modulation": np.log(0.25), "decay": 2.0}
WAVE = 0.5 + 0.3 * np.sin(2 * np.pi * (np.arange(40) + 0.5) / 20)

any_warning = pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")


def test_each_piece_has_the_stationary_rate_of_its_own_ratio():
    events = hp.simulate(hp.Hawkes(modulation=hp.Piecewise([20_000])), PARAMS, end=40_000)
    rates = np.histogram(events.times, [0, 20_000, 40_000])[0] / 20_000
    assert_allclose(rates, [1 / (1 - 0.8), 1 / (1 - 0.2)], rtol=0.06)


def test_the_stability_is_that_of_the_windows_end():
    explosive_at_first = PARAMS | {"branching": 1.2}
    fit = fit_at(STEP, [explosive_at_first] * 4, hp.simulate(STEP, PARAMS, end=1100))
    assert fit.spectral_radius == pytest.approx(0.3)
    assert fit.probability_stationary == 1
    assert_allclose(fit.total_effects()["median"], 1 / 0.7)
    assert_allclose(fit.reproduction_number([0, 1050])["mean"], [1.2, 0.3])


def test_what_a_modulation_leaves_undefined_is_refused():
    with pytest.raises(ValueError, match="as much as the penalty"):
        hp.fit(STEP, hp.simulate(STEP, PARAMS, end=1100), method="mle", penalty=1.0)
    cascade = hp.Hawkes(modulation=hp.Piecewise([1]), fixed={"baseline": 0})
    fit = fit_at(cascade, PARAMS | {"baseline": 0}, hp.Events([0, 0.5, 1.5], end=2))
    with pytest.raises(ValueError, match="all time to come"):
        fit.final_size()


def test_the_evidence_for_a_priors_size_is_that_of_a_normal_model():
    rng = np.random.default_rng(0)
    noise = stats.wishart(6, np.eye(4)).rvs(random_state=rng)
    estimate = rng.normal(size=4)
    stds = rng.uniform(0.5, 2, 4)
    factors = np.array([0.1, 1.0, 5.0])
    information = np.linalg.inv(noise)
    found = evidence(information, information @ estimate, stds, factors, 0.7)
    covariances = [noise + np.diag((factor * stds) ** 2) + 0.7**2 for factor in factors]
    marginal = [stats.multivariate_normal(cov=x).logpdf(estimate) for x in covariances]
    at_zero = stats.multivariate_normal(cov=noise).logpdf(estimate)
    assert_allclose(found.log_evidence, np.subtract(marginal, at_zero))
    assert_allclose(
        found.shift_mean, [0.7**2 * np.linalg.solve(x, estimate).sum() for x in covariances]
    )


@pytest.mark.slow
@any_warning
def test_a_smooth_baselines_forecast_wanders():
    model = hp.Hawkes(baseline=hp.Smooth(), fixed={"branching": 0, "decay": 1})
    rates = 40 * WAVE[None]
    truth = {"baseline": rates, "branching": 0, "decay": 1}
    events = hp.simulate(hp.Hawkes(baseline=hp.Piecewise(5 * np.arange(1, 40))), truth, end=200)
    counts = hp.fit(model, events).forecast(100, bins=10).binned[..., 0]
    spreads = np.log(counts + 1).std(axis=0)
    assert spreads[-1] > 1.5 * spreads[0]


@pytest.mark.slow
@any_warning
def test_a_smooth_modulation_covers_a_wave_in_the_branching_ratio():
    model = hp.Hawkes(modulation=hp.Piecewise(30 * np.arange(1, 40)))
    truth = PARAMS | {"branching": WAVE[0], "modulation": np.log(WAVE[1:] / WAVE[0])}
    covered = []
    for seed in range(4):
        fit = hp.fit(
            hp.Hawkes(modulation=hp.Smooth()), hp.simulate(model, truth, end=1200, seed=seed)
        )
        band = fit.reproduction_number(30 * np.arange(40) + 15)
        assert np.corrcoef(band["mean"], WAVE)[0, 1] > 0.7
        assert not any("hardly tell the baseline" in text for text in fit.warnings)
        covered.append((band["lower"] < WAVE) & (band["upper"] > WAVE))
    assert np.mean(covered) >= 0.88


@pytest.mark.slow
@any_warning
def test_a_fit_says_so_if_dense_events_leave_the_level_to_the_prior():
    model = hp.Hawkes(modulation=hp.Piecewise([90]))
    truth = {"baseline": 25, "branching": 0.8, "modulation": np.log(0.5), "decay": 1}
    fit = hp.fit(hp.Hawkes(modulation=hp.Smooth()), hp.simulate(model, truth, end=200))
    assert any("hardly tell the baseline" in finding.message for finding in fit.diagnose())


@pytest.mark.long
@any_warning
@pytest.mark.parametrize(
    ("baseline", "resolution", "method"),
    [
        (1, 0, "mle"),
        (1, 0, "imh"),
        (1, 1, "augmented"),
        (1, 1, "mcem"),
        (100, 1, "binned"),
    ],
)
def test_each_method_finds_a_step_from_exact_times_and_from_counts(baseline, resolution, method):
    times = hp.simulate(STEP, PARAMS | {"baseline": baseline, "decay": 1}, end=2000).times
    times = np.floor(times) if resolution else times
    fit = hp.fit(STEP, hp.Events(times, start=0, end=2000, resolution=resolution), method=method)
    assert_allclose(fit.reproduction_number([500, 1500])["mean"], [0.8, 0.2], atol=0.1)
