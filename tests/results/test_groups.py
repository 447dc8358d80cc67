import subprocess
import sys

import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln

import hawkes_ppl as hp
from tests.zoo import CASES, LINEAR, events_of, fit_at, true_fit


def test_loo_over_sequences_matches_the_exact_leave_one_out():
    rng = np.random.default_rng(0)
    counts = rng.poisson(3, 30)
    data = [hp.Events(rng.random(n), start=0, end=1, name=f"p{k}") for k, n in enumerate(counts)]
    shape = 1 + counts.sum()
    model = hp.Hawkes(fixed={"branching": 0, "decay": 1})
    idata = fit_at(model, [{"baseline": x} for x in rng.gamma(shape, 1 / 31, 2000)], data).idata
    assert idata.log_likelihood["sequence"].values.tolist()[:2] == ["p0", "p1"]
    rest = shape - counts
    exact = gammaln(shape) - gammaln(rest) + rest * np.log(30) - shape * np.log(31)
    found = az.loo(idata)
    assert_allclose(found.elpd if hasattr(found, "elpd") else found.elpd_loo, exact.sum(), atol=0.1)


@pytest.mark.parametrize("name", ["periodic", "marked", "graph"])
def test_each_sequence_has_its_own_log_likelihood(name):
    (model, params) = CASES[name]
    data = [events_of(name, 20.0, seed) for seed in range(3)]
    found = fit_at(model, [params] * 2, data).idata.log_likelihood["events"]
    assert_allclose(found[0, 1], [hp.log_likelihood(model, params, events) for events in data])


def test_a_predictive_check_joins_idata_and_the_saved_file(tmp_path):
    fit = true_fit("exponential")
    idata = fit.idata
    check = fit.predictive_check(num_samples=30)
    fit.save(tmp_path / "fit.nc")
    for groups in (idata, hp.load(tmp_path / "fit.nc").idata):
        assert_allclose(groups.observed_data["count"], np.bincount(fit.events.types))
        assert_allclose(groups.posterior_predictive["wait"][0], check.replicated["wait"])


def test_numpyro_works_when_arviz_was_imported_first():
    code = "import hawkes_ppl as hp, arviz; hp.Hawkes; import numpyro; numpyro.factor('x', 0.0)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.filterwarnings("ignore::UserWarning:arviz")
def test_arviz_plots_the_predictive_check():
    import arviz as az
    import matplotlib.pyplot as plt

    fit = fit_at(hp.Hawkes(), [LINEAR] * 3, events_of("exponential", 30.0))
    fit.predictive_check(num_samples=50)
    (az.plot_ppc_dist if hasattr(az, "plot_ppc_dist") else az.plot_ppc)(fit.idata)
    assert sum(bool(ax.lines) for ax in plt.gcf().axes) == 4
    plt.close("all")
