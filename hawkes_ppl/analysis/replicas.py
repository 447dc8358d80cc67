"""Simulations of a window under many draws, in batches that fit in memory."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from hawkes_ppl.errors import check_count, warn
from hawkes_ppl.models import Params
from hawkes_ppl.models.parameters import num_draws, select
from hawkes_ppl.progress import progress_bar

_EVENTS_AT_ONCE = 50_000_000  # should every path of a batch explode
_PAIRS_AT_ONCE = 2_000_000
_LEAST_LIMIT = 20_000  # events in a path, by default
_AMPLE_MARGIN = 50  # times the usual number of events, as far as the memory allows
_LEAST_MARGIN = 2.5


def event_limit(max_events: int | None, usual: float) -> int:
    """Return the most events of one path: by default far beyond the `usual` number."""
    if max_events is None:
        ample = min(_AMPLE_MARGIN * usual, _EVENTS_AT_ONCE)
        return int(max(_LEAST_LIMIT, ample, _LEAST_MARGIN * usual))
    return check_count("max_events", max_events)


def batches(draws: Params, num_types: int, max_events: int) -> Iterator[Params]:
    """Yield the draws in order, in batches whose paths fit in memory, and show the progress."""
    size = max(min(_EVENTS_AT_ONCE // max_events, _PAIRS_AT_ONCE // num_types**2), 1)
    with progress_bar(num_draws(draws), "simulating", None, passing=True) as bar:
        for first in range(0, num_draws(draws), size):
            batch = select(draws, slice(first, first + size))
            yield batch
            bar.update(num_draws(batch))


def report_explosions(exploded: Bool[np.ndarray, " path"], max_events: int) -> None:
    """Warn of the paths that were stopped."""
    if exploded.any():
        warn(
            f"{exploded.sum():,} of {len(exploded):,} paths passed max_events={max_events:,}, and "
            "were stopped there. They are kept, so means and upper quantiles are too low. Their "
            "draws probably grow without bound: shorten the horizon, or raise max_events."
        )
