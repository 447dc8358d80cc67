"""A backtest's origins, and what is known at each."""

import numbers
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float
from pandas.api.types import is_list_like

from hawkes_ppl.analysis.forecast import Duration, length_of
from hawkes_ppl.errors import check_count
from hawkes_ppl.events import EventData, Events, Sequences
from hawkes_ppl.events.clock import Clock
from hawkes_ppl.events.continuation import on_clock

Origins = int | Iterable[object]

LEAST_EVENTS = 10  # before the first origin


def named_on_one_clock(events: EventData) -> list[Events]:
    """Return the sequences on the first one's clock. Each of several has a name of its own."""
    sequences = Sequences(events)
    clock = sequences.items[0]._clock
    items = [on_clock(item, clock)._replace(_parents=None) for item in sequences]
    if len(items) == 1:
        return items
    return [item._replace(name=name) for item, name in zip(items, sequences.names, strict=True)]


def known_at(items: list[Events], origin: float) -> list[Events]:
    """Return the windows up to an origin. Those that start later are left out."""

    def until_origin(events: Events) -> Events:
        if events.end <= origin:
            return events
        earlier, _ = events.split(at=float(origin))
        return earlier

    return [until_origin(events) for events in items if events.start < origin]


def refuse_future(known: EventData, origin: float, clock: Clock) -> None:
    """Refuse events, behind a forecast from an origin, whose window goes on past it."""
    for events in Sequences(known):
        events = on_clock(events, clock)
        last = max(events.end, events._rows.times.max(initial=-np.inf))
        if last > origin + clock.tolerance(origin):
            raise ValueError(
                f"The forecast from {clock.show(origin)} would know the events until "
                f"{clock.show(last)}, so its score would flatter it. Pass a model that is not "
                "fitted yet, or only origins after the fitted window."
            )


def covers(events: Events, origin: float, end: float) -> bool:
    """Return whether a window holds an origin and the whole horizon after it."""
    return bool(events.start < origin and end <= events.end + events._clock.tolerance(events.end))


def _end_of(horizon: Duration, origin: float, events: Events) -> float:
    """Return where the horizon from an origin ends. Months differ in length."""
    return origin + length_of(horizon, events._replace(end=origin))


def _evenly_spaced(
    items: list[Events], count: int, horizon: Duration
) -> Float[np.ndarray, " origin"]:
    """Return origins through the later half of the times from which the horizon is observed."""
    start = min(events.start for events in items)
    longest = max(items, key=lambda events: events.end)
    length = length_of(horizon, longest)
    last = longest.end - length
    last -= max(_end_of(horizon, last, longest) - longest.end, 0)
    if last <= start:
        raise ValueError(
            f"The horizon of {length:.6g} is as long as the data, which last "
            f"{longest.end - start:.6g}. Pass a shorter horizon."
        )
    origins = np.linspace(last, (start + last) / 2, count)
    if longest._rows.resolution is not None:
        origins = np.array([longest._border_before(origin) for origin in origins])
    origins = np.unique(origins)
    return origins[
        [any(covers(x, origin, _end_of(horizon, origin, x)) for x in items) for origin in origins]
    ]


def origins_of(
    origins: Origins, items: list[Events], horizon: Duration
) -> Float[np.ndarray, " origin"]:
    """Return the user's origins as sorted numbers, or so many of them, after checking them."""
    clock = items[0]._clock
    if isinstance(origins, numbers.Real):
        if not isinstance(origins, numbers.Integral):
            raise ValueError(f"origins={origins!r} is no count. For one time, pass [{origins!r}].")
        times = _evenly_spaced(items, check_count("origins", origins), horizon)
    else:
        listed = origins if is_list_like(origins) else [origins]
        times = np.unique([clock.number(origin, "origins") for origin in listed])  # type: ignore[union-attr]
    if not len(times):
        raise ValueError("There is no origin whose horizon lies in a window. Pass some times.")
    before = sum(map(len, known_at(items, times[0])))
    if before < LEAST_EVENTS:
        raise ValueError(
            f"The origin {clock.show(times[0])} has too little before it: {before} events, where a "
            f"fit needs at least {LEAST_EVENTS}. Pass later origins."
        )
    for origin in times:
        if not any(covers(events, origin, _end_of(horizon, origin, events)) for events in items):
            end = max(events.end for events in items if events.start < origin)
            raise ValueError(
                f"From the origin {clock.show(origin)} the horizon goes past the data's end at "
                f"{clock.show(end)}, so nothing could be scored there. Pass a shorter horizon, or "
                f"origins up to {clock.show(end - length_of(horizon, items[0]))}."
            )
    return times
