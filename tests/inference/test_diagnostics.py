"""The diagnostics against ArviZ's, and on the point masses of a spike-and-slab posterior."""

import subprocess
import sys
import tracemalloc
import warnings

import arviz as az
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import hawkes_ppl as hp
from hawkes_ppl.inference.mcmc.diagnostics import diagnose, ess_bulk
from hawkes_ppl.inference.problem import InferenceResult

CORRELATIONS = (-0.9, -0.3, 0.0, 0.5, 0.8, 0.95, 0.999)


def autoregressions(chains, length):
    noise = np.random.default_rng(0).standard_normal((len(CORRELATIONS), chains, length, 3))
    series = [lfilter([1], [1, -c], x, axis=1) for c, x in zip(CORRELATIONS, noise, strict=True)]
    return np.concatenate(series, axis=2)


def by_arviz(draws):
    data = xr.Dataset({"x": (("chain", "draw", "entry"), draws)})
    with warnings.catch_warnings(action="ignore"):
        found = {
            "ess_bulk": az.ess(data, method="bulk"),
            "ess_tail": az.ess(data, method="tail", prob=(0.05, 0.95)),
            "mcse_mean": az.mcse(data, method="mean"),
            "r_hat": az.rhat(data),
        }
    return {name: np.asarray(value["x"]) for name, value in found.items()}


def assert_same(found, expected):
    assert list(found) == list(expected)
    for name in expected:
        assert_allclose(found[name], expected[name], rtol=1e-9, err_msg=name)


FORMS = {
    "continuous": lambda x: x,
    "skewed and apart": lambda x: np.exp(x / 5) + np.arange(len(x))[:, None, None] / 4,
    # Ties at powers of two survive the interpolation in ArviZ's quantiles.
    "tied": lambda x: 2 ** np.round(x / x.std(axis=(0, 1))),
    "mostly zero": lambda x: np.maximum(x - np.quantile(x, 0.97, axis=(0, 1)), 0),
    "often zero": lambda x: np.maximum(x - np.quantile(x, 0.3, axis=(0, 1)), 0),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(4, 1000), (3, 333), (2, 71), (4, 22), (2, 12), (3, 5), (2, 4)])
def test_they_equal_those_of_arviz(shape, form):
    draws = FORMS[form](autoregressions(*shape))
    found = diagnose(draws)
    assert_same(found, by_arviz(draws))
    assert_array_equal(ess_bulk(draws), found["ess_bulk"])


def test_one_chain_is_read_as_two_halves():
    draws = autoregressions(1, 301)
    assert_same(diagnose(draws), by_arviz(np.stack([draws[0, :150], draws[0, 150:300]])))


@pytest.mark.parametrize("shape", [(4, 3), (1, 7), (2, 0)])
def test_too_few_draws_give_nan(shape):
    draws = np.random.default_rng(0).random((*shape, 2))
    assert np.isnan([*diagnose(draws).values(), ess_bulk(draws)]).all()


def test_a_nan_spoils_only_its_own_entry():
    draws = autoregressions(2, 50)
    expected = by_arviz(draws)
    draws[1, 7, 2] = np.nan
    for values in expected.values():
        values[2] = np.nan
    assert_same(diagnose(draws), expected)


@pytest.mark.parametrize("unit", [2.0**-70, 2.0**-600, 2.0**600])
def test_the_unit_scales_only_the_standard_error(unit):
    draws = autoregressions(4, 100)
    expected = by_arviz(draws)
    assert_same(diagnose(draws * unit), expected | {"mcse_mean": expected["mcse_mean"] * unit})


def test_a_constant_passes_only_if_it_is_the_zero_of_a_sparse_model():
    draws = np.broadcast_to([0, 0.3], (4, 100, 2))
    assert np.isnan(diagnose(draws)["r_hat"]).all()
    expected = {"ess_bulk": 400, "ess_tail": 400, "mcse_mean": 0, "r_hat": [1, np.nan]}
    assert_same(diagnose(draws, sparse=True), expected)


def test_one_chain_that_is_stuck_at_zero_is_flagged():
    draws = np.random.default_rng(0).random((4, 500, 1))
    draws[0] = 0
    assert diagnose(draws, sparse=True)["r_hat"] > 1.2


def test_independent_draws_pass_however_rarely_a_link_is_present():
    rng = np.random.default_rng(0)
    shares = np.array([0, 0.0005, 0.01, 0.05, 0.5, 0.99])
    draws = rng.gamma(2, size=(4, 1000, 6)) * (rng.random((4, 1000, 6)) < shares)
    balanced = rng.permutation(np.arange(4000) % 2).reshape(4, 1000, 1)  # it folds to a constant
    found = diagnose(np.concatenate([draws, balanced], axis=2), sparse=True)
    assert (found["r_hat"] < 1.01).all()
    assert (np.minimum(found["ess_bulk"], found["ess_tail"]) > 2000).all()


@pytest.mark.parametrize(("constant", "converged"), [(0.0, True), (0.1, False)])
def test_a_sparse_fit_converges_with_an_absent_link_but_not_with_a_stuck_one(constant, converged):
    draws = np.random.default_rng(0).uniform(0.1, 0.4, (4, 1000, 4))
    draws[..., 1] = constant
    model = hp.Hawkes(links="sparse")
    events = hp.Events([1, 2, 3])
    fit = hp.Fit(model, events, "nuts", 0.0, _outcome=InferenceResult(draws, {}))
    assert (fit.draws["branching"] == constant).all()
    assert fit.converged == converged


def test_the_memory_is_a_small_part_of_the_draws():
    draws = np.random.default_rng(0).random((2, 500, 6000))
    tracemalloc.start()
    diagnose(draws)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < draws.nbytes / 4


@pytest.mark.slow
def test_a_fit_imports_no_library_that_it_does_not_use():
    code = "import sys, hawkes_ppl as hp\n"
    code += "print(hp.fit(hp.Hawkes(), hp.Events(range(50)), method='imh'))\n"
    code += "truth = {'baseline': 1, 'branching': 0.5, 'decay': 2}\n"
    code += "print(hp.fit(hp.Hawkes(), hp.simulate(hp.Hawkes(), truth, end=500), method='imh'))\n"
    code += "assert not {'arviz', 'xarray', 'scipy.stats', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
