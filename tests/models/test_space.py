"""A kernel in space that writes only the three required methods gets all that space offers."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from hawkes_ppl.events.region import Region
from hawkes_ppl.models.space.distances import positions_of, scatter, squared_distance
from hawkes_ppl.models.space.edge_correction import border_rule, share_inside
from hawkes_ppl.models.space.kernels import SpatialKernel, SpatialPowerLaw
from hawkes_ppl.models.space.pairs import TILE, PossibleParents, sum_over_pairs
from hawkes_ppl.numerics.derivatives import multi_indices

pytestmark = pytest.mark.usefixtures("float64")
CORNER = np.array([4.0, 3.0])
REGION = Region.of((0, CORNER[0], 0, CORNER[1]), geographic=False)
PLACES = np.random.default_rng(0).random((2 * TILE, 2)) * CORNER


@dataclass(frozen=True)
class Gaussian(SpatialKernel):
    """exp(−r²/σ)/(π·σ), under which each coordinate has the variance σ/2."""

    def log_density(self, params, squared, xp=jnp):
        return -squared * xp.exp(-params["log_range"]) - params["log_range"] - np.log(np.pi)

    def mass_within(self, params, squared):
        return -jnp.expm1(-squared * jnp.exp(-params["log_range"]))

    def sample(self, rng, params):
        return rng.exponential(np.exp(params["log_range"]))


def test_a_gaussian_kernels_share_of_a_box_is_a_product_of_normal_probabilities():
    ranges = np.resize([0.1, 2.0], len(PLACES))
    rule = border_rule(REGION, PLACES)
    shares = share_inside(Gaussian(), lambda column: {"log_range": jnp.log(column)}, ranges, rule)
    normal = stats.norm(PLACES, np.sqrt(ranges / 2)[:, None])
    assert_allclose(shares, np.prod(normal.cdf(CORNER) - normal.cdf(0), axis=1), atol=1e-4)


def test_a_gaussian_kernels_children_have_normal_offsets():
    rng = np.random.default_rng(0)
    origins = np.ones((4000, 2))
    squared = Gaussian().sample(rng, {"log_range": np.full(len(origins), np.log(2.0))})
    offsets = scatter(rng, REGION, origins, squared) - origins
    assert stats.kstest(offsets.ravel(), "norm").pvalue > 0.001


def test_a_gaussian_kernels_sums_over_pairs_and_their_derivatives_are_the_double_sums():
    rows = np.arange(len(PLACES))
    possible = PossibleParents(np.ones(len(rows), bool), first=0 * rows, before=rows)
    pairs = possible.all_pairs(len(rows))
    pairs = pairs._make(None if array is None else jnp.asarray(array) for array in pairs)
    positions = jnp.asarray(positions_of(REGION, PLACES))

    def log_term(child, parent):
        squared = squared_distance(positions[:, child], positions[:, parent])
        return Gaussian().log_expansion({"log_range": jnp.log(0.5)}, squared)

    wanted = multi_indices(["log_range"], 2)
    first = jnp.asarray(possible.first)
    sums = sum_over_pairs(log_term, pairs, first, jnp.asarray(possible.before), wanted, float)
    ratio = np.square(PLACES[:, None] - PLACES).sum(axis=-1) / 0.5
    terms = np.tril(np.exp(-ratio) / (np.pi * 0.5), -1)
    factors = [1, ratio - 1, (ratio - 1) ** 2 - ratio]
    assert_allclose(sums, [np.sum(terms * factor, axis=1) for factor in factors], atol=1e-11)


def test_the_power_laws_own_derivatives_are_the_automatic_ones():
    kernel = SpatialPowerLaw()
    params = {"log_range": jnp.asarray(-0.7), "exponent": jnp.asarray(1.6)}
    squared = jnp.array([0.0, 0.3, 50.0])
    by_hand = kernel.log_expansion(params, squared)
    automatic = SpatialKernel.log_expansion(kernel, params, squared)
    assert_allclose(by_hand.value, automatic.value, rtol=1e-12)
    for taken in multi_indices(list(params), 2):
        expected = automatic.of_exponential(taken)  # one is exactly 0 at a distance of 0
        assert_allclose(by_hand.of_exponential(taken), expected, rtol=1e-10, atol=1e-14)
