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

    def lags(counts: Int[np.ndarray, "target source"]) -> Float[np.ndarray, " children"]:
        shares = rng.random(counts.sum())
        shares *= np.repeat(-reach, counts.ravel())
        return np.log1p(shares, out=shares) * np.repeat(-1 / decay, counts.ravel())

    def first_generation() -> Generation:
        immigrants = poisson(process.baseline * length)
        inherited = poisson(excitation_after(process, window.history) / decay * reach)
        times, counts = rng.random(immigrants.sum()) * length, immigrants + inherited.sum(axis=1)
        times = np.insert(
            times, np.repeat(np.cumsum(immigrants), counts - immigrants), lags(inherited)
        )
        return Generation(
            np.minimum(window.start + times, window.end), counts, np.full(len(times), -1)
        )

    def children(parents: Generation, offset: int) -> Generation:
        # Equal Poisson counts are one Poisson total, dealt out at random.
        counts = poisson(process.jump / decay * reach * parents.counts)
        sizes, firsts = (
            np.repeat(np.tile(by_source, len(types)), counts.ravel())
            for by_source in (parents.counts, np.cumsum(parents.counts) - parents.counts)
        )
        parent = (rng.random(len(sizes)) * sizes).astype(np.int64) + firsts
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
    order, times = _sort(times, window.start)
    rank = np.full(total + 1, -1, np.int32 if total < 2**31 else np.int64)
    rank[order] = np.arange(total, dtype=rank.dtype)
    kinds = np.repeat(np.tile(types, len(generations)), counts)
    return window._replace(
        times=times,
        types=kinds if len(types) == 1 else kinds[order],
        parents=rank[parents][order].astype(np.int64),
    )


def _sort(
    times: Float[np.ndarray, " events"], start: float
) -> tuple[Int[np.ndarray, " events"], Float[np.ndarray, " events"]]:
    """A stable argsort and the sorted times, by way of NumPy's much faster sort of integers."""
    low_bits = (1 << len(times).bit_length()) - 1
    keys = np.abs(times - start).view(np.int64)  # floats of one sign sort like their bits
    keys &= ~low_bits
    keys |= np.arange(len(times))
    keys.sort()
    order = np.bitwise_and(keys, low_bits, out=keys)
    times = times[order]
    # Times that differ only in the bits given up may be swapped; they are few, and adjacent.
    if np.any(times[1:] < times[:-1]):
        lowest_after = np.minimum.accumulate(times[::-1])[::-1]
        moved = np.flatnonzero(np.maximum.accumulate(times) > lowest_after)
        mended = moved[np.argsort(times[moved], kind="stable")]
        order[moved], times[moved] = order[mended], times[mended]
    return order, times
