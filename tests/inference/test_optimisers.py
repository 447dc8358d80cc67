from itertools import islice, product

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import optimize

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.optimise.em import em_path
from hawkes_ppl.inference.problem import Problem
from tests.oracles import linear as oracles

OPTIMISERS = ["mle", "em", "adam"]


@pytest.mark.parametrize("method", OPTIMISERS)
@pytest.mark.parametrize(
    ("name", "maximum", "params"),
    [
        ("earthquakes", 532.738332, [0.0445065, 0.717220, 3.33090]),
        ("homicides", -5280.13834, [0.0170655, 0.928079, 0.0148744]),
        (
            "orders",
            4394.57706,
            [
                *(0.00602606, 0.00375494),
                *(0.550107, 0.295222, 0.459277, 0.462720),
                *(6.08921, 218.481, 3.71192, 7.63553),
            ],
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*times look rounded:hawkes_ppl.FitWarning")
def test_reference_maxima_are_reached(name, maximum, params, method, request):
    fit = hp.fit(hp.Hawkes(), request.getfixturevalue(name), method=method)
    assert fit.converged
    assert fit.log_likelihood() == pytest.approx(maximum, abs=1e-5)
    assert_allclose(fit.summary()["estimate"], params, rtol=1e-4)


def test_the_order_books_maximum_does_not_depend_on_the_seed(orders):
    found = [hp.fit(hp.Hawkes(), orders, method="mle", seed=s).log_likelihood() for s in range(5)]
    assert_allclose(found, 4394.57706, atol=1e-5)


@pytest.mark.parametrize("decay", ["pair", "target", "shared"])
def test_optimisers_agree_on_a_point_with_no_slope_and_the_right_errors(decay, float64):
    model = hp.Hawkes(decay=decay)
    events = hp.simulate(hp.Hawkes(), oracles.TWO_TYPES, end=200, seed=3).split(0.2)[1]
    fits = [hp.fit(model, events, method=method) for method in OPTIMISERS]
    assert_allclose([fit.log_likelihood() for fit in fits], fits[0].log_likelihood(), atol=1e-5)

    flat, unravel = ravel_pytree(fits[0].params)
    slope = jax.grad(lambda flat: oracles.log_likelihood(unravel(flat), [events]))
    gradient, hessian = jax.jit(lambda x: (slope(x), jax.jacfwd(slope)(x)))(flat)
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    assert np.abs(gradient * errors).max() < 1e-3
    assert_allclose(ravel_pytree(fits[0].standard_errors)[0], errors, rtol=1e-4)


@pytest.mark.parametrize("method", OPTIMISERS)
@pytest.mark.parametrize("factor", [86_400, 86_400e9, 1e-3])
def test_a_change_of_unit_changes_only_the_rates(two_types, factor, method):
    scaled = hp.Events(two_types.times * factor, two_types.types, start=0, end=1500 * factor)
    days, other = (hp.fit(hp.Hawkes(), events, method=method) for events in (two_types, scaled))
    assert_allclose(other.params["branching"], days.params["branching"], rtol=1e-5)
    assert_allclose(other.params["decay"] * factor, days.params["decay"], rtol=1e-5)
    shift = len(two_types) * np.log(factor)
    assert other.log_likelihood() == pytest.approx(days.log_likelihood() - shift, abs=1e-6)


@pytest.mark.parametrize("method", OPTIMISERS)
def test_fixed_entries_and_masks_hold(two_types, method):
    model = hp.Hawkes(mask=[[1, 0], [1, 1]], fixed={"baseline": [np.nan, 0.25], "decay": 3.0})
    fit = hp.fit(model, two_types, method=method)
    assert fit.params["branching"][0, 1] == 0
    assert (fit.params["baseline"][1], fit.params["decay"][0, 0]) == (0.25, 3.0)

    def loss(x):
        params = {"baseline": [x[0], 0.25], "branching": [[x[1], 0], x[2:]], "decay": 3.0}
        return -hp.log_likelihood(hp.Hawkes(), params, two_types)

    best = optimize.minimize(loss, np.full(4, 0.4), bounds=[(1e-3, 2)] * 4)
    assert fit.log_likelihood() == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("end", "count"), [(2922, None), (2922, 20)])
def test_few_events_reach_the_best_of_a_profile_over_decays(seed, end, count):
    truth = {"baseline": 0.01, "branching": 0.8, "decay": 0.025}
    times = hp.simulate(hp.Hawkes(), truth, end=end, seed=seed).times[:count]
    events = hp.Events(times - times[0])
    profile = [
        hp.fit(hp.Hawkes(fixed={"decay": decay}), events, method="mle").log_likelihood()
        for decay in np.geomspace(1e-4, 100, 30)
    ]
    fit = hp.fit(hp.Hawkes(), events, method="mle")
    assert fit.converged
    assert fit.log_likelihood() > max(profile) - 1e-6


def test_links_with_decays_far_apart_reach_the_best_of_a_grid_of_starts():
    truth = {
        "baseline": [0.3, 0.3],
        "branching": [[0.4, 0.05], [0.3, 0.1]],
        "decay": [[0.05, 500.0], [300.0, 0.3]],
    }
    events = hp.simulate(hp.Hawkes(), truth, end=3000, seed=0)
    climbs = [
        hp.fit(hp.Hawkes(), events, method="mle", init={"decay": [pair, pair[::-1]]})
        for pair in product([0.05, 2, 400], repeat=2)
    ]
    values = [fit.log_likelihood() for fit in climbs]
    assert min(values) < max(values) - 10
    assert hp.fit(hp.Hawkes(), events, method="mle").log_likelihood() > max(values) - 1e-6


@pytest.mark.parametrize("decay", ["pair", "target", "shared"])
def test_em_never_lowers_the_likelihood(decay, float64):
    problem = Problem.of(hp.Hawkes(decay=decay), Sequences(oracles.awkward_sequences()))
    values = [terms.sum() for _, terms in islice(em_path(problem, problem.starts()[0]), 40)]
    assert np.diff(values).min() > -1e-9
    assert values[-1] > values[0] + 1


@pytest.mark.parametrize("method", OPTIMISERS)
def test_without_excitation_the_estimate_is_the_poisson_rate(method):
    fit = hp.fit(hp.Hawkes(), hp.Events(np.arange(0.5, 100), start=0, end=100), method=method)
    assert fit.params["branching"] < 1e-6
    assert_allclose([fit.params["baseline"], fit.standard_errors["baseline"]], [[1], [0.1]], 1e-4)
    assert not fit.summary().isna().any(axis=None)


@pytest.mark.slow
@pytest.mark.long
def test_5000_short_sequences_fit_with_one_compilation(compilations):
    rng = np.random.default_rng(0)
    model = hp.Hawkes(decay="shared")
    truth = {"baseline": [0.2, 0.1, 0], "branching": np.diag([0.4, 0.3, 0]), "decay": 2.0}
    patients = [hp.simulate(model, truth, end=rng.uniform(1, 9), seed=s) for s in range(5000)]
    assert sum(len(events) == 0 for events in patients) > 100
    compilations.clear()
    fit = hp.fit(model, patients, method="mle")
    assert len(compilations) == 1
    for name, value in truth.items():
        assert np.all(np.abs(fit.params[name] - value) <= 4 * fit.standard_errors[name] + 1e-9)
    hp.fit(model, patients[:-10], method="mle")
    assert len(compilations) == 1


@pytest.mark.parametrize("method", OPTIMISERS)
def test_stopping_early_warns(two_types, method):
    with pytest.warns(hp.FitWarning, match="had not converged after 1 steps"):
        fit = hp.fit(hp.Hawkes(), two_types, method=method, num_steps=1, init={"decay": 200.0})
    assert not fit.converged


@pytest.mark.parametrize("method", OPTIMISERS)
def test_data_with_no_chance_are_an_error(two_types, method):
    model = hp.Hawkes(fixed={"baseline": [0.0, np.nan]}, mask=[[1, 0], [1, 1]])
    with pytest.raises(ValueError, match="no intensity"):
        hp.fit(model, two_types, method=method)


@pytest.mark.parametrize("method", ["mle", "em"])
def test_without_room_for_a_hessian_the_maximum_is_the_same(two_types, method, monkeypatch):
    model = hp.Hawkes(decay="shared", fixed={"baseline": [np.nan, 0.3]})
    best = hp.fit(model, two_types, method="mle")
    monkeypatch.setattr("hawkes_ppl.inference.problem._MOST_HESSIAN_ENTRIES", 0)
    found = hp.fit(model, two_types, method=method)
    assert found.log_likelihood() == pytest.approx(best.log_likelihood(), abs=0.01)
    with pytest.raises(ValueError, match="very many parameters"):
        _ = found.standard_errors


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*not stationary:hawkes_ppl.FitWarning")  # 10,000 links
def test_a_hundred_types_fit_with_arrays_linear_in_events_and_types():
    model = hp.Hawkes(decay="shared")
    truth = {"baseline": np.full(100, 0.5), "branching": np.eye(100) / 2}
    events = hp.simulate(model, truth | {"decay": 5.0}, end=200)
    fit = hp.fit(model, events, method="mle")
    # 9,900 free links take a share of the children, so only the true links alone are unbiased.
    own = hp.fit(hp.Hawkes(decay="shared", mask=np.eye(100)), events, method="mle")
    assert np.diag(own.params["branching"]).mean() == pytest.approx(0.5, abs=0.03)
    by_em = hp.fit(model, events, method="em")
    assert fit.log_likelihood(events) == pytest.approx(by_em.log_likelihood(events), abs=0.01)
    assert np.all(fit.params["branching"].argmax(axis=0) == np.arange(100))
    assert fit._problem.data.events.targets.lag.size < 2 * len(events) * 100
