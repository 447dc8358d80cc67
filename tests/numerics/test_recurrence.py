import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from hawkes_ppl.numerics.recurrence import linear_recurrence, moment_recurrence

rng = np.random.default_rng(0)
FACTORS = rng.random((2, 9)) * (np.arange(9) > 0)
TERMS = rng.random((2, 9))
GAPS = rng.random(9)


@pytest.fixture(autouse=True, params=["sequential", "parallel"])
def form(request):
    with hp.recursions(request.param):
        yield


def test_moments_match_the_double_sum(float64):
    times = np.cumsum(GAPS)
    for power, moment in enumerate(moment_recurrence(FACTORS, TERMS, GAPS, 2)):
        expected = [
            sum(
                TERMS[:, k] * FACTORS[:, k + 1 : n + 1].prod(1) * (times[n] - times[k]) ** power
                for k in range(n + 1)
            )
            for n in range(9)
        ]
        assert_allclose(moment.T, expected, rtol=1e-12)


@pytest.mark.parametrize(("power", "order"), [(0, 2), (2, 1)])
def test_the_derivatives_match_finite_differences(float64, power, order):
    def moment(factors, terms, gaps):
        return moment_recurrence(factors * (np.arange(9) > 0), terms, gaps, power)[-1]

    check_grads(jax.jit(moment), (FACTORS, TERMS, GAPS), order)


def test_a_batch_along_any_axis_is_a_loop(float64):
    found = jax.vmap(linear_recurrence, (None, 1))(FACTORS[0], TERMS.T)
    assert_allclose(found, [linear_recurrence(FACTORS[0], terms) for terms in TERMS])
