"""Whether the windows are those in which the events were observed."""

from collections.abc import Iterator

import numpy as np

from hawkes_ppl.results.diagnosis.findings import Finding
from hawkes_ppl.results.estimates import Estimates

_LEAST_AT_BORDERS = 6
_LEAST_EMPTY = 6.0  # expected empty sequences, of which none is then found once in 400 times
_MOST_SEQUENCES = 200  # from which their number is estimated


def _at_borders(fit: Estimates) -> int:
    """Count the windows' ends that have an event, beyond those that rounding would put there."""
    sequences = fit._sequences
    count = 0
    for events in filter(len, sequences._by_row):
        last = events.times[-1] + (0 if events.resolution is None else events.resolution[-1])
        count += int(events.times[0] == events.start) + int(last >= events.end)
    if sequences._is_rounded:
        step = sequences._interval_lengths.mean()
    else:
        step = float(np.any(sequences.waits == 0) / sequences.scales.fastest)
    return int(count + 2 * len(sequences) * np.expm1(-sequences.scales.mean * step))


def _expected_empty(fit: Estimates) -> float:
    """Return the number of windows in which the fitted baseline would give no event."""
    sequences = fit._sequences
    background = fit._capabilities.checks.background
    plain = not (fit._problem.has_missing and len(fit.labels) > len(sequences.labels))
    plain &= bool(sequences._all_scored and not sequences.has_gaps and not fit.model._is_cascade)
    if not (plain and background and background.rates) or background.running:
        return 0.0
    params = fit.params
    some = sequences.items[:: -(-len(sequences) // _MOST_SEQUENCES)]
    steps = (background.rates(params, events) for events in some)
    return len(sequences) * float(
        np.mean([np.exp(-np.sum(rates @ np.diff(borders))) for borders, rates in steps])
    )


def check_windows(fit: Estimates) -> Iterator[Finding]:
    """Warn of windows that the events themselves set, and of empty sequences that are missing."""
    sequences = fit._sequences
    if len(sequences) < _LEAST_AT_BORDERS / 2:
        return
    # Each such event is one too many, and the count's standard deviation is at least its root.
    if (count := _at_borders(fit)) >= max(_LEAST_AT_BORDERS, sequences.num_events**0.5):
        yield Finding(
            "windows",
            "warning",
            f"About {count:,} of the {sequences.num_events:,} events lie at the very start or end "
            "of their window, as they do when no start and end are given. The time without events "
            "around them is then missed, so the rates come out too high. Pass start= and end=, "
            "which read_events also takes from columns, or a table as windows=.",
        )
    elif all(map(len, sequences)) and (count := round(_expected_empty(fit))) >= _LEAST_EMPTY:
        yield Finding(
            "windows",
            "warning",
            f"No sequence is empty, though the fit expects about {count:,} of the "
            f"{len(sequences):,} to be. A table has no row for such a sequence, and leaving them "
            "out makes the baseline too high. List all the sequences in read_events(windows=...) "
            "(on the command line, --windows).",
        )
