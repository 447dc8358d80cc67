"""The hazard of the next event: each type's intensity for as long as no further event comes.

A model gives it integrated over cells of the wait, which all predictions share. A kernel's part
is then a matrix product: what the past has left at each origin, times what that adds to each cell.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.events import Events
from hawkes_ppl.models.parameters import Params

Integrals = Float[np.ndarray, "target origin cell"]
Batches = Iterator[tuple[slice, Iterable[Integrals]]]  # some origins, and then draw after draw

_MOST_ORIGINS = 1024  # in a batch, whose arrays then stay in the cache
_MOST_ENTRIES = 1 << 22  # of a batch's largest array
_FORGOTTEN = 40.0  # decay × age, beyond which an event adds less than float64 rounds away
_LOG_AGE_STEP = 0.03  # between the ages at which a kernel is tabulated


class Waits(NamedTuple):
    """The waits for the events of one sequence.

    Attributes:
        origins: When each wait begins: at the event before, or at the window's start.
        ends: When it ends. Only events that are strictly earlier are known.
        lags: The borders of the cells, from 0 on.
    """

    origins: Float[np.ndarray, " origin"]
    ends: Float[np.ndarray, " origin"]
    lags: Float[np.ndarray, " cell+1"]

    def num_known(self, times: Float[np.ndarray, " events"]) -> Int[np.ndarray, " origin"]:
        """Count the events that are known at each origin."""
        return np.minimum(times.searchsorted(self.origins, "right"), times.searchsorted(self.ends))

    def batches(self, entries_per_origin: int) -> Iterator[slice]:
        """Yield runs of the origins, in order."""
        size = int(np.clip(_MOST_ENTRIES // max(entries_per_origin, 1), 1, _MOST_ORIGINS))
        count = len(self.origins)
        return (slice(first, min(first + size, count)) for first in range(0, count, size))


class NextEvent(NamedTuple):
    """How a model predicts the next event of a sequence.

    Attributes:
        hazards: Maps draws, the events with their history, and the waits to the integrals.
        is_smooth: Whether every hazard only falls, so that wide cells serve.
    """

    hazards: Callable[[Params, Events, Waits], Batches]
    is_smooth: bool


class Excitations(NamedTuple):
    """Target m has Σ_term jump·Σ_j weight_j·exp(−decay·lag_j), over the term's source's events."""

    jump: Float[np.ndarray, "draw target term"]
    decay: Float[np.ndarray, "draw target term"]
    source: Int[np.ndarray, "draw target term"]

    @classmethod
    def of_pairs(
        cls,
        jump: Float[np.ndarray, "draw mixed target source"],
        decay: Float[np.ndarray, "draw mixed #target #source"],
    ) -> "Excitations":
        """Keep only the terms of present links, as many for each target as the busiest has."""
        jump, decay, source = (
            np.moveaxis(values, 1, 2).reshape(len(jump), jump.shape[2], -1)
            for values in np.broadcast_arrays(jump, decay, np.arange(jump.shape[3]))
        )
        most_terms = np.count_nonzero(jump, axis=2).max(initial=1)
        kept = np.argsort(jump == 0, axis=2, kind="stable")[..., :most_terms]
        return cls(*(np.take_along_axis(values, kept, 2) for values in (jump, decay, source)))


class ExcitingEvents(NamedTuple):
    """The events that excite, in order of time.

    Attributes:
        num_known: How many of them are known at each origin.
    """

    times: Float[np.ndarray, " events"]
    sources: Int[np.ndarray, " events"]
    weights: Float[np.ndarray, "events #draw #target"]
    num_known: Int[np.ndarray, " origin"]

    def sums_of(
        self, events: slice, ages: Float[np.ndarray, " events"], terms: Excitations
    ) -> Float[np.ndarray, "events draw target term"]:
        """Return what each of some events, at its age, adds to each term's sum."""
        is_source = self.sources[events, None, None, None] == terms.source
        sums = self.weights[events, ..., None] * is_source
        return sums * np.exp(np.multiply.outer(-ages, terms.decay)) if ages.any() else sums


def _sums_at_first_origin(
    terms: Excitations, past: ExcitingEvents, origin: float
) -> Float[np.ndarray, "draw target term"]:
    slowest = terms.decay[terms.jump != 0].min(initial=np.inf)
    stop = past.num_known[0]
    first = min(past.times.searchsorted(origin - _FORGOTTEN / slowest), stop)
    sums = np.zeros(terms.jump.shape)
    size = max(_MOST_ENTRIES // sums.size, 1)
    for low in range(first, stop, size):
        events = slice(low, min(low + size, stop))
        sums += past.sums_of(events, origin - past.times[events], terms).sum(axis=0)
    return sums


def exponential_hazards(terms: Excitations, past: ExcitingEvents, waits: Waits) -> Batches:
    """Integrate sums of exponentials over the cells.

    From one origin to the next, a term's sum S decays and gains the events in between. In the
    cell from a to b it then adds S·jump·(exp(−decay·a) − exp(−decay·b))/decay.
    """
    decay = terms.decay[..., None]
    in_cells = np.exp(-decay * waits.lags[:-1]) * -np.expm1(-decay * np.diff(waits.lags))
    in_cells *= terms.jump[..., None] / decay
    sums = _sums_at_first_origin(terms, past, waits.origins[0])
    gaps = np.diff(waits.origins, prepend=waits.origins[0])
    first_new = np.append(past.num_known[0], past.num_known[:-1])
    for rows in waits.batches(max(sums.size, in_cells[0, :, 0].size)):
        new = slice(first_new[rows.start], past.num_known[rows.stop - 1])
        at_origins = np.zeros((rows.stop - rows.start, *sums.shape))
        num_new = past.num_known[rows] - first_new[rows]
        has_new = num_new > 0
        if has_new.any():
            firsts = first_new[rows][has_new] - new.start
            ages = waits.origins[rows].repeat(num_new) - past.times[new]
            at_origins[has_new] = np.add.reduceat(past.sums_of(new, ages, terms), firsts)
        factors = np.exp(np.multiply.outer(-gaps[rows], terms.decay))
        for at_origin, factor in zip(at_origins, factors, strict=True):
            at_origin += sums * factor
            sums = at_origin
        by_draw = np.ascontiguousarray(at_origins.transpose(1, 2, 0, 3))
        yield rows, map(np.matmul, by_draw, in_cells)


def ages_for(waits: Waits, oldest: float) -> Float[np.ndarray, " age"]:
    """Return the ages at which a kernel is tabulated: 0, and then a geometric series."""
    youngest = waits.lags[1]
    count = int(np.log(max(oldest / youngest, 1)) / _LOG_AGE_STEP) + 2
    return np.append(0, youngest * np.exp(_LOG_AGE_STEP * np.arange(count)))


def counts_by_age(
    times: Float[np.ndarray, " events"],
    origins: Float[np.ndarray, " origin"],
    ends: Float[np.ndarray, " origin"],
    ages: Float[np.ndarray, " age"],
) -> Float[np.ndarray, "origin age"]:
    """Share out the known events of one source between the two ages next to their own.

    Σ f(age) over the events is then the product with f at those ages, to the second order.
    """
    times = times[times.searchsorted(origins[0] - ages[-1]) : times.searchsorted(ends[-1])]
    num_known = times.searchsorted(ends)[:, None]
    older = np.minimum(times.searchsorted(origins[:, None] - ages, "right"), num_known)
    counts = -np.diff(older, axis=1)
    running = np.append(0, np.cumsum(times - origins[0]))
    total_age = counts * (origins - origins[0])[:, None] + np.diff(running[older], axis=1)
    at_higher = np.clip((total_age - counts * ages[:-1]) / np.diff(ages), 0, counts)
    return np.pad(counts - at_higher, [(0, 0), (0, 1)]) + np.pad(at_higher, [(0, 0), (1, 0)])


def midpoint_hazards(
    rates: Callable[[slice, np.ndarray], Iterable[Integrals]], waits: Waits, entries_per_node: int
) -> Batches:
    """Integrate any hazard by the midpoint rule. `rates` takes some origins, and the lags."""
    middles = (waits.lags[:-1] + waits.lags[1:]) / 2
    widths = np.diff(waits.lags)
    for rows in waits.batches(entries_per_node * len(middles)):
        yield rows, (of_draw * widths for of_draw in rates(rows, middles))
