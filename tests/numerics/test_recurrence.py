import numpy as np
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from hawkes_ppl.numerics.recurrence import linear_recurrence, moment_recurrence

rng = np.random.default_rng(0)
FACTORS = rng.random((2, 9)) * (np.arange(9) > 0)
TERMS, GAPS = rng.random((2, 9)), rng.random(9)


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


def test_the_custom_derivative_matches_finite_differences(float64):
    check_grads(lambda f, t: linear_recurrence(f * (np.arange(9) > 0), t), (FACTORS, TERMS), 2)
