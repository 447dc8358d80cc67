"""Data whose Hessian is singular or badly scaled."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from hawkes_ppl.inference.optimise import maximum
from hawkes_ppl.inference.optimise.block_hessian import BlockArrowHessian
from hawkes_ppl.inference.optimise.compact_hessian import factorised
from hawkes_ppl.inference.optimise.laplace import factor_of
from tests.oracles import linear as oracles

pytestmark = pytest.mark.filterwarnings("ignore:The estimate is not stationary")


def alternating(seed, count=40):
    """Short sequences in which four kinds of request, most of one kind, alternate with replies."""
    rng = np.random.default_rng(seed)
    sequences = []
    for _ in range(count):
        requests = np.where(rng.random(10) < 0.85, 0, rng.integers(4, size=10))
        replies = 4 + np.where(rng.random(10) < 0.85, requests, rng.integers(4, size=10))
        types = np.column_stack([requests, replies]).ravel()
        sequences.append(hp.Events(np.cumsum(rng.exponential(0.3, 20)), types, labels=range(8)))
    return sequences


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 3))])
@pytest.mark.filterwarnings("ignore:About .* lie at the very start")
@pytest.mark.filterwarnings("ignore:The time scale of:hawkes_ppl.FitWarning")  # the links are noise
def test_short_sequences_whose_types_alternate_have_a_maximum(seed, float64):
    sequences = alternating(seed)
    fit = hp.fit(hp.Hawkes(), sequences, method="mle")
    assert fit.converged
    assert not fit.summary().isna().any(axis=None)
    oracles.assert_local_maximum(fit, lambda params: oracles.log_likelihood(params, sequences))


def test_types_that_always_occur_together_have_links_with_infinite_errors():
    one = hp.simulate(hp.Hawkes(), {"baseline": 1, "branching": 0.5, "decay": 2}, end=200)
    twins = hp.Events(np.repeat(one.times, 2), np.tile([0, 1], len(one)), start=0, end=200)
    single, double = (hp.fit(hp.Hawkes(decay="shared"), e, method="mle") for e in (one, twins))
    assert_allclose(double.params["branching"].sum(axis=1), single.params["branching"][0, 0], 1e-4)
    assert np.isinf(double.standard_errors["branching"]).all()
    assert np.isfinite(double.standard_errors["baseline"]).all()


@pytest.mark.parametrize("num_shared", [0, 1, 2])
@pytest.mark.parametrize("defect", [0.0, np.nan, np.inf])
def test_any_symmetric_hessian_gives_a_finite_step_uphill(num_shared, defect):
    rng = np.random.default_rng(0)
    for _ in range(200):
        factor = rng.normal(size=(3, 5, rng.integers(1, 6)))
        hessian = -factor @ factor.mT
        np.einsum("tii->ti", hessian)[:] *= 10.0 ** rng.choice([0, -30, -150], (3, 5))
        hessian[0, 1, 3] = hessian[0, 3, 1] = defect
        curvature = BlockArrowHessian.of(hessian, np.zeros((3, 5), bool), num_shared)
        gradient = rng.normal(size=(3, 5))
        step = curvature.solve(gradient, curvature.pinned, np.zeros(3))
        assert 0 < np.sum(step * gradient) < np.inf
        variances = curvature.variances()[~curvature.pinned]
        assert np.all(np.isfinite(variances) & (variances > 0))


def test_a_singular_covariance_has_a_factor():
    direction = np.array([1e-6, 1.0, 1e6])
    factor = factor_of(np.outer(direction, direction))
    assert_allclose(factor @ factor.T, np.outer(direction, direction), rtol=1e-8)


@pytest.mark.parametrize("num_shared", [0, 2])
def test_leaving_pinned_variables_out_changes_no_step_and_no_covariance(num_shared):
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((3, 70, 200))
    hessian = -scores @ scores.mT
    pinned = rng.random((3, 70)) < 0.8
    pinned[:, -2:] = False
    gradient = rng.standard_normal((3, 70))
    whole = BlockArrowHessian.of(hessian, pinned, num_shared)
    compact = factorised(hessian, pinned, num_shared)
    assert compact.inner.blocks.shape[1] < 30
    step = whole.solve(gradient, pinned, np.full(3, 0.1))
    assert_allclose(compact.solve(gradient, pinned, np.full(3, 0.1)), step)
    assert_allclose(compact.times(step)[~pinned], whole.times(step)[~pinned])
    assert_allclose(compact.variances(), whole.variances())
    for part, expected in zip(compact.inverse(), whole.inverse(), strict=True):
        assert_allclose(part, expected, atol=1e-15)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")
def test_a_start_by_lbfgs_ends_at_the_maximum_that_newton_alone_finds(monkeypatch):
    params = {"baseline": 0.2, "branching": 0.4 * np.eye(70), "decay": 2.0}
    events = hp.simulate(hp.Hawkes(decay="shared"), params, end=150)
    model = hp.Hawkes(decay="shared", fixed={"decay": 2.0})
    alone = hp.fit(model, events, method="mle")
    monkeypatch.setattr(maximum, "_COSTLY_STEP", 0)
    staged = hp.fit(model, events, method="mle")
    assert staged.converged
    assert staged.log_likelihood() == pytest.approx(alone.log_likelihood(), abs=1e-6)
    assert_allclose(
        staged.standard_errors["baseline"], alone.standard_errors["baseline"], rtol=1e-3
    )
