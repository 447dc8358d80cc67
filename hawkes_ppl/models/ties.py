"""What ties among exact times mean: a clock that rounds, or rows that are repeated."""

import numpy as np

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.capabilities.checks import Messages
from hawkes_ppl.numerics.lag_quadrature import grid_step

OFF_GRID = 0.05  # of a step, by which a rounded inter-event time may miss a multiple of it

_BIAS = 0.7  # in standard errors, roughly
_NEAR = 10  # times the shortest inter-event time, up to which one is as short as rounding allows
_MOST_TIES_FOR_NEAR = 20  # for each such inter-event time, that rounding can explain
_LEAST_EVENTS_IN_A_STEP = 1e-3  # on average, from which a grid is coarse enough to make ties
_FASTER_THAN_THE_CLOCK = 1e3  # decay × the shortest inter-event time


def _repeated_rows(sequences: Sequences, ties: int, shortest: float) -> Messages:
    groups = sequences.first_of_ties * len(sequences.labels) + sequences.types
    repeats = len(groups) - len(np.unique(groups))
    text = (
        f"{ties:,} events share their time with an earlier one, though the clock is fine enough "
        f"to show events {shortest:.3g} apart. "
    )
    if repeats < ties / 2:
        return Messages(notes=[f"{text}Ties do not excite each other, so no link explains these."])
    text += (
        "The rows look repeated, as when one order is filled in parts. Each repeat counts as a "
        "further event that its twin cannot explain, which distorts the fit. Merge the rows that "
        "share their time and type, as pandas' drop_duplicates does."
    )
    return Messages([text]) if repeats > len(sequences.waits) / 10 else Messages(notes=[text])


def check_unseen_parents(sequences: Sequences, decay: float) -> Messages:
    """Warn if a fit takes tied events for the children of one event that was not observed.

    With k ties to one such parent, the likelihood grows like decayᵏ without bound.
    """
    ties = int(np.count_nonzero(sequences.waits == 0))
    if not ties or decay < _FASTER_THAN_THE_CLOCK * sequences.scales.fastest:
        return Messages()
    text = (
        f"{ties:,} events share their time with an earlier one, and the fit explains that by "
        f"unobserved parents that act at once: 1/decay = {1 / decay:.3g}. The likelihood then has "
        "no maximum, so the estimates describe the ties alone, and the particle filter's "
        "log-likelihood is far too low. If the times are rounded, pass their resolution= with the "
        "events. If the rows are repeated, merge them."
    )
    return Messages([text])


def check_ties(sequences: Sequences, decay: float, branching: float, remedy: str) -> Messages:
    """Warn if times that were taken as exact are repeated, or rounded enough to bias the fit.

    About decay·step/2 of the children tie with their parent. That is compared with the sampling
    error of their number. Rounding pulls the fitted time scale up, so many ties suffice too.

    Args:
        decay, branching: Of the fastest and of the strongest link.
        remedy: For rounding, with a field `step`.
    """
    waits = sequences.waits
    ties = int(np.count_nonzero(waits == 0))
    if not 0 < ties < len(waits):
        return Messages()
    step = 1 / sequences.scales.fastest
    on_grid = bool(grid_step(waits[waits > 0], OFF_GRID))
    # A clock that makes ties also makes inter-event times of a few of its steps.
    near = np.count_nonzero(waits <= _NEAR * step) - ties
    is_coarse = on_grid and sequences.scales.mean * step > _LEAST_EVENTS_IN_A_STEP
    if ties > _MOST_TIES_FOR_NEAR * near and not is_coarse:
        return _repeated_rows(sequences, ties, step) if ties > len(waits) / 100 else Messages()
    lost = decay * step / 2 * np.sqrt(len(waits) * min(branching, 1))
    scale = f" The fitted time scale is 1/decay = {1 / decay:.3g}." if decay else ""
    text = (
        f"{ties:,} events share their time with an earlier one, and times look rounded to "
        f"{step:.3g}.{scale} Ties do not excite each other, so fast excitation is missed, and "
        f"decays come out too low. {remedy.format(step=step)}"
    )
    if on_grid and (lost > _BIAS or ties > len(waits) / 10):
        return Messages([text])
    if ties > len(waits) / 100 and (decay * step >= 0.1 or ties > len(waits) / 10):
        return Messages(notes=[text])
    return Messages()
