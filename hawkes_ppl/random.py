"""Random variates in pure JAX. They run under `jit` and `vmap`, in the caller's precision."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from hawkes_ppl.numerics.variates.adaptive_rejection import ARSInfo, Entries, adaptive_rejection
from hawkes_ppl.numerics.variates.gamma import gamma, log_gamma
from hawkes_ppl.numerics.variates.polya_gamma import polya_gamma

__all__ = ["ARSInfo", "ars", "gamma", "log_gamma", "polya_gamma"]


def ars(
    key: PRNGKeyArray,
    log_density: Callable[[Entries], Entries],
    start: Any,
    *,
    lower: Any = -jnp.inf,
    upper: Any = jnp.inf,
    scale: Any = 1.0,
    max_evaluations: int = 200,
) -> tuple[Entries, ARSInfo]:
    """Draw exactly from log-concave densities, by adaptive rejection sampling.

    Args:
        log_density: Maps an array to the unnormalised log-density of each of its entries. JAX
            differentiates it. Each entry may have a density of its own.
        start: A point inside each support. Its shape is that of the draws.
        lower, upper: The ends of each support.
        scale: A guess at each density's width. A poor one costs only a few evaluations.
        max_evaluations: The loop gives up after this many.

    Returns:
        The draws, and how they went. Under `jit` or `vmap` nothing can be raised, so a failed
        draw is NaN there, and the second result says why.

    Raises:
        ValueError: If a density proves not to be log-concave, or gives no draw.

    >>> draws, _ = ars(jax.random.key(0), lambda x: 2 * jnp.log(x) - x, jnp.ones(9999), lower=0)
    >>> round(float(draws.mean()))  # Gamma(3, 1)
    3
    """
    start = jnp.asarray(start, jnp.result_type(jnp.asarray(start), 1.0))
    shape = jax.eval_shape(log_density, start).shape
    if shape != start.shape:
        raise ValueError(
            f"log_density gives the shape {shape} for points of the shape {start.shape}. It must "
            "give one value for each entry: do not sum it, and give start an entry for each draw."
        )
    within = (start >= lower) & (start <= upper) & (jnp.asarray(scale) > 0)
    start = jnp.where(within, start, jnp.nan)
    draws, info = adaptive_rejection(
        key,
        log_density,
        start,
        lower=lower,
        upper=upper,
        scale=scale,
        max_evaluations=max_evaluations,
    )
    if isinstance(draws, jax.core.Tracer):
        return draws, info
    count = int(info.not_concave.sum())
    if count:
        raise ValueError(
            f"The density is not log-concave in {count} of {start.size} entries: a point lies "
            "above another's tangent. Use slice sampling or a Metropolis step for it."
        )
    if jnp.any(info.exhausted & (info.evaluations == 1)):
        raise ValueError(
            "start must lie between lower and upper, where the log-density and its derivative are "
            "finite, and scale must be positive."
        )
    count = int(info.exhausted.sum())
    if count:
        raise ValueError(
            f"No draw was accepted in {max_evaluations} evaluations, for {count} of {start.size} "
            "entries. Check that the density has a finite integral, and is wider than rounding."
        )
    return draws, info
