"""The negative-binomial noise of a count, and of the share of it that has been reported.

A count with the mean μ is Poisson, at a rate that is gamma with that mean and the variance
overdispersion·μ^power. The rate's shape is the `size`. If each case is reported with some
probability, the reported count is negative binomial with the same size.
"""

from functools import partial
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.random import Generator
from scipy import special

from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.arrays import EitherArray
from hawkes_ppl.numerics.elementwise import with_stored_slopes
from hawkes_ppl.numerics.fast_math import differentiable_log, differentiable_log1p

ByCell = Float[EitherArray, "... rows type"]

LEAST_MEAN = 1e-12
MOST_MEAN = 1e15  # beyond which floats hold no whole numbers

_LARGEST_SIZE = 1e13  # which stands for the Poisson distribution
_SHIFT = 6  # of the gamma function's argument, after which Stirling's series is good to 10⁻¹¹
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def size_at(params: Params, mean: ByCell, xp: ModuleType = jnp) -> ByCell:
    """Return μ²/(overdispersion·μ^power)."""
    overdispersion = xp.asarray(params["overdispersion"])[..., None, None]
    power = xp.asarray(params["overdispersion_power"])[..., None, None]
    log_mean = differentiable_log(mean) if xp is jnp else np.log(mean)
    return 1 / (overdispersion * xp.exp((power - 2) * log_mean) + 1 / _LARGEST_SIZE)


def _stirling_remainder(argument: ByCell) -> ByCell:
    inverse = 1 / argument
    series = jnp.zeros_like(inverse)
    for coefficient in _STIRLING:
        series = series * inverse**2 + coefficient
    return series * inverse


def log_constant(counts: ByCell) -> ByCell:
    """Return the part of a log-probability that has no parameter: y·log y − y − log y!."""
    return special.xlogy(counts, counts) - counts - special.gammaln(counts + 1)


def log_of_none(mean: ByCell, size: ByCell) -> ByCell:
    """Return log P(0) = −k·log(1 + μ/k)."""
    return -size * differentiable_log1p(mean / size)


@partial(with_stored_slopes, depth=2)
def log_odds(counts: ByCell, mean: ByCell, size: ByCell) -> ByCell:
    """Return log P(y)/P(0) = log Γ(k + y)/(Γ(k)·y!)·(μ/(k + μ))^y, less the `log_constant`.

    Two log-gamma functions would cancel near the Poisson limit. With z = k + 6, their difference is

        (z − ½)·log(1 + y/z) + y·log(z + y) − y + r(z + y) − r(z) − Σ_{j<6} log(1 + y/(k + j)),

    where r is the remainder of Stirling's formula.
    """
    shifted = size + _SHIFT
    # Two products, since one would overflow in float32.
    near, far = (
        (1 + counts / (size + j)) * (1 + counts / (size + j + 1)) * (1 + counts / (size + j + 2))
        for j in (0, 3)
    )
    ratio = mean / jnp.maximum(counts, 1) * ((shifted + counts) / (size + mean))
    return (
        (shifted - 0.5) * differentiable_log1p(counts / shifted)
        + counts * differentiable_log(ratio)
        + _stirling_remainder(shifted + counts)
        - _stirling_remainder(shifted)
        - differentiable_log(near)
        - differentiable_log(far)
    )


def expected_unreported(counts: ByCell, reported: ByCell, mean: ByCell, size: ByCell) -> ByCell:
    """Return (1 − reported)·E[rate], where the rate is Gamma(size + y, size/μ + reported)."""
    return (1 - reported) * (size + counts) / (size / mean + reported)


def sample_unreported(
    rng: Generator, counts: ByCell, reported: ByCell, mean: ByCell, size: ByCell
) -> ByCell:
    """Draw the cases that are not reported yet, whose mean is `expected_unreported`."""
    rate = rng.standard_gamma(size + counts) / (size / mean + reported)
    return rng.poisson((1 - reported) * np.minimum(rate, MOST_MEAN)).astype(float)


def probability_at_most(counts: ByCell, mean: ByCell, size: ByCell) -> ByCell:
    """Return the distribution function, which is 0 at −1."""
    above = special.betainc(np.maximum(counts, 0) + 1, size, mean / (size + mean))
    return np.where(counts < 0, 0, 1 - above)
