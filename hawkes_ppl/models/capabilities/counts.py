"""What a model of counts in bins offers, at a cost that does not grow with their size."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.random import Generator

from hawkes_ppl.events import Events
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.paths import BinnedPaths

CountPaths = Callable[[Params, Events, np.ndarray, Generator, int], BinnedPaths]


class Nowcast(NamedTuple):
    """The bins whose cases are not all reported, with draws of their whole counts."""

    begins: Float[np.ndarray, " bin"]
    reported: Float[np.ndarray, "bin type"]
    share_reported: Float[np.ndarray, "bin type"]
    counts: Float[np.ndarray, "draw bin type"]


class Replicas(NamedTuple):
    """Each count, and draws of it given the real counts before it."""

    observed: Float[np.ndarray, "bin type"]
    expected: Float[np.ndarray, "bin type"]
    counts: Float[np.ndarray, "draw bin type"]
    scored: Bool[np.ndarray, "bin type"]


class Counts(NamedTuple):
    """A model whose likelihood is that of the counts, and in which no event has a time.

    Attributes:
        paths: Maps `draws, window, edges, rng, max_events` to the counts in that window.
        residuals: Maps parameters to unit exponential ones, [bin, type]; NaN where none is scored.
        nowcast: That of the first sequence.
    """

    paths: CountPaths
    residuals: Callable[[Params, Generator], np.ndarray]
    replicas: Callable[[Params, Generator], Replicas]
    nowcast: Callable[[Params, Generator], Nowcast]
    num_scored: Callable[[], int]
    has_late_reports: bool
