"""Pólya-Gamma variates PG(1, c), by Devroye's method (Polson, Scott and Windle, 2013).

With z = |c|/2, four times the variate has the density cosh(z)·exp(−z²x/2)·Σ (−1)ⁿ aₙ(x). The first
term is an envelope: an inverse Gaussian below the cut, and an exponential above it. Here the part
below the cut is proposed in one go, with no inner loop, so that a round is a whole-array operation.
"""

from math import erfc, pi, sqrt

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_ppl.numerics.fast_math import log1p, once, uniform
from hawkes_ppl.numerics.variates.rejection import Entries, draw_by_rejection

LEAST_ACCEPTANCE = 0.72
_CUT = 0.64  # Devroye's point of change between the two forms of aₙ
_TAIL = erfc(1 / sqrt(2 * _CUT))  # the mass below the cut of the Lévy distribution (z = 0)


def _envelope(z: Entries) -> tuple[Entries, Entries, Entries]:
    """Return the masses of the envelope's two parts, times exp(z)/2, and the upper one's rate.

    The lower part is the smaller of two bounds: the whole inverse Gaussian, whose mass is then 1,
    and the Lévy distribution up to the cut.
    """
    rate = pi**2 / 8 + z**2 / 2
    return jnp.minimum(_TAIL * jnp.exp(z), 1), pi / 4 * jnp.exp(z - rate * _CUT) / rate, rate


def acceptance(c: Entries) -> Entries:
    """Return the probability that `attempt` gives a draw."""
    lower_mass, upper_mass, _ = _envelope(jnp.abs(c) / 2)
    return 1 / ((1 + jnp.exp(-jnp.abs(c))) * (lower_mass + upper_mass))


def attempt(uniforms: Float[Array, "2 *entries"], c: Entries) -> Entries:
    """Make one proposal for each entry. Return a draw of PG(1, c), or +∞ if it is rejected."""
    z = jnp.abs(c) / 2
    choice, variate = uniforms
    lower_mass, upper_mass, rate = _envelope(z)
    # A uniform that has made a choice is, within its side of that choice, a fresh uniform.
    choice = choice * (lower_mass + upper_mass)
    is_lower = choice < lower_mass
    is_levy = lower_mass < 1
    above = _CUT - log1p(-(choice - lower_mass) / upper_mass) / rate

    within = jnp.minimum(choice / lower_mass, 1)
    level = within * jnp.where(is_levy, _TAIL, 1) + is_levy * (1 - _TAIL)
    chi_squared = once(2 * lax.erf_inv(level) ** 2)
    root = 2 / (2 * z + chi_squared + jnp.sqrt(chi_squared * (4 * z + chi_squared)))
    share = 1 / (1 + z * root)  # of the smaller root (Michael, Schucany and Haas, 1976)
    is_small = variate < share
    inverse_gaussian = jnp.where(is_small, root, 1 / (z * (z * root)))
    fresh_uniform = jnp.where(is_small, variate / share, (variate - share) / (1 - share))
    below = jnp.where(is_levy, 1 / chi_squared, inverse_gaussian)
    variate = jnp.where(is_lower & ~is_levy, fresh_uniform, variate)

    x = jnp.where(is_lower, below, above)
    # aₙ/a₀ = (2n + 1)·ratio^(n(n+1)/2), with a ratio below 0.002: a fifth term is under 1e-26.
    ratio = jnp.exp(jnp.where(is_lower, -4 / x, -(pi**2) * x))
    height = 1 - 3 * ratio + 5 * ratio**3 - 7 * ratio**6
    height *= jnp.where(is_lower & is_levy, jnp.exp(-(z**2) * x / 2), 1)
    accepted = (variate < height) & (~is_lower | (x <= _CUT)) & (x > 0)
    return jnp.where(jnp.isfinite(c), jnp.where(accepted, x / 4, jnp.inf), jnp.nan)


def _propose(key: PRNGKeyArray, c: Entries) -> Entries:
    return attempt(uniform(key, (2, *c.shape), c.dtype), c)


@jax.jit
def polya_gamma(key: PRNGKeyArray, c: Entries) -> Entries:
    """Draw exactly from PG(1, c) for each entry. The mean is tanh(c/2)/(2c), or ¼ at c = 0.

    An entry that is not finite gives NaN. For PG(n, c) with a whole n, add up n draws.

    >>> round(float(polya_gamma(jax.random.key(0), jnp.zeros(99_999)).mean()), 2)
    0.25
    """
    return draw_by_rejection(key, _propose, c)
