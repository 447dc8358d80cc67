import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.analysis.residuals import residuals
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.linear.kernels import KERNELS
from hawkes_ppl.models.linear.likelihood import backends
from hawkes_ppl.models.linear.process import LinearProcess, event_table
from hawkes_ppl.numerics.event_index import build_index
from tests.oracles import linear as oracles
from tests.oracles import missing as oracle

MODEL = hp.Hawkes("power-law")
TRUTH = {"baseline": 0.5, "branching": 0.6, "scale": 0.2, "exponent": 2.2}
SEQUENCES = oracles.awkward_sequences()


@pytest.fixture(scope="module")
def events():
    return hp.simulate(MODEL, TRUTH, end=1000)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("horizon", "error"), [(1e-3, 1e-9), (1e4, 1e-9), (1e7, 3e-7), (1e10, 1e-5)]
)
def test_the_sum_of_exponentials_has_the_stated_relative_error(horizon, error):
    """The horizon is in scales. Lags at which the kernel has fallen by 1e-12 do not count."""
    lags = np.append(0, np.geomspace(1e-6, 1, 400) * horizon)
    for exponent in (1.001, 1.1, 1.5, 2, 3, 5, 10, 50, 1000):
        params = {"scale": np.float64(1), "exponent": np.float64(exponent)}
        decays, weights = KERNELS["power-law"]._as_exponentials(params, horizon)
        kept = lags[exponent * np.log1p(lags) < 27]
        found = np.exp(-np.outer(kept, decays)) @ (weights * decays)
        assert_allclose(found, stats.lomax.pdf(kept, exponent - 1), rtol=error)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "sharing", ["pair", "shared", pytest.param("target", marks=pytest.mark.long)]
)
def test_the_likelihood_and_its_derivatives_are_the_double_sums(sharing):
    problem = Problem.of(hp.Hawkes("power-law", sharing), Sequences(SEQUENCES))
    layout = problem.layout
    slots = problem.slots
    flat = layout.flatten(oracle.power_params(sharing))
    along = np.random.default_rng(0).normal(size=len(flat))
    exact = jax.value_and_grad(lambda x: oracle.log_likelihood(layout.unflatten(x), SEQUENCES))
    (value, gradient), (_, bend) = jax.jit(lambda x: jax.jvp(exact, (x,), (along,)))(flat)
    found = problem.likelihood.derivatives(flat, problem.free, problem.data)
    assert found.value.sum() == pytest.approx(float(value), rel=1e-9)
    assert_allclose(jnp.zeros(len(flat)).at[slots].add(found.gradient), gradient, rtol=1e-6)
    change = np.einsum("tij,tj->ti", found.hessian, along[slots])
    assert_allclose(jnp.zeros(len(flat)).at[slots].add(change), bend, rtol=1e-5)
    automatic = jax.jit(jax.grad(lambda x, data: problem.likelihood.terms(x, data).sum()))(
        flat, problem.data
    )
    assert_allclose(automatic, gradient, rtol=1e-6)


@pytest.mark.usefixtures("float64")
def test_intensities_are_the_definitions_long_after_the_window_too():
    params = oracle.power_params("pair")
    events = max(SEQUENCES, key=len)
    at = np.append(events.times, 1e4)
    assert_allclose(
        hp.intensity(MODEL, params, events, at), oracle.intensity(params, events, at), 1e-7
    )


def test_simulations_pass_time_rescaling_and_their_lags_follow_the_kernel(events):
    params = oracle.power_params("pair", 2)
    params["branching"] = np.array([[0.3, 0.1], [0.4, 0.2]])
    drawn = hp.simulate(MODEL, params, end=2000)
    assert residuals(MODEL, params, Sequences(drawn)).summary()["ks_p_value"].min() > 0.001
    for parents in (events.parents, hp.sample_parents(MODEL, TRUTH, events)):
        lags = (events.times - events.times[parents])[parents >= 0]
        assert stats.kstest(lags, stats.lomax(1.2, scale=0.2).cdf).pvalue > 0.001


def test_the_first_event_after_a_history_has_the_right_law():
    params = oracle.power_params("pair")
    history = max(SEQUENCES, key=len)
    end = history.end + 0.15
    runs = [hp.simulate(MODEL, params, history=history, end=end, seed=k) for k in range(400)]
    chance = np.exp(-float(oracle.integral(params, history, history.end, end).sum()))
    assert stats.binomtest(sum(not len(run) for run in runs), 400, chance).pvalue > 0.001


def test_parents_are_drawn_in_proportion_to_their_kernels():
    past = np.sort(np.random.default_rng(0).uniform(0, 3, 23))
    events = hp.Events(np.r_[past, np.full(8000, 3.01)], np.r_[np.arange(23) % 2, [0] * 8000])
    params = {"baseline": 0.2, "branching": [[0.5, 0.2], [0.1, 0]], "scale": 0.5, "exponent": 1.5}
    drawn = hp.sample_parents(MODEL, params, events)[23:]
    parts = np.append(0.2, np.resize([0.5, 0.2], 23) * stats.lomax.pdf(3.01 - past, 0.5, scale=0.5))
    assert stats.chisquare(np.bincount(drawn + 1), 8000 * parts / parts.sum()).pvalue > 0.001


def test_the_earthquakes_reach_the_reference_maximum_and_warn(earthquakes):
    with pytest.warns(hp.FitWarning, match="not stationary"):
        fit = hp.fit(MODEL, earthquakes, method="mle")
    assert fit.log_likelihood() == pytest.approx(1145.08598, abs=1e-5)
    found = [value.item() for value in fit.params.values()]
    assert_allclose(found, [0.015205, 1.0459, 0.0040977, 1.13693], rtol=1e-4)


@pytest.mark.slow
def test_every_optimiser_reaches_one_maximum(events):
    best = hp.fit(MODEL, events, method="mle")
    assert all(abs(best.params[n] - TRUTH[n]) < 4 * best.standard_errors[n] for n in TRUTH)
    climb = hp.fit(MODEL, events, method="em")
    assert np.diff(climb.trace).min() > -1e-6
    for fit in (climb, hp.fit(MODEL, events, method="adam")):
        assert fit.log_likelihood() == pytest.approx(best.log_likelihood(), abs=1e-3)


@pytest.mark.long
@pytest.mark.filterwarnings(
    "ignore:.*(R-hat|effective draws):hawkes_ppl.FitWarning"
)  # `agrees` judges that
def test_every_sampler_gives_one_posterior_and_mcem_the_maximum(events):
    runs = {"nuts": {"target_accept": 0.95}, "gibbs": {}, "metropolis": {"num_samples": 15_000}}
    assert hp.compare_samplers(MODEL, events, runs).summary()["agrees"].all()
    best, noisy = (hp.fit(MODEL, events, method=m).log_likelihood() for m in ("mle", "mcem"))
    assert best - 0.1 < noisy < best


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hp.simulate(MODEL, TRUTH | {"exponent": 1.0}, end=1), "finite and above 1"),
        (lambda: hp.simulate(MODEL, TRUTH, end=1, method="exact"), "Choose from 'cluster'"),
        (lambda: hp.simulate(MODEL, TRUTH | {"branching": 3}, end=1e3, max_events=999), "is 3,"),
        (
            lambda: hp.fit(hp.Hawkes("power-law", priors={"exponent": dist.Gamma(2)}), SEQUENCES),
            "values below 1",
        ),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.usefixtures("float64")
def test_the_gradient_covers_what_enters_through_the_weights_of_the_events():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 30, 60))
    magnitudes = rng.exponential(size=60)
    index = build_index(event_table(Sequences(hp.Events(times, start=0, end=30))))
    kernel = {"scale": np.full((1, 1), 0.5), "exponent": np.full((1, 1), 2.0)}
    process = LinearProcess(KERNELS["power-law"], np.ones(1), np.full((1, 1), 0.3), kernel)

    def found(power):
        weight = jnp.exp(power * magnitudes)[index.sources.event][None] * (index.sources.event >= 0)
        own = index._replace(
            sources=index.sources._replace(weight=weight), counts=weight.sum()[None, None]
        )
        return jax.jit(backends.log_likelihood)(process, own).sum()

    def by_definition(power):
        weight = 0.3 * jnp.exp(power * magnitudes)
        lag = times[:, None] - times
        rates = 1 + (stats.lomax.pdf(lag, 1, scale=0.5) * (lag > 0)) @ weight
        return jnp.log(rates).sum() - stats.lomax.cdf(30 - times, 1, scale=0.5) @ weight

    assert jax.grad(found)(0.7) == pytest.approx(float(jax.grad(by_definition)(0.7)), rel=1e-8)
