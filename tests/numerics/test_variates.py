import jax
import jax.numpy as jnp
import numpy as np
import pytest
from polyagamma import random_polyagamma
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.numerics.variates import polya_gamma
from hawkes_ppl.numerics.variates.adaptive_rejection import adaptive_rejection

pytestmark = pytest.mark.usefixtures("float64")


def assert_columns_follow(draws, law):
    """KS tests of each column, at a joint level of 0.1%."""
    p_values = stats.kstest(law.cdf(np.asarray(draws)), "uniform", axis=0).pvalue
    assert np.min(p_values) > 0.001 / np.size(p_values), p_values


@pytest.mark.parametrize("rows", [120, 5000, 40_000])  # few lanes, more, and the most
def test_gamma_draws_follow_their_law_from_tiny_shapes_to_huge(rows):
    shapes = np.array([1e-3, 0.05, 0.5, 1.0, 1.5, 7.0, 1e3, 1e10])
    draws = hp.random.log_gamma(jax.random.key(0), np.tile(shapes, (rows, 1)))
    assert_columns_follow(draws, stats.loggamma(shapes))


def test_gamma_draws_in_float32_follow_their_law():
    shapes = np.array([0.3, 2.0, 1e5], np.float32)
    draws = hp.random.gamma(jax.random.key(0), np.tile(shapes, (20_000, 1)))
    assert draws.dtype == np.float32
    assert_columns_follow(draws, stats.gamma(shapes))


def test_a_bad_gamma_shape_gives_nan_and_no_endless_loop():
    assert np.isnan(hp.random.gamma(jax.random.key(0), jnp.array([0, -1, np.nan, np.inf]))).all()


TILTS = np.array([0, 1e-8, 0.5, -2, 3.05, 3.15, 6, -20, 100, 900])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_polya_gamma_draws_have_the_closed_form_moments_and_laplace_transform(dtype):
    draws = hp.random.polya_gamma(jax.random.key(0), np.tile(TILTS, (100_000, 1)).astype(dtype))
    assert draws.dtype == dtype
    draws = np.asarray(draws, float)
    c = np.maximum(np.abs(TILTS), 1e-3)
    mean = np.tanh(c / 2) / (2 * c)
    variance = (np.tanh(c / 2) - c / 2 * (1 - np.tanh(c / 2) ** 2)) / (2 * c**3)
    transform = np.cosh(c / 2) / np.cosh(np.sqrt(c**2 / 4 + 1 / mean))
    for values, expected in (
        (draws, mean),
        ((draws - mean) ** 2, variance),
        (np.exp(-2 * draws / mean), transform),
    ):
        assert stats.ttest_1samp(values, expected[None]).pvalue.min() > 0.001 / 30


def test_polya_gamma_draws_are_like_those_of_the_c_package():
    tilts = np.tile(TILTS[:-1], (50_000, 1))
    ours = np.asarray(hp.random.polya_gamma(jax.random.key(1), tilts))
    theirs = random_polyagamma(1, tilts, method="devroye", random_state=1)
    assert stats.ks_2samp(ours, theirs, method="asymp").pvalue.min() > 0.001 / len(TILTS)


def test_a_polya_gamma_attempt_succeeds_with_the_stated_chance():
    uniforms = jax.random.uniform(jax.random.key(2), (2, 100_000, len(TILTS)))
    accepted = np.isfinite(jax.jit(polya_gamma.attempt)(uniforms, TILTS)).mean(axis=0)
    assert np.abs(accepted - polya_gamma.acceptance(TILTS)).max() < 4 * 0.45 / np.sqrt(100_000)
    assert polya_gamma.acceptance(np.linspace(0, 50, 50_001)).min() > polya_gamma.LEAST_ACCEPTANCE
    assert np.isnan(hp.random.polya_gamma(jax.random.key(0), jnp.array([np.nan, np.inf]))).all()


WIDTHS = np.array([1e-9, 1e-4, 1.0, 1e4, 1e12])
SHAPES = np.array([1.0, 1.2, 5.0, 1e3, 1e9])


@pytest.mark.long
@pytest.mark.parametrize(
    ("log_density", "bounds", "law"),
    [
        (lambda x: -0.5 * ((x - 3) / WIDTHS) ** 2, {}, stats.norm(3, WIDTHS)),
        (lambda x: -jnp.abs(x / WIDTHS), {}, stats.laplace(0, WIDTHS)),
        (lambda x: (SHAPES - 1) * jnp.log(x) - x, {"lower": 0}, stats.gamma(SHAPES)),
        (
            lambda x: 2 * jnp.log(x) - x / WIDTHS,
            {},
            stats.gamma(3, scale=WIDTHS),
        ),  # finds its bound
        (lambda x: jnp.log(x) + 4 * jnp.log1p(-x), {"lower": 0, "upper": 1}, stats.beta(2, 5)),
        (lambda x: 0 * x, {"lower": -1, "upper": 2}, stats.uniform(-1, 3)),
        (lambda x: -0.5 * (x + 9) ** 2, {"lower": 0}, stats.truncnorm(9, np.inf, loc=-9)),
    ],
)
def test_ars_draws_follow_known_laws_from_very_narrow_to_very_wide(log_density, bounds, law):
    draws, info = hp.random.ars(jax.random.key(0), log_density, np.full((4000, 5), 0.4), **bounds)
    assert_columns_follow(draws, law)
    assert info.evaluations.max() < 80


def test_the_envelope_tightens_so_that_rejections_become_rare():
    _, info = hp.random.ars(jax.random.key(0), lambda x: -(x**2) / 2, np.full(20_000, 0.3))
    assert info.evaluations.mean() < 5
    assert info.evaluations.max() < 16


def test_ars_runs_under_jit_and_vmap():
    def draw(key, mean):
        return hp.random.ars(key, lambda x: -((x - mean) ** 2) / 2, 0.0)[0]

    means = np.linspace(-50, 50, 3000)
    draws = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 3000), means)
    assert_columns_follow(draws - means, stats.norm())


def test_under_jit_a_failed_draw_is_nan_and_says_why():
    convex = jax.jit(lambda key: hp.random.ars(key, jnp.square, jnp.ones(3)))
    draws, info = convex(jax.random.key(0))
    assert np.isnan(draws).all()
    assert info.not_concave.all()


@pytest.mark.parametrize(
    ("log_density", "options", "message"),
    [
        (lambda x: jnp.logaddexp(-((x - 2) ** 2), -((x + 2) ** 2)), {}, "not log-concave"),
        (lambda x: -jnp.log1p(x**2), {}, "not log-concave"),
        (lambda x: x, {}, "No draw was accepted in 200"),
        (lambda x: jnp.nan * x, {}, "start must lie"),
        (lambda x: -x, {"lower": 5}, "start must lie"),
        (lambda x: -jnp.sum(x**2), {}, "do not sum it"),
    ],
)
def test_unsuitable_densities_are_an_error(log_density, options, message):
    with pytest.raises(ValueError, match=message):
        hp.random.ars(jax.random.key(0), log_density, np.full(200, 0.3), **options)


def test_stepping_out_never_ends_within_rounding_of_a_bound(float64):
    """Steps of a quarter and three quarters of the start would end at 1e-16, and not at 0."""
    start = np.random.default_rng(0).uniform(4, 6, 500)

    def log_density(x):
        return -50 * x - (300 - 300 * jax.numpy.exp(-x)) / x

    draws, info = adaptive_rejection(
        jax.random.key(0), log_density, start, lower=0, scale=start / 4 * (1 - 3e-16)
    )
    assert not info.not_concave.any()
    assert np.all(draws > 0)
