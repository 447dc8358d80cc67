"""Every model answers the questions that a fit is asked, at the parameters that made its data."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import hawkes_ppl as hp
from tests.zoo import CASES, CLOSED, LATENT, events_of, fit_at, slow_but, true_fit


@pytest.mark.parametrize("name", CASES)
def test_the_true_model_passes_the_predictive_check(name):
    assert true_fit(name).predictive_check(num_samples=100).summary()["p_value"].min() > 2 / 101


@pytest.mark.parametrize("name", CLOSED)
def test_compare_gives_the_held_out_likelihood_of_a_point_estimate(name):
    train, test = events_of(name, 60.0).split(0.6)
    fit = fit_at(*CASES[name], train)
    table = hp.compare({"truth": fit}, test)
    assert_allclose(table.loc["truth", "log_likelihood"], fit.log_likelihood(test), rtol=1e-7)
    both = hp.compare({"truth": fit}, [test] * 2).loc["truth", "log_likelihood"]
    assert_allclose(both, 2 * fit.log_likelihood(test), rtol=1e-7)


@pytest.mark.parametrize("name", LATENT)
def test_compare_filters_what_is_unobserved(name):
    train, test = events_of(name, 60.0).split(0.6)
    fit = fit_at(*CASES[name], train)
    expected = fit.log_likelihood(test)
    found = hp.compare({"truth": fit}, test).loc["truth", "log_likelihood"]
    assert abs(found - expected) < 5 * expected.standard_error


@pytest.mark.parametrize("name", CLOSED)
def test_paths_have_the_law_of_the_simulator_and_of_the_intensity(name):
    fit = true_fit(name)
    events = fit.events.split(at=fit.events.times[-1])[0]
    found = fit.forecast(3.0, history=events, num_samples=600)
    alone = [
        hp.simulate(*CASES[name], history=events, end=events.end + 3, seed=k) for k in range(200)
    ]
    counts = np.array([np.bincount(own.types, minlength=len(own.labels)) for own in alone])
    used = counts.any(axis=0) | found.counts.any(axis=0)
    assert (
        stats.ttest_ind(found.counts[:, used], counts[:, used], equal_var=False).pvalue.min()
        > 0.001
    )
    grid = np.linspace(1e-9, 0.5, 2001)
    silence = np.exp(
        -np.trapezoid(hp.intensity(*CASES[name], events, events.end + grid).sum(axis=1), grid)
    )
    assert stats.binomtest(int(np.sum(found.waits.min(axis=1) > 0.5)), 600, silence).pvalue > 0.001


@pytest.mark.parametrize("name", slow_but(["self-correcting"], CLOSED))
def test_the_plots_draw_the_model(name):
    fit = true_fit(name, 60.0)
    subjects = {"intensity": fit, "residuals": fit, "forecast": fit.forecast(5.0, num_samples=20)}
    for plot, subject in subjects.items():
        ax = getattr(hp.plot, plot)(subject, ax=Figure().subplots())
        ax.figure.savefig(io.BytesIO(), format="png", dpi=20)
        assert np.ptp(ax.lines[0].get_ydata()) > 0
