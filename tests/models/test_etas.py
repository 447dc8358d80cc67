"""The likelihood and the simulator of ETAS follow its definition."""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import integrate, stats

import hawkes_ppl as hp
from hawkes_ppl.events.region import Region
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models import Sequences
from hawkes_ppl.models.etas import likelihood
from hawkes_ppl.models.space import edge_correction
from hawkes_ppl.models.space.background import BackgroundMap
from tests.oracles import etas as oracle
from tests.oracles.etas import SPACE, TIME
from tests.zoo import fit_at

BOX = (0, 40, 0, 30)
REGIONS = {
    "plane": (BOX, False),
    "California": ((-117, -116, 33.8, 34.8), True),
    "date line": ((179.5, -179.5, -20, -19), True),
    "Arctic": ((0, 60, 85, 89), True),
    "continent": ((100, 160, -10, 50), True),
}


def in_space(region, **options):
    return hp.ETAS(3.0, True, region, "uniform", **options)


@pytest.mark.parametrize("p", [0.4, 0.9, 1.0, 1.2, 3.0])
def test_the_likelihood_in_time_is_the_double_sum(p):
    events = oracle.scattered(200)
    params = TIME | {"p": p}
    expected = oracle.log_likelihood(params, events)
    assert hp.log_likelihood(hp.ETAS(3.0), params, events) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("p", [0.8, 1.2])
@pytest.mark.parametrize("name", REGIONS)
def test_the_likelihood_in_space_is_the_double_sum_less_the_integral_over_the_box(name, p):
    (box, geographic) = REGIONS[name]
    params = SPACE | {"p": p, "D": 20.0, "q": 1.3}
    events = oracle.scattered(60, box, geographic)
    expected = oracle.log_likelihood(params, events, [box])
    assert hp.log_likelihood(in_space(box), params, events) == pytest.approx(expected, abs=1e-5)


def test_events_outside_a_polygon_or_before_the_start_excite_and_are_not_scored():
    boxes = [(5, 35, 0, 10), (5, 15, 10, 25)]
    events = oracle.scattered(100, BOX)
    polygon = shapely.union_all([shapely.box(w, s, e, n) for w, e, s, n in boxes])
    scored = shapely.contains_xy(polygon, *events.locations.T) & (events.times > 30)
    expected = oracle.log_likelihood(SPACE | {"D": 5.0}, events, boxes, scored, 30)
    events = events._replace(states=0 * events.types, initial_state=0, state_labels=(0,))
    for region in (polygon, polygon.exterior.coords[::-1]):
        found = hp.log_likelihood(in_space(region, start=30), SPACE | {"D": 5.0}, events)
        assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("top", [None, 7.0])
def test_the_marks_add_the_probabilities_of_their_bins(top):
    events = oracle.scattered(200)
    model = hp.ETAS(3.0, max_magnitude=top)
    excess = stats.truncexpon(((top or 50) - 2.9) * np.log(10), 2.95, 1 / np.log(10))
    bins = excess.sf(events.magnitudes - 0.05) - excess.sf(events.magnitudes + 0.05)
    with_marks, without = (hp.log_likelihood(model, TIME, events, marks=x) for x in (True, False))
    assert with_marks - without == pytest.approx(np.log(bins / 0.1).sum())


@pytest.mark.parametrize("space", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_residuals_and_the_causes_are_those_of_the_definition(space):
    events = oracle.scattered(80, BOX)
    boxes = [BOX] * space
    model, params = (in_space(BOX), SPACE) if space else (hp.ETAS(3.0), TIME)
    fit = fit_at(model, params, events)
    pairs = oracle.pair_rates(params, events)
    expected = oracle.compensator(params, events, events.times, boxes)
    assert_allclose(fit.residuals().rescaled.cumsum(), expected, rtol=1e-6)
    immigrants = params["mu"] / (1200 if space else 1)
    causes = fit.attribution()
    assert_allclose(causes.background, immigrants / (immigrants + pairs.sum(axis=1)), rtol=1e-7)
    likeliest = pairs[range(1, 80), causes.parents[1:, 0]]
    assert_allclose(likeliest, pairs[1:].max(axis=1))


def test_the_draws_of_a_fit_share_one_edge_correction():
    model = hp.ETAS(3.0, True, BOX, background="uniform")
    fit = fit_at(model, [SPACE, SPACE | {"D": 1.0}], hp.simulate(model, SPACE, end=50))
    edge_correction._kept_rule.cache_clear()
    fit.residuals()
    assert edge_correction._kept_rule.cache_info().misses == 1


@pytest.mark.long
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("completeness", ["constant", (1.5, 0.75)])
@pytest.mark.parametrize("space", [False, True])
def test_the_gradient_and_the_hessian_match_finite_differences(space, completeness):
    model = hp.ETAS(3.0, space, background="uniform", completeness=completeness)
    problem = Problem.of(model, Sequences(oracle.scattered(150, BOX).split(0.2)[1]))
    flat = problem.to_raw(problem.layout.flatten(SPACE if space else TIME))
    step = 1e-4 * flat * np.random.default_rng(0).standard_normal(len(flat))
    low, here, high = (problem.terms(problem.from_raw(flat + k * step)).sum() for k in (-1, 0, 1))
    value, gradient, hessian = problem.likelihood.derivatives(flat, problem.free, problem.data)
    assert value.sum() == pytest.approx(here, rel=1e-12)
    assert gradient[0] @ step == pytest.approx((high - low) / 2, rel=1e-5)
    assert step @ hessian[0] @ step == pytest.approx(high + low - 2 * here, rel=1e-3)


def test_a_varying_completeness_thins_the_intensity_after_a_large_shock():
    """The completeness is 6 − 2.5 − 0.75·log₁₀ t, rounded up to a multiple of 0.2."""
    model = hp.ETAS(3.0, completeness=(2.5, 0.75), magnitude_step=0.1)
    events = hp.Events([0.0], magnitudes=[6.0], start=0, end=30)
    at = np.linspace(0, 30, 30_001)[1:] - 5e-4
    found, whole = (hp.intensity(x, TIME, events, at).ravel() for x in (model, hp.ETAS(3.0)))
    deficit = np.clip(np.ceil((0.5 - 0.75 * np.log10(at)) / 0.2) * 0.2, 0, 2.8)
    assert_allclose(found, whole * 10**-deficit, rtol=1e-6)
    expected = np.log(TIME["mu"]) - found.sum() / 1000
    assert hp.log_likelihood(model, TIME, events) == pytest.approx(expected, rel=1e-4)


def test_the_branching_ratio_is_the_mean_number_of_children():
    mean = stats.truncexpon(4 * np.log(10), scale=1 / np.log(10)).expect(lambda m: np.exp(1.2 * m))
    expected = 0.03 * integrate.quad(lambda lag: (lag + 0.02) ** -1.2, 0, np.inf)[0] * mean
    model = hp.ETAS(3.0, max_magnitude=7.0)
    assert hp.spectral_radius(model, TIME) == pytest.approx(expected, rel=1e-6)
    for change in ({"p": 1.0}, {"alpha": 2.4}):
        assert hp.spectral_radius(hp.ETAS(3.0), TIME | change) == np.inf


@pytest.mark.parametrize("p", [0.9, 1.2])
def test_the_definition_rescales_a_simulation_to_a_unit_poisson_process(p):
    params = TIME | {"p": p}
    events = hp.simulate(hp.ETAS(3.0), params, end=1000)
    waits = np.diff(oracle.compensator(params, events, events.times), prepend=0)
    assert stats.kstest(waits, "expon").pvalue > 0.001
    assert stats.kstest((events.magnitudes - 3) * np.log(10), "expon").pvalue > 0.001


@pytest.mark.parametrize("name", ["plane", "date line", "Arctic"])
def test_simulated_children_lie_at_the_kernels_distances(name):
    box, geographic = REGIONS[name]
    events = hp.simulate(in_space(box, geographic=geographic), SPACE, end=2000)
    child = events.parents >= 0
    parent = events.parents[child]
    squared = oracle.squared_distances(*(events.locations[x] for x in (child, parent)), geographic)
    sigma = SPACE["D"] * np.exp(SPACE["gamma"] * (events.magnitudes[parent] - 3))
    assert stats.kstest(squared / sigma, stats.lomax(SPACE["q"] - 1).cdf).pvalue > 0.001
    x, y = events.locations[~child].T
    heights = np.sin(np.radians([*box[2:], *y])) if geographic else np.r_[box[2:], y]
    for own in (
        (x - box[0]) % 360 / ((box[1] - box[0]) % 360),
        (heights[2:] - heights[0]) / np.ptp(heights[:2]),
    ):
        assert stats.kstest(own, "uniform").pvalue > 0.001


@pytest.mark.parametrize("name", ["plane", "date line"])
def test_a_learned_background_is_a_density_and_is_simulated(name):
    (box, geographic) = REGIONS[name]
    rng = np.random.default_rng(0)
    region = Region.of(box, geographic)
    background = BackgroundMap(region, np.array([[0.7, 10, 5, 90, 20, 40]]))
    points = region.in_bounds(rng.random((400_000, 2)))
    weights = background.density(points) * region.area
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / 630)
    drawn = background.sample(rng, 5000)
    expected = np.average(points[:, 1], weights=weights)
    assert drawn[:, 1].mean() == pytest.approx(expected, abs=4.5 * drawn[:, 1].std() / 70)


@pytest.mark.long
@pytest.mark.usefixtures("float64")
def test_sampled_pairs_have_the_error_that_the_manual_states():
    events = hp.simulate(in_space((0, 200, 0, 200)), SPACE, end=5000)
    rates = []
    for count in (10**6, 192):
        problem = Problem.of(in_space((0, 200, 0, 200), pairs_per_event=count), Sequences(events))
        rates.append(sum(likelihood.rates(SPACE, problem.data))[np.asarray(problem.data.scored)])
    errors = np.asarray(rates[1] / rates[0] - 1)
    assert 0 < errors.std() < 0.02
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(len(errors))
