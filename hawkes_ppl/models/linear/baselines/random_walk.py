"""The random walk that `Smooth` stands for where it multiplies a branching ratio.

Its logarithm is linear between evenly spaced knots, and its steps from one knot to the next are
normal. It is 0 at the span's end, so what it multiplies is the latest value. The parameters are the
steps' orthonormal cosine transform: if those have one variance, the steps are independent.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.random import Generator
from scipy import fft

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.baselines.smooth import Smooth
from hawkes_ppl.numerics.padding import bucket

USUAL_STEP = 0.1  # the standard deviation from which a fit starts to learn it

_BINS_PER_STEP = 4
_LEAST_STEPS = 4
_MOST_STEPS = 1024  # of a length that the user chose
_COARSER_WITHOUT_PRIOR = 4


class WalkStyle(NamedTuple):
    """How many steps a walk gets, and how they are related.

    Attributes:
        per_root: The steps for each root of the events' number, up to `most`.
        is_persistent: Whether a fit learns how long a slope lasts. Otherwise steps are independent.
    """

    per_root: float
    most: int
    is_persistent: bool

    def steps(self, sequences: Sequences, length: float, share: float = 1.0) -> float:
        """Return the steps for a span that holds a share of the events."""
        count = min(self.per_root * np.sqrt(share * sequences.num_events), self.most)
        if not sequences._is_rounded:
            return count
        return min(count, length / sequences._interval_lengths.mean() / _BINS_PER_STEP)


# Events have no noise of their own, so a walk that is too rough would bias their kernel and their
# baseline. Each step costs a pass over them in a Hessian.
FOR_EVENTS = WalkStyle(0.5, 64, is_persistent=True)
# Independent steps keep the band of R(t) honest where a lockdown follows a calm.
FOR_COUNTS = WalkStyle(1.0, 256, is_persistent=False)


def _whole_steps(count: float) -> int:
    return bucket(int(np.ceil(count - 1e-6)), _LEAST_STEPS)  # to share compilations


def laid_out(
    smooth: Smooth, sequences: Sequences, style: WalkStyle, has_prior: bool = True
) -> Smooth:
    """Return the walk with its span and its number of steps. Without a prior they are longer."""
    season = smooth.season and smooth.season._bind(sequences)
    if smooth.terms and smooth.span:
        return smooth if season is smooth.season else dataclasses.replace(smooth, season=season)
    clock, first, last = smooth._span_for(sequences)
    terms = smooth.terms
    if smooth.length and not terms:
        terms = int(np.ceil((last - first) / smooth.length - 1e-6))
        if terms > _MOST_STEPS:
            raise ValueError(
                f"Smooth(length={smooth.length:g}) would take {terms:,} steps in these data. Check "
                "that the length is in the events' unit, or leave it out."
            )
        first = last - terms * smooth.length
    if not terms:
        usual = style.steps(sequences, last - first)
        terms = _whole_steps(usual if has_prior else usual / _COARSER_WITHOUT_PRIOR)
    span = tuple(clock.calendar(np.array([first, last])))
    return dataclasses.replace(smooth, terms=terms, span=span, season=season)


def lengthened(smooth: Smooth, sequences: Sequences, style: WalkStyle) -> Smooth:
    """Return a fitted walk whose span ends with some later events."""
    first, last = smooth._ends(sequences.items[0])
    open_ended = dataclasses.replace(smooth, span=None, terms=None)
    clock, _, end = open_ended._span_for(sequences)
    if end <= last + clock.tolerance(last):
        return smooth
    if smooth.length:
        return laid_out(open_ended, sequences, style)
    usual_now = _whole_steps(style.steps(sequences, end - first))
    usual_then = style.steps(sequences, last - first, (last - first) / (end - first))
    terms = usual_now
    if 2 * smooth._terms <= _whole_steps(usual_then):  # they were chosen to be few, and stay so
        terms = max(smooth._terms, _whole_steps(usual_now / _COARSER_WITHOUT_PRIOR))
    span = tuple(clock.calendar(np.array([first, end])))
    return dataclasses.replace(smooth, terms=terms, span=span)


def basis(num_cells: int, num_steps: int) -> Float[np.ndarray, "cell term"]:
    """Return the walk at each cell's middle, for each coefficient."""
    positions = (np.arange(num_cells) + 0.5) * num_steps / num_cells
    made = np.clip(positions[:, None] - np.arange(num_steps), 0, 1)
    return fft.dct(made - made[-1], norm="ortho")


def spectra(num_steps: int) -> Float[np.ndarray, "spectrum term"]:
    """Return the coefficients' standard deviations for slopes that last ever longer.

    The first is that of independent steps. The others are those of an Ornstein-Uhlenbeck process,
    1/√(1 + (k/corner)²). Under each a step has the variance 1.
    """
    corners = num_steps / 2.0 ** np.arange(1, np.log2(num_steps) + 1)
    stds = 1 / np.hypot(1, np.arange(num_steps) / np.append(np.inf, corners)[:, None])
    return stds / np.sqrt(np.mean(stds**2, axis=1, keepdims=True))


def step_size(smooth: Smooth) -> float | None:
    """Return the steps' standard deviation, if the user's amplitude decides it."""
    if smooth.amplitude is None:
        return None
    return smooth.amplitude if smooth.length else smooth.amplitude / smooth._terms**0.5


def continued(
    coefficients: Float[np.ndarray, "... term"], ahead: Float[np.ndarray, " time"], rng: Generator
) -> Float[np.ndarray, "... time"]:
    """Draw the walk at rising times after its span, which are given as shares of that span.

    It is Brownian motion whose variance over one span is the sum of the squared steps so far.
    """
    variance = np.sum(coefficients**2, axis=-1, keepdims=True) * np.diff(ahead, prepend=0)
    return np.cumsum(rng.normal(0, np.sqrt(variance)), axis=-1)


def continued_with_slopes(
    coefficients: Float[np.ndarray, "... term"], ahead: Float[np.ndarray, " time"], rng: Generator
) -> Float[np.ndarray, "... time"]:
    """Draw it so with steps that have their own spectrum so far, and random phases.

    Until the time h, the steps cos(π·k·s + phase) add up to h·sinc(k·h/2)·cos(π·k·h/2 + phase).
    """
    num_steps = coefficients.shape[-1]
    turns = np.outer(np.arange(num_steps), ahead) / 2
    lengths = np.sqrt(2 * num_steps) * ahead * np.sinc(turns)
    phases = rng.uniform(0, 2 * np.pi, coefficients.shape)
    even = (coefficients * np.cos(phases)) @ (lengths * np.cos(np.pi * turns))
    odd = (coefficients * np.sin(phases)) @ (lengths * np.sin(np.pi * turns))
    return np.asarray(even - odd)
