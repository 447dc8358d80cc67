"""`tied=` keeps entries equal, and gives the maximum and the posterior of the smaller model."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import hawkes_ppl as hp

SYMMETRIC = {"baseline": True, "branching": [["same", "cross"], ["cross", "same"]], "decay": True}


def params_of(baseline, same, cross, decay):
    return {"baseline": baseline, "branching": [[same, cross], [cross, same]], "decay": decay}


@pytest.mark.long
@pytest.mark.parametrize("method", ["mle", "adam"])
def test_the_maximum_is_that_of_the_smaller_model(method):
    events = hp.simulate(hp.Hawkes(), params_of(0.5, 0.4, 0.2, 2.0), end=500)

    def loss(values):
        return -hp.log_likelihood(hp.Hawkes(), params_of(*values), events)

    best = optimize.minimize(lambda x: loss(np.exp(x)), np.log([0.5, 0.4, 0.2, 2.0]))
    fit = hp.fit(hp.Hawkes(tied=SYMMETRIC), events, method=method)
    for name, expected in params_of(*np.exp(best.x)).items():
        assert_allclose(fit.params[name], np.broadcast_to(expected, fit.params[name].shape), 0.01)
    assert np.all(fit.params["branching"] == fit.params["branching"][::-1, ::-1])
    if method == "mle":
        steps = 1e-3 * np.eye(4)
        centre = np.exp(best.x)
        signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
        hessian = [
            [sum(a * b * loss(centre + a * x + b * y) for a, b in signs) for x in steps]
            for y in steps
        ]
        errors = np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-6)))
        assert_allclose(fit.summary()["se"], errors[[0, 0, 1, 2, 2, 1, 3, 3, 3, 3]], rtol=0.01)


@pytest.mark.long
def test_a_group_has_its_prior_once(tmp_path):
    """With no excitation, the posterior of one baseline for all types is a gamma distribution."""
    events = hp.Events([1, 2, 3, 4, 5], [0, 1, 1, 2, 1], start=0, end=6)
    given = {"fixed": {"branching": 0, "decay": 1}, "priors": {"baseline": dist.Gamma(3.0, 4.0)}}
    fit = hp.fit(hp.Hawkes(tied={"baseline": True}, **given), events)
    draws = fit.draws["baseline"]
    assert np.all(draws == draws[..., :1])
    assert stats.kstest(draws[:, ::8, 0].ravel(), stats.gamma(8, scale=1 / 22).cdf).pvalue > 0.001
    fit.save(tmp_path / "fit.nc")
    longer = hp.load(tmp_path / "fit.nc").extend(10).draws["baseline"]
    assert np.all(longer == longer[..., :1])


@pytest.mark.parametrize(
    ("given", "method", "message"),
    [
        ({"tied": {"baseline": [1, 2, 3]}}, None, r"shape \(2,\)"),
        ({"tied": {"baseline": True}, "fixed": {"baseline": [1, 2]}}, None, "different values"),
        ({"tied": {"baseline": True}}, "gibbs", "nuts"),
        ({"tied": {"baseline": True}, "links": "sparse"}, "collapsed", "method='augmented'"),
        ({"tied": {"baseline": True}, "hidden": 1}, None, "No model has both"),
    ],
)
def test_bad_ties_are_refused(given, method, message):
    with pytest.raises(ValueError, match=message):
        hp.fit(hp.Hawkes(**given), hp.Events([1, 2, 3], [0, 1, 0]), method=method)
