"""New events, joined to the fitted ones that they continue."""

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hawkes_ppl.events.clock import Clock
from hawkes_ppl.events.events import Events
from hawkes_ppl.events.gaps import Gaps
from hawkes_ppl.events.rows import MARKS, Rows

_ORDINARY_WAITS = 0.95  # the quantile of the fitted ones
_RECORDED = ("types", "destinations", "jumps", "states", *MARKS)


class Joined(NamedTuple):
    """A sequence after an update.

    Attributes:
        whole: The fitted events and the new ones, in one window.
        fitted: The first part of it. A new sequence has None, and an unchanged one has `whole`.
        notes: What was assumed in joining them.
    """

    whole: Events
    fitted: Events | None
    notes: tuple[str, ...] = ()

    @property
    def has_grown(self) -> bool:
        """Whether the update has added events or time."""
        return self.fitted is not self.whole

    def named(self, name: Hashable) -> "Joined":
        """Return both parts under a name."""
        fitted = None if self.fitted is None else self.fitted._replace(name=name)
        whole = self.whole._replace(name=name)
        return Joined(whole, fitted if self.has_grown else whole, self.notes)

    def batch(self, reach: float = np.inf) -> Events:
        """Return the new part, after a history that goes back by `reach`. Its origin stays."""
        if self.fitted is None:
            return self.whole
        past = self.fitted._with_history()
        first = int(past._rows.times.searchsorted(past.end - reach))
        if first and past.states is not None:
            past = past._replace(initial_state=int(past.states[first - 1]))
        return self.whole._replace(
            _rows=self.whole._rows[len(self.fitted._rows) :],
            start=past.end,
            history=past._replace(_rows=past._rows[first:], _parents=None),
            initial_state=past._final().initial,
        )


def on_clock(events: Events, clock: Clock) -> Events:
    """Return the same events, with their times counted from another clock's origin."""
    source = events._clock
    if source.is_calendar != clock.is_calendar:
        raise ValueError(
            "Some of these times are dates, and others are plain numbers. Give them all in one "
            "form, or make the later events with history=, so that they have the same clock."
        )
    if source.unit and clock.unit and source.unit != clock.unit:
        raise ValueError(
            f"These events are in the unit {source.unit!r}, but the earlier ones are in "
            f"{clock.unit!r}. Read them with unit={clock.unit!r}."
        )
    if source.origin == clock.origin:
        return events._replace(_clock=clock)

    def converted(times: np.ndarray) -> np.ndarray:
        if clock.is_calendar:
            return clock.numbers(source.calendar(times), "times")
        return times + float(source.origin - clock.origin)

    start, end = converted(np.array([events.start, events.end])).tolist()
    times = np.clip(converted(events._rows.times), start, end)
    gaps = events._gaps
    return events._replace(
        _table_end=events._table_end + end - events.end,
        _rows=replace(events._rows, times=times),
        start=start,
        end=end,
        history=None if events.history is None else on_clock(events.history, clock),
        _clock=clock,
        _gaps=Gaps(gaps.type, converted(gaps.low), converted(gaps.high)),
        _blackouts=tuple(tuple(converted(np.array(ends)).tolist()) for ends in events._blackouts),
        _grid=events._grid
        and events._grid._replace(anchor=events._grid.anchor + start - events.start),
    )


def _records(rows: Rows, like: Rows) -> Float[np.ndarray, "rows column"]:
    """Return all that two sets of rows both record of an event, but for its time."""
    counts = np.ones(len(rows)) if rows.multiplicity is None else rows.multiplicity
    shared = [name for name in _RECORDED if getattr(like, name) is not None]
    columns = [column for name in shared if (column := getattr(rows, name)) is not None]
    return np.nan_to_num(np.column_stack([counts, *columns]), nan=-np.inf)


def _are_same(first: Rows, second: Rows, clock: Clock) -> bool:
    """Return whether two sets of rows hold the same events, whatever the order of ties."""
    if len(first) != len(second) or not len(first):
        return len(first) == len(second)

    def in_order(rows: Rows, like: Rows) -> np.ndarray:
        records = _records(rows, like)
        return records[np.lexsort((*records.T, rows.times))]

    at_same_times = np.all(np.abs(first.times - second.times) <= clock.tolerance(first.times))
    return bool(at_same_times) and np.array_equal(in_order(first, second), in_order(second, first))


def _is_unmatched(rows: Rows, known: Rows) -> Bool[np.ndarray, " rows"]:
    """Mark the rows of one time that are left once each known row has cancelled an equal one."""
    left = Counter(map(tuple, _records(known, rows).tolist()))
    is_unmatched = []
    for record in map(tuple, _records(rows, known).tolist()):
        is_unmatched.append(left[record] <= 0)
        left[record] -= 1
    return np.array(is_unmatched, bool)


def _num_before_end(fitted: Events, rows: Rows) -> int:
    """Count the rows up to the fitted window's end. A rounded time goes by its middle."""
    if rows.resolution is not None:
        return int(np.count_nonzero(rows.times + rows.resolution / 2 < fitted.end))
    return int(rows.times.searchsorted(fitted.end + fitted._clock.tolerance(fitted.end), "right"))


def later_rows(fitted: Events, new: Events) -> Rows | None:
    """Return the new rows without those that repeat fitted ones, or None if they contradict them.

    A window may have ended amid tied events, so at its very end some rows may repeat and some not.
    """
    clock = fitted._clock
    rows = new._rows
    count = _num_before_end(fitted, rows)
    if not count or signature(new.history) == signature(fitted):
        return rows
    known = fitted._with_history()._rows
    tolerance = clock.tolerance(fitted.end)
    known = known[known.times.searchsorted(rows.times[0] - tolerance) :]
    num_earlier = min(int(rows.times.searchsorted(fitted.end - tolerance)), count)
    num_known = int(known.times.searchsorted(fitted.end - tolerance))
    if not _are_same(known[:num_known], rows[:num_earlier], clock):
        return None
    is_later = np.arange(len(rows)) >= count
    is_later[num_earlier:count] = _is_unmatched(rows[num_earlier:count], known[num_known:])
    return rows[is_later]


def _overlap(fitted: Events, new: Events) -> ValueError:
    clock = fitted._clock
    rows = new._rows[: _num_before_end(fitted, new._rows)]
    return ValueError(
        f"{rows.num_events:,} of the new events overlap the fitted window, which ends at "
        f"{clock.show(fitted.end)}, and differ from those that were fitted from "
        f"{clock.show(rows.times[0])} on. Pass only the later events. If earlier ones were "
        "corrected or came late, fit them all again."
    )


def quiet_times(events: Events) -> Float[np.ndarray, " rows+1"]:
    """Return the lengths of the stretches with no event, those at the window's ends too."""
    return np.diff(events._rows.times, prepend=events.start, append=events.end)


def _starts_late(fitted: Events, new: Events) -> bool:
    return bool(new.start > fitted.end + fitted._clock.tolerance(fitted.end))


def _check_no_gap(fitted: Events, new: Events) -> None:
    """Refuse a window that starts late, unless it does so by default, after an ordinary wait."""
    clock = fitted._clock
    if not _starts_late(fitted, new):
        return
    starts_by_default = len(new) > 0 and new._rows.times[0] == new.start
    are_counts = fitted._rows.multiplicity is not None or new._rows.multiplicity is not None
    if (
        starts_by_default
        and not are_counts
        and new.start - fitted.end <= 2 * quiet_times(fitted).max()
    ):
        return
    end = clock.show(fitted.end)
    raise ValueError(
        f"The new events start at {clock.show(new.start)}, which leaves a gap after the fitted "
        f"window's end at {end}. If nothing happened in between, give them the start {end}. If "
        "that time was not observed, give them that start and list it in gaps=. If a batch was "
        "skipped, update with it first."
    )


def _have_one_grid(first: Events, second: Events) -> bool:
    if first._grid is None or second._grid is None:
        return False
    return first._grid.kind == second._grid.kind and bool(
        np.isclose(first._grid.step, second._grid.step)
    )


def _check_same_form(fitted: Events, new: Events) -> None:
    if not (len(fitted) and len(new)):
        return
    if (fitted._rows.resolution is None) != (new._rows.resolution is None):
        exact, rounded = ("fitted", "new") if fitted._rows.resolution is None else ("new", "fitted")
        raise ValueError(
            f"The {rounded} times are rounded, and the {exact} ones are exact. Give the new events "
            "the same resolution= or count= as the fitted ones."
        )
    are_counts = fitted._rows.multiplicity is not None and new._rows.multiplicity is not None
    if are_counts and fitted._grid and new._grid and not _have_one_grid(fitted, new):
        raise ValueError(
            f"The fitted counts have bins of {fitted._grid.step:.6g}, and the new ones bins of "
            f"{new._grid.step:.6g}. Count them all in bins of one length."
        )


def _assumptions(fitted: Events, new: Events, later: Rows) -> Iterator[str]:
    """Say where a batch could have been read in another way."""
    clock = fitted._clock
    num_repeated = len(new) - later.num_events
    if num_repeated and clock.coincide(new._rows.times[0], fitted.end):
        yield (
            f"{num_repeated:,} of the new events equal fitted ones at the window's very end, and "
            "were taken for repeats. If they are further events, give the batch the fitted events "
            "as its history=, or pass the whole log."
        )
    delay = new.start - fitted.end
    if _starts_late(fitted, new) and delay > np.quantile(quiet_times(fitted), _ORDINARY_WAITS):
        yield (
            f"The update took the time from {clock.show(fitted.end)} to {clock.show(new.start)} to "
            "have had no event, which is an unusually long wait. Check that no batch was skipped."
        )


def continued(fitted: Events, new: Events) -> Joined:
    """Join one sequence's new events to its fitted ones. Both have the same labels."""
    clock = fitted._clock
    if not len(new) and new._clock == Clock():  # an empty table shows no form of its times
        new = new._replace(_clock=clock)
    new = on_clock(new, clock)
    _check_same_form(fitted, new)
    _check_no_gap(fitted, new)
    rows = later_rows(fitted, new)
    if rows is None:
        raise _overlap(fitted, new)
    if not len(rows) and new.end <= fitted.end + clock.tolerance(fitted.end):
        return Joined(fitted, fitted)
    rows = replace(rows, times=np.maximum(rows.times, fitted.end))
    new_gaps = Gaps.merged(new._gaps.rows(), fitted.end)
    grid = fitted._grid if len(fitted) else new._grid or fitted._grid
    if len(fitted) and len(rows) and not _have_one_grid(fitted, new):
        grid = None
    whole = fitted._replace(
        _rows=Rows.joined([fitted._rows, rows]),
        end=max(new.end, fitted.end),
        initial_state=new.initial_state if fitted.initial_state is None else fitted.initial_state,
        _gaps=Gaps.merged(fitted._gaps.rows() + new_gaps.rows()),
        _blackouts=fitted._blackouts + new._blackouts,
        _grid=grid,
        _notes=tuple(dict.fromkeys(fitted._notes + new._notes)),
        _parents=None,
    )
    return Joined(whole, fitted, tuple(_assumptions(fitted, new, rows)))


def signature(events: Events | None) -> tuple[float, float, int] | None:
    """Return what a sequence has in common with the history of its continuation."""
    if events is None:
        return None
    whole = events._with_history()
    return whole.end, float(whole._rows.times.sum()), len(whole)
