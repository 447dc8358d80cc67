"""Which of several fitted sequences each new one continues."""

import numpy as np

from hawkes_ppl.errors import listing
from hawkes_ppl.events.continuation import Joined, continued, later_rows, on_clock, signature
from hawkes_ppl.events.events import Events
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.events.sequences import EventData, Sequences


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
    by_past = {signature(events): k for k, events in enumerate(fitted)}
    by_first_time = {_first_time(events): k for k, events in enumerate(fitted) if len(events)}

    def position(place: int, events: Events) -> int | None:
        if by_name and events.name is not None:
            return by_name.get(events.name)
        if events.history is not None:
            past = signature(events.history)
            if place < len(fitted) and signature(fitted[place]) == past:
                return place
            if past in by_past:
                return by_past[past]
        is_later = len(new) == len(fitted) and _comes_after(events, fitted[place])
        if is_later or (len(new) == len(fitted) and _repeats(events, fitted[place])):
            return place
        same_start = by_first_time.get(_first_time(events))
        return (
            same_start if same_start is not None and _repeats(events, fitted[same_start]) else None
        )

    return [position(place, events) for place, events in enumerate(new)]


def _comes_after(new: Events, fitted: Events) -> bool:
    if new._clock.is_calendar != fitted._clock.is_calendar:
        return False
    return on_clock(new, fitted._clock).start >= fitted.end - fitted._clock.tolerance(fitted.end)


def _repeats(new: Events, fitted: Events) -> bool:
    """Return whether a sequence repeats another's last events, and perhaps goes on after them.

    Short trials may be equal by chance, so those count only if the window has grown.
    """
    if new._clock.is_calendar != fitted._clock.is_calendar:
        return False
    new = on_clock(new, fitted._clock)
    later = later_rows(fitted, new)
    if later is None:
        return False
    num_repeated = len(new._rows) - len(later)
    was_empty = not len(fitted) and new.start == fitted.start
    return num_repeated > 1 or (new.end > fitted.end and (num_repeated == 1 or was_empty))


def _are_one_sequence(fitted: list[Events], new: list[Events]) -> bool:
    """Return whether there is one of each, and no names that set them apart."""
    return len(fitted) == len(new) == 1 and len({fitted[0].name, new[0].name} - {None}) < 2


def all_continued(fitted: list[Events], new: list[Events]) -> list[Joined]:
    """Join new sequences to the fitted ones that they continue, and append the others."""
    joined = [Joined(events, events) for events in fitted]
    for position, events in zip(_positions(fitted, new), new, strict=True):
        if position is None:
            joined.append(Joined(events._replace(_parents=None), None))
            continue
        earlier = joined[position].whole
        try:
            longer = continued(earlier, events)
        except ValueError as error:
            name = listing([position if earlier.name is None else earlier.name])
            raise ValueError(
                f"In the sequence {name}: {error} Give each update an end, so that sequences with "
                "no events keep up. An independent sequence needs a new name."
            ) from None
        joined[position] = longer._replace(fitted=fitted[position])
    return joined


def _is_open(fitted: list[Events]) -> list[bool]:
    """Return which windows reach the latest end of all. The others are over."""
    clock = fitted[0]._clock
    ends = [on_clock(events._emptied(history=None), clock).end for events in fitted]
    latest = max(ends)
    return [clock.coincide(end, latest) for end in ends]


def left_behind(joined: list[Joined]) -> list[Events]:
    """Return the sequences that were still observed, and did not grow as others of them did."""
    fitted = [part.fitted for part in joined if part.fitted is not None]
    still_open = [part for part, is_open in zip(joined, _is_open(fitted), strict=False) if is_open]
    behind = [part.whole for part in still_open if not part.has_grown]
    return behind if len(behind) < len(still_open) else []


def _observed_until(joined: list[Joined], end: object) -> list[Joined]:
    """Lengthen the new windows to an end, and those of the fitted ones that were still observed."""
    is_open = _is_open([part.fitted for part in joined if part.fitted is not None])

    def lengthened(part: Joined) -> Joined:
        whole = part.whole
        clock = whole._clock
        number = clock.number(end, "end")
        if clock.coincide(number, whole.end):
            return part
        if number < whole.end:
            raise ValueError(
                f"end={end!r} lies before {clock.show(whole.end)}, up to which there are events or "
                "a window already. Pass a later end, or leave it out."
            )
        return part._replace(whole=whole._replace(end=number))

    return [
        lengthened(part) if part.has_grown or is_open[position] else part
        for position, part in enumerate(joined)
    ]


def after_their_pasts(fitted: list[Events], new: list[Events], may_repeat: bool) -> list[Events]:
    """Give new sequences the fitted ones that they continue as their histories.

    Those that overlap a fitted window continue it only if they `may_repeat` its events.
    """

    def after_past(position: int | None, events: Events) -> Events:
        if position is None or events.history is not None:
            return events
        try:
            if not (may_repeat or _comes_after(events, fitted[position])):
                return events
            joined = continued(fitted[position], events)
        except ValueError:  # so it is another stretch of time, or has another clock
            return events
        return joined.batch() if joined.has_grown else events

    positions = [0] if _are_one_sequence(fitted, new) else _positions(fitted, new)
    return list(map(after_past, positions, new))


def _with_known_labels(new: Sequences, fitted: Sequences, takes_new_nodes: bool) -> Labels:
    """Return the labels of the updated fit. Refuse types and states that it has no place for."""
    occurring = [label for label, count in zip(new.labels, _occurrences(new), strict=True) if count]
    unknown = tuple(label for label in occurring if label not in fitted.labels)
    if unknown and new.labels == (0,):
        raise ValueError(
            f"The new events have no types, and the fitted ones have {listing(fitted.labels)}. "
            "Name their column, with type= (on the command line, --type)."
        )
    if unknown and not takes_new_nodes:
        raise ValueError(
            f"The new events have the type {listing(unknown)}, and the fit has priors only for "
            f"{listing(fitted.labels)}. Fit all the events again. To update across a type's first "
            "event, name it from the start, with labels= in Python."
        )
    if states := [label for label in new.state_labels if label not in fitted.state_labels]:
        raise ValueError(
            f"The new events have the state {listing(states)}, which the fitted ones lack. Fit all "
            "the events again, or name every state from the start, with state_labels=."
        )
    return fitted.labels + unknown


def _occurrences(sequences: Sequences) -> np.ndarray:
    """Count each label's rows, as a type or as either end of an edge."""
    rows = sequences._by_row
    ends = rows.types if rows.destinations is None else np.append(rows.types, rows.destinations)
    return np.bincount(ends, minlength=len(sequences.labels))


def with_batch(
    fitted_events: EventData, events: EventData, end: object, takes_new_nodes: bool
) -> list[Joined]:
    """Join the new events to the fitted ones, under one set of labels."""
    fitted = Sequences(fitted_events)
    if isinstance(events, list | tuple) and not events:
        if end is None:
            raise ValueError("The batch has no sequence. To add quiet time alone, pass end= too.")
        return _observed_until([Joined(item, item) for item in fitted], end)
    labels = _with_known_labels(Sequences(events), fitted, takes_new_nodes)
    earlier = Sequences(fitted, labels, state_labels=fitted.state_labels).items
    later = Sequences(events, labels, state_labels=fitted.state_labels).items
    is_single = isinstance(fitted_events, Events) and isinstance(events, Events)
    if is_single and _are_one_sequence(earlier, later):
        joined = [continued(*earlier, *later)]
    else:
        joined = all_continued(earlier, later)
    return joined if end is None else _observed_until(joined, end)
