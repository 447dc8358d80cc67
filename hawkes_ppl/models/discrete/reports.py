"""What the counts lack: cases that are yet to be reported, and bins whose count is an artefact."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import ndimage

from hawkes_ppl.events import Events
from hawkes_ppl.events.bins import bin_of
from hawkes_ppl.events.parse import parse_times
from hawkes_ppl.models.discrete.delays import Probabilities
from hawkes_ppl.models.discrete.table import Table

_COMPLETE = 0.999
_REACH = 7  # bins on each side, so that the same weekday is among them
_LEAST_COUNT = 50  # of a backlog, and around a zero that stands for no report
_LEAST_RATIO = 3.0  # of a backlog to every other count nearby
_CATCH_UP = 1.5  # the ratio to the usual count, of one that follows a missing report
_LEAST_DROP = 1.7  # the factor by which the last count falls short, if it looks incomplete
_LEAST_DEVIATIONS = 6.0  # robust standard deviations of the logarithms
_MAD_OF_CHANGES = 0.6745 * np.sqrt(2)  # that of the difference of two standard normal variables


class Artefact(NamedTuple):
    """A bin whose count is taken as unknown, as long as a table has this count there."""

    label: Hashable
    time: Hashable
    cases: int


def with_late_reports(
    table: Table, whole: Events, delays: Probabilities, until: float, step: float
) -> Table:
    """Return the table with the share of each bin's cases that was reported by a time."""
    bins_since = np.rint((until - table.begins - table.widths) / step).astype(int)
    shares = np.append(np.cumsum(delays), 1)[np.clip(bins_since, 0, len(delays))]
    too_early = (shares == 0) & table.counts.any(axis=1)
    if too_early.any():
        raise ValueError(
            f"The bin of {whole._clock.show(table.begins[too_early][-1])} has cases, but under "
            "reporting_delay none is reported so soon. Its first probability is that of a report "
            "in the case's own bin. If the table was made after its last bin, pass "
            "reported_until=."
        )
    shares = np.where(shares > _COMPLETE, 1, shares)
    return table._replace(reported=table.reported * shares[:, None])


def without_artefacts(table: Table, whole: Events, artefacts: tuple[Artefact, ...]) -> Table:
    """Return the table with gaps in their places."""
    if not artefacts or not len(table.begins):
        return table
    is_kept = np.ones(table.counts.shape, bool)
    times = whole._clock.numbers(parse_times([time for _, time, _ in artefacts]), "set_aside")
    rows = bin_of(whole._edges(), times)
    for (label, _, cases), time, row in zip(artefacts, times, rows, strict=True):
        if label in whole.labels and abs(table.begins[row] - time) < table.widths[row] / 2:
            kind = whole.labels.index(label)
            so_far = table.counts[: row + 1, kind]
            is_amid_many = np.any(so_far[so_far > 0][-1:] >= _LEAST_COUNT)  # not in every sequence
            is_kept[row, kind] &= so_far[-1] != cases or not is_amid_many
    return table._replace(counts=table.counts * is_kept, reported=table.reported * is_kept)


def _stands_out(count: float, nearby: Float[np.ndarray, " nearby"]) -> bool:
    """Return whether a count is far from the positive ones nearby, for the noise that they have."""
    logs = np.log1p(nearby[nearby > 0])
    if len(logs) < _REACH - 2:
        return False
    spread = np.median(np.abs(np.diff(logs))) / _MAD_OF_CHANGES
    return bool(abs(np.log1p(count) - np.median(logs)) > _LEAST_DEVIATIONS * spread)


def _around(counts: Float[np.ndarray, " rows"], first: int, stop: int) -> np.ndarray:
    return np.append(counts[max(first - _REACH, 0) : first], counts[stop : stop + _REACH])


def spikes(counts: Float[np.ndarray, " rows"]) -> Iterator[int]:
    """Yield the rows of large counts that tower over all others nearby."""
    is_peak = counts >= ndimage.maximum_filter1d(counts, 2 * _REACH + 1)
    for row in np.flatnonzero(is_peak & (counts >= _LEAST_COUNT)).tolist():
        nearby = _around(counts, row, row + 1)
        if counts[row] > _LEAST_RATIO * nearby.max(initial=0) and _stands_out(counts[row], nearby):
            yield row


def is_last_too_low(counts: Float[np.ndarray, " rows"]) -> bool:
    """Return whether the last count's ratio to that seven bins before is far below earlier ones.

    The few bins before it may be incomplete too, so they are no part of the comparison.
    """
    earlier = counts[-4 * _REACH : -_REACH]
    if len(earlier) < 2 * _REACH or earlier[-1] < _LEAST_COUNT:
        return False
    changes = np.log1p(counts[-len(earlier) :]) - np.log1p(earlier)
    usual = changes[:-4][earlier[:-4] > 0][-_REACH - 3 :]
    if len(usual) < _REACH - 2:
        return False
    spread = np.median(np.abs(np.diff(usual))) / _MAD_OF_CHANGES
    drop = np.median(usual[-5:]) - changes[-1]
    return bool(drop > max(np.log(_LEAST_DROP), _LEAST_DEVIATIONS / 2 * spread))


def _unreported_runs(
    counts: Float[np.ndarray, " rows"], is_zero: Bool[np.ndarray, " rows"]
) -> Iterator[int]:
    """Yield the rows of zeros that interrupt large counts, or that end them all at once."""
    changes = np.flatnonzero(np.diff(is_zero, prepend=False, append=False))
    for first, stop in changes.reshape(-1, 2):
        borders = counts[[first - 1, stop]] if stop < len(counts) else counts[[first - 1]]
        is_abrupt = first > 0 and borders.min() >= _LEAST_COUNT
        is_short = stop < len(counts) or stop - first <= _REACH
        if is_abrupt and is_short and _stands_out(0, _around(counts, first, stop)):
            yield from range(first, stop)


def _catching_up(
    counts: Float[np.ndarray, " rows"], silent: list[int], has_weekdays: bool
) -> Iterator[int]:
    """Yield the first count after missing reports, if it is large enough to hold their cases."""
    positive = np.flatnonzero(counts)
    for after in positive.searchsorted(silent):
        if after < len(positive):
            row = int(positive[after])
            week_before = counts[row - _REACH] if has_weekdays and row >= _REACH else 0
            if counts[row] > _CATCH_UP * (week_before or counts[positive[after - 1]]):
                yield row


def find_artefacts(table: Table, whole: Events, has_weekdays: bool) -> Iterator[Artefact]:
    """Yield the bins that clear a backlog, and those in which nothing was reported.

    A spike in the last bin may be the start of a wave, and stays unless it follows a missing
    report. So do the zeros of a weekday that mostly has none.
    """
    for label, counts, reported in zip(whole.labels, table.counts.T, table.reported.T, strict=True):
        if counts.max(initial=0) < _LEAST_COUNT:
            continue
        is_zero = (counts == 0) & (reported == 1)
        is_regular = np.zeros(len(counts), bool)
        if has_weekdays:
            is_regular = (
                pd.Series(is_zero).groupby(table.age % 7).transform("mean").to_numpy() > 0.5
            )
        backlogs = [row for row in spikes(counts) if row + 1 < len(counts)]
        silent = [row for row in _unreported_runs(counts, is_zero) if not is_regular[row]]
        backlogs += _catching_up(counts, silent, has_weekdays)
        for row in sorted({*backlogs, *silent}):
            (time,) = whole.calendar(table.begins[row]).tolist()
            yield Artefact(label, time, int(counts[row]))
