"""The recursions that every exponential kernel reduces to.

They run along the last axis, and each lane's first factor must be 0. The lanes then go end to
end through one scalar scan, which XLA compiles to a tight loop; a scan over rows is slower.
"""

from math import comb

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Steps = Float[Array, "*lanes steps"]


def shift_moments(moments: list[Array], lag: Array) -> list[Array]:
    """Turn Σ w·s^p into Σ w·(s + lag)^p for p = 0, 1, ..., by the binomial theorem."""
    return [
        sum((comb(power, p) * lag ** (power - p) * moments[p] for p in range(power)), moment)
        for power, moment in enumerate(moments)
    ]


def moment_recurrence(factors: Steps, terms: Steps, gaps: Array, order: int) -> list[Steps]:
    """Moment 0 obeys s[k] = factors[k]·s[k−1] + terms[k]; moment p weights each term by age^p."""

    def step(moments: list[Array], inputs: list[Array]) -> tuple[list[Array], list[Array]]:
        factor, term, gap = inputs
        moments = [factor * moment for moment in shift_moments(moments, gap)]
        moments[0] += term
        return moments, moments

    inputs = [array.ravel() for array in jnp.broadcast_arrays(factors, terms, gaps)]
    zeros = [jnp.zeros((), factors.dtype)] * (order + 1)
    # XLA only fuses a loop whose body is small, and that is worth more than unrolling.
    moments = lax.scan(step, zeros, inputs, unroll=4 if order == 0 else 3 - order)[1]
    return [moment.reshape(factors.shape) for moment in moments]


@jax.custom_jvp
def linear_recurrence(factors: Steps, terms: Steps) -> Steps:
    """Solve s[k] = factors[k]·s[k−1] + terms[k], with a derivative as cheap as the value."""
    return moment_recurrence(factors, terms, jnp.zeros(()), 0)[0]


@linear_recurrence.defjvp
def _linear_recurrence_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # The tangent obeys the same recurrence, so its transpose is one more tiny scan.
    factors, terms = primals
    states = linear_recurrence(factors, terms)
    forcing = tangents[0] * jnp.roll(states, 1, axis=-1) + tangents[1]
    return states, moment_recurrence(factors, forcing, jnp.zeros(()), 0)[0]
