"""The accelerator's sums by index are NumPy's, and lower to no atomic addition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from hawkes_ppl.numerics import segments

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("cells", [3, 200])
def test_sums_and_the_gradient_of_a_gather_are_those_of_numpy(cells):
    rng = np.random.default_rng(0)
    index = (rng.integers(2, size=(9, 1)), rng.integers(cells, size=(9, 50)))
    values = rng.random((9, 50, 3))
    expected = np.zeros((2, cells, 3))
    table = jnp.array(rng.random((2, cells, 3)))
    np.add.at(expected, index, values)

    @jax.jit
    def both(table):
        gradient = jax.grad(lambda x: jnp.sum(segments.gather(x, *index) * values))(table)
        return segments.add_at(table, index, values) - table, gradient

    with hp.recursions("parallel"):
        assert_allclose(both(table), [expected] * 2, atol=1e-12)
        assert_allclose(segments.gather(table, *index), table[index])
        beyond = segments.segment_sum(
            jnp.array([1, -np.inf, 4, 8]), np.array([0, 1, cells, -1]), cells
        )
    assert beyond[:3].tolist() == [1, -np.inf, 0]
    assert not beyond[2:].any()
