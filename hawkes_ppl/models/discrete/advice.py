"""What a fit of counts tells its reader."""

from collections.abc import Iterator

import numpy as np

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.capabilities.checks import Messages
from hawkes_ppl.models.discrete.parts import Parts
from hawkes_ppl.models.discrete.renewal import WEEK
from hawkes_ppl.models.discrete.reports import is_last_too_low, spikes

_MOST_NAMED = 6

UNDETERMINED_INTERVAL = (
    "The data cannot tell the serial interval, since a longer one with a larger R gives the same "
    "growth. So it follows its prior, and so does R's distance from 1. Whether R is above 1, and "
    "the forecasts, hardly depend on it. Pass serial_interval= from a study of contacts."
)
_LEARNED_INTERVAL = (
    "The serial interval is learned from the counts, in which noise of reporting that lasts a few "
    "bins passes for it. R's distance from 1 grows with it. If you know it, pass serial_interval=."
)
_EMPTY_WEEKDAY = (
    "Some weekday's cells are always empty, so its cases are taken as unobserved, and forecasts "
    "add them. If they are in the next day's count, write 0 in those cells."
)
_LAG_OF_ZERO = (
    "serial_interval begins with 0, which was read as the probability of a lag of one bin. If it "
    "is that of a lag of 0, as EpiEstim's first is, leave it out."
)


def remedies(parts: Parts) -> dict[str, str]:
    """Return the `remedies` of the capability `Background`."""
    first = "a shorter length in hp.Smooth"
    if parts.modulation.is_constant:
        first = "modulation=hp.Smooth()"
    apart = " All regions share the changes in R, so fit one that took its own course by itself."
    return {
        "residuals": f"Try {first}, another serial_interval, or gaps for holidays and for changes "
        "in testing. Judge them with hp.backtest." + apart * (len(parts.setting.population) > 1),
        "links": "If you know which regions are adjacent, pass neighbours=.",
    }


def _odd_ends(parts: Parts, sequences: Sequences) -> Iterator[str]:
    """Warn of a last count that is far from those before it, since forecasts rest on it most."""
    for events in sequences:
        table = parts.table(events)
        by_type = zip(sequences.labels, table.counts.T, table.reported.T, strict=True)
        for label, counts, reported in by_type:
            if not len(counts) or reported[-1] < 1:
                continue
            of_type = f" of {label!r}" if len(sequences.labels) > 1 else ""
            last = f"The last count{of_type}, {counts[-1]:,.0f},"
            rises = np.diff(np.log1p(counts[-4:]))
            is_sudden = len(rises) > 1 and rises[-1] > 2 * rises[:-1].max()
            if is_sudden and len(counts) - 1 in spikes(counts):
                yield (
                    f"{last} is far above all before it, and raises the latest R and the "
                    "forecasts. If it clears a backlog, leave its cell empty."
                )
            elif parts.delays is None and is_last_too_low(counts):
                yield (
                    f"{last} is far below the trend before it, and lowers the latest R and the "
                    "forecasts. If reports are still to come, pass reporting_delay=, or leave the "
                    "incomplete bins out."
                )


def _has_empty_weekday(parts: Parts, sequences: Sequences) -> bool:
    table = parts.table(sequences.items[0])
    is_gap = table.reported.sum(axis=1) == 0
    is_long = parts.has_weekdays and len(is_gap) >= 3 * WEEK
    return is_long and any(is_gap[day::WEEK].all() for day in range(WEEK))


def messages(parts: Parts, sequences: Sequences) -> Messages:
    """Return the warnings and the notes that the counts and the arguments call for."""
    notes = []
    if parts.setting.serial is None:
        notes.append(_LEARNED_INTERVAL)
    elif parts.setting.serial[0] == 0:
        notes.append(_LAG_OF_ZERO)
    if _has_empty_weekday(parts, sequences):
        notes.append(_EMPTY_WEEKDAY)
    if parts.artefacts:
        named = [
            f"{cases:,} at {str(time).removesuffix(' 00:00:00')}"
            + (f" in {label}" if len(sequences.labels) > 1 else "")
            for label, time, cases in parts.artefacts
        ]
        more = f" and {len(named) - _MOST_NAMED:,} more" if len(named) > _MOST_NAMED else ""
        notes.append(
            "Some counts look like a backlog that was cleared, or like a day with no report, and "
            f"were taken as unknown: {'; '.join(named[:_MOST_NAMED])}{more}. To fit them, pass "
            "set_aside=False."
        )
    warnings = list(_odd_ends(parts, sequences))
    return Messages(warnings, notes, remedy="pass a serial_interval, or tie or fix some parameters")
