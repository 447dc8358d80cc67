"""Many simulations of one window, each under its own parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.random import Generator

from hawkes_ppl.errors import TooManyEventsError
from hawkes_ppl.events import Events
from hawkes_ppl.models.parameters import Params, each_draw


class Paths(NamedTuple):
    """The events of all paths, in no order. A path that exploded has only some of its own."""

    path: Int[np.ndarray, " events"]
    times: Float[np.ndarray, " events"]
    types: Int[np.ndarray, " events"]
    exploded: Bool[np.ndarray, " paths"]
    magnitudes: Float[np.ndarray, " events"] | None = None
    locations: Float[np.ndarray, "events 2"] | None = None

    def where(self, kept: np.ndarray) -> "Paths":
        """Return the paths with only the `kept` events: a mask, or positions."""
        columns = {
            name: column[kept]
            for name, column in self._asdict().items()
            if name != "exploded" and column is not None
        }
        return self._replace(**columns)


class BinnedPaths(NamedTuple):
    """Paths as counts, with the waiting time to each type's first event; ∞ if none comes."""

    binned: Int[np.ndarray, "path bin type"]
    waits: Float[np.ndarray, "path type"]
    exploded: Bool[np.ndarray, " path"]


def one_by_one(simulate: Callable[[Params], Events], draws: Params) -> Paths:
    """Simulate a path under each draw, with a simulator of single paths."""
    times = []
    types = []
    exploded = []
    for params in each_draw(draws):
        try:
            events = simulate(params)
            stopped = False
        except TooManyEventsError as error:
            events = error._so_far or Events([], start=0, end=0)
            stopped = True
        times.append(events.times)
        types.append(events.types)
        exploded.append(stopped)
    path = np.repeat(np.arange(len(times)), list(map(len, times)))
    return Paths(path, np.concatenate(times), np.concatenate(types), np.array(exploded))


def joined(parts: list[Paths]) -> Paths:
    """Return several batches of paths as one."""
    offsets = np.cumsum([0, *(len(part.exploded) for part in parts)])
    parts = [
        part._replace(path=part.path + offset) for part, offset in zip(parts, offsets, strict=False)
    ]
    return Paths._make(
        None if column[0] is None else np.concatenate(column) for column in zip(*parts, strict=True)
    )


def in_bins(
    rng: Generator,
    counts: Int[np.ndarray, "path type step"],
    steps: Float[np.ndarray, " step+1"],
    edges: Float[np.ndarray, " bin+1"],
) -> tuple[Int[np.ndarray, "path bin type"], Float[np.ndarray, "path type"]]:
    """Spread the steps' events over the bins. Return those counts, and the first events' waits."""
    binned = np.zeros((*counts.shape[:2], len(edges) - 1), np.int64)
    waits = np.full(counts.shape[:2], np.inf)
    for step in range(counts.shape[2]):
        low, high = steps[step : step + 2]
        inner = edges[edges.searchsorted(low, "right") : edges.searchsorted(high)]
        cuts = np.r_[low, inner, high]
        pieces = rng.multinomial(counts[..., step], np.diff(cuts) / (high - low))
        first_bin = edges.searchsorted(low, "right") - 1
        binned[..., first_bin : first_bin + len(inner) + 1] += pieces
        # The least of n uniform times is Beta(1, n).
        is_first = np.isinf(waits) & (counts[..., step] > 0)
        piece = np.argmax(pieces[is_first] > 0, axis=1)
        share = rng.beta(1, pieces[is_first][np.arange(len(piece)), piece])
        waits[is_first] = cuts[piece] + share * np.diff(cuts)[piece] - edges[0]
    return binned.mT, waits
