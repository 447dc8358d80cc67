"""A log-likelihood that particle filters estimate."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from hawkes_ppl.errors import warn
from hawkes_ppl.numerics.precision import Seed, as_key

NUM_PARTICLES = 256
_RUNS = 8  # independent filters, whose spread gives the standard error
_MOST_SPREAD = 3.0


class Estimate(float):
    """A float with a Monte Carlo error, `.standard_error`."""

    standard_error: float

    def __new__(cls, value: float, standard_error: float) -> "Estimate":
        estimate = super().__new__(cls, value)
        estimate.standard_error = standard_error
        return estimate

    def __getnewargs__(self) -> tuple[Any, ...]:
        return float(self), self.standard_error

    def __repr__(self) -> str:
        return f"{float(self):.6g} ± {self.standard_error:.2g}"


def filter_keys(seed: Seed) -> PRNGKeyArray:
    """Return a key for each run of a filter."""
    return jax.random.split(as_key(seed), _RUNS)


def combine_runs(runs: Float[np.ndarray, " runs"]) -> Estimate:
    """Return mean + variance/2 of the runs' log-likelihoods, with its standard error.

    A filter's likelihood is unbiased and about log-normal, so its log is low by variance/2.
    """
    if np.isneginf(runs).all():
        return Estimate(-np.inf, 0.0)
    variance = runs.var(ddof=1)
    if not variance < _MOST_SPREAD**2:
        warn(
            f"The particle filters differ by {np.sqrt(variance):.3g} in the log-likelihood, "
            "so the estimate may be too low by more than its standard error. Raise num_particles."
        )
    error = np.sqrt(variance / len(runs) + variance**2 / (2 * (len(runs) - 1)))
    return Estimate(runs.mean() + variance / 2, float(error))
