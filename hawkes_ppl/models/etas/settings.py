"""`Settings`: what ETAS takes as given, and the selection of the events that it scores."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hawkes_ppl.events.events import Events
from hawkes_ppl.events.region import Region
from hawkes_ppl.events.rows import MARKS, PER_EVENT, join
from hawkes_ppl.models.etas.incompleteness import CALIFORNIA, Periods
from hawkes_ppl.models.etas.magnitude_grids import ROUNDING
from hawkes_ppl.models.etas.magnitudes import GutenbergRichter
from hawkes_ppl.models.linear.baselines.base import Baseline

_COLUMNS = ("times", "magnitudes")


class Settings(NamedTuple):
    """The thresholds and the region of one model, with nothing left to the data."""

    minimum: float
    magnitudes: GutenbergRichter
    incompleteness: tuple[float, float] | None
    region: Region | None
    background: Float[np.ndarray, "component 6"] | None
    pairs_per_event: int | None
    baseline: Baseline

    def periods(self, events: Events, form: tuple[float, float] | None = None) -> Periods:
        """Return the periods of incompleteness after all events up to a window's end."""
        parts = [part for part in (events._with_history(), outside_of(events)) if part]
        times, sizes = (np.concatenate([[], *(getattr(x, n) for x in parts)]) for n in _COLUMNS)
        order = np.argsort(times, kind="stable")
        form = form or self.incompleteness or CALIFORNIA
        sizes = sizes[order] - self.minimum
        return Periods.of(times[order], sizes, form, float(self.magnitudes.step), events.unit)

    def recorded(self, events: Events, periods: Periods) -> Bool[np.ndarray, " events"]:
        """Return which of a window's events are above the completeness at their time."""
        threshold = self.minimum + self.magnitudes.lowest + periods.deficit(events.times)
        return events.magnitudes >= threshold - ROUNDING

    def select(self, events: Events, start: Any) -> Events:
        """Drop the events below the threshold, and set aside those that only excite."""
        events = _keep(events, lambda part: part.magnitudes >= self.minimum - ROUNDING)
        if self.incompleteness:
            events = _keep(events, partial(self.recorded, periods=self.periods(events)))
        whole: Any = events._with_history()
        if (region := self.region) and not (inside := region.contains(whole.locations)).all():
            parts = [part for part in (outside_of(events), whole._select(~inside)) if part]
            columns = {name: join(parts, name) for name in ("times", "types", *MARKS)}
            outside = whole._emptied(**dict.fromkeys(PER_EVENT) | columns, _outside=None)
            events = _keep(events, lambda part: region.contains(part.locations))
            events = events._replace(_outside=outside._select(outside.times.argsort()))
        if start is None or (cut := events._clock.number(start, "start")) <= events.start:
            return events
        if cut >= events.end:
            raise ValueError(f"start={start!r} is not before the events' end. Pass an earlier one.")
        return events._replace(_parents=None).split(at=cut)[1]


def _keep(events: Events, rule: Callable[[Any], np.ndarray]) -> Events:
    """Keep the events of a window, and of its history, that meet a rule."""
    if not len(events):
        events = events._replace(magnitudes=np.zeros(0), locations=np.zeros((0, 2)))
    history = None if events.history is None else _keep(events.history, rule)
    if (kept := rule(events)).all():
        return events._replace(history=history)
    return events._select(kept, history=history, _parents=None)


def outside_of(events: Events, until: float | None = None) -> Events | None:
    """Return the events that were set aside as outside the region; by default up to the end."""
    part: Any = events
    while part is not None and part._outside is None:
        part = part.history
    if part is None:
        return None
    return part._outside._select(part._outside.times <= (events.end if until is None else until))
