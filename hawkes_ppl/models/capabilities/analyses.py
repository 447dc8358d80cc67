"""What a model offers to the questions that are asked of a fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.random import Generator

from hawkes_ppl.events import Events
from hawkes_ppl.events.region import Region
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.hazards import NextEvent
from hawkes_ppl.models.parameters import Params

NO_COVARIATES = "This fit has no covariates. Fit with baseline=hp.LogLinear(table)."


class Seismicity(NamedTuple):
    """What maps and catalogue forecasts need of a model of earthquakes.

    Attributes:
        background: Maps locations in the region to the background's density there. Without
            space, it and the region are None.
    """

    min_magnitude: float
    region: Region | None
    background: Callable[[np.ndarray], np.ndarray] | None


class ForAnalyses(NamedTuple):
    """What estimates, forecasts, plots and reports can use of a model.

    Attributes:
        aligned: Maps draws to ones without label switching, whose means are of use.
        skewed: Whether the draws' means may fit badly together, so that a fit takes the medians.
        ridge: A positive parameter whose draws, if they are skewed, lie on a curved ridge with
            the others. The means are then off that ridge, so such a fit takes the medians too.
        causes: The parts of each event's intensity that earlier events account for.
        sample_parents: Draws each event's parent among the events, or −1.
        link_summary: Each link's branching ratio and median lag, both [*state, target, source].
        mean_delay: The mean lag from a parent to its child, over all links.
        derived: Maps parameters, with any leading axes, to further quantities for the summary. Each
            comes with the name of a parameter that has its axes.
        seismicity: What maps and catalogue forecasts need, of a model of earthquakes.
        next_event: The hazard after each event of a sequence, where one pass gives them all.
        modulation: Maps `draws, events, times, rng` to the factor on the branching, [draw, time].
        varying_baseline: Whether the background rate varies with time.
        with_covariates: Maps `covariates, end` to the model with those newer rows.
    """

    aligned: Callable[[Params], Params] | None = None
    skewed: bool = False
    ridge: str | None = None
    causes: Callable[[], Causes] | None = None
    sample_parents: Callable[[Params, PRNGKeyArray], np.ndarray] | None = None
    link_summary: Callable[[Params], tuple[np.ndarray, np.ndarray]] | None = None
    mean_delay: Callable[[Params], float] | None = None
    derived: Callable[[Params], dict[str, tuple[str, np.ndarray]]] | None = None
    seismicity: Callable[[], Seismicity] | None = None
    next_event: NextEvent | None = None
    modulation: Callable[[Params, Events, np.ndarray, Generator | None], np.ndarray] | None = None
    varying_baseline: bool = False
    with_covariates: Callable[[Any, Any], Any] | None = None
