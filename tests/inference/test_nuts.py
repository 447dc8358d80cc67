import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.inference.mcmc import driver
from tests.oracles import linear as oracles

pytestmark = pytest.mark.slow

SHORT = {"method": "nuts", "num_chains": 2, "num_warmup": 30, "num_samples": 40}
few_draws = pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")


@pytest.mark.parametrize("method", ["nuts", "collapsed"])
def test_the_posterior_matches_quadrature_under_bounded_priors(method):
    events = hp.simulate(hp.Hawkes(), {"baseline": 0.5, "branching": 0.5, "decay": 2}, end=30)
    priors = {"branching": dist.Uniform(0.1, 0.7), "decay": dist.Gamma(3.0, 1.0)}
    fit = hp.fit(
        hp.Hawkes(priors=priors, fixed={"baseline": 0.5}), events, method=method, target_accept=0.9
    )

    branching, decay = np.meshgrid(0.1 + 0.6 * (np.arange(60) + 0.5) / 60, np.arange(0.05, 20, 0.1))
    lag = events.times[:, None] - events.times
    sums = (np.exp(-decay[:, :1, None] * np.abs(lag)) * (lag > 0)).sum(axis=2)
    exposure = (1 - np.exp(-decay[:, :1] * (30 - events.times))).sum(axis=1, keepdims=True)
    log_density = np.log(0.5 + (branching * decay)[..., None] * sums[:, None]).sum(axis=2)
    weight = np.exp(log_density - branching * exposure) * stats.gamma(3).pdf(decay)
    for name, grid in (("branching", branching), ("decay", decay)):
        for power in (1, 2):
            mean, error = oracles.mean_and_error(fit.draws[name] ** power)
            assert abs(mean - np.average(grid**power, weights=weight)) < 4 * error


def test_the_posterior_converges_around_the_maximum(two_types):
    fit, best = (hp.fit(hp.Hawkes(), two_types, method=method) for method in ("nuts", "mle"))
    assert fit.converged
    assert fit.sample_stats["n_steps"].mean() < 10  # the curvature makes a good metric
    for name, error in best.standard_errors.items():
        assert np.all(np.abs(fit.params[name] - best.params[name]) < 0.5 * error)
        assert_allclose(fit.standard_errors[name], error, rtol=0.15)


@few_draws
def test_draws_depend_on_the_seed_and_not_on_the_chunks(two_types, monkeypatch):
    first, other = (hp.fit(hp.Hawkes(), two_types, seed=seed, **SHORT).draws for seed in (0, 1))
    monkeypatch.setattr(driver, "_CHUNK_SECONDS", 0)
    assert_array_equal(
        hp.fit(hp.Hawkes(), two_types, seed=0, **SHORT).draws["decay"], first["decay"]
    )
    assert not np.any(first["decay"] == other["decay"])
    assert not np.any(first["decay"][0] == first["decay"][1])


@pytest.mark.long
def test_the_default_priors_follow_the_unit(two_types):
    scaled = hp.Events(two_types.times * 864e11, two_types.types, start=0, end=1500 * 864e11)
    days, nanoseconds = (hp.fit(hp.Hawkes(), events).draws for events in (two_types, scaled))
    rescaled = {
        name: draws * (1 if name == "branching" else 864e11) for name, draws in nanoseconds.items()
    }
    oracles.assert_same_posterior(days, rescaled)


def test_short_chains_warn_and_show_their_progress(two_types, capsys):
    with pytest.warns(hp.FitWarning, match="R-hat|effective draws"):
        fit = hp.fit(hp.Hawkes(), two_types, progress=True, **SHORT)
    assert not fit.converged
    output = capsys.readouterr()
    assert "70/70" in output.err
    assert output.out == ""


def test_divergences_warn(two_types):
    with pytest.warns(hp.FitWarning) as caught:
        hp.fit(hp.Hawkes(), two_types, target_accept=0.01, **SHORT)
    assert any("diverged" in str(warning.message) for warning in caught)
    assert {warning.filename for warning in caught} == {__file__}


def test_imh_agrees_with_nuts_and_owns_up_on_few_events(two_types):
    table = hp.compare_samplers(hp.Hawkes(decay="shared"), two_types, ["nuts", "imh"]).summary()
    assert table["agrees"].all()
    with pytest.warns(hp.FitWarning) as said:
        hp.fit(hp.Hawkes(), hp.Events(np.arange(60) ** 1.1, np.arange(60) % 6), method="imh")
    assert any("imh accepted only" in str(warning.message) for warning in said)
