"""The prior of a smooth trend, and the choice of it by the marginal likelihood of binned counts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from hawkes_ppl.models.timeline import Timeline
from hawkes_ppl.models.trends import Counts, series
from hawkes_ppl.numerics.autoregression import cosines
from hawkes_ppl.numerics.padding import bucket

_MOST_TERMS = 64
_LEAST_TERMS = 4
_LEAST_SIGNAL = 0.25  # a term's prior variance over its sampling variance, for it to be kept
_LENGTHS = np.geomspace(1 / 100, 1, 11)  # as shares of the span
_AMPLITUDES = np.geomspace(0.03, 3, 14)
_NEWTON_STEPS = 4


class Smoothness(NamedTuple):
    """A Gaussian process on [0, 1] with a Matérn-3/2 covariance, in its first cosines.

    Attributes:
        length: The correlation length.
        amplitude: The standard deviation.
        terms: The number of cosines.
    """

    length: float
    amplitude: float
    terms: int

    def standard_deviations(self) -> Float[np.ndarray, " terms"]:
        """Return the standard deviations of the coefficients of √2·cos(π·k·position)."""
        angles = np.pi * self.length * np.arange(1, self.terms + 1)
        return self.amplitude * np.sqrt(4 * self.length / np.sqrt(3)) / (1 + angles**2 / 3)


def basis(positions: Float[np.ndarray, " points"], terms: int) -> Float[np.ndarray, "points terms"]:
    """Return the cosines, scaled to a mean square of 1."""
    return np.sqrt(2) * cosines(positions, terms)


def continued(
    coefficients: Float[np.ndarray, "... terms"], ahead: Float[np.ndarray, " time"], rng: Generator
) -> Float[np.ndarray, "... time"]:
    """Draw the trend's change from its span's end until some times, given as shares of the span.

    The cosines get random phases. That makes a stationary process with the spectrum of the fitted
    trend, so the change has the mean 0, and is as large as that trend's changes over as long.
    """
    angles = np.pi * np.outer(np.arange(1, coefficients.shape[-1] + 1), ahead)
    phases = rng.uniform(0, 2 * np.pi, coefficients.shape)
    even = (coefficients * np.cos(phases)) @ (np.cos(angles) - 1)
    odd = (coefficients * np.sin(phases)) @ np.sin(angles)
    return np.sqrt(2) * (even - odd)


class _Regression:
    """The quasi-Poisson regression of one type's counts on the cosines."""

    def __init__(self, counts: Counts, span: tuple[float, float], terms: int) -> None:
        # Excitation multiplies the variance of counts by 1/(1 − branching)².
        # Where a trend can take its place, the prior must allow for that trend.
        alternatives = counts.alternatives()
        gain, branching = alternatives.averaged("time", alternatives.alone / 2)
        if not gain > 0:
            _, branching = alternatives.averaged("time")
        weights = counts.used * (1 - min(branching, 0.95)) ** 2
        first, last = span
        positions = (counts.bins.clock_times(counts.line) - first) / (last - first)
        self.columns = basis(positions, terms)
        self.counts = weights * counts.counts
        self.exposures = weights * counts.shape
        self.coefficients = np.zeros(terms)

    def _expansion(self) -> tuple[np.ndarray, np.ndarray]:
        """Return A and b of the approximation bᵀx − ½·xᵀAx of the log-likelihood."""
        means = self.exposures * np.exp(self.columns @ self.coefficients)
        means *= self.counts.sum() / means.sum()
        centred = self.columns - means @ self.columns / means.sum()
        information = (centred.T * means) @ centred
        return information, centred.T @ (self.counts - means) + information @ self.coefficients

    def update(self, scales: Float[np.ndarray, " terms"]) -> None:
        """Make a Newton step toward the mode under a prior. No log-rate moves by more than 1."""
        information, shift = self._expansion()
        step = np.linalg.solve(information + np.diag(scales**-2), shift) - self.coefficients
        self.coefficients += step / max(np.abs(self.columns @ step).max(), 1)

    def evidence(self, lengths: np.ndarray) -> Float[np.ndarray, "lengths amplitudes"]:
        """Return the Laplace approximation of the log marginal likelihood under each prior."""
        information, shift = self._expansion()
        scales = np.array(
            [Smoothness(length, 1, len(shift)).standard_deviations() for length in lengths]
        )
        values, vectors = np.linalg.eigh(scales[:, :, None] * information * scales[:, None])
        projected = np.einsum("lij,li->lj", vectors, scales * shift)[:, None]
        variances = _AMPLITUDES[:, None] ** 2
        ratios = variances * np.maximum(values, 0)[:, None]
        return np.sum(variances * projected**2 / (1 + ratios) - np.log1p(ratios), axis=2) / 2


def learn(line: Timeline, span: tuple[float, float], length: float | None) -> Smoothness:
    """Return the posterior mean of the smoothness, which the busiest types are taken to share."""
    by_type = series(line, running=False)
    examined = [counts for kind, counts in by_type.items() if kind is not None] or list(
        by_type.values()
    )
    if not examined:
        return Smoothness(length or 0.3, 0.5, _LEAST_TERMS)
    most = int(min(2 * line.num_events**0.5, len(examined[0].counts) / 3, _MOST_TERMS))
    fits = [_Regression(counts, span, most) for counts in examined]
    lengths = _LENGTHS if length is None else np.array([length])
    chosen = Smoothness(length or 0.05, 1.0, most)
    for _ in range(2):
        for fit in fits * _NEWTON_STEPS:
            fit.update(chosen.standard_deviations())
        evidence = np.sum([fit.evidence(lengths) for fit in fits], axis=0)
        weights = np.exp(evidence - np.logaddexp.reduce(evidence, axis=None))
        mean_log_length = weights.sum(axis=1) @ np.log(lengths)
        mean_log_amplitude = weights.sum(axis=0) @ np.log(_AMPLITUDES)
        chosen = Smoothness(float(np.exp(mean_log_length)), float(np.exp(mean_log_amplitude)), most)
    signal = chosen.standard_deviations() ** 2 * max(fit.counts.sum() for fit in fits)
    terms = bucket(int(np.sum(signal > _LEAST_SIGNAL)), _LEAST_TERMS)  # to share compilations
    return chosen._replace(terms=terms)
