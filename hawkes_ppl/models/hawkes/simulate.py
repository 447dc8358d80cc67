"""Simulation by clusters: all the children of one generation at once.

It runs on the host, where arrays may have random sizes, and needs no compilation.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.events import Events
from hawkes_ppl.models.hawkes.process import Process, excitation_after


class Generation(NamedTuple):
    """Events grouped by type, with their parents' positions among all events so far."""

    times: Float[np.ndarray, " events"]
    counts: Int[np.ndarray, " types"]
    parents: Int[np.ndarray, " events"]


def too_many_events(process: Process, max_events: int) -> ValueError:
    """The error for a simulation that passes its limit."""
    radius = np.abs(np.linalg.eigvals(process.jump / process.decay)).max()
    cause = (
        "so the process explodes. Lower the branching, shorten the window,"
        if radius >= 1
        else "so the process is stable. Shorten the window"
    )
    return ValueError(
        f"The simulation passed max_events={max_events:,}. The spectral radius is {radius:.4g}, "
        f"{cause} or raise max_events."
    )


def simulate_clusters(
    process: Process, window: Events, rng: np.random.Generator, max_events: int
) -> Events:
    """Draw the immigrants, then their children, then theirs, until a generation is empty."""
    types = np.arange(len(process.baseline))
    decay = np.broadcast_to(process.decay, process.jump.shape)
    length = window.end - window.start
    reach = -np.expm1(-decay * length)  # the share of a kernel that any window this long holds

    def poisson(mean: np.ndarray) -> np.ndarray:
        # A candidate falls inside the window with a chance that is small only near its end.
        if mean.sum() > 4 * max_events + 100:
            raise too_many_events(process, max_events)
        return rng.poisson(mean)

    def spread(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """One value for each child, from one for each pair."""
        flat = np.broadcast_to(values, counts.shape).ravel()
        return flat[0] if np.all(flat == flat[0]) else np.repeat(flat, counts.ravel())

    def lags(counts: Int[np.ndarray, "target source"]) -> Float[np.ndarray, " children"]:
        shares = rng.random(counts.sum())
        shares *= spread(-reach, counts)
        return np.multiply(np.log1p(shares, out=shares), spread(-1 / decay, counts), out=shares)

    def uniforms(count: int) -> Float[np.ndarray, " count"]:
        if len(types) > 1:
            return rng.random(count)
        # In rising order, each generation of a single type comes out almost sorted.
        sums = np.cumsum(rng.standard_exponential(count + 1))
        return sums[:-1] / (sums[-1] * (1 + 1e-15))  # below 1 even after rounding

    def first_generation() -> Generation:
        immigrants = poisson(process.baseline * length)
        inherited = poisson(excitation_after(process, window.history) / decay * reach)
        places = np.repeat(np.cumsum(immigrants), inherited.sum(axis=1))
        times = np.insert(uniforms(immigrants.sum()) * length, places, lags(inherited))
        times = np.minimum(window.start + times, window.end)
        return Generation(times, immigrants + inherited.sum(axis=1), np.full(len(times), -1))

    def children(parents: Generation, offset: int) -> Generation:
        # Equal Poisson counts are one Poisson total, dealt out at random.
        counts = poisson(process.jump / decay * reach * parents.counts)
        parent = (uniforms(counts.sum()) * spread(parents.counts, counts)).astype(np.int64)
        parent += spread(np.cumsum(parents.counts) - parents.counts, counts)
        times, totals = parents.times[parent] + lags(counts), counts.sum(axis=1)
        late = np.flatnonzero(times > window.end)
        if len(late):
            totals -= np.diff(np.searchsorted(late, np.cumsum(totals)), prepend=0)
            times, parent = np.delete(times, late), np.delete(parent, late)
        return Generation(times, totals, parent + offset)

    generations, total = [first_generation()], 0
    while size := len(generations[-1].times):
        if total + size > max_events:
            raise too_many_events(process, max_events)
        generations.append(children(generations[-1], total))
        total += size

    times, counts, parents = (np.concatenate(column) for column in zip(*generations, strict=True))
    kinds = np.repeat(np.tile(types, len(generations)), counts)
    if len(types) == 1:
        order = np.argsort(times, kind="stable")
    else:
        order = _argsort(times, window)
        kinds = kinds[order]
    rank = np.empty(total + 1, np.int64)
    rank[order], rank[-1] = np.arange(total), -1
    return window._replace(times=times[order], types=kinds, parents=rank[parents[order]])


def _argsort(times: Float[np.ndarray, " events"], window: Events) -> Int[np.ndarray, " events"]:
    """A stable argsort. A radix pass on 16 bits leaves the merge sort little to do."""
    coarse = (times - window.start) * (65_535 / ((window.end - window.start) or 1))
    order = np.argsort(coarse.astype(np.uint16), kind="stable")
    return order[np.argsort(times[order], kind="stable")]
