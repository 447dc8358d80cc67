"""`tied=` keeps entries equal, and gives the maximum and the posterior of the smaller model."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import hawkes_ppl as hp
from hawkes_ppl.compat.models import as_released
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.constraints import with_raw_values
from hawkes_ppl.inference.problem import Problem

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


MASKED = hp.Hawkes(mask=[[0, 1], [1, 1]], tied={"decay": True})
FEW = hp.Events([1, 2, 3, 3.5], [0, 1, 0, 1])


def test_a_masked_link_does_not_fix_the_decay_that_the_others_share():
    problem = with_raw_values(Problem.of(MASKED, Sequences(FEW)), uses_priors=True)
    raw = problem.layout.unflatten(np.where(problem.free, 7.0, problem.fixed))
    assert problem.layout.unflatten(problem.free)["decay"].tolist() == [[0, 1], [0, 0]]
    decay = problem.layout.unflatten(problem.from_raw(problem.layout.flatten(raw)))["decay"]
    assert decay.ravel()[1:].tolist() == [7, 7, 7]


def test_an_older_run_keeps_the_decays_that_its_mask_has_fixed():
    """The releases fixed all four at the mean rate, so their files hold no draws of them."""
    problem = Problem.of(as_released(MASKED, Sequences(FEW)), Sequences(FEW))
    assert_allclose(problem.space.fixed["decay"], np.full((2, 2), 4 / 2.5))
    assert problem.layout.transforms[0].first == (0, 0, 0, 0)


def test_an_older_run_keeps_those_decays_beside_the_ones_that_its_user_has_fixed():
    fixed = {"decay": [[np.nan, np.nan], [3.0, np.nan]]}
    model = hp.Hawkes(mask=MASKED.mask, tied={"decay": [[0, 0], [1, 1]]}, fixed=fixed)
    problem = Problem.of(as_released(model, Sequences(FEW)), Sequences(FEW))
    assert_allclose(problem.space.fixed["decay"], [[4 / 2.5, 4 / 2.5], [3, 3]])


def test_a_tied_smoothness_shapes_the_weights_of_every_link():
    model = hp.Hawkes(hp.Nonparametric(knots=(0.5, 1.0, 2.0)), tied={"smoothness": True})
    problem = with_raw_values(Problem.of(model, Sequences(FEW)), uses_priors=True)
    raw = problem.layout.unflatten(np.where(problem.free, 3.0, problem.fixed))
    raw["weights"] = [0.0, 1.0, -1.0]
    weights = problem.layout.unflatten(problem.from_raw(problem.layout.flatten(raw)))["weights"]
    assert_allclose(weights, np.broadcast_to(weights[0, 0], weights.shape))


def test_the_factors_of_pooled_sequences_cannot_be_tied():
    with pytest.raises(ValueError, match="a draw of its own"):
        hp.fit(hp.PooledHawkes(tied={"baseline_factor": True}), [FEW, FEW.split(0.5)[0]])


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
