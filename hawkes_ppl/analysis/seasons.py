"""A daily or a weekly season, as a line in the periodogram of the events."""

import numpy as np
import pandas as pd

from hawkes_ppl.events import Sequences
from hawkes_ppl.events.rows import rows_of_events
from hawkes_ppl.models.timeline import Timeline

_PERIODS = {"week": "7D", "day": "1D"}
_NEIGHBOURS = 6  # frequencies on either side, whose power is that of clustering alone
_LEAST_CYCLES = 10
_LEVEL = 0.001
_LEAST_AMPLITUDE = 0.2  # relative to the mean rate
_MOST_EVENTS = 5000
_LEAST_OBSERVED = 0.9  # the share of the whole span that the windows must cover
_LEAST_TICKS = 4  # intervals of rounded times in a period


def find_season(line: Timeline, sequences: Sequences) -> tuple[str, float] | None:
    """Return the longest period that the rate follows, with its relative amplitude, if any."""
    clock = sequences.items[0]._clock
    step = -(-line.num_events // _MOST_EVENTS)
    observed = np.sum(line.ends - line.starts)
    span = np.ptp(line.origins) + line.ends[-1] - line.starts[-1]
    # Windows or gaps that follow the clock would make a season by themselves.
    if clock.unit is None or observed < _LEAST_OBSERVED * span or len(line.gaps.type) or not step:
        return None
    thinned = line.times[rows_of_events(np.arange(0, line.num_events, step), line.multiplicity)]
    window = line.starts.searchsorted(thinned, "right") - 1
    times = thinned + (line.origins - line.starts)[window]
    resolution = 0 if line.lengths is None else line.lengths.max()
    for name, text in _PERIODS.items():
        period = clock.number(pd.Timedelta(text), name)
        if (
            not _LEAST_TICKS * resolution
            < period
            < np.median(line.ends - line.starts) / _LEAST_CYCLES
        ):
            continue
        spacing = np.exp(2j * np.pi * times / np.median(line.ends - line.starts))
        waves = np.exp(2j * np.pi * times / period) / spacing**_NEIGHBOURS
        powers = np.empty(2 * _NEIGHBOURS + 1)
        for k in range(len(powers)):
            powers[k] = abs(waves.sum()) ** 2
            waves = waves * spacing
        # Fisher's ratio of the line to its neighbours has an F distribution.
        p_value = (1 - powers[_NEIGHBOURS] / powers.sum()) ** (2 * _NEIGHBOURS)
        amplitude = 2 * np.sqrt(powers[_NEIGHBOURS]) / len(times)
        if p_value < _LEVEL and amplitude > _LEAST_AMPLITUDE:
            return name, float(amplitude)
    return None
