"""The L1 penalty of `mle`, and its choice on held-out data."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import hawkes_ppl as hp
from hawkes_ppl.cli import main
from tests.oracles import linear as oracles

SHARED = hp.Hawkes(decay="shared")
CHAIN = {
    "baseline": np.full(3, 0.3),
    "branching": np.array([[0.4, 0, 0], [0.4, 0, 0], [0, 0.4, 0.2]]),
    "decay": 2.0,
}
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def chain():
    return hp.simulate(SHARED, CHAIN, end=250, seed=0)


def penalised(fit, penalty):
    return fit.log_likelihood() - penalty * fit.params["branching"].sum()


@pytest.mark.parametrize(
    "model",
    [
        SHARED,
        hp.Hawkes(),
        pytest.param(hp.Hawkes(decay="target"), marks=slow),
        pytest.param(hp.Hawkes(mask=np.tri(3), fixed={"baseline": [0.3, np.nan, 0.2]}), marks=slow),
    ],
    ids=repr,
)
def test_the_estimate_meets_the_kkt_conditions(chain, model, float64):
    fit = hp.fit(model, chain, method="mle", penalty=25)
    assert fit.converged
    assert fit.penalty == 25
    assert 0 < np.count_nonzero(fit.params["branching"]) < 9
    oracles.assert_local_maximum(fit, lambda params: oracles.log_likelihood(params, [chain]), 25)


@pytest.mark.parametrize("newton", [True, False])
def test_the_estimate_and_its_zeros_are_scipys(chain, newton, monkeypatch, float64):
    @jax.jit
    @jax.value_and_grad
    def loss(x):
        params = {"baseline": x[:3], "branching": x[3:12].reshape(3, 3), "decay": x[12]}
        return 25 * x[3:12].sum() - oracles.log_likelihood(params, [chain])

    bounds = [(1e-3, None)] * 3 + [(0, None)] * 9 + [(0.1, None)]
    best = optimize.minimize(loss, np.full(13, 0.5), jac=True, bounds=bounds, tol=1e-13)
    if not newton:
        monkeypatch.setattr("hawkes_ppl.inference.problem._MOST_HESSIAN_ENTRIES", 0)
    fit = hp.fit(SHARED, chain, method="mle", penalty=25)
    assert penalised(fit, 25) == pytest.approx(-best.fun, abs=1e-6 if newton else 0.01)
    assert_array_equal(fit.params["branching"].ravel() == 0, best.x[3:12] == 0)
    assert ("standard errors take the penalty" in fit.notes[0]) == newton


@slow
@pytest.mark.parametrize(
    "model",
    [
        hp.Hawkes("power-law", "shared"),
        hp.Hawkes(decay="shared", baseline=hp.Piecewise(6)),
        hp.Hawkes(baseline=hp.LogLinear(pd.DataFrame({"x": [0, 1, 3]}, [0, 90, 200]), end=250)),
        hp.StateDependentHawkes(),
    ],
    ids=["power-law", "piecewise", "log-linear", "state-dependent"],
)
def test_other_models_meet_the_conditions_under_a_chosen_penalty_and_a_given_one(chain, model):
    states = np.random.default_rng(0).integers(2, size=len(chain))
    events = hp.Events(chain.times, chain.types, states=states, start=0, end=250)
    for penalty in (25, "held-out"):
        fit = hp.fit(model, events, method="mle", penalty=penalty)
        links = fit.params["branching"]
        base = fit.log_likelihood()
        assert 0 < np.count_nonzero(links) < links.size
        for place in np.ndindex(links.shape):
            moved = links.copy()
            moved[place] += 1e-9
            gain = hp.log_likelihood(fit.model, fit.params | {"branching": moved}, events) - base
            excess = gain / 1e-9 - fit.penalty
            assert (abs(excess) if links[place] else excess) < 0.05


def test_a_penalty_that_removes_every_link_leaves_the_poisson_rates(chain):
    fit = hp.fit(SHARED, chain, method="mle", penalty=1e9)
    assert not fit.params["branching"].any()
    assert_allclose(fit.params["baseline"], np.bincount(chain.types) / 250, rtol=1e-5)


@pytest.mark.parametrize("decay", ["shared", "pair"])
def test_a_link_that_outweighs_the_penalty_only_at_its_own_decay_is_found(chain, decay):
    """At a branching of 0 the gradient is Σ kernel ÷ rate − exposure, which peaks in the decay."""
    events = hp.Events(chain.times[chain.types == 0], start=0, end=250)
    lags = np.subtract.outer(events.times, events.times)
    lags = lags[lags > 0]
    rate = len(events) / 250
    peak = max(
        np.sum(d * np.exp(-d * lags)) / rate - np.sum(1 - np.exp(-d * (250 - events.times)))
        for d in np.geomspace(0.1, 30, 50)
    )
    fit = hp.fit(hp.Hawkes(decay=decay), events, method="mle", penalty=0.8 * peak)
    assert fit.params["branching"] > 0


def test_the_choice_has_the_best_held_out_score_and_is_rescaled(chain, float64):
    model = hp.Hawkes(decay="shared", fixed={"decay": 2.0})
    fit = hp.fit(model, chain, method="mle", penalty="held-out")
    count = round(0.75 * len(chain))
    train, test = chain.split(at=chain.times[count - 1 : count + 1].mean())
    path = dict(fit._recipe.options["penalty_path"])
    factor = np.sqrt(len(chain) / count)
    for penalty, score in path.items():
        params = hp.fit(model, train, method="mle", penalty=penalty / factor).params
        if params["baseline"].all():
            assert score == pytest.approx(float(oracles.log_likelihood(params, [test])), abs=1e-3)
    assert path[fit.penalty] == max(path.values())
    assert max(path) > fit.penalty
    again = hp.fit(model, chain, method="mle", penalty=fit.penalty)
    assert_array_equal(again.params["branching"], fit.params["branching"])


@slow
@pytest.mark.parametrize("newton", [True, False])
def test_the_choice_predicts_a_sparse_network_better_than_no_penalty(newton, monkeypatch):
    if not newton:
        monkeypatch.setattr("hawkes_ppl.inference.problem._MOST_HESSIAN_ENTRIES", 0)
    truth = {"baseline": np.full(15, 0.1), "branching": np.zeros((15, 15)), "decay": 2.0}
    truth["branching"][[0, 1, 2], [1, 2, 3]] = 0.6
    train, test = (
        [hp.simulate(SHARED, truth, end=30, seed=seed + k) for k in range(count)]
        for seed, count in [(0, 40), (100, 200)]
    )
    plain, chosen = (hp.fit(SHARED, train, method="mle", penalty=x) for x in (0, "held-out"))
    assert "10 of the 40 sequences" in chosen.notes[0]
    assert chosen.log_likelihood(test) > plain.log_likelihood(test)
    assert chosen.params["branching"][truth["branching"] > 0].all()
    assert np.sum(chosen.params["branching"] > 0) < np.sum(plain.params["branching"] > 0)


@slow
def test_the_choice_does_not_depend_on_the_unit(chain):
    hours = hp.Events(chain.times * 24 + 1000, chain.types, start=1000, end=7000)
    one, other = (hp.fit(SHARED, e, method="mle", penalty="held-out") for e in (chain, hours))
    assert one.penalty == other.penalty


@slow
def test_a_type_that_occurs_only_in_the_held_out_part_leaves_the_scores_finite(chain):
    events = hp.Events(np.r_[chain.times, 240], np.r_[chain.types, 3], start=0, end=250)
    fit = hp.fit(SHARED, events, method="mle", penalty="held-out")
    assert np.isfinite(np.array(fit._recipe.options["penalty_path"], float)).all()


def test_the_command_reports_its_choice_and_a_saved_fit_keeps_it(chain, tmp_path, capsys):
    chain.to_csv(tmp_path / "events.csv")
    options = ["--time=time", "--type=type", "--method=mle", "--decay=shared", "--json"]
    command = ["fit", str(tmp_path / "events.csv"), *options, f"--out={tmp_path / 'fit.nc'}"]
    assert main([*command, "--penalty=held-out"]) == 0
    result = json.loads(capsys.readouterr().out)
    loaded = hp.load(tmp_path / "fit.nc")
    assert (loaded.penalty, loaded.notes) == (result["penalty"], result["notes"])
    assert f"chose penalty={loaded.penalty:.6g}" in loaded.notes[0]
    assert main([*command, "--penalty=2.5"]) == 0
    assert json.loads(capsys.readouterr().out)["penalty"] == 2.5


@pytest.mark.parametrize("penalty", [-1, np.nan, np.inf, "cv", "3", True, [1.0], np.ones(2), 1j])
def test_a_bad_penalty_is_refused(chain, penalty):
    with pytest.raises(ValueError, match=r"penalty must be 0 or more.*'held-out'"):
        hp.fit(SHARED, chain, method="mle", penalty=penalty)


def test_a_penalty_that_cannot_apply_is_refused(chain):
    marked = hp.simulate(hp.MarkedHawkes(), oracles.MARKED, end=20)
    for model, events, method, message in [
        (hp.MarkedHawkes(), marked, "mle", "MarkedHawkes has none"),
        (hp.Hawkes(fixed={"branching": 0.1}), chain, "mle", "fixed or masked"),
        (SHARED, hp.Events([1, 2, 4, 8]), "mle", "cannot be split"),
        (SHARED, hp.Events(np.ones(50), start=0, end=2), "mle", "cannot be split"),
        (SHARED, chain, "mcem", "Only method='mle'"),
        (SHARED, chain, "em", "no option 'penalty'"),
    ]:
        with pytest.raises(ValueError, match=message):
            hp.fit(model, events, method=method, penalty="held-out")
