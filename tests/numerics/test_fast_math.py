import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hawkes_ppl.numerics import fast_math

pytestmark = pytest.mark.usefixtures("float64")


def test_the_logarithms_are_numpys_from_the_least_number_to_the_greatest():
    rng = np.random.default_rng(0)
    edges = [0, -0.0, -1, -2, 1, 2, 0.5**0.5, np.inf, np.nan]
    wide = 10 ** rng.uniform(-307, 308, 5000)
    near = rng.uniform(-1, 1, 5000) ** 9
    with np.errstate(all="ignore"):
        for ours, theirs, x in (
            (fast_math.log, np.log, np.r_[wide, 1 + near, edges]),
            (fast_math.log1p, np.log1p, np.r_[wide, near, edges]),
        ):
            assert_allclose(jax.jit(ours)(x), theirs(x), rtol=1e-15)


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_the_uniforms_are_jaxs_own(make):
    key = jax.random.fold_in(make(7), 3)
    shape = (2, 1500)
    found = jax.jit(lambda key: fast_math.uniform(key, shape, np.float64))(key)
    assert_array_equal(found, jax.random.uniform(key, shape, np.float64))
