import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hawkes_ppl as hp

pytestmark = pytest.mark.usefixtures("float64")


def assert_columns_follow(draws, law):
    """KS tests of each column, at a joint level of 0.1%."""
    p_values = stats.kstest(law.cdf(np.asarray(draws)), "uniform", axis=0).pvalue
    assert np.min(p_values) > 0.001 / np.size(p_values), p_values


@pytest.mark.parametrize("rows", [120, 5000, 40_000])  # drawn whole, compacted, and in chunks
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


WIDTHS = np.array([1e-9, 1e-4, 1.0, 1e4, 1e12])
SHAPES = np.array([1.0, 1.2, 5.0, 1e3, 1e9])


@pytest.mark.slow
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
