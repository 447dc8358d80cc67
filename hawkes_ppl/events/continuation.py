"""New events, joined to the fitted ones that they continue."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hawkes_ppl.errors import listing
from hawkes_ppl.events.clock import Clock
from hawkes_ppl.events.events import Events
from hawkes_ppl.events.gaps import Gaps
from hawkes_ppl.events.rows import MARKS, Rows

_RECORDED = ("types", "destinations", "jumps", "states", *MARKS)


class Joined(NamedTuple):
    """A sequence after an update.

    Attributes:
        whole: The fitted events and the new ones, in one window.
        fitted: The first part of it. A new sequence has None, and an unchanged one has `whole`.
    """

    whole: Events
    fitted: Events | None

    @property
    def has_grown(self) -> bool:
        """Whether the update has added events or time."""
        return self.fitted is not self.whole

    def named(self, name: Hashable) -> "Joined":
        """Return both parts under a name."""
        fitted = None if self.fitted is None else self.fitted._replace(name=name)
        whole = self.whole._replace(name=name)
        return Joined(whole, fitted if self.has_grown else whole)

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


def _later_rows(fitted: Events, new: Events) -> Rows | None:
    """Return the new rows without those that repeat fitted ones, or None if they contradict them.

    A window may have ended amid tied events, so at its very end some rows may repeat and some not.
    """
    clock = fitted._clock
    rows = new._rows
    count = _num_before_end(fitted, rows)
    if not count or _signature(new.history) == _signature(fitted):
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


def _check_no_gap(fitted: Events, new: Events) -> None:
    """Refuse a window that starts late, unless it does so by default, after an ordinary wait."""
    clock = fitted._clock
    if new.start <= fitted.end + clock.tolerance(fitted.end):
        return
    starts_by_default = len(new) > 0 and new._rows.times[0] == new.start
    are_counts = fitted._rows.multiplicity is not None or new._rows.multiplicity is not None
    if starts_by_default and not are_counts:
        waits = np.diff(fitted._rows.times, prepend=fitted.start, append=fitted.end)
        if new.start - fitted.end <= 2 * waits.max():
            return
    end = clock.show(fitted.end)
    raise ValueError(
        f"The new events start at {clock.show(new.start)}, which leaves a gap after the fitted "
        f"window's end at {end}. If nothing happened in between, give them the start {end}. If "
        "that time was not observed, give them that start and list it in gaps=. If a batch was "
        "skipped, update with it first."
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


def continued(fitted: Events, new: Events) -> Joined:
    """Join one sequence's new events to its fitted ones. Both have the same labels."""
    clock = fitted._clock
    if not len(new) and new._clock == Clock():  # an empty table shows no form of its times
        new = new._replace(_clock=clock)
    new = on_clock(new, clock)
    _check_same_form(fitted, new)
    _check_no_gap(fitted, new)
    rows = _later_rows(fitted, new)
    if rows is None:
        raise _overlap(fitted, new)
    if not len(rows) and new.end <= fitted.end + clock.tolerance(fitted.end):
        return Joined(fitted, fitted)
    rows = replace(rows, times=np.maximum(rows.times, fitted.end))
    new_gaps = Gaps.merged(new._gaps.rows(), fitted.end)
    has_one_grid = not len(rows) or (
        new._grid and fitted._grid and new._grid[:2] == fitted._grid[:2]
    )
    whole = fitted._replace(
        _rows=Rows.joined([fitted._rows, rows]),
        end=max(new.end, fitted.end),
        initial_state=new.initial_state if fitted.initial_state is None else fitted.initial_state,
        _gaps=Gaps.merged(fitted._gaps.rows() + new_gaps.rows()),
        _blackouts=fitted._blackouts + new._blackouts,
        _grid=fitted._grid if has_one_grid else None if len(fitted) else new._grid,
        _notes=tuple(dict.fromkeys(fitted._notes + new._notes)),
        _parents=None,
    )
    return Joined(whole, fitted)


def _signature(events: Events | None) -> tuple[float, float, int] | None:
    """Return what a sequence has in common with the history of its continuation."""
    if events is None:
        return None
    whole = events._with_history()
    return whole.end, float(whole._rows.times.sum()), len(whole)


def _first_time(events: Events) -> object:
    return events.calendar(events._rows.times[0])[0] if len(events) else None


def _positions(fitted: list[Events], new: list[Events]) -> list[int | None]:
    """Return which fitted sequence each new one continues, if any.

    A name says so, or else a history, or else the same first event. Failing those, lists of one
    length go by position, if each window comes after its fitted one.
    """
    by_name = {events.name: k for k, events in enumerate(fitted) if events.name is not None}
    if by_name and all(events.name is not None for events in new):
        return [by_name.get(events.name) for events in new]
    by_signature = {_signature(events): k for k, events in enumerate(fitted)}
    by_first_time = {_first_time(events): k for k, events in enumerate(fitted) if len(events)}

    def position(place: int, events: Events) -> int | None:
        if by_name and events.name is not None:
            return by_name.get(events.name)
        if events.history is not None:
            signature = _signature(events.history)
            is_in_place = place < len(fitted) and _signature(fitted[place]) == signature
            if is_in_place or signature in by_signature:
                return place if is_in_place else by_signature[signature]
        is_later = len(new) == len(fitted) and _comes_after(events, fitted[place])
        if is_later or (len(new) == len(fitted) and _repeats(events, fitted[place])):
            return place
        same_start = by_first_time.get(_first_time(events))
        return (
            same_start if same_start is not None and _repeats(events, fitted[same_start]) else None
        )

    return [position(place, events) for place, events in enumerate(new)]


def _comes_after(new: Events, fitted: Events) -> bool:
    return on_clock(new, fitted._clock).start >= fitted.end - fitted._clock.tolerance(fitted.end)


def _repeats(new: Events, fitted: Events) -> bool:
    """Return whether a sequence repeats another's last events, and perhaps goes on after them.

    Short trials may be equal by chance, so those count only if the window has grown.
    """
    new = on_clock(new, fitted._clock)
    later = _later_rows(fitted, new)
    if later is None:
        return False
    num_repeated = len(new._rows) - len(later)
    was_empty = not len(fitted) and new.start == fitted.start
    return num_repeated > 1 or (new.end > fitted.end and (num_repeated == 1 or was_empty))


def all_continued(fitted: list[Events], new: list[Events]) -> list[Joined]:
    """Join new sequences to the fitted ones that they continue, and append the others."""
    joined = [Joined(events, events) for events in fitted]
    for position, events in zip(_positions(fitted, new), new, strict=True):
        if position is None:
            joined.append(Joined(events._replace(_parents=None), None))
            continue
        earlier = joined[position].whole
        try:
            whole = continued(earlier, events).whole
        except ValueError as error:
            name = listing([position if earlier.name is None else earlier.name])
            raise ValueError(
                f"In the sequence {name}: {error} Each update should list a sequence that is "
                "still observed, even with no events, and an independent one needs a new name."
            ) from None
        joined[position] = Joined(whole, fitted[position])
    return joined
