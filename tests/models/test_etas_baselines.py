"""ETAS with a background rate that varies in time follows its definition."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.cli import build_parser
from hawkes_ppl.cli.models import build_model
from hawkes_ppl.inference.identity import digests_of
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models import Sequences
from tests import traps
from tests.oracles import etas as oracle
from tests.oracles.etas import SPACE, TIME
from tests.zoo import fit_at

BOX = (0, 40, 0, 30)
INJECTION = pd.DataFrame({"volume": [0, 2, 1, -1], "depth": [1, 0, 0, 2]}, [0, 25, 50, 75])


def in_pieces(params):
    return {"breaks": [20.0, 55.0]}


def in_seasons(params):
    return {"breaks": 10.0 * np.arange(1, 11), "mu": np.resize(params["mu"], 11)}


def with_covariates(params):
    predictor = INJECTION.to_numpy() @ params["coefficients"]
    return {"breaks": INJECTION.index[1:], "mu": params["mu"] * np.exp(predictor)}


def with_trend(params):
    middles = (np.arange(64) + 0.5) / 64
    trend = np.sqrt(2) * np.cos(np.pi * np.outer(middles, [1, 2])) @ params["coefficients"]
    return {"breaks": np.arange(1, 64) * 100 / 64, "mu": params["mu"] * np.exp(trend)}


# The baseline, its parameters, and the step function that those stand for.
BASELINES = {
    "piecewise": (hp.Piecewise([20.0, 55.0]), {"mu": [0.2, 1.5, 0.6]}, in_pieces),
    "periodic": (hp.Periodic(30.0, 3), {"mu": [0.2, 1.5, 0.6]}, in_seasons),
    "log-linear": (
        hp.LogLinear(INJECTION, centre=0),
        {"coefficients": [0.6, -0.3]},
        with_covariates,
    ),
    "smooth": (
        hp.Smooth(30.0, amplitude=1.0, terms=2, span=(0, 100)),
        {"coefficients": [0.6, -0.3]},
        with_trend,
    ),
}


def case(name, space=False, **options):
    """Return a model, its parameters, and the same as the oracle takes them."""
    baseline, of_baseline, as_steps = BASELINES[name]
    params = (SPACE if space else TIME) | of_baseline
    model = hp.ETAS(3.0, space, BOX if space else None, "uniform", baseline=baseline, **options)
    return model, params, params | as_steps(params)


@pytest.mark.parametrize("name", BASELINES)
def test_the_likelihood_is_the_double_sum_also_after_a_start_or_a_history(name):
    events = oracle.scattered(200)
    model, params, defined = case(name)
    whole = oracle.log_likelihood(defined, events)
    assert hp.log_likelihood(model, params, events) == pytest.approx(whole, rel=1e-8)
    later = oracle.log_likelihood(defined, events, scored=events.times > 30, start=30)
    _, after_history = events.split(at=30.0)
    assert hp.log_likelihood(model, params, after_history) == pytest.approx(later, rel=1e-8)
    from_start, _, _ = case(name, start=30)
    assert hp.log_likelihood(from_start, params, events) == pytest.approx(later, rel=1e-8)


@pytest.mark.long
def test_the_likelihood_in_space_is_the_double_sum_over_sequences_with_events_outside():
    model, params, defined = case("periodic", space=True)
    sequences = [oracle.scattered(50, (0, 50, 0, 30), seed=seed) for seed in (0, 1)]
    expected = sum(
        oracle.log_likelihood(defined, events, [BOX], events.locations[:, 0] < 40)
        for events in sequences
    )
    assert hp.log_likelihood(model, params, sequences) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "space"),
    [("periodic", False), pytest.param("log-linear", True, marks=pytest.mark.long)],
)
def test_the_baseline_the_residuals_and_the_causes_are_those_of_the_definition(name, space):
    events = oracle.scattered(80, BOX)
    model, params, defined = case(name, space)
    fit = fit_at(model, params, events)
    mu = oracle.background_rate(defined, events.times)
    assert_allclose(fit.baseline(events.times).iloc[:, 0], mu)
    expected = oracle.compensator(defined, events, events.times, [BOX] * space)
    assert_allclose(fit.residuals().rescaled.cumsum(), expected, rtol=1e-6)
    immigrants = mu / (1200 if space else 1)
    intensity = immigrants + oracle.pair_rates(params, events).sum(axis=1)
    assert_allclose(fit.attribution().background, immigrants / intensity, rtol=1e-7)
    if not space:
        at_events = hp.intensity(model, params, events, events.times)
        assert_allclose(at_events.ravel(), intensity, rtol=1e-7)


def test_a_varying_completeness_thins_the_varying_background_too():
    """The completeness is 6 − 2.5 − 0.75·log₁₀ t, rounded up to a multiple of 0.2."""
    baseline = hp.Piecewise([0.3, 2.0])
    model = hp.ETAS(3.0, completeness=(2.5, 0.75), magnitude_step=0.1, baseline=baseline)
    params = TIME | {"mu": [5.0, 20.0, 1.0]}
    events = hp.Events([0.0, 30.0], magnitudes=[6.0, 3.0], start=0, end=30)
    at = np.linspace(0, 30, 300_001)[1:] - 5e-5
    deficit = np.clip(np.ceil((0.5 - 0.75 * np.log10(at)) / 0.2) * 0.2, 0, 2.8)
    mu = oracle.background_rate(params | {"breaks": [0.3, 2.0]}, at)
    recorded = (mu + 0.03 * np.exp(1.2 * 3) * (at + 0.02) ** -1.2) * 10**-deficit
    intensity = hp.intensity(model, params, events, at[::100])
    assert_allclose(intensity.ravel(), recorded[::100], rtol=1e-6)
    integral = recorded.sum() / 10_000
    expected = np.log(5.0 * recorded[-1]) - integral
    assert hp.log_likelihood(model, params, events) == pytest.approx(expected, rel=1e-4)
    rescaled = fit_at(model, params, events).residuals().rescaled
    assert rescaled.sum() == pytest.approx(integral, rel=1e-4)


@pytest.mark.long
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("name", "space", "completeness"),
    [
        ("periodic", False, "constant"),
        ("log-linear", True, "constant"),
        ("smooth", False, (1.5, 0.75)),
    ],
)
def test_the_gradient_and_the_hessian_match_finite_differences(name, space, completeness):
    """Of the double sum, where that is the definition: with a constant completeness."""
    events = oracle.scattered(60, BOX)
    model, params, _ = case(name, space, completeness=completeness)
    problem = Problem.of(model, Sequences(events))
    _, _, as_steps = BASELINES[name]

    def log_density(flat):
        if completeness != "constant":
            return problem.terms(flat).sum()
        moved = problem.layout.unflatten(flat)
        marks = float(problem.model._log_marks(moved, problem.data))
        return oracle.log_likelihood(moved | as_steps(moved), events, [BOX] * space) + marks

    flat = problem.layout.flatten(params)
    by_hand = jax.jit(problem.capabilities.engines.derivatives)
    value, gradient, hessian = by_hand(problem.layout.unflatten(flat), problem.data)
    traced = jax.jit(jax.grad(lambda x: problem.likelihood.terms(x, problem.data).sum()))
    assert_allclose(traced(flat), gradient[0], rtol=1e-8)
    here = log_density(flat)
    assert value.sum() == pytest.approx(here, rel=1e-7)
    for step in 1e-4 * flat * np.random.default_rng(0).standard_normal((3, len(flat))):
        low = log_density(flat - step)
        high = log_density(flat + step)
        assert gradient[0] @ step == pytest.approx((high - low) / 2, rel=1e-5)
        assert step @ hessian[0] @ step == pytest.approx(high + low - 2 * here, rel=1e-3)


@pytest.mark.parametrize("name", BASELINES)
def test_the_definition_rescales_a_simulation_to_a_unit_poisson_process(name):
    model, params, _ = case(name)
    params = params | {"mu": np.multiply(params["mu"], 10), "K": 0.02}
    events = hp.simulate(model, params, end=100)
    _, _, as_steps = BASELINES[name]
    rescaled = oracle.compensator(params | as_steps(params), events, events.times)
    assert stats.kstest(np.diff(rescaled, prepend=0), "expon").pvalue > 0.001
    assert stats.kstest(rescaled / rescaled[-1], "uniform").pvalue > 0.001


def test_a_forecast_without_aftershocks_follows_newer_covariates():
    model, params, _ = case("log-linear")
    draws = [params | {"K": 0.0, "mu": mu} for mu in (0.2, 0.6)]
    fit = fit_at(model, draws, oracle.scattered(50))
    with pytest.raises(ValueError, match="with_covariates"):
        fit.forecast(10.0)
    newer = pd.DataFrame({"volume": [3, 0], "depth": [0, 0]}, [100, 105])
    forecast = fit.with_covariates(newer).forecast(10.0, num_samples=2000)
    counts = np.asarray(forecast.binned).reshape(2000, -1).sum(axis=1)
    expected = 0.4 * 5 * (np.exp(0.6 * 3) + 1)
    assert counts.mean() == pytest.approx(expected, abs=4 * counts.std() / np.sqrt(2000))


def test_equal_pieces_divide_the_scored_window_and_belong_to_a_checkpoint():
    sequences = Sequences(oracle.scattered(50))
    halves = Problem.of(hp.ETAS(3.0, start=40, baseline=hp.Piecewise(2)), sequences)
    assert halves.model.baseline.breaks == (70.0,)
    other = Problem.of(hp.ETAS(3.0, start=40, baseline=hp.Piecewise([60.0])), sequences)
    assert digests_of(halves)["the model"] != digests_of(other)["the model"]


@pytest.mark.parametrize("name", BASELINES)
def test_the_default_priors_have_the_shapes_of_their_parameters(name):
    model, params, _ = case(name)
    priors = model.default_priors(Sequences(oracle.scattered(50)))
    assert {name: prior.shape() for name, prior in priors.items()} == {
        name: np.shape(value) for name, value in params.items()
    }


def test_covariates_that_the_residuals_would_lack_are_refused_before_the_fit():
    model = hp.ETAS(3.0, start=30, baseline=hp.LogLinear(INJECTION.iloc[1:]))
    with pytest.raises(ValueError, match=r"cover \[25.0, 100.0\], but are needed for \[0.0, 100"):
        hp.fit(model, oracle.scattered(50))


@pytest.mark.parametrize("method", ["gibbs", "metropolis", "em"])
def test_a_method_for_a_constant_rate_is_refused_with_the_remedy(method):
    model, _, _ = case("piecewise")
    events = oracle.scattered(50)
    assert method not in model.methods(Sequences(events))
    with pytest.raises(ValueError, match=r"one constant mu\. Use one of .*'nuts'"):
        hp.fit(model, events, method=method)


def test_a_number_is_no_baseline_and_a_varying_one_has_no_stationary_rate():
    with pytest.raises(TypeError, match=r"fixed=\{'mu'"):
        hp.ETAS(3.0, baseline=0.5)
    model, params, _ = case("piecewise")
    with pytest.raises(ValueError, match="no stationary rate"):
        hp.stationary_rate(model, params)
    assert hp.network(model, params).nodes[0]["baseline"] == params["mu"]


@pytest.mark.long
def test_the_check_for_a_trend_offers_a_baseline_and_then_knows_it():
    rng = np.random.default_rng(0)
    events = traps.step(magnitudes=lambda count: 3 + rng.exponential(0.43, count))
    constant = traps.quietly(hp.ETAS(3.0), events, method="mle")
    assert "baseline=hp.Smooth()" in " ".join(constant.warnings)
    stepped = traps.quietly(hp.ETAS(3.0, baseline=hp.Piecewise([500.0])), events, method="mle")
    assert "varies slowly" not in " ".join(stepped.warnings)


def test_the_command_gives_etas_a_baseline():
    def built(*flags):
        return build_model(build_parser().parse_args(["fit", "x.csv", "--model", "etas", *flags]))

    assert repr(built()) == "ETAS()"
    assert repr(built("--smooth", "--period", "year").baseline) == "Smooth() + Periodic('year', 12)"
    assert built("--cascade").fixed == {"mu": 0}
    with pytest.raises(ValueError, match="A cascade has no baseline"):
        built("--cascade", "--pieces", "3")
