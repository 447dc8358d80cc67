import re

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import roots_genlaguerre

import hawkes_ppl as hp
from hawkes_ppl.analysis.residuals import residuals
from hawkes_ppl.events import Sequences
from hawkes_ppl.numerics import event_index
from tests import parts
from tests.oracles import linear as oracles
from tests.oracles.linear import MARKED
from tests.zoo import fit_at

MODEL = hp.MarkedHawkes()


def awkward_sequences():
    rng = np.random.default_rng(0)

    def draw(start, end):
        times = np.r_[start, start, rng.uniform(start, end, 25).round(1), end]
        jumps = rng.gamma(2, 0.5, (len(times), 2))
        return hp.Events(times, rng.integers(2, size=len(times)), jumps=jumps)

    return [draw(0, 4), draw(5, 9).split(at=6.5)[1], hp.Events([], start=1, end=2, labels=[0, 1])]


@pytest.mark.parametrize("marks", [False, True])
def test_the_log_likelihood_matches_the_double_sum(marks, float64):
    sequences = awkward_sequences()
    expected = jax.jit(lambda p: oracles.marked_log_likelihood(p, sequences, marks))(MARKED)
    assert_allclose(hp.log_likelihood(MODEL, MARKED, sequences, marks=marks), expected, rtol=1e-12)


def test_gradient_and_hessian_match_those_of_the_double_sum(float64):
    sequences = awkward_sequences()
    rows = np.column_stack(list(MARKED.values()))

    def named(rows):
        return dict(zip(MARKED, [rows[:, 0], *jax.numpy.split(rows[:, 1:], 4, 1)], strict=True))

    slope = jax.grad(lambda rows: oracles.marked_log_likelihood(named(rows), sequences, True))
    gradient, hessian = jax.jit(lambda x: (slope(x), jax.jacfwd(slope)(x)))(rows)
    automatic = jax.grad(lambda x: MODEL.distribution(named(x), sequences).log_prob(sequences))
    by_hand = jax.jit(MODEL._derivatives)(MARKED, MODEL.prepare(Sequences(sequences)))
    assert_allclose(automatic(rows), gradient, rtol=1e-10)
    assert_allclose(by_hand.gradient, gradient, rtol=1e-10)
    assert_allclose(by_hand.hessian, np.einsum("titj->tij", hessian), rtol=1e-9, atol=1e-11)


def test_intensity_and_residuals_match_the_sums(float64):
    events = awkward_sequences()[1]
    at = np.r_[4.0, 5.0, events.times, 11.0]
    expected = oracles.marked_intensity(MARKED, events, at)
    assert_allclose(hp.intensity(MODEL, MARKED, events, at), expected, rtol=1e-12)
    times, types = oracles.past_and_present(events)
    integrals = [
        oracles.marked_integral(MARKED, events, times[:k][types[:k] == types[k]][-1], times[k])
        for k in range(len(times) - len(events), len(times))
    ]
    found = residuals(MODEL, MARKED, Sequences(events)).rescaled
    assert_allclose(found, np.array(integrals)[np.arange(len(events)), events.types], atol=1e-12)


@pytest.mark.parametrize("method", ["cluster", "exact", "inversion", "thinning"])
def test_simulations_pass_time_rescaling_with_the_right_jumps_and_parents(method):
    events = hp.simulate(MODEL, MARKED, end=10_000, method=method)
    assert residuals(MODEL, MARKED, Sequences(events)).ks_p_value > 0.001
    shape, rate = (MARKED[name].T[events.types] for name in ("jump_shape", "jump_rate"))
    assert (
        stats.kstest(stats.gamma(shape).cdf(events.jumps * rate).ravel(), "uniform").pvalue > 0.001
    )

    child = np.flatnonzero(events.parents >= 0)
    children = np.zeros_like(events.jumps)
    np.add.at(children, (events.parents[child], events.types[child]), 1)
    expected = events.jumps / MARKED["decay"].T[events.types]
    for part in (events.jumps * rate > shape, events.jumps * rate <= shape):
        assert abs((children - expected)[part].sum()) < 4 * np.sqrt(expected[part].sum())

    branching = MARKED["jump_shape"] / MARKED["jump_rate"] / MARKED["decay"]
    total = np.linalg.inv(np.eye(2) - branching)
    mean = hp.stationary_rate(MODEL, MARKED)
    noise = np.diag(mean + branching**2 / MARKED["jump_shape"] @ mean)
    error = np.sqrt(np.diag(total @ noise @ total.T) * 10_000)
    assert np.all(np.abs(np.bincount(events.types) - mean * 10_000) < 4 * error)


@pytest.mark.parametrize("method", ["cluster", "exact"])
def test_what_is_left_of_the_history_and_the_origin_causes_its_mean_count(method):
    history = hp.Events([0.5], [1], start=0, end=1, labels=[0, 1], jumps=[[3e4, 5e4]])
    params = MARKED | {"jump_rate": 1e9, "initial_excitation": MARKED["initial_excitation"] * 1e5}
    events = hp.simulate(MODEL, params, end=1.7, history=history, method=method)
    expected = oracles.marked_integral(params, history, 1, 1.7)
    assert np.all(np.abs(np.bincount(events.types) - expected) < 4 * np.sqrt(expected))


@pytest.mark.long
def test_optimisers_agree_and_recover_the_truth_under_a_mask():
    model = hp.MarkedHawkes(mask=[[1, 0], [1, 1]], fixed={"initial_excitation": 0})
    truth = {name: value for name, value in MARKED.items() if name != "initial_excitation"}
    events = hp.simulate(model, truth, end=2000)
    assert not events.jumps[events.types == 1, 0].any()
    newton, adam = (hp.fit(model, events, method=method) for method in ("mle", "adam"))
    assert adam.log_likelihood(marks=True) == pytest.approx(newton.log_likelihood(marks=True))
    found, errors = (
        ravel_pytree({n: p[n] for n in truth})[0] for p in (newton.params, newton.standard_errors)
    )
    assert np.all((np.abs(found - ravel_pytree(truth)[0]) < 4 * errors) | (errors == 0))
    with pytest.raises(ValueError, match="remove it with mask="):
        hp.fit(MODEL, events)


ONE = {"baseline": 0.4, "decay": 1.5, "jump_shape": 0.8, "jump_rate": 0.5, "initial_excitation": 1}


def exact_latent_likelihood(times, end):
    """Under `ONE`. The jumps enter as polynomials times gamma densities, so the rule is exact."""
    times = np.array(times)
    rate = 0.5 + (1 - np.exp(-1.5 * (end - times))) / 1.5
    nodes, weights = roots_genlaguerre(4, 0.8 - 1)
    jumps = np.stack(np.meshgrid(*(nodes / r for r in rate), indexing="ij"), axis=-1)
    weight = np.prod(np.meshgrid(*[weights / weights.sum()] * len(times), indexing="ij"), axis=0)
    lag = times[:, None] - times
    intensity = 0.4 + np.exp(-1.5 * times) + jumps @ (np.exp(-1.5 * np.abs(lag)) * (lag > 0)).T
    quiet = np.exp(-0.4 * end - (1 - np.exp(-1.5 * end)) / 1.5) * np.prod((0.5 / rate) ** 0.8)
    return quiet * np.sum(weight * intensity.prod(axis=-1))


@pytest.mark.slow
def test_the_particle_filter_matches_quadrature_over_latent_jumps():
    times = [0.3, 0.5, 0.5, 1.2]
    events = hp.Events(times, start=0, end=2.5)
    whole = exact_latent_likelihood(times, 2.5)
    early = exact_latent_likelihood(times[:3], 0.8)
    for data, expected in (
        (events, np.log(whole)),
        (events.split(at=0.8)[1], np.log(whole / early)),
        ([events, events], 2 * np.log(whole)),
    ):
        found = hp.log_likelihood(MODEL, ONE, data, num_particles=20_000)
        assert 0 < found.standard_error < 0.01
        assert abs(found - expected) < 5 * found.standard_error  # t with 7 degrees: 0.2%

    params = MODEL._parameter_space(Sequences(events)).resolve(ONE)
    found = residuals(MODEL, params, Sequences(events), num_particles=20_000)
    quiet = exact_latent_likelihood(times[:3], 1.2) / exact_latent_likelihood(times[:3], 0.5)
    assert abs(found.rescaled[3] + np.log(quiet)) < 5 * found.standard_errors[3]


@pytest.mark.long
def test_latent_residuals_of_two_types_are_uniform_and_constant_jumps_give_the_plain_score():
    drawn = hp.simulate(MODEL, MARKED, end=400)
    events = hp.Events(drawn.times, drawn.types, start=0, end=400)
    assert residuals(MODEL, MARKED, Sequences(events)).ks_p_value > 0.001
    mean = MARKED["jump_shape"] / MARKED["jump_rate"]
    steady = MARKED | {"jump_shape": 1e12, "jump_rate": 1e12 / mean, "initial_excitation": 0}
    plain = {
        "baseline": MARKED["baseline"],
        "branching": mean / MARKED["decay"],
        "decay": MARKED["decay"],
    }
    expected = hp.log_likelihood(hp.Hawkes(), plain, events)
    assert hp.log_likelihood(MODEL, steady, events) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: hp.fit(MODEL, e, method="mle"), "mle cannot.*no closed form.*'gibbs'"),
        (lambda e: hp.fit(MODEL, e, method="adam"), "adam cannot.*no closed form"),
        (lambda e: hp.fit(MODEL, e.split(0.5)[1]), "scored but not fitted"),
        (lambda e: hp.intensity(MODEL, ONE, e, [1.0]), "Give the events jumps="),
        (lambda e: hp.simulate(MODEL, ONE, end=9, history=e), "Give the events jumps="),
        (lambda e: MODEL.distribution(ONE, e), "no closed form"),
    ],
)
def test_latent_jumps_are_never_plugged_in(call, message):
    with pytest.raises(ValueError, match=message):
        call(hp.Events([1, 2, 4]))


@pytest.mark.long
def test_latent_residuals_of_each_type_match_the_closed_form():
    """After one event, each target's own jump is independent: Λ = shape·log(1 + exposure/rate)."""
    params = {"baseline": [0.1, 0.3], "decay": [[5, 1], [0.3, 1]], "jump_shape": 0.2}
    params |= {"jump_rate": [[0.05, 1], [0.5, 1]], "initial_excitation": 0}
    sequences = Sequences(hp.Events([0, 5], [0, 1]))
    found = residuals(
        MODEL, MODEL._parameter_space(sequences).resolve(params), sequences, 0, 50_000
    )
    expected = 0.3 * 5 + 0.2 * np.log1p(-np.expm1(-0.3 * 5) / 0.3 / 0.5)
    assert abs(found.rescaled[1] - expected) < 5 * found.standard_errors[1]


OTHER_KERNELS = [case for case in parts.PAIRS if re.search("(kernel|tials|latency) with obs", case)]


@pytest.mark.long
@pytest.mark.parametrize("large", [False, True], ids=["all targets", "target by target"])
@pytest.mark.parametrize("case", OTHER_KERNELS)
def test_any_kernel_takes_a_history_and_several_sequences(case, large, monkeypatch):
    if large:
        monkeypatch.setattr(event_index, "_MOST_TABULATED", 1)
    params, (events,) = next(parts.draws(case, 30))
    early, late = events.split(at=12.0)
    found = hp.log_likelihood(parts.MODELS[case], params, [early, late, events])
    quadrature = 1e-6 * ("Weibull" in case)  # the error that docs/kernels.md states
    expected = 2 * parts.log_likelihood(case, params, events)
    assert found == pytest.approx(expected, rel=1e-8, abs=quadrature)


@pytest.mark.long
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("case", OTHER_KERNELS)
def test_the_shards_of_any_kernel_add_up(case):
    params, (events,) = next(parts.draws(case, 30))
    model = parts.MODELS[case]
    shards = model._shards(Sequences(events), 3)
    found = sum(jax.jit(model.log_likelihood)(params, shard).sum() for shard in shards)
    quadrature = 1e-6 * ("Weibull" in case)
    expected = parts.log_likelihood(case, params, events)
    assert found == pytest.approx(expected, rel=1e-8, abs=quadrature)


@pytest.mark.long
@pytest.mark.parametrize("case", OTHER_KERNELS)
def test_only_an_initial_step_excites_an_event_at_the_very_start(case):
    params, _ = next(parts.draws(case, 5))
    events = hp.Events([0.0, 0.7], [0, 1], start=0, end=2, jumps=[[0.3, 0.5], [0.2, 0.1]])
    rates, integrals = parts.by_definition(case, params, events, np.array([0.0, 0.7, 2.0]))
    has_step = "decay" in params or "exponent" in params
    first = params["baseline"][0] + has_step * params["initial_excitation"][0].sum()
    expected = np.log(first * rates[1, 1]) - integrals[2].sum()
    assert hp.log_likelihood(parts.MODELS[case], params, events) == pytest.approx(expected)
    assert hp.intensity(parts.MODELS[case], params, events, 0.0)[0, 0] == pytest.approx(first)


def test_latent_jumps_that_no_sweep_draws_have_no_attribution():
    fit = fit_at(hp.MarkedHawkes(latency=0.5), ONE, hp.Events([1, 2, 4]))
    with pytest.raises(ValueError, match="only the Gibbs sampler draws"):
        fit.attribution()
